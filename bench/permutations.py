"""Permutations with all five statistics, on graphs of 5N random edges with m = 0.3N."""

import warnings

import numpy as np

import gpuwedge as gw
from bench.common import gaussian, medians, mst, permuting, random_graph, ratio


def numpy_loop(graph, labels, resamples):
    """What one would write: shuffle the labels, and gather them at the edges' ends."""
    first, second = np.ascontiguousarray(graph.edges.T)
    rng, labels = np.random.default_rng(0), labels.copy()

    def loop():
        for _ in range(resamples):
            rng.shuffle(labels)
            a, b = labels[first], labels[second]
            np.count_nonzero(a & b), np.count_nonzero(~(a | b))

    return loop


def permutations(quick):
    warnings.filterwarnings("ignore", "The subjects' numbers of rows")
    work = 10**9 if quick else 10**10  # nodes times resamples
    for n, target in [(300, 60), (10**4, 120), (10**5, 100), (10**6, 60)]:
        graph, labels = random_graph(n, 3 * n // 10)
        ours, theirs = work // (n + 1000), max(3, work // 200 // (n + 1000))
        slow, fast = medians(
            numpy_loop(graph, labels, theirs), permuting(graph, labels, ours), repeats=3
        )
        job = f"{ours:,} permutations, N = {n:,}"
        yield ratio(job, "NumPy loop / time, for each", slow / theirs, fast / ours, f">= {target}")
        if n == 10**4:
            times = medians(*(permuting(graph, labels, ours, workers=w) for w in (1, 2)), repeats=7)
            yield ratio(job, "one thread / two", *times, ">= 1.7")
            yield from _designs(graph, ours)
        if n == 10**5:
            times = medians(permuting(*random_graph(n, 100), ours), permuting(graph, labels, ours))
            yield ratio(f"{job}, m = 100", "time / that at m = 0.3N", *times, "<= 1")
    yield from _sweeps(work // 10**4)


def _restricted(n):
    """Return (name, labels, design, the most time against an unrestricted test)."""
    node = np.arange(n)
    mixed = np.random.default_rng(0).permutation(node) < 0.3 * n
    subject = np.sort(np.random.default_rng(0).integers(n // 5, size=n))
    return [
        ("10 strata", mixed, {"strata": node % 10}, None),
        ("pairs", node % 2, {"strata": node // 2}, "<= 3"),
        ("subjects of about 5 rows", subject % 10 < 3, {"subjects": subject}, "<= 3"),
    ]


def _designs(graph, resamples):
    for name, labels, design, target in _restricted(graph.n_nodes):
        times = medians(
            permuting(graph, labels, resamples, **design), permuting(graph, labels, resamples)
        )
        yield ratio(f"the same with {name}", "time / unrestricted", *times, target)


def _sweep(job, graph, labels, resamples, **design):
    times = medians(
        permuting(graph, labels, resamples, gw.sweep_k, **design),
        permuting(graph, labels, resamples, **design),
        repeats=25 if resamples < 10**4 else 5,  # jobs of milliseconds are the noisiest
    )
    return ratio(job, "time / one test", *times)


def _sweeps(many):
    for n, resamples in [(300, 9999), (10**4, many), (10**4, 9999)]:
        graph, labels = mst(gaussian(n, 20), k=15)(), np.arange(n) < 0.3 * n
        job = f"sweep_k to 15, {resamples:,} permutations, N = {n:,}"
        yield _sweep(job, graph, labels, resamples)
    yield _sweep("the same with 10 strata", graph, labels, resamples, strata=np.arange(n) % 10)
