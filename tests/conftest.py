import gc
import importlib
import importlib.util
import json
import os
import re
import shlex
import shutil
import warnings
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import gpuwedge as gw
from gpuwedge._backends import choose, cuda
from gpuwedge._cli import main
from tests.cuda import simulator
from tests.cuda.tensors import cuda_tensors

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


SIMULATED = bool(os.environ.get("GPUWEDGE_SIMULATOR"))  # as `make test-cuda` sets it
if SIMULATED:
    simulator.install()

_LACKS = {
    "gpu": "need a GPU, or make test-cuda",
    "simulator": "need make test-cuda",
    "cupy": "need CuPy",
    "torch": "need PyTorch",
    "jax": "need JAX",
    "slow": "run under make test-all or make test-long",
}
_left_out = Counter()


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the tests marked slow")


def _absent(config):
    """Return what this run lacks. CI, which sets GPUWEDGE_NO_SKIPS, may lack no package."""
    absent = [] if SIMULATED or shutil.which("nvidia-smi") else ["gpu"]
    absent += ["simulator"] * (not SIMULATED) + ["slow"] * config.getoption("quick")
    if not os.environ.get("GPUWEDGE_NO_SKIPS"):
        absent += [name for name in ("cupy", "torch", "jax") if not importlib.util.find_spec(name)]
    return absent


@pytest.hookimpl(trylast=True)  # after -m and -k have chosen
def pytest_collection_modifyitems(config, items):
    absent, kept = _absent(config), []
    for item in items:
        needs = [name for mark in item.iter_markers("needs") for name in mark.args]
        needs += [mark.name for mark in item.iter_markers()]
        if lacking := [name for name in absent if name in needs]:
            _left_out[lacking[0]] += 1
        else:
            kept.append(item)
    items[:] = kept
    getattr(config, "workeroutput", {})["left out"] = dict(_left_out)


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    """Under xdist only the workers collect, and each leaves out the same tests."""
    dict.update(_left_out, getattr(node, "workeroutput", {}).get("left out", {}))


def _lacking_package(error):
    """Return the optional package whose absence led to an error, if that is its cause."""
    while error is not None and not isinstance(error, ModuleNotFoundError):
        error = error.__cause__
    package = (getattr(error, "name", None) or "").partition(".")[0]
    is_ours = package in ("", "gpuwedge", "tests", "bench")
    return None if is_ours or importlib.util.find_spec(package) else package


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip a test that lacks a package, as on a GPU machine where nothing can be installed."""
    try:
        return (yield)
    except ImportError as error:
        if (package := _lacking_package(error)) is None:
            raise
        return skip(f"{package} is not installed")


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """Likewise for a whole file."""
    report = yield
    found = report.failed and re.search(r"No module named '(\w+)'\s*$", report.longreprtext)
    if found and not os.environ.get("GPUWEDGE_NO_SKIPS"):
        report.outcome = "skipped"
        report.longrepr = str(collector.path), 0, f"Skipped: {found[1]} is not installed"
    return report


def pytest_runtest_teardown():
    if SIMULATED:
        gc.collect()  # frozen garbage would hold its device memory for good
    gc.freeze()  # imported libraries and compiled kernels would slow each later collection


def pytest_terminal_summary(terminalreporter):
    for name, number in _left_out.items():
        terminalreporter.write_line(f"Left out: {number} tests that {_LACKS[name]}.")


def skip(reason):
    """Skip for a missing tool. With GPUWEDGE_NO_SKIPS set, as in CI, fail instead."""
    if os.environ.get("GPUWEDGE_NO_SKIPS"):
        pytest.fail(reason)
    pytest.skip(reason, allow_module_level=True)


def split(line):
    """Split a command as a shell does, but keep the backslashes of Windows' paths."""
    return shlex.split(line.replace("\\", "\\\\") if os.name == "nt" else line)


def need(module):
    if importlib.util.find_spec(module) is None:
        skip(f"{module} is not installed")
    return importlib.import_module(module)


@contextmanager
def cluster(workers=2, **options):
    """Yield the client of a real Dask cluster, with separate processes on 127.0.0.1."""
    distributed = need("distributed")
    where = {
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "protocol": "tcp://",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(
            n_workers=workers, threads_per_worker=1, **where, **options
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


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
    if problem := cuda.problem(None):
        skip(problem.cause)
    if name.endswith("host"):
        return Place("cupy")
    if name == "gpu-torch" and SIMULATED:
        return Place("cupy", stack.enter_context(cuda_tensors()))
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
        pytest.param("strict", marks=pytest.mark.slow),
        pytest.param("strict-device1", marks=pytest.mark.slow),
        pytest.param("torch", marks=_TORCH),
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


@pytest.fixture
def cli(capsys):
    """Return the one runner of the command line. ``status`` is the exit status to demand."""

    def run(line, status=0):
        words = split(line) if isinstance(line, str) else list(map(str, line))
        with warnings.catch_warnings(action="default"):
            actual = main(words)
        out, err = capsys.readouterr()
        assert status in (None, actual), err
        result = json.loads(out) if "--json" in words and not actual else None
        return SimpleNamespace(
            status=actual, out=out, err=err, said=" ".join(err.split()), result=result
        )

    return run
