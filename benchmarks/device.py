"""Our claims of speed and accuracy, on whatever device JAX finds.

Run `python -m benchmarks.device [--small] [part ...]`. Each part has a process of its
own, so a crash loses only that part. docs/gpu.md has the results.
"""

import argparse
import functools
import multiprocessing
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

import powergrad_optax as pg
from benchmarks import accuracy, matrices, soap, step, sweep, training
from benchmarks.timing import (
    header,
    interleave,
    print_machine,
    ratio,
    row,
    share_the_gpu,
)
from examples import train_flax

CALLS = 10  # In a timed turn, so that the host can run ahead of the device.


def speed_row(label: str, peer: np.ndarray, ours: np.ndarray) -> None:
    times = (f"{np.median(t) * 1e3:.3g} ms" for t in (peer, ours))
    row(label, *times, ratio(peer, ours))


def training_step(small: bool) -> None:
    names = ["H = ½", "H = 0.7", "schedule"]
    header("a transformer's step", "Adam", *(f"{name}, time ÷ it" for name in names))
    batch_size, width = (1, 8) if small else (64, 768)
    loss, params, batch = training.transformer(batch_size, width)
    steps, batch = {}, jax.device_put(batch)
    for name in "Adam", *names:
        tx = optax.chain(step.POWERS[name], optax.adam(step.RATE))
        steps[name] = step.compile_step(tx, jax.grad(loss), params, batch)[0]
    t = interleave(steps, 3 if small else 20, CALLS)
    row(
        f"Width {width}, {batch_size * training.CONTEXT:,} tokens",
        f"{np.median(t['Adam']) * 1e3:.3g} ms",
        *(ratio(t[name], t["Adam"]) for name in names),
    )


def sweeps(small: bool) -> None:
    starts = sweep.draw(100 if small else 100_000)
    header(f"{len(starts):,} starts on Beale", "by hand", "sweep", "speed ÷ by hand")
    for rates in sweep.RATES[4:5], sweep.RATES:
        for steps in [100] if small else [2000, 10_000]:
            beale = sweep.FUNCTIONS["Beale"]
            t, _ = sweep.time_sweeps(beale, starts, steps, rates=rates)
            label = f"{len(rates) * len(starts):,} runs of {steps:,} steps"
            speed_row(label, t["peer"], t["sweep"])


def muon_update(small: bool) -> None:
    header("update alone", matrices.MUON, "h_muon", "speed ÷ Muon's")
    width, names = 16 if small else 768, [matrices.MUON, matrices.OURS]
    hidden = [x for x in step.gpt2_shapes(width)[2:] if len(x) == 2]
    grads = step.gradients(hidden[:4] if small else hidden)
    t = matrices.time_updates(grads, names, 3 if small else 10, CALLS)
    speed_row(f"GPT-2's {len(grads)} matrices, width {width}", *map(t.get, names))


def soap_update(small: bool) -> None:
    soap.check_agreement()
    header("update and renewals", soap.PLAIN, "h_soap", "speed ÷ SOAP's")
    names = [soap.PLAIN, soap.OURS]
    for width in [8] if small else [256, 768]:
        t = soap.time_updates(matrices.blocks(width), names, 3 if small else 10)
        speed_row(f"A block of width {width}", *map(t.get, names))


def example(small: bool) -> None:
    """The oscillator of `make run`, with the median of its seeds."""
    precisions = "highest", "default"
    header("the example's error", *(f"{x} precision" for x in precisions))
    for name in ["h_soap"] if small else ["Adam, b1=b2=0.95", "h_soap"]:
        make, rate = train_flax.OPTIMIZERS[name]
        tx, medians = make(train_flax.schedule(rate)), []
        for precision in precisions:
            train_flax.PRECISION = precision
            runs = [train_flax.train(tx, seed) for seed in range(3 if small else 5)]
            medians.append(np.median([errors[-1] for _, errors in runs]))
        row(name, *(f"{x:.1e}" for x in medians))


def power_error(small: bool) -> None:
    """The worst over half a million float32s."""
    exponents, x = [0.1, 0.5, 0.7, 0.999, 1.2, 2.0], accuracy.random_normals()
    header("the power's error in ulp", *(f"H = {H:g}" for H in exponents))
    traced = jax.jit(pg.signed_power)
    for label, power in ("H is constant", pg.signed_power), ("H is traced", traced):
        errors = (accuracy.ulps(power(x, H), accuracy.exact(x, H)) for H in exponents)
        row(label, *(f"{error:.2f}" for error in errors))


def hard_gradients(width: int, steps: int) -> dict[str, np.ndarray]:
    """Streams of square gradients, on whose factors a decomposition may fail."""
    normal = np.random.default_rng(0).standard_normal
    u, v = (np.linalg.qr(normal((width, width), "f"))[0] for _ in range(2))
    sizes = np.geomspace(1, 1e-12, width, dtype="f")
    return {
        "zero": np.zeros((steps, width, width), "f"),
        "rank 1": normal((steps, 1, 1), "f") * np.outer(u[0], v[0]),
        "graded": (normal((steps, 1, width), "f") * sizes * u) @ v,
    }


def soap_soundness(small: bool) -> None:
    """On a matrix and a vector, through the first bases and two renewals."""
    tx = pg.h_soap(1.0)

    # Nothing here is timed, and tuning a GPU's kernels would take a minute.
    @functools.partial(jax.jit, compiler_options={"xla_gpu_autotune_level": 0})
    def follow(stream: jax.Array) -> tuple[jax.Array, jax.Array]:
        def update(state: optax.OptState, g: optax.Updates) -> tuple:
            return tx.update(g, state)[::-1]

        first = tx.init([stream[0], stream[0, 0]])
        state, steps = jax.lax.scan(update, first, [stream, stream[:, 0]])
        arrays = jax.tree.leaves((state, steps))
        Q = jnp.stack(jax.tree.leaves(state[0].bases))
        skew = jnp.matmul(Q, Q.mT, precision="highest") - jnp.eye(Q.shape[-1])
        return jnp.array([jnp.isfinite(x).all() for x in arrays]).all(), abs(skew).max()

    header("h_soap (its bases' QQᵀ - I)", *hard_gradients(2, 1))
    for width in [8] if small else [8, 100, 1024]:
        found = [follow(x) for x in hard_gradients(width, 22).values()]
        cells = (f"{'finite' if ok else 'NOT FINITE'} ({x:.0e})" for ok, x in found)
        row(f"Width {width:,}", *cells)


PARTS = {
    "training": training_step,
    "sweep": sweeps,
    "muon": muon_update,
    "soap": soap_update,
    "example": example,
    "ulp": power_error,
    "finite": soap_soundness,
}


def run_apart(name: str, part: Callable[..., None], *args: object) -> bool:
    process = multiprocessing.get_context("spawn").Process(target=part, args=args)
    process.start()
    process.join()
    if process.exitcode:
        print(f"\nThe part {name} failed with status {process.exitcode}.", flush=True)
    return not process.exitcode


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument(
        "--small", action="store_true", help="only show that the parts run"
    )
    args = parser.parse_args(argv)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"Unknown part {unknown.pop()!r}. Choose from {', '.join(PARTS)}.")
    share_the_gpu()
    print_machine()
    passed = [run_apart(x, PARTS[x], args.small) for x in args.parts or PARTS]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
