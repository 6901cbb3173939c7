"""Tells the user of a conversion or a doubt that a result may depend on."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


def warn(message: str) -> None:
    """The warning points at the user's call, however deep it is raised."""
    frame, level, ours = inspect.currentframe(), 1, ("powergrad_optax.", "contextlib")
    while frame and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextlib.contextmanager
def in_errors(note: str, containing: str = "") -> Iterator[None]:
    """Adds a possible cause to our own refusals of the user's functions."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if note and containing in str(error) and error.args:
            error.args = (f"{error.args[0]}\n{note}", *error.args[1:])
        raise


def warn_of_tables(name: str, tree: Any) -> str:
    """Returns the warning, if a leaf means something else as a plain array."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, np.matrix):
            kind, way = "an np.matrix", "* multiplies by element. Pass np.asarray of it"
        elif hasattr(leaf, "columns"):
            kind, way = "a data frame", "[0] is a row. Pass to_numpy(), or its columns"
        elif _has_labels(leaf):
            kind, way = "a pandas Series", "[0] is the first entry. Pass its to_numpy()"
        else:
            continue
        warn(
            message := f"{name}{jax.tree_util.keystr(path)} is {kind}, but your"
            f" functions get a plain array, in which {way}."
        )
        return message
    return ""


def _has_labels(leaf: Any) -> bool:
    index: Any = getattr(leaf, "index", None)
    return hasattr(index, "equals") and not np.array_equal(index, np.arange(len(leaf)))
