"""A whole sweep: plan it, open its checkpoint, run what is left, and pack it all."""

import jax
import numpy as np
import xarray as xr

from powergrad_optax.experiments._runs import checkpoints, contents, devices
from powergrad_optax.experiments._runs.storage import versions
from powergrad_optax.experiments._sweep import chunks, results, saved_chunks
from powergrad_optax.experiments._sweep.objective import value_dtype
from powergrad_optax.experiments._sweep.plan import Plan, make_plan
from powergrad_optax.experiments._sweep.request import Request, precision

_X64 = (
    "The starts are float64, so sweep has switched on x64. To run as a plain loop does,"
    " pass starts.astype('float32'), or switch on jax_enable_x64 yourself."
)


def run_sweep(request: Request) -> xr.Dataset:
    columns, workers = request.allocate(request.starts * request.cells), request.workers
    switches_x64 = (
        value_dtype(request.points) == np.float64 != jax.dtypes.result_type(float)
    )
    with precision(request.points):
        with devices.together(workers):  # No process saves before all have looked.
            plan = _plan_under_x64(request) if switches_x64 else make_plan(request)
            plan, saved, unproved, save = saved_chunks.open_folder(plan, columns)
        with devices.together(workers):
            if request.folder:
                checkpoints.tidy(request.folder, unproved)
        with devices.together(workers):
            chunks.run_chunks(plan, saved, columns, save)
    if workers.processes > 1:
        chunks.exchange(plan, columns)
    return _pack(request, columns)


def _plan_under_x64(request: Request) -> Plan:
    """For a user who has not switched it on, and whose objective may not expect it."""
    try:
        plan = make_plan(request)
    except (TypeError, ValueError) as error:
        if "64" in str(error):
            error.args = (f"{error}\n{_X64}",)
        raise
    if contents.draws_otherwise_without_x64(plan.objective.value_and_grad):
        raise ValueError(f"Under x64 the objective draws other random numbers. {_X64}")
    return plan


def _pack(request: Request, columns: results.Columns) -> xr.Dataset:
    domain = {} if request.domain is None else {"domain": np.ravel(request.domain)}
    attrs = request.attrs | domain | versions()
    return results.to_dataset(
        columns, request.labels, request.points, request.record_at, attrs
    )
