"""PyTorch's CUDA tensors, played by CPU tensors that keep its rules for devices and streams."""

import threading
import warnings
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

import gpuwedge as gw
from gpuwedge._backends import choose, cuda
from gpuwedge._backends.portable import PortableBackend
from gpuwedge._core.run import Run
from tests.cuda import standin

pytestmark = pytest.mark.needs("torch")
X, Y = np.random.default_rng(0).normal(size=(2, 40, 30)).astype(np.float32)
OPTIONS = {"n_resamples": 99, "rng": 0}


@pytest.fixture
def on_gpu(monkeypatch):
    """Return a maker of tensors on device 1, where this thread is on a side stream."""
    import torch

    state, caller = SimpleNamespace(device=0), threading.current_thread()

    class CudaTensor(torch.Tensor):
        @classmethod
        def __torch_function__(cls, function, types, args=(), kwargs=None):
            assert threading.current_thread() is caller, "another thread has another stream"
            return super().__torch_function__(function, types, args, kwargs)

        def __dlpack_device__(self):
            return 2, 1

        def __dlpack__(self, stream):
            if state.device != 1:
                raise BufferError("Can't export tensors on a different CUDA device index.")
            assert stream == "side", "PyTorch could reuse this memory while a kernel reads it"
            return standin.ndarray(self.cpu().numpy(), 1)

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    @contextmanager
    def device(number):
        outer, state.device = state.device, number
        yield
        state.device = outer

    def plain_or_ours(make):
        return lambda *args, **options: make(*args, **options).as_subclass(CudaTensor)

    for name, member in {
        "device": device,
        "current_stream": lambda number: SimpleNamespace(cuda_stream=["default", "side"][number]),
        "is_initialized": lambda: True,
        "memory_reserved": lambda _: standin.machine.cached,
        "memory_allocated": lambda _: 0,
        "empty_cache": lambda: setattr(standin.machine, "cached", 0),
    }.items():
        monkeypatch.setattr(torch.cuda, name, member)
    monkeypatch.setattr(torch, "empty", plain_or_ours(torch.empty))
    monkeypatch.setattr(choose, "_told_to_install", threading.Event())
    return lambda values: torch.from_numpy(np.array(values)).as_subclass(CudaTensor)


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
    ],
    ids=["plain", "scaled", "SciPy's", "equalized", "discrete", "multiscale"],
)
@pytest.mark.parametrize("budget", [None, "30kB"])
def test_every_step_runs_on_pytorchs_device_and_stream(on_gpu, test, budget):
    expected, run = test(X, Y, **OPTIONS), {"workers": 3, "working_memory": budget, **OPTIONS}
    with standin.installed() as machine:
        assert test(on_gpu(X), on_gpu(Y), **run) == expected
        assert {launch[2:] for launch in machine.launches} <= {(1, "side")}
        assert (machine.current, machine.stream) == (0, "default")
    with standin.installed(checked=False, broken_compiler=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The GPU is not used")
        assert test(on_gpu(X), on_gpu(Y), **run) == expected


def test_a_tensor_is_shared_and_its_distances_stay_beside_it(on_gpu):
    with standin.installed(checked=False) as machine:
        assert cuda.problem(on_gpu(X)) is None
        machine.events.clear()
        found = gw.pairwise_distances(on_gpu(X))
    assert np.array_equal(found.cpu().numpy(), gw.pairwise_distances(X))
    assert machine.events["bytes to device"] + machine.events["bytes to host"] < X.nbytes / 4


def test_without_cupy_the_cpu_is_used_and_the_user_is_told_once(on_gpu, monkeypatch):
    absent = cuda.Problem("CuPy is not installed.", cuda._INSTALL, absent=True)
    monkeypatch.setattr(cuda, "_driver_problem", lambda: absent)
    with pytest.warns(UserWarning, match=r"copied to the CPU.*gpuwedge\[cuda12\]"):
        found = gw.two_sample_test(on_gpu(X), on_gpu(Y), **OPTIONS)
    assert found.backend in ("numba", "numpy")
    assert found == gw.two_sample_test(on_gpu(X), on_gpu(Y), **OPTIONS)


def test_pytorchs_cache_is_given_back(on_gpu):
    with standin.installed(total=10**8, cached=10**8 - 1000):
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
