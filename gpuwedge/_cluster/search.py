"""A `Search` over shards of rows that stay on the workers. Only the lists reach the client."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._cluster import tasks
from gpuwedge._cluster.session import PIECE, Session, bytes_of
from gpuwedge._core.arrays import (
    Array,
    Host,
    count,
    groups_of,
    is_lazy,
    positions,
    spans,
)
from gpuwedge._core.progress import progress_bar
from gpuwedge._core.spill import roomy_empty
from gpuwedge._distances.candidates import Candidates, Lists
from gpuwedge._distances.data import Data
from gpuwedge._distances.tiles import Converter, stacked
from gpuwedge._inputs.rows import Rows

_SHARD_ROWS = 2**16
_SHARD_BYTES = 256 * 10**6
_SHARDS_PER_WORKER = 24  # a shard takes at most this part of a worker's memory
_TASKS_PER_THREAD = 4


class _Held(NamedTuple):
    """The future of a `Shard`, and its rows."""

    future: Any
    ids: Host


def _shards(rows: Rows, session: Session) -> Iterator[_Held]:
    """Cut the rows as coarsely as memory and the number of threads allow."""
    room = min(_SHARD_BYTES, (session.least_memory() or 2**62) // _SHARDS_PER_WORKER)
    # S shards make S² / 2 tasks' worth of work. A few tasks for each thread even out the loads,
    # whichever starts first. More would only add to the merging.
    threads = session.threads()
    wanted = 1 if threads == 1 else math.ceil(math.sqrt(2 * _TASKS_PER_THREAD * threads))
    for at, part in enumerate(rows.parts):
        size, start, numbers = part.shape[0], int(rows.starts[at]), rows.numbers(at)
        row_bytes = bytes_of(part) / size
        pieces = max(
            round(wanted * size / rows.n), math.ceil(size * max(row_bytes / room, 1 / _SHARD_ROWS))
        )
        for span in spans(size, -(-size // pieces)):
            values = session.compute(part[span]) if is_lazy(part) else session.send(part, span)
            future = session.submit(
                tasks.make_shard, values, start + span.start, rows.names[at], numbers[span]
            )
            yield _Held(future, (start + positions(span)).astype(np.int32))


class ClusterSearch:
    """Each task takes a pair of shards. Their lists merge on the workers, shard by shard."""

    costly = False

    def __init__(
        self,
        data: Data,
        key: np.uint64,
        session: Session,
        worker: tasks.Worker,
        progress: bool | None,
    ) -> None:
        assert data.rows is not None
        assert data.builtin is not None
        self.n, self.key = data.n, key
        self._session, self._worker, self._progress = session, worker, progress
        self._columns = data.rows.columns, data.rows.places
        self._shards = list(_shards(data.rows, session))
        scaling = data.scaling(self._fold)
        self._report = data.reporter(scaling)
        self._measuring = session.share(tasks.Measuring(data.builtin, scaling, key))

    def _fold(self, summarise: Callable[..., Any], merge: Callable[..., Any]) -> Any:
        settings = self._session.share(self._columns), self._worker, summarise, merge
        jobs = ((None, tasks.summarise, shard.future, *settings) for shard in self._shards)
        return reduce(merge, (future.result() for _, future in self._session.run(jobs)))

    def report(self, lengths: Array) -> Array:
        return self._report(lengths)

    def _picked(self, rows: Host) -> Iterator[_Held]:
        """Gather scattered rows into shards of their own."""
        submit, rows = self._session.submit, np.sort(rows).astype(np.int32)
        for span in spans(len(rows), max(len(shard.ids) for shard in self._shards)):
            ids = rows[span]
            parts = [(s.future, ids[(ids >= s.ids[0]) & (ids <= s.ids[-1])]) for s in self._shards]
            picks = [submit(tasks.pick, future, own) for future, own in parts if own.size]
            yield _Held(submit(tasks.stack, *picks), ids)

    def nearest(
        self, rows: Host | None, width: int, groups: Host, tier: int, limits: Host | None = None
    ) -> Candidates:
        session, others, both = self._session, self._shards, rows is None
        own = others if rows is None else list(self._picked(rows))
        pairs = [(a, b) for a in range(len(own)) for b in range(a if both else 0, len(others))]
        # The half-size tasks on the diagonal go last, where they even out the workers' loads.
        pairs.sort(key=lambda pair: both and pair[0] == pair[1])
        settings = session.send(groups), self._measuring, self._worker, width, tier, both
        jobs = (
            (
                (a, b),
                tasks.nearest,
                own[a].future,
                None if both and a == b else others[b].future,
                *settings,
            )
            for a, b in pairs
        )
        held: list[Any] = [None] * len(own)
        owners = [session.submit(tasks.row_numbers, shard.future) for shard in own]
        with progress_bar(self._progress, "distances", len(pairs)) as advance:
            for (a, b), found in session.run(jobs):
                for side in {a, b} if both else {a}:
                    held[side] = session.submit(
                        tasks.absorb, held[side], found, owners[side], self.key
                    )
                advance(1)
        return Candidates.join(session.client.gather(held))

    def gaps(self, groups: Host) -> None:
        return None

    def matrix(self, budget: float = math.inf) -> Host:
        out = roomy_empty((self.n, self.n), np.float64, budget)
        return self.block(slice(0, self.n), slice(0, self.n), out)

    def _gathered(self, rows: Host) -> Any:
        """Return the future of one shard that holds these rows, in this order."""
        parts = [held.future for held in self._picked(rows)]
        return self._session.submit(tasks.arrange, self._session.send(rows), *parts)

    def improve(self, lists: Lists, blocks: Sequence[Host]) -> None:
        most = min(
            max(len(shard.ids) for shard in self._shards), PIECE // (16 * lists.ids.shape[1])
        )
        sizes = np.array([len(block) for block in blocks])

        def job(batch: Host) -> tuple[Any, ...]:
            places = np.concatenate([blocks[at] for at in batch])
            own, settings = lists.take(places), (sizes[batch], self._measuring, self._worker)
            return places, tasks.improve, self._gathered(own.rows), own, *settings

        batches = groups_of((np.cumsum(sizes) - sizes) // most)
        for places, future in self._session.run(job(batch) for _, batch in batches):
            lists.put(places, future.result())

    def among(self, rows: Host) -> Host:
        shard = self._gathered(rows)
        task = tasks.matrix, shard, shard, self._measuring, self._worker
        return self._session.submit(*task).result()

    def to_landmarks(
        self, landmarks: Host, convert: Converter, stay: bool = False
    ) -> tuple[Host, ...]:
        session = self._session
        settings = self._gathered(landmarks), session.share(convert), self._measuring, self._worker
        jobs = (
            (slice(shard.ids[0], shard.ids[-1] + 1), tasks.to_landmarks, shard.future, *settings)
            for shard in self._shards
        )
        return stacked(((span, future.result()) for span, future in session.run(jobs)), self.n)

    def block(self, rows: slice, columns: slice, out: Host | None = None) -> Host:
        """Return the lengths between whole samples."""

        def within(span: slice) -> list[tuple[slice, Any]]:
            chosen = (s for s in self._shards if span.start <= s.ids[0] < span.stop)
            return [
                (slice(s.ids[0] - span.start, s.ids[-1] + 1 - span.start), s.future) for s in chosen
            ]

        out = np.empty((count(rows), count(columns))) if out is None else out
        jobs = [
            ((i, j), tasks.matrix, a, b, self._measuring, self._worker)
            for i, a in within(rows)
            for j, b in within(columns)
        ]
        with progress_bar(self._progress, "distances", len(jobs)) as advance:
            for place, future in self._session.run(jobs):
                out[place] = future.result()
                advance(1)
        return out
