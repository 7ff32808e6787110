"""Sparse rows give the bits of dense ones, and are never written out."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import gpuwedge as gw
from gpuwedge._distances.metrics import METRICS, SET_METRICS
from tests.conftest import need


def counts(rng, n, d, share):
    data = sparse.csr_array(sparse.random(n, d, share, random_state=rng) + sparse.eye(n, d))
    data.data = np.ceil(3 * data.data)
    return data


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize(
    ("metric", "standardize"),
    [
        (name, flag)
        for name in METRICS
        for flag in (False, True)
        if not (flag and name in (*SET_METRICS, "gower"))
    ],
)
@pytest.mark.slow
def test_sparse_rows_give_the_dense_graph(metric, standardize, backend, rng):
    need(backend)
    data = counts(rng, 70, 2501, 0.02) * (1 if metric == "euclidean" else -0.1)
    data.data[::50] *= [0, -1][metric in SET_METRICS]  # stored zeros, and both signs
    options = {"metric": metric, "standardize": standardize, "backend": backend}
    assert gw.build_graph(data, rng=0, **options) == gw.build_graph(
        data.toarray(), rng=0, **options
    )
    found = gw.pairwise_distances(data[:9], data[9:], working_memory="200kB", **options)
    assert np.array_equal(found, gw.pairwise_distances(data.toarray(), **options)[:9, 9:])


def test_every_back_end_takes_sparse_rows(place, rng):
    data = counts(rng, 60, 300, 0.02)
    found = gw.build_graph(data, metric="cosine", rng=0, backend=place.backend)
    assert found == gw.build_graph(data.toarray(), metric="cosine", rng=0)


@given(
    st.floats(0, 1e3) | st.integers(0, 2**53).map(float),
    st.floats(1e-30, 10) | st.sampled_from([0.5, 1.5, 1.0, 3.0, 1 + 2.0**-45, 3 * 2.0**-44]),
    st.integers(0, 50_000),
)
def test_a_run_of_equal_terms_rounds_as_a_loop_does(total, term, times):
    need("numba")
    from gpuwedge._backends.cpu.distances import _add_repeatedly

    expected = np.add.accumulate(np.append(total, np.full(times, term)))[-1]
    assert _add_repeatedly(total, term, times) == expected


@pytest.mark.parametrize(
    "options",
    [{"metric": "cosine"}, {"metric": "correlation"}, {"metric": "jaccard"}, {"standardize": True}],
)
def test_ten_billion_features_cost_no_time_or_memory(options, rng):
    need("numba")
    small = counts(rng, 200, 400, 0.03)
    data = sparse.csr_array(
        (small.data, small.indices * np.int64(25_000_001), small.indptr), (200, 10**10)
    )
    gw.build_graph(small, backend="numba", **options)
    tracemalloc.start()
    graph = gw.build_graph(data, k=1, backend="numba", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    like = {"metric": "cosine"} if options.get("metric") == "correlation" else options
    assert graph.lengths.sum() == pytest.approx(
        gw.build_graph(small.toarray(), k=1, **like).lengths.sum()
    )
    assert peak < 30e6


def test_a_value_that_is_not_finite_is_named(rng):
    data = counts(rng, 50, 900, 0.01).tolil()
    data[31, 777] = np.inf
    with pytest.raises(ValueError, match="inf in row 31 of data, column 777"):
        gw.build_graph(data)
