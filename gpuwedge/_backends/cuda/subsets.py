"""Launches the kernels of subsets.cu."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuwedge._backends.launch import WARP, launch
from gpuwedge._backends.subsets import N_SUMS, Pool, RowTable
from gpuwedge._core.arrays import Host, spans

_BLOCK = 128
_BYTES_IN_A_LAUNCH = 2**35  # that are read: a fraction of a second on a slow GPU


class CudaSubsets:
    """Does `Backend.subset_sums`. The control and all pools are uploaded once."""

    def __init__(self, cupy: Any, control: RowTable, pools: Sequence[Pool], memory: int) -> None:
        def joined(arrays: Any) -> Any:
            return cupy.asarray(np.concatenate(list(arrays)))

        self._cupy = cupy
        self._memory = memory
        self._n_controls = len(control.columns)
        tables = [control, *(pool.own for pool in pools)]
        self._columns = joined(table.columns.view(np.int32) for table in tables)
        self._values = joined(table.values for table in tables)
        self._block_starts = cupy.asarray(control.block_starts)
        self._strata = joined(pool.strata for pool in pools)
        self._near = joined(pool.near for pool in pools)
        self._means = joined(pool.means for pool in pools)
        self._weights = joined(pool.weights for pool in pools)

        self._sizes = np.array([pool.size for pool in pools])
        numbers = np.arange(len(pools))
        first_rows = np.cumsum(self._sizes) - self._sizes
        first_near = first_rows + numbers * self._n_controls
        keys = np.array([pool.key for pool in pools], np.uint64).view(np.int64)
        self._pools = np.column_stack([numbers, first_rows, self._sizes, first_near, keys])

    def __call__(self, chosen: Sequence[int], start: int, stop: int) -> Host:
        most = int(self._sizes[chosen].max())
        capacity = 2 << most.bit_length()  # so that a hash table is at most half full
        by_memory = self._memory // (2 * (4 * capacity + 4 * most + 8 * N_SUMS))
        by_time = _BYTES_IN_A_LAUNCH // (most * 4 * self._columns.shape[1])
        pools = self._cupy.asarray(self._pools[chosen])
        pieces = [
            self._launch(pools, start + span.start, span.stop - span.start, most, capacity)
            for span in spans(stop - start, min(by_memory, by_time) // len(chosen))
        ]
        return np.concatenate(pieces, axis=2)

    def _launch(self, pools: Any, start: int, each: int, most: int, capacity: int) -> Host:
        cupy = self._cupy
        n_tasks = len(pools) * each
        tables = cupy.zeros((n_tasks, capacity), np.int32)
        subsets = cupy.empty((n_tasks, most), np.int32)
        sums = cupy.empty((N_SUMS, len(pools), each), np.int64)

        tasks = pools, np.int64(n_tasks)
        rows = self._strata, self._near, np.int32(self._n_controls), self._values
        drawn = subsets, np.int64(most)
        arguments = *tasks, np.int64(start), np.int64(each), *rows, tables, np.int64(capacity)
        launch(cupy, "subsets.draw_subsets", n_tasks, (*arguments, *drawn, sums), _BLOCK)

        columns = self._columns, self._block_starts, self._means, self._weights
        summed = *tasks, np.int64(each), *drawn, *columns
        launch(cupy, "subsets.sum_columns", WARP * n_tasks, (*summed, sums), _BLOCK)
        return sums.get().transpose(1, 0, 2)
