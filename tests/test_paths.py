"""One result everywhere: each function, on each back end, here and on a cluster, in any budget.

A new function joins by a line in `CALLS`, and a new fast path by a line in `paths.PATHS`.
"""

import inspect
from contextlib import ExitStack
from functools import cache

import numpy as np
import pytest
from scipy import sparse

import gpuwedge as gw
from gpuwedge._distances.search import LocalSearch
from tests import paths
from tests.conftest import cluster, need, open_place
from tests.figures import figures

pytestmark = [
    pytest.mark.xdist_group("paths"),
    pytest.mark.filterwarnings("ignore::ResourceWarning"),
]

_rng = np.random.default_rng(5)
N = 200
ROW = np.arange(N)
NOISE = _rng.normal(size=(N, 12))
IMAGES = _rng.normal(size=(N, 4)) @ _rng.normal(size=(4, 96)) + 0.1 * _rng.normal(size=(N, 96))
TIES = _rng.integers(3, size=(N, 5))
OUTLIERS = NOISE * np.where(ROW % 50, 1, 1e7)[:, None]
CLUSTERS = NOISE + 100 * _rng.normal(size=(4, 12))[ROW % 4]
SPARSE = sparse.csr_array(_rng.poisson(0.04, (N, 300)) + np.eye(N, 300))
AGE = _rng.normal(size=N)
NETWORKS = NOISE[:24, :6, None] * NOISE[:24, None, :6]
GRAPH = gw.build_graph(NOISE, k=3, weights="rank", rng=0, backend="numpy")
GUIDES = np.repeat(np.arange(4), [500, 8, 20, 32])
WELLS = _rng.normal(size=(560, 12)) + (GUIDES == 2)[:, None]
SEARCH = "screen", "products"


def call(function, *arguments, reaches=(), **options):
    return function, arguments, options, set(reaches)


CALLS = {
    "distances": call(gw.pairwise_distances, NOISE[:30], NOISE[30:70], metric="correlation"),
    "projected": call(gw.build_graph, IMAGES, k=2, reaches=[*SEARCH, "projection"]),
    "few features": call(gw.build_graph, NOISE[:, :1], "knn", reaches=["tree"]),
    "ties": call(gw.build_graph, TIES, k=2, reaches=SEARCH),
    "outliers": call(gw.build_graph, OUTLIERS, "knn", k=3, reaches=SEARCH),
    "far clusters": call(gw.build_graph, CLUSTERS, k=1, reaches=["second search", "gaps"]),
    "cityblock": call(gw.build_graph, NOISE, k=1, metric="cityblock", reaches=["absolute bounds"]),
    "sparse": call(gw.build_graph, SPARSE, "knn", metric="cosine", reaches=["sparse bounds"]),
    "approximate": call(gw.build_graph, NOISE, "knn", k=2, approximate=True, reaches=["blocks"]),
    "matching": call(gw.build_graph, NOISE[:60], "mdp", k=1),
    "two samples": call(gw.two_sample_test, NOISE[:50], NOISE[50:], k=2, reaches=SEARCH),
    "enumerated": call(gw.two_sample_test, NOISE[:5], NOISE[5:11], reaches=["enumeration"]),
    "edge counts": call(gw.edge_count_test, GRAPH, ROW % 2, subjects=ROW % 50),
    "sweep": call(gw.sweep_k, GRAPH, ROW % 2, strata=ROW // 2),
    "discrete": call(gw.discrete_test, TIES[:90, :4], TIES[90:, :4], k=1, reaches=SEARCH),
    "k samples": call(gw.k_sample_test, NOISE, ROW % 3, k=1, strata=ROW // 40, reaches=SEARCH),
    "multiscale": call(gw.multiscale_test, NOISE[:40], NOISE[40:120], reaches=SEARCH),
    "multiscale, wide": call(gw.multiscale_test, NOISE[:80], NOISE[80:], reaches=["landmarks"]),
    "compare": call(
        gw.compare, IMAGES[:60].reshape(-1, 8, 12), ROW[:60] % 2, tfce=True, reaches=["look-up"]
    ),
    "compare, network": call(
        gw.compare, NETWORKS, ROW[:24] % 2, adjacency="network", tfce=True, cluster_threshold=1.5
    ),
    "compare, groups": call(gw.compare, SPARSE[:60], ROW[:60] % 3, strata=ROW[:60] // 12),
    "compare, subjects": call(gw.compare, NOISE[:90], ROW[:90] % 2, subjects=ROW[:90] % 30),
    "compare, distances": call(
        gw.compare,
        TIES[:36],
        ROW[:36] % 3,
        metric="cityblock",
        scores="values",
        covariates=AGE[:36],
    ),
    "compare, small study": call(gw.compare, NOISE[:22], ROW[:22] % 2, covariates=AGE[:22]),
    "compare, few subjects": call(
        gw.compare,
        NOISE,
        ROW % 2,
        subjects=ROW % 20,
        covariates=AGE[ROW % 20],
        reaches=["landmarks"],
    ),
    "one sample": call(gw.compare, NOISE[:30], against=0, subjects=ROW[:30] // 2),
    "associate": call(
        gw.associate, NOISE[:50], AGE[:50], strata=ROW[:50] % 2, reaches=["recoding"]
    ),
    "associate, wide": call(gw.associate, NOISE[:160, :4], AGE[:160], reaches=["landmarks"]),
    "anova": call(
        gw.anova, NOISE[:48], "g * age", {"g": list("abc" * 16), "age": AGE[:48]}, test="g:age"
    ),
    "anova, within subjects": call(
        gw.anova,
        IMAGES[:60].reshape(-1, 8, 12),
        "g * time",
        {"g": list("ab" * 30), "time": ROW[:60] // 20 / 2},
        subjects=ROW[:60] % 20,
        test="g:time",
        alternative="less",
        tfce=True,
    ),
    "anova, many rows": call(
        gw.anova, NOISE, "g * age", {"g": list("ab" * 100), "age": AGE}, test="g:age"
    ),
    "compare, regression": call(
        gw.compare,
        SPARSE[:45],
        ROW[:45] % 3,
        metric="braycurtis",
        strata=ROW[:45] % 2,
        covariates=AGE[:45],
        adjust="regression",
    ),
    "screen": call(
        gw.screen, WELLS, GUIDES, control=0, strata=np.arange(560) % 2, reaches=["subsets"]
    ),
    "screen, sparse": call(
        gw.screen,
        sparse.csr_array(WELLS.round() * (WELLS > 1) + np.eye(12)[GUIDES]),
        GUIDES,
        control=0,
        metric="cosine",
        reaches=["subsets"],
    ),
    "screen, pairwise": call(
        gw.screen, NOISE[:60], ROW[:60] % 3, control=0, subjects=ROW[:60] % 30
    ),
    "compare, wide": call(
        gw.compare, NOISE, ROW % 2, covariates=NOISE[::-1, 0], reaches=[*SEARCH, "landmarks"]
    ),
}

# These are summed by BLAS on the device, in an order of its own. No count depends on them.
_LAST_BITS_MAY_DIFFER = "statistic", "local_scores"


def result_of(name, put=np.asarray, **run):
    function, arguments, options, _ = CALLS[name]
    seeded = {"rng": 3, "n_resamples": 600}
    seeded = {a: b for a, b in seeded.items() if a in inspect.signature(function).parameters}
    arguments = (put(a) if isinstance(a, np.ndarray) and a.ndim > 1 else a for a in arguments)
    return figures(function(*arguments, **options, **seeded, **run))


@cache
def plain_result_of(name):
    return result_of(name, backend="numpy", workers=1)


def assert_plain_result(name, actual, backend="numpy"):
    expected = plain_result_of(name)
    assert actual.keys() == expected.keys()
    for figure, values in expected.items():
        if (name, backend) == ("multiscale, wide", "cupy") and figure.endswith(
            _LAST_BITS_MAY_DIFFER
        ):
            np.testing.assert_allclose(actual[figure], values, rtol=1e-10, err_msg=figure)
        else:
            np.testing.assert_array_equal(actual[figure], values, err_msg=figure)


@pytest.fixture(scope="module", autouse=True)
def _watched():
    need("numba")
    paths.watch()
    yield
    paths.stop_watching()


@pytest.fixture(scope="module")
def client():
    with cluster() as client:
        client.run(paths.watch)
        yield client


def slow(*cases):
    return [pytest.param(*case, marks=pytest.mark.slow) for case in cases]


def on_gpu(*cases):
    return [pytest.param(*case, marks=pytest.mark.gpu) for case in cases]


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    ("kind", "where", "budget"),
    [
        ("numpy", "here", "1GB"),
        ("numba", "here", "1GB"),
        *slow(("numpy", "here", "1MB"), ("numba", "here", "1MB")),
        *slow(("numba", "cluster", "1GB"), ("numba", "cluster", "1MB")),
        pytest.param("numpy", "cluster", "1GB", marks=[pytest.mark.slow, pytest.mark.long]),
        *slow(("strict", "here", "1MB"), ("strict", "cluster", "1GB")),
        *on_gpu(("gpu", "here", "1GB"), ("gpu", "here", "1MB"), ("gpu", "cluster", "1GB")),
    ],
)
def test_every_path_gives_one_result(request, kind, where, budget, name):
    client = request.getfixturevalue("client") if where == "cluster" else None

    def paths_taken():
        on_workers = client.run(paths.taken).values() if client else ()
        return paths.taken().union(*on_workers)

    with ExitStack() as stack:
        place = open_place(kind, stack)
        paths_taken()
        run = {"backend": place.backend, "working_memory": budget, "client": client}
        actual, taken = result_of(name, place.put, **run), paths_taken()
    assert_plain_result(name, actual, place.backend)
    due = {path for path in CALLS[name][3] if place.backend in paths.PATHS[path][1].split()}
    assert due - (paths.ONLY_IN_ONE_PROCESS if client else set()) <= taken


def test_the_matrix_has_every_function_and_every_path():
    public = {getattr(gw, name) for name in gw.__all__} - {gw.show_config}
    assert set(filter(inspect.isfunction, public)) == {call[0] for call in CALLS.values()}
    assert set(paths.PATHS) == set().union(*(call[3] for call in CALLS.values()))


@pytest.mark.parametrize("name", ["ties", "outliers", "far clusters", "approximate", "discrete"])
def test_no_caller_assumes_an_order_of_the_lists(name, monkeypatch, rng):
    def shuffled(method):
        def search(*arguments, **options):
            lists = method(*arguments, **options)
            return lists.take(rng.permutation(len(lists.rows)))

        return search

    plain_result_of(name)
    monkeypatch.setattr(LocalSearch, "_candidates", shuffled(LocalSearch._candidates))
    assert_plain_result(name, result_of(name, backend="numpy", workers=1))
