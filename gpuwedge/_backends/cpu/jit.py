"""How kernels are compiled: serial, without the GIL, and cached where that is possible."""

import hashlib
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from gpuwedge._backends.protocol import KernelError
from gpuwedge._core.messages import is_watched
from gpuwedge._version import __version__

_PATIENCE = 1.0  # seconds of compiling that need no explanation
_announced = threading.Event()


@cache
def _fingerprint() -> str:
    """Return a name for this release and this text of the kernels."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(b"".join([__version__.encode(), *sources])).hexdigest()[:12]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call. There is no fastmath: exact sums must keep their order."""
    # Numba's cache watches only a kernel's own file, and not the helpers that it inlines. It names
    # its files after the function, so under this name no other release's code can be loaded.
    function.__qualname__ += f"_{_fingerprint()}"
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no cache folder is writable
        dispatcher = numba.njit(**options)(function)
    if hasattr(dispatcher, "compile"):  # it has none where the compiler is switched off
        dispatcher.compile = partial(_compile, dispatcher, dispatcher.compile)
    return dispatcher


def _compile(dispatcher: Any, compiler: Callable[[Any], Any], signature: Any) -> Any:
    try:
        try:
            return compiler(signature)
        except (OSError, EOFError, pickle.UnpicklingError):  # the cache is full, or damaged
            dispatcher._cache.disable()
            return compiler(signature)
    except Exception as error:  # Numba's internals may change, and fail in any way
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        raise KernelError(dispatcher.__module__.rpartition(".")[2], cause) from error


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into its callers. It may allocate nothing, so it counts no references."""
    unwrapped = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, error_model="numpy", _nrt=False, **unwrapped)(function)


class _CompileWatch(event.Listener):
    """Starts a timer when Numba begins to compile one of our kernels."""

    def __init__(self) -> None:
        self.timer: threading.Timer | None = None

    def on_start(self, happened: Any) -> None:
        if self.timer is None and happened.data["dispatcher"].__module__.startswith(__package__):
            self.timer = threading.Timer(_PATIENCE, self._announce)
            self.timer.daemon = True
            self.timer.start()

    def on_end(self, happened: Any) -> None:
        """Nothing to do: the next kernel is usually about to compile."""

    @staticmethod
    def _announce() -> None:
        if not _announced.is_set():
            _announced.set()
            print("gpuwedge: compiling CPU kernels; later runs reuse them.", file=sys.stderr)


@contextmanager
def announce_compiling(progress: bool | None) -> Iterator[None]:
    """Explain, once a process, the wait for a first compile."""
    if _announced.is_set() or not (is_watched() if progress is None else progress):
        yield
        return
    watch = _CompileWatch()
    try:
        with event.install_listener("numba:compile", watch):
            yield
    finally:
        if watch.timer is not None:
            watch.timer.cancel()
