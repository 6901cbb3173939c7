"""The study's tables, from the saved results."""

from studies.equations.optimizers import (
    CONTROL,
    DEFAULT,
    FREE,
    HABITS,
    NEIGHBOURS,
    NORMALISED,
    QUARTER,
    SOAP,
    by_name,
)
from studies.equations.workloads import NAMES
from studies.matrices.report import count_failures, exponents, ratios, read
from studies.runner import Study
from studies.tables import print_table

FACTORS = {"a third of the rate": 1 / 3, "the rate": 1, "3 times the rate": 3}
FLOOR = "one run of 10 times the steps"


def write(study: Study) -> None:
    results = {name: found for name in NAMES if (found := read(study, name))}

    def table(title: str, setting: str, base: str, arms: list[str] | None) -> None:
        columns = {
            k: ratios(x.get(setting, {}), base, arms) for k, x in results.items()
        }
        print_table(f"{title}, ÷ {base}", columns)

    rivals = [name for name in by_name(None) if name not in NEIGHBOURS | HABITS]
    table("only the rate tuned", "usual", SOAP, rivals)
    table("only the rate tuned", "usual", CONTROL, [DEFAULT])
    table("other defaults", "usual", DEFAULT, [QUARTER, *NEIGHBOURS])
    table("with jaxpi2's habits", "usual", DEFAULT, [*HABITS])
    table("with jaxpi2's habits", "usual", "SOAP with all three", ["all three"])
    for setting in sorted({x for each in results.values() for x in each} - {"usual"}):
        table(setting, setting, SOAP, None)
    table("only the rate tuned", "usual", f"normalised {SOAP}", [*NORMALISED, DEFAULT])
    table("searches", "searches", CONTROL, [FREE])
    print_table("the searches' choice", {x: exponents(study, x, FREE) for x in results})
    usual = {name: {"usual": x["usual"]} for name, x in results.items()}
    print_table("diverged, and above 5 times the median", {"": count_failures(usual)})
    for row in study.read("lbfgs"):
        seconds = row["steps"] * row["seconds_per_step"]
        print(f"\nL-BFGS, {row['steps']} gradients in {seconds:.0f} s: {row['value']}")
    for row in study.read("accuracy"):
        run = "{trial}, {steps} steps in {seconds} s: {value}"
        print("\n" + run.format(**row))
    rates = {
        name: {
            row["optimizer"]: f"{row['learning_rate']:.2g}"
            for row in study.read(name)
            if row["trial"].startswith("usual")
        }
        for name in results
    }
    print_table("the tuned rates", rates)
    errors = {row["trial"]: f"{row['error']:.1g}" for row in study.read("references")}
    print_table("the reference's own error", {"": errors})
