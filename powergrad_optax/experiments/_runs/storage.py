"""Results as netCDF files."""

import functools
import os
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from powergrad_optax.experiments._runs import migrations
from powergrad_optax.experiments._runs.files import write_atomically


@functools.cache
def versions() -> dict[str, str]:
    def version(package: str) -> str:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:  # Run from a checkout.
            return "unknown"

    packages = "powergrad_optax", "jax", "jaxlib", "optax"
    return {f"{package}_version": version(package) for package in packages}


def save(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Writes a result as compressed netCDF, whole or not at all.

    Args:
        result: What a sweep or a trial returned, or a part of it.
        path: The file to write. One that exists is replaced.
    """
    result = result.drop_encoding()
    encoding: dict[Any, Any] = {
        name: {"zlib": True, "complevel": 1}
        | ({"dtype": "S1"} if variable.dtype.kind in "OU" else {})
        for name, variable in result.data_vars.items()
        if variable.ndim
    }
    with write_atomically(Path(os.path.expanduser(path))) as temporary:
        result.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Reads a result into memory, from this release or any earlier one.

    Args:
        path: A file written by `save` or by `result.to_netcdf`.

    Returns:
        The dataset that was saved. An older sweep's gains `step_limit`.
    """
    path = Path(os.path.expanduser(path))
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        result = xr.load_dataset(path)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is not a netCDF file, or is damaged.") from error
    version = result.attrs.get("format_version")
    if not isinstance(version, int | np.integer):
        raise ValueError(
            f"{path} is not a sweep's result or a trial's: it has no format_version."
        )
    kind = "trial" if "baseline" in result.attrs else "sweep"
    if version > (latest := migrations.RESULT_VERSIONS[kind]):
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to"
            f" {latest}. Upgrade powergrad_optax."
        )
    if kind == "sweep":
        return migrations.sweep_result(result)
    return result
