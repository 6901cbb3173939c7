"""The paper's eight claims, each split into comparisons that the rule can judge."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import xarray as xr

from powergrad_optax.experiments._paper import rule, runs
from powergrad_optax.experiments._paper.runs import Setup

CLAIMS = {
    "1": "h-GD reaches the predicted orbit, centred on the minimum",
    "2": "In CPU time, h-NAG and h-AMSGrad gain; h-Adam does not",
    "2*": "The same gain, with optax.amsgrad",
    "3": "On ripples the power is no advantage, and NAG does best",
    "3*": "The same, with optax.amsgrad",
    "4": "h-NAG beats NAG",
    "5": "h-AMSGrad beats AMSGrad",
    "5*": "The same, with optax.amsgrad",
    "6": "h-Adam is quicker on v3, slower on v4, better on beale at η = 10",
    "7": "h(t)-Adam beats Adam and h-Adam",
    "8": "With momentum or second moments, the orbits hardly matter",
}
# What a step with the power may cost, in steps without it. A timing would depend on the
# machine's load, so claim 2 is decided only if it comes out the same at all of these.
STEP_COSTS = 1.0, 1.5, 2.0
MEASURES = {"all": "whole curve", "best": "best η"}


class Finding(NamedTuple):
    claim: str
    landscape: str
    comparison: str
    judgement: rule.Judgement


def find_all(data: dict[str, xr.Dataset], setup: Setup) -> list[Finding]:
    found = [
        _orbit(data["parabola"]),
        *_plateaus(data["v1"]),
        *_ripples(data["v2"], setup),
        *(f for name in runs.UNBOUNDED for f in _unbounded(name, data[name], setup)),
    ]
    return sorted(found, key=lambda finding: list(CLAIMS).index(finding.claim))


def verdicts(findings: list[Finding]) -> dict[tuple[str, str], str]:
    """The verdict for each (claim, landscape)."""
    return {
        key: rule.combine(finding.judgement.verdict for finding in parts)
        for key, parts in itertools.groupby(findings, lambda f: (f.claim, f.landscape))
    }


def _says(first: str, second: str, gains: bool) -> str:
    return f"{first} {'gains' if gains else 'gains nothing'} on {second}"


def _orbit(result: xr.Dataset) -> Finding:
    """A run scores if its last two points are on the orbit, to a thousandth."""
    last = result["path"].squeeze(["optimizer", "coordinate"])
    last = last / runs.predicted_orbit(last["learning_rate"])
    right = (abs(abs(last) - 1) < 1e-3).all("step") & (abs(last.mean("step")) < 1e-3)
    score = right.mean("learning_rate")
    judgement = rule.judge_formula(score)
    return Finding("1", "parabola", _says("the formula", "the runs", False), judgement)


def _plateaus(result: xr.Dataset) -> Iterator[Finding]:
    top = runs.BOUNDED["v1"]
    for base in runs.PAIRS:
        pair, gains = (f"h-{base}", base), base != "adam"
        powered, plain = (result.sel(optimizer=name, drop=True) for name in pair)
        limits = rule.descent_limits(plain)
        # Both get the time in which the baseline reaches the limits.
        firsts = [rule.value_score(powered, limits / cost, top) for cost in STEP_COSTS]
        second = rule.value_score(plain, limits, top)
        says, judgement = _says(*pair, gains), rule.judge_cases(firsts, second, gains)
        yield Finding("2*" if "optax" in base else "2", "v1", says, judgement)


def _ripples(result: xr.Dataset, setup: Setup) -> Iterator[Finding]:
    score = rule.value_score(result, setup.limits, runs.BOUNDED["v2"])
    parts = [(f"h-{base}", base, False) for base in runs.PAIRS]
    parts += [("nag", m, True) for m in score["optimizer"].values if m != "nag"]
    for *pair, gains in parts:
        first, second = (score.sel(optimizer=name, drop=True) for name in pair)
        says, judgement = (
            _says(pair[0], pair[1], gains),
            rule.judge(first, second, gains),
        )
        yield Finding("3*" if "optax" in says else "3", "v2", says, judgement)


def _unbounded(name: str, result: xr.Dataset, setup: Setup) -> Iterator[Finding]:
    pairs = [
        ("4", "h-nag", "nag", True),
        ("5", "h-amsgrad", "amsgrad", True),
        ("5*", "h-optax.amsgrad", "optax.amsgrad", True),
        ("7", "h(t)-adam", "adam", True),
        ("7", "h(t)-adam", "h-adam", True),
        # If orbits mattered, watching their midpoint would find more convergence.
        *(("8", f"{method} midpoint", method, False) for method in runs.ORBITING),
    ]
    sixth = {
        "v3": ("h-adam", "adam", True, "all"),
        "v4": ("adam", "h-adam", True, "all"),
        "beale": ("h-adam", "adam", True, 10.0),
    }
    parts = [(*pair, rate) for pair in pairs for rate in MEASURES]
    for claim, first, second, gains, rate in [*parts, ("6", *sixth[name])]:
        a, b = (
            rule.convergence_score(
                result.sel(optimizer=m, drop=True), setup.limits, rate
            )
            for m in (first, second)
        )
        says = f"{_says(first, second, gains)}, {MEASURES.get(rate, 'η = 10')}"
        yield Finding(claim, name, says, rule.judge(a, b, gains))
