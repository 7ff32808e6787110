"""A local Dask cluster, and a GPU where there is one."""

import sys
from functools import partial

import numpy as np

import gpuwedge as gw
from bench.checks import require
from bench.common import (
    gaussian,
    installed,
    labelled_test,
    medians,
    mst,
    permuting,
    random_graph,
    ratio,
    whole_test,
)
from gpuwedge._backends import cuda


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
        yield ratio(f"5-MST, {n:,} x 100", measure, *times, "<= 1.3")
        jobs = (permuting(*labelled, 10 * n, **run) for run in ({"client": client}, {"workers": 2}))
        yield ratio(
            f"{10 * n:,} permutations, N = {n:,}", measure, *medians(*jobs, repeats=3), "<= 1.3"
        )


def gpu(quick, rows=None):
    if problem := cuda.problem(None):
        print(f"skipped the GPU rows: {problem.cause}", file=sys.stderr)
        return
    import cupy

    n, edge = rows or (10**5 if quick else 10**6), 16_384
    host = gaussian(n, 100, np.float32)
    data = cupy.asarray(host)

    def floor():
        for start in range(0, n, edge):
            for other in range(start, n, edge):
                data[start : start + edge] @ data[other : other + edge].T
        cupy.cuda.get_current_stream().synchronize()

    def against_cpu(job, run, target=None):
        times = medians(
            *(run(backend=name, workers=2) for name in ("numba", "cupy")), repeats=1 if rows else 3
        )
        return ratio(job, "two CPU threads / GPU", *times, target)

    times = medians(mst(data, backend="cupy"), floor, repeats=1 if rows else 3)
    yield ratio(f"5-MST, {n:,} x 100", "time / cuBLAS floor", *times, "<= 2")
    tenth = host[: n // 10]
    yield against_cpu(f"5-MST, {len(tenth):,} x 100", partial(mst, tenth))
    yield against_cpu(
        f"approximate 5-MST, {len(tenth):,} x 100", partial(mst, tenth, approximate=True)
    )
    for nodes in (300, 10**4, 10**6)[: 1 if rows else 3]:
        labelled, resamples = random_graph(nodes, 3 * nodes // 10), n * 10**5 // (nodes + 1000)
        job = f"{resamples:,} permutations, N = {nodes:,}"
        yield against_cpu(job, partial(permuting, *labelled, resamples), ">= 20")
    row = np.arange(len(tenth))
    for name, test in [
        ("compare", partial(labelled_test, gw.compare, tenth, row % 2)),
        ("multiscale", partial(whole_test, tenth, gw.multiscale_test)),
        ("five groups", partial(labelled_test, gw.k_sample_test, tenth, row % 5)),
    ]:
        yield against_cpu(f"{name}, {len(tenth):,} x 100", test)
