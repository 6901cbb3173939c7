"""How far the gradients of two batches agree: a number that any user can compute."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from studies.lownoise.models import Workload


def agreement(workload: Workload, batch_size: int, rate: float, steps: int) -> float:
    """The mean cosine between two batches' gradients, along a run of default Adam.

    It is about r / (1 + r) for a ratio r of signal to noise power, and 1 for the
    full batch.
    """
    start, unravel = ravel_pytree(jax.jit(workload.init)(jax.random.key(0)))
    tx = optax.adam(optax.warmup_cosine_decay_schedule(0, rate, steps // 20, steps))
    count = len(jax.tree.leaves(workload.data)[0])

    def gradient(point: jax.Array, key: jax.Array) -> jax.Array:
        rows = jax.random.choice(key, count, (batch_size,), replace=False)
        batch = jax.tree.map(lambda x: jnp.asarray(x)[rows], workload.data)
        return jax.grad(lambda x: workload.loss(unravel(x), batch, key))(point)

    def step(carry: Any, keys: jax.Array) -> tuple[Any, jax.Array]:
        point, state = carry
        one, other = jax.lax.map(lambda key: gradient(point, key), keys)
        update, state = tx.update(one, state)
        return (point + update, state), optax.cosine_similarity(one, other)

    keys = jax.random.split(jax.random.key(1), (steps, 2))
    return float(jax.lax.scan(step, (start, tx.init(start)), keys)[1].mean())
