"""`h_muon` beside Optax's Muon and Adam: time, compilation and memory.

Run `python -m benchmarks.matrices [update] [compilation] [memory] [training]`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import powergrad_optax as pg
from benchmarks import training
from benchmarks.step import RATE, compile_step, gradients
from benchmarks.timing import header, interleave, main, ratio, row

MUON, OURS, INT8 = "Optax's Muon", "h_muon", "h_muon, int8"
OPTIMIZERS = {
    "Adam": optax.adam(RATE),
    MUON: optax.contrib.muon(RATE),
    OURS: pg.h_muon(RATE),
    INT8: pg.h_muon(RATE, momentum_dtype=jnp.int8),
    "power_step, int8": pg.power_step(RATE, momentum_dtype=jnp.int8),
}


def blocks(width: int, count: int = 1) -> list[jax.Array]:
    """Four square matrices of attention, and the two of a feed-forward layer."""
    shapes = [(width, width)] * 4 + [(width, 4 * width), (4 * width, width)]
    return gradients(shapes * count)


def compile_update(tx: Any, grads: list[jax.Array]) -> tuple[Any, int, float]:
    return compile_step(tx, lambda _, grads: grads, grads, grads)


def time_updates(
    grads: list[jax.Array], names: list[str], rounds: int, calls: int = 1
) -> dict[str, np.ndarray]:
    steps, moves = {}, {}
    for name in names:
        steps[name] = compile_update(OPTIMIZERS[name], grads)[0]
        move = np.ravel(steps[name]()[0][-1] - grads[-1])
        moves[name] = move / np.linalg.norm(move)
    # A random oblong matrix has a flat spectrum, on which all exponents agree.
    assert min(moves[MUON] @ move for move in moves.values()) > 0.95
    return interleave(steps, rounds, calls)


def update() -> None:
    header("width", MUON, f"its time ÷ that of {OURS}", f"of {INT8}")
    for width, rounds in (64, 500), (256, 40), (768, 7):
        t = time_updates(blocks(width), [MUON, OURS, INT8], rounds)
        muon = f"{np.median(t[MUON]) * 1e3:.1f} ms"
        row(width, muon, ratio(t[MUON], t[OURS]), ratio(t[MUON], t[INT8]))


def compilation() -> None:
    header("24 blocks of width", MUON, f"{OURS} ÷ it", f"{INT8} ÷ it")
    for width in 64, 256:
        grads = blocks(width, 24)
        names = MUON, OURS, INT8
        rounds = [
            [compile_update(OPTIMIZERS[name], grads)[2] for name in names]
            for _ in range(3)
        ]
        muon, *others = np.transpose(rounds)
        row(width, f"{np.median(muon):.1f} s", *(ratio(x, muon) for x in others))


def memory() -> None:
    """What XLA plans for the parameters, their gradients, the state and all scratch."""
    header("24 square matrices of width", *OPTIMIZERS)
    for width in 64, 256:
        grads, peaks = gradients([(width, width)] * 24), []
        for tx in OPTIMIZERS.values():
            call, scratch, _ = compile_update(tx, grads)
            held = sum(x.nbytes for x in jax.tree.leaves((call(), grads)))
            peaks.append(f"{(held + scratch) / optax.tree.size(grads):.1f}")
        row(f"{width}, bytes a parameter", *peaks)


def whole_steps() -> None:
    """The peak is what XLA plans for the parameters, the state and all its scratch."""
    problems = {
        "Transformer, 512 tokens": (training.transformer(8), optax.identity()),
        "Transformer, 64 tokens": (training.transformer(1), optax.identity()),
        # Clipping makes every gradient wait for the last, so all are alive at once.
        "The same, clipped": (training.transformer(1), optax.clip_by_global_norm(1.0)),
        "MLP, batch 256": (training.mlp(256), optax.identity()),
    }
    header("whole step", *OPTIMIZERS)
    for label, ((loss, params, batch), first) in problems.items():
        count = optax.tree.size(params)
        calls, states, peaks = {}, [], []
        for name, tx in OPTIMIZERS.items():
            calls[name], scratch, _ = compile_step(
                optax.chain(first, tx), jax.grad(loss), params, jax.device_put(batch)
            )
            weights, state = (
                sum(x.nbytes for x in jax.tree.leaves(tree)) for tree in calls[name]()
            )
            states.append(f"{state / count:.2f}")
            peaks.append(f"{(weights + state + scratch) / count:.1f}")
        t = interleave(calls, rounds=30)
        adam = f"{np.median(t['Adam']) * 1e3:.1f} ms"
        row(f"{label}, time", adam, *(ratio(t[x], t["Adam"]) for x in list(t)[1:]))
        row("state, bytes a parameter", *states)
        row("peak, bytes a parameter", *peaks)


if __name__ == "__main__":
    parts = {"update": update, "compilation": compilation, "memory": memory}
    main(parts | {"training": whole_steps})
