import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import gpuwedge as gw
from gpuwedge._graphs import diagnostics
from tests.conftest import need

VERSION_1 = Path(__file__).parents[1] / "data" / "graph-v1.npz"


def test_a_graph_cannot_be_changed_even_after_pickling():
    edges = np.array([[0, 1], [1, 2]])
    graph = gw.Graph(edges, 3)
    edges[0, 1] = 2
    for each in (graph, pickle.loads(pickle.dumps(graph))):
        assert (each.edges.tolist(), each.lengths, each.levels.tolist()) == (
            [[0, 1], [1, 2]],
            None,
            [1, 1],
        )
        with pytest.raises(ValueError, match="read-only"):
            each.edges[0, 0] = 2
        with pytest.raises(AttributeError):
            each.n_nodes = 9


@pytest.mark.parametrize(("n", "k"), [(5, 1), (12, 2), (29, 4), (30, 5), (99, 5)])
def test_the_default_k_shrinks_with_the_sample(n, k):
    assert gw.build_graph(range(n)).k == k


def test_adjacency_matrices_round_trip(rng):
    graph = gw.build_graph(rng.normal(size=(30, 2)), "knn")
    matrix = graph.to_sparse()
    assert np.array_equal(matrix.sum(axis=1), graph.degrees)
    for form in (matrix, matrix.toarray(), sparse.triu(matrix), matrix.tobsr((2, 2)) * 0.3):
        assert np.array_equal(gw.Graph.from_adjacency(form).edges, graph.edges)
    with pytest.raises(ValueError, match="square"):
        gw.Graph.from_adjacency(np.ones((2, 3)))
    with pytest.raises(ValueError, match="NaN at row 0, column 1"):
        gw.Graph.from_adjacency([[0, np.nan], [1, 0]])


@pytest.mark.parametrize("mode", ["connectivity", "distance"])
def test_scikit_learns_neighbour_graph_is_ours(mode, rng):
    make = need("sklearn.neighbors").kneighbors_graph
    data = rng.normal(size=(80, 6))
    theirs = gw.Graph.from_adjacency(make(data, 4, mode=mode))
    assert np.array_equal(theirs.edges, gw.build_graph(data, "knn", k=4).edges)
    twins = gw.Graph.from_adjacency(make([[0], [0], [5], [5]], 1, mode=mode))
    assert twins.edges.tolist() == [[0, 1], [2, 3]]


def test_networkx_graphs():
    nx = need("networkx")
    assert gw.Graph.from_networkx(nx.Graph([(2, 0), (0, 1)])).edges.tolist() == [[0, 1], [0, 2]]
    named = nx.MultiDiGraph([("b", "a"), ("a", "b"), ("a", "a"), ("a", "c")])
    named.add_node("alone")
    assert gw.Graph.from_networkx(named) == gw.Graph([(0, 1), (1, 2)], 4)


def test_diagnostics_equal_their_definitions(rng):
    graph = gw.build_graph(rng.normal(size=(40, 8)), k=2)
    edges = [frozenset(edge) for edge in graph.edges.tolist()]
    a = [[f for f in edges if e & f] for e in edges]
    b = [{g for f in near for g in edges if f & g} for near in a]
    found, size = graph.diagnostics(), len(edges)
    assert found.sum_a_squared == sum(len(x) ** 2 for x in a)
    assert found.sum_ab == sum(len(x) * len(y) for x, y in zip(a, b, strict=True))
    assert found.sum_a_squared_normalized == pytest.approx(found.sum_a_squared / (size * 40**0.5))
    assert found.sum_ab_normalized == pytest.approx(found.sum_ab / size**1.5)
    assert found.flatness == pytest.approx(40 * graph.degrees.var())
    assert (found.max_degree, found.sum_ab_estimated) == (graph.degrees.max(), False)


def test_a_sampled_diagnostic_says_so_and_is_within_its_error(rng, monkeypatch):
    graph = gw.build_graph(rng.normal(size=(600, 60)), rng=0)
    exact = graph.diagnostics()
    monkeypatch.setattr(diagnostics, "_EXACT_WORK", 0)
    sampled = graph.diagnostics()
    assert (exact.sum_ab_estimated, sampled.sum_ab_estimated) == (False, True)
    assert (
        abs(sampled.sum_ab - exact.sum_ab) < 4 * sampled.sum_ab_standard_error < exact.sum_ab / 20
    )


def test_diagnostics_of_a_large_star():
    n = 100_000
    found = gw.Graph(np.arange(1, n)[:, None] * [0, 1], n).diagnostics()
    assert found.sum_a_squared == (n - 1) ** 3
    assert found.sum_ab == pytest.approx((n - 1) ** 3)


def test_saved_graphs_come_back_whole(tmp_path, rng):
    built = gw.build_graph(rng.normal(scale=[1, 99], size=(30, 2)), rng=2**70)
    for graph in (built, gw.Graph([(0, 2)], 5), gw.Graph([], 5)):
        graph.save(tmp_path / "graph")
        found = gw.Graph.load(tmp_path / "graph")
        assert (found, found._origin) == (graph, graph._origin)
    assert [path.name for path in tmp_path.iterdir()] == ["graph"]


def test_a_version_1_file_opens():
    graph = gw.Graph.load(VERSION_1)
    assert (graph.kind, graph.k, graph.metric, graph.seed, graph.n_nodes) == (
        "mst",
        2,
        "euclidean",
        1,
        5,
    )
    assert graph.edges.tolist() == [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3], [2, 4], [3, 4]]
    assert graph.lengths.tolist() == [1, 3, 7, 2, 6, 4, 12, 8]
    assert graph.levels.tolist() == [1, 2, 2, 1, 2, 1, 2, 1]


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "graph.npz"
    path.write_bytes(b"old")

    def fail(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        gw.Graph([(0, 1)], 2).save(path)
    assert [(each.name, each.read_bytes()) for each in tmp_path.iterdir()] == [
        ("graph.npz", b"old")
    ]


def test_damage_anywhere_is_an_error_or_harmless(tmp_path):
    whole, path, expected = VERSION_1.read_bytes(), tmp_path / "g.npz", gw.Graph.load(VERSION_1)
    flipped = [
        whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(0, len(whole), 7)
    ]
    messages = []
    for damaged in [b"", b"text", whole[:-30], whole[:200], *flipped]:
        path.write_bytes(damaged)
        try:
            assert gw.Graph.load(path) == expected
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 100
    assert all("g.npz is damaged" in message for message in messages)


def test_newer_and_foreign_files_are_refused(tmp_path):
    path = tmp_path / "g.npz"
    np.savez(path, header=json.dumps({"format": "gpuwedge graph", "version": 4}))
    with pytest.raises(ValueError, match="newer gpuwedge"):
        gw.Graph.load(path)
    np.savez(path, header=np.array([{}], object))
    with pytest.raises(ValueError, match="no graph"):
        gw.Graph.load(path)


def test_weights_and_names_are_saved(tmp_path, rng):
    frame = need("pandas").DataFrame(rng.normal(size=(30, 2)), [f"é{at}" for at in range(30)])
    built = gw.build_graph(frame, "knn", k=4, weights="rank")
    for graph in (built, gw.Graph([(0, 2), (1, 2)], 5, [0.1, 3])):
        graph.save(tmp_path / "graph")
        for found in (gw.Graph.load(tmp_path / "graph"), pickle.loads(pickle.dumps(graph))):
            assert (found, found.row_names) == (graph, graph.row_names)
            assert found.up_to(1) == graph.up_to(1)


def test_a_version_1_file_of_neighbours_opens():
    graph = gw.Graph.load(VERSION_1.with_name("graph-v1-knn.npz"))
    assert (graph.kind, graph.weights, graph.approximate) == ("knn", None, False)
    assert graph.up_to(1).degrees.min() == 1
