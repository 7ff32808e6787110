"""Several samples against gTestsMulti's values, and against enumeration."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuwedge as gw
from gpuwedge._backends.jobs import group_pairs
from gpuwedge._backends.permutations import Shuffling
from gpuwedge._backends.portable.counts import shuffle_labels
from gpuwedge._core.order import Keys
from gpuwedge._inference.edge_tests import k_samples
from tests.conftest import need
from tests.inference.designs import KINDS, assert_level, small_design, tiny_designs
from tests.inference.test_weights import SHAPES, cases_of, small_weights
from tests.reference import arrangements, mahalanobis, tables, tail_share, z_scores


@pytest.mark.parametrize(("case", "name"), cases_of("ksample"))
def test_statistics_equal_gtestsmultis(case, name):
    labels, expected = np.repeat(range(len(case["sizes"])), case["sizes"]), case["variants"][name]
    result = gw.k_sample_test(case["data"], labels, graph=case["graph"], k=case["k"])
    assert result.observed.tolist() == expected["moments"]["counts"]
    assert result.expected == pytest.approx(np.array(expected["moments"]["means"]), rel=1e-9)
    for test, wanted in expected["tests"].items():
        found = result.tests[test]
        assert found.statistic == pytest.approx(wanted["statistic"], rel=1e-9)
        assert found.pvalue_asymptotic == pytest.approx(wanted["pvalue"], rel=1e-9, abs=1e-12)
        assert found.df == wanted.get("df")


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(SHAPES))
@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize("kind", KINDS)
def test_all_equals_enumeration(kind, size, seed, shape):
    rng = np.random.default_rng(seed)
    groups, design = small_design(kind, size, rng)
    weights = small_weights(shape, len(groups), rng)
    with tiny_designs():
        result = gw.k_sample_test(gw.Graph.from_adjacency(weights, True), groups, **design)
    everything = arrangements(groups, **design)
    own = np.flatnonzero((everything == groups).all(axis=1)).item()
    sums = tables(weights, everything)
    assert (result.exact, result.n_resamples) == (True, len(everything))
    assert result.observed == pytest.approx(sums[own], abs=1e-7)
    assert result.expected == pytest.approx(sums.mean(axis=0), abs=1e-7)
    assert result.z == pytest.approx(z_scores(sums)[own], abs=1e-5)

    entries = sums[:, *group_pairs(size)]
    units = np.arange(len(groups)) if design["subjects"] is None else design["subjects"]
    sizes = np.array([len(set(units[groups == group])) for group in range(size)])
    expected = {
        "weighted": (z_scores(entries[:, :size] @ (1 / (sizes - 1))), None),
        "within": mahalanobis(entries[:, :size]),
        "between": mahalanobis(entries[:, size:]),
        "all": mahalanobis(entries),
    }
    expected["sum"] = expected["within"][0] + expected["between"][0], None
    for name, (values, df) in expected.items():
        found = result.tests[name]
        assert (found.statistic, found.df) == (pytest.approx(values[own], abs=1e-5), df), name
        assert found.pvalue == pytest.approx(tail_share(values, own)), name


@pytest.mark.parametrize("shape", SHAPES)
def test_the_forms_for_many_groups_equal_the_full_ones(shape, rng, monkeypatch):
    graph = gw.Graph.from_adjacency(small_weights(shape, 40, rng), weighted=True)
    labels = np.append(np.arange(14) % 7, rng.integers(7, size=26))
    with tiny_designs():
        expected = gw.k_sample_test(graph, labels, n_resamples=99, rng=0)
        monkeypatch.setattr(k_samples, "MOST_GROUPS_IN_FULL", 2)
        found = gw.k_sample_test(graph, labels, n_resamples=99, rng=0)
    for name, test in expected.tests.items():
        assert found.tests[name].to_dict() == pytest.approx(test.to_dict(), abs=1e-6)


def test_two_groups_are_the_two_sample_test(rng):
    data, labels = rng.normal(size=(70, 4)), np.arange(70) < 20
    found = gw.k_sample_test(data, labels, rng=3)
    expected = gw.two_sample_test(data[:20], data[20:], rng=3)
    for own, other in (("weighted", "weighted_minvar"), ("all", "generalized")):
        assert found.tests[own].statistic == pytest.approx(expected.tests[other].statistic)
        assert found.tests[own].pvalue == expected.tests[other].pvalue


def test_shuffles_are_uniform_within_strata():
    plan = Shuffling.plan(np.array([[1, 1, 1], [2, 0, 1]]), Keys.from_seed(0))
    drawn, times = np.unique(shuffle_labels(plan, 0, 36_000).T, axis=0, return_counts=True)
    assert sorted(drawn.tolist()) == sorted(arrangements(plan.groups, [0, 0, 0, 1, 1, 1]).tolist())
    assert abs(times - 2000).max() < 4 * 2000**0.5


@pytest.mark.parametrize(("size", "weights"), [(3, None), (5, "degree_geometric"), (26, "rank")])
def test_all_back_ends_agree_bit_for_bit(place, size, weights, rng):
    data, labels = rng.normal(size=(80, 4)), np.arange(80) % size
    options = {"weights": weights, "n_resamples": 70, "rng": 1}
    options["strata"] = np.arange(80) // 30 if size == 5 else None
    found = gw.k_sample_test(place.put(data), labels, backend=place.backend, **options)
    expected = gw.k_sample_test(data, labels, backend="numpy", working_memory="1MB", **options)
    assert found == expected
    assert np.array_equal(*(r.tests["all"].null_distribution for r in (found, expected)))


@pytest.mark.slow
def test_more_groups_than_a_byte_can_number(rng):
    graph, labels = gw.build_graph(rng.normal(size=(900, 2))), np.arange(900) % 300
    found, expected = (
        gw.k_sample_test(graph, labels, n_resamples=40, rng=0, backend=name)
        for name in ("auto", "numpy")
    )
    assert found == expected
    assert found.observed[np.triu_indices(300)].sum() == len(graph.edges)


@pytest.mark.slow
def test_the_level_holds_on_ties_and_very_unequal_sizes(rng):
    labels, pvalues = np.repeat([0, 1, 2], [3, 12, 120]), []
    for seed in range(400):
        result = gw.k_sample_test(rng.integers(3, size=(135, 3)), labels, n_resamples=99, rng=seed)
        pvalues.append([test.pvalue for test in result.tests.values()])
    assert_level(pvalues, exact=False)


def test_pairs_are_two_sample_tests_with_holms_adjustment(rng):
    labels, sites = np.array(list("abc") * 30), np.arange(90) // 45
    data = rng.normal(size=(90, 3)) + 0.7 * (labels == "b")[:, None]
    options = {"k": 2, "standardize": True, "weights": "rank", "n_resamples": 999, "rng": 4}
    result = gw.k_sample_test(data, labels, compare="all", strata=sites, **options)
    assert list(result.pairs) == [("a", "b"), ("a", "c"), ("b", "c")]
    for (a, b), pair in result.pairs.items():
        strata = np.append(sites[labels == a], sites[labels == b])
        expected = gw.two_sample_test(
            data[labels == a], data[labels == b], strata=strata, **options
        )
        for name in ("statistic", "pvalue", "effect_size"):
            assert getattr(pair, name) == getattr(expected, name)
    ranked = sorted((pair.pvalue, pair.pvalue_adjusted) for pair in result.pairs.values())
    (p, q, r), adjusted = zip(*ranked, strict=True)
    assert adjusted == pytest.approx([3 * p, max(3 * p, 2 * q), max(3 * p, 2 * q, r)])
    assert result.to_frame().shape == (3, 6)
    assert pickle.loads(pickle.dumps(result)) == result
    assert json.loads(json.dumps(result.to_dict()))["pairs"][0]["a"] == "a"
    assert "adjusted p" in str(result)
    assert "<table>" in result._repr_html_()


def test_pairs_of_a_graph_use_its_sub_graphs(rng):
    graph, labels = gw.build_graph(rng.normal(size=(60, 3))), np.arange(60) // 20
    pairs = gw.k_sample_test(graph, labels, compare=[1], rng=0).pairs
    inner = gw.Graph(graph.edges[graph.edges.max(axis=1) < 40], 40)
    assert list(pairs) == [(0, 1), (2, 1)]
    assert pairs[0, 1].pvalue == gw.edge_count_test(inner, labels[:40], rng=0).pvalue


def test_a_frame_may_name_its_columns(rng):
    data, labels, sites = rng.normal(size=(60, 2)), np.arange(60) % 3, np.arange(60) // 30
    frame = need("pandas").DataFrame(data).assign(drug=labels, site=sites)
    found = gw.k_sample_test(frame, "drug", strata="site", rng=0)
    assert found == gw.k_sample_test(data, labels, strata=sites, rng=0)
    with pytest.raises(ValueError, match="no column 'dose'"):
        gw.k_sample_test(frame, "dose")


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        ("aaabbbbbc", {}, "'c'"),
        ("aaaaaaaaa", {}, "'a'"),
        ("aaabbbccc", {"compare": ["d"]}, "'a', 'b', 'c'; got 'd'"),
        ("aaabbbccc", {"statistic": "maxtype"}, "statistic must be one of"),
        ("aaabbbcc", {}, "8"),
    ],
)
def test_bad_input_is_refused(labels, options, message):
    with pytest.raises(ValueError, match=message):
        gw.k_sample_test(range(9), list(labels), **options)
