"""Solves a differential equation with a Flax network, with and without the power.

This physics-informed network learns a damped oscillation from its equation alone.
Its gradients are exact, which is where the power can pay. Two rivals run beside
default Adam: Adam with h_adam's b2, and Adam with both of its decays tuned, which
does at least as well as the power of each component (docs/evidence-numbers.md).
`h_muon` takes the power of each layer's singular values instead (docs/matrices.md).
`h_soap` takes it along the steep and flat directions that SOAP learns, and at H = 0 is
SOAP with Nesterov's momentum (docs/soap.md).
"""

import argparse
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx

import powergrad_optax as pg

STEPS, CHUNK = 2000, 50
# By default a GPU rounds a product's operands to 11 bits, which spoils a close fit.
PRECISION = "highest"

# The equation is u'' + 4u' + 404u = 0, with u = 1 and u' = 0 at the start.
POINTS = np.linspace(0, 1, 64, dtype=np.float32)[:, None]
TIMES = np.linspace(0, 1, 400, dtype=np.float32)[:, None]
TRUTH = np.exp(-2 * TIMES) * (np.cos(20 * TIMES) + 0.1 * np.sin(20 * TIMES))


class Network(nnx.Module):
    def __init__(self, seed: int | jax.Array) -> None:
        glorot = nnx.initializers.glorot_uniform()
        linear = functools.partial(
            nnx.Linear, kernel_init=glorot, precision=PRECISION, rngs=nnx.Rngs(seed)
        )
        self.hidden = nnx.List([linear(1, 32), linear(32, 32), linear(32, 32)])
        self.output = linear(32, 1)

    def __call__(self, t: jax.Array) -> jax.Array:
        x = 2 * t - 1
        for layer in self.hidden:
            x = jnp.tanh(layer(x))
        return self.output(x)


MATRICES = pg.find_matrices(
    lambda model, t: model(t), nnx.eval_shape(lambda: Network(0)), POINTS
)
# Each has the peak learning rate that `experiments.trial` found best for it.
OPTIMIZERS = {
    "Adam": (optax.adam, 0.0454),
    "Adam, b2=0.99": (functools.partial(optax.adam, b2=0.99), 0.0273),
    "Adam, b1=b2=0.95": (functools.partial(optax.adam, b1=0.95, b2=0.95), 0.0391),
    "h_adam, H=0.75": (functools.partial(pg.h_adam, H=0.75), 0.0364),
    "h_muon": (functools.partial(pg.h_muon, matrices=MATRICES), 0.0406),
    "h_soap, H=0": (functools.partial(pg.h_soap, H=0), 0.0326),
    "h_soap": (pg.h_soap, 0.0212),
}


def loss(model: Network) -> jax.Array:
    """How far the network is from obeying the equation. It never sees the solution."""

    def with_slope(t: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(model, (t,), (jnp.ones_like(t),))

    (u, du), (_, ddu) = jax.jvp(with_slope, (POINTS,), (np.ones_like(POINTS),))
    residual = (ddu + 4 * du) / 404 + u
    return jnp.mean(residual**2) + 0.1 * ((u[0, 0] - 1) ** 2 + du[0, 0] ** 2 / 404)


@nnx.jit
def error(model: Network) -> jax.Array:
    return jnp.linalg.norm(model(TIMES) - TRUTH) / np.linalg.norm(TRUTH)


@nnx.jit
def take_steps(model: Network, optimizer: nnx.Optimizer) -> None:
    """A step is so cheap that it pays to compile a loop of them."""

    def step(_: int, carry: tuple) -> tuple:
        model, optimizer = carry
        optimizer.update(model, nnx.grad(loss)(model))
        return carry

    nnx.fori_loop(0, CHUNK, step, (model, optimizer))


def schedule(rate: float) -> optax.Schedule:
    """A short warm-up, then a decay to zero."""
    up = STEPS // 20
    ramps = (
        optax.linear_schedule(0, rate, up),
        optax.linear_schedule(rate, 0, STEPS - up),
    )
    return optax.join_schedules(ramps, [up])


def train(tx: optax.GradientTransformation, seed: int) -> tuple[Network, list[float]]:
    """The trained network, and its error after each chunk of steps."""
    model, errors = Network(seed), []
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    for _ in range(STEPS // CHUNK):
        take_steps(model, optimizer)
        errors.append(float(error(model)))
    return model, errors


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4])
    parser.add_argument("--picture", type=Path, default=Path("powergrad-example.png"))
    args = parser.parse_args(argv)

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.5), layout="constrained")
    left.plot(TIMES, TRUTH, color="0.85", linewidth=6, label="true solution")
    print(
        f"A Flax network solves an equation. Relative error at step {STEPS}:",
        flush=True,
    )
    for name, (make, rate) in OPTIMIZERS.items():
        tx = make(schedule(rate))
        runs = sorted((train(tx, seed) for seed in args.seeds), key=lambda r: r[1][-1])
        (_, best), (model, median), (_, worst) = runs[0], runs[len(runs) // 2], runs[-1]
        spread = f"from {best[-1]:.1e} to {worst[-1]:.1e}"
        print(f"  {name:17} median {median[-1]:.1e}, {spread}", flush=True)
        [line] = left.plot(TIMES, model(TIMES), label=name)
        steps, curves = range(CHUNK, STEPS + 1, CHUNK), np.array([r[1] for r in runs])
        right.semilogy(steps, curves.T, color=line.get_color(), linewidth=0.8)
    left.set(title="What the median run learnt", xlabel="t", ylabel="u")
    right.set(title="Every run", xlabel="step", ylabel="relative error")
    figure.legend(loc="outside right upper")
    args.picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.picture, dpi=110)
    print(f"The picture is in {args.picture}.")


if __name__ == "__main__":
    main()
