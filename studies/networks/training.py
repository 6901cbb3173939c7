"""One training run, compiled once for all learning rates, seeds and lengths."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from studies.networks import arms
from studies.networks.data import Splits
from studies.networks.models import Workload
from studies.networks.tables import Metrics, Run


class Trainer:
    """A workload with its data on the device."""

    def __init__(self, workload: Workload, data: Splits) -> None:
        classes = 1 + max(int(labels.max()) for _, labels in data)
        self.workload, self.data = workload, jax.device_put(data)

        def build(seed: Any) -> nnx.Module:
            return workload.model(classes, nnx.Rngs(jax.random.key(seed)))

        self.graph = nnx.graphdef(nnx.eval_shape(lambda: build(0)))
        self.init = jax.jit(lambda seed: nnx.state(build(seed)))
        self.evaluate = jax.jit(self._evaluate)
        self.loop = functools.cache(self._loop)

    def _loss(self, params: Any, x: jax.Array, y: jax.Array) -> Any:
        logits = nnx.merge(self.graph, params)(x)
        loss = optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()
        return loss, (logits.argmax(-1) == y).mean()

    def _evaluate(self, params: Any, x: jax.Array, y: jax.Array) -> Any:
        def one(example: Any) -> Any:
            return self._loss(params, example[0][None], example[1][None])

        return jax.tree.map(jnp.mean, jax.lax.map(one, (x, y), batch_size=100))

    def _loop(self, baseline: str, variant: str) -> Callable[..., Any]:
        @jax.jit
        def loop(params: Any, data: Any, rate: float, seed: int, steps: int) -> Any:
            def schedule(count: jax.Array) -> jax.Array:
                """A linear warm-up over a twentieth of the run, and a linear decay."""
                done = count / steps
                return rate * jnp.minimum(20 * (count + 1) / steps, (1 - done) / 0.95)

            tx, (x, y) = arms.optimizer(baseline, variant, schedule), data

            def step(carry: Any) -> Any:
                t, _, params, state = carry
                key = jax.random.fold_in(jax.random.key(~seed), t)
                rows = jax.random.randint(key, (self.workload.batch_size,), 0, len(y))
                grad_fn = jax.value_and_grad(self._loss, has_aux=True)
                (loss, _), grads = grad_fn(params, x[rows], y[rows])
                updates, state = tx.update(grads, state, params)
                return t + 1, loss, optax.apply_updates(params, updates), state

            first = 0, jnp.float32(0), params, tx.init(params)
            return jax.lax.while_loop(
                lambda carry: (carry[0] < steps) & jnp.isfinite(carry[1]), step, first
            )[2:]

        return loop

    def train(self, run: Run) -> Metrics:
        """The final metrics. A run that diverged has infinite losses."""
        params, state = self.loop(run.baseline, run.variant)(
            self.init(run.seed), self.data.train, 10**run.log_rate, run.seed, run.steps
        )
        validation, _ = self.evaluate(params, *self.data.validation)
        test, accuracy = self.evaluate(params, *self.data.test)
        return {
            "validation_loss": np.inf if np.isnan(validation) else float(validation),
            "test_loss": np.inf if np.isnan(test) else float(test),
            "test_accuracy": float(accuracy),
            "learned_H": float(optax.tree.get(state, "H", np.nan)),
        }
