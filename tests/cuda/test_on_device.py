"""What a first run on a real GPU should try. None of it reads the simulator's counters."""

import numpy as np
import pytest
from scipy import ndimage, sparse

import gpuwedge as gw
from gpuwedge._backends import cuda
from gpuwedge._backends.portable import PortableBackend
from gpuwedge._core.run import Run
from tests.cuda.operations import OPERATIONS, compare

pytestmark = pytest.mark.gpu
_rng = np.random.default_rng(0)
ROW = np.arange(140)
NOISE = _rng.normal(size=(140, 9)) + (ROW % 2)[:, None] / 4
COUNTS = _rng.poisson(1, (140, 30))
SCANS = ndimage.gaussian_filter(_rng.normal(size=(20, 6, 7, 5)), (0, 1, 1, 1))
NETWORKS = SCANS[:, :5, :5, 0] + SCANS[:, :5, :5, 0].transpose(0, 2, 1)
MESH = _rng.normal(size=(9, 3)), np.arange(7)[:, None] + np.arange(3)
STUDIES = {
    "a far row": (np.vstack([NOISE[:-1], NOISE[-1:] * 1e3]), {}),
    "ties in strata": (NOISE.round(), {"strata": ROW % 7}),
    "subjects": (NOISE, {"subjects": ROW % 28}),
    "Bray-Curtis": (COUNTS, {"metric": "braycurtis", "parts": ["middle", "permanova"]}),
    "sparse": (sparse.csr_array(COUNTS), {}),
    "scans": (SCANS, {"tfce": True, "cluster_threshold": 1.5, "alternative": "less"}),
    "a mesh": (NOISE[:20], {"tfce": True, "cluster_p": 0.2, "adjacency": MESH}),
    "networks": (NETWORKS, {"tfce": True, "cluster_p": 0.2, "adjacency": "network"}),
}


@pytest.mark.parametrize("operation", OPERATIONS)
def test_kernels_equal_the_portable_code(operation):
    reference = PortableBackend(Run())
    compare(operation, cuda.open_backend(Run(), None, reference), reference)


def test_whole_products_are_exact_up_to_their_limit(rng):
    backend = cuda.open_backend(Run(), None, PortableBackend(Run()))
    left = rng.choice([2048, 2048, 2047, -2047], (67, 8191)).astype(np.int16)
    right = (rng.random((8191, 131)) < 0.999).astype(np.float32)
    product = backend.whole_product(backend.put(left), backend.put(right))
    np.testing.assert_array_equal(product.get(), left * 1.0 @ right)


@pytest.mark.parametrize("study", STUDIES)
def test_a_whole_study_has_the_cpus_result(study):
    data, options = STUDIES[study]
    groups = ROW[: data.shape[0]] % 2
    found, expected = (
        gw.compare(data, groups, **options, n_resamples=199, rng=0, backend=backend)
        for backend in ("cupy", "numpy")
    )
    assert (found, found.backend) == (expected, "cupy")
    assert found.r_squared == pytest.approx(expected.r_squared)


def test_a_call_leaves_no_memory_in_the_pool():
    import cupy

    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    before = pool.total_bytes()
    gw.compare(NOISE, ROW % 2, n_resamples=99, backend="cupy")
    assert pool.total_bytes() <= before
