"""Drawing permutations and counting edges on the device. The sums stay there."""

from typing import Any

import numpy as np

from gpuwedge._backends.jobs import ROW, STOP, CountJob, TableJob, pair_numbers
from gpuwedge._backends.launch import WARP, launch
from gpuwedge._backends.permutations import BLOCK, BitSampling, Shuffling
from gpuwedge._core.arrays import Array, Host, count, spans

_FULL_GRID = 2**18  # threads that fill a large GPU
_SEGMENT = 248, 4088  # edges for one thread: enough to pay for its totals, and within 12 planes
_SMALL_STRATUM = 32  # units that the repair step counts itself
_MOST_BATCH = 2**22
_BATCH_WORK = 2**36  # units and edges, times permutations: a fraction of a second on a slow GPU


def _segments(starts: Host, runs: Host, words: int) -> Host:
    """Cut runs into (start, stop, weight, row), short enough to fill the grid."""
    stops = runs[:, STOP]
    length = int(np.clip((stops - starts).sum() * words // _FULL_GRID, *_SEGMENT))
    pieces = -((starts - stops) // length)
    run = np.repeat(np.arange(len(starts)), pieces)
    start = starts[run] + length * (np.arange(len(run)) - (np.cumsum(pieces) - pieces)[run])
    stop = np.minimum(start + length, stops[run])
    return np.column_stack([start, stop, runs[run, STOP + 1 :]]).astype(np.int64)


class _Runs:
    """Runs of edges on the device."""

    def __init__(self, cupy: Any, first: Array, second: Array, starts: Host, runs: Host) -> None:
        self._cupy, self._ends, self._runs = cupy, (first, second), (starts, runs)
        self._n_rows = int(runs[:, ROW].max(initial=-1)) + 1
        self._segments: dict[int, Array] = {}

    def count(self, labels: Array) -> Array:
        cupy, words = self._cupy, 2 * labels.shape[1]
        if words not in self._segments:
            self._segments[words] = cupy.asarray(_segments(*self._runs, words))
        segments = self._segments[words]
        out = cupy.zeros((self._n_rows, 2, 32 * words), dtype=np.uint64)
        size = segments.shape[0]
        arguments = *self._ends, segments, np.int64(size), labels, np.int64(words), out
        launch(cupy, "counts.count_edges", size * words, arguments)
        return out.view(np.int64)


class BitSampler:
    """Draws the permutations of two samples with three launches."""

    def __init__(self, cupy: Any, plan: BitSampling) -> None:
        self._cupy, self._plan = cupy, plan
        start, size, target = plan.strata.T[:3]
        self._strata = cupy.asarray(plan.strata)
        self._stratum_of = cupy.asarray(np.repeat(np.arange(len(size), dtype=np.int32), size))
        repaired = np.flatnonzero((target > 0) & (target < size) & (size > 2))
        large = size[repaired] > _SMALL_STRATUM
        rows = np.where(large, np.cumsum(large) - 1, -1)
        self._repairs = cupy.asarray(np.column_stack([repaired, rows]).astype(np.int32))
        # A unit's ones are the within-sample count of an edge from it to itself.
        itself = cupy.asarray(np.arange(plan.n_units, dtype=np.int32))
        counted = repaired[large]
        runs = np.column_stack([(start + size)[counted], np.ones_like(counted), rows[large]])
        self._members = _Runs(cupy, itself, itself, start[counted], runs)
        self.n_repaired, self.n_counted = len(repaired), len(counted)

    def __call__(self, start: int, stop: int) -> Array:
        cupy, plan = self._cupy, self._plan
        words = -((start - stop) // BLOCK) * BLOCK // 64
        labels = cupy.empty((plan.n_units, words), dtype=np.uint64)
        place = np.int64(words), np.int64(start // 64)
        arguments = self._strata, self._stratum_of, np.int64(plan.n_units), *place
        launch(
            cupy, "labels.draw_labels", plan.n_units * words, (*arguments, plan.draw_key, labels)
        )
        size = self._repairs.shape[0]
        repair = self._strata, self._repairs, np.int64(size), self._members.count(labels), *place
        launch(cupy, "labels.repair_labels", size * 64 * words, (*repair, plan.repair_key, labels))
        return labels


class CudaCounter:
    """Counts a batch with one more launch."""

    threads = 1

    def __init__(self, cupy: Any, job: CountJob, memory: int) -> None:
        self._cupy, self._job, self._draw = cupy, job, BitSampler(cupy, job.sampling)
        first, second = (cupy.asarray(end.astype(np.int32)) for end in (job.first, job.second))
        self._edges = _Runs(cupy, first, second, np.append(0, job.runs[:-1, STOP]), job.runs)
        per_block = BLOCK * (job.n_units / 8 + 16 * (6 * job.n_rows + self._draw.n_counted))
        work = BLOCK * (job.n_units + len(job.first) + 64 * self._draw.n_repaired)
        blocks = min(
            memory // (2 * per_block), _BATCH_WORK // work, _MOST_BATCH // BLOCK // job.n_rows
        )
        self.batch = BLOCK * max(1, int(blocks))

    def drawn(self, start: int, stop: int) -> Array:
        return self.given(self._draw(start, stop), stop - start)

    def given(self, labels: Array, size: int) -> Array:
        return self._job.accumulated(self._edges.count(self._cupy.asarray(labels)))


_EDGES_FOR_A_THREAD = 256
_MOST_SHUFFLED = 2**20
_LINK_BYTES = 2**30  # for the lists of the permutations that are shuffled at once
_SHUFFLING_WORK = 2**32  # units and edges, times permutations: a fraction of a second on a slow GPU


class Shuffler:
    """Draws the permutations of more than two groups with a few launches."""

    def __init__(self, cupy: Any, plan: Shuffling, memory: int) -> None:
        self._cupy, self._key, starts = cupy, plan.key, plan.starts.astype(np.int32)
        self._starts = cupy.asarray(np.repeat(starts[:-1], np.diff(starts)))
        self._groups = cupy.asarray(plan.groups.astype(np.uint16))
        self._width = min(memory // 4, _LINK_BYTES) // (8 * len(plan.groups))

    def __call__(self, start: int, stop: int) -> Array:
        cupy, units, columns = self._cupy, len(self._groups), stop - start
        labels = cupy.empty((units, columns), dtype=np.uint16)
        for span in spans(columns, self._width):
            links = cupy.zeros((2, units, count(span)), dtype=np.int32)
            sizes = map(np.int64, (units, count(span), start + span.start))
            picks = self._starts, *sizes, self._key, links[0], links[1]
            launch(cupy, "tables.list_picks", links[0].size, picks)
            out = self._groups, np.int64(columns), np.int64(span.start), labels
            launch(cupy, "tables.follow_picks", links[0].size, (*picks, *out))
        return labels


class CudaTableCounter:
    """Sums a batch with one more launch."""

    threads = 1

    def __init__(self, cupy: Any, job: TableJob, memory: int) -> None:
        self._cupy, self._job, self._draw = cupy, job, Shuffler(cupy, job.shuffling, memory)
        ends = (end.astype(np.int32) for end in (job.first, job.second))
        self._edges = [cupy.asarray(part) for part in (*ends, job.weights)]
        self._numbers = cupy.asarray(pair_numbers(job.n_groups))
        room = memory // (2 * (2 * job.n_units + 8 * job.n_rows))
        most = min(room, _SHUFFLING_WORK // (job.n_units + len(job.first)), _MOST_SHUFFLED)
        self.batch = WARP * max(1, most // WARP)

    def drawn(self, start: int, stop: int) -> Array:
        return self.given(self._draw(start, stop), stop - start)

    def given(self, labels: Array, size: int) -> Array:
        labels = self._cupy.asarray(labels, np.uint16, order="C")
        job, columns = self._job, labels.shape[1]
        out = self._cupy.zeros((job.n_rows, columns), dtype=np.uint64)
        edges = *self._edges, np.int64(len(job.first)), np.int64(_EDGES_FOR_A_THREAD)
        arguments = *edges, self._numbers, np.int64(job.n_groups), labels, np.int64(columns), out
        stretches = -(-len(job.first) // _EDGES_FOR_A_THREAD)
        launch(self._cupy, "tables.sum_pairs", stretches * columns, arguments)
        return out.view(np.int64)
