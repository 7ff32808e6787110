"""A local Dask cluster."""

from bench.checks import require
from bench.common import (
    gaussian,
    installed,
    medians,
    mst,
    permuting,
    random_graph,
    ratio,
)


def cluster(quick):
    if not installed("distributed"):
        return
    from distributed import Client, LocalCluster

    n = 25_000 if quick else 100_000
    data, labelled = gaussian(n, 100), random_graph(n, 3 * n // 10)
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **where) as local, Client(local) as client:
        measure = "two Dask workers / two threads"
        jobs = mst(data, client=client), mst(data, workers=2)
        require(jobs[0]() == jobs[1](), "the cluster's graph is not the local one")
        times = medians(*jobs, repeats=3, warm=False)
        yield ratio(f"5-MST, {n:,} x 100", measure, *times, "<= 2.7, goal 1.3")
        jobs = (permuting(*labelled, 10 * n, **run) for run in ({"client": client}, {"workers": 2}))
        yield ratio(
            f"{10 * n:,} permutations, N = {n:,}", measure, *medians(*jobs, repeats=3), "<= 1.3"
        )
