"""How the CUDA back end uses its device, seen through the stand-in."""

import sys

import numpy as np
import pytest

import gpuwedge as gw
from gpuwedge._backends import choose, cuda
from gpuwedge._backends.cuda import counts
from gpuwedge._backends.jobs import CountJob
from gpuwedge._backends.labelling import Labelling
from gpuwedge._backends.portable import PortableBackend
from gpuwedge._core.run import Run
from gpuwedge._core.splitmix import Keys
from gpuwedge._inference.problems import two_samples
from tests.conftest import skip
from tests.cuda import host_kernels, standin
from tests.cuda.test_kernels import editing

X, Y = np.random.default_rng(0).normal(size=(2, 40, 300))
OPTIONS = {"n_resamples": 999, "rng": 0}


@pytest.fixture(autouse=True)
def _compiler():
    if reason := host_kernels.missing_tool():
        skip(reason)


@pytest.fixture
def expected():
    return gw.two_sample_test(X, Y, backend="numpy", **OPTIONS)


def test_the_stand_in_is_strict():
    with standin.installed():
        array = standin.asarray(X)
        with pytest.raises(TypeError, match="Implicit"):
            np.asarray(array)
        with pytest.raises(TypeError, match="Unsupported"):
            array + X
        with standin.Device(1), pytest.raises(ValueError, match="current device"):
            array + 1


def test_auto_takes_the_gpu_for_device_arrays_and_large_jobs(expected, monkeypatch, capsys):
    with standin.installed(checked=False) as machine:
        assert gw.two_sample_test(X, Y, **OPTIONS).backend != "cupy"
        assert not machine.launches
        found = gw.two_sample_test(standin.asarray(X), standin.asarray(Y), **OPTIONS)
        assert (found, found.backend) == (expected, "cupy")
        monkeypatch.setattr(choose, "_USE_GPU", 0)
        assert gw.two_sample_test(X, Y, **OPTIONS).backend == "cupy"
        gw.show_config()
    assert "works: Stand-in" in capsys.readouterr().out


def test_data_on_the_device_stays_there():
    data = np.random.default_rng(0).normal(size=(500, 700))
    with standin.installed() as machine:
        on_device = standin.asarray(data)
        machine.events.clear()
        gw.build_graph(on_device, k=1)
    assert machine.events["bytes to host"] < data.nbytes / 20
    assert machine.events["bytes to device"] < data.nbytes / 4


def test_another_librarys_cuda_array_is_shared_not_copied():
    with standin.installed():
        backend, array = cuda.open_backend(Run(), None, PortableBackend(Run())), standin.asarray(X)
        tensor = standin.Tensor(array)
        tensor.__array_namespace__ = lambda: None
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("array_api_compat.is_array_api_obj", lambda _: True)
            assert backend.put(tensor) is array


def bytes_to_host(test):
    with standin.installed() as machine:
        test()
    return machine.events["bytes to host"]


def test_only_hits_ties_and_kept_resamples_come_back(expected, monkeypatch):
    monkeypatch.setattr(two_samples, "KEPT", 100)
    labels = np.arange(80) < 40
    sent = bytes_to_host(
        lambda: gw.edge_count_test(expected.graph, labels, n_resamples=8192, rng=0, backend="cupy")
    )
    assert 100 * 8 <= sent < 8192 / 2


def test_the_inputs_device_and_the_callers_stream_are_used(expected):
    with standin.installed(stream="mine") as machine:
        x, y = (standin.asarray(z.reshape(40, 30, 10), standin.Device(1)) for z in (X, Y))
        assert gw.two_sample_test(x, y, **OPTIONS) == expected
        assert gw.pairwise_distances(x).device.id == 1
        assert machine.current == 0
        assert {launch[2:] for launch in machine.launches} == {(1, "mine")}
    with standin.installed(current=1) as machine:
        gw.two_sample_test(X, Y, backend="cupy", **OPTIONS)
        assert {launch[2] for launch in machine.launches} == {1}


@pytest.mark.parametrize(
    "settings", [{"total": 3 * 10**6}, {"pool_limit": 2 * 10**6, "total": 3 * 10**6}]
)
def test_host_data_larger_than_the_device_streams_through(settings):
    data = np.random.default_rng(0).normal(size=(200, 2000))
    with standin.installed(**settings) as machine:
        found = gw.build_graph(data, k=1, rng=0, backend="cupy")
    assert data.nbytes > machine.total
    assert not machine.events["out of memory"]
    assert found == gw.build_graph(data, k=1, rng=0)


def test_batches_shrink_when_memory_runs_out(expected):
    data = np.random.default_rng(0).normal(size=(400, 400))
    with standin.installed(total=2 * 10**6, reported=10**9) as machine:
        assert gw.build_graph(data, k=1, rng=0, backend="cupy") == gw.build_graph(data, k=1, rng=0)
        assert machine.events.pop("out of memory")
    graph, labels = gw.Graph([(0, 1), (5, 7), (2, 9)], 6000), np.arange(6000) % 2
    with standin.installed(total=3 * 10**6, reported=10**9) as machine:
        found = gw.edge_count_test(graph, labels, n_resamples=5000, rng=0, backend="cupy")
        assert found == gw.edge_count_test(graph, labels, n_resamples=5000, rng=0, backend="numpy")
        assert machine.events["out of memory"]


def test_reduced_precision_products_are_noticed():
    data = np.random.default_rng(0).normal(size=(120, 5)) + 300 * (np.arange(120) % 2)[:, None]
    with standin.installed(tf32=True):
        found = gw.build_graph(data, rng=0, backend="cupy")
    assert found == gw.build_graph(data, rng=0, algorithm="prim")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"edit": editing("~(a | b)", "~(a ^ b)")}, "permutation counts differ"),
        ({"edit": editing("struct Sum", "strukt Sum")}, "strukt"),
        ({"driver_error": "cudaErrorInsufficientDriver"}, "driver does not work"),
    ],
)
def test_a_broken_gpu_warns_under_auto_and_raises_by_name(expected, settings, cause, monkeypatch):
    monkeypatch.setattr(choose, "_START_GPU", 0)
    with standin.installed(checked=False, **settings):
        with pytest.warns(UserWarning, match=f"(?s)GPU is not used.*{cause}"):
            found = gw.two_sample_test(X, Y, **OPTIONS)
        assert (found, found.backend != "cupy") == (expected, True)
        with pytest.raises(RuntimeError, match=f"(?s){cause}.*nvidia-smi"):
            gw.two_sample_test(X, Y, backend="cupy")


def test_no_gpu_and_no_cupy_are_silent(expected, monkeypatch):
    monkeypatch.setattr(choose, "_START_GPU", 0)
    with standin.installed(checked=False, driver_error="cudaErrorNoDevice"):
        assert gw.two_sample_test(X, Y, **OPTIONS) == expected
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert gw.two_sample_test(X, Y, **OPTIONS) == expected
    with pytest.raises(RuntimeError, match=r"not installed.*gpuwedge\[cuda12\]"):
        gw.build_graph(X, backend="cupy")


@pytest.mark.parametrize(("n", "resamples"), [(300, 10**9), (10**7, 10**3)])
def test_the_grid_fills_a_large_gpu_at_both_extremes(n, resamples, monkeypatch):
    threads = {}
    monkeypatch.setattr(counts, "launch", lambda _, name, size, __: threads.update({name: size}))
    plan = Labelling.plan(np.array([n]), np.array([n // 3]), Keys.from_seed(0))
    ends = np.broadcast_to(np.int32(0), 5 * n)
    with standin.installed(total=40 * 10**9) as machine, monkeypatch.context() as patch:
        # Shapes are all that matters here, so no array gets any memory.
        def hollow(shape, dtype):
            return standin.ndarray(np.broadcast_to(np.zeros(1, dtype), shape), 0)

        patch.setattr(standin.cupy, "empty", hollow)
        counter = counts.CudaCounter(
            standin.cupy, CountJob.unweighted(ends, ends, np.array([5 * n]), plan), machine.total
        )
        counter.drawn(0, min(counter.batch, resamples))
    resident = 108 * 2048  # the threads that an A100 holds
    assert min(threads["labels.draw_labels"], threads["counts.count_edges"]) >= resident
