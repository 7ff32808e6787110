"""What runs on the workers: one thread each, on the back end that the worker finds best."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuwedge._backends.choose import choose, full_gpu_message, run_on, with_fallback
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array, Host, count, is_foreign, to_host
from gpuwedge._core.messages import PerformanceWarning
from gpuwedge._core.run import Run, is_out_of_memory
from gpuwedge._core.threads import stop_when
from gpuwedge._distances.candidates import Candidates, Lists, merge
from gpuwedge._distances.metrics import Metric
from gpuwedge._distances.points import Points
from gpuwedge._distances.preprocess import Scaling, fold_rows
from gpuwedge._distances.search import LocalSearch
from gpuwedge._distances.sparse import points_of
from gpuwedge._distances.tiles import Converter, Nodes, converted, host_matrix
from gpuwedge._inputs.rows import Rows
from gpuwedge._permutation import Plan, Resampler, Tally, merge_tallies

Outcome = TypeVar("Outcome")


class Shard(NamedTuple):
    """Some rows, with their numbers in the pooled sample."""

    values: Array
    ids: Host
    name: str
    numbers: Host
    """The rows' numbers in their own sample, for messages."""


@dataclass(frozen=True)
class Worker:
    """How a task should run."""

    run: Run
    work: float

    def __call__(self, job: Callable[[Backend], Outcome]) -> Outcome:
        from distributed import get_worker, warn

        # Dask only marks a running task as cancelled; ending it is the task's own business.
        worker = get_worker()
        task = worker.state.tasks[worker.get_current_task()]
        stop_when(lambda: task.state == "cancelled")

        def attempt() -> Outcome:
            backend = choose(self.run, None, self.work)
            try:
                return run_on(backend, lambda: job(backend))
            except (MemoryError, RuntimeError) as error:
                if not backend.is_gpu or not is_out_of_memory(error):
                    raise
                warn(full_gpu_message(error), PerformanceWarning)  # which reaches the client
            return run_on(backend.host, lambda: job(backend.host))

        try:
            return with_fallback(attempt, lambda: None)
        finally:
            stop_when(None)


@dataclass(frozen=True)
class Measuring:
    """What every distance task of a job shares."""

    metric: Metric
    scaling: Scaling
    key: np.uint64


def _rows(*shards: Shard, columns: Any = (None, None)) -> Rows:
    values, _, names, numbers = zip(*shards, strict=True)
    return Rows(values, names, columns[0], numbers, columns[1])


def _pair(
    a: Shard, b: Shard | None, measuring: Measuring, backend: Backend
) -> tuple[Points, slice, slice]:
    shards = [a] if b is None else [a, b]
    ids = np.concatenate([shard.ids for shard in shards])
    points = points_of(_rows(*shards), measuring.metric, measuring.scaling, backend, ids)
    return points, slice(0, len(a.ids)), slice(0 if b is None else len(a.ids), points.n)


def make_shard(values: Array, start: int, name: str, numbers: Host) -> Shard:
    """Wrap consecutive rows."""
    values = to_host(values) if is_foreign(values) else values
    return Shard(values, np.arange(start, start + values.shape[0], dtype=np.int32), name, numbers)


def row_numbers(shard: Shard) -> Host:
    """Return the numbers alone, for tasks that need none of the shard's values."""
    return shard.ids


def pick(shard: Shard, ids: Host) -> Shard:
    """Copy some of a shard's rows."""
    return Shard(shard.values[ids - shard.ids[0]], ids, "data", ids)


def stack(*shards: Shard) -> Shard:
    """Join picked rows."""
    rows = _rows(*shards)
    ids = np.concatenate([shard.ids for shard in shards])
    values = rows.sparse() if rows.is_sparse else rows.take(slice(0, rows.n))
    return Shard(values, ids, "data", ids)


def arrange(ids: Host, *shards: Shard) -> Shard:
    """Join rows that were picked in rising order, and put them in the order of ``ids``."""
    joined, ids = stack(*shards), ids.astype(np.int32)
    return Shard(joined.values[np.searchsorted(joined.ids, ids)], ids, "data", ids)


def summarise(shard: Shard, columns: Any, worker: Worker, *functions: Any) -> Any:
    """Fold one shard."""
    return fold_rows(_rows(shard, columns=columns), worker.run, *functions)


def nearest(
    a: Shard,
    b: Shard | None,
    groups: Host,
    measuring: Measuring,
    worker: Worker,
    width: int,
    tier: int,
    both: bool,
) -> Candidates:
    """List for a's rows their nearest in b, or in a itself; with ``both``, the reverse as well."""

    def job(backend: Backend) -> Candidates:
        points, row_span, other = _pair(a, b, measuring, backend)
        search = LocalSearch(points, points.n, lambda x: x, measuring.key, points.backend, False)
        rows = Nodes(row_span, a.ids, groups[a.ids])
        columns = rows if b is None else Nodes(other, b.ids, groups[b.ids])
        return search.between(rows, columns, width, tier, both)

    return worker(job)


def improve(shard: Shard, lists: Lists, sizes: Host, measuring: Measuring, worker: Worker) -> Lists:
    """Let the rows of a shard meet, in consecutive blocks of these sizes."""

    def job(backend: Backend) -> Lists:
        points = _pair(shard, None, measuring, backend.host)[0]  # too small for a GPU
        search = LocalSearch(points, points.n, lambda x: x, measuring.key, points.backend, False)
        places = np.arange(points.n)
        improved = lists.take(places)
        search.improve(improved, np.split(places, np.cumsum(sizes)[:-1]), in_order=True)
        return improved

    return worker(job)


def absorb(held: Candidates | None, new: Candidates, shard: Host, key: np.uint64) -> Candidates:
    """Merge into a shard's lists those of the new ones that belong to its rows."""
    lists = new.of(shard)
    return lists if held is None else merge(held, lists, key)


def matrix(a: Shard, b: Shard, measuring: Measuring, worker: Worker) -> Host:
    """Return all lengths from a to b."""

    def job(backend: Backend) -> Host:
        points, rows, columns = _pair(a, b, measuring, backend)
        return host_matrix(points, rows, columns, points.backend, False)

    return worker(job)


def to_landmarks(
    a: Shard, landmarks: Shard, convert: Converter, measuring: Measuring, worker: Worker
) -> tuple[Host, ...]:
    """Convert the lengths from a to the landmarks."""

    def job(backend: Backend) -> tuple[Host, ...]:
        points, rows, columns = _pair(a, landmarks, measuring, backend)
        return converted(points, rows, columns, convert, points.backend, False)

    return worker(job)


def tally(plan: Plan, span: slice, worker: Worker) -> tuple[Tally, str, float]:
    """Run a range of permutations.

    Also return the worker's address, and its permutations a second.
    """
    from distributed import get_worker

    def job(backend: Backend) -> tuple[Tally, str, float]:
        start = time.perf_counter()
        tallied = merge_tallies(Resampler(plan, backend).run(span), plan, span, False)
        return tallied, get_worker().address, count(span) / (time.perf_counter() - start)

    return worker(job)


def call(function: Callable[..., Outcome], shared: Any, task: Any, worker: Worker) -> Outcome:
    """Run one task of `Engine.holding`."""
    return worker(lambda backend: function(shared, task, backend))
