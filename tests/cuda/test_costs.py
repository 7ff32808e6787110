"""Launches, bytes and memory, which the simulator counts exactly."""

import warnings
from functools import partial
from unittest import mock

import numpy as np
import pytest

import gpuwedge as gw
from gpuwedge._backends import choose
from gpuwedge._backends.cuda.backend import CudaBackend
from gpuwedge._backends.cuda.counts import CudaTableCounter
from gpuwedge._backends.jobs import TableJob
from gpuwedge._backends.permutations import Shuffling
from gpuwedge._cluster.tasks import Worker
from gpuwedge._core.order import Keys
from gpuwedge._core.run import Run
from gpuwedge._inference.measure import geometry
from tests.conftest import need
from tests.cuda.gpus import RESIDENT, gpu, put

pytestmark = [pytest.mark.gpu, pytest.mark.simulator]
OPTIONS = {"n_resamples": 99, "rng": 0}
PROBE = 2**19  # bytes of the matrices that show the precision of products, whatever the data


def gaussian(n, d):
    return np.random.default_rng(0).standard_normal((n, d), np.float32)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((200, 10_000), {}),
        ((200, 10_000), {"metric": "cosine"}),
        ((200, 10_000), {"standardize": True}),
        ((2000, 100), {}),
    ],
)
def test_data_that_fits_is_uploaded_once(shape, options):
    data = gaussian(*shape)
    with gpu(total=max(4 * data.nbytes, 2 * 10**7)) as machine:
        found = gw.build_graph(data, rng=0, backend="cupy", **options)
        assert 1 <= (machine.counts.to_device - PROBE) / data.nbytes <= 1.2
    assert found == gw.build_graph(data, rng=0, **options)


@pytest.mark.parametrize("place_of", [np.asarray, put])
def test_approximate_blocks_run_on_the_host(place_of):
    data, options = gaussian(6000, 20), {"approximate": True, "rng": 0}
    with gpu() as machine:
        found = gw.build_graph(place_of(data), backend="cupy", **options)
        assert len(machine.launches) <= 60 * 6
    assert found == gw.build_graph(data, **options)


def test_auto_starts_no_gpu_for_what_the_host_does_anyway(monkeypatch):
    monkeypatch.setattr(choose, "_USE_GPU", 0.05)
    with gpu() as machine:
        gw.build_graph(gaussian(6000, 20), approximate=True)
        gw.build_graph(gaussian(6000, 2))
        assert not machine.launches
        gw.build_graph(gaussian(1500, 800))
        assert machine.launches


def test_few_dimensions_use_the_tree_wherever_the_data_is():
    data = gaussian(5000, 3)
    expected = gw.build_graph(data, rng=0, backend="numba")
    with gpu() as machine:
        assert gw.build_graph(put(data), rng=0) == expected
        assert not machine.counts.float32_products


def test_a_thousand_groups_take_few_launches():
    pairs = np.unique(np.sort(np.random.default_rng(0).integers(5000, size=(9000, 2))), axis=0)
    graph, labels = gw.Graph(pairs[pairs[:, 0] < pairs[:, 1]], 5000), np.arange(5000) % 1000
    with gpu(total=16 * 10**9, dry=True) as machine, warnings.catch_warnings(action="ignore"):
        gw.k_sample_test(graph, labels, rng=0, backend="cupy")
        assert len(machine.launches) <= 20_000


@pytest.mark.filterwarnings("ignore::gpuwedge.DesignWarning")
@pytest.mark.filterwarnings("ignore:Comparing 1,000 groups")
def test_nor_does_compare_launch_for_each_group():
    with gpu(total=16 * 10**9, dry=True) as machine:
        gw.compare(gaussian(2000, 3), (np.arange(2000) % 1000).astype(str), rng=0, backend="cupy")
        assert len(machine.launches) <= 25_000  # for eight parts and three maps


@pytest.mark.parametrize(("n_groups", "launches", "waits"), [(2, 512, 46), (4, 1452, 102)])
def test_compare_launches_and_waits_seldom(n_groups, launches, waits):
    data, groups = gaussian(40, 6000), np.arange(40) % n_groups
    with gpu(total=16 * 10**9, dry=True) as machine, warnings.catch_warnings(action="ignore"):
        gw.compare(data, groups, n_resamples=20_000, rng=0, backend="cupy")
        assert len(machine.launches) <= launches
        assert machine.counts.waits <= waits


def test_many_groups_give_the_cpus_result():
    test = partial(gw.k_sample_test, gaussian(400, 3), np.arange(400) % 70, **OPTIONS)
    with gpu():
        assert test(backend="cupy") == test(backend="numpy")


def test_shuffling_ten_million_rows_fills_the_device():
    import cupy

    ends, plan = (
        np.zeros(10**7, np.int32),
        Shuffling.plan(np.full((1, 5), 2 * 10**6), Keys.from_seed(0)),
    )
    with gpu(total=16 * 10**9, dry=True) as machine:
        counter = CudaTableCounter(
            cupy, TableJob(ends, ends, ends.astype(np.int64), plan, 5), 10**10
        )
        counter.drawn(0, counter.batch)
        assert min(launch.threads for launch in machine.launches) >= RESIDENT


DESIGNS = {
    "plain": {},
    "strata": {"strata": np.arange(1200) // 600},
    "subjects": {"subjects": np.arange(1200) // 100},
}


def wide_test(name, data, **options):
    if name == "compare":
        return gw.compare(data, np.arange(1200) // 100 % 2, **options, **OPTIONS)
    half = np.arange(1200) // 100 % 2 == 0
    order = np.append(np.flatnonzero(half), np.flatnonzero(~half))
    options |= {name: options[name][order] for name in ("strata", "subjects") if name in options}
    return gw.multiscale_test(data[half], data[~half], **options, **OPTIONS)


@pytest.mark.filterwarnings("ignore::gpuwedge.DesignWarning")
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("name", ["multiscale", "compare"])
def test_the_wide_scale_stays_on_the_device(name, design, monkeypatch):
    monkeypatch.setattr(geometry, "MOST_DENSE", 100)
    monkeypatch.setattr(geometry, "_ROWS_FOR_A_SUM", 100)
    data, returned = np.round(2 * gaussian(1200, 8)), []
    for landmarks in (20, 140):
        monkeypatch.setattr(geometry, "MOST_LANDMARKS", landmarks)
        with gpu() as machine:
            found = wide_test(name, data, backend="cupy", **DESIGNS[design])
            returned.append(machine.counts.to_host)
        expected = wide_test(name, data, backend="numba", **DESIGNS[design])
        if name == "compare":
            assert found == expected
        else:  # a variance is summed in another order
            assert found.pvalue == expected.pvalue
            for part, other in zip(found.parts.values(), expected.parts.values(), strict=True):
                assert vars(part) == pytest.approx(vars(other), rel=1e-9)
            np.testing.assert_allclose(found.local_scores, expected.local_scores, atol=1e-9)
    among_landmarks = 4 * 8 * 140**2
    assert returned[1] - returned[0] - among_landmarks < 1200 * 120 / 2


@pytest.mark.parametrize(
    "options",
    [{"covariates": np.arange(40) % 7}, {"cluster_threshold": 2}, {"tfce": True}],
    ids=str,
)
def test_no_array_of_features_by_permutations_comes_back(options):
    data, groups = gaussian(40, 1500).reshape(40, 30, 50), np.arange(40) % 2
    test = partial(gw.compare, groups=groups, n_resamples=2048, rng=0, **options)
    with gpu() as machine:
        found = test(put(data))
        assert machine.counts.to_host < 3 * data.nbytes + 1500 * 2048 / 8
    assert (found, found.backend) == (test(data), "cupy")


def test_the_matrix_of_lengths_stays_and_products_take_the_tensor_cores():
    with gpu() as machine:
        gw.compare(gaussian(1000, 3), np.arange(1000) % 2, backend="cupy", **OPTIONS)
        assert machine.counts.to_host < 8 * 1000**2 / 3  # a figure takes 200 of its columns
        assert machine.counts.tensor_products == machine.counts.float32_products > 0


def test_the_device_whitens_wide_data():
    data = gaussian(40, 3000)
    data[:, :50] = data[:, :50].round()  # features with ties are the host's
    test = partial(gw.compare, data, np.arange(40) % 2, **OPTIONS)
    fetched = []
    for parts in ["wide_location"], ["wide_location", "whitened"]:
        with gpu() as machine:
            found = test(backend="cupy", parts=parts)
            fetched.append(machine.counts.to_host)
    assert found == test(backend="numpy", parts=parts)
    assert fetched[1] - fetched[0] < 0.8 * data.size  # the scores have a byte for each value


def test_the_maps_fill_the_device():
    with gpu(total=16 * 10**9) as machine:
        gw.compare(gaussian(20, 5000), np.arange(20) % 2, n_resamples=999, rng=0, backend="cupy")
        threads = [a.threads for a in machine.launches if a.kernel.startswith("count_scores")]
    assert max(threads) >= RESIDENT


def test_cublas_without_room_to_start_counts_as_a_full_device(monkeypatch):
    def refuse(*_):
        raise RuntimeError("CUBLAS_STATUS_NOT_INITIALIZED")

    test = partial(gw.two_sample_test, *np.split(put(gaussian(40, 30)), 2), **OPTIONS)
    with gpu(checked=False):
        with monkeypatch.context() as patch, pytest.warns(gw.PerformanceWarning, match="full"):  # noqa: PT031
            patch.setattr(CudaBackend, "product", refuse)
            assert test().backend != "cupy"
        assert test().backend == "cupy"


def test_a_dask_task_goes_on_without_a_full_device(monkeypatch):
    def job(backend):
        if backend.is_gpu:
            raise MemoryError("no room")
        return backend.name

    worker, warned = mock.MagicMock(), mock.Mock()
    monkeypatch.setattr(need("distributed"), "get_worker", lambda: worker)
    monkeypatch.setattr(need("distributed"), "warn", warned)
    with gpu():
        assert Worker(Run("cupy"), work=0)(job) == "numpy"
    assert "no room" in warned.call_args.args[0]


JOBS = {
    "plain": lambda x, y: gw.two_sample_test(x, y, **OPTIONS),
    "scaled": lambda x, y: gw.two_sample_test(x, y, standardize=True, metric="cosine", **OPTIONS),
    "multiscale": lambda x, y: gw.multiscale_test(x, y, **OPTIONS),
    "compare": lambda x, y: gw.compare({"a": x, "b": y}, pairs="all", **OPTIONS),
    "discrete": lambda x, y: gw.discrete_test(x[:, :1500:2], y[:, :1500:2], **OPTIONS),
}


@pytest.mark.parametrize("free", [6 * 10**5, 2 * 10**6, 8 * 10**6])
@pytest.mark.parametrize("job", JOBS)
def test_with_little_room_a_job_finishes_or_falls_back_with_a_warning(job, free):
    x, y = np.split(gaussian(100, 4000), 2)
    expected = JOBS[job](x, y)
    with gpu(total=2 * x.nbytes + free), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gw.PerformanceWarning)
        found = JOBS[job](put(x), put(y))
    assert found == expected
    assert found.backend == "cupy" or "memory" in str(caught[0].message)
    assert found.backend == "cupy" or free < 5 * 10**6
