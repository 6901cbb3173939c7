"""What the power costs alone, and in an Adam step on given gradients.

Run `python -m benchmarks.step [power] [adam] [tree]`. `benchmarks.training` has the
whole training steps that users pay for.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import powergrad_optax as pg
from benchmarks.timing import header, interleave, main, ratio, row

Gradient = Callable[[Any, Any], Any]
SIZES = {"1M": 1 << 20, "16M": 1 << 24}
# At this rate the gradients keep their size for as long as the timing takes.
RATE = 1e-5


def one_liner(x: jax.Array, H: Any) -> jax.Array:
    return jnp.sign(x) * jnp.abs(x) ** H


def naive(H: float) -> optax.GradientTransformation:
    return optax.stateless_with_tree_map(lambda g, _: one_liner(g, H))


POWERS = {
    "Adam": optax.identity(),
    "H = ½": pg.power_gradient(0.5),
    "H = 0.7": pg.power_gradient(0.7),
    "schedule": pg.scale_by_power_schedule(),
    "one-liner, ½": naive(0.5),
    "one-liner, 0.7": naive(0.7),
}


def gpt2_shapes(d: int = 768) -> list[tuple[int, ...]]:
    """The 148 leaves of GPT-2. At this width, the smallest, it has 124M parameters."""
    block = [(d,)] * 4
    for inputs, outputs in [(d, 3 * d), (d, d), (d, 4 * d), (4 * d, d)]:
        block += [(inputs, outputs), (outputs,)]
    return [(50257, d), (1024, d), *block * 12, (d,), (d,)]


def gradients(shapes: list[tuple[int, ...]]) -> list[jax.Array]:
    rng = np.random.default_rng(0)
    return [jnp.asarray(1e-3 * rng.standard_normal(s, "f")) for s in shapes]


def repeat(step: Callable[..., Any], carry: tuple[Any, ...], *fixed: Any) -> Any:
    """A call that feeds each result of a donating `step` to the next."""
    last = [carry]

    def call() -> Any:
        last[0] = step(*last[0], *fixed)
        return last[0]

    return call


def power() -> None:
    def donating(f: Callable[..., jax.Array], x: jax.Array, H: jax.Array) -> Any:
        step = jax.jit(lambda _, x, H: (f(x, H),), donate_argnums=0, keep_unused=True)
        return repeat(step, (jnp.zeros_like(x),), x, H)

    header("one-liner ÷ ours", "into a donated buffer", "into new memory")
    for label, size in SIZES.items():
        (x,), H = gradients([(size,)]), jnp.float32(0.7)
        calls = {
            "ours": donating(pg.signed_power, x, H),
            "peer": donating(one_liner, x, H),
            "ours, new": functools.partial(jax.jit(pg.signed_power), x, H),
            "peer, new": functools.partial(jax.jit(one_liner), x, H),
        }
        np.testing.assert_allclose(calls["ours"]()[0], calls["peer"]()[0], rtol=3e-7)
        t = interleave(calls, rounds=20)
        row(label, ratio(t["peer"], t["ours"]), ratio(t["peer, new"], t["ours, new"]))


def compile_step(
    tx: optax.GradientTransformation, gradient: Gradient, params: Any, inputs: Any
) -> tuple[Callable[[], Any], int, float]:
    """A call that takes the next step, its scratch bytes, and its compilation time."""

    def step(params: Any, state: Any, inputs: Any) -> tuple[Any, Any]:
        updates, state = tx.update(gradient(params, inputs), state, params)
        return optax.apply_updates(params, updates), state

    params = jax.tree.map(jnp.array, params)
    state = tx.init(params)
    jax.clear_caches()
    start = time.perf_counter()
    lowered = jax.jit(step, donate_argnums=(0, 1)).lower(params, state, inputs)
    compiled = lowered.compile()
    seconds = time.perf_counter() - start
    scratch = compiled.memory_analysis().temp_size_in_bytes
    return repeat(compiled, (params, state), inputs), scratch, seconds


def compare_steps(
    label: str, gradient: Gradient, params: Any, inputs: Any, rounds: int
) -> None:
    """Prints time and compilation ÷ Adam's, and scratch memory ÷ the parameters'."""
    inputs = jax.device_put(inputs)
    calls, scratch, compiling, moments = {}, {}, {}, {}
    for name, first in POWERS.items():
        calls[name], scratch[name], compiling[name] = compile_step(
            optax.chain(first, optax.adam(RATE)), gradient, params, inputs
        )
        mu = jax.tree.leaves(optax.tree.get(calls[name]()[1], "mu"))
        moments[name] = np.concatenate([np.ravel(m)[:1000] for m in mu])
    for ours, peer in [("H = ½", "one-liner, ½"), ("H = 0.7", "one-liner, 0.7")]:
        if moments[ours].dtype == np.float32:
            np.testing.assert_allclose(moments[ours], moments[peer], rtol=1e-5)
    t = interleave(calls, rounds)
    names = list(POWERS)[1:]
    size = sum(p.nbytes for p in jax.tree.leaves(params))
    adam = f"{np.median(t['Adam']) * 1e3:.1f} ms"
    row(f"{label}, time", adam, *(ratio(t[k], t["Adam"]) for k in names))
    extra = (f"{(scratch[k] - scratch['Adam']) / size:+.2f}" for k in names)
    row(f"{label}, scratch", f"{scratch['Adam'] / size:.2f}", *extra)
    slower = (f"{compiling[k] / compiling['Adam']:.2f}" for k in names)
    row(f"{label}, compilation", f"{compiling['Adam']:.1f} s", *slower)


def compare_updates(label: str, grads: list[jax.Array], rounds: int) -> None:
    compare_steps(label, lambda _, grads: grads, grads, grads, rounds)


def adam() -> None:
    header("update alone", *POWERS)
    for label, size in SIZES.items():
        compare_updates(label, gradients([(size,)]), rounds=30)


def tree() -> None:
    header("update alone", *POWERS)
    compare_updates("GPT-2", gradients(gpt2_shapes()), rounds=5)


if __name__ == "__main__":
    main({"power": power, "adam": adam, "tree": tree})
