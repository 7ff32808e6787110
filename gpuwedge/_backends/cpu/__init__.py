"""The tuned CPU back end: serial Numba kernels, which the callers run on threads."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from gpuwedge._backends.batches import Batch, Draw, PairWeights, RankedColumns
from gpuwedge._backends.cpu import counts, distances, lists, screen, subsets, swaps, tables, whole
from gpuwedge._backends.cpu.jit import announce_compiling
from gpuwedge._backends.cpu.lookup import LookUp
from gpuwedge._backends.cpu.simd import aligned
from gpuwedge._backends.cpu.tree import Tree
from gpuwedge._backends.jobs import CountJob, TableJob
from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._backends.protocol import (
    Bounds,
    Counter,
    Side,
    SparseRows,
    Term,
    TreeQuery,
    failed_kernels,
)
from gpuwedge._backends.regions import Membership, Regions
from gpuwedge._backends.subsets import Pool, RowTable, SubsetSums
from gpuwedge._backends.whole import Coordinates, Tile
from gpuwedge._core.arrays import Array, Host, cast, device_kind, read_only, spans, to_host
from gpuwedge._core.run import Run
from gpuwedge._core.threads import checkpoint, serial_blas

_FEW_ROWS = 16  # whose exact sums cost less than laying the other rows out for float32


def _operand(block: Host) -> Host:
    """Give blocks of one dtype one Numba type, so that each kernel compiles once for it."""
    return read_only(np.ascontiguousarray(block))


class CpuBackend:
    """Runs on the host, on NumPy arrays."""

    name = "numba"
    is_gpu = False
    tile_edge = 512
    product_error = 0.0

    def __init__(self, run: Run) -> None:
        self.threads = run.workers
        self.memory = run.host_memory
        self._progress = run.progress
        self._local, self._look_up = threading.local(), LookUp(self)

    @property
    def host(self) -> "CpuBackend":
        return self

    @property
    def shortcuts(self) -> "CpuBackend":
        return self

    @contextmanager
    def session(self) -> Iterator[None]:
        with serial_blas(), announce_compiling(self._progress):
            yield

    def holds(self, array: Array) -> bool:
        return device_kind(array) == "host"

    def put(self, array: Array) -> Array:
        return to_host(array)

    def reserve(self, size: int) -> bool:
        return False

    def product(self, left: Array, right: Array) -> Array:
        # A fresh tile can cost as much in page faults as in arithmetic, as on Dask's workers.
        size = len(left) * len(right) * left.itemsize
        if len(getattr(self._local, "tile", ())) < size:
            self._local.tile = aligned(-(-size // 8)).view(np.uint8)
        out = self._local.tile[:size].view(left.dtype).reshape(len(left), len(right))
        return np.matmul(left, right.T, out=out)

    def whole_product(self, left: Array, right: Array) -> Array:
        return self.product(cast(left, "float32"), right.T)

    def tile_sums(self, left: Array, right: Array, term: Term) -> Array:
        left, right = _operand(left), _operand(right)
        out = np.empty((len(left), len(right)))
        tail = distances.new_tail(left.shape[1])
        if left.shape[1] < distances.LONG_ROW:
            for rows in spans(len(left), 2**27 // right.size):
                checkpoint()
                distances.tile_sums(left[rows], right, int(term), tail, out[rows])
            return out
        for rows in spans(len(left), distances.LONG_ROWS_AT_ONCE):
            for columns in spans(len(right), distances.LONG_ROWS_AT_ONCE):
                checkpoint()
                sums = distances.long_tile_sums(left[rows], right[columns], int(term), tail)
                out[rows, columns] = sums
        return out

    def roots(self, sums: Array) -> Array:
        return np.sqrt(sums)

    def pair_sums(self, left: Array, right: Array, i: Host, j: Host, term: Term) -> Host:
        out = np.empty(len(i))
        pairs = i.astype(np.int64), j.astype(np.int64)
        tail = distances.new_tail(left.shape[1])
        distances.pair_sums(_operand(left), _operand(right), *pairs, int(term), tail, out)
        return out

    def new_lists(self, shape: tuple[int, int], dtype: str) -> tuple[Array, Array]:
        return np.full(shape, np.inf, dtype), np.full(shape, -1, np.int32)

    def select(self, tile: Array, rows: Side, columns: Side, key: np.uint64) -> None:
        if tile.flags.f_contiguous and columns.values is not None:
            tile, rows, columns = tile.T, columns, rows
        if columns.values is None:
            bars = np.full(tile.shape[1], -np.inf, tile.dtype)
            columns = Side(columns.ids, columns.groups, rows.values, rows.neighbours)  # unread
        else:
            bars = columns.values[:, 0].copy()
        lists.select(np.ascontiguousarray(tile), *rows, *columns, bars, key)

    def sift(
        self, candidates: Any, now: Bounds, before: Bounds, key: np.uint64
    ) -> tuple[Host, Host, Host]:
        rows, lengths, ids, *list_bounds = map(_operand, candidates)
        pairs, new_lengths = np.empty((ids.size, 2), np.int32), np.empty(ids.size)
        unproven = np.empty(len(rows), np.int64)
        size = lists.sift(
            rows, lengths, ids, Bounds(*list_bounds), now, before, key, pairs, new_lengths, unproven
        )
        return pairs[:size], new_lengths[:size], unproven

    def whole_tile(self, left: Coordinates, right: Coordinates, is_squared: bool) -> Tile:
        return whole.tile(left, right, is_squared)

    def stir(self, *arguments: Any) -> int:
        return swaps.stir(*arguments)

    def sparse_sums(self, rows: SparseRows, i: Host, j: Host, term: Term) -> Host:
        return distances.sparse_sums(rows, i, j, term)

    def add_product(self, left: Any, right: Any, out: Host) -> None:
        distances.add_product(left, right, out)

    def absolute_bounds(self, left: Host, right: Host, term: Term, exact: bool) -> Host:
        if min(len(left), len(right)) < _FEW_ROWS:
            return self.tile_sums(left, right, term) * (1.0 if exact else 1 - 2.0**-20)
        return distances.absolute_bounds(_operand(left), _operand(right), term, exact)

    @property
    def screen(self) -> Any:
        return screen if "screen" not in failed_kernels else None

    def forests(self, pairs: Host, n: int, k: int) -> Host:
        layers, parent = np.empty(len(pairs), np.int32), np.full((n, k), -1, np.int32)
        for span in spans(len(pairs), 2**21):  # short calls let Ctrl-C through
            lists.take_edges(pairs[span], parent, layers[span])
        return layers

    def tree(
        self, points: Callable[[], Host], term: Term, rooted: bool, key: np.uint64
    ) -> TreeQuery | None:
        return Tree(points(), term, rooted, key, self.threads)

    def counter(self, job: CountJob) -> Counter:
        return counts.CpuCounter(job, self.memory, self.threads)

    def table_counter(self, job: TableJob) -> Counter:
        return tables.CpuTableCounter(job, self.memory, self.threads)

    def permutations(self, scheme: PermutationScheme) -> Draw:
        if scheme.n_groups == 2:
            return partial(counts.draw_bits, scheme.bit_sampling())
        return partial(tables.shuffle_labels, scheme.shuffling())

    def batch_size(self, scheme: PermutationScheme) -> int:
        return self._look_up.batch_size(scheme)

    def column_sums(self, columns: Array) -> Callable[[Batch, slice], Array]:
        return self._look_up.column_sums(columns)

    def quadratic_form(self, weights: PairWeights) -> Callable[[Batch], Array]:
        return self._look_up.quadratic_form(weights)

    def max_t(self, ranked: RankedColumns) -> Callable[[Batch], tuple[Array, Array]]:
        return self._look_up.max_t(ranked)

    def own_sums(self, table: Host) -> Callable[[Batch], Array]:
        return self._look_up.own_sums(table)

    def subset_sums(self, control: RowTable, pools: Sequence[Pool]) -> SubsetSums:
        return subsets.subset_sums(control, pools)

    def compare(self, sums: Array, size: int, regions: Regions) -> Membership:
        return counts.compare(sums, size, regions)
