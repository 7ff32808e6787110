"""Arrays that workers fetch from the client, piece by piece.

A task's arguments stay in the scheduler's memory, and scattered data is lost with its worker. So
the task here holds only a piece's number. It asks the client for the piece, which passes through
the scheduler and is not kept there. After a lost worker, Dask runs the task again.
"""

import queue
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from typing import Any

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
        for poll in count():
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
