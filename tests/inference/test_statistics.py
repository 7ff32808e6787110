import json
import math
import warnings
from collections import Counter
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

import gpuwedge as gw
from gpuwedge._formulas import tails
from gpuwedge._formulas.statistics import Linear, all_statistics
from gpuwedge._formulas.tails import HigherMoments, gamma_tail
from tests.conftest import need
from tests.reference import exact_levels, moments_of_degrees, permutations, within

DATA = Path(__file__).parents[1] / "data"
GTESTS = json.loads((DATA / "gtests_cases.json").read_text())["cases"]
TABLE = json.loads((DATA / "paper_table2.json").read_text())


@pytest.mark.parametrize("case", GTESTS, ids=lambda case: case["name"])
def test_edges_equal_ade4s_and_statistics_equal_gtests(place, case):
    options = {name: case[name] for name in ("k", "metric", "kappa")}
    result = place.two_sample(case["x"], case["y"], n_resamples=512, **options)
    assert result.graph.edges.tolist() == case["edges"]
    for name, expected in case["tests"].items():
        found = result.tests[name]
        assert found.statistic == pytest.approx(expected["statistic"], abs=1e-9)
        assert found.pvalue_asymptotic == pytest.approx(expected["pvalue_asymptotic"], abs=1e-9)


@pytest.mark.parametrize("case", TABLE["cases"], ids=lambda case: str(case["n_edges"]))
def test_moments_reproduce_the_papers_table_2(case):
    m, n, size = TABLE["m"], TABLE["n"], case["n_edges"]
    # Only the sum of the degrees and of their squares matter: make up degrees that have both.
    degrees = np.diff(np.linspace(0, 2 * size, m + n + 1).astype(int))
    while missing := case["sum_squared_degrees"] - degrees @ degrees:
        gain = 2 * (degrees[:, None] - degrees + 1)
        allowed = (gain <= missing) & (degrees > 0) & ~np.eye(m + n, dtype=bool)
        up, down = np.unravel_index(np.where(allowed, gain, -1).argmax(), gain.shape)
        degrees[up], degrees[down] = degrees[up] + 1, degrees[down] - 1
    moments = moments_of_degrees(degrees, m, n)
    forms = {"R": (-1, -1, 1, size), "R1": (1, 0, 1, 0), "R2": (0, 1, 1, 0), "Rw": (n, m, m + n, 0)}
    for name, (a, b, divisor, offset) in forms.items():
        value, mean, sd, z = case[name]
        form = Linear.of(moments, a, b)
        found = float(form.mean) / divisor + offset, math.sqrt(form.variance) / divisor
        assert found == pytest.approx((mean, sd), abs=0.0051)
        assert (value - found[0]) / found[1] == pytest.approx(z, abs=0.0051)


def assert_equals_enumeration(graph, in_first, kappa=1.0, run=gw.edge_count_test, **design):
    in_first = np.asarray(in_first) == in_first[0]
    flags = permutations(in_first, **design)
    own = np.flatnonzero((flags == in_first).all(axis=1)).item()
    r1, r2 = within(graph.edges, flags)
    subjects = np.asarray(design.get("subjects", range(len(in_first))))
    m, n = len(set(subjects[in_first])), len(set(subjects[~in_first]))
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "The graph says|This design|strata has only|The subjects'"
        )
        result = run(graph, in_first, kappa=kappa, n_resamples=len(flags), **design)
    assert (result.exact, result.n_resamples) == (True, len(flags))
    counts = {
        "R1": r1,
        "R2": r2,
        "R": len(graph.edges) - r1 - r2,
        "Rw": (n * r1 + m * r2) / (m + n),
    }
    for name, values in counts.items():
        count = result.counts[name]
        assert (count.value, count.mean, count.sd) == pytest.approx(
            (values[own], values.mean(), values.std())
        )
    for name, levels in exact_levels(r1, r2, m, n, kappa).items():
        test = result.tests[name]
        assert test.pvalue == sum(level >= levels[own] for level in levels) / len(flags), name
        values = np.array(levels, float)
        if name != "generalized":
            values = np.sign(values) * np.sqrt(np.abs(values)) * (-1 if name == "original" else 1)
        assert test.statistic == pytest.approx(values[own], abs=1e-9)
        assert np.sort(test.null_distribution) == pytest.approx(np.sort(values), abs=1e-9)


@st.composite
def small_graphs(draw, most=9):
    n = draw(st.integers(4, most))
    pairs = list(combinations(range(n), 2))
    chosen = draw(st.lists(st.booleans(), min_size=len(pairs), max_size=len(pairs)))
    graph = gw.Graph([pair for pair, keep in zip(pairs, chosen, strict=True) if keep], n)
    return graph, np.array(draw(st.permutations(range(n)))) < draw(st.integers(2, n - 2))


@given(small_graphs(), st.sampled_from([1.0, 1.14, 0.5]))
def test_small_graphs_equal_enumeration(labelled, kappa):
    assert_equals_enumeration(*labelled, kappa)


@pytest.mark.parametrize(
    "edges",
    [
        [],
        [(0, 1)],
        [(0, i) for i in range(1, 8)],
        [(i, (i + 1) % 8) for i in range(8)],
        [(i, i + 4) for i in range(4)],
        list(combinations(range(7), 2)),
        list(combinations(range(8), 2)),
    ],
    ids=["empty", "edge", "star", "cycle", "matching", "all but one", "complete"],
)
@pytest.mark.parametrize("m", [2, 4, 5])
def test_degenerate_graphs_equal_enumeration(edges, m):
    assert_equals_enumeration(gw.Graph(edges, 8), np.arange(8) < m)


def test_enumeration_on_every_back_end(place, rng):
    graph = gw.build_graph(rng.normal(size=(13, 2)), k=2, rng=0)
    assert_equals_enumeration(graph, rng.permutation(13) < 5, run=place.test)


@given(small_graphs(10), st.data())
def test_restricted_designs_equal_enumeration(labelled, data):
    graph, in_first = labelled
    n = graph.n_nodes
    numbers = st.lists(st.integers(0, 2), min_size=n, max_size=n).map(np.array)
    strata = data.draw(numbers)
    merged = (3 * strata + data.draw(numbers)) * 2 + in_first
    subjects = data.draw(st.sampled_from([np.arange(n), merged]))
    assume(len(permutations(in_first, strata, subjects)) > 1)
    assume(min(len(set(subjects[in_first])), len(set(subjects[~in_first]))) > 1)
    assert_equals_enumeration(graph, in_first, strata=strata, subjects=subjects)


@pytest.mark.parametrize("seed", range(4))
def test_strata_of_many_kinds_with_subjects_equal_enumeration(seed):
    rng = np.random.default_rng(seed)
    stratum = np.repeat(range(5), [6, 5, 3, 2, 2])
    first = np.array([1, 1, 0, 0, 0, 0, 1, 1, 1, 0, 0, 1, 0, 0, 0, 1, 1, 1], bool)
    subjects = rng.permutation(np.repeat(range(18), rng.integers(1, 4, size=18)))
    graph = gw.build_graph(rng.normal(size=(len(subjects), 2)), k=3, rng=0)
    assert_equals_enumeration(graph, first[subjects], strata=stratum[subjects], subjects=subjects)


@given(small_graphs(), st.integers(-5, 5), st.integers(-5, 5))
def test_the_third_and_fourth_moments_equal_enumeration(labelled, a, b):
    graph, in_first = labelled
    sizes = int(in_first.sum()), int((~in_first).sum())
    form = Linear.of(moments_of_degrees(graph.degrees, *sizes), a, b)
    r1, r2 = within(graph.edges, permutations(in_first))
    gaps = [value - form.mean for value in (a * r1 + b * r2).tolist()]
    expected = tuple(sum(gap**power for gap in gaps) / len(gaps) for power in (3, 4))
    assert HigherMoments(graph.edges, graph.degrees, *sizes).moments(form) == expected


@pytest.mark.parametrize("step", [5, 10**6])
def test_patterns_equal_a_count_of_all_sets_of_edges(rng, monkeypatch, step):
    nx = need("networkx")
    monkeypatch.setattr(tails, "_STEP_WORK", step)
    graph = gw.build_graph(rng.normal(size=(10, 3)), k=2, rng=0)
    expected = Counter(
        tuple(sorted(((len(part.edges), len(part)) for part in parts), reverse=True))
        for size in range(1, 5)
        for whole in map(nx.Graph, combinations(map(tuple, graph.edges.tolist()), size))
        for parts in [map(whole.subgraph, nx.connected_components(whole))]
    )
    assert tails.count_patterns(graph.edges, graph.degrees) == expected


def test_the_corrected_tail_is_pearsons_third_curve():
    result = gw.edge_count_test(gw.build_graph(range(16), k=1), np.arange(16) < 4)
    test = result.tests["weighted"]
    step = np.diff(np.unique(test.null_distribution.round(12))).min()
    expected = stats.pearson3.sf(test.statistic - step / 2, stats.skew(test.null_distribution))
    assert test.pvalue_corrected == pytest.approx(expected)
    assert test.pvalue_asymptotic == pytest.approx(stats.norm.sf(test.statistic))
    assert result.tests["maxtype"].pvalue_corrected is None


@pytest.mark.parametrize(("skewness", "excess"), [(0.2, 0.17), (0, 0.5), (1, 1.6), (0.01, 0.001)])
def test_the_widened_curve_has_the_moments_it_was_given(skewness, excess):
    edges = np.linspace(-12, 20, 161)
    mass = -np.diff([gamma_tail(z, skewness, excess) for z in edges])
    z, step = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    sheppard = [0, step**2 / 12, 0, step**2 / 2]  # what grouping adds to each moment
    moments = [mass @ z**power - sheppard[power - 1] for power in (1, 2, 3, 4)]
    assert moments == pytest.approx([0, 1, skewness, 3 + excess], abs=1e-3)


@pytest.mark.parametrize("z", [0.5, 5, 50, 300])
def test_the_widened_curve_keeps_its_digits_far_out(z):
    expected = stats.laplace.sf(z, scale=0.5**0.5)  # the difference of two exponentials
    assert gamma_tail(z, 0, 3) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.slow
def test_the_corrected_tail_copes_with_a_hub():
    n = 200_000
    wheel = [(0, i) for i in range(1, n)] + [(i, i + 1) for i in range(1, n - 1)]
    result = gw.edge_count_test(gw.Graph(wheel, n), np.arange(n) % 7 == 0, n_resamples=1)
    assert 0.5 < result.tests["weighted"].pvalue_corrected <= 1


def test_the_maxtype_tail_keeps_its_digits():
    moments = moments_of_degrees(np.arange(100) % 4 + 1, 40, 60)
    tail = all_statistics(moments, 40, 60, 1.0)["maxtype"].tail(30.0)
    assert tail == pytest.approx(3 * stats.norm.sf(30), rel=1e-12, abs=0)


def test_s_is_the_sum_of_two_squares_and_drops_one_on_a_regular_graph(rng):
    labels = np.arange(90) < 30
    result = gw.edge_count_test(gw.build_graph(rng.normal(size=(90, 9))), labels)
    assert result.tests["generalized"].statistic > result.tests["weighted_minvar"].statistic ** 2
    cycle = gw.Graph([(i, (i + 1) % 90) for i in range(90)], 90)
    tests = gw.edge_count_test(cycle, rng.permutation(labels), kappa=2).tests
    z = tests["weighted"].statistic
    assert tests["generalized"].pvalue_asymptotic == pytest.approx(stats.chi2.sf(z * z, 1))
    assert tests["maxtype"].statistic == pytest.approx(2 * z)
    assert tests["maxtype"].pvalue_asymptotic == pytest.approx(stats.norm.sf(z))


def test_local_scores_equal_enumeration(rng):
    subjects = np.array([0, 0, 1, 2, 3, 3, 3, 4, 5, 6, 7, 8, 9])
    in_first, strata = subjects % 2 == 0, subjects < 4
    graph = gw.build_graph(rng.normal(size=(13, 2)), k=2, rng=0)
    for design in ({}, {"strata": strata, "subjects": subjects}):
        flags = permutations(in_first, **design)
        scores = gw.edge_count_test(graph, in_first, **design).local_scores
        for node, row in enumerate(graph.to_sparse().toarray()):
            null = (flags[flags[:, node] == in_first[node]] == in_first[node]) @ row
            gap = (in_first == in_first[node]) @ row - null.mean()
            assert scores[node] == pytest.approx(gap / null.std() if null.std() else 0)


@pytest.mark.parametrize(("d", "shift", "scale"), [(1, 0, 1), (1, 1.5, 1), (2, 1, 2), (2, 12, 1)])
@pytest.mark.filterwarnings("ignore:The asymptotic p-value is far too small")
def test_the_effect_size_estimates_the_henze_penrose_divergence(d, shift, scale, rng):
    m, n, trials = 2000, 4000, 8
    p, q = m / (m + n), n / (m + n)
    axis = np.linspace(-14, 20, 700)
    grid = np.stack(np.meshgrid(*[axis] * d), axis=-1)
    centre = np.eye(d)[0] * shift
    f, g = stats.norm.pdf(grid).prod(axis=-1), stats.norm.pdf(grid, centre, scale).prod(axis=-1)
    divergence = 1 - (f * g / (p * f + q * g + 1e-300)).sum() * (axis[1] - axis[0]) ** d
    sizes = [
        gw.two_sample_test(
            rng.normal(size=(m, d)), rng.normal(centre, scale, (n, d)), n_resamples=0, rng=0
        ).effect_size
        for _ in range(trials)
    ]
    error = np.std(sizes, ddof=1) / trials**0.5
    assert abs(np.mean(sizes) - divergence) < 5 * error + 0.003  # the bias at this size
