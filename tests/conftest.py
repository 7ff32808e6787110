import gc
import importlib
import importlib.util
import os
import shutil
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import gpuwedge as gw
from gpuwedge._backends import choose, cuda
from tests.cuda import host_kernels, standin

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")


ON_STAND_IN = bool(os.environ.get("GPUWEDGE_STAND_IN"))  # it plays the GPU in the device tests


def _absent():
    """Return what this machine lacks. CI, which sets GPUWEDGE_NO_SKIPS, may lack only the GPU."""
    absent = [] if shutil.which("nvidia-smi") or ON_STAND_IN else ["gpu"]
    if not os.environ.get("GPUWEDGE_NO_SKIPS"):
        absent += [name for name in ("cupy", "torch") if importlib.util.find_spec(name) is None]
    return absent


def pytest_collection_modifyitems(items):
    absent = set(_absent())

    def needs(item):
        named = [name for mark in item.iter_markers("needs") for name in mark.args]
        return named + ["gpu" for _ in item.iter_markers("gpu")]

    items[:] = [item for item in items if absent.isdisjoint(needs(item))]


def pytest_runtest_teardown():
    gc.freeze()  # imported libraries and compiled kernels would slow each later collection


def pytest_terminal_summary(terminalreporter):
    names = {"gpu": "an NVIDIA GPU", "cupy": "CuPy", "torch": "PyTorch"}
    if lacking := " or ".join(names[name] for name in _absent()):
        terminalreporter.write_line(f"Left out: the tests that need {lacking}, absent here.")


def skip(reason):
    """Skip for a missing tool. With GPUWEDGE_NO_SKIPS set, as in CI, fail instead."""
    (pytest.fail if os.environ.get("GPUWEDGE_NO_SKIPS") else pytest.skip)(reason)


def need(module):
    if importlib.util.find_spec(module) is None:
        skip(f"{module} is not installed")
    return importlib.import_module(module)


@dataclass
class Place:
    """A back end, and the arrays that it is given."""

    backend: str
    put: object = np.asarray

    def graph(self, data, *args, **options):
        return gw.build_graph(self.put(data), *args, backend=self.backend, **options)

    def test(self, graph, labels, function=gw.edge_count_test, **options):
        labels = self.put(np.asarray(labels).astype(np.int32))
        return function(graph, labels, backend=self.backend, **options)

    def two_sample(self, x, y, **options):
        return gw.two_sample_test(self.put(x), self.put(y), backend=self.backend, **options)

    def distances(self, *samples, **options):
        return gw.pairwise_distances(*map(self.put, samples), backend=self.backend, **options)


def open_place(name, stack):
    if name == "numba" and (problem := choose.numba_problem()):
        skip(problem)
    if name in ("numpy", "numba"):
        return Place(name)
    if name.startswith("strict"):
        xp = need("array_api_strict")
        device = xp.Device("device1" if name == "strict-device1" else "CPU_DEVICE")
        return Place("array_api", lambda values: xp.asarray(np.asarray(values), device=device))
    if name == "torch":
        torch = need("torch")
        return Place("array_api", lambda values: torch.from_numpy(np.array(values)))
    if ON_STAND_IN and name == "gpu-torch":
        pytest.skip("the stand-in holds no tensors")
    if name.startswith("standin") or ON_STAND_IN:
        if reason := host_kernels.missing_tool():
            skip(reason)
        stack.enter_context(standin.installed())
    elif problem := cuda.problem(None):
        pytest.skip(problem.cause)
    if name.endswith("host"):
        return Place("cupy")
    if name == "gpu-torch":
        torch = need("torch")
        return Place("cupy", lambda values: torch.from_numpy(np.array(values)).cuda())
    cupy = importlib.import_module("cupy")
    return Place("cupy", lambda values: cupy.asarray(np.asarray(values)))


_TORCH = pytest.mark.needs("torch")
_ON_GPU = [
    *(pytest.param(name, marks=pytest.mark.gpu) for name in ("gpu", "gpu-host")),
    pytest.param("gpu-torch", marks=[pytest.mark.gpu, _TORCH]),
]


@pytest.fixture(
    params=[
        "numpy",
        "numba",
        "strict",
        "strict-device1",
        pytest.param("torch", marks=_TORCH),
        "standin",
        "standin-host",
        *_ON_GPU,
    ]
)
def place(request):
    """Each back end in turn."""
    with ExitStack() as stack:
        yield open_place(request.param, stack)


@pytest.fixture
def rng():
    return np.random.default_rng(2026)
