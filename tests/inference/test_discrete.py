"""Repeated observations against gTests' values, and against the graph of all observations."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import gpuwedge as gw
from gpuwedge._inference.edge_tests import two_samples
from tests.inference.designs import KINDS, assert_level, small_design, tiny_designs
from tests.inference.test_weights import assert_equals_enumeration, assert_equals_r, cases_of
from tests.reference import euclidean, nearest_links


@pytest.mark.parametrize(("case", "method"), cases_of("repeated"))
def test_statistics_equal_gtests(case, method, monkeypatch):
    x, y = np.split(np.array(case["data"]), case["sizes"][:1])
    result = gw.discrete_test(x, y, method=method, k=case["k"], kappa=case["kappa"])
    if case["graph"] == "nnl":
        assert result.graph.edges.tolist() == case["edges"]
    else:  # R broke this graph's ties in its own way
        graph = gw.Graph(case["edges"], len(case["values"]))
        monkeypatch.setattr(two_samples, "_graph_of_values", lambda *_: (graph, result._value_of))
        result = gw.discrete_test(x, y, method=method, n_resamples=99)
    assert_equals_r(result, case["variants"][method])


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(2, 70), st.sampled_from([1, 0.1]))
def test_the_graph_follows_the_definition(seed, k, n, step):
    data = np.random.default_rng(seed).integers(4, size=(n, 3)) * step
    values = np.unique(data, axis=0)
    with tiny_designs():
        graph = gw.discrete_test(data, data, k=k, n_resamples=1).graph
    assert list(map(tuple, graph.edges.tolist())) == nearest_links(euclidean(values), k)


def expanded(data, graph, method):
    """Return the weights between all observations."""
    _, value_of, copies = np.unique(data, axis=0, return_inverse=True, return_counts=True)
    linked = graph.to_sparse().toarray()
    weights = linked + np.eye(len(copies))
    if method == "average":
        weights = linked / np.outer(copies, copies) + np.diag(2 / copies)
    return weights[np.ix_(value_of, value_of)] * (1 - np.eye(len(data)))


@given(st.integers(0, 10**6), st.sampled_from(["average", "union"]), st.integers(1, 9))
@pytest.mark.parametrize("kind", KINDS)
def test_all_equals_enumeration(kind, seed, method, values):
    rng = np.random.default_rng(seed)
    groups, design = small_design(kind, 2, rng)
    order = np.argsort(groups, kind="stable")
    design = {name: None if each is None else each[order] for name, each in design.items()}
    groups, data = groups[order], rng.integers(values, size=(len(groups), 1))
    with tiny_designs():
        result = gw.discrete_test(
            data[groups == 0], data[groups == 1], method=method, k=1, **design
        )
    assert_equals_enumeration(result, expanded(data, result.graph, method), groups, design)


def test_no_statistic_depends_on_the_seed_the_row_order_or_the_container(rng):
    x, y = rng.integers(3, size=(2, 60, 3))
    expected = gw.discrete_test(x, y, rng=0)
    for found in (
        gw.discrete_test(x[::-1], rng.permutation(y), rng=1),
        gw.discrete_test(sparse.csr_array(x), sparse.csr_array(y), rng=2),
        gw.discrete_test(x, y, metric=lambda a, b: np.linalg.norm(a - b), rng=3),
    ):
        for name, test in expected.tests.items():
            assert found.tests[name].statistic == pytest.approx(test.statistic, rel=1e-10)


def test_values_at_distance_zero_are_one_value():
    x, y = [[1, 2], [3, 6], [0, 1], [1, 0]] * 5, [[2, 4], [5, 0], [1, 1]] * 5
    assert gw.discrete_test(x, y, k=1, metric="cosine").graph.n_nodes == 4


def test_all_back_ends_agree_bit_for_bit(place, rng):
    x, y = rng.integers(4, size=(2, 50, 2))
    found = gw.discrete_test(*map(place.put, (x, y)), n_resamples=600, rng=1, backend=place.backend)
    expected = gw.discrete_test(x, y, n_resamples=600, rng=1, backend="numpy")
    assert found == expected
    assert np.array_equal(*(r.tests["maxtype"].null_distribution for r in (found, expected)))


@pytest.mark.slow
def test_the_level_holds_on_very_unequal_sizes(rng):
    pvalues = []
    for seed in range(400):
        x, y = np.split(rng.poisson(1, size=(205, 3)), [5])
        options = {"method": ["average", "union"][seed % 2], "n_resamples": 99, "rng": seed}
        pvalues.append([t.pvalue for t in gw.discrete_test(x, y, **options).tests.values()])
    assert_level(pvalues)


@pytest.mark.parametrize("design", ["none", "strata", "subjects"])
@pytest.mark.slow
def test_many_rows_of_few_values_need_little_memory(design, rng):
    x, y = rng.integers(10, size=(2, 50_000, 2))
    options = {} if design == "none" else {design: np.arange(100_000) // 2}
    if design == "strata":
        options["strata"] %= 500
    gw.discrete_test(x, y, n_resamples=99, rng=0)  # loads the kernels
    tracemalloc.start()
    result = gw.discrete_test(x, y, n_resamples=99, rng=0, **options)
    assert abs(result.local_scores).max() < 6
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.graph.n_nodes, peak < 150e6) == (100, True)


def test_the_plain_test_names_this_one_where_rows_repeat(rng):
    repeated, distinct = (rng.integers(top, size=(2, 60, 2)) for top in (5, 1000))
    assert "discrete_test" in gw.two_sample_test(*repeated).notes[0]
    assert not gw.two_sample_test(*distinct).notes


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([1], {}, "at least two"),
        ([1, np.nan, 2], {}, "NaN in row 1 of x"),
        ([1, 2], {"method": "mean"}, "method must be one of"),
        ([1, 2], {"k": 0}, "k must be"),
        ([0, 0, 1], {"metric": "cosine"}, "row 0 of x"),
    ],
)
def test_bad_input_is_refused(x, options, message):
    with pytest.raises(ValueError, match=message):
        gw.discrete_test(x, [1, 2, 2, 3], **options)


def test_standardizing_weighs_each_value_by_its_copies():
    values = np.array([[0, 0], [1, 0], [0, 1], [3, 1]])
    data = np.repeat(values, [40, 1, 40, 1], axis=0)
    graph = gw.discrete_test(data[::2], data[1::2], k=1, standardize=True, rng=0).graph
    scaled = np.unique(data, axis=0) / data.std(axis=0, ddof=1)
    ends = scaled[graph.edges]
    np.testing.assert_allclose(graph.lengths, np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1), 1e-6)
