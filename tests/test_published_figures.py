"""The pages of evidence show the figures that the studies' saved results give."""

import contextlib
import functools
import importlib
import io
import re
import tempfile

import pytest

from tests.test_docs import ROOT


def first_table(text):
    """The cells of each row, by its first one."""
    lines = re.search(r"(?m)(^\|.*\n)+", text)[0].splitlines()[2:]
    rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return {row[0]: row[1:] for row in rows}


@functools.cache
def report(study):
    main = importlib.import_module(f"studies.{study}.__main__").main
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        tempfile.TemporaryDirectory() as images,
    ):
        main(["report", "--images", images])
    return out.getvalue()


# A study, a heading of its page, its report's title, and the report's names of rows.
TABLES = [
    (
        "equations",
        "With only the learning rate tuned",
        "only the rate tuned, ÷ SOAP",
        [
            "SOAP",
            "H=-0.5",
            "H=-0.25",
            "H=0",
            "nesterov=False",
            "h_muon",
            "NAdamW",
            "SOAP as in jaxpi2",
        ],
    ),
    (
        "equations",
        "At SOAP's own learning rate",
        "SOAP's rate, ÷ SOAP",
        ["H=-0.5", "H=0", "nesterov=False"],
    ),
    (
        "equations",
        "With the habits of jaxpi2",
        "with jaxpi2's habits, ÷ H=-0.5",
        [
            "clipping",
            "averaging",
            "jaxpi2's settings",
            "all three",
            "SOAP with all three",
        ],
    ),
    (
        "equations",
        "With every setting tuned",
        "searches, ÷ SOAP",
        ["SOAP", "H free", "H=0", "h_muon", "NAdamW"],
    ),
    (
        "matrices",
        "With only the rate tuned",
        "only the rate tuned, ÷ Muon",
        [
            "AdamW",
            "NAdamW",
            "Muon on its own axes",
            "SOAP",
            "H=0",
            "H=-0.25",
            "H=-0.5",
            "H=-1",
            "L-BFGS",
        ],
    ),
]


@pytest.mark.parametrize(("study", "heading", "title", "names"), TABLES)
def test_a_table_is_the_report_s_but_for_rounding(study, heading, title, names):
    page, printed = (
        (ROOT / f"docs/evidence-{study}.md").read_text("utf-8"),
        report(study),
    )
    shown = first_table(page[page.index(f"# {heading}\n") :])
    found = first_table(printed[printed.index(f"| {title} |") :])
    for name, row in zip(names, shown.values(), strict=True):
        assert any(row)
        for ours, theirs in (x for x in zip(row, found[name], strict=False) if x[0]):
            assert ("**" in ours) == ("**" in theirs), name
            for a, b in zip(
                *(re.findall(r"[\d.]+", x) for x in (ours, theirs)), strict=False
            ):
                digits = min(len(x.partition(".")[2]) for x in (a, b))
                assert abs(float(a) - float(b)) <= 0.55 * 10**-digits, name
