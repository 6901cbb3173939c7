"""The data, the rows that each step takes, and the loss on all of them."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._runs.arguments import read_arrays, whole


def read_data(data: Any, batch_size: Any) -> tuple[Any, int, int | None]:
    """The data in JAX's dtypes, its number of rows, and the size of a batch if any."""
    if data is None:
        if batch_size is not None:
            raise ValueError("batch_size needs data to draw the batches from.")
        return None, 0, None
    data, lengths = read_arrays("data", data), {}
    for path, leaf in jax.tree.leaves_with_path(data):
        name = f"data{jax.tree_util.keystr(path)}"
        if not getattr(leaf, "shape", ()):
            raise ValueError(
                f"Each leaf of data must be an array with a leading axis of rows, but"
                f" {name} is a single number. Turn lists into arrays, and let the loss"
                " close over constants."
            )
        lengths.setdefault(leaf.shape[0], name)
    if len(lengths) > 1:
        found = " and ".join(f"{name} has {n:,}" for n, name in lengths.items())
        raise ValueError(
            f"The leaves of data must have the same length, but {found} rows."
        )
    if not (rows := sum(lengths)):
        raise ValueError("data is empty. Leave it out if the loss needs none.")
    if (
        batch_size is not None
        and (batch_size := whole("batch_size", batch_size, 1)) > rows
    ):
        raise ValueError(
            f"batch_size is {batch_size:,}, larger than the data's {rows:,} rows."
        )
    return data, rows, None if batch_size == rows else batch_size


def draw_rows(seed: int, rows: int, size: int | None) -> Iterator[np.ndarray]:
    """Each step's rows. An epoch is a new shuffle, less the rows that fill no batch."""
    if size is None:
        return itertools.repeat(np.zeros(0, np.int32))
    # NumPy promises never to change the stream of this generator, unlike its newer one.
    generator, order = np.random.RandomState(seed), np.arange(rows, dtype=np.int32)

    def epoch(_: int) -> np.ndarray:
        generator.shuffle(order)
        return order[: rows - rows % size].reshape(-1, size)

    return itertools.chain.from_iterable(map(epoch, itertools.count()))


def take(data: Any, rows: jax.Array) -> Any:
    return jax.tree.map(
        lambda x: x.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False),
        data,
    )


def fixed_order(rows: int, size: int | None) -> np.ndarray:
    """For `mean_over`. Rows sorted by class would mislead a loss with BatchNorm."""
    return np.random.RandomState(0).permutation(rows if size else 0).astype(np.int32)


def mean_over(
    loss: Callable[[Any], jax.Array], data: Any, order: jax.Array, size: int
) -> jax.Array:
    """The mean of the loss over pieces of `size` rows, each weighted by its rows."""

    def piece(rows: jax.Array) -> jax.Array:
        value = loss(take(data, rows))
        return value.astype(jnp.float32) if value.dtype.itemsize < 4 else value

    count, rest = divmod(len(order), size)
    pieces = order[: count * size].reshape(count, size)
    if not rest:
        return jax.lax.map(piece, pieces).mean()
    # A full piece stands in for the short last one, if the loss cannot take that.
    values = jax.lax.map(piece, jnp.vstack([pieces, order[-size:]]))
    last, share = values[-1], rest / len(order)
    with contextlib.suppress(TypeError, ValueError, AssertionError):
        short = piece(order[-rest:])
        last = jnp.where(jnp.isfinite(short), short, last)
    return values[:-1].mean() * (1 - share) + last * share
