"""`constraints.txt` holds the exact versions that the `make` targets install."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13"])
def test_every_requirement_has_a_pin_that_fits(python):
    """If it fails after a change to pyproject.toml, run `make pins`."""
    environment = {"python_version": python, "python_full_version": f"{python}.7"}
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    # An option or a URL, which could name a registry, is no such line.
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    assert all(str(pin.specifier).startswith("==") for pin in pins)
    versions = {
        pin.name: str(pin.specifier).removeprefix("==")
        for pin in pins
        if pin.marker is None or pin.marker.evaluate(environment)
    }
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    del extras["cutest"]  # No target installs it.
    for lines in project["dependencies"], *extras.values():
        for wanted in map(Requirement, lines):
            if wanted.name != project["name"]:
                assert versions[canonicalize_name(wanted.name)] in wanted.specifier
