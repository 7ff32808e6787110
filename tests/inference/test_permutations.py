import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import gpuwedge as gw
from gpuwedge import _permutation
from gpuwedge._backends.choose import choose
from gpuwedge._backends.jobs import CountJob
from gpuwedge._backends.permutations import BitSampling
from gpuwedge._backends.portable.counts import draw_labels, unpack
from gpuwedge._core.order import Keys, word
from gpuwedge._core.run import Run
from tests.conftest import open_place
from tests.reference import exact_levels, permutations, within


def drawn(sizes, targets, words, seed=0):
    plan = BitSampling.plan(np.array(sizes), np.array(targets), Keys.from_seed(seed))
    return unpack(draw_labels(plan, 0, words)).T.astype(bool)


def assert_holds_level(pvalues, level=0.05):
    """At most the level, within four standard errors."""
    error = math.sqrt(level * (1 - level) / len(pvalues))
    assert np.all(np.mean(np.asarray(pvalues) <= level, axis=0) <= level + 4 * error)


def test_the_generator_is_splitmix64():
    state, expected = 1234567, []
    for _ in range(3):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        expected.append(z ^ z >> 31)
    assert word(np.uint64(1234567), np.arange(1, 4)).tolist() == expected
    assert expected[0] == 6457827717110365317


@pytest.mark.parametrize(
    ("sizes", "targets"),
    [([8], [4]), ([9], [3]), ([7], [5]), ([40], [2]), ([40], [38]), ([2, 3, 5, 2], [1, 1, 2, 2])],
)
def test_permutations_are_uniform_over_subsets(sizes, targets):
    flags = drawn(sizes, targets, 2000)
    assert (np.add.reduceat(flags, np.cumsum(sizes) - sizes, axis=1, dtype=int) == targets).all()
    codes = flags @ 2 ** np.arange(sum(sizes))
    seen = np.unique(codes, return_counts=True)[1]
    assert len(seen) == math.prod(map(math.comb, sizes, targets))
    assert stats.chisquare(seen).pvalue > 1e-4
    # Neighbours share their random words, so check that they are independent.
    assert abs(stats.spearmanr(codes[1:], codes[:-1]).statistic) < 4 / len(codes) ** 0.5


DESIGNS = {
    "plain": {},
    "strata": {"strata": np.repeat(range(5), [130, 2, 61, 3, 7])},
    "pairs": {"strata": np.minimum(np.arange(203) // 2, 100)},
    "subjects": {"subjects": np.arange(203) // 6 * 3 + np.arange(203) % 3},
}


@pytest.mark.parametrize("design", DESIGNS)
def test_every_back_end_draws_the_same_permutations(place, design, rng, monkeypatch):
    monkeypatch.setattr(_permutation, "_STEPS_FOR_A_THREAD", 1)
    graph, labels = gw.build_graph(rng.normal(size=(203, 4)), rng=0), np.arange(203) % 3 == 0
    options = {"n_resamples": 1300, "rng": 11, **DESIGNS[design]}
    expected = gw.edge_count_test(graph, labels * 1, backend="numpy", workers=1, **options)
    for run in ({"workers": 1}, {"workers": 3}, {"workers": 3, "working_memory": "40kB"}):
        found = place.test(graph, labels, **options, **run)
        assert found == expected
        for name, test in expected.tests.items():
            assert np.array_equal(found.tests[name].null_distribution, test.null_distribution)


def test_counts_equal_a_plain_count_of_the_drawn_permutations(place, rng):
    n, m = 300, 70
    graph = gw.Graph(np.argwhere(np.triu(rng.random((n, n)) < 0.1, 1)), n)
    result = place.test(graph, np.arange(n) < m, n_resamples=600, rng=4)
    r1, r2 = within(graph.edges, drawn([n], [m], 10, seed=4)[:600])
    weighted, count = (n - m) * r1 + m * r2, result.counts["Rw"]
    assert result.tests["weighted"].null_distribution == pytest.approx(
        (weighted / n - count.mean) / count.sd
    )
    assert result.pvalue == (1 + np.sum(weighted >= round(n * count.value))) / 601


def test_the_tuned_counts_keep_every_byte():
    stops = np.array([255, 256, 2**16 - 1, 2**16 + 1, 2**24 + 2**16 + 259])
    plan = BitSampling.plan(np.array([4]), np.array([2]), Keys.from_seed(0))
    ends = np.zeros(stops[-1], np.int32)  # loops, which count for the sample that unit 0 is in
    backend = choose(Run(open_place("numba", None).backend), None, 0)
    counts = backend.counter(CountJob.unweighted(ends, ends, stops, plan)).drawn(0, 512)
    in_first = drawn([4], [2], 8)[:, 0]
    assert np.array_equal(counts, stops[:, None, None] * np.array([in_first, ~in_first]))


@pytest.mark.filterwarnings("ignore:The subjects' numbers of rows")
@pytest.mark.parametrize(
    ("m", "design"), [(6000, None), (40, None), (6000, "strata"), (6000, "subjects")]
)
def test_null_moments_match_the_formulas_at_large_n(m, design, rng):
    n, resamples = 20_000, 10_000
    data = np.sort(rng.normal(size=(n, 2)), axis=0) + rng.normal(size=(n, 2)) / 20
    labels = rng.permutation(n) < m
    blocks = {"strata": np.arange(n) ** 2 // 9**7, "subjects": np.arange(n) // 9 * 2 + labels}
    options = {design: blocks[design]} if design else {}
    graph = gw.build_graph(data, k=2, rng=0)
    tests = gw.edge_count_test(graph, labels, n_resamples=resamples, rng=0, **options).tests
    for name in ("original", "weighted", "weighted_minvar"):
        null = tests[name].null_distribution
        assert abs(null.mean()) < 4 / resamples**0.5
        assert abs((null**2).mean() - 1) < 4 * (null**2).std() / resamples**0.5
    null = tests["generalized"].null_distribution
    assert abs(null.mean() - 2) < 4 * null.std() / resamples**0.5


@pytest.mark.parametrize("kind", ["mst", "knn"])
@pytest.mark.slow
def test_the_level_holds_on_tied_data_with_x_before_y(kind, rng):
    pvalues = []
    for seed in range(300):
        x, y = rng.integers(2, size=(25, 4)), rng.integers(2, size=(50, 4))
        result = gw.two_sample_test(x, y, graph=kind, n_resamples=199, rng=seed)
        pvalues.append([test.pvalue for test in result.tests.values()])
    assert_holds_level(pvalues)


@pytest.mark.parametrize("design", ["strata", "subjects"])
@pytest.mark.slow
def test_restricting_the_null_mends_false_discoveries(design, rng):
    plain, restricted = [], []
    if design == "strata":  # two sites, each with mostly one group
        blocks, labels = np.arange(80) // 40, (np.arange(80) % 40 < 32) ^ (np.arange(80) >= 40)
    else:
        blocks = np.repeat(range(16), np.arange(16) % 4 + 3)
        labels = blocks < 7
    for seed in range(200):
        effects = rng.normal(size=(blocks.max() + 1, 5))
        graph = gw.build_graph(effects[blocks] + rng.normal(size=(len(blocks), 5)), rng=seed)
        options = {"n_resamples": 199, "rng": seed}
        plain.append(gw.edge_count_test(graph, labels, **options).pvalue)
        restricted.append(gw.edge_count_test(graph, labels, **options, **{design: blocks}).pvalue)
    assert np.mean(np.array(plain) <= 0.05) > 0.5
    assert_holds_level(restricted)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_resamples(rng):
    graph, labels = gw.build_graph(rng.normal(size=(40, 2)), k=1), np.arange(40) < 20
    peaks = []
    for resamples in (10**6, 10**6, 4 * 10**6):
        tracemalloc.start()
        result = gw.edge_count_test(graph, labels, n_resamples=resamples, workers=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 2**20
    assert len(result.tests["weighted"].null_distribution) == 10**6


def test_the_kept_part_of_an_enumeration_is_a_fair_sample():
    graph = gw.build_graph(np.arange(24.0) ** 2, k=2)
    result = gw.edge_count_test(graph, np.arange(24) < 12, n_resamples=10**7)
    assert (result.exact, result.n_resamples) == (True, math.comb(24, 12))
    assert abs(result.tests["weighted"].null_distribution.mean()) < 4e-3


def test_a_sweep_equals_one_test_for_each_k(place, rng):
    graph, labels = gw.build_graph(rng.normal(size=(60, 3)), k=4, rng=0), np.arange(60) < 25
    options = {"n_resamples": 700, "rng": 2, "strata": np.arange(60) % 2}
    sweep = place.test(graph, labels, gw.sweep_k, **options)
    assert sweep.ks == (1, 2, 3, 4)
    for k, result in sweep.results.items():
        assert result == gw.edge_count_test(graph.up_to(k), labels * 1, **options)


@pytest.mark.parametrize("name", ["original", "weighted", "generalized", "maxtype"])
def test_the_best_k_has_the_pvalue_of_the_maximum(name, rng):
    graph, labels = gw.build_graph(rng.normal(size=(11, 2)), k=3, rng=0), np.arange(11) < 4
    flags = permutations(labels)  # the observed one is first
    levels = [exact_levels(*within(graph.up_to(k).edges, flags), 4, 7)[name] for k in (1, 2, 3)]
    best = list(map(max, *levels))
    sweep = gw.sweep_k(graph, labels, statistic=name)
    assert sweep.pvalue == np.mean([level >= best[0] for level in best])
    assert levels[sweep.best_k - 1][0] == best[0]
