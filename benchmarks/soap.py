"""`h_soap` beside the study's plain SOAP and Adam: time, compilation and memory.

Run `python -m benchmarks.soap [update] [compilation] [training]`.
"""

import functools

import jax
import numpy as np
import optax

import powergrad_optax as pg
from benchmarks.matrices import blocks, compile_update
from benchmarks.step import RATE, compile_step, gradients
from benchmarks.timing import header, interleave, main, ratio, row
from studies.matrices import soap

PLAIN, OURS, DEFAULT = "plain SOAP", "h_soap", "h_soap at its default"
PERIOD = 10  # A timed turn has so many steps, and so one renewal of the bases.
OPTIMIZERS = {
    "Adam": optax.adam(RATE),
    PLAIN: soap.soap(RATE, period=PERIOD),
    OURS: pg.h_soap(RATE, max_precond_dim=soap.LONGEST),
    DEFAULT: pg.h_soap(RATE),
}


def check_agreement() -> None:
    """Until the first renewal, H = 0 is SOAP but for its damping and its bound."""
    grads, found = gradients([(8, 8)] * (PERIOD + 1)), []
    for tx in OPTIMIZERS[PLAIN], pg.h_soap(RATE, H=0, nesterov=False):
        state, update = tx.init(grads[0]), jax.jit(tx.update)
        with jax.default_matmul_precision("highest"):
            for g in grads:
                updates, state = update(g, state, g)
        found.append(updates)
    np.testing.assert_allclose(*found, atol=RATE / 100)


def time_updates(
    grads: list[jax.Array], names: list[str], rounds: int
) -> dict[str, np.ndarray]:
    with jax.default_matmul_precision("highest"):  # As `h_soap` has it.
        steps = {x: compile_update(OPTIMIZERS[x], grads)[0] for x in names}
    return interleave(steps, rounds, PERIOD)


def update() -> None:
    check_agreement()
    header("update alone", PLAIN, f"its time ÷ that of {OURS}", f"of {DEFAULT}")
    for label, grads, rounds in [
        ("Four layers of width 64", gradients([(64, 64), (64,)] * 4), 400),
        ("The same without biases", gradients([(64, 64)] * 4), 400),
        ("A block of width 256", blocks(256), 15),
        ("A block of width 768", blocks(768), 4),
    ]:
        t = time_updates(grads, [PLAIN, OURS, DEFAULT], rounds)
        plain = f"{np.median(t[PLAIN]) * 1e3:.2f} ms"
        row(label, plain, ratio(t[PLAIN], t[OURS]), ratio(t[PLAIN], t[DEFAULT]))


def compilation() -> None:
    """The scratch is what XLA plans for an update, in bytes for each parameter."""
    header("24 blocks of width", PLAIN, f"{OURS} ÷ it", "its scratch", "ours")
    for width in 64, 256:
        grads = blocks(width, 24)
        rounds = [
            [compile_update(OPTIMIZERS[x], grads)[1:] for x in (PLAIN, OURS)]
            for _ in range(3)
        ]
        scratch, (plain, ours) = np.transpose(rounds)
        sizes = (f"{x[0] / optax.tree.size(grads):.0f}" for x in scratch)
        row(width, f"{np.median(plain):.1f} s", ratio(ours, plain), *sizes)


def whole_steps() -> None:
    """Of a physics-informed network, with three hidden layers and 512 points."""
    from studies.matrices import workloads  # It needs all that the studies do.

    names = "Adam", PLAIN, DEFAULT
    header("whole step, width", "Adam", f"{PLAIN} ÷ it", f"{OURS} ÷ it", "its state")
    for widening, rounds in (2, 60), (8, 10):
        problem = workloads.helmholtz(widening)
        params, points = problem.init(jax.random.key(0)), jax.device_put(problem.data)
        gradient = functools.partial(jax.grad(problem.loss), key=None)
        steps = {
            x: compile_step(OPTIMIZERS[x], gradient, params, points)[0] for x in names
        }
        t = interleave(steps, rounds, PERIOD)
        state = sum(x.nbytes for x in jax.tree.leaves(steps[DEFAULT]()[1]))
        row(
            32 * widening,
            f"{np.median(t['Adam']) * 1e3:.1f} ms",
            *(ratio(t[x], t["Adam"]) for x in names[1:]),
            f"{state / optax.tree.size(params):.0f} bytes a parameter",
        )


if __name__ == "__main__":
    main({"update": update, "compilation": compilation, "training": whole_steps})
