"""Digests of functions and data, by which a checkpoint knows whose it is."""

import hashlib
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from powergrad_optax.experiments._runs import contents, programs, traces
from powergrad_optax.experiments._runs.traces import Trace

# What a manifest keeps of one function. Its `code` covers everything, but the same
# function lowers otherwise after an upgrade. No upgrade changes its `data`.
Evidence = dict[str, Any]
# Smaller arrays count as code, since JAX's own functions hold such arrays too.
_LEAST_DATA = 17


def digest(*parts: Any) -> str:
    """Of strings and bytes."""
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(part.encode() if isinstance(part, str) else part)
    return hasher.hexdigest()[:16]


def digest_array(array: Any) -> str:
    if traces.is_key(array):
        return digest(str(array.dtype), digest_array(jax.random.key_data(array)))
    array = np.asarray(array)
    return digest(f"{array.dtype}{array.shape}", array.ravel().view(np.uint8))


def digest_layout(layout: list[np.ndarray]) -> str:
    """Of the lists of cells that a sweep's chunks are cut from."""
    return digest(str([cells.tolist() for cells in layout]))


def of_data(tree: Any) -> Evidence:
    """Of arrays that the user passed."""
    data = digest(digest(*map(digest_array, jax.tree.leaves(tree))))
    return {"code": data, "data": data, "is_complete": True}


def of_traces(parts: Iterable[Trace], platform: str) -> Evidence:
    code, data, is_complete = [], set(), True
    for part in parts:
        function, arguments = traces.as_program(part)
        exported = programs.export(
            programs.Program(function, arguments, None, None, platform)
        )
        if exported is None:
            is_complete = False
        else:
            code.append(programs.digest_module(exported))
        for array in contents.held_arrays(part):
            code.append(digest_array(array))
            if array.size >= _LEAST_DATA or traces.is_key(array):
                data.add(code[-1])
    return {
        "code": digest(*code),
        "data": digest(*sorted(data)),
        "is_complete": is_complete,
    }
