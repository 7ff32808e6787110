"""The portable back end: Array API code, which is the reference and the NumPy fallback."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from gpuwedge._backends.batches import Batch, Draw, PairWeights, RankedColumns
from gpuwedge._backends.jobs import CountJob, TableJob
from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._backends.portable import counts, neighbours, products
from gpuwedge._backends.portable.neighbours import Product
from gpuwedge._backends.protocol import Counter, Side, Term, TreeQuery
from gpuwedge._backends.regions import Membership, Regions
from gpuwedge._backends.subsets import Pool, RowTable, SubsetSums, subset_sums
from gpuwedge._core.arrays import (
    Array,
    Host,
    asarray_like,
    cast,
    device_kind,
    is_foreign,
    on_device_of,
    to_host,
)
from gpuwedge._core.run import Run
from gpuwedge._core.threads import serial_blas


class PortableBackend:
    """Runs in the namespace and on the device of ``like``; by default on NumPy."""

    is_gpu = False
    tile_edge = 1024
    shortcuts = None

    def __init__(self, run: Run, name: str = "numpy", like: Array | None = None) -> None:
        self.name = name
        self.memory = run.host_memory
        self._workers = run.workers
        self._like = np.empty(0) if like is None else like
        # Other libraries have their own threads, and a current device for each of ours.
        self.threads = run.workers if like is None else 1
        self._product = Product(self.put)
        self._host = None if like is None else PortableBackend(run)

    @property
    def host(self) -> "PortableBackend":
        return self._host or self

    @property
    def product_error(self) -> float:
        return self._product.error

    @contextmanager
    def session(self) -> Iterator[None]:
        foreign = is_foreign(self._like)
        with (
            serial_blas(),
            threadpool_limits(self._workers, "openmp") if foreign else nullcontext(),
            on_device_of(self._like),
        ):
            yield

    def holds(self, array: Array) -> bool:
        return is_foreign(array) if is_foreign(self._like) else device_kind(array) == "host"

    def put(self, array: Array) -> Array:
        if is_foreign(self._like) and is_foreign(array):
            return array
        return asarray_like(to_host(array), self._like)

    def reserve(self, size: int) -> bool:
        return False

    def product(self, left: Array, right: Array) -> Array:
        return self._product(left, right)

    def whole_product(self, left: Array, right: Array) -> Array:
        return self.product(cast(left, "float32"), right.T)

    def tile_sums(self, left: Array, right: Array, term: Term) -> Array:
        return neighbours.tile_sums(left, right, term)

    def roots(self, sums: Array) -> Array:
        return self.put(np.sqrt(to_host(sums)))  # PyTorch's own are not correctly rounded

    def pair_sums(self, left: Array, right: Array, i: Host, j: Host, term: Term) -> Host:
        return neighbours.pair_sums(left, right, i, j, term)

    def new_lists(self, shape: tuple[int, int], dtype: str) -> tuple[Array, Array]:
        return np.full(shape, np.inf, dtype), np.full(shape, -1, np.int32)

    def select(self, tile: Array, rows: Side, columns: Side, key: np.uint64) -> None:
        neighbours.select(tile, rows, columns, key)

    def forests(self, pairs: Host, n: int, k: int) -> Host:
        return neighbours.successive_forests(pairs, n, k)

    def tree(
        self, points: Callable[[], Host], term: Term, rooted: bool, key: np.uint64
    ) -> TreeQuery | None:
        return None

    def counter(self, job: CountJob) -> Counter:
        return counts.PortableCounter(job, self.put, self.memory, self.threads)

    def table_counter(self, job: TableJob) -> Counter:
        return counts.PortableTableCounter(job, self.memory, self.threads)

    def permutations(self, scheme: PermutationScheme) -> Draw:
        if scheme.n_groups == 2:
            return partial(
                counts.draw_bits, scheme.bit_sampling(), self.memory // (4 * self.threads)
            )
        return partial(counts.shuffle_labels, scheme.shuffling())

    def batch_size(self, scheme: PermutationScheme) -> int:
        return products.batch_size(self, scheme)

    def column_sums(self, columns: Array) -> Callable[[Batch, slice], Array]:
        return products.column_sums(self, columns)

    def quadratic_form(self, weights: PairWeights) -> Callable[[Batch], Array]:
        return products.quadratic_form(self, weights)

    def max_t(self, ranked: RankedColumns) -> Callable[[Batch], tuple[Array, Array]]:
        return products.max_t(self, ranked)

    def own_sums(self, table: Host) -> Callable[[Batch], Array]:
        return products.own_sums(self, table)

    def subset_sums(self, control: RowTable, pools: Sequence[Pool]) -> SubsetSums:
        return subset_sums(control, pools)

    def compare(self, sums: Array, size: int, regions: Regions) -> Membership:
        return counts.compare(sums, size, regions)
