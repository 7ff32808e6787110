"""A value reaches the distances as what it stands for, or is refused with the cause."""

from decimal import Decimal

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import gpuwedge as gw
from gpuwedge._distances.metrics import SET_METRICS
from tests.conftest import need

DATA = np.random.default_rng(0).integers(-8, 8, size=(30, 4)) / 4  # exact in bfloat16 too


def containers():
    pd, pl, pa = need("pandas"), need("polars"), need("pyarrow")
    da, short = need("dask.array"), need("ml_dtypes")
    columns = dict(zip(["select", "column_names", "shape", "values"], DATA.T, strict=True))
    return {
        "pandas vectors": pd.DataFrame({"v": list(DATA)}),
        "a Series of vectors": pd.Series(list(DATA)),
        "vectors beside a number": pd.DataFrame({"a": DATA[:, 0], "v": list(DATA[:, 1:])}),
        "polars lists": pl.DataFrame({"v": DATA.tolist()}),
        "polars arrays": pl.Series(DATA),
        "Arrow lists": pa.array(DATA.tolist()),
        "Arrow table of lists": pa.table({"v": DATA.tolist()}),
        "decimals": pd.DataFrame(DATA).map(Decimal),
        "Arrow decimals": pa.table({k: list(map(Decimal, v)) for k, v in columns.items()}),
        "lazy frame": pl.LazyFrame(columns),
        "pandas with awkward names": pd.DataFrame(columns),
        "Arrow with awkward names": pa.table(columns),
        "bfloat16": DATA.astype(short.bfloat16),
        "Dask bfloat16": da.from_array(DATA.astype(short.bfloat16), 7),
        "Dask of SciPy chunks": da.from_array(DATA, (7, 4)).map_blocks(sparse.csr_matrix),
    }


def test_each_container_gives_the_arrays_graph():
    right = gw.build_graph(DATA, rng=0)
    assert [
        name for name, each in containers().items() if gw.build_graph(each, rng=0) != right
    ] == []


def test_pydata_sparse_arrays_whole_and_in_chunks():
    need("numba")  # sparse imports it
    convert, right = need("sparse").COO.from_numpy, gw.build_graph(DATA, rng=0)
    assert gw.build_graph(convert(DATA), rng=0) == right
    chunks = need("dask.array").from_array(DATA, 3).map_blocks(convert)
    assert gw.build_graph(chunks, rng=0) == right


@pytest.mark.needs("torch")
def test_tensors_of_every_layout():
    torch = need("torch")
    tensor, right = torch.from_numpy(DATA), gw.build_graph(DATA, rng=0)
    for each in (tensor.bfloat16(), list(tensor.bfloat16()), tensor.to_sparse()):
        assert gw.build_graph(each, rng=0) == right
    ids, labels = np.arange(30) // 3, np.arange(30) < 15
    listed = gw.edge_count_test(right, labels, subjects=list(torch.tensor(ids)), rng=0)
    assert listed == gw.edge_count_test(right, labels, subjects=ids, rng=0)
    assert listed.n_subjects == 10


@pytest.mark.needs("torch")
def test_autocast_changes_no_edge(rng):
    torch = need("torch")
    data = rng.integers(2, size=(300, 2000)).astype(np.float32)
    with torch.autocast("cpu", torch.bfloat16):
        found = gw.build_graph(torch.from_numpy(data), backend="array_api", rng=0)
    assert found == gw.build_graph(data, rng=0)


def test_masked_values_are_refused_in_every_container():
    da, masked = need("dask.array"), np.ma.masked_array(DATA, np.eye(30, 4, -9))
    for each in (masked, list(masked), da.from_array(masked, 7), da.ma.masked_equal(DATA, 0.25)):
        with pytest.raises(ValueError, match="masked value"):
            gw.build_graph(each)


@pytest.mark.parametrize("metric", SET_METRICS)
def test_a_set_metric_sees_only_what_is_present(metric, rng):
    shares = rng.random((20, 30)) * (rng.random((20, 30)) < 0.5)
    found = gw.pairwise_distances(shares[:8], shares[8:], metric=metric)
    np.testing.assert_allclose(found, cdist(shares[:8] > 0, shares[8:] > 0, metric))
    with pytest.raises(ValueError, match="Leave standardize out"):
        gw.build_graph(shares, metric=metric, standardize=True)


def test_integers_that_float64_would_blur_are_refused_with_a_fix_that_works():
    pd, times = need("pandas"), 1_700_000_000_000_000_000 + 3 * np.arange(30)
    beside_floats = pd.DataFrame({"t": times, "a": 0.5})
    for each in (times, times.tolist(), beside_floats, sparse.csr_array(times[:, None])):
        with pytest.raises(ValueError, match="Subtract a common offset"):
            gw.build_graph(each, k=1)
    assert gw.build_graph(times - times.min(), k=1).lengths.sum() == 87
    assert gw.build_graph(10**9 * np.arange(30) + times, k=1).n_nodes == 30


def test_mahalanobis_takes_features_of_any_scale(rng):
    data = rng.normal(size=(40, 3)) * [1e6, 1e-2, 1]
    right = cdist(data, data, "mahalanobis", VI=np.linalg.inv(np.cov(data.T)))
    np.testing.assert_allclose(gw.pairwise_distances(data, metric="mahalanobis"), right, 1e-7)


def test_all_text_columns_are_named_at_once():
    frame = need("pandas").DataFrame({"a": "x", "b": DATA[:, 0], "c": "y", "d": "z"})
    with pytest.raises(TypeError, match=r"'a'.*'c', 'd'"):
        gw.build_graph(frame)


def test_correlations_are_not_taken_for_distances():
    with pytest.raises(ValueError, match="the diagonal is not zero"):
        gw.build_graph(np.corrcoef(DATA), metric="precomputed")


@pytest.mark.parametrize("kind", [np.random.SeedSequence, np.random.RandomState])
def test_numpys_other_sources_of_randomness_are_seeds(kind):
    seeds = [gw.two_sample_test(DATA[:15], DATA[15:], rng=kind(n)).seed for n in (1, 1, 2)]
    assert seeds[0] == seeds[1] != seeds[2]
