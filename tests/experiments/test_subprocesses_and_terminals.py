"""What `experiments` does in a process of its own, or with a terminal."""

import io
import subprocess
import sys

import pytest

from powergrad_optax import experiments
from powergrad_optax.experiments._runs import progress as shown_as
from tests.experiments.common import assert_same_runs, run_in_two_processes, small_sweep

WORKER = """
from powergrad_optax import experiments
from tests.experiments.common import small_sweep

mesh = jax.sharding.Mesh(jax.devices(), "x")
result = small_sweep(mesh=mesh, chunk_size=11, checkpoint=f"{folder}/chunks-{rank}")
experiments.save(result, f"{folder}/{rank}.nc")
"""


@pytest.mark.cpu
def test_two_processes_share_the_work_and_both_get_the_result(tmp_path):
    run_in_two_processes(WORKER, tmp_path, devices=2)
    for rank in "01":
        assert_same_runs(experiments.load(tmp_path / f"{rank}.nc"), small_sweep())
        assert len(list(tmp_path.glob(f"chunks-{rank}/chunk-*"))) == 3


WITHOUT_THE_EXTRA = """
import sys, jax
sys.modules.update(xarray=None, matplotlib=None, tqdm=None)
before = dict(jax.config.values)
from powergrad_optax import *  # The names load on first use.
h_muon(0.1).init({"w": jax.numpy.ones((4, 4))})
assert before.items() <= jax.config.values.items()
import powergrad_optax.experiments
"""


def test_the_core_imports_alone_and_experiments_says_what_to_install():
    process = subprocess.run(
        [sys.executable, "-c", WITHOUT_THE_EXTRA], capture_output=True
    )
    last = process.stderr.decode().splitlines()[-1]
    assert last.startswith("ImportError: powergrad_optax.experiments needs matplotlib")
    assert "[experiments]" in last


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [
        (Terminal, None, True),
        (Notebook, None, True),
        (io.StringIO, None, False),
        (Terminal, False, False),
        (io.StringIO, True, True),
    ],
)
def test_the_progress_bar(monkeypatch, stream, progress, shown):
    bars, tqdm = [], shown_as.tqdm

    def at_once(**options):
        bars.append(tqdm(**options | {"delay": 0}))
        return bars[-1]

    monkeypatch.setattr(shown_as, "tqdm", at_once)
    monkeypatch.setattr(sys, "stderr", stream())
    small_sweep(progress=progress)
    assert (" steps/s" in sys.stderr.getvalue()) == shown
    assert bars[0].n == (52 * 501 if shown else 0)
