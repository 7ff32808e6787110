"""How the CUDA back end uses its device, seen on the simulator."""

import sys
from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuwedge as gw
from gpuwedge._backends import choose, cuda
from gpuwedge._backends.cuda import counts
from gpuwedge._backends.jobs import CountJob
from gpuwedge._backends.permutations import BitSampling
from gpuwedge._backends.portable import PortableBackend
from gpuwedge._core.arrays import to_host
from gpuwedge._core.order import Keys
from gpuwedge._core.run import Run
from gpuwedge._distances import tiles
from gpuwedge._distances.data import Data
from gpuwedge._graphs import known
from gpuwedge._inference.edge_tests import two_samples
from gpuwedge._inference.multiscale import analysis as multiscale
from gpuwedge._permutation import ScoreTails
from tests.conftest import need
from tests.cuda.gpus import RESIDENT, editing, gpu, put
from tests.cuda.simulator.machine import NO_DEVICE, OLD_DRIVER

X, Y = np.random.default_rng(0).normal(size=(2, 40, 300))
OPTIONS = {"n_resamples": 999, "rng": 0}


pytestmark = [pytest.mark.gpu, pytest.mark.simulator]


@pytest.fixture
def expected():
    return gw.two_sample_test(X, Y, backend="numpy", **OPTIONS)


def test_auto_takes_the_gpu_for_device_arrays_and_large_jobs(expected, monkeypatch, capsys):
    with gpu(checked=False) as machine:
        assert gw.two_sample_test(X, Y, **OPTIONS).backend != "cupy"
        assert not machine.launches
        found = gw.two_sample_test(put(X), put(Y), **OPTIONS)
        assert (found, found.backend) == (expected, "cupy")
        monkeypatch.setattr(choose, "_USE_GPU", 0)
        assert gw.two_sample_test(X, Y, **OPTIONS).backend == "cupy"
        gw.show_config()
    assert "works: Simulated GPU" in capsys.readouterr().out


def test_data_on_the_device_stays_there():
    data = np.random.default_rng(0).normal(size=(500, 700))
    with gpu() as machine:
        on_device = put(data)
        machine.count_afresh()
        gw.build_graph(on_device, k=1)
    assert machine.counts.to_host < data.nbytes / 20
    assert machine.counts.to_device < data.nbytes / 4


def bytes_to_host(test):
    with gpu() as machine:
        test()
        return machine.counts.to_host


def test_only_hits_ties_and_kept_resamples_come_back(expected, monkeypatch):
    monkeypatch.setattr(two_samples, "KEPT", 100)
    labels = np.arange(80) < 40
    sent = bytes_to_host(
        lambda: gw.edge_count_test(expected.graph, labels, n_resamples=8192, rng=0, backend="cupy")
    )
    assert 100 * 8 <= sent < 8192 / 2


@pytest.mark.parametrize(
    "test",
    [
        partial(gw.two_sample_test, X[:, :3], Y[:, :3], weights="degree_geometric"),
        partial(gw.k_sample_test, X[:, :3], np.arange(40) % 4),
        partial(gw.multiscale_test, X[:, :3], Y[:, :3]),
    ],
    ids=["weights", "groups", "multiscale"],
)
def test_no_test_has_a_transfer_for_each_permutation(test, monkeypatch):
    monkeypatch.setattr(two_samples, "KEPT", 100)
    monkeypatch.setattr(multiscale, "_KEPT", 100)
    monkeypatch.setattr(ScoreTails.__init__, "__defaults__", (100,))
    few, many = (
        bytes_to_host(partial(test, n_resamples=size, rng=0, backend="cupy"))
        for size in (512, 8704)
    )
    assert many - few < 8192 / 8


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metric": "cosine"},
        {"metric": "jaccard"},
        {"metric": "cityblock"},
        {"standardize": True},
    ],
)
@pytest.mark.parametrize("place_of", [np.asarray, put])
def test_subnormal_values_give_the_cpus_edges(options, place_of):
    data = (np.round(3 * X[:, :9]) * 2.0**-147).astype(np.float32)
    with gpu():
        assert not put(data).astype(np.float64).get().any()
        found = gw.build_graph(place_of(data), rng=0, backend="cupy", **options)
    assert found == gw.build_graph(data, rng=0, **options)


@pytest.mark.parametrize(
    "form",
    [lambda a: a, lambda a: a.T.T[::-1, ::2], lambda a: a > 0, lambda a: a.astype(np.int64)],
    ids=["plain", "strided", "bool", "int64"],
)
def test_when_no_kernel_runs_device_input_is_only_copied(form):
    expected = gw.two_sample_test(form(X), form(Y), **OPTIONS)
    with gpu(checked=False) as machine:
        x, y = (form(put(z)) for z in (X, Y))
        machine.set(launches_fail=True)
        with pytest.warns(UserWarning, match="Running on the CPU instead"):
            assert gw.two_sample_test(x, y, **OPTIONS) == expected
        with pytest.warns(UserWarning, match="Running on the CPU instead"):
            assert np.array_equal(gw.pairwise_distances(x).get(), gw.pairwise_distances(form(X)))
        assert gw.two_sample_test(x, y, backend="numpy", **OPTIONS) == expected
        with pytest.raises(RuntimeError, match="self-check failed"):
            gw.two_sample_test(x, y, backend="cupy")


@pytest.mark.parametrize("checked", [False, True])
def test_a_full_device_is_a_passing_trouble(expected, checked):
    import cupy

    with gpu(checked=checked) as machine:
        x, y = put(X), put(Y)
        cupy.get_default_memory_pool().free_all_blocks()
        machine.set(taken=2**30)
        with pytest.warns(UserWarning, match="memory is full"):
            assert gw.two_sample_test(x, y, **OPTIONS) == expected
        with pytest.raises(RuntimeError, match=r"memory is full.*Free some of it\.$"):
            gw.two_sample_test(x, y, backend="cupy")
        machine.set(taken=0)
        assert gw.two_sample_test(x, y, **OPTIONS).backend == "cupy"


@pytest.mark.parametrize("outside", [1024, 0])
def test_the_room_in_rmms_pool_counts_as_free(outside):
    import cupy

    with (
        gpu(total=10**8),
        cupy.cuda.using_allocator((own := cupy.cuda.MemoryPool()).malloc),
    ):
        own.malloc(
            cupy.cuda.Device().mem_info[0] // 512 * 512 - outside
        )  # like RMM's, this pool takes all at once
        assert cuda.problem(None) is None
        assert cuda.open_backend(Run(), None, PortableBackend(Run())).memory > 10**7


@pytest.mark.parametrize("metric", ["precomputed", "canberra", "euclidean"])
def test_the_hosts_steps_use_the_workers(metric, monkeypatch):
    data, threads = gw.pairwise_distances(X) if metric == "precomputed" else X, set()
    module = known if metric == "euclidean" else tiles

    def watched(function, tasks, workers, run_tasks=module.run_tasks):
        threads.add(workers)
        return run_tasks(function, tasks, workers)

    options = {"metric": metric, "algorithm": "boruvka", "rng": 0, "workers": 3}
    expected = gw.build_graph(data, **options)
    monkeypatch.setattr(module, "run_tasks", watched)
    with gpu():
        assert gw.build_graph(data, backend="cupy", working_memory="90kB", **options) == expected
    assert threads == {3}


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_dask_array_of_cupy_chunks(expected, on_cluster):
    from tests.test_cluster import cluster

    da = need("dask.array")
    with ExitStack() as stack:
        client = stack.enter_context(cluster(1, processes=False)) if on_cluster else None
        stack.enter_context(gpu())
        x, y = (da.from_array(z, (15, 100)).map_blocks(put, meta=X[:0, :0]) for z in (X, Y))
        x._meta = y._meta = put(X[:0, :0])
        assert gw.two_sample_test(x, y, client=client, **OPTIONS) == expected
        undeclared = da.from_array(X, X.shape).map_blocks(put, meta=X[:0, :0])
        found = gw.pairwise_distances(undeclared, client=client)
        assert np.array_equal(found, gw.pairwise_distances(X))


def test_the_inputs_device_and_the_callers_stream_are_used(expected):
    import cupy

    with gpu() as machine:
        x, y = (put(z.reshape(40, 30, 10), 1) for z in (X, Y))
        with cupy.cuda.Device(1):
            (mine := cupy.cuda.Stream()).use()
        try:
            assert gw.two_sample_test(x, y, **OPTIONS) == expected
            assert gw.pairwise_distances(x).device.id == 1
        finally:
            with cupy.cuda.Device(1):
                cupy.cuda.Stream.null.use()
        assert cupy.cuda.Device().id == 0
        assert {launch[2:] for launch in machine.launches} == {(1, mine.ptr)}
    with gpu() as machine, cupy.cuda.Device(1):
        gw.two_sample_test(X, Y, backend="cupy", **OPTIONS)
        assert {launch.device for launch in machine.launches} == {1}


@pytest.mark.parametrize(("total", "limit"), [(3 * 10**6, 0), (2**30, 2 * 10**6)])
def test_host_data_larger_than_the_device_streams_through(total, limit):
    import cupy

    data, pool = np.random.default_rng(0).normal(size=(200, 2000)), cupy.get_default_memory_pool()
    with gpu(total=total) as machine, ExitStack() as stack:
        pool.set_limit(limit)
        stack.callback(pool.set_limit, 0)
        found = gw.build_graph(data, k=1, rng=0, backend="cupy")
    assert data.nbytes > (limit or total)
    assert machine.counts.float32_products
    assert found == gw.build_graph(data, k=1, rng=0)


def test_batches_shrink_when_memory_runs_out(expected):
    data = np.random.default_rng(0).normal(size=(400, 400))
    with gpu(total=2 * 10**6, reported=10**9) as machine:
        assert gw.build_graph(data, k=1, rng=0, backend="cupy") == gw.build_graph(data, k=1, rng=0)
        assert machine.counts.refusals
    graph, labels = gw.Graph([(0, 1), (5, 7), (2, 9)], 6000), np.arange(6000) % 2
    with gpu(total=3 * 10**6, reported=10**9) as machine:
        found = gw.edge_count_test(graph, labels, n_resamples=5000, rng=0, backend="cupy")
        assert found == gw.edge_count_test(graph, labels, n_resamples=5000, rng=0, backend="numpy")
        assert machine.counts.refusals


@pytest.mark.parametrize("bits", [8, 11])
def test_reduced_precision_products_leave_graphs_exact(bits):
    far = np.random.default_rng(0).normal(size=(120, 5)) + 300 * (np.arange(120) % 2)[:, None]
    for data, metric in [
        (far, "euclidean"),
        (X > 0, "yule"),
        (np.round(X[:, :9] * 99), "euclidean"),
    ]:
        with gpu(product_bits=bits):
            found = gw.build_graph(data, metric=metric, rng=0, backend="cupy")
        assert found == gw.build_graph(data, metric=metric, rng=0, algorithm="prim")
    with gpu(product_bits=bits) as machine:
        found = gw.multiscale_test(X, Y, backend="cupy", **OPTIONS)
    assert found == gw.multiscale_test(X, Y, **OPTIONS)
    assert machine.counts.tensor_products  # the sums of whole numbers ask for TF32 themselves
    assert machine.counts.float64_products or bits >= 11


@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 2, 30, 2100]),
    st.sampled_from([0, 1e-3, 1]),
    st.booleans(),
)
def test_no_bound_exceeds_its_exact_distance_under_tf32(seed, d, spread, rounds):
    rng, everyone = np.random.default_rng(seed), slice(0, 60)
    data = rng.normal(size=(30, d))[np.arange(60) // 2] + spread * rng.normal(size=(60, d))
    with gpu(product_bits=11, product_rounds=rounds) as machine:
        backend = cuda.open_backend(Run(), None, PortableBackend(Run()))
        lower = (
            Data({"data": data}, "euclidean", False).search(np.uint64(0), backend, Run())._bounds[0]
        )
        bounds = lower.lengths(np.maximum(to_host(lower.strip(everyone)(everyone)), 0))
    assert not machine.counts.float64_products
    assert (bounds <= gw.pairwise_distances(data)).all()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"edit": editing("~(a | b)", "~(a ^ b)")}, "permutation counts differ"),
        ({"edit": editing("struct Sum", "strukt Sum")}, "strukt"),
        ({"edit": editing("bits & 0x7f800000u", "true")}, "subnormal values differ"),
        ({"driver_error": OLD_DRIVER}, "driver does not work"),
    ],
)
def test_a_broken_gpu_warns_under_auto_and_raises_by_name(expected, settings, cause, monkeypatch):
    monkeypatch.setattr(choose, "_START_GPU", 0)
    with gpu(checked=False, **settings):
        with pytest.warns(UserWarning, match=f"(?s)GPU is not used.*{cause}"):
            found = gw.two_sample_test(X, Y, **OPTIONS)
        assert (found, found.backend != "cupy") == (expected, True)
        with pytest.raises(RuntimeError, match=f"(?s){cause}.*nvidia-smi"):
            gw.two_sample_test(X, Y, backend="cupy")


def test_no_gpu_and_no_cupy_are_silent(expected, monkeypatch):
    monkeypatch.setattr(choose, "_START_GPU", 0)
    with gpu(checked=False, driver_error=NO_DEVICE):
        assert gw.two_sample_test(X, Y, **OPTIONS) == expected
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert gw.two_sample_test(X, Y, **OPTIONS) == expected
    with pytest.raises(RuntimeError, match=r"not installed.*cupy-cuda12x"):
        gw.build_graph(X, backend="cupy")


@pytest.mark.parametrize(("n", "resamples"), [(300, 10**9), (10**7, 10**3)])
def test_the_grid_fills_a_large_gpu_at_both_extremes(n, resamples):
    import cupy

    plan = BitSampling.plan(np.array([n]), np.array([n // 3]), Keys.from_seed(0))
    ends = np.zeros(5 * n, np.int32)
    job = CountJob.unweighted(ends, ends, np.array([5 * n]), plan)
    with gpu(total=40 * 10**9, dry=True) as machine:
        counter = counts.CudaCounter(cupy, job, 28 * 10**9)
        counter.drawn(0, min(counter.batch, resamples))
        threads = {launch.kernel: launch.threads for launch in machine.launches}
    assert min(threads["draw_labels"], threads["count_edges"]) >= RESIDENT
