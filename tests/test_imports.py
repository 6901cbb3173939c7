"""Every benchmark and study can be imported, and the core needs no experiment."""

import ast
import collections
import importlib

import pytest

from tests.test_docs import ROOT

SOURCES = sorted((ROOT / "powergrad_optax").rglob("*.py"))


def nodes(path):
    return ast.walk(ast.parse(path.read_text("utf-8")))


@pytest.mark.parametrize(
    "name",
    [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for folder in ("benchmarks", "studies")
        for path in sorted((ROOT / folder).rglob("*.py"))
    ],
)
def test_it_can_be_imported(name):
    assert importlib.import_module(name).__doc__


def test_the_core_imports_no_experiment():
    core = [
        x
        for x in SOURCES
        if "experiments" not in x.relative_to(ROOT).parts and x.stem != "__main__"
    ]
    imports = [
        x
        for path in core
        for x in nodes(path)
        if isinstance(x, ast.Import | ast.ImportFrom)
    ]
    assert imports and not [x for x in map(ast.unparse, imports) if "experiments" in x]


def test_no_name_stands_for_two_classes():
    classes = (
        x for path in SOURCES for x in nodes(path) if isinstance(x, ast.ClassDef)
    )
    assert (
        collections.Counter(x.name.lstrip("_") for x in classes).most_common(1)[0][1]
        == 1
    )
