"""A GPU against the CPU on all its cores. Each answer must be the same on both."""

import sys
import warnings
from functools import partial

import numpy as np

import gpuwedge as gw
from bench.checks import Checked, require
from bench.common import gaussian, installed, medians, mst, random_graph, ratio
from bench.comparisons import cells, scans
from bench.screens import library
from gpuwedge._backends import cuda
from gpuwedge._core.run import usable_cpus


def _jobs(rows):
    """Yield each job's name, its function and any target. ``rows`` makes all of them tiny."""

    def size(full):
        return min(full, rows or full)

    def halves(data, **options):
        return partial(gw.compare, data, np.arange(data.shape[0]) % 2, **options)

    tall = gaussian(size(100_000), 100, np.float32)
    yield f"edge test, {len(tall):,} x 100", partial(gw.two_sample_test, *np.split(tall, 2)), None
    yield f"compare, {size(3000):,} x 100", halves(tall[: size(3000)]), None
    wide = gaussian(size(200), size(100_000), np.float32)
    yield f"compare, {len(wide):,} x {wide.shape[1]:,}", halves(wide), None

    graph, labels = random_graph(size(10**4), size(10**4) * 3 // 10)
    resamples = 1000 * size(10**4)
    permuting = partial(gw.edge_count_test, graph, labels, n_resamples=resamples)
    yield f"{resamples:,} permutations, N = {graph.n_nodes:,}", permuting, ">= 20"

    counts = cells(size(10_000), size(20_000))[0]
    yield "compare, {:,} x {:,} sparse cells".format(*counts.shape), halves(counts), None
    cubes = scans(5 if rows else 40)
    if installed("tfce"):
        yield (
            f"TFCE, 40 scans of {cubes[0].size:,}",
            halves(cubes, tfce=True, n_resamples=999),
            None,
        )
    if installed("formulaic"):
        table = {"group": np.arange(len(wide)) % 2, "age": np.sin(np.arange(len(wide)))}
        terms = partial(gw.anova, wide, "C(group) * age", table, test="C(group):age")
        yield f"anova, an interaction, {len(wide):,} x {wide.shape[1]:,}", terms, None
    n_groups = 2 if rows else 500
    screening = partial(gw.screen, *library(2 * size(5000), n_groups), control=0)
    yield f"screen, {2 * size(5000):,} controls, {n_groups} groups", screening, None
    yield f"cluster mass, 40 scans of {cubes[0].size:,}", halves(cubes, cluster_p=0.001), None
    outcome = np.sin(np.arange(size(20_000)))
    yield (
        f"associate, {len(outcome):,} x 100",
        partial(gw.associate, tall[: len(outcome)], outcome),
        None,
    )


def _figures(result):
    if isinstance(result, gw.ScreenResult):
        return result.to_dict()["groups"]
    return dict(result) if isinstance(result, gw.Terms) else result


def _against_the_cpu(name, job, target, rows):
    answers = []

    def on(backend):
        run = partial(job, rng=0, progress=False, backend=backend)
        run(n_resamples=99)  # which compiles the kernels
        return Checked(partial(run, n_resamples=99) if rows else run, answers.append)

    with warnings.catch_warnings(action="ignore", category=gw.DesignWarning):
        times = medians(on("numba"), on("cupy"), repeats=1, warm=False)
    require(_figures(answers[0]) == _figures(answers[1]), f"{name}, on the GPU")
    return ratio(name, f"{usable_cpus()} CPU threads / GPU", *times, target)


def _against_cublas(n):
    import cupy

    data = cupy.asarray(gaussian(n, 100, np.float32))
    edge = 16_384

    def floor():
        for start in range(0, n, edge):
            for other in range(start, n, edge):
                data[start : start + edge] @ data[other : other + edge].T
        cupy.cuda.get_current_stream().synchronize()

    times = medians(mst(data, backend="cupy"), floor, repeats=1, warm=False)
    return ratio(f"5-MST, {n:,} x 100", "time / cuBLAS floor", *times, "<= 2")


def gpu(quick, rows=None):
    if problem := cuda.problem(None):
        print(f"skipped the GPU rows: {problem.cause}", file=sys.stderr)
        return
    for name, job, target in _jobs(rows):
        yield _against_the_cpu(name, job, target, rows)
    yield _against_cublas(rows or (10**5 if quick else 10**6))
