import math
from fractions import Fraction

import numpy as np
import pytest

import gpuwedge as gw
from gpuwedge._formulas.tails import crossmatch_pvalue
from gpuwedge._graphs import matching
from tests.conftest import need
from tests.inference.test_permutations import assert_holds_level
from tests.reference import datasets, euclidean


@pytest.fixture(autouse=True)
def _solver():
    need("rustworkx")


@pytest.mark.parametrize("n", [36, 37])
@pytest.mark.parametrize("name", datasets(16, np.random.default_rng(0)))
def test_each_matching_is_as_short_as_networkxs(name, n, rng):
    nx = need("networkx")
    data = datasets(n, rng)[name]
    matrix, graph = euclidean(data), gw.build_graph(data, "mdp", k=3, rng=0)
    n = len(data)
    complete = nx.complete_graph(n + n % 2)
    for i, j in complete.edges:
        complete[i][j]["weight"] = int(Fraction(matrix[i, j]) * 2**120) if j < n else 0
    for level in (1, 2, 3):
        pairs = graph.edges[graph.levels == level]
        assert len(set(pairs.ravel())) == 2 * (n // 2)
        best = sum(matrix[pair] for pair in nx.min_weight_matching(complete) if n not in pair)
        assert matrix[tuple(pairs.T)].sum() == pytest.approx(best, rel=1e-12)
        complete.remove_edges_from(
            [*pairs.tolist(), *((i, n) for i in set(range(n)) - set(pairs.flat))]
        )


def test_every_back_end_gives_the_same_matchings(place, rng):
    data = rng.integers(3, size=(31, 3))
    assert place.graph(data, "mdp", k=2, rng=0) == gw.build_graph(data, "mdp", k=2, rng=0)


@pytest.mark.slow
def test_ties_are_blind_to_the_labels(rng):
    pvalues = []
    for seed in range(300):
        x, y = rng.integers(2, size=(2, 20, 2))
        pvalues.append(gw.two_sample_test(x, y, graph="mdp", k=2, n_resamples=99, rng=seed).pvalue)
    assert_holds_level(pvalues)


def test_limits_point_to_the_mst(rng, monkeypatch):
    with pytest.raises(ValueError, match=r"limited to 5,000.*'mst'"):
        gw.build_graph(np.zeros(5001), "mdp")
    monkeypatch.setattr(matching, "MAX_PAIRS", 1000)
    with pytest.raises(ValueError, match=r"pairs to the matching solver.*'mst'"):
        gw.build_graph(rng.normal(size=(200, 2)), "mdp", k=1)


def test_running_out_of_matchings_names_the_largest_k():
    two_triples = [0, 1, 2, 0.1, 1.1, 2.1]
    matrix = np.kron(np.eye(2), np.full((3, 3), 8.0)) + 1 - 9 * np.eye(6)  # leaves two triangles
    with pytest.raises(ValueError, match="Use k=3"):
        gw.build_graph(matrix, "mdp", k=4, metric="precomputed", rng=1)
    with pytest.raises(ValueError, match="at most 5"):
        gw.build_graph(two_triples, "mdp", k=6)


@pytest.mark.parametrize(("m", "n"), [(4, 8), (5, 7), (5, 8), (6, 5)])
def test_the_crossmatch_pvalue_equals_enumeration(m, n, rng):
    for shift in (0, 1, 9):
        x, y = rng.normal(size=(m, 2)), rng.normal(shift, size=(n, 2))
        result = gw.two_sample_test(x, y, graph="mdp", k=1, statistic="original")
        assert result.exact
        assert result.pvalue_crossmatch == pytest.approx(result.pvalue)
    assert gw.two_sample_test(x, y, graph="mdp", k=2).pvalue_crossmatch is None


def test_the_crossmatch_pvalue_at_sizes_that_overflow_factorials():
    m, n, between = 1000, 3000, 600
    ways = sum(
        2**a * math.comb(2000, a) * math.comb(2000 - a, (m - a) // 2)
        for a in range(0, between + 1, 2)
    )
    expected = float(Fraction(ways, math.comb(m + n, m)))
    assert crossmatch_pvalue(between, m, n) == pytest.approx(expected, rel=1e-9, abs=0)


def test_the_three_linear_tests_are_equivalent_on_matchings(rng):
    x, y = rng.normal(size=(21, 5)), rng.normal(0.4, size=(45, 5))
    tests = gw.two_sample_test(x, y, graph="mdp", k=3, rng=0).tests
    for name in ("weighted", "weighted_minvar"):
        assert tests[name].statistic == pytest.approx(-tests["original"].statistic)
        assert tests[name].pvalue == tests["original"].pvalue
