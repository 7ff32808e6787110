"""The CPUs and the memory that this process may use, inside a container or a batch job too.

Linux puts a process in nested *control groups*, and the tightest limit among them holds.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def _folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control groups, of versions 1 and 2."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            roots = {_GROUPS / controllers, _GROUPS / controller} if controllers else {_GROUPS}
            own = Path(group.lstrip("/"))
            yield from (root / level for root in roots for level in (own, *own.parents))


def _numbers(folder: Path, *files: str) -> list[int]:
    """Return the numbers in some files. There are none where a file is absent or says "max"."""
    try:
        return [int(word) for file in files for word in (folder / file).read_text().split()]
    except (OSError, ValueError):
        return []


def usable_cpus() -> int:
    """Return the number of CPUs that this process may keep busy."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _folders("cpu"):
        limit = _numbers(folder, "cpu.max") or _numbers(
            folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"
        )
        if len(limit) == 2 and limit[0] > 0:
            quota, period = limit
            cpus = min(cpus, -(-quota // period))
    return cpus


def usable_memory() -> int:
    """Return the bytes of memory that this process may hold."""
    limits = [2**40]  # Windows tells nothing, but a hopeless allocation fails there at once
    with suppress(AttributeError, ValueError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for folder in _folders("memory"):
        limits += _numbers(folder, "memory.max") + _numbers(folder, "memory.limit_in_bytes")
    return min(limits)
