"""`benchmarks.record` still makes the runs that the judge's figures rest on."""

import functools

import jax
import numpy as np
import pytest

from benchmarks import record


@pytest.mark.parametrize("name", record.MODELS)
def test_a_recorded_run_is_made_again(name):
    """At a hundredth of the best rate, where no run is chaotic."""
    with np.load(record.FOLDER / f"{name}.npz") as saved:
        rate, values = 10 ** saved["decades"][0, 1], saved["value"][0, 1, :2]
    train = functools.partial(
        record.train, record.MODELS[name](), record.OPTIMIZERS["adam"]
    )
    np.testing.assert_allclose([jax.jit(train)(rate, x) for x in (0, 1)], values, 1e-3)
