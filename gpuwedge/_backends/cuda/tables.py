"""Shuffling labels and summing each pair of groups on the device. The sums stay there."""

from typing import Any

import numpy as np

from gpuwedge._backends.cuda.kernels import WARP, launch
from gpuwedge._backends.jobs import TableJob, pair_numbers
from gpuwedge._backends.permutations import Shuffling
from gpuwedge._core.arrays import Array, count, spans

_EDGES_FOR_A_THREAD = 256
_MOST_BATCH = 2**20
_LINK_BYTES = 2**30  # for the lists of the labellings that are shuffled at once
_BATCH_WORK = 2**32  # units and edges, times labellings: a fraction of a second on a slow GPU


class Shuffler:
    """Draws the labellings of more than two groups with a few launches."""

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
        most = min(room, _BATCH_WORK // (job.n_units + len(job.first)), _MOST_BATCH)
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
