"""The `Engine` of a Dask cluster. Shards of rows stay on the workers, and only lists come back."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.choose import Outcome, choose, run_on
from gpuwedge._backends.permutations import BLOCK
from gpuwedge._backends.protocol import Backend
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
from gpuwedge._core.files import roomy_empty
from gpuwedge._core.messages import progress_bar
from gpuwedge._core.run import DEFAULT_MEMORY, Run
from gpuwedge._distances.candidates import Candidates, Lists
from gpuwedge._distances.data import Data, deliver, matrix_sides, require_matrix
from gpuwedge._distances.search import Search
from gpuwedge._distances.tiles import Converter, stacked
from gpuwedge._inputs.rows import Rows
from gpuwedge._permutation import Plan, Spread, Tally, merge_tallies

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
        self.report = data.reporter(scaling)
        self._measuring = session.share(tasks.Measuring(data.builtin, scaling, key))

    def _fold(self, summarise: Callable[..., Any], merge: Callable[..., Any]) -> Any:
        settings = self._session.share(self._columns), self._worker, summarise, merge
        jobs = ((None, tasks.summarise, shard.future, *settings) for shard in self._shards)
        return reduce(merge, (future.result() for _, future in self._session.run(jobs)))

    def _picked(self, rows: Host) -> Iterator[_Held]:
        """Gather scattered rows into shards of their own."""
        submit, rows = self._session.submit, np.sort(rows).astype(np.int32)
        for span in spans(len(rows), max(len(shard.ids) for shard in self._shards)):
            ids = rows[span]
            parts = [(s.future, ids[(ids >= s.ids[0]) & (ids <= s.ids[-1])]) for s in self._shards]
            picks = [submit(tasks.pick, future, chosen) for future, chosen in parts if chosen.size]
            yield _Held(submit(tasks.stack, *picks), ids)

    def nearest(
        self, rows: Host | None, width: int, groups: Host, tier: int, limits: Host | None = None
    ) -> Candidates:
        session, others, both = self._session, self._shards, rows is None
        row_shards = others if rows is None else list(self._picked(rows))
        pairs = [
            (a, b) for a in range(len(row_shards)) for b in range(a if both else 0, len(others))
        ]
        # The half-size tasks on the diagonal go last, where they even out the workers' loads.
        pairs.sort(key=lambda pair: both and pair[0] == pair[1])
        settings = session.send(groups), self._measuring, self._worker, width, tier, both
        jobs = (
            (
                (a, b),
                tasks.nearest,
                row_shards[a].future,
                None if both and a == b else others[b].future,
                *settings,
            )
            for a, b in pairs
        )
        held: list[Any] = [None] * len(row_shards)
        owners = [session.submit(tasks.row_numbers, shard.future) for shard in row_shards]
        with progress_bar(self._progress, "distances", len(pairs)) as advance:
            for (a, b), new_lists in session.run(jobs):
                for side in {a, b} if both else {a}:
                    held[side] = session.submit(
                        tasks.absorb, held[side], new_lists, owners[side], self.key
                    )
                advance(1)
        return Candidates.join(session.client.gather(held))

    def gaps(self, groups: Host) -> None:
        return None

    def matrix(self, budget: float = math.inf, stay: bool = False) -> Host:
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
            block_lists, settings = (
                lists.take(places),
                (sizes[batch], self._measuring, self._worker),
            )
            return places, tasks.improve, self._gathered(block_lists.rows), block_lists, *settings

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


_RANGES_PER_THREAD = 8
_TASK_SECONDS = 1.0
_STEPS_A_SECOND = 2**35  # of one core, which is assumed until a worker has been timed
_BUDGET_SHARE = 4  # scratch arrays take at most this part of a worker's memory


class ClusterEngine:
    """The client keeps the graph algorithms and the moments; the workers do the rest.

    Workers measure the built-in metrics only. ``local`` is the client's own engine, for the others.
    """

    name = "dask"
    is_gpu = False

    def __init__(self, run: Run, work: float, local: Any) -> None:
        self._run, self._work, self._local = run, work, local
        Session(run.client)  # refuses a bad client at once

    def _worker(self, session: Session) -> tasks.Worker:
        budget = self._run.working_memory
        limit = session.least_memory()
        if budget is None and limit is not None and limit // _BUDGET_SHARE < DEFAULT_MEMORY:
            budget = limit // _BUDGET_SHARE
        return tasks.Worker(Run(self._run.backend, 1, budget), self._work)

    def _search(self, data: Data, key: np.uint64, session: Session) -> ClusterSearch:
        return ClusterSearch(data, key, session, self._worker(session), self._run.progress)

    def on_backend(self, job: Callable[[Backend], Outcome]) -> Outcome:
        return self._local.on_backend(job)

    def distances(self, data: Data, like: Array | None) -> Array:
        if data.builtin is None:
            return self._local.distances(data, like)
        require_matrix(data)
        with Session(self._run.client) as session:
            search = self._search(data, np.uint64(0), session)
            return deliver(search.report(search.block(*matrix_sides(data))), like)

    def searching(
        self, data: Data, key: np.uint64, job: Callable[[Search, Backend], Outcome]
    ) -> Outcome:
        if data.builtin is None:
            return self._local.searching(data, key, job)
        # The client has only forests to find: never enough work to start a GPU for.
        backend = choose(replace(self._run, backend="auto"), None, min(1.0, 1e-5 * data.n))
        with Session(self._run.client) as session:
            search = self._search(data, key, session)
            return run_on(backend, lambda: job(search, backend))

    def tally(self, plan: Plan, span: slice) -> Tally:
        with Session(self._run.client) as session:
            shared, worker = session.share(plan), self._worker(session)
            share = count(span) // (_RANGES_PER_THREAD * session.threads())
            rates: dict[str, float] = {}

            def jobs() -> Iterator[tuple[Any, ...]]:
                # Any worker may get any task, so the slowest one sets their size.
                start = span.start
                while start < span.stop:
                    rate = min(rates.values(), default=_STEPS_A_SECOND / plan.job.steps)
                    step = (min(share, int(rate * _TASK_SECONDS)) // BLOCK + 1) * BLOCK
                    piece = slice(start, min(start + step, span.stop))
                    yield None, tasks.tally, shared, piece, worker
                    start += step

            def tallies() -> Iterator[Tally]:
                for _, future in session.run(jobs()):
                    tallied, address, rate = future.result()
                    rates[address] = rate
                    yield tallied

            return merge_tallies(tallies(), plan, span, self._run.progress)

    @contextmanager
    def holding(self, shared: Any) -> Iterator[Spread]:
        with Session(self._run.client) as session:
            held = session.share(shared)
            worker = self._worker(session)

            def spread(
                function: Callable[..., Any], some: Iterable[Any]
            ) -> Iterator[tuple[int, Any]]:
                jobs = (
                    (number, tasks.call, function, held, session.share(task), worker)
                    for number, task in enumerate(some)
                )
                return ((number, future.result()) for number, future in session.run(jobs))

            yield spread
