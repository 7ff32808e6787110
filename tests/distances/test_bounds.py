"""No lower bound exceeds its exact distance, and a search that cannot end says so."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import sparse

import gpuwedge as gw
from gpuwedge._backends.choose import choose
from gpuwedge._core.run import Run
from gpuwedge._distances.bounds import AbsoluteBounds, LowerBounds
from gpuwedge._distances.data import Data
from gpuwedge._distances.sparse import SparseBounds
from gpuwedge._graphs import trees
from tests.conftest import need


@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 2, 3, 8, 100, 2100]),
    st.sampled_from([0, 1e-3, 1, 1e4]),
    st.sampled_from(["euclidean", "sqeuclidean", "cosine", "normalized_frobenius"]),
    st.sampled_from(["float32", "float64"]),
)
def test_no_bound_exceeds_its_exact_distance(seed, d, spread, metric, precision):
    rng = np.random.default_rng(seed)
    # Close pairs far from the centre lose the most digits.
    data = 1e3 * rng.normal(size=(60, d))[np.arange(120) // 2] + spread * rng.normal(size=(120, d))
    backend, everyone = choose(Run("numpy"), None, 0), slice(0, 120)
    exact = Data({"data": data}, metric, False).search(np.uint64(0), backend, Run()).exact
    lower = LowerBounds(exact, precision)
    bounds = lower.lengths(np.maximum(lower.strip(everyone)(everyone), 0))
    assert (bounds <= exact.strip(everyone)(everyone)).all()


def assert_bounded(data, metric, standardize, kind):
    need("numba")
    backend, everyone = choose(Run("numba"), None, 0), slice(0, data.shape[0])
    search = Data({"data": data}, metric, standardize).search(np.uint64(0), backend, Run())
    lower, exact = search._bounds[0], search.exact.strip(everyone)(everyone)
    bounds = lower.lengths(np.maximum(lower.strip(everyone)(everyone), 0))
    assert isinstance(lower, kind)
    assert np.array_equal(bounds, exact) if lower.exact else (bounds <= exact).all()
    return bounds, exact


@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 3, 100, 700]),
    st.sampled_from([1e-3, 1, 1e4]),
    st.sampled_from([0, 1e9]),
    st.sampled_from(["cityblock", "chebyshev", "braycurtis"]),
    st.sampled_from([np.asarray, np.float32, np.round]),
)
def test_no_absolute_bound_exceeds_its_exact_distance(seed, d, spread, offset, metric, form):
    rng = np.random.default_rng(seed)
    data = 1e3 * rng.random((35, d))[np.arange(69) // 2] + spread * rng.random((69, d)) + 1
    data = form(data + offset) + 0.5 * (metric == "braycurtis")  # that of counts needs no bounds
    assume(metric != "braycurtis" or (data % 1).any())
    bounds, exact = assert_bounded(data, metric, False, AbsoluteBounds)
    assert offset or bounds.sum() > 0.999 * exact.sum()


@given(
    st.integers(0, 10**6),
    st.sampled_from([0, 1e-9, 1]),
    st.sampled_from([1e-170, 1, 1e9]),
    st.sampled_from(["euclidean", "cosine", "correlation", "normalized_frobenius"]),
    st.booleans(),
)
def test_no_sparse_bound_exceeds_its_exact_distance(seed, spread, scale, metric, standardize):
    rng = np.random.default_rng(seed)
    data = sparse.csr_array(sparse.random(60, 900, 0.02, random_state=rng))[np.arange(120) // 2]
    data.data = scale * (np.ceil(99 * data.data) + spread * rng.normal(size=data.nnz))
    bounds, exact = assert_bounded(data, metric, standardize, SparseBounds)
    assert bounds.sum() > 0.999 * exact.sum()


@pytest.mark.parametrize("seed", range(5))
def test_whole_numbers_too_large_for_an_exact_product(seed):
    rng = np.random.default_rng(seed)
    data = rng.integers(6, size=(100, 3)) + 5000 * rng.integers(2, size=(100, 1))
    found, right = (gw.build_graph(data, k=3, rng=0, algorithm=a) for a in ("boruvka", "prim"))
    assert found == right


def test_a_search_without_progress_raises(monkeypatch, rng):
    monkeypatch.setattr(trees, "_certify", lambda *_, **__: (np.arange(60), np.full(60, 0)))
    with pytest.raises(RuntimeError, match="makes no progress"):
        gw.build_graph(rng.normal(size=(60, 9)), algorithm="boruvka")


@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 2, 40]),
    st.sampled_from([0, 1e-9, 1, 30]),
    st.sampled_from([0, 1e14]),
    st.sampled_from(["euclidean", "sqeuclidean", "cosine"]),
)
def test_no_gap_exceeds_the_distance_to_another_group(seed, d, spread, offset, metric):
    rng, cells = np.random.default_rng(seed), np.arange(260, dtype=np.int32) % 4
    data = offset + 99 * rng.normal(size=(4, d))[cells] + spread * rng.normal(size=(260, d))
    backend = choose(Run("numpy"), None, 0)
    search = Data({"data": data}, metric, False).search(np.uint64(0), backend, Run())
    for groups in (cells, cells // 2):
        nearest = np.where(groups[:, None] != groups, search.matrix(), np.inf).min(axis=1)
        gaps = search.gaps(groups)
        assert (gaps <= nearest).all()
        assert offset or spread > 1 or d < 40 or (gaps > 0.99 * nearest).all()
