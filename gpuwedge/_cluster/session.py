"""The futures of one call: few in flight, and all given back at the end.

Arrays that workers fetch from the client
-----------------------------------------
A task's arguments stay in the scheduler's memory, and scattered data is lost with its worker. So
the task here holds only a piece's number. It asks the client for the piece, which passes through
the scheduler and is not kept there. After a lost worker, Dask runs the task again.
"""

import inspect
import itertools
import math
import pickle
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any
from weakref import WeakSet

import numpy as np

from gpuwedge._core.arrays import Array, count, is_lazy, is_sparse, narrow, spans, to_host
from gpuwedge._core.messages import import_extra

_POLL = 0.2  # seconds between looks at whether the task has been cancelled
_POLLS_BEFORE_ASKING_AGAIN = 600
_mailboxes: dict[str, queue.SimpleQueue[Any]] = {}  # on a worker


def fetch(topic: str, number: int) -> Any:
    """Return a piece. This is the task."""
    from distributed import get_worker

    worker, mailbox = get_worker(), uuid.uuid4().hex
    task = worker.state.tasks[worker.get_current_task()]
    _mailboxes[mailbox] = queue.SimpleQueue()
    try:
        for poll in itertools.count():
            if task.state == "cancelled":
                raise CancelledError
            if poll % _POLLS_BEFORE_ASKING_AGAIN == 0:
                worker.log_event(topic, [number, worker.address, mailbox])
            with suppress(queue.Empty):
                piece = _mailboxes[mailbox].get(timeout=_POLL)
                if isinstance(piece, Exception):
                    raise piece
                return piece
    finally:
        del _mailboxes[mailbox]


def _deliver(mailbox: str, piece: Any) -> None:
    if (waiting := _mailboxes.get(mailbox)) is not None:
        waiting.put(piece)


class Supply:
    """The client's side: it answers the workers until it is closed."""

    def __init__(self, client: Any, topic: str) -> None:
        self._client, self.topic = client, topic
        self._pieces: list[Callable[[], Any]] = []
        self._pool = ThreadPoolExecutor(2, "gpuwedge")
        client.subscribe_topic(topic, self._asked)

    def offer(self, read: Callable[[], Any]) -> int:
        """Return the number of a piece, which is read each time that it is asked for."""
        self._pieces.append(read)
        return len(self._pieces) - 1

    def _asked(self, event: tuple[float, Any]) -> None:
        with suppress(RuntimeError):  # it has been closed meanwhile
            self._pool.submit(self._answer, *event[1])

    def _answer(self, number: int, address: str, mailbox: str) -> None:
        try:
            piece = self._pieces[number]()
        except Exception as error:  # the task raises it
            piece = error
        self._client.run(_deliver, mailbox, piece, workers=[address], on_error="ignore")

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._client.unsubscribe_topic(self.topic)


PIECE = 8 * 10**6
"""The bytes in one message. Dask warns about larger ones."""

_SMALL = 10**5  # bytes that may travel as a task's argument
_IN_FLIGHT = 3  # tasks for each thread of the cluster
_LOOK_AGAIN = 1.0  # seconds


def bytes_of(array: Array) -> int:
    """Return the size of an array of any kind."""
    if is_sparse(array):
        return 12 * array.nnz
    return math.prod(array.shape) * (array if is_lazy(array) else to_host(array[:0, ...])).itemsize


def _piece(array: Array, span: slice) -> Any:
    return array[span] if is_sparse(array) else to_host(array[span, ...])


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
        self._prefix, self._numbers = uuid.uuid4().hex, itertools.count()
        self._futures: WeakSet[Any] = WeakSet()
        self._supply: Supply | None = None

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError, CancelledError):  # a lost scheduler must not hide the first error
            self.client.cancel(list(self._futures))
        if self._supply is not None:
            with suppress(Exception):  # a closed client raises a bare one
                self._supply.close()

    def threads(self) -> int:
        """Return the threads that the cluster has now."""
        return max(1, sum(self.client.nthreads().values()))

    def least_memory(self) -> int | None:
        """Return the smallest memory limit for one thread, if workers have limits."""
        # Some versions list only five workers unless asked, and earlier ones cannot be asked.
        describe = self.client.scheduler_info
        everyone = (
            {"n_workers": -1} if "n_workers" in inspect.signature(describe).parameters else {}
        )
        workers = describe(**everyone)["workers"].values()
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

    def send(self, array: Array, rows: slice | None = None) -> Any:
        """Return the future of an array of the client's, or of some of its rows."""
        rows, size = rows or slice(0, array.shape[0]), bytes_of(array)
        if size <= _SMALL:
            return self.submit(_join, _piece(array, rows))
        supply = self._supply = self._supply or Supply(self.client, f"gpuwedge-{self._prefix}")
        pieces = spans(count(rows), array.shape[0] * PIECE // size)
        numbers = [supply.offer(partial(_piece, array, narrow(rows, span))) for span in pieces]
        futures = [self.submit(fetch, supply.topic, number) for number in numbers]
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
            for tag, *call in itertools.islice(waiting, max(room - len(tags), 0)):
                future = self.submit(*call)
                tags[future.key] = tag
                running.add(future)
            if not tags:
                return
            future = next(running)
            if future.status in ("error", "cancelled"):
                future.result()
            yield tags.pop(future.key), future
