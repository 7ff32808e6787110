"""The options that say how to run a job. None but the seed changes its answer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from gpuwedge._core.limits import usable_memory
from gpuwedge._core.splitmix import Keys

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
    signs = "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "CUBLAS_STATUS_ALLOC_FAILED"
    named = type(error).__name__ == "OutOfMemoryError" or any(sign in str(error) for sign in signs)
    return isinstance(error, MemoryError) or named
