"""What other libraries hold on a GPU."""

from unittest import mock

import numpy as np
import pytest
from scipy import sparse

import gpuwedge as gw
from gpuwedge._core import arrays
from tests.conftest import need
from tests.cuda import simulator
from tests.cuda.gpus import gpu, put

pytestmark = [pytest.mark.gpu, pytest.mark.simulator]
X, Y = np.random.default_rng(0).normal(size=(2, 40, 30)).astype(np.float32)
OPTIONS = {"n_resamples": 199, "rng": 0}


@pytest.mark.needs("jax")
@pytest.mark.parametrize("backend", ["auto", "array_api"])
def test_jax_has_no_float64_on_a_gpu_either(monkeypatch, backend):
    import cupy
    import jax.numpy as jnp

    kind, share = type(jnp.zeros(1)), cupy.from_dlpack
    x, y = (z * np.geomspace(1e-3, 1e3, 30, dtype=np.float32) for z in (X + 0.3, Y))
    expected = gw.two_sample_test(x, y, standardize=True, **OPTIONS)
    # Its arrays say that they are on the GPU, and CuPy gets copies there.
    monkeypatch.setattr(kind, "__dlpack_device__", lambda _: (2, 0))
    monkeypatch.setattr(
        cupy, "from_dlpack", lambda a: put(np.asarray(a)) if isinstance(a, kind) else share(a)
    )
    with gpu():
        found = gw.two_sample_test(
            jnp.asarray(x), jnp.asarray(y), standardize=True, backend=backend, **OPTIONS
        )
    assert found == expected
    with pytest.raises(TypeError, match="float64"), pytest.warns(UserWarning, match="float64"):
        arrays.cast(jnp.asarray(x), "float64")


@pytest.fixture
def _no_cusparse(monkeypatch):
    """CuPy imports cuSPARSE to make a matrix. The simulator lacks it, and gpuwedge needs none."""
    import cupyx

    monkeypatch.setitem(vars(cupyx), "cusparse", mock.Mock(spec=["MatDescriptor"]))


@pytest.mark.usefixtures("_no_cusparse")
@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_cupys_sparse_matrices(form):
    import cupyx.scipy.sparse

    x, y = (sparse.csr_matrix(z * (z > 1)) for z in (X, Y))
    with gpu():
        on_gpu = (getattr(cupyx.scipy.sparse, f"{form}_matrix")(z.asformat(form)) for z in (x, y))
        assert gw.two_sample_test(*on_gpu, **OPTIONS) == gw.two_sample_test(x, y, **OPTIONS)


def cells(values):
    obs = {"condition": np.arange(40) % 2, "age": np.arange(40.0) % 7}
    return need("anndata").AnnData(values, obs=obs, obsm={"X_umap": values[:, :5].copy()})


@pytest.mark.usefixtures("_no_cusparse")
@pytest.mark.parametrize("held", ["X", "obsm", "sparse", "bool"])
def test_an_anndata_that_holds_cupy_arrays(held):
    import cupyx.scipy.sparse

    def run(data, **options):
        key = "X_umap" if held == "obsm" else None
        return gw.compare(data, "condition", covariates="age", key=key, **options, **OPTIONS)

    values = {"sparse": X * (X > 0), "bool": X > 0}.get(held, X)
    expected = run(cells(values))
    with gpu() as machine:
        data = cells(put(values))
        if held == "sparse":
            data.X = cupyx.scipy.sparse.csr_matrix(sparse.csr_matrix(values))
        found = run(data)
        assert (found, found.backend == "cupy") == (expected, held != "sparse")
        machine.count_afresh()
        assert run(data, backend="numpy") == expected
        assert not machine.launches
    with gpu(checked=False, launches_fail=True):
        if held != "sparse":
            with pytest.warns(UserWarning, match="Running on the CPU instead"):
                assert run(data) == expected


def _on_device(chunk):
    return put(chunk)


@pytest.mark.xdist_group("cluster")
def test_cupy_chunks_never_move_to_a_worker_without_a_driver():
    from tests.test_cluster import cluster

    da, distributed = need("dask.array"), need("distributed")
    expected = gw.two_sample_test(X, Y, **OPTIONS)
    with cluster(2) as client, gpu():
        with_gpu, without = client.nthreads()
        client.run(simulator.install, workers=[with_gpu])
        x, y = (
            client.persist(
                da.from_array(z, (2, 30)).map_blocks(_on_device, meta=put(z[:0, :0])),
                workers=[with_gpu],
            )
            for z in (X, Y)
        )
        with client.as_current():
            distributed.wait([x, y])
        with distributed.get_task_stream(client) as stream:
            assert gw.two_sample_test(x, y, client=client, **OPTIONS) == expected
        assert without in {task["worker"] for task in stream.data}
        received = client.run(lambda dask_worker: str(dask_worker.transfer_incoming_log))[without]
        assert "_plain_chunk" in received or "getitem" in received
        assert "_on_device" not in received
