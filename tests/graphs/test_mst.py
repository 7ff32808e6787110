import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.spatial.distance import squareform

import gpuwedge as gw
from gpuwedge._backends.choose import choose
from gpuwedge._backends.protocol import Bounds
from gpuwedge._core.order import sort_edges
from gpuwedge._core.run import Run
from gpuwedge._distances import bounds, search
from gpuwedge._distances.candidates import Candidates
from gpuwedge._distances.metrics import METRICS
from gpuwedge._graphs.known import sift
from tests.conftest import need
from tests.reference import datasets, euclidean, kruskal, levels_of, neighbours

DATA = datasets(100, np.random.default_rng(1))
LARGER = datasets(420, np.random.default_rng(2))


@pytest.mark.parametrize("name", DATA)
def test_both_algorithms_return_kruskals_edges(place, name):
    matrix = euclidean(DATA[name])
    expected = kruskal(matrix, 3, seed=7)
    for algorithm, budget in [("prim", None), ("boruvka", None), ("boruvka", "400kB")]:
        graph = place.graph(DATA[name], k=3, algorithm=algorithm, rng=7, working_memory=budget)
        assert levels_of(graph) == expected
        assert np.array_equal(graph.lengths, matrix[tuple(graph.edges.T)])


@pytest.mark.parametrize("name", DATA)
def test_nearest_neighbours_are_exact(place, name):
    graph = place.graph(DATA[name], "knn", k=4, rng=3, working_memory="600kB")
    assert levels_of(graph) == neighbours(euclidean(DATA[name]), 4, seed=3)


@pytest.mark.parametrize("name", LARGER)
@pytest.mark.parametrize("tree", [False, True])
@pytest.mark.slow
def test_threads_tiles_and_the_tree_change_nothing(name, tree, monkeypatch):
    need("numba")
    monkeypatch.setattr(search, "prefers_tree", lambda n, d: tree)
    matrix = euclidean(LARGER[name])
    expected = kruskal(matrix, 6, seed=1)
    for workers, budget in [(1, None), (3, "300kB")]:
        options = {
            "k": 6,
            "rng": 1,
            "backend": "numba",
            "workers": workers,
            "working_memory": budget,
        }
        assert levels_of(gw.build_graph(LARGER[name], **options)) == expected
    assert levels_of(gw.build_graph(LARGER[name], "knn", **options)) == neighbours(matrix, 6, 1)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", ["real", "binary"])
def test_every_metric_gives_the_graph_of_its_matrix(place, metric, kind, rng):
    data = rng.normal(size=(70, 35))
    if kind == "binary":
        data = np.column_stack([data[:, :6] > 0, np.ones(70), np.zeros(70)]).astype(np.uint8)
    matrix = gw.pairwise_distances(data, metric=metric, backend="numpy")
    graph = place.graph(data, k=2, metric=metric, algorithm="boruvka", rng=5)
    assert levels_of(graph) == kruskal(matrix, 2, seed=5)
    assert np.array_equal(graph.lengths, matrix[tuple(graph.edges.T)])


@pytest.mark.parametrize("metric", ["sqeuclidean", "cosine", "cityblock", "chebyshev"])
def test_the_tree_serves_other_metrics(metric, rng, monkeypatch):
    need("numba")
    monkeypatch.setattr(search, "prefers_tree", lambda n, d: True)
    data = rng.integers(1, 9, size=(300, 3)) / 7
    graph = gw.build_graph(data, k=3, metric=metric, backend="numba", rng=5)
    assert levels_of(graph) == kruskal(gw.pairwise_distances(data, metric=metric), 3, seed=5)


@pytest.mark.parametrize("budget", [None, "700kB"])
@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
def test_long_rows_are_screened_in_chunks(place, budget, dtype, rng):
    data = rng.uniform(0, 255, size=(24, 2100)).astype(dtype)
    graph = place.graph(data, k=3, algorithm="boruvka", rng=0, working_memory=budget)
    assert levels_of(graph) == kruskal(euclidean(data), 3, seed=0)


@pytest.mark.parametrize("tight", [20, 70])
def test_long_rows_are_read_whole_once_for_each_precision(tight, rng, monkeypatch):
    data, passes, fill = rng.normal(size=(100, 2100)), [], bounds.fill
    data[-tight:] = data[-tight:] * 1e-3 + rng.choice([-9, 9], (tight, 1))  # beyond float32
    data[:tight:4] *= 0.8  # hubs, which need further rounds
    monkeypatch.setattr(bounds, "fill", lambda *arguments: passes.append(fill(*arguments)))
    graph = gw.build_graph(data, k=2, rng=0, backend="numpy")
    assert levels_of(graph) == kruskal(euclidean(data), 2, seed=0)
    assert len(passes) == (1 if tight == 20 else 2)


@pytest.mark.parametrize("algorithm", ["prim", "boruvka"])
def test_precomputed_distances_square_or_condensed(place, algorithm):
    matrix = euclidean(DATA["binary"][:60])
    for form in (matrix, squareform(matrix)):
        graph = place.graph(form, k=2, metric="precomputed", algorithm=algorithm, rng=2)
        assert levels_of(graph) == kruskal(matrix, 2, seed=2)


_VALUES = st.one_of(st.integers(-2, 2).map(float), st.floats(-1e6, 1e6, width=32))


@given(
    data=arrays(np.float64, st.tuples(st.integers(2, 45), st.integers(1, 4)), elements=_VALUES),
    k=st.integers(1, 12),
    seed=st.integers(0, 2**63),
    algorithm=st.sampled_from(["prim", "boruvka"]),
)
def test_any_small_data_gives_kruskals_edges(data, k, seed, algorithm):
    k = min(k, len(data) - 1)
    graph = gw.build_graph(data, k=k, algorithm=algorithm, rng=seed, working_memory=1)
    assert levels_of(graph) == kruskal(euclidean(data), k, seed)


@given(
    st.lists(
        st.tuples(
            st.sampled_from([0, -0.0, 1, 1 + 2**-52, 1e300]),
            st.integers(0, 7) | st.integers(0, 2**64 - 1),
        )
    )
)
def test_the_fast_sort_is_a_lexicographic_one(entries):
    lengths = np.array([entry[0] for entry in entries], float)
    hashes = np.array([entry[1] for entry in entries], np.uint64)
    expected = np.lexsort((hashes, lengths))
    assert np.array_equal(sort_edges(lengths, hashes.take), expected)
    with mock.patch("gpuwedge._core.order._PIECE", 2):
        assert np.array_equal(sort_edges(lengths, hashes.take, threads=2), expected)


@given(st.integers(0, 10**6), st.booleans())
def test_the_compiled_sift_picks_the_same_edges(seed, first_lists):
    need("numba")
    rng, key = np.random.default_rng(seed), np.uint64(seed)

    def bounds(size):  # of few lengths, so that the hashes often decide
        return Bounds(rng.integers(4, size=size) * 1.0, rng.integers(2**64, size=size, dtype="u8"))

    rows, ids = rng.permutation(30)[:20].astype("i4"), rng.integers(-1, 30, (20, 6), dtype="i4")
    lists = Candidates(rows, rng.integers(4, size=ids.shape) * 1.0, ids, *bounds(20))
    arguments = lists, bounds(30), bounds(0 if first_lists else 30), key
    found = choose(Run(backend="numba"), None, 1).sift(*arguments)
    assert all(map(np.array_equal, found, sift(*arguments)))


@pytest.mark.parametrize("kind", ["mst", "knn", "mdp"])
def test_up_to_equals_building_with_that_k(kind):
    if kind == "mdp":
        need("rustworkx")
    full = gw.build_graph(DATA["binary"], kind, k=4, rng=1)
    for k in (1, 3, 4):
        assert full.up_to(k) == gw.build_graph(DATA["binary"], kind, k=k, rng=1)
    assert full.up_to(3) != full


def test_far_clusters_are_joined_through_their_gaps(place, rng):
    data = rng.normal(size=(200, 9)) + 20 * rng.normal(size=(3, 9))[np.arange(200) % 3]
    assert levels_of(place.graph(data, k=2, rng=0)) == kruskal(euclidean(data), 2, seed=0)


def test_duplicates_make_no_hub():
    assert gw.build_graph(np.zeros((500, 2)), k=1, rng=0).degrees.max() < 15


def _peak(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_boruvka_holds_no_square_matrix(rng):
    data = rng.normal(size=(6000, 20))
    gw.build_graph(data[:300])
    assert _peak(lambda: gw.build_graph(data, working_memory="8MB")) < 6000**2


@pytest.mark.parametrize("backend", ["auto", "numpy"])
@pytest.mark.slow
def test_a_memory_map_streams_without_a_copy(tmp_path, rng, backend):
    stack = np.lib.format.open_memmap(tmp_path / "stack.npy", "w+", np.uint8, (300, 256, 256))
    stack[:] = rng.integers(256, size=stack.shape, dtype=np.uint8)
    expected = gw.build_graph(np.array(stack), rng=0)
    found = []
    run = {"backend": backend, "workers": 2, "working_memory": "8MB"}
    peak = _peak(lambda: found.append(gw.build_graph(stack, rng=0, **run)))
    assert found == [expected]
    assert peak < stack.nbytes / 2
