"""The options that say how to run a job, and the limits of the machine.

The limits on CPUs and memory hold inside a container or a batch job too.
Linux puts a process in nested *control groups*, and the tightest limit among them holds.
"""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from gpuwedge._core.order import Keys

Kept = TypeVar("Kept")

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
            group_path = Path(group.lstrip("/"))
            yield from (
                root / level for root in roots for level in (group_path, *group_path.parents)
            )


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


def _windows_memory(kernel32: Any) -> int:
    """MEMORYSTATUSEX is eight words.

    The first starts with its size, and the second is the total.
    """
    status = (ctypes.c_uint64 * 8)(64)
    if not kernel32.GlobalMemoryStatusEx(status):
        raise OSError("Windows does not tell the size of the memory.")
    return int(status[1])


def usable_memory() -> int:
    """Return the bytes of memory that this process may hold."""
    if sys.platform == "win32":
        return _windows_memory(ctypes.windll.kernel32)
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for folder in _folders("memory"):
        limits += _numbers(folder, "memory.max") + _numbers(folder, "memory.limit_in_bytes")
    return min(limits)


DEFAULT_MEMORY = 512 * 10**6


@dataclass(frozen=True)
class Run:
    """The checked run keywords of one call."""

    backend: str = "auto"
    workers: int = 1
    working_memory: int | None = None
    progress: bool | None = False
    client: Any = None
    seed: int = 0
    keep: Callable[[Any], None] | None = None
    """Is given the graph as soon as there is one, so that it can be saved before the test."""

    @property
    def keys(self) -> Keys:
        return Keys.from_seed(self.seed)

    def kept(self, graph: Kept) -> Kept:
        """Pass a graph through `keep`."""
        if self.keep is not None:
            self.keep(graph)
        return graph

    def quiet(self) -> "Run":
        """Return the run of a follow-up test, which shows no progress and keeps no graph."""
        return replace(self, progress=False, keep=None)

    @property
    def host_memory(self) -> int:
        """The budget for scratch arrays on the host, in bytes."""
        return self.working_memory or DEFAULT_MEMORY


def format_bytes(size: float) -> str:
    """Write a size as people read it."""
    for unit in ("B", "kB", "MB", "GB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def require_memory(size: int, what: str, instead: str) -> None:
    """Refuse at once an allocation that this machine cannot hold."""
    total = usable_memory()
    if size > 0.9 * total:
        raise ValueError(
            f"{what} needs {format_bytes(size)}, and this machine has "
            f"{format_bytes(total)}. {instead}"
        )


def is_out_of_memory(error: BaseException) -> bool:
    """Tell a lack of memory. PyTorch, the CUDA runtime and cuBLAS raise no MemoryError."""
    signs = ["cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "CUBLAS_STATUS_ALLOC_FAILED"]
    signs.append("CUBLAS_STATUS_NOT_INITIALIZED")  # its answer where it has no room to start
    named = type(error).__name__ == "OutOfMemoryError" or any(sign in str(error) for sign in signs)
    return isinstance(error, MemoryError) or named
