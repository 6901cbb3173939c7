"""An ordinary training loop for a classifier of texts, as `trial_loop` takes it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from studies.finetune import encoder as bert
from studies.finetune.encoder import Encoder

RANK = 8
_PIECE = 32  # How many texts go through the model at once outside training.


class Settings(NamedTuple):
    layers: int = 2  # How many of the upper layers get adapters.
    length: int = 32  # In tokens.
    batch_size: int = 16
    steps: int = 250


class Examples(NamedTuple):
    features: Any  # What the frozen lower layers make of each token.
    mask: Any
    labels: Any

    def take(self, rows: Any) -> "Examples":
        return Examples(*(x[rows] for x in self))


def run_frozen_layers(
    encoder: Encoder, count: int, tokens: np.ndarray, mask: np.ndarray
) -> np.ndarray:
    """No run changes them, so they run once for the whole trial."""

    @jax.jit
    def run(encoder: Encoder, tokens: jax.Array, mask: jax.Array) -> jax.Array:
        x = bert.embed(encoder, tokens)
        for layer in encoder.layers[:count]:
            x = bert.apply_layer(encoder, layer, {}, x, mask)
        return x

    return np.concatenate([run(encoder, tokens[i], mask[i]) for i in _pieces(mask)])


def measure(params: Any, encoder: Encoder, batch: Examples) -> tuple[jax.Array, ...]:
    """Each text's loss, and whether its label was predicted."""
    x, frozen = batch.features, len(encoder.layers) - len(params["adapters"])
    for layer, adapters in zip(
        encoder.layers[frozen:], params["adapters"], strict=True
    ):
        x = bert.apply_layer(encoder, layer, adapters, x, batch.mask)
    logits = bert.pool(x, batch.mask) @ params["head"] + params["bias"]
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch.labels)
    return losses, logits.argmax(-1) == batch.labels


def batches(examples: Examples, size: int, seed: int) -> Iterator[Examples]:
    rng, count = np.random.default_rng(seed), len(examples.labels)
    while True:
        for rows in rng.permutation(count)[: count - count % size].reshape(-1, size):
            yield examples.take(rows)


def make_train(
    encoder: Encoder,
    tokens: np.ndarray,
    mask: np.ndarray,
    labels: np.ndarray,
    settings: Settings,
) -> Callable:
    """The first fifth of the texts is held out, and its loss is the score."""
    frozen, cut = len(encoder.layers) - settings.layers, len(labels) // 5
    examples = Examples(run_frozen_layers(encoder, frozen, tokens, mask), mask, labels)
    held_out, training = examples.take(slice(cut)), examples.take(slice(cut, None))

    @jax.jit
    def init(key: jax.Array, encoder: Encoder) -> dict[str, Any]:
        upper, classes = encoder.layers[frozen:], labels.max() + 1
        head, *keys = jax.random.split(key, 1 + len(upper))
        return {
            "adapters": [
                bert.new_adapters(*x, RANK) for x in zip(keys, upper, strict=True)
            ],
            "head": 0.02 * jax.random.normal(head, (encoder.words.shape[1], classes)),
            "bias": jnp.zeros(classes),
        }

    # These two know nothing of the optimizer, so all the runs share their compilation.
    gradient = jax.jit(jax.grad(lambda *args: measure(*args)[0].mean()))
    evaluate = jax.jit(measure)

    def train(tx: optax.GradientTransformation, seed: int) -> tuple[float, dict]:
        @jax.jit
        def update(params: Any, state: Any, grads: Any) -> tuple[Any, Any]:
            updates, state = tx.update(grads, state, params)
            return optax.apply_updates(params, updates), state

        params = init(jax.random.key(seed), encoder)
        state, loader = tx.init(params), batches(training, settings.batch_size, seed)
        for _ in range(settings.steps):
            grads = gradient(params, encoder, next(loader))
            params, state = update(params, state, grads)
        pieces = map(held_out.take, _pieces(held_out.labels))
        loss, accuracy = np.hstack([evaluate(params, encoder, x) for x in pieces])
        return loss.mean(), {"accuracy": accuracy.mean()}

    return train


def _pieces(array: np.ndarray) -> list[slice]:
    return [slice(i, i + _PIECE) for i in range(0, len(array), _PIECE)]
