"""PyTorch's tensors on a GPU, played by `tensors.py`."""

import threading
import warnings

import numpy as np
import pytest

import gpuwedge as gw
from gpuwedge._backends import choose, cuda
from gpuwedge._backends.portable import PortableBackend
from gpuwedge._core.run import Run
from tests.cuda import tensors
from tests.cuda.gpus import gpu

pytestmark = [pytest.mark.gpu, pytest.mark.simulator, pytest.mark.needs("torch")]
X, Y = np.random.default_rng(0).normal(size=(2, 40, 30)).astype(np.float32)
OPTIONS = {"n_resamples": 99, "rng": 0}


@pytest.fixture
def on_gpu(monkeypatch):
    monkeypatch.setattr(choose, "_told_to_install", threading.Event())
    with tensors.cuda_tensors() as make:
        yield make


@pytest.mark.parametrize(
    "test",
    [
        lambda x, y, **run: gw.two_sample_test(x, y, **run),
        lambda x, y, **run: gw.two_sample_test(x, y, metric="cosine", standardize=True, **run),
        lambda x, y, **run: gw.two_sample_test(x, y, metric="canberra", **run),
        lambda x, y, **run: gw.two_sample_test(
            x, y, subjects=np.arange(80) // 3 + (np.arange(80) >= 40), equalize=True, **run
        ),
        lambda x, y, **run: gw.discrete_test(x[:, :3] > 0, y[:, :3] > 0, **run),
        lambda x, y, **run: gw.multiscale_test(x, y, **run),
        lambda x, y, **run: gw.compare({"a": x, "b": y}, covariates=np.arange(80) % 7, **run),
    ],
    ids=["plain", "scaled", "SciPy's", "equalized", "discrete", "multiscale", "compare"],
)
@pytest.mark.parametrize("budget", [None, "30kB"])
def test_every_step_runs_on_pytorchs_device_and_stream(on_gpu, test, budget):
    import cupy

    expected, run = test(X, Y, **OPTIONS), {"workers": 3, "working_memory": budget, **OPTIONS}
    with gpu() as machine:
        assert test(on_gpu(X), on_gpu(Y), **run) == expected
        assert {launch[2:] for launch in machine.launches} <= {(tensors.DEVICE, tensors.STREAM)}
        assert (cupy.cuda.Device().id, cupy.cuda.get_current_stream().ptr) == (0, 0)
    with gpu(checked=False, launches_fail=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The GPU is not used")
        assert test(on_gpu(X), on_gpu(Y), **run) == expected


def test_a_tensor_is_shared_and_its_distances_stay_beside_it(on_gpu):
    with gpu(checked=False) as machine:
        assert cuda.problem(on_gpu(X)) is None
        machine.count_afresh()
        found = gw.pairwise_distances(on_gpu(X))
    assert np.array_equal(found.cpu().numpy(), gw.pairwise_distances(X))
    assert machine.counts.to_device + machine.counts.to_host < X.nbytes / 4


def test_without_cupy_the_cpu_is_used_and_the_user_is_told_once(on_gpu, monkeypatch):
    absent = cuda.Problem("CuPy is not installed.", cuda._INSTALL, absent=True)
    monkeypatch.setattr(cuda, "_driver_problem", lambda: absent)
    with pytest.warns(UserWarning, match=r"copied to the CPU.*cupy-cuda12x"):
        found = gw.two_sample_test(on_gpu(X), on_gpu(Y), **OPTIONS)
    assert found.backend in ("numba", "numpy")
    assert found == gw.two_sample_test(on_gpu(X), on_gpu(Y), **OPTIONS)


def test_pytorchs_cache_is_given_back(on_gpu):
    with gpu(total=10**8, taken=10**8 - 1000):
        assert cuda.open_backend(Run(), None, PortableBackend(Run())).memory > 5 * 10**7


def test_the_budget_is_halved_when_pytorch_runs_out(monkeypatch):
    import torch

    product, budgets = PortableBackend.product, []

    def scarce(self, left, right):
        budgets.append(self.memory)
        if self.memory > 10**8:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return product(self, left, right)

    expected = gw.build_graph(X, rng=0)
    monkeypatch.setattr(PortableBackend, "product", scarce)
    assert gw.build_graph(torch.from_numpy(X), rng=0, backend="array_api") == expected
    assert budgets[:2] == [512 * 10**6, 256 * 10**6]
