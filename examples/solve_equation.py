"""Solves Burgers' equation with a physics-informed network and `h_soap`.

The network never sees the solution. It learns to make the equation hold at random
points (x, t), and to match the initial condition.

To solve an equation of your own, change `residual` and `initial`. Change `reference`
too, or let it return None. x runs from -1 to 1, and t from 0 to 1. The solution is
periodic in x, unless you set `WALLS`.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import linen as nn

import powergrad_optax as pg

VISCOSITY = 0.01 / np.pi
WALLS: tuple[float, float] | None = None  # The values of u at x = -1 and x = 1.
WIDTH, BATCH_SIZE = 32, 256

Function = Callable[[jax.Array, jax.Array], jax.Array]  # From one (x, t) to one u.


def residual(u: Function, x: jax.Array, t: jax.Array) -> jax.Array:
    """It is zero where u obeys the equation."""
    u_x, u_t = derivative(u, "x"), derivative(u, "t")
    u_xx = derivative(u_x, "x")
    return u_t(x, t) + u(x, t) * u_x(x, t) - VISCOSITY * u_xx(x, t)


def initial(x: jax.Array) -> jax.Array:
    return -jnp.sin(np.pi * x)


def reference(x: np.ndarray, t: np.ndarray) -> np.ndarray | None:
    """The true solution, by Cole and Hopf's formula. Training never sees it."""
    nodes, weights = np.polynomial.hermite.hermgauss(100)
    y = np.pi * (x[:, None] - np.sqrt(4 * VISCOSITY * t[:, None]) * nodes)
    weights = weights * np.exp(-np.cos(y) / (2 * np.pi * VISCOSITY))
    return -np.average(np.sin(y), axis=1, weights=weights)


def derivative(u: Function, by: str) -> Function:
    """With so few inputs, forward mode is quicker than `jax.grad`."""
    tangents = {"x": (1.0, 0.0), "t": (0.0, 1.0)}[by]
    return lambda x, t: jax.jvp(u, (x, t), tangents)[1]


class Network(nn.Module):
    """A gated MLP on Fourier features, after Wang et al. (arXiv 2308.08468)."""

    @nn.compact
    def __call__(self, x: jax.Array, t: jax.Array) -> jax.Array:
        place = [x] if WALLS else [jnp.cos(np.pi * x), jnp.sin(np.pi * x)]
        point = jnp.stack([*place, t])
        shape = len(point), WIDTH // 2
        # By default a GPU rounds a product's operands to 11 bits, and spoils the fit.
        with jax.default_matmul_precision("highest"):
            angles = point @ self.param("frequencies", jax.random.normal, shape)
            z = jnp.concatenate([jnp.sin(angles), jnp.cos(angles)])
            a, b = (jnp.tanh(nn.Dense(WIDTH)(z)) for _ in range(2))
            for _ in range(3):
                z = b + jnp.tanh(nn.Dense(WIDTH)(z)) * (a - b)
            return nn.Dense(1)(z)[0]


def loss(params: optax.Params, key: jax.Array) -> jax.Array:
    u = functools.partial(Network().apply, params)
    x, t = jax.random.uniform(key, (2, BATCH_SIZE))
    x = 2 * x - 1
    inside = jax.vmap(functools.partial(residual, u))(x, t)

    def misfit(x: jax.Array, t: jax.Array) -> jax.Array:
        square = (u(x, 0.0) - initial(x)) ** 2
        if WALLS:
            square += (u(-1.0, t) - WALLS[0]) ** 2 + (u(1.0, t) - WALLS[1]) ** 2
        return square

    edges = jax.vmap(misfit)(x[: BATCH_SIZE // 4], t[: BATCH_SIZE // 4])
    return jnp.mean(inside**2) + 100 * jnp.mean(edges)


def train(steps: int, rate: float, seed: int) -> optax.Params:
    schedule = optax.warmup_cosine_decay_schedule(0, rate, steps // 20, steps)
    tx = pg.h_soap(schedule)

    @jax.jit
    def step(params: optax.Params, state: optax.OptState, key: jax.Array) -> tuple:
        key, batch_key = jax.random.split(key)
        value, grads = jax.value_and_grad(loss)(params, batch_key)
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state, key, value

    key, init_key = jax.random.split(jax.random.key(seed))
    params = jax.jit(Network().init)(init_key, 0.0, 0.0)
    state = tx.init(params)
    for done in range(1, steps + 1):
        params, state, key, value = step(params, state, key)
        if done % 2000 == 0:
            print(f"Step {done:,} of {steps:,}: loss {value:.1e}", flush=True)
    return params


def show(params: optax.Params, picture: Path) -> None:
    x, t = np.meshgrid(np.linspace(-1, 1, 401), np.linspace(0, 1, 101), indexing="ij")
    solve = jax.jit(jax.vmap(functools.partial(Network().apply, params)))
    found, truth = solve(x.ravel(), t.ravel()), reference(x.ravel(), t.ravel())
    panels = {"The network's solution": found}
    if truth is not None:
        panels["Its error"] = error = found - truth
        print(f"Relative error: {np.linalg.norm(error) / np.linalg.norm(truth):.1e}")
    figure = plt.figure(figsize=(4.5 * len(panels), 3), layout="constrained")
    for i, (title, u) in enumerate(panels.items(), 1):
        ax = figure.add_subplot(1, len(panels), i, title=title, xlabel="t", ylabel="x")
        colours = {"cmap": "RdBu_r", "vmin": -abs(u).max(), "vmax": abs(u).max()}
        figure.colorbar(ax.pcolormesh(t, x, u.reshape(x.shape), **colours))
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=100)
    print(f"The picture is in {picture}.")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=16_000)
    parser.add_argument(
        "--rate", type=float, default=0.02, help="the peak learning rate"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--picture", type=Path, default=Path("powergrad-equation.png"))
    args = parser.parse_args(argv)
    if args.steps < 1 or not args.rate > 0:
        parser.error("--steps and --rate must be positive")
    show(train(args.steps, args.rate, args.seed), args.picture)


if __name__ == "__main__":
    main()
