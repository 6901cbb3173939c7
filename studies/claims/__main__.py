"""The paper's claims from 1,000 starts, how firm they are, and its open questions.

`verdicts` comes first, since `sensitivity` compares with its table.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import powergrad_optax as pg
from powergrad_optax import experiments
from powergrad_optax.experiments._cli.names import find_method
from powergrad_optax.experiments._paper import claims, figures, report, rule, runs
from powergrad_optax.experiments._paper.methods import METHODS, PAPER
from studies import runner
from studies.runner import Row, Study

SETUP = runs.Setup(starts=1000)
CHANGES = {
    "half the domain": {"width": 0.5},
    "1.5 times the domain": {"width": 1.5},
    "half decades": {"rates": tuple(10 ** np.arange(-6, 1.1, 0.5))},
    "float32": {"dtype": np.float32},
}
EXPONENTS = [0, 0.25, 0.5, 0.75, 1, 1.25, 1.5]
STYLES = {
    rule.HOLDS: ("#009E73", "o"),
    rule.FAILS: ("#D55E00", "X"),
    rule.UNDECIDED: ("#0072B2", "s"),
    rule.CANNOT_TELL: ("#777777", "D"),
}


def in_points(judgement: rule.Judgement) -> Row:
    return {key: 100 * getattr(judgement, key) for key in ("effect", "low", "high")}


def judge_claims(study: Study, label: str, setup: runs.Setup) -> dict[str, xr.Dataset]:
    data = runs.run_all(setup)
    findings = claims.find_all(data, setup)
    rows = [
        dict(zip(("claim", "landscape", "comparison"), f, strict=False))
        | in_points(f.judgement)
        | {"verdict": f.judgement.verdict, "could_see": int(f.judgement.could_see)}
        for f in findings
    ]
    study.write("comparisons", label, rows)
    print(f"\n{label}\n{report.verdict_table(findings)}", flush=True)
    return data


def verdicts(study: Study) -> None:
    data = judge_claims(study, "usual", SETUP)
    for name in "figure-1.png", "orbit.png":  # Those that the docs show.
        _, draw = figures.FIGURES[name]
        draw(data, SETUP).savefig(study.images / name, dpi=90)
    picture(study)


def picture(study: Study) -> None:
    """Every comparison on the steep landscapes, with its interval and verdict."""
    rows = [
        r
        for r in study.read("comparisons", "usual")
        if r["landscape"] in runs.UNBOUNDED
    ]
    labels = list(dict.fromkeys(f"{r['claim']}: {r['comparison']}" for r in rows))
    figure = Figure((11, 6), layout="constrained")
    axes = dict(zip(runs.UNBOUNDED, figure.subplots(1, 3, sharey=True), strict=True))
    for r in rows:
        at, ax = labels.index(f"{r['claim']}: {r['comparison']}"), axes[r["landscape"]]
        colour, marker = STYLES[r["verdict"]]
        ax.plot([r["low"], r["high"]], [at, at], c=colour)
        ax.plot(r["effect"], at, marker, c=colour, ms=5)
    for name, ax in axes.items():
        ax.axvline(100 * rule.MARGIN, c="black", ls=":", lw=1)
        ax.set_yticks(range(len(labels)), labels, fontsize="small")
        ax.set(title=name, xlabel="effect, in points", ylim=(len(labels), -1))
        ax.grid(axis="y", alpha=0.3)
    keys = [ax.plot([], m, c=c, label=verdict)[0] for verdict, (c, m) in STYLES.items()]
    figure.legend(handles=keys, loc="outside upper right", ncols=4)
    figure.savefig(study.images / "claims.png", dpi=90)


def gain(study: Study) -> None:
    """The README's picture of the paper's main claim."""
    pair = {name: METHODS[name] for name in ("nag", "h-nag")}
    ax = Figure((4.6, 3), layout="constrained").subplots()
    experiments.plot_converged_fraction(
        runs.run_curves(SETUP, "beale", pair), 1000, ax=ax
    )
    ax.set_title("Beale's function, 1,000 starts")
    ax.figure.savefig(study.images / "gain-of-a-number.png", dpi=78)


def steps(study: Study) -> None:
    """Claim 2 as if the power cost no time."""
    rows = []
    for base in runs.PAIRS:
        first, second = (
            runs.run_values(SETUP, "v1", method).squeeze("optimizer", drop=True)
            for method in (f"h-{base}", base)
        )
        limits, top = rule.descent_limits(second), runs.BOUNDED["v1"]
        judgement = rule.judge(
            *(rule.value_score(x, limits, top) for x in (first, second))
        )
        rows.append(
            {"baseline": base, "limits": limits.tolist()} | in_points(judgement)
        )
    study.write("plateaus", "equal steps", rows)


def sensitivity(study: Study) -> None:
    def combined(label: str) -> dict[tuple[str, str], str]:
        parts: dict[tuple[str, str], list[str]] = {}
        for r in study.read("comparisons", label):
            parts.setdefault((r["claim"], r["landscape"]), []).append(r["verdict"])
        return {key: rule.combine(each) for key, each in parts.items()}

    for label, change in CHANGES.items():
        if study.again or not combined(label):
            judge_claims(study, label, SETUP._replace(**change))
        for key, was in combined("usual").items():
            if (now := combined(label)[key]) != was:
                print(f"{label}: claim {key[0]} on {key[1]} goes from {was} to {now}")


def compared(first: xr.Dataset, second: xr.Dataset, rate: str) -> Row:
    a, b = (rule.convergence_score(x, SETUP.limits, rate) for x in (first, second))
    judgement = rule.judge(a, b)
    is_loss = rule.judge(b, a).verdict == rule.HOLDS
    found = (
        "gain" if judgement.verdict == rule.HOLDS else "loss" if is_loss else "neither"
    )
    return in_points(judgement) | {
        "found": found,
        "could_see": int(judgement.could_see),
    }


def optimizers(study: Study) -> None:
    for base in "rmsprop", "adagrad", "adadelta", "nadam":
        pair, rows = dict(map(find_method, [f"h-{base}", base])), []
        for name in runs.UNBOUNDED:
            result = runs.run_curves(SETUP, name, pair, study.threads)
            sides = [result.sel(optimizer=method, drop=True) for method in pair]
            for rate, label in claims.MEASURES.items():
                rows.append({"landscape": name, "at": label} | compared(*sides, rate))
        study.write("optimizers", base, rows)


def exponents(study: Study) -> None:
    """Each H against H = 1, at the best rate of each."""
    for method in runs.ORBITING:
        rows = []
        for name in runs.UNBOUNDED:
            one = {method: PAPER[method]}
            result = runs.run_curves(SETUP, name, one, study.threads, H=EXPONENTS)
            result = result.sel(optimizer=method, drop=True)
            at = {H: result.sel(H=H, drop=True) for H in EXPONENTS}
            rows += [
                {"landscape": name, "H": H} | compared(at[H], at[1], "best")
                for H in EXPONENTS
                if H != 1
            ]
        study.write("exponents", method, rows)


def orbits(study: Study, length: int = 20_000) -> None:
    """The median over the starts of the root mean square of the last 1,000 points."""
    rates, methods = [1e-3, 1e-2, 1e-1, 1], {"h-gd": pg.h_gd} | METHODS
    path = experiments.sweep(
        runs.PARABOLA,
        methods,
        {"learning_rate": rates},
        runs.PARABOLA.sample(SETUP.starts // 10),
        length,
        None,
        record_at=range(length - 999, length + 1),
        record_paths=True,
        threads=study.threads,
    )["path"].squeeze("coordinate")
    midpoints = path.rolling(step=2).mean().isel(step=slice(1, None))
    radius, left = (
        ((x**2).mean("step") ** 0.5).median("start") for x in (path, midpoints)
    )
    for name in methods:
        sizes = zip(rates, radius.loc[name].values, left.loc[name].values, strict=True)
        columns = "learning_rate", "radius", "midpoint_radius"
        study.write("orbits", name, [dict(zip(columns, x, strict=True)) for x in sizes])


PARTS = verdicts, picture, gain, steps, sensitivity, optimizers, exponents, orbits

if __name__ == "__main__":
    runner.main({part.__name__: part for part in PARTS}, Path(__file__).parent, __doc__)
