"""`python -m benchmarks.device`, at small sizes."""

import os
import re

import jax

from benchmarks import device


def test_every_part_prints_its_figures(capfd):
    assert device.main(["--small"]) == 0
    machine, *tables = capfd.readouterr().out.strip().split("\n\n")
    assert machine.startswith(jax.devices()[0].device_kind)
    cells = {
        part: [x for line in table.splitlines()[2:] for x in line.split(" | ")[1:]]
        for part, table in zip(device.PARTS, tables, strict=True)
    }

    def numbers(part):
        return [float(cell.split()[0]) for cell in cells[part]]

    for part in "training", "sweep", "muon", "soap":
        assert min(numbers(part)) >= 0 and max(numbers(part)) > 0
    assert numbers("example")[0] < 3e-4
    assert 0.4 < min(numbers("ulp")) < max(numbers("ulp")) <= 3
    skews = [re.match(r"finite \((.*)\)", cell)[1] for cell in cells["finite"]]
    assert len(skews) == 3 and max(map(float, skews)) < 1e-5


def test_a_crash_loses_only_its_part(capfd, monkeypatch):
    # A part is called with whether it is small, which is also an exit status of 1.
    monkeypatch.setattr(device, "PARTS", {"first": os._exit, "second": print})
    assert device.main(["--small"]) == 1
    assert capfd.readouterr().out.endswith("first failed with status 1.\nTrue\n")
