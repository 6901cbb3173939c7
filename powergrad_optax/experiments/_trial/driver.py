"""A whole trial, given a way to make its runs."""

import xarray as xr

from powergrad_optax.experiments._runs import checkpoints, devices
from powergrad_optax.experiments._trial import saved_runs
from powergrad_optax.experiments._trial.options import Options
from powergrad_optax.experiments._trial.protocol import run_protocol
from powergrad_optax.experiments._trial.report.results import to_dataset
from powergrad_optax.experiments._trial.runs import Maker


def run_trial(options: Options, maker: Maker) -> xr.Dataset:
    saved, save = {}, None
    if folder := options.folder:
        with devices.together(maker.workers):  # None writes before all have looked.
            saved, unproved, save = saved_runs.open_folder(folder, options, maker)
        with devices.together(maker.workers):
            checkpoints.tidy(folder, unproved)
    records = run_protocol(options, maker, saved, save)
    return to_dataset(records, options, maker.seed_of, maker.find_clues(records))
