"""A gated MLP on Fourier features, after Wang et al. (arXiv 2308.08468)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from studies.lownoise.models import glorot

DEPTH = 3


def make_init(inputs: int, width: int, outputs: int, scale: float) -> Callable:
    """`scale` is the standard deviation of the frequencies, which are then trained."""

    def init(key: jax.Array) -> dict[str, Any]:
        first, second = jax.random.split(key)
        layers = glorot(*[width] * (DEPTH + 3), outputs)(first)
        names = "gate_a", "gate_b", *(f"hidden_{i}" for i in range(DEPTH)), "head"
        frequencies = jax.random.normal(second, (inputs, width // 2))
        return {"frequencies": scale * frequencies} | {
            name: {"kernel": kernel, "bias": bias}
            for name, (kernel, bias) in zip(names, layers, strict=True)
        }

    return init


def apply(params: dict[str, Any], x: jax.Array) -> jax.Array:
    """It has a column for each point, which makes narrow layers faster on a CPU."""

    def dense(name: str, x: jax.Array) -> jax.Array:
        return params[name]["kernel"].T @ x + params[name]["bias"][:, None]

    angles = params["frequencies"].T @ x
    x = jnp.vstack([jnp.sin(angles), jnp.cos(angles)])
    a, b = jnp.tanh(dense("gate_a", x)), jnp.tanh(dense("gate_b", x))
    for i in range(DEPTH):
        x = b + jnp.tanh(dense(f"hidden_{i}", x)) * (a - b)
    return dense("head", x)


def derivatives(f: Callable, x: jax.Array, axis: int, order: int) -> list[jax.Array]:
    """`f` at each column of `x`, and its derivatives along one coordinate."""
    if not order:
        return [f(x)]
    tangent = jnp.zeros_like(x).at[axis].set(1)
    lower, higher = jax.jvp(
        lambda x: derivatives(f, x, axis, order - 1), (x,), (tangent,)
    )
    return [*lower, higher[-1]]
