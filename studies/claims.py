"""The paper's claims from 1,000 starts, how firm they are, and its open questions.

Run `python -m studies.claims [claims] [sensitivity] [optimizers] [exponents]
[orbits]`. Sweeps are kept in `powergrad-claims/`, so a stopped run resumes.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import powergrad_optax as pg
from benchmarks.timing import header, main, row
from powergrad_optax import experiments
from powergrad_optax.experiments._cli.names import find_method
from powergrad_optax.experiments._paper import claims, figures, report, rule, runs
from powergrad_optax.experiments._paper.methods import PAPER

SETUP = runs.Setup(starts=1000)
KEPT = Path("powergrad-claims")
PICTURES = Path("docs/images")
EXPONENTS = [0, 0.25, 0.5, 0.75, 1, 1.25, 1.5]


def kept(name: str, run: Callable[..., xr.Dataset], *args: object) -> xr.Dataset:
    KEPT.mkdir(exist_ok=True)
    if not (KEPT / f"{name}.nc").exists():
        experiments.save(run(*args), KEPT / f"{name}.nc")
    return experiments.load(KEPT / f"{name}.nc")


def paper_data(label: str, setup: runs.Setup) -> dict[str, xr.Dataset]:
    fresh: dict[str, xr.Dataset] = {}

    def run(name: str) -> xr.Dataset:
        if not fresh:
            fresh.update(runs.run_all(setup))
        return fresh[name]

    return {name: kept(f"{label}-{name}", run, name) for name in runs.DATASETS}


def verdicts() -> None:
    data = paper_data("paper", SETUP)
    findings = claims.find_all(data, SETUP)
    print(report.verdict_table(findings), report.comparison_table(findings), sep="\n\n")
    for name, (_, draw) in figures.FIGURES.items():
        draw(data, SETUP).savefig(PICTURES / name, dpi=90)
    headline(data["beale"]).savefig(PICTURES / "beale.png", dpi=90)


def headline(result: xr.Dataset) -> Figure:
    figure = Figure((9, 2.9), layout="constrained")
    scored = runs.scored(result)
    for base, ax in zip(["nag", "amsgrad", "adam"], figure.subplots(1, 3), strict=True):
        pair = scored.sel(optimizer=[base, f"h-{base}"])
        experiments.plot_converged_fraction(pair, 1000, ax=ax).label_outer()
    figure.suptitle("Beale's function: the starts that converge within 1,000 steps")
    return figure


def sensitivity() -> None:
    changes = {
        "half-domain": {"width": 0.5},
        "wider-domain": {"width": 1.5},
        "half-decades": {"rates": tuple(10 ** np.arange(-6, 1.1, 0.5))},
        "float32": {"dtype": np.float32},
    }
    usual = claims.verdicts(claims.find_all(paper_data("paper", SETUP), SETUP))
    header("change", "#", "landscape", "was", "becomes")
    for label, change in changes.items():
        setup = SETUP._replace(**change)
        found = claims.verdicts(claims.find_all(paper_data(label, setup), setup))
        for key, verdict in found.items():
            if verdict != usual[key]:
                row(label, *key, usual[key], verdict)


def compared(first: xr.Dataset, second: xr.Dataset, rate: str) -> str:
    """The effect, in bold if it is a gain and in italics if it is a loss."""
    a, b = (rule.convergence_score(x, SETUP.limits, rate) for x in (first, second))
    judgement = rule.judge(a, b)
    loses = rule.judge(b, a).verdict == rule.HOLDS
    mark = "**" if judgement.verdict == rule.HOLDS else "*" * loses
    return f"{mark}{judgement.points()}{mark}"


def optimizers() -> None:
    header("the power on", "at", *runs.UNBOUNDED)
    for base in "rmsprop", "adagrad", "adadelta", "nadam":
        pair = dict(map(find_method, [f"h-{base}", base]))
        results = [
            kept(f"{base}-{name}", runs.run_curves, SETUP, name, pair)
            for name in runs.UNBOUNDED
        ]
        sides = [[x.sel(optimizer=m, drop=True) for m in pair] for x in results]
        for rate, label in claims.MEASURES.items():
            row(base, label, *(compared(*each, rate) for each in sides))


def exponents() -> None:
    def run(name: str, method: str) -> xr.Dataset:
        return runs.run_curves(SETUP, name, {method: PAPER[method]}, H=EXPONENTS)

    figure = Figure((10, 7.5), layout="constrained")
    others = [H for H in EXPONENTS if H != 1]
    header("against H = 1, at the best η", *(f"H = {H}" for H in others))
    for method, axes in zip(runs.ORBITING, figure.subplots(3, 3), strict=True):
        for name, ax in zip(runs.UNBOUNDED, axes, strict=True):
            result = kept(f"exponents-{method}-{name}", run, name, method)
            result = result.sel(optimizer=method, drop=True)
            at = {H: result.sel(H=H, drop=True) for H in EXPONENTS}
            row(f"{method}, {name}", *(compared(at[H], at[1], "best") for H in others))
            scored = runs.scored(result)
            experiments.plot_heat_map(scored, 1000, ax=ax).set(
                title=f"{method}, {name}"
            )
    figure.savefig(PICTURES / "exponents.png", dpi=90)


def orbits(steps: int = 20_000) -> None:
    """The median over the starts of the root mean square of the last 1,000 points."""
    rates = [1e-3, 1e-2, 1e-1, 1]
    methods = {"h-gd": pg.h_gd} | PAPER | dict([find_method("h-optax.amsgrad")])
    path = experiments.sweep(
        runs.PARABOLA,
        methods,
        {"learning_rate": rates},
        runs.PARABOLA.sample(SETUP.starts // 10),
        steps,
        None,
        record_at=range(steps - 999, steps + 1),
        record_paths=True,
    )["path"].squeeze("coordinate")
    radius = ((path**2).mean("step") ** 0.5).median("start")
    midpoints = path.rolling(step=2).mean().isel(step=slice(1, None))
    left = ((midpoints**2).mean("step") ** 0.5).median("start")
    header("radius (at the midpoint)", *(f"η = {rate:g}" for rate in rates))
    for name in methods:
        sizes = zip(radius.loc[name].values, left.loc[name].values, strict=True)
        row(name, *(f"{a:.2g} ({b:.1g})" for a, b in sizes))


PARTS = {
    "claims": verdicts,
    "sensitivity": sensitivity,
    "optimizers": optimizers,
    "exponents": exponents,
    "orbits": orbits,
}

if __name__ == "__main__":
    main(PARTS)
