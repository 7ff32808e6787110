"""Threads that stop promptly, and a BLAS limit that is always given back.

Kernels are serial and release the GIL; the pool lives for one call. That is safe under
concurrent callers and across a fork, which Numba's own threading layers are not.
"""

import importlib
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain, islice
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_worker = threading.local()


def checkpoint() -> None:
    """End the current task if its caller has gone, after Ctrl-C or an error."""
    is_stopped = getattr(_worker, "is_stopped", None)
    if is_stopped is not None and is_stopped():
        raise CancelledError


def stop_when(is_stopped: Callable[[], bool] | None) -> None:
    """Set what `checkpoint` asks in this thread."""
    _worker.is_stopped = is_stopped


def run_tasks(
    function: Callable[[Task], Outcome], tasks: Iterable[Task], workers: int
) -> Iterator[Outcome]:
    """Yield ``function(task)`` for each task as it ends, with few tasks in flight."""
    waiting = iter(tasks)
    head = list(islice(waiting, 3 * workers))
    nested = getattr(_worker, "is_stopped", None) is not None  # the other threads are busy too
    if workers == 1 or len(head) < 2 or nested:
        for task in chain(head, waiting):
            checkpoint()
            yield function(task)
        return
    stop = threading.Event()
    pool = ThreadPoolExecutor(workers, "gpuwedge", stop_when, (stop.is_set,))
    finished = False
    try:
        running = {pool.submit(function, task) for task in head}
        while running:
            checkpoint()
            # The timeout lets Ctrl-C through on systems where a wait is not interruptible.
            done, running = wait(running, timeout=0.2, return_when=FIRST_COMPLETED)
            running.update(pool.submit(function, task) for task in islice(waiting, len(done)))
            for future in done:
                yield future.result()
        finished = True
    finally:
        stop.set()
        pool.shutdown(wait=finished, cancel_futures=True)


def map_tasks(
    function: Callable[[Task], Outcome], tasks: Iterable[Task], workers: int
) -> list[Outcome]:
    """Return ``function(task)`` for each task, in the order of the tasks."""
    done = dict(run_tasks(lambda item: (item[0], function(item[1])), enumerate(tasks), workers))
    return [done[number] for number in range(len(done))]


def import_whole(module: str) -> Any:
    """Import on another thread. Ctrl-C in the middle would break the package for this process."""
    if module in sys.modules:
        return importlib.import_module(module)
    pool = ThreadPoolExecutor(1, "gpuwedge")
    try:
        return pool.submit(importlib.import_module, module).result()
    finally:
        pool.shutdown(wait=not isinstance(sys.exception(), KeyboardInterrupt))


@lru_cache(maxsize=1)
def _blas_libraries(n_modules: int) -> list[Any]:
    """Find the loaded ones. That takes milliseconds, and only an import can bring a new one."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _BlasLimit:
    """BLAS has one thread count a process: each caller lowers it, and the last restores it.

    SciPy has a BLAS of its own. Code that imports it enters this limit again before using it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers: list[int] = []
        self._lowered: dict[str, tuple[Any, int]] = {}  # each library, and the threads that it had

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            for library in _blas_libraries(len(sys.modules)):
                if library.filepath not in self._lowered:
                    self._lowered[library.filepath] = library, library.num_threads
                    library.set_num_threads(1)
            self._callers.append(threading.get_ident())
        try:
            yield
        finally:
            with self._lock:
                self._callers.remove(threading.get_ident())
                self._restore_if_idle()

    def _restore_if_idle(self) -> None:
        while self._lowered and not self._callers:
            library, threads = self._lowered.popitem()[1]
            library.set_num_threads(threads)

    def forget_other_threads(self) -> None:
        """Start afresh in a forked child, which holds only the thread that forked."""
        self._lock = threading.Lock()
        self._callers = [ident for ident in self._callers if ident == threading.get_ident()]
        self._restore_if_idle()


serial_blas = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.forget_other_threads)
