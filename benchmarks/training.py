"""What the power costs in a whole training step: forward, backward and update.

Run `python -m benchmarks.training [mlp] [transformer] [bfloat16]`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.step import POWERS, compare_steps
from benchmarks.timing import header, main

Loss = Callable[[Any, Any], jax.Array]
Problem = tuple[Loss, Any, Any]
VOCABULARY, CONTEXT, HEADS, BLOCKS = 256, 64, 4, 4


def dense(rng: np.random.Generator, inputs: int, outputs: int) -> dict[str, Any]:
    kernel = rng.standard_normal((inputs, outputs), "f") / inputs**0.5
    return {"kernel": kernel, "bias": np.zeros(outputs, "f")}


def affine(layer: Any, x: jax.Array) -> jax.Array:
    return x @ layer["kernel"] + layer["bias"]


def cross_entropy(logits: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def mlp(batch_size: int) -> Problem:
    """784-512-512-10 with ReLUs: the loss, the parameters and a batch."""

    def loss(layers: Any, batch: Any) -> jax.Array:
        x, labels = batch
        for layer in layers[:-1]:
            x = jax.nn.relu(affine(layer, x))
        return cross_entropy(affine(layers[-1], x), labels)

    rng = np.random.default_rng(0)
    layers = [dense(rng, *shape) for shape in [(784, 512), (512, 512), (512, 10)]]
    images = rng.standard_normal((batch_size, 784), "f")
    return loss, layers, (images, rng.integers(10, size=batch_size))


def transformer(batch_size: int, width: int = 128) -> Problem:
    """A causal language model, normalised before each branch. At this width it has
    0.9M parameters."""

    def norm(scale: jax.Array, x: jax.Array) -> jax.Array:
        return scale * jax.nn.standardize(x)

    def loss(params: Any, tokens: jax.Array) -> jax.Array:
        x = params["tokens"][tokens[:, :-1]] + params["positions"]
        for block in params["blocks"]:
            qkv = affine(block["qkv"], norm(block["scales"][0], x))
            q, k, v = jnp.split(qkv.reshape(*x.shape[:2], 3 * HEADS, -1), 3, axis=2)
            mixed = jax.nn.dot_product_attention(q, k, v, is_causal=True)
            x += affine(block["out"], mixed.reshape(x.shape))
            hidden = jax.nn.gelu(affine(block["up"], norm(block["scales"][1], x)))
            x += affine(block["down"], hidden)
        logits = affine(params["head"], norm(params["scale"], x))
        return cross_entropy(logits, tokens[:, 1:])

    rng = np.random.default_rng(0)
    shapes = {"qkv": (1, 3), "out": (1, 1), "up": (1, 4), "down": (4, 1)}
    params = {
        "tokens": rng.standard_normal((VOCABULARY, width), "f"),
        "positions": rng.standard_normal((CONTEXT, width), "f"),
        "blocks": [
            {k: dense(rng, width * i, width * o) for k, (i, o) in shapes.items()}
            | {"scales": [np.ones(width, "f")] * 2}
            for _ in range(BLOCKS)
        ],
        "scale": np.ones(width, "f"),
        "head": dense(rng, width, VOCABULARY),
    }
    return loss, params, rng.integers(VOCABULARY, size=(batch_size, CONTEXT + 1))


def compare(
    label: str, problem: Problem, rounds: int, dtype: Any = jnp.float32
) -> None:
    loss, *arrays = problem
    params, batch = jax.tree.map(
        lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, arrays
    )
    header("whole step", *POWERS)
    compare_steps(label, jax.grad(loss), params, batch, rounds)


def mlps() -> None:
    for batch_size in 32, 256:
        compare(f"MLP, batch {batch_size}", mlp(batch_size), rounds=300)


PARTS = {
    "mlp": mlps,
    "transformer": lambda: compare("Transformer, batch 8", transformer(8), 60),
    "bfloat16": lambda: compare("MLP in bfloat16", mlp(32), 100, jnp.bfloat16),
}

if __name__ == "__main__":
    main(PARTS)
