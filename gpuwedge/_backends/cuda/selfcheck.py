"""A tiny job for every kernel, checked against the portable code before a device is trusted."""

from collections.abc import Iterator

import numpy as np

from gpuwedge._backends.batches import Batch, RankedColumns
from gpuwedge._backends.cuda.maps import Neighbours
from gpuwedge._backends.jobs import CountJob, TableJob
from gpuwedge._backends.launch import tie_spans
from gpuwedge._backends.ordered import ordered_product, ordered_sum, row_sums, sparse_product
from gpuwedge._backends.permutations import BitSampling, PermutationScheme, Shuffling
from gpuwedge._backends.portable import PortableBackend
from gpuwedge._backends.protocol import Backend, Side, Term
from gpuwedge._backends.subsets import N_VALUES, NEIGHBOURS, Pool, RowTable
from gpuwedge._core.arrays import Array, Host, cast, to_host
from gpuwedge._core.order import Keys
from gpuwedge._core.run import Run


def _answers(backend: Backend) -> Iterator[tuple[str, Host]]:
    from scipy import sparse

    rng, keys, put = np.random.default_rng(0), Keys.from_seed(0), backend.put
    left, right = put(rng.normal(size=(19, 45))), put(rng.normal(size=(37, 45)).astype(np.float32))
    i, j = rng.integers(19, size=(2, 21))
    for term in Term:
        yield "distance tiles", to_host(backend.roots(backend.tile_sums(left, right, term)))
        yield "pair distances", backend.pair_sums(left, right, i, j, term)
    yield "ordered sums", to_host(ordered_sum(right))
    yield "ordered sums", to_host(ordered_sum(ordered_product(rng.normal(size=(70, 19)), left)))
    yield "ordered sums", to_host(row_sums(left))
    yield "ordered sums", to_host(sparse_product(sparse.csr_array(rng.normal(size=(3, 19))), left))
    tiny = put((rng.integers(-99, 99, size=(5, 3)) * 2.0**-149).astype(np.float32))
    yield "distances of subnormal values", to_host(backend.tile_sums(tiny, tiny, Term.ABSOLUTE))
    yield "casts of subnormal values", to_host(cast(tiny, "float64"))
    whole = rng.integers(-3, 4, size=(156, 5))
    for dtype in ("float32", "float64"):
        tile = backend.product(put(whole[:19].astype(dtype)), put(whole[19:].astype(dtype)))
        yield "matrix products", to_host(tile)
        sides = []
        for ids in np.split(np.arange(156, dtype=np.int32), [19]):
            lists = backend.new_lists((len(ids), 5), dtype)
            sides.append(Side(put(ids), put(ids % 7), *lists))
        backend.select(tile, sides[0], sides[1], keys.ties)
        for side in sides:
            yield "neighbour lists", np.sort(to_host(side.neighbours), axis=1)
    sampling = BitSampling.plan(np.array([2, 5, 70]), np.array([1, 2, 23]), keys)
    first, second = rng.integers(77, size=(2, 300), dtype=np.int32)
    job = CountJob(first, second, np.array([[11, 1, 0], [90, 3, 1], [300, 2**30, 1]]), sampling)
    yield "permutation counts", to_host(backend.counter(job).drawn(512, 1024))
    shuffling = Shuffling.plan(np.array([[1, 0, 1], [20, 30, 25]]), keys)
    table = TableJob(first, second, np.arange(300), shuffling, 3)
    yield "sums of groups", to_host(backend.table_counter(table).drawn(32, 64))
    yield from _answers_of_compare(backend, rng, keys)
    yield "sums of subsets", _sums_of_subsets(backend, rng, keys)


def _sums_of_subsets(backend: Backend, rng: np.random.Generator, keys: Keys) -> Host:
    def table(n_rows: int) -> RowTable:
        columns = rng.integers(-127, 128, size=(n_rows, 192), dtype=np.int8)
        values = rng.integers(-99, 99, size=(n_rows, N_VALUES))
        return RowTable(columns, values, np.array([0, 4, 12, 20, 32, 192]))

    def pool(size: int, key: np.uint64) -> Pool:
        strata = np.tile(np.array([2, 7, 0], np.int32), (size, 1))
        near = rng.integers(10 + size, size=(9 + size, NEIGHBOURS + 1), dtype=np.int32)
        means, weights = rng.integers(99, size=(2, 192))
        return Pool(table(size), strata, near, means, weights, key)

    return backend.subset_sums(table(9), [pool(3, keys.draw), pool(5, keys.repair)])([1, 0], 2, 5)


def _answers_of_compare(
    backend: Backend, rng: np.random.Generator, keys: Keys
) -> Iterator[tuple[str, Host]]:
    from scipy import sparse

    columns = rng.integers(-127, 128, size=(9, 12), dtype=np.int8)
    lower = np.tril(rng.integers(-2048, 2049, size=(12, 12), dtype=np.int16), -1)
    for sizes, dtype in ([5, 7], "float32"), ([4, 4, 4], "float64"):
        scheme = PermutationScheme(np.array([sizes]), keys, 40, exact=False)
        batch = Batch.of_groups(backend.permutations(scheme)(0, 40), len(sizes), 40)
        yield "quadratic forms", to_host(backend.quadratic_form(lower)(batch))
        sparse_sums = backend.column_sums(sparse.csr_array(columns.astype(np.float32)))
        yield "sums of sparse columns", to_host(sparse_sums(batch, slice(0, 9)))
        shapes = (9, batch.n_regressors), 9, batch.n_regressors, 9
        means, scales, weights, thresholds = (rng.random(shape).astype(dtype) for shape in shapes)
        ranked = RankedColumns(columns, means, scales, weights, np.sort(thresholds) * 9999, 4)
        for answer in backend.max_t(ranked)(batch):
            yield "maps", to_host(answer)


def _answers_known_by_hand(backend: Backend) -> Iterator[tuple[str, Array, list[float]]]:
    """Yield those of the kernels that have no portable twin. The five features lie in a row."""
    from scipy import sparse

    z = backend.put(np.array([[3.0], [3.0], [0.0], [-6.0], [3.0]]))
    starts, stops = tie_spans(z.T)
    yield "ranks", starts + stops, [7, 7, 3, 1, 7]
    neighbours = Neighbours(sparse.csr_array(np.eye(5, k=1) + np.eye(5, k=-1)), np.arange(5.0) + 3)
    yield "masses of clusters", neighbours.largest_masses(z, 1), [36]
    yield "enhanced maps", neighbours.enhanced(z, is_rooted=False), [63, 63, 0, -432, 63]


def check(backend: Backend) -> None:
    """Raise if a kernel fails to compile or run, or gives other bits than the reference."""
    with backend.session():
        pairs = zip(_answers(backend), _answers(PortableBackend(Run())), strict=True)
        for (name, actual), (_, expected) in pairs:
            if not np.array_equal(actual, expected):
                raise ArithmeticError(f"its {name} differ from the reference code's")
        for name, found, known in _answers_known_by_hand(backend):
            if to_host(found).ravel().tolist() != known:
                raise ArithmeticError(f"its {name} are wrong")
