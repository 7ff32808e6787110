"""Small inputs of the kinds that have broken other distance, tree and permutation code."""

import threading
from itertools import combinations

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import gpuwedge as gw
from gpuwedge._distances import screen, tiles
from tests.conftest import need
from tests.inference.test_permutations import assert_holds_level
from tests.reference import euclidean, kruskal, levels_of

both = pytest.mark.parametrize("algorithm", ["prim", "boruvka"])


@both
@pytest.mark.parametrize(
    ("data", "lengths"),
    [
        ([[0], [0], [1]], [0, 1]),
        (np.float32(1e4 + np.array([0, 1, 3, 7])), [1, 2, 4]),
        (np.uint8([[0], [10], [255]]), [10, 245]),
        (np.int8([-128, 127]), [255]),
        (np.int64([-(2**62), 2**62]), [2.0**63]),
        (np.float32([-(2.0**127), 0, 2.0**127]), [2.0**127] * 2),
        ([[True, False], [True, True], [False, True]], [1, 1]),
        (np.eye(8), [2**0.5] * 7),
    ],
)
def test_lengths_of_small_trees(place, algorithm, data, lengths):
    graph = place.graph(data, k=1, algorithm=algorithm)
    assert sorted(graph.lengths) == lengths
    assert graph.degrees.min() > 0


@both
@pytest.mark.parametrize("power", [-40, 70, -600, 600, -1000, 1015])
def test_the_scale_of_the_data_changes_no_edge(place, algorithm, power, rng):
    data = rng.normal(size=(40, 3))
    plain, scaled = (
        place.graph(x, k=2, algorithm=algorithm, rng=0) for x in (data, data * 2.0**power)
    )
    assert levels_of(scaled) == levels_of(plain)
    assert np.array_equal(scaled.lengths, plain.lengths * 2.0**power)


@pytest.mark.slow
def test_identical_rows_reject_no_more_than_the_level():
    zeros = np.zeros((20, 3))
    results = (gw.two_sample_test(zeros, zeros, n_resamples=99, rng=seed) for seed in range(400))
    assert_holds_level([[test.pvalue for test in result.tests.values()] for result in results])


@pytest.mark.parametrize("backend", ["auto", pytest.param("numpy", marks=pytest.mark.long)])
@pytest.mark.slow
def test_a_long_path_where_n_squared_passes_32_bits(backend):
    # A path that winds to and fro has small whole coordinates, which take one pass in float32.
    lap = [[1, 0]] * 298 + [[0, 1]] * 2 + [[-1, 0]] * 298 + [[0, 1]] * 2
    graph = gw.build_graph(np.cumsum((lap * 84)[:50_000], axis=0), k=1, backend=backend)
    assert np.array_equal(graph.edges, np.arange(49_999)[:, None] + [0, 1])
    result = gw.edge_count_test(graph, np.arange(50_000) < 25_000, n_resamples=9, backend=backend)
    assert (result.counts["R"].value, result.counts["R"].mean, result.pvalue) == (1, 25_000, 0.1)


def test_six_on_a_line(place):
    result = place.test(place.graph(np.arange(6.0), k=1), [0, 0, 0, 1, 1, 1], statistic="original")
    assert (result.pvalue, result.exact) == (2 / 20, True)
    assert (result.counts["R"].value, result.counts["R"].mean) == (1, 3)


def test_a_pvalue_is_never_zero(place, rng):
    x, y = rng.normal(size=(20, 2)), rng.normal(99, size=(20, 2))
    assert place.two_sample(x, y, n_resamples=99, rng=0).pvalue == 0.01


@pytest.mark.parametrize("resamples", [0, 20, 9999])
def test_a_complete_graph_says_nothing(place, resamples):
    graph = gw.Graph(list(combinations(range(8), 2)), 8)
    with pytest.warns(UserWarning, match="says nothing") as caught:
        result = place.test(graph, np.arange(8) < 3, n_resamples=resamples)
    assert {(test.statistic, test.pvalue) for test in result.tests.values()} == {(0, 1)}
    assert "gpuwedge/_" not in caught[0].filename


@both
def test_asymmetry_within_rounding_is_accepted_and_more_is_named(algorithm, rng):
    matrix = euclidean(rng.normal(size=(9, 2)))
    expected = kruskal(matrix, 1, 0)
    matrix[2, 5] += 1e-12
    assert (
        levels_of(gw.build_graph(matrix, metric="precomputed", algorithm=algorithm, rng=0))
        == expected
    )
    matrix[2, 5] += 0.5
    with pytest.raises(ValueError, match=r"symmetric.*row 2, column 5"):
        gw.build_graph(matrix, metric="precomputed", algorithm=algorithm)


@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (np.inf, "inf"), (-np.inf, "-inf")])
def test_values_that_are_not_finite_are_located(place, value, name, rng):
    x, y = rng.normal(size=(2, 20, 3))
    y[4, 2] = value
    with pytest.raises(ValueError, match=f"{name} in row 4 of y, column 2"):
        place.two_sample(x, y)
    matrix = euclidean(x)
    matrix[7, 1] = value
    with pytest.raises(ValueError, match=f"row 7, column 1 holds {name}"):
        place.graph(matrix, metric="precomputed")


def test_masked_values_are_located(rng):
    data = np.ma.masked_array(euclidean(rng.normal(size=(6, 2))))
    data[3, 1] = np.ma.masked
    for form, metric in [(data, "euclidean"), (data, "precomputed"), (list(data), "euclidean")]:
        with pytest.raises(ValueError, match="masked value at row 3, column 1"):
            gw.build_graph(form, metric=metric)


@pytest.mark.parametrize(
    ("metric", "value", "fault"),
    [
        ("cosine", 0, "zeros"),
        ("correlation", 0.1, "constant"),
        ("normalized_frobenius", 0, "empty network"),
    ],
)
def test_rows_without_a_direction_are_named(place, metric, value, fault, rng):
    x, y = rng.normal(size=(2, 8, 7))
    y[5] = value
    with pytest.raises(ValueError, match=f"row 5 of y.*{fault}"):
        place.two_sample(x, y, metric=metric)


@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (np.ones((1, 3)), ValueError, "'x' has only one observation"),
        (np.ones((0, 3)), ValueError, "x is empty"),
        (np.ones((5, 0)), ValueError, "no features"),
        (np.ones((5, 4)), ValueError, "x has 4 features and y has 3"),
        (np.ones((5, 3), complex), TypeError, "complex"),
        (np.full((5, 3), "1"), TypeError, "text"),
        ([[1, 2, "3"], [1, 2, 3]], TypeError, "text"),
        ([[1, 2, None], [1, 2, 3]], ValueError, "missing value at row 0, column 2"),
        ([[1, 2, 3], [1, 2]], ValueError, "differ in shape"),
        ("file.csv", TypeError, "array of observations"),
        (np.zeros((5, 3), "datetime64[s]"), TypeError, "datetime"),
    ],
)
def test_bad_samples(x, error, message):
    with pytest.raises(error, match=message):
        gw.two_sample_test(x, np.ones((5, 3)))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (list("aaaaaa"), "found 1: 'a'"),
        (list("aabbcc"), "found 3: 'a', 'b', 'c'"),
        (list("abbbbb"), "'a' has only one"),
        ([0, 0, 1, 1, None, 1], "missing value at position 4"),
        (np.array([0, 0, 0, np.nan, np.nan, np.nan]), "missing value at position 3"),
        ([0, 0, 1, 1], "each of the 6 observations"),
    ],
)
def test_bad_labels(labels, message):
    with pytest.raises(ValueError, match=message):
        gw.edge_count_test(gw.build_graph(range(6)), labels)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"k": 0}, ValueError, "k must"),
        ({"k": 2.5}, ValueError, "k must"),
        ({"k": 20}, ValueError, "less than the 20"),
        ({"k": True}, TypeError, "k must"),
        ({"graph": "tree"}, ValueError, "graph must be one of 'mst'"),
        ({"metric": "euclid"}, ValueError, "metric must be one of"),
        ({"metric": "precomputed"}, ValueError, "build_graph"),
        ({"statistic": "best"}, ValueError, "statistic must"),
        ({"kappa": np.nan}, ValueError, "kappa"),
        ({"n_resamples": -1}, ValueError, "n_resamples"),
        ({"rng": "1"}, TypeError, "rng"),
        ({"backend": "gpu"}, ValueError, "backend must"),
        ({"workers": 0}, ValueError, "workers"),
        ({"working_memory": "lots"}, ValueError, "working_memory"),
        ({"standardize": "no"}, TypeError, "standardize"),
        ({"strata": [0] * 10 + [1] * 10}, ValueError, "No label can move.*subjects="),
        ({"subjects": list(range(10)) * 2}, ValueError, "both samples.*strata="),
        ({"subjects": [0] * 10 + [1, 2] * 5}, ValueError, "only one subject"),
        ({"subjects": np.arange(20) // 2, "strata": np.arange(20) % 2}, ValueError, "nest"),
        ({"subjects": np.arange(20) // 2, "n_resamples": 0}, ValueError, "no asymptotic"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        gw.two_sample_test(np.arange(10), np.arange(10), **options)


def test_given_edges():
    with pytest.raises(ValueError, match=r"Row 1 .*loop"):
        gw.Graph([(0, 1), (2, 2)], 4)
    with pytest.raises(ValueError, match="1-based"):
        gw.Graph([(1, 2), (3, 4)], 4)
    assert gw.Graph([(2, 1), (0, 1), (1, 0), (1, 2)], 4).edges.tolist() == [[0, 1], [1, 2]]


def test_frames_are_matched_by_name(rng):
    pd = need("pandas")
    x, y = (pd.DataFrame(rng.normal([0, 5, 9], size=(15, 3)), columns=list("abc")) for _ in "xy")
    assert gw.two_sample_test(x, y[list("cab")], rng=0) == gw.two_sample_test(
        x.values, y.values, rng=0
    )
    with pytest.raises(ValueError, match="only one of them has 'c', 'd'"):
        gw.two_sample_test(x, y.rename(columns={"c": "d"}))
    with pytest.raises(TypeError, match="Column 'b' of x"):
        gw.two_sample_test(x.assign(b="text"), y)


@pytest.mark.parametrize("backend", ["numpy", "auto"])
def test_one_worker_is_one_thread_and_a_small_budget_the_same_answer(backend, rng, monkeypatch):
    x, y = rng.normal(size=(2, 900, 30))
    options = {"n_resamples": 2000, "rng": 0, "backend": backend}
    expected, seen = gw.two_sample_test(x, y, **options), set()

    def watch():
        pools = [pool for pool in threadpool_info() if "numpy" in pool["filepath"]]
        seen.add((threading.get_ident(), *(pool["num_threads"] for pool in pools)))

    monkeypatch.setattr(tiles, "checkpoint", watch)
    monkeypatch.setattr(screen, "checkpoint", watch)
    assert gw.two_sample_test(x, y, workers=1, working_memory="8MB", **options) == expected
    assert seen in ({(threading.get_ident(), 1)}, {(threading.get_ident(),)})


def test_a_job_that_cannot_fit_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr("gpuwedge._study.engine_for", lambda *_: pytest.fail("work began"))
    with pytest.raises(ValueError, match=r"needs 8\.0 TB.*boruvka"):
        gw.build_graph(np.zeros((10**6, 2)), algorithm="prim")
