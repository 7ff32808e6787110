"""Approximate graphs. The blocks are made small here, so that small data has many."""

import re
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import gpuwedge as gw
from gpuwedge._core import messages
from gpuwedge._graphs import approximate
from gpuwedge._graphs.approximate import blocks_of
from tests.conftest import need
from tests.reference import datasets, euclidean, levels_of, neighbours

DATA = datasets(420, np.random.default_rng(4))


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(approximate, "BLOCK", 64)
    monkeypatch.setattr(approximate, "_FEW_BLOCKS", 1)
    monkeypatch.setattr(approximate, "_LANDMARKS", 16)


def assert_spanning(graph):
    assert len(np.unique(graph.edges, axis=0)) == len(graph.edges)
    for level in range(1, graph.k + 1):
        tree = gw.Graph(graph.edges[graph.levels == level], graph.n_nodes)
        assert len(tree.edges) == graph.n_nodes - 1
        assert connected_components(tree.to_sparse())[0] == 1


@pytest.mark.parametrize("name", DATA)
@pytest.mark.slow
def test_each_layer_spans_all_rows_whatever_the_threads_and_the_budget(name):
    need("numba")
    options = {"k": 3, "approximate": True, "rng": 0}
    graph = gw.build_graph(DATA[name], backend="numpy", **options)
    if name != "hub":  # whose first tree takes all its edges
        assert_spanning(graph)
    assert np.array_equal(graph.lengths, euclidean(DATA[name])[tuple(graph.edges.T)])
    for workers, budget in [(1, None), (3, "100kB")]:
        run = {"backend": "numba", "workers": workers, "working_memory": budget}
        assert gw.build_graph(DATA[name], **run, **options) == graph


def test_every_back_end_gives_the_same_graph(place):
    data, options = DATA["clustered"][:150], {"k": 1, "approximate": True, "rng": 1}
    assert place.graph(data, **options) == gw.build_graph(data, backend="numpy", **options)


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize("name", ["gaussian", "binary", "tight far clusters"])
def test_lists_hold_exactly_the_nearest_that_were_met(name, backend, monkeypatch):
    need(backend)
    met = np.full((420, 420), np.inf)

    def watched(*arguments):
        found = blocks_of(*arguments)
        assert np.array_equal(np.sort(np.concatenate(found)), np.arange(420))
        for block in found:
            met[np.ix_(block, block)] = 0
        return found

    monkeypatch.setattr(approximate, "blocks_of", watched)
    graph = gw.build_graph(DATA[name], "knn", k=4, approximate=True, rng=2, backend=backend)
    assert levels_of(graph) == neighbours(euclidean(DATA[name]) + met, 4, seed=2)
    assert np.isinf(met).mean() > 0.2


@pytest.mark.parametrize(
    "metric",
    ["euclidean", "cosine", "correlation", "cityblock", "jaccard", "braycurtis", "canberra"],
)
def test_other_metrics_and_sparse_rows_keep_most_edges(metric, rng):
    need("numba")
    place = rng.random((300, 1))
    data = rng.poisson(9 * (abs(place - np.linspace(0, 1, 400)) < 0.02))
    options = {"kind": "knn", "k": 3, "metric": metric, "rng": 0}
    graph = gw.build_graph(sparse.csr_array(data), approximate=True, backend="numba", **options)
    assert graph == gw.build_graph(data, approximate=True, backend="numpy", **options)
    assert len(levels_of(graph).keys() & levels_of(gw.build_graph(data, **options))) > 0.8 * len(
        graph.edges
    )


def test_precomputed_and_callable_distances():
    data, options = DATA["gaussian"][:150, 0], {"k": 1, "approximate": True, "rng": 0}
    graph = gw.build_graph(data.tolist(), metric=lambda a, b: abs(a - b), **options)
    assert graph == gw.build_graph(abs(data[:, None] - data), metric="precomputed", **options)
    assert_spanning(graph)


ORDERED = {  # the first half is sample 1, so a graph that follows the row order rejects
    "equal rows": lambda rng: np.zeros((200, 2)),
    "few values, sorted in each sample": lambda rng: np.sort(
        rng.integers(3, size=(2, 100))
    ).ravel(),
    "sorted in each sample": lambda rng: np.sort(rng.normal(size=(2, 100))).ravel(),
}


@pytest.mark.parametrize("name", ORDERED)
@pytest.mark.slow
def test_row_order_does_not_leak_the_labels(name):
    trials, scores = 120, []
    for seed in range(trials):
        x, y = np.split(ORDERED[name](np.random.default_rng(seed)), 2)
        found = gw.two_sample_test(x, y, k=1, approximate=True, n_resamples=0, rng=seed, workers=1)
        scores.append(found.statistic)
    assert abs(np.mean(scores)) < 3.5 / trials**0.5
    assert np.mean(np.array(scores) > 1.645) < 0.05 + 3.5 * (0.05 * 0.95 / trials) ** 0.5


def test_the_graph_its_file_and_the_results_say_so(tmp_path):
    x, y = np.split(DATA["gaussian"], 2)
    options = {"approximate": True, "n_resamples": 99, "rng": 0}
    for result in (
        gw.two_sample_test(x, y, **options),
        gw.multiscale_test(x, y, **options),
        gw.k_sample_test(DATA["gaussian"], np.arange(420) % 3, **options),
    ):
        assert "approximate" in str(result)
        result.graph.save(tmp_path / "graph.npz")
        assert gw.Graph.load(tmp_path / "graph.npz").approximate
    assert not gw.build_graph(x).approximate
    with pytest.raises(ValueError, match="'mst' or 'knn'"):
        gw.build_graph(x, "mdp", approximate=True)


def test_a_memory_map_streams_without_a_copy(tmp_path, rng):
    stack = np.lib.format.open_memmap(tmp_path / "stack.npy", "w+", np.float32, (2000, 2000))
    stack[:] = rng.normal(size=(2000, 3)) @ rng.normal(size=(3, 2000))
    options = {"k": 1, "approximate": True, "rng": 0, "working_memory": "4MB", "workers": 1}
    expected = gw.build_graph(np.array(stack), **options)
    tracemalloc.start()
    found = gw.build_graph(stack, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == expected
    assert peak < stack.nbytes / 2


def test_a_long_exact_graph_gives_its_time_and_names_the_option(monkeypatch, capsys):
    clock = iter(range(0, 10**9, 20))
    monkeypatch.setattr(messages, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    gw.build_graph(DATA["gaussian"], progress=True, working_memory="200kB", workers=1)
    assert len(re.findall(r"take about \d+ \w+\. approximate=True", capsys.readouterr().err)) == 1
    gw.build_graph(DATA["gaussian"], progress=False, working_memory="200kB")
    assert not capsys.readouterr().err
