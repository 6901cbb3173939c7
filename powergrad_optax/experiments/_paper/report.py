"""The verdicts as text."""

from collections import Counter

import numpy as np
import xarray as xr

from powergrad_optax.experiments._paper import claims, rule
from powergrad_optax.experiments._paper.claims import CLAIMS, Finding
from powergrad_optax.experiments._paper.figures import FIGURES
from powergrad_optax.experiments._paper.runs import Setup
from powergrad_optax.experiments._runs import text
from powergrad_optax.experiments._runs.storage import versions


def summary(findings: list[Finding]) -> str:
    """Each verdict, with the comparison that is least in the claim's favour."""
    lines = []
    for claim, says in CLAIMS.items():
        mine = [f for f in findings if f.claim == claim]
        lines.append(f"{claim:3} {says}")
        for (_, landscape), verdict in claims.verdicts(mine).items():
            parts = [f for f in mine if f.landscape == landscape]
            weakest = min(
                (f for f in parts if f.judgement.verdict == verdict),
                key=lambda f: f.judgement.support,
            )
            effect, needs = weakest.judgement.points(), weakest.comparison
            lines.append(f"    {landscape:9} {verdict:14} {effect:23} needs: {needs}")
    return "\n".join(lines)


def brief(findings: list[Finding]) -> str:
    """One line for each of the paper's claims, without our starred repeats of them."""
    verdicts, lines = claims.verdicts(findings), []
    for claim in filter(str.isdigit, CLAIMS):
        counts = Counter(x for (of, _), x in verdicts.items() if of == claim)
        parts = [f"{verdict} on {n}" for verdict, n in counts.most_common()]
        outcome = ", ".join(parts if len(counts) > 1 else counts)
        lines.append(f"  {claim}  {CLAIMS[claim]}: {outcome}")
    return "\n".join(lines)


def verdict_table(findings: list[Finding]) -> str:
    verdicts = claims.verdicts(findings)
    rows = [
        (
            claim,
            says,
            "; ".join(f"{k[1]}: {v}" for k, v in verdicts.items() if k[0] == claim),
        )
        for claim, says in CLAIMS.items()
    ]
    return text.markdown([("#", "claim", "verdict"), *rows])


def comparison_table(findings: list[Finding]) -> str:
    header = "#", "landscape", "what the claim needs", "effect, in points", "verdict"
    rows = [(*f[:3], f.judgement.points(), f.judgement.verdict) for f in findings]
    return text.markdown([header, *rows])


def document(findings: list[Finding], data: dict[str, xr.Dataset], setup: Setup) -> str:
    costs = data["costs"]["seconds_per_step"]
    cost_rows = [["ns for a step", *costs["optimizer"].values]] + [
        [row["landscape"].item(), *(f"{1e9 * x:.0f}" for x in row.values)]
        for row in costs
    ]
    used = ", ".join(f"{k.removesuffix('_version')} {v}" for k, v in versions().items())
    sections = [
        "# Power Gradient Descent, reproduced",
        f"The experiments of Baiesi (arXiv 1906.04787), from {setup.starts:,} starts"
        f" with seed {setup.seed}, in {np.dtype(setup.dtype)}. The domains, the"
        f" learning rates ({setup.rates[0]:g} to {setup.rates[-1]:g}) and the time"
        f" limits ({', '.join(map(str, setup.limits))} steps) are our choice. Made"
        f" with {used}.",
        "## Verdicts",
        verdict_table(findings),
        "## The rule",
        "Each start scores from 0 to 100 points, averaged over the time limits: for"
        " having converged or, on v1 and v2, for how low its value is. A side gains if"
        f" it scores over {100 * rule.MARGIN:g} points more on the same starts. A"
        " comparison is undecided while its 95% interval includes that margin. If"
        " neither side gains, but a method that closed half of the gap to 100 points"
        " would not gain either, the test cannot tell. Claim 2 is scored while"
        " the baseline is still on its way down, which was decided after the usual"
        " limits had proved too late. A"
        " claim holds only if all its comparisons do. The best η is chosen on as many"
        " other starts. The data's `scored` coordinate tells them apart.",
        "## Every comparison",
        comparison_table(findings),
        "## Costs",
        "Only the second figure uses these timings, which depend on the machine and its"
        " load. Claim 2 instead lets a step with the power cost anything from"
        f" {min(claims.STEP_COSTS):g} to {max(claims.STEP_COSTS):g} times one without"
        " it, and its intervals cover that range.",
        text.markdown(cost_rows),
        "## Figures",
        *(
            f"{caption}:\n\n![{caption}]({name})"
            for name, (caption, _) in FIGURES.items()
        ),
    ]
    return "\n\n".join(sections) + "\n"
