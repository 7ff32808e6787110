"""The futures of one call: few in flight, and all given back at the end."""

import pickle
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import count, islice
from typing import Any
from weakref import WeakSet

import numpy as np

from gpuwedge._core.arrays import is_sparse, spans
from gpuwedge._core.messages import import_extra

PIECE = 8 * 10**6
"""The bytes in one message. Dask warns about larger ones."""

_IN_FLIGHT = 3  # tasks for each thread of the cluster
_LOOK_AGAIN = 1.0  # seconds


def _join(*pieces: Any) -> Any:
    if is_sparse(pieces[0]):
        from scipy import sparse

        return sparse.vstack(pieces, format="csr")
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


class Session:
    """Submits tasks. Leaving it cancels those that remain, and frees what they hold."""

    def __init__(self, client: Any) -> None:
        self._dask = import_extra("distributed", "dask", "client=")
        if not isinstance(client, self._dask.Client):
            raise TypeError(f"client must be a dask.distributed.Client; got {client!r:.60}.")
        if client.asynchronous or client.status != "running":
            raise ValueError("client must be a running, synchronous dask.distributed.Client.")
        self.client = client
        self._prefix, self._numbers = uuid.uuid4().hex, count()
        self._futures: WeakSet[Any] = WeakSet()

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError, CancelledError):  # a lost scheduler must not hide the first error
            self.client.cancel(list(self._futures))

    def threads(self) -> int:
        """Return the threads that the cluster has now."""
        return max(1, sum(self.client.nthreads().values()))

    def least_memory(self) -> int | None:
        """Return the smallest memory limit for one thread, if workers have limits."""
        workers = self.client.scheduler_info()["workers"].values()
        shares = (w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"])
        return min(shares, default=None)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the future of a task."""
        key = f"gpuwedge_{function.__name__.strip('_')}-{self._prefix}-{next(self._numbers)}"
        future = self.client.submit(function, *arguments, key=key)
        self._futures.add(future)
        return future

    def share(self, value: Any) -> Any:
        """Return the future of any object, so that it travels once to each worker."""
        return self.submit(pickle.loads, self.send(np.frombuffer(pickle.dumps(value), np.uint8)))

    def compute(self, array: Any) -> Any:
        """Return the future of a Dask array."""
        future = self.client.compute(array)
        return self.submit(_join, future)  # cancelling ours leaves the user's own futures alone

    def send(self, array: Any) -> Any:
        """Return the future of an array of the client's.

        It goes as tasks, not by scatter: scattered data is lost with the worker that holds it.
        """
        size = 12 * array.nnz if is_sparse(array) else array.nbytes
        rows = array.shape[0]
        pieces = [array[span] for span in spans(rows, rows * PIECE // max(size, 1))] or [array]
        futures = [self.submit(_join, piece) for piece in pieces]
        return futures[0] if len(futures) == 1 else self.submit(_join, *futures)

    def run(self, tasks: Iterable[tuple[Any, ...]]) -> Iterator[tuple[Any, Any]]:
        """Run (tag, function, *arguments) tasks, and yield (tag, future) as each one succeeds."""
        waiting = iter(tasks)
        tags: dict[str, Any] = {}
        running = self._dask.as_completed(loop=self.client.loop)
        room, looked = 0, -_LOOK_AGAIN
        while True:
            if time.monotonic() > looked + _LOOK_AGAIN:  # workers come and go
                room, looked = _IN_FLIGHT * self.threads(), time.monotonic()
            for tag, *call in islice(waiting, max(room - len(tags), 0)):
                future = self.submit(*call)
                tags[future.key] = tag
                running.add(future)
            if not tags:
                return
            future = next(running)
            if future.status in ("error", "cancelled"):
                future.result()
            yield tags.pop(future.key), future
