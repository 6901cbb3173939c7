"""The study's table and picture, from its saved results."""

import sys

from studies.networks.report import describe, draw
from studies.runner import Row, Study


def print_rows(rows: list[Row]) -> None:
    print("\n| trial | optimizer | rate | held-out loss | change | accuracy |")
    for row in rows:
        numbers = f"{row['learning_rate']:.2g}", f"{row['value']:.3f}", describe(row)
        cells = row["trial"], row["optimizer"], *numbers, f"{row['accuracy']:.1%}"
        print("|", " | ".join(cells), "|")


def write(study: Study) -> None:
    """The picture is of the latest trial."""
    if not (rows := study.read("lora")):
        sys.exit(f"{study.results} has no results. Run `lora` first.")
    print_rows(rows + study.read("head"))
    latest = study.read("lora", rows[-1]["trial"])
    draw({"Fine-tuning with LoRA": latest}, study.images / "fine-tuning.png")
