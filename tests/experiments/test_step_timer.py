"""The clock behind the costs of `powergrad reproduce`."""

import itertools
import types

import numpy as np
import optax
import pytest

from powergrad_optax.experiments._runs import devices
from powergrad_optax.experiments._sweep import timing
from tests.experiments.common import bowl


@pytest.mark.parametrize(("platform", "seconds"), [("cpu", 1), ("cuda", 1000)])
def test_an_accelerator_is_timed_by_the_wall_clock(monkeypatch, platform, seconds):
    """Its work takes none of the processor's time. Here each clock has its own tick."""
    clocks = types.SimpleNamespace(
        process_time=itertools.count(0, 1).__next__,
        perf_counter=itertools.count(0, 1000).__next__,
        sleep=lambda _: None,
    )
    monkeypatch.setattr(timing, "time", clocks)
    monkeypatch.setattr(devices.Workers, "platform", platform)
    # One call of a program that does nothing.
    monkeypatch.setattr(timing, "prepare", lambda *_: lambda: lambda: None)
    monkeypatch.setattr(timing, "run_job", lambda plan, job, _, timed, __: timed())
    measure = timing.step_timer(bowl, optax.sgd, 0.1, np.ones((2, 2), "f"), steps=5)
    assert measure() == seconds / 10
