import tracemalloc

import array_api_compat
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import gpuwedge as gw
from gpuwedge._core.arrays import to_host
from gpuwedge._distances.metrics import METRICS, SCIPY_METRICS, SET_METRICS
from tests.conftest import need
from tests.reference import euclidean, kruskal, levels_of


def frobenius(x, y):
    return cdist(x, y, "sqeuclidean") / np.outer(*(np.linalg.norm(z, axis=1) for z in (x, y)))


def gower(x, y):
    ranges = np.ptp(np.vstack([x, y]), axis=0)
    return cdist(x / ranges, y / ranges, "cityblock") / x.shape[1]


@pytest.mark.parametrize("metric", [name for name in METRICS if name not in SET_METRICS])
@pytest.mark.parametrize("d", [3, 77])
def test_metrics_equal_scipys_and_have_the_same_bits_everywhere(place, metric, d, rng):
    x, y = rng.normal(size=(19, d)).round(2), rng.normal(size=(35, d)).round(2)
    found = place.distances(x, y, metric=metric, working_memory="100kB")
    assert type(found) is type(place.put(x))
    assert array_api_compat.device(found) == array_api_compat.device(place.put(x))
    own = {"normalized_frobenius": frobenius, "gower": gower}
    expected = own[metric](x, y) if metric in own else cdist(x, y, metric)
    np.testing.assert_allclose(to_host(found), expected, rtol=1e-13, atol=1e-15)
    assert np.array_equal(
        to_host(found), gw.pairwise_distances(x, y, metric=metric, backend="numpy")
    )


@pytest.mark.parametrize(
    "dtype", ["int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float32"]
)
@pytest.mark.slow
def test_every_dtype_gives_the_distances_of_its_values(place, dtype, rng):
    whole = np.dtype(dtype).kind != "f"
    limits = (np.iinfo(dtype).min, np.iinfo(dtype).max) if whole else (-(2**30), 2**30)
    data = rng.integers(*limits, size=(30, 33), dtype=dtype if whole else int).astype(dtype)
    assert np.array_equal(to_host(place.distances(data)), euclidean(data))
    assert levels_of(place.graph(data, k=3, rng=0)) == kruskal(euclidean(data), 3, 0)


FORMS = {
    "list": np.ndarray.tolist,
    "list of arrays": list,
    "objects": lambda a: a.astype(object),
    "half": lambda a: a.astype(np.float16),
    "long double": lambda a: a.astype(np.longdouble),
    "big-endian": lambda a: a.astype(">f8"),
    "column-major": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "read-only": lambda a: np.broadcast_to(a, a.shape),
    "images": lambda a: a.reshape(-1, 6, 6, 2),
    "masked, with no mask": np.ma.masked_array,
    "csr": sparse.csr_array,
    "coo matrix": sparse.coo_matrix,
    "sparse networks": lambda a: [sparse.csr_array(row.reshape(8, 9)) for row in a],
    "pandas": lambda a: need("pandas").DataFrame(a),
    "nullable pandas": lambda a: need("pandas").DataFrame(a).convert_dtypes(),
    "dask": lambda a: need("dask.array").from_array(a, chunks=(7, 50)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("budget", [None, "60kB"])
@pytest.mark.slow
def test_every_form_of_input_gives_the_same_result(form, budget, rng):
    x, y = rng.integers(-9, 9, size=(2, 20, 72)) / 8 * (rng.random(72) < 0.6)
    expected = gw.two_sample_test(x, y, n_resamples=99, rng=0)
    for pair in [(FORMS[form](x), FORMS[form](y)), (x, FORMS[form](y))]:
        assert gw.two_sample_test(*pair, n_resamples=99, rng=0, working_memory=budget) == expected


@pytest.mark.slow
def test_samples_of_different_dtypes(place, rng):
    x, y = rng.integers(9, size=(40, 5), dtype=np.uint8), rng.normal(4, size=(30, 5))
    graph = place.two_sample(x, y, n_resamples=9, rng=0).graph
    assert levels_of(graph) == kruskal(euclidean(np.vstack([x, y])), 5, 0)


def test_a_device_without_float64(rng):
    xp = need("array_api_strict")
    x, y = rng.normal(size=(2, 30, 4)).astype(np.float32)
    on_device = [xp.asarray(sample, device=xp.Device("no_float64")) for sample in (x, y)]
    options = {"n_resamples": 99, "rng": 0}
    assert gw.two_sample_test(*on_device, backend="array_api", **options) == gw.two_sample_test(
        x, y, **options
    )
    found = gw.pairwise_distances(on_device[0], backend="array_api")
    assert (found.dtype, found.device) == (xp.float32, on_device[0].device)


@pytest.mark.parametrize("metric", ["sqeuclidean", "normalized_frobenius"])
def test_huge_sparse_networks_are_never_made_dense(metric, rng):
    size, calls = 50_000, rng.integers(40, size=(30, 2, 25))
    small = np.zeros((30, 40, 40))
    for network, (i, j) in zip(small, calls, strict=True):
        np.add.at(network, (i, j), 1)
    huge = [
        sparse.coo_array((np.ones(25), tuple(ends * 1201)), shape=(size, size)) for ends in calls
    ]
    expected = gw.build_graph(small, metric=metric, rng=0)
    tracemalloc.start()
    found = gw.build_graph(huge, metric=metric, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert levels_of(found) == levels_of(expected)
    assert peak < 50e6


@pytest.mark.parametrize("metric", SET_METRICS)
def test_set_metrics_have_scipys_bits(place, metric, rng):
    counts = rng.poisson(0.4, size=(40, 37)) * (np.arange(40) != 7)[:, None]  # one empty set
    with np.errstate(invalid="ignore"):
        expected = cdist(counts > 0, counts > 0, metric)
    np.fill_diagonal(expected, 0)
    assert np.array_equal(to_host(place.distances(counts, metric=metric)), expected)


@pytest.mark.parametrize("metric", ["dice", "sokalsneath", "braycurtis"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_two_empty_rows_are_named_where_their_distance_is_undefined(metric, form):
    data = np.eye(90) * ~np.isin(np.arange(90), [4, 61])
    with pytest.raises(ValueError, match=r"between row (4|61) of data and row (4|61) of data"):
        gw.build_graph(form(data), metric=metric)


@pytest.mark.filterwarnings("ignore:metric=.braycurtis. is for counts")
@pytest.mark.parametrize("kind", ["counts", "shares", "signed"])
def test_the_screen_keeps_scipys_bray_curtis_bits(kind, rng):
    need("numba")
    data = rng.poisson(1, size=(150, 12)) + np.eye(12)[0] - 0.7 * (kind == "signed")
    data = data / data.sum(axis=1, keepdims=True) if kind == "shares" else data
    matrix = cdist(data, data, "braycurtis")
    graph = gw.build_graph(data, metric="braycurtis", backend="numba", rng=0)
    assert levels_of(graph) == kruskal(matrix, 5, 0)
    assert np.array_equal(graph.lengths, matrix[tuple(graph.edges.T)])


@pytest.mark.parametrize("largest", [9, 10**9])
def test_bray_curtis_of_counts_has_scipys_bits(place, largest, rng):
    counts = rng.integers(largest, size=(40, 70))
    found = to_host(place.distances(counts, metric="braycurtis"))
    assert np.array_equal(found, cdist(counts, counts, "braycurtis"))


@pytest.mark.parametrize("metric", ["euclidean", "cityblock", "chebyshev", "hamming"])
def test_long_rows_are_summed_in_the_same_order(metric, rng):
    need("numba")
    x, y = rng.normal(size=(35, 2048 + 45)), rng.normal(size=(3, 2048 + 45)).astype(np.float32)
    tuned, plain = (
        gw.pairwise_distances(x, y, metric=metric, backend=a) for a in ("numba", "numpy")
    )
    assert np.array_equal(tuned, plain)


@pytest.mark.parametrize("metric", SCIPY_METRICS)
def test_scipys_other_metrics_use_the_pooled_sample(metric, rng):
    data = rng.random((50, 9))
    matrix = gw.pairwise_distances(data, metric=metric, working_memory=1)
    pooled = {"seuclidean": {"V": data.var(axis=0, ddof=1)}}.get(metric, {})
    if metric == "mahalanobis":
        pooled = {"VI": np.linalg.inv(np.cov(data.T))}
    np.testing.assert_allclose(
        matrix, cdist(data, data, metric, **pooled) * (1 - np.eye(50)), atol=1e-12
    )
    for algorithm in ("prim", "boruvka"):
        graph = gw.build_graph(data, metric=metric, algorithm=algorithm, rng=0, working_memory=1)
        assert levels_of(graph) == kruskal(matrix, 5, 0)


@pytest.mark.parametrize("algorithm", ["auto", "boruvka"])
def test_a_callable_metric_takes_any_objects(algorithm, rng):
    sets = [set(rng.integers(12, size=5).tolist()) for _ in range(30)]
    matrix = np.array([[len(a ^ b) for b in sets] for a in sets])
    graph = gw.build_graph(sets, metric=lambda a, b: len(a ^ b), algorithm=algorithm, rng=0)
    assert levels_of(graph) == kruskal(matrix, 5, 0)


@pytest.mark.parametrize(
    ("metric", "error", "message"),
    [
        (lambda a, b: max(a - b, 0), ValueError, "symmetric"),
        (lambda a, b: -1, ValueError, "not negative"),
        (lambda a, b: np.nan, ValueError, "row 0 of data and row 5 of data it gave NaN"),
        (lambda a, b: None, TypeError, "must return a number"),
    ],
)
def test_a_bad_callable_is_named(metric, error, message):
    with pytest.raises(error, match=message):
        gw.build_graph(range(6), metric=metric)


def test_standardizing_uses_the_pooled_sample_and_spares_constants(place, rng):
    data = rng.normal([0, 1e9, 5, 0.1], [1, 1e4, 1e-5, 0], size=(60, 4))
    found = to_host(place.distances(data[:25], data[25:], standardize=True, working_memory="10kB"))
    scaled = data[:, :3] / data[:, :3].std(axis=0, ddof=1)
    np.testing.assert_allclose(found, cdist(scaled[:25], scaled[25:]), rtol=1e-7)
    assert np.array_equal(found, gw.pairwise_distances(data, standardize=True)[:25, 25:])


def test_a_dominant_feature_is_pointed_out(rng):
    x, y = rng.normal(scale=[1, 1000, 1], size=(2, 40, 3))
    assert "column 2 (counting from 1)" in gw.two_sample_test(x, y).notes[0]
    assert "standardize=True" in str(gw.two_sample_test(x, y))
    assert not gw.two_sample_test(x, y, standardize=True).notes
    assert not gw.two_sample_test(x[:, ::2], y[:, ::2]).notes
