"""What `powergrad reproduce` and `powergrad sweep` do with their arguments."""

import functools
import re
from pathlib import Path

import jax
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from powergrad_optax import _checks
from powergrad_optax.experiments._cli import output
from powergrad_optax.experiments._cli.names import find_method
from powergrad_optax.experiments._cli.objectives import find_landscape
from powergrad_optax.experiments._paper import claims, report, runs
from powergrad_optax.experiments._paper.figures import FIGURES
from powergrad_optax.experiments._paper.methods import PAPER
from powergrad_optax.experiments._plots import plain, plot_converged_fraction
from powergrad_optax.experiments._runs import text
from powergrad_optax.experiments._runs.arguments import whole
from powergrad_optax.experiments._runs.storage import save
from powergrad_optax.experiments._statistics import (
    best_learning_rate,
    converged_fraction,
)
from powergrad_optax.experiments._sweep import DEFAULT_TARGET, DefaultTargetError, sweep

_DPI = 110
# Far more than an interval needs, and few enough for the starts to fit in memory.
_MOST_STARTS = 1_000_000


def reproduce(out: Path, starts: int, seed: int, quick: bool, brief: bool) -> None:
    starts = whole("--starts", starts, 1, _MOST_STARTS // 10)
    setup = runs.Setup(starts, whole("--seed", seed, 0))
    if quick:
        setup = setup._replace(limits=setup.limits[:2])
    data_files = [f"{name}.nc" for name in runs.DATASETS]
    output.prepare(out, [*data_files, *FIGURES, "report.md"])

    print(f"Running the paper's experiments from {starts:,} starts.", flush=True)
    data = runs.run_all(setup)
    for name, dataset in data.items():
        with output.create(out / f"{name}.nc") as path:
            save(dataset, path)
    findings = claims.find_all(data, setup)
    with output.create(out / "report.md") as path:
        path.write_text(report.document(findings, data, setup), encoding="utf-8")
    for name, (_, draw) in FIGURES.items():
        with output.create(out / name) as path:
            draw(data, setup).savefig(path, dpi=_DPI)
    if brief:
        print("An h- marks the power. A claim is tried on one to three test functions.")
        print(report.brief(findings))
    else:
        print(f"\n{report.summary(findings)}\n")
        print(
            "Each line has the comparison least in the claim's favour, in points of"
            " 100."
        )
    print(f"The rule, every comparison and the figures: {out / 'report.md'}")


def compare(
    landscape: str,
    optimizers: list[str] | None,
    domain: list[float] | None,
    learning_rates: list[float] | None,
    H: float | None,
    starts: int,
    steps: int,
    target: float | None,
    seed: int,
    out: Path,
) -> None:
    methods = dict(map(find_method, optimizers or PAPER))
    if H is not None:
        _checks.non_negative("--H", H)
        if not (powered := [label for label in methods if re.match(r"h[-(]", label)]):
            raise ValueError("--H needs an optimizer with the power, such as h-adam.")
        for label in powered:
            key = "H0" if methods[label] is PAPER["h(t)-adam"] else "H"
            methods[label] = functools.partial(methods[label], **{key: H})
    rates = sorted(set(learning_rates or runs.Setup().rates))
    if not all(0 < rate < np.inf for rate in rates):
        raise ValueError(f"--learning-rates must be finite and above 0, got {rates}.")
    name, objective = find_landscape(landscape, domain)
    starts = whole("--starts", starts, 1, _MOST_STARTS)
    steps = whole("--steps", steps, 0)
    points = objective.sample(starts, whole("--seed", seed, 0))
    data_file, plot_file = (re.sub(r"[^\w-]", "_", name) + x for x in (".nc", ".png"))
    output.prepare(out, [data_file, plot_file])

    grid = {"learning_rate": rates}
    target = DEFAULT_TARGET if target is None else target
    try:
        with jax.enable_x64(True):
            result = sweep(objective, methods, grid, points, steps, target, seed)
    except DefaultTargetError as error:
        raise ValueError(
            f"{str(error).splitlines()[0]} Pass a --target just above the lowest value."
            " To keep this one, pass --target=1e-4."
        ) from None
    result.attrs |= {"objective": name, "H": 0.5 if H is None else H}
    with output.create(out / data_file) as path:
        save(result, path)
    title = landscape if ":" in landscape else name
    box = " × ".join(f"[{low:g}, {high:g}]" for low, high in objective.domain)
    print(f"{title} on {box}")
    print(f"{starts:,} starts; converged means below {target:g} in {steps:,} steps\n")
    print(text.aligned(_rows(result)))
    figure = Figure((7, 4.2), layout="constrained")
    plot_converged_fraction(result, ax=figure.subplots()).set(title=plain(title))
    with output.create(out / plot_file) as path:
        figure.savefig(path, dpi=_DPI)
    print(f"\nSaved {out / plot_file} and {out / data_file}")


def _rows(result: xr.Dataset) -> text.Rows:
    yield "optimizer", "best η", "converged", "95% interval", "median steps", "diverged"
    for name, rate in best_learning_rate(result).to_series().items():
        if np.isnan(rate):
            yield name, "none", "0%", "", "never", "100%"
            continue
        best = result.sel(optimizer=name, learning_rate=rate)
        stats, steps = converged_fraction(best), best["steps_to_converge"].values
        median = np.quantile(steps, 0.5, method="lower")
        yield (
            name,
            f"{rate:g}",
            f"{stats['fraction'].item():.0%}",
            f"{stats['low'].item():.0%} to {stats['high'].item():.0%}",
            f"{median:,.0f}" if median < np.inf else "never",
            f"{(best['outcome'] == 'diverged').mean().item():.0%}",
        )
