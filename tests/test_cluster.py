"""A real Dask cluster, with separate processes on 127.0.0.1."""

import inspect
import json
import os
import pickle
import signal
import time
from functools import partial

import numpy as np
import pytest
from scipy import sparse

import gpuwedge as gw
from gpuwedge._cli import main
from gpuwedge._cluster import engine, session
from gpuwedge._distances.metrics import METRICS
from gpuwedge._graphs import approximate
from gpuwedge._inference.measure import geometry
from tests.conftest import cluster, need
from tests.reference import datasets

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("cluster"),
    pytest.mark.filterwarnings("ignore::ResourceWarning"),
]
DATA = datasets(150, np.random.default_rng(3))


@pytest.fixture(scope="module")
def client():
    with cluster() as client:
        yield client


@pytest.fixture(autouse=True)
def _small_shards(monkeypatch):
    monkeypatch.setattr(engine, "_SHARD_ROWS", 60)


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def assert_emptied(client):
    eventually(lambda: not client.cluster.scheduler.tasks)
    eventually(lambda: not any(client.run(lambda dask_worker: len(dask_worker.data)).values()))


def after_results(monkeypatch, actions):
    """Run ``actions[i]`` when the client has received i results."""
    run, seen = session.Session.run, []

    def watched(self, tasks):
        for item in run(self, tasks):
            seen.append(None)
            actions.pop(len(seen), lambda: None)()
            yield item

    monkeypatch.setattr(session.Session, "run", watched)


@pytest.mark.parametrize(
    "name", ["gaussian", "clustered", "tight far clusters", "binary", "lattice of tenths"]
)
@pytest.mark.parametrize("kind", ["mst", "knn"])
def test_graphs_equal_the_single_process_ones(client, name, kind):
    options = {"k": 3, "rng": 0, "backend": "numpy"}
    assert gw.build_graph(DATA[name], kind, client=client, **options) == gw.build_graph(
        DATA[name], kind, **options
    )


@pytest.mark.parametrize("metric", METRICS)
def test_distances_equal_the_single_process_ones(client, metric):
    x, y = DATA["gaussian"][:20], DATA["gaussian"][20:]
    options = {"metric": metric, "standardize": metric == "cosine"}
    assert np.array_equal(
        gw.pairwise_distances(x, y, client=client, **options),
        gw.pairwise_distances(x, y, **options),
    )


def test_approximate_graphs_equal_the_single_process_ones(client, monkeypatch):
    monkeypatch.setattr(approximate, "BLOCK", 32)
    options = {"kind": "knn", "k": 2, "approximate": True, "rng": 0}
    found = gw.build_graph(DATA["gaussian"], client=client, backend="numpy", **options)
    assert found == gw.build_graph(DATA["gaussian"], **options)
    monkeypatch.setattr(approximate, "_FEW_BLOCKS", 1)
    options = {"k": 1, "approximate": True, "rng": 0, "backend": "numpy"}
    found = gw.build_graph(DATA["clustered"], client=client, **options)
    assert found == gw.build_graph(DATA["clustered"], **options)


def test_whole_tests_on_dask_and_sparse_arrays(client, capsys):
    x, y = DATA["gaussian"][:60], DATA["gaussian"][60:]
    options = {"n_resamples": 30_000, "rng": 1, "strata": np.arange(150) % 3}
    expected = gw.two_sample_test(x, y, **options)
    for form in (lambda a: need("dask.array").from_array(a, chunks=(17, 5)), sparse.csr_array):
        found = gw.two_sample_test(form(x), form(y), client=client, progress=True, **options)
        assert (found, found.backend) == (expected, "dask")
        assert np.array_equal(*(r.tests["weighted"].null_distribution for r in (found, expected)))
    assert "permutations: 100%" in capsys.readouterr().err
    graph, labels = gw.build_graph(x[:16], k=2), np.arange(16) < 7
    options = {"n_resamples": 10**5, "rng": 0}
    assert gw.sweep_k(graph, labels, client=client, **options) == gw.sweep_k(
        graph, labels, **options
    )
    assert_emptied(client)


def test_the_command_line_takes_a_scheduler(client, tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("x.npy", "y.npy")]
    for path, sample in zip(paths, np.split(DATA["gaussian"], 2), strict=True):
        np.save(path, sample)
    assert (
        main(["test", *paths, "--scheduler", client.scheduler.address, "--seed", "1", "--json"])
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    expected = gw.two_sample_test(*np.split(DATA["gaussian"], 2), rng=1)
    assert (found["pvalue"], found["backend"]) == (expected.pvalue, "dask")


def test_errors_name_their_place_and_free_the_cluster(client):
    x = DATA["gaussian"].copy()
    x[140, 3] = np.nan
    with pytest.raises(ValueError, match="NaN in row 140 of y, column 3") as caught:
        gw.two_sample_test(DATA["gaussian"], x, client=client)
    assert any("_cluster" in str(entry.path) for entry in caught.traceback)
    assert_emptied(client)  # although those frames still hold the futures
    with pytest.raises(TypeError, match=r"dask\.distributed\.Client"):
        gw.build_graph(x, client="tcp://127.0.0.1:1")


def test_other_metrics_are_measured_on_the_client(client):
    options = {"metric": "canberra", "n_resamples": 999, "rng": 0}
    samples = np.split(DATA["gaussian"], 2)
    found = gw.two_sample_test(*samples, client=client, **options)
    assert (found, found.backend) == (gw.two_sample_test(*samples, **options), "dask")


def test_weights_repeats_and_groups_run_on_the_workers(client):
    data, groups = DATA["gaussian"], np.arange(150) % 4
    for test in (
        partial(gw.two_sample_test, data[:50], data[50:], weights="degree_geometric"),
        partial(gw.discrete_test, DATA["binary"][:50], DATA["binary"][50:]),
        partial(gw.k_sample_test, data, groups, weights="rank", compare=[0]),
    ):
        options = {"n_resamples": 2000, "rng": 0, "strata": np.arange(150) % 3}
        assert test(client=client, backend="numpy", **options) == test(**options)


@pytest.mark.parametrize("most_dense", [0, 3000])
def test_the_multiscale_test_runs_on_the_workers(client, most_dense, monkeypatch):
    monkeypatch.setattr(geometry, "MOST_DENSE", most_dense)
    monkeypatch.setattr(geometry, "MOST_LANDMARKS", 70)
    test = partial(gw.multiscale_test, *np.split(DATA["gaussian"], [50]), n_resamples=999, rng=0)
    assert test(client=client) == test()


@pytest.mark.parametrize("most_dense", [3000, 100])
def test_compare_runs_on_the_workers(client, most_dense, monkeypatch):
    monkeypatch.setattr(geometry, "MOST_DENSE", most_dense)
    monkeypatch.setattr(geometry, "MOST_LANDMARKS", 70)
    data, groups = DATA["gaussian"], np.arange(150) % 3
    options = {"covariates": np.arange(150) % 7, "pairs": 0, "n_resamples": 999, "rng": 0}
    lazy = need("dask.array").from_array(data, (40, -1))
    assert gw.compare(lazy, groups, client=client, **options) == gw.compare(data, groups, **options)


def test_the_scheduler_does_not_hold_the_data(client, monkeypatch):
    data, held = np.random.default_rng(0).normal(size=(300, 5000)), []

    def weigh():
        tasks = list(client.cluster.scheduler.tasks.values())
        held.append(sum(len(pickle.dumps(task.run_spec)) for task in tasks))

    after_results(monkeypatch, {5: weigh, 12: weigh})
    assert gw.build_graph(data, k=1, rng=0, client=client) == gw.build_graph(data, k=1, rng=0)
    assert len(held) == 2
    assert max(held) < data.nbytes / 10
    assert_emptied(client)


def test_the_least_memory_limit_is_found_among_many_workers(monkeypatch):
    with cluster(7, processes=False, memory_limit=10**12) as client:
        last = list(client.cluster.scheduler.workers.values())[-1]
        last.memory_limit, describe = 10**8, client.scheduler_info
        if "n_workers" in inspect.signature(describe).parameters:  # older versions list them all
            monkeypatch.setattr(client, "scheduler_info", lambda n_workers=5: describe(n_workers))
        assert session.Session(client).least_memory() == 10**8


def test_tasks_grow_to_the_rate_that_the_workers_show(client, monkeypatch):
    sizes, submit = [], session.Session.submit

    def watched(self, function, *arguments):
        sizes.extend(part.stop - part.start for part in arguments if isinstance(part, slice))
        return submit(self, function, *arguments)

    graph, labels, options = gw.build_graph(DATA["gaussian"]), np.arange(150) < 70, {"rng": 0}
    monkeypatch.setattr(
        engine, "_STEPS_A_SECOND", 1
    )  # as if the workers were far faster than a core
    monkeypatch.setattr(session.Session, "submit", watched)
    found = gw.edge_count_test(graph, labels, n_resamples=10**6, client=client, **options)
    assert found == gw.edge_count_test(graph, labels, n_resamples=10**6, **options)
    assert sizes[0] == 512
    assert max(sizes) > 50_000


def test_few_tasks_are_in_flight_and_ctrl_c_cancels_them(client, monkeypatch):
    graph, sizes = gw.build_graph(DATA["gaussian"]), []

    def interrupt():
        sizes.append(len(client.cluster.scheduler.tasks))
        raise KeyboardInterrupt

    monkeypatch.setattr(engine, "_TASK_SECONDS", 0.002)
    after_results(monkeypatch, {20: interrupt})
    with pytest.raises(KeyboardInterrupt):
        gw.edge_count_test(graph, np.arange(150) < 70, n_resamples=10**13, client=client)
    assert sizes[0] < 25
    assert_emptied(client)


def test_cancelling_ends_a_task_that_is_running(client, monkeypatch):
    def busy():
        return any(client.run(lambda dask_worker: dask_worker.state.executing_count).values())

    def interrupt(_):
        eventually(busy)
        raise KeyboardInterrupt

    graph = gw.build_graph(DATA["gaussian"])
    monkeypatch.setattr(engine, "_TASK_SECONDS", 10**7)  # each task would take days
    monkeypatch.setattr("distributed.as_completed.__next__", interrupt)
    with pytest.raises(KeyboardInterrupt):
        gw.edge_count_test(graph, np.arange(150) < 70, n_resamples=10**14, client=client)
    eventually(lambda: not busy())


def test_workers_may_die_join_and_differ(monkeypatch):
    x, y = np.random.default_rng(0).normal(size=(2, 150, 30))
    options = {"n_resamples": 100_000, "rng": 0}
    expected = gw.two_sample_test(x, y, **options)
    monkeypatch.setattr(session, "_SMALL", 100)  # the workers fetch all from the client
    with cluster() as client:

        def kill():
            client.wait_for_workers(2)
            holding = client.has_what()
            pids = client.run(os.getpid)
            os.kill(pids[max(pids, key=lambda w: len(holding.get(w, ())))], signal.SIGKILL)

        def join():
            client.cluster.scale(3)
            client.wait_for_workers(3)

        def without_numba():
            import sys

            sys.modules["numba"] = None

        client.run(without_numba, workers=list(client.nthreads())[:1])
        actions = {7: kill}
        after_results(monkeypatch, actions)
        graph = gw.build_graph(np.vstack([x, y]), rng=0, client=client)
        assert (graph, actions) == (expected.graph, {})
        monkeypatch.undo()
        monkeypatch.setattr(engine, "_TASK_SECONDS", 0.0005)
        client.wait_for_workers(2)
        actions = {3: kill, 9: join}
        after_results(monkeypatch, actions)
        found = gw.edge_count_test(graph, ["x"] * 150 + ["y"] * 150, client=client, **options)
        assert (found, actions) == (expected, {})
        assert np.array_equal(*(r.tests["weighted"].null_distribution for r in (found, expected)))


@pytest.mark.long
def test_zarr_data_larger_than_a_workers_memory(tmp_path):
    da, zarr = need("dask.array"), need("zarr")
    limit, rng = 600 * 10**6, np.random.default_rng(0)
    seeds = rng.integers(9, size=(100, 16), dtype=np.uint8)
    store = zarr.open(
        tmp_path / "rows.zarr", mode="w", shape=(100, 800_000), chunks=(3, 800_000), dtype="f8"
    )
    for start in range(0, 100, 3):
        store[start : start + 3] = np.repeat(seeds[start : start + 3], 50_000, axis=1)
    data = da.from_zarr(store)
    assert data.nbytes > limit
    options = {"kind": "knn", "k": 1, "metric": "cityblock", "rng": 0}
    with cluster(memory_limit=limit, local_directory=str(tmp_path)) as client:
        graph = gw.build_graph(data, client=client, **options)
    expected = gw.build_graph(seeds, **options)
    assert np.array_equal(graph.edges, expected.edges)
    assert np.array_equal(graph.lengths, expected.lengths * 50_000)
