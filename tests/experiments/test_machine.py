"""A container's limits, on mock files laid out as Linux's control groups are."""

import pytest

from powergrad_optax.experiments._runs import devices, machine

GB = 1 << 30
LAYOUTS = {
    "version 2, at the root of a container": (
        "0::/",
        {"cpu.max": "250000 100000", "memory.max": GB},
    ),
    "version 2, with the limit on a group above": (
        "0::/job/step",
        {"job/cpu.max": "300000 100000", "job/memory.max": GB}
        | {"job/step/cpu.max": "max 100000", "job/step/memory.max": "max"},
    ),
    "version 1, with the host's name for the group": (
        "4:cpu,cpuacct:/docker/a:b\n3:cpuset:/\n2:memory:/docker/a:b\n0::/",
        {"cpu/cpu.cfs_quota_us": 300000, "cpu/cpu.cfs_period_us": 100000}
        | {"memory/memory.limit_in_bytes": GB},
    ),
}


@pytest.fixture
def host(tmp_path, monkeypatch):
    """It has 64 cores and 256 GB, and takes the control groups to set up."""
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("os.sysconf", lambda _: 1 << 19)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)

    def set_up(own, files):
        for name, text in (files | {"own": own}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        machine.count_memory.cache_clear()

    machine.count_memory.cache_clear()
    yield set_up
    machine.count_memory.cache_clear()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_threads_and_memory_keep_within_a_container(host, layout):
    host(*LAYOUTS[layout])
    workers = devices.find_workers(None, None)
    assert devices.count_threads(workers, 1) == 3
    assert devices.spare_memory(workers) == GB // 4


def test_without_a_limit_the_host_counts(host):
    assert (machine.count_cores(), machine.count_memory()) == (64, 256 * GB)
    files = {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}
    host("2:cpu:/\n1:memory:/", files | {"memory/memory.limit_in_bytes": 2**63})
    assert (machine.count_cores(), machine.count_memory()) == (64, 256 * GB)
