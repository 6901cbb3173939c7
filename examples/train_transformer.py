"""Trains a small Linen transformer on English text, with `h_muon` and its rivals.

It predicts the next byte of Python's own language reference, which comes with Python,
or of a file of yours. docs/evidence-matrices.md has the measurements.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import powergrad_optax as pg

WIDTH, HEADS, BLOCKS, CONTEXT, BATCH = 64, 4, 2, 32, 16


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        x = nn.Embed(256, WIDTH)(tokens) + nn.Embed(CONTEXT, WIDTH)(jnp.arange(CONTEXT))
        mask = nn.make_causal_mask(tokens)
        for _ in range(BLOCKS):
            x += nn.MultiHeadAttention(HEADS)(nn.LayerNorm()(x), mask=mask)
            hidden = nn.relu(nn.Dense(4 * WIDTH)(nn.LayerNorm()(x)))
            x += nn.Dense(WIDTH)(hidden)
        return nn.Dense(256, name="head")(nn.LayerNorm()(x))


def init(key: jax.Array) -> Any:
    return Transformer().init(key, jnp.zeros((1, CONTEXT), int))


MATRICES = pg.find_matrices(
    Transformer().apply,
    jax.eval_shape(init, jax.random.key(0)),
    np.zeros((1, CONTEXT), int),
)


def muon_on_our_axes(learning_rate: optax.Schedule) -> optax.GradientTransformation:
    """It shows how much comes from finding the right leaves."""
    return optax.contrib.muon(
        learning_rate, muon_weight_dimension_numbers=MATRICES, consistent_rms=0.2
    )


# Each has its steps, and the peak learning rate that `--tune` found best for it.
OPTIMIZERS: dict[str, tuple[Callable[..., Any], int, float]] = {
    "NAdamW": (optax.nadamw, 900, 0.00832),
    "Optax's Muon": (optax.contrib.muon, 600, 0.0115),
    "Optax's Muon, our axes": (muon_on_our_axes, 600, 0.0128),
    "h_muon, H=0": (functools.partial(pg.h_muon, H=0, matrices=MATRICES), 600, 0.0132),
    "h_muon": (functools.partial(pg.h_muon, matrices=MATRICES), 600, 0.0197),
}


def loss(params: Any, windows: Any) -> jax.Array:
    windows = jnp.asarray(windows, int)
    logits = Transformer().apply(params, windows[:, :-1])
    return optax.softmax_cross_entropy_with_integer_labels(
        logits, windows[:, 1:]
    ).mean()


def python_reference() -> bytes:
    """Each paragraph is kept once, or held-out ones would be trained on too."""
    paragraphs = (
        " ".join(x.split()) for x in "\n\n".join(topics.values()).split("\n\n")
    )
    return "\n".join(dict.fromkeys(paragraphs)).encode()


def split(text: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Windows to train on, and up to 1,000 from the last tenth, which is held out."""
    data = np.frombuffer(text, np.uint8)
    parts = np.split(data, [len(data) * 9 // 10])
    seen, held_out = (
        np.lib.stride_tricks.sliding_window_view(x, CONTEXT + 1) for x in parts
    )
    return seen, held_out[::CONTEXT][:1000]


def schedule(rate: float, steps: int) -> optax.Schedule:
    return optax.warmup_cosine_decay_schedule(0, rate, steps // 20, steps)


def train(tx: Any, steps: int, seeds: list[int], windows: np.ndarray) -> list[Any]:
    """The trained parameters of each seed."""

    @jax.jit
    def step(params: Any, state: Any, batch: np.ndarray) -> tuple[Any, Any]:
        updates, state = tx.update(jax.grad(loss)(params, batch), state, params)
        return optax.apply_updates(params, updates), state

    trained = []
    for seed in seeds:
        params = jax.jit(init)(jax.random.key(seed))
        state = tx.init(params)
        for rows in np.random.default_rng(seed).choice(len(windows), (steps, BATCH)):
            params, state = step(params, state, windows[rows])
        trained.append(params)
    return trained


def tune(
    make: Callable[..., Any], steps: int, rate: float, windows: np.ndarray
) -> float:
    """It validates on a part of the training text, and never sees the held-out one."""
    from powergrad_optax import experiments

    cut = len(windows) * 9 // 10
    validation = windows[cut + CONTEXT :: CONTEXT][:1000]
    result = experiments.trial(
        lambda params, batch, key: loss(params, batch),
        init,
        steps,
        data=windows[:cut],
        batch_size=BATCH,
        evaluate=lambda params: loss(params, validation),
        optimizers={"tuned": make},
        schedule=schedule,
        learning_rate=rate,
        seeds=2,
    )
    return result["learning_rate"].item()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--text", type=Path, help="any file; it is read as bytes")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument(
        "--tune", action="store_true", help="search for the rates again"
    )
    parser.add_argument(
        "--long", action="store_true", help="take three times the steps"
    )
    args = parser.parse_args(argv)
    try:
        text = args.text.read_bytes() if args.text else python_reference()
    except OSError as error:
        parser.error(f"Cannot read {args.text}: {error.strerror}.")
    if len(text) < (least := 100 * CONTEXT):
        parser.error(f"The text has {len(text):,} bytes, and needs {least:,}.")
    windows, held_out = split(text)

    print(f"A transformer learns {len(text):,} bytes. Its held-out loss:", flush=True)
    for name, (make, steps, rate) in OPTIMIZERS.items():
        steps *= 3 if args.long else 1
        rate = tune(make, steps, rate, windows) if args.tune else rate
        trained = train(make(schedule(rate, steps)), steps, args.seeds, windows)
        losses = " ".join(
            f"{jax.jit(loss)(params, held_out):.3f}" for params in trained
        )
        print(f"  {name:23} {steps} steps at {rate:<7.3g} {losses}", flush=True)


if __name__ == "__main__":
    main()
