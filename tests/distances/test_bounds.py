"""No lower bound exceeds its exact distance, and a search that cannot end says so."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuwedge as gw
from gpuwedge._backends.choose import choose
from gpuwedge._core.run import Run
from gpuwedge._distances.data import Data
from gpuwedge._distances.lower_bounds import LowerBounds
from gpuwedge._graphs import boruvka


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


@pytest.mark.parametrize("seed", range(5))
def test_whole_numbers_too_large_for_an_exact_product(seed):
    rng = np.random.default_rng(seed)
    data = rng.integers(6, size=(100, 3)) + 5000 * rng.integers(2, size=(100, 1))
    found, right = (gw.build_graph(data, k=3, rng=0, algorithm=a) for a in ("boruvka", "prim"))
    assert found == right


def test_a_search_without_progress_raises(monkeypatch, rng):
    monkeypatch.setattr(boruvka, "_certify", lambda *_, **__: (np.arange(60), np.arange(60)))
    with pytest.raises(RuntimeError, match="makes no progress"):
        gw.build_graph(rng.normal(size=(60, 9)), algorithm="boruvka")
