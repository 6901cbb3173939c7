"""The cores and the memory that this process may use, in a container too."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def count_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    quotas = [
        *_read_limits("", "cpu.max"),
        *_read_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas)])


@functools.cache
def count_memory() -> int:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        total = 8 << 30
    limits = [
        *_read_limits("", "memory.max"),
        *_read_limits("memory", "memory.limit_in_bytes"),
    ]
    return min([total, *(limit for (limit,) in limits)])


def _read_limits(controller: str, *files: str) -> Iterator[list[int]]:
    """From our control group and those above it. Version 2 names no controller."""
    lines = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            for group in own, *own.parents:
                folder = _GROUPS / controller / group
                with contextlib.suppress(OSError):
                    words = " ".join((folder / x).read_text() for x in files).split()
                    if all(map(str.isdigit, words)):  # No limit reads "max" or -1.
                        yield list(map(int, words))
