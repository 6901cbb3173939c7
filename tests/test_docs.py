"""Runs the snippets of each Markdown page, in order, in one empty folder."""

import difflib
import json
import re
import shlex
import subprocess
import sys
import tomllib
from importlib.metadata import metadata
from pathlib import Path
from unittest.mock import create_autospec

import pytest
from matplotlib import pyplot

from powergrad_optax.__main__ import main
from powergrad_optax.experiments import _cli

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)
# Of a trial, and of the reading of a leaf.
VERDICT = re.compile(r"  (better|worse|undecided|baseline|Adam .*|a matrix .*)$", re.M)


def run_command(line):
    """`.ci/run` itself runs the make targets and the installs, which need a network."""
    match shlex.split(line, comments=True):
        case ["powergrad", *arguments]:
            assert main(arguments) == 0
        case ["make", target]:
            subprocess.run(["make", "-n", target], cwd=ROOT, check=True)
        case ["pip", "install", ".", requirement] if requirement.startswith("jax["):
            assert requirement[4:-1] in metadata("jax").get_all("Provides-Extra")
        case ["pip", "install", requirement]:
            project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
            extras = re.findall(r"\[(\w+)\]", requirement)
            assert set(extras) <= set(project["optional-dependencies"])
        case _:
            pytest.fail(f"No test knows how to run {line!r}.")


def assert_shows(shown, printed):
    """Digits, and the wording that follows from them, depend on the machine."""
    assert VERDICT.findall(shown) == VERDICT.findall(printed)
    words = (re.sub(r"\d[\d.]*", "#", text).split() for text in (shown, printed))
    assert difflib.SequenceMatcher(None, *words).ratio() > 0.9


@pytest.mark.usefixtures("jax_settings")
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_snippets(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    # It takes long, so here its flags are only read. test_commands.py runs it.
    monkeypatch.setattr(_cli, "reproduce", create_autospec(_cli.reproduce))
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        assert language in ("python", "sh", "text")
        if language == "text":
            assert_shows(code, capsys.readouterr().out)
        elif language == "sh":
            for line in code.splitlines():
                run_command(line)
        elif file := re.match(r"# (\w+\.py)\n", code):
            Path(file[1]).write_text(code)
        else:
            exec(compile(code, page.name, "exec"), names)
    pyplot.close("all")


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    for page in [*PAGES, *ROOT.glob("notebooks/*.ipynb")]:
        assert page.name == "README.md" or f"({page.relative_to(ROOT)})" in readme


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name
)
def test_notebooks_are_saved_without_outputs(path):
    for cell in json.loads(path.read_bytes())["cells"]:
        assert not cell.get("outputs")
        assert cell.get("execution_count") is None
