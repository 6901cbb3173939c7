"""Sphinx settings. The source folder is the repository, and the README is the home."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

project = html_title = "powergrad_optax"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
default_role = "code"
autodoc_typehints = "none"
napoleon_use_ivar = True
# Types from other projects have no page here to link to.
nitpick_ignore_regex = [("py:class", r"(collections|jax)\..*")]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_timeout = 120
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
nb_output_stderr = "remove"  # Progress bars.


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """The README's table of pages sets the groups and the order of the sidebar."""
    if name == "docs/api":
        source[0] += "\n```{toctree}\n:maxdepth: 1\nreference\n```\n"
    if name != root_doc:
        return
    groups: dict[str, list[str]] = {}
    row = r"^\|[ *]*(\w*)[ *]*\| \[[^]]+\]\((\S+)\.(?:md|ipynb)\)"
    for group, page in re.findall(row, source[0], re.M):
        groups.setdefault(group or [*groups][-1], []).append(page)
    for group, pages in groups.items():
        head = f"\n```{{toctree}}\n:hidden:\n:caption: {group}\n"
        source[0] += "\n".join([head, *pages, "```\n"])


def translate(app: Sphinx, *args: object) -> None:
    """Docstrings write equations and links as Markdown does."""
    lines = args[-1]
    text = re.sub(
        r"\$\$(.+?)\$\$",
        lambda found: ".. math:: " + " ".join(found[1].split()),
        "\n".join(lines),
        flags=re.S,
    )
    text = re.sub(r"\$(.+?)\$", r":math:`\1`", text)
    lines[:] = re.sub(r"\[([^]]+)\]\((http\S+)\)", r"`\1 <\2>`__", text).split("\n")


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", translate, priority=400)
    app.connect("build-finished", add_index)
