"""Weighted graphs against rgTest's values, and against enumeration."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import gpuwedge as gw
from gpuwedge._graphs.graph import WEIGHTS
from tests.conftest import need
from tests.inference.designs import KINDS, assert_level, small_design, tiny_designs
from tests.reference import arrangements, mahalanobis, tables, tail_share, z_scores

CASES = json.loads((Path(__file__).parents[1] / "data/weighted_cases.json").read_text())["cases"]


def cases_of(*methods):
    return [
        pytest.param(case, name, id=f"{case['id']}-{name}")
        for case in CASES
        for name in case["variants"]
        if case["method"] in methods
    ]


def assert_equals_r(result, expected, tolerance=1e-9):
    moments = expected["moments"]
    for side in "12":
        count = result.counts[f"R{side}"]
        wanted = [moments[name + side] for name in ("R", "mean", "var")]
        assert [count.value, count.mean, count.sd**2] == pytest.approx(wanted, rel=tolerance)
    for name, found in result.tests.items():
        wanted = (expected["tests"] | expected["derived"])[name]
        assert found.statistic == pytest.approx(wanted["statistic"], rel=tolerance, abs=1e-12)
        assert found.pvalue_asymptotic == pytest.approx(wanted["pvalue"], rel=tolerance, abs=1e-12)


@pytest.mark.parametrize(("case", "name"), cases_of("weights", "rank", "degree"))
def test_statistics_equal_rgtests(case, name):
    expected, rule = case["variants"][name], {"given": None, "induced": "rank"}
    weights = rule.get(name, f"degree_{name}")
    graph = gw.build_graph(case["data"], case["graph"], k=case["k"], weights=weights)
    assert graph.edges.tolist() == case["edges"]
    if name == "given":
        graph = gw.Graph(graph.edges, graph.n_nodes, expected["weights"])
    if "weights" in expected:
        assert graph.weights.tolist() == expected["weights"]
    result = gw.edge_count_test(graph, np.repeat([0, 1], case["sizes"]), kappa=case["kappa"])
    assert_equals_r(result, expected, 1e-5 if name in ("geometric", "arithmetic") else 1e-9)


def assert_equals_enumeration(result, weights, groups, design):
    """Compare a two-sample result with all permutations of a matrix of weights."""
    everything = arrangements(groups, **design)
    own = np.flatnonzero((everything == groups).all(axis=1)).item()
    sums = tables(weights, everything)
    r1, r2 = sums[:, 0, 0], sums[:, 1, 1]
    units = np.arange(len(groups)) if design["subjects"] is None else design["subjects"]
    m, n = (len(set(units[groups == side])) for side in (0, 1))
    weighted, difference = z_scores(n * r1 + m * r2), z_scores(r1 - r2)
    expected = {
        "original": z_scores(r1 + r2),
        "weighted": weighted,
        "weighted_minvar": z_scores((n - 1) * r1 + (m - 1) * r2),
        "generalized": mahalanobis(np.column_stack([r1, r2]))[0],
        "maxtype": np.maximum(weighted, abs(difference)) if difference.any() else weighted,
    }
    assert (result.exact, result.n_resamples) == (True, len(everything))
    for name, values in (("R1", r1), ("R2", r2)):
        count = result.counts[name]
        wanted = [values[own], values.mean(), values.std()]
        assert [count.value, count.mean, count.sd] == pytest.approx(wanted, abs=1e-6)
    for name, values in expected.items():
        sign = -1 if name == "original" else 1
        assert result.tests[name].statistic == pytest.approx(sign * values[own], abs=1e-5), name
        assert result.tests[name].pvalue == pytest.approx(tail_share(values, own)), name
    for row in range(len(groups)):
        alike = everything[everything[:, row] == groups[row]] == groups[row]
        scores = alike @ weights[row]
        observed, sd = (groups == groups[row]) @ weights[row], scores.std()
        wanted = (observed - scores.mean()) / sd if sd > 1e-9 else 0
        assert result.local_scores[row] == pytest.approx(wanted, abs=1e-5)


def small_weights(shape, n, rng):
    """Return a symmetric matrix. The last three shapes leave a part without variance."""
    node, effects = np.arange(n), rng.integers(5, size=n) / 10
    matrix = {
        "real": rng.random((n, n)) * (rng.random((n, n)) < 0.5),
        "tenths": rng.integers(4, size=(n, n)) / 10,
        "star": (node[:, None] == 0) * effects,
        "sums": effects[:, None] + effects,
        "ring": 0.3 * np.isin(node - node[:, None], [1, n - 1]),
    }[shape]
    return np.triu(matrix, 1) + np.triu(matrix, 1).T


SHAPES = ["real", "tenths", "star", "sums", "ring"]


@given(st.integers(0, 10**6), st.sampled_from(SHAPES))
@pytest.mark.parametrize("kind", KINDS)
def test_random_weights_equal_enumeration(kind, seed, shape):
    rng = np.random.default_rng(seed)
    groups, design = small_design(kind, 2, rng)
    weights = small_weights(shape, len(groups), rng)
    with tiny_designs():
        result = gw.edge_count_test(gw.Graph.from_adjacency(weights, True), groups, **design)
    assert_equals_enumeration(result, weights, groups, design)


@pytest.mark.parametrize("weights", ["rank", "degree_geometric"])
def test_all_back_ends_agree_bit_for_bit(place, weights, rng):
    x, y = rng.normal(size=(2, 40, 4))
    options = {"weights": weights, "graph": "knn", "n_resamples": 600, "rng": 1}
    found = place.two_sample(x, y, strata=np.arange(80) % 3, **options)
    expected = gw.two_sample_test(x, y, strata=np.arange(80) % 3, backend="numpy", **options)
    assert found == expected
    assert np.array_equal(*(r.tests["maxtype"].null_distribution for r in (found, expected)))


@pytest.mark.parametrize("kind", ["mst", "knn", "mdp"])
@pytest.mark.parametrize("weights", WEIGHTS)
def test_a_sweep_equals_building_each_k(kind, weights, rng):
    data, labels = rng.integers(9, size=(40, 3)), np.arange(40) < 15
    options = {"n_resamples": 99, "rng": 0}
    sweep = gw.sweep_k(gw.build_graph(data, kind, k=3, weights=weights, rng=0), labels, **options)
    for k, found in sweep.results.items():
        graph = gw.build_graph(data, kind, k=k, weights=weights, rng=0)
        assert found == gw.edge_count_test(graph, labels, **options)


def test_equal_weights_change_nothing_and_only_they_have_a_corrected_pvalue(rng):
    graph, labels = gw.build_graph(rng.normal(size=(40, 3))), np.arange(40) < 15
    plain, scaled, uneven = (
        gw.edge_count_test(gw.Graph(graph.edges, 40, weights), labels, rng=0)
        for weights in (None, np.full(195, 0.1), graph.levels)
    )
    assert scaled.to_dict()["tests"] == plain.to_dict()["tests"]
    assert scaled.effect_size == plain.effect_size
    assert plain.tests["weighted"].pvalue_corrected > 0
    assert uneven.tests["weighted"].pvalue_corrected is None


@pytest.mark.slow
def test_the_level_holds_on_ties_and_very_unequal_sizes(rng):
    pvalues = []
    for seed in range(400):
        x, y = np.split(rng.integers(3, size=(104, 3)), [4])
        options = {"weights": WEIGHTS[seed % 4], "n_resamples": 99, "rng": seed}
        pvalues.append([t.pvalue for t in gw.two_sample_test(x, y, **options).tests.values()])
    assert_level(pvalues)


def test_adjacency_matrices_and_networks_keep_their_weights(rng):
    matrix = small_weights("real", 9, rng)
    network = need("networkx").from_numpy_array(matrix)
    for graph in (
        gw.Graph.from_adjacency(matrix, weighted=True),
        gw.Graph.from_adjacency(sparse.csr_array(matrix), weighted=True),
        gw.Graph.from_networkx(network, weight="weight"),
    ):
        assert np.array_equal(graph.to_sparse().toarray(), matrix)
    assert gw.Graph.from_adjacency(matrix).weights is None
    assert gw.Graph.from_networkx(network).weights is None


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1, 1], "-1"),
        ([1, np.nan, 1], "NaN|nan"),
        ([1, np.inf, 1], "inf"),
        ([1, 2], "3"),
        ([1, 2, 3], "twice|different"),
        (["a", "b", "a"], "text"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gw.Graph([(0, 1), (1, 2), (1, 0)], 4, weights)
