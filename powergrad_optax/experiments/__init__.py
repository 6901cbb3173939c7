"""Trials, sweeps, their statistics and plots. Needs the `experiments` extra."""

import importlib.util as _util

_needed = "flatbuffers", "h5netcdf", "h5py", "joblib", "matplotlib", "tqdm", "xarray"
if _missing := [name for name in _needed if _util.find_spec(name) is None]:
    raise ImportError(
        f"powergrad_optax.experiments needs {', '.join(_missing)}. Install the extra:"
        " pip install '.[experiments]', in a clone of the repository."
    )

from powergrad_optax.experiments._landscapes import LANDSCAPES, Landscape
from powergrad_optax.experiments._plots import (
    plot_converged_fraction,
    plot_heat_map,
    plot_landscape,
    plot_mean_value,
    plot_starts,
    plot_trial,
)
from powergrad_optax.experiments._runs.storage import load, save
from powergrad_optax.experiments._statistics import (
    best_learning_rate,
    compare,
    converged_fraction,
)
from powergrad_optax.experiments._sweep import sweep
from powergrad_optax.experiments._trial import summary, trial, trial_loop

__all__ = [
    "LANDSCAPES",
    "Landscape",
    "best_learning_rate",
    "compare",
    "converged_fraction",
    "load",
    "plot_converged_fraction",
    "plot_heat_map",
    "plot_landscape",
    "plot_mean_value",
    "plot_starts",
    "plot_trial",
    "save",
    "summary",
    "sweep",
    "trial",
    "trial_loop",
]
