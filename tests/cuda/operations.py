"""Small jobs for each kernel, which yield what a back end gives for them."""

import numpy as np
from scipy import sparse

from gpuwedge._backends.batches import Batch, RankedColumns, Recoding
from gpuwedge._backends.cpu.enhance import enhance
from gpuwedge._backends.cuda import maps as cuda_maps
from gpuwedge._backends.jobs import CountJob, TableJob
from gpuwedge._backends.ordered import ordered_product, ordered_sum, row_sums, sparse_product
from gpuwedge._backends.permutations import BitSampling, PermutationScheme, Shuffling
from gpuwedge._backends.protocol import Side, Term
from gpuwedge._core.arrays import to_host
from gpuwedge._core.order import Keys
from gpuwedge._inference.measure.geometry import closeness_weights
from gpuwedge._inference.measure.scores import normal_scores, score_table
from gpuwedge._inputs.adjacency import Adjacency, label_clusters
from gpuwedge._inputs.layout import Layout

KEYS = Keys.from_seed(1)


def sums(backend, rng):
    for rows, columns, d in [(1, 1, 1), (17, 33, 31), (16, 5, 97)]:
        left = backend.put(rng.normal(size=(rows, d)).round(1))
        right = backend.put(rng.integers(-2, 3, size=(columns, d), dtype=np.int8))
        i, j = rng.integers(rows, size=9), np.append(rng.integers(columns, size=8), columns - 1)
        for term in Term:
            yield to_host(backend.tile_sums(left, right, term))
            yield backend.pair_sums(left, right, i, j, term)


def empty_lists(backend, size, width, dtype="f4"):
    return backend.new_lists((size, width), dtype)


def lists(backend, rng):
    for rows, columns, width, dtype in [(1, 1, 1, "f4"), (261, 33, 6, "f4"), (131, 130, 40, "f8")]:
        sides = [empty_lists(backend, size, width, dtype) for size in (rows, columns)]
        for start in (0, 1000):  # the second tile meets lists that are full
            ids = np.arange(start, start + rows + columns, dtype=np.int32)
            own, other = np.split(ids, [rows])
            pair = [(own - start, other), (own, other - start)]
            tile = backend.put(rng.integers(-2, 9 + 9 * width, size=(rows, columns)).astype(dtype))
            first, second = (
                [Side(backend.put(x), backend.put(x % 5), None, None) for x in p] for p in pair
            )
            backend.select(
                tile,
                first[0]._replace(values=sides[0][0], neighbours=sides[0][1]),
                first[1],
                KEYS.ties,
            )
            scratch = empty_lists(backend, rows, 1, dtype)
            backend.select(
                tile, Side(*second[0][:2], *scratch), Side(*second[1][:2], *sides[1]), KEYS.ties
            )
        for values, neighbours in sides:
            yield np.sort(to_host(values), axis=1)
            yield np.sort(to_host(neighbours), axis=1)
            yield to_host(neighbours)[:, 0]


def excluded(backend, rng):
    """The least entries of each column are in its own group, so they must not set its limit."""
    tile, ids = 1 + rng.random((128, 32), np.float32), np.arange(160, dtype=np.int32)
    tile[:32] = 0
    groups = np.where((ids < 32) | (ids >= 128), 0, ids)
    rows = Side(backend.put(ids[:128]), backend.put(groups[:128]), *empty_lists(backend, 128, 1))
    columns = Side(backend.put(ids[128:]), backend.put(groups[128:]), *empty_lists(backend, 32, 6))
    backend.select(backend.put(tile), rows, columns, KEYS.ties)
    yield np.sort(to_host(columns.neighbours), axis=1)


def permutations(backend, rng):
    for sizes, targets, size in [([4], [2], 1), ([33, 2, 1, 32, 300], [3, 1, 1, 30, 131], 4500)]:
        plan = BitSampling.plan(np.array(sizes), np.array(targets), KEYS)
        first, second = rng.integers(sum(sizes), size=(2, size), dtype=np.int32)
        runs = np.array([[0, 1, 0], [size // 40, 2**30 + 1, 1], [size, 3, 1]])
        counter = backend.counter(CountJob(first, second, runs, plan, nested=True))
        yield to_host(counter.drawn(2**40, 2**40 + 513))[:, :, :513]
        most = np.full((sum(sizes), 8), 2**64 - 2, np.uint64)  # the largest totals
        yield to_host(counter.given(most, 64 * most.shape[1]))


def groups(backend, rng):
    for counts_, size in [([[1, 1, 1]], 1), ([[3, 0, 9, 1], [0, 1, 0, 0], [40, 2, 5, 7]], 600)]:
        plan = Shuffling.plan(np.array(counts_), KEYS)
        first, second = rng.integers(len(plan.groups), size=(2, size), dtype=np.int32)
        job = TableJob(first, second, np.arange(size) << 25, plan, len(counts_[0]))
        yield to_host(backend.table_counter(job).drawn(2**40, 2**40 + 33))[:, :33]


def ordered(backend, rng):
    for shape, dtype in [((65, 3), "f8"), ((200, 2, 7), "f4")]:
        yield to_host(ordered_sum(backend.put(rng.normal(size=shape).astype(dtype))))
    yield to_host(ordered_product(rng.normal(size=(5, 41)), backend.put(rng.normal(size=(41, 7)))))
    for length in 8, 135, 700:
        yield to_host(row_sums(backend.put(rng.normal(size=(3, length)))))
    weights = sparse.random_array((4, 41), density=0.5, format="csr", rng=rng)
    yield to_host(sparse_product(weights, backend.put(rng.normal(size=(41, 7)))))


def ranks(backend, rng):
    for shape in (1, 1), (3, 2), (5, 77):
        values = backend.put(rng.normal(size=shape).round(1))
        yield to_host(normal_scores(values, score_table(shape[1])))
        yield to_host(closeness_weights(values, 9))


def _batches(backend, size):
    """Yield one of each coding."""
    for sizes in [5, 8], [4, 4, 5]:
        scheme = PermutationScheme(np.array([sizes]), KEYS, size, exact=False)
        batch = Batch.of_groups(backend.permutations(scheme)(0, size), len(sizes), size)
        yield batch
    yield Recoding(np.array([[-15, 1], [0, 7], [15, -3]], np.int8))(batch, backend.put)


def sparse_columns(backend, rng):
    columns = sparse.csr_array(rng.integers(-2048, 2049, (6, 13)) * (rng.random((6, 13)) < 0.4))
    for batch in _batches(backend, 37):
        yield to_host(backend.column_sums(columns.astype(np.float32))(batch, slice(1, 6)))


def step_down(backend, rng):
    """Fifty columns make four segments, and 37 permutations leave a warp partly empty."""
    columns = rng.integers(-127, 128, (50, 13), np.int8)
    for batch, dtype in zip(_batches(backend, 37), ("f4", "f8", "f4"), strict=True):
        shapes = (50, batch.n_regressors), 50, batch.n_regressors, 50
        means, scales, weights, thresholds = (rng.random(shape).astype(dtype) for shape in shapes)
        thresholds = np.sort(thresholds) * 4e5 * batch.largest**2
        for answer in backend.max_t(RankedColumns(columns, means, scales, weights, thresholds, 9))(
            batch
        ):
            yield to_host(answer)


def clusters(backend, rng):
    for kind, shape in ("grid", (4, 5, 3)), ("network", (7, 7)):
        layout = Layout(shape)
        links = Adjacency(kind, 6).links(layout)
        z = rng.normal(size=(layout.size, 35)).astype(np.float32)
        areas = rng.random(layout.size)
        if backend.is_gpu:
            yield to_host(cuda_maps.Neighbours(links, areas).largest_masses(backend.put(z), 0.7))
            continue
        features, maps = np.nonzero(np.abs(z) > 0.7)
        heights = z[features, maps]
        cluster = label_clusters(features, maps, heights > 0, links)
        masses = np.bincount(cluster, np.abs(heights) * areas[features])[cluster]
        yield [masses[maps == at].max(initial=0) for at in range(35)]


def enhancement(backend, rng):
    layout = Layout((4, 5, 3))
    neighbours = Adjacency("grid").matrix(layout)
    z = rng.normal(size=(layout.size, 35)).round(1)
    areas = rng.random(layout.size)
    if backend.is_gpu:
        maps = to_host(cuda_maps.Neighbours(neighbours, areas).enhanced(backend.put(z), False))
    else:
        maps = np.transpose([enhance(neighbours.indptr, neighbours.indices, areas, a) for a in z.T])
    yield maps.astype(np.float32)


OPERATIONS = [
    *(sums, lists, excluded, permutations, groups, ordered),
    *(ranks, sparse_columns, step_down, clusters, enhancement),
]


def compare(operation, backend, reference):
    both = (operation(each, np.random.default_rng(0)) for each in (backend, reference))
    for found, expected in zip(*both, strict=True):
        np.testing.assert_array_equal(found, expected)
