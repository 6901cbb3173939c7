"""What the plots share: splitting a result into labelled curves, and their styles."""

import re
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

# Both palettes stay distinct under colour blindness. The paper's methods have Okabe
# and Ito's colours, and any other name picks one of Paul Tol's "muted" ones.
_PAPER_COLOURS = {
    "nag": "#E69F00",
    "hnag": "#0072B2",
    "amsgrad": "#CC79A7",
    "hamsgrad": "#009E73",
    "adam": "#000000",
    "hadam": "#D55E00",
    "htadam": "#56B4E9",
}
_OTHER_COLOURS = (
    "#44AA99 #CC6677 #117733 #AA4499 #332288 #999933 #882255 #88CCEE #DDCC77".split()
)
# These are often compared, so each gets its own. Two other names may share a colour.
_COMMON = "gd sgd rmsprop adagrad adadelta nadam adamw lion optaxamsgrad".split()
_MARKERS = "os^Dv<>PX*"


class Line(NamedTuple):
    data: Any
    optimizer: str
    label: str
    style: dict[str, Any]


def colour(optimizer: str) -> str:
    """It depends on the name alone, and differs between `x` and `h-x`."""
    name = re.sub(r"[\W_]", "", optimizer.casefold())
    base = name.removeprefix("h")
    index = _COMMON.index(base) if base in _COMMON else zlib.crc32(base.encode())
    index += 4 * (base != name)
    return _PAPER_COLOURS.get(name, _OTHER_COLOURS[index % len(_OTHER_COLOURS)])


def distinct_colours(count: int) -> list[str]:
    """For names that would share a `colour`, such as one optimizer at several H."""
    palette = ["#000000", *_PAPER_COLOURS.values(), *_OTHER_COLOURS]
    return np.resize(list(dict.fromkeys(palette)), count).tolist()


def plain(text: object) -> str:
    """Keeps matplotlib from reading a name as mathematics, or hiding it."""
    return str(text).replace("$", r"\$").replace("_", " _", str(text).startswith("_"))


def show(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else plain(value)


def split(data: xr.DataArray | xr.Dataset, *dims: str) -> Iterator[Line]:
    """A curve for each combination of the dimensions that are not in `dims`."""
    others = [str(dim) for dim in data.sizes if dim not in dims]
    varying = [dim for dim in others if dim != "optimizer" and data.sizes[dim] > 1]
    for i, index in enumerate(np.ndindex(*(data.sizes[dim] for dim in others))):
        one = data.isel(dict(zip(others, index, strict=True)))
        names = np.ravel(one.coords.get("optimizer", []))
        name = str(names[0]) if len(names) == 1 else ""
        parts = [plain(name), *(f"{d} = {show(one[d].item())}" for d in varying)]
        # Curves that share a colour differ in their markers.
        style = {"color": colour(name), "marker": _MARKERS[i % len(_MARKERS)]}
        yield Line(one, name, ", ".join(filter(None, parts)), style)


def only(data: Data, *dims: str) -> Data:
    """`data` with just these dimensions first; any other must have one value."""
    for dim in dims:
        data = along(data, dim)
    others = [dim for dim in data.sizes if dim not in dims]
    if several := [dim for dim in others if data.sizes[dim] > 1]:
        example = ", ".join(f"{d}={data[d][0].item()!r}" for d in several)
        raise ValueError(
            f"This plot shows one value of {' and '.join(map(str, several))}. Choose it"
            f" first, as in result.sel({example})."
        )
    return data.squeeze(others).transpose(*dims)


def along(data: Data, dim: str) -> Data:
    """`data` with this dimension, which a selection of one value may have dropped."""
    if dim in data.sizes:
        return data
    if dim in data.coords and data[dim].ndim == 0:
        return data.expand_dims(dim)
    raise ValueError(f"result needs the dimension {dim!r}: it has {[*data.sizes]}.")


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # It picks a backend, so only when needed.

        return pyplot.subplots(layout="constrained")[1]
    return ax


def legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
