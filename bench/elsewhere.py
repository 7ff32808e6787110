"""A local Dask cluster, and a GPU where there is one."""

import sys

import numpy as np

from bench.common import gaussian, installed, medians, mst, permuting, random_graph, ratio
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
        times = medians(mst(data, client=client), mst(data, workers=2), repeats=3)
        yield ratio(f"5-MST, {n:,} x 100", measure, *times, "<= 1.3")
        jobs = (permuting(*labelled, 10 * n, **run) for run in ({"client": client}, {"workers": 2}))
        yield ratio(
            f"{10 * n:,} permutations, N = {n:,}", measure, *medians(*jobs, repeats=3), "<= 1.3"
        )


def gpu(quick):
    if problem := cuda.problem(None):
        print(f"skipped the GPU rows: {problem.cause}", file=sys.stderr)
        return
    import cupy

    n, edge = 10**5 if quick else 10**6, 16_384
    data = cupy.asarray(gaussian(n, 100, np.float32))

    def floor():
        for start in range(0, n, edge):
            for other in range(start, n, edge):
                data[start : start + edge] @ data[other : other + edge].T
        cupy.cuda.get_current_stream().synchronize()

    times = medians(mst(data, backend="cupy"), floor, repeats=3)
    yield ratio(f"5-MST, {n:,} x 100, {cuda.describe()}", "time / cuBLAS floor", *times, "<= 2")
    for nodes in (300, 10**4, 10**6):
        labelled, resamples = random_graph(nodes, 3 * nodes // 10), n * 10**5 // (nodes + 1000)
        jobs = (
            permuting(*labelled, resamples, backend=name, workers=2) for name in ("numba", "cupy")
        )
        job = f"{resamples:,} permutations, N = {nodes:,}"
        yield ratio(job, "two CPU threads / GPU", *medians(*jobs, repeats=3), ">= 20")
