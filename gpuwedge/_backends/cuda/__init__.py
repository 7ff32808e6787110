"""The CUDA back end: kernels in `.cu` files, launched through CuPy.

This module says whether it can run. It imports CuPy only when asked, and checks each device once
against the portable code before trusting it.
"""

import importlib.util
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

from gpuwedge._backends.cuda.backend import available
from gpuwedge._backends.portable import PortableBackend
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array, device_kind
from gpuwedge._core.messages import install_command
from gpuwedge._core.run import Run, is_out_of_memory
from gpuwedge._core.threads import import_whole

_INSTALL = (
    f"If nvidia-smi shows CUDA 12, run: {install_command('cuda12')}. "
    f"For CUDA 13, run: {install_command('cuda13')}."
)
_LEAST_MEMORY = 2**19  # bytes, below which a device counts as full

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


class Problem(NamedTuple):
    """Why the GPU cannot be used."""

    cause: str
    fix: str
    absent: bool
    """There is no CuPy or no GPU, as opposed to a broken one."""


_checked: dict[int, Problem | None] = {}
_used: set[int] = set()
"""The devices on which CuPy's pool may hold memory of ours."""


def started() -> bool:
    """Tell whether this process has paid for starting a GPU already."""
    return None in _checked.values()


def _cupy() -> Any:
    return import_whole("cupy")


def _device(like: Array | None) -> int:
    """Return the device of the input, or else the caller's current one."""
    if like is not None and device_kind(like) == "cuda":
        return int(like.__dlpack_device__()[1])
    return int(_cupy().cuda.runtime.getDevice())


def _driver_problem() -> Problem | None:
    try:
        runtime = _cupy().cuda.runtime
    except Exception as error:  # a broken install raises whatever its loader does
        if "cupy" not in sys.modules and importlib.util.find_spec("cupy") is not None:
            return Problem(f"CuPy did not import ({error}).", _INSTALL, absent=False)
        return Problem("CuPy is not installed.", _INSTALL, absent=True)
    fix = "Check that nvidia-smi works and that CUDA_VISIBLE_DEVICES hides no GPU."
    try:
        if runtime.getDeviceCount():
            return None
    except runtime.CUDARuntimeError as error:
        if runtime.driverGetVersion() == 0:
            return Problem("No NVIDIA driver was found.", fix, absent=True)
        if "cudaErrorNoDevice" not in str(error):
            return Problem(f"The CUDA driver does not work ({error}).", f"Update it. {fix}", False)
    return Problem("No GPU was found.", fix, absent=True)


def problem(like: Array | None) -> Problem | None:
    """Return why the GPU cannot run a job on this input, if it cannot."""
    if driver_problem := _driver_problem():
        return driver_problem
    device = _device(like)
    if _checked.get(device):
        return _checked[device]
    try:
        if (room := available(_cupy(), device)) < _LEAST_MEMORY:
            raise MemoryError(f"{room:,} bytes are free")
        if device not in _checked:
            from gpuwedge._backends.cuda.selfcheck import check

            check(open_backend(Run(), like, PortableBackend(Run())))
        _checked[device] = None
    except Exception as error:  # compiler, driver and cuBLAS each have their own
        if is_out_of_memory(error):  # it may be free again next time
            return Problem(f"The GPU's memory is full ({error}).", "Free some of it.", absent=False)
        cause = f"Its self-check failed ({type(error).__name__}: {str(error).strip():.500})."
        _checked[device] = Problem(cause, _INSTALL, absent=False)
    return _checked[device]


def open_backend(run: Run, like: Array | None, host: Backend) -> Backend:
    """Return the back end for the input's device. ``host`` does the steps that stay on the CPU."""
    from gpuwedge._backends.cuda.backend import CudaBackend

    _used.add(_device(like))
    return CudaBackend(
        _cupy(), run, _device(like), host, like if device_kind(like) == "cuda" else None
    )


def gives_back_memory(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """After a public function, let other libraries have what CuPy's pool would keep for later."""

    @wraps(function)
    def giving_back(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        try:
            return function(*args, **kwargs)
        finally:
            for device in list(_used):
                _used.discard(device)
                with suppress(RuntimeError), _cupy().cuda.Device(device):  # it may be broken
                    _cupy().get_default_memory_pool().free_all_blocks()

    return giving_back


def describe() -> str:
    """Name the current device."""
    cupy = _cupy()
    name = cupy.cuda.runtime.getDeviceProperties(_device(None))["name"].decode()
    return f"{name}, CuPy {cupy.__version__}"
