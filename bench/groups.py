"""Edge weights, more than two samples, and repeated rows."""

import warnings

import numpy as np

import gpuwedge as gw
from bench.common import Row, gaussian, in_new_process, medians, mst, permuting, random_graph, ratio


def _weighted_loop(graph, labels, resamples):
    first, second = np.ascontiguousarray(graph.edges.T)
    rng, labels, weights = np.random.default_rng(0), labels.copy(), graph.weights

    def loop():
        for _ in range(resamples):
            rng.shuffle(labels)
            a, b = labels[first], labels[second]
            weights @ (a & b), weights @ ~(a | b)

    return loop


def _table_loop(graph, labels, resamples):
    first, second = np.ascontiguousarray(graph.edges.T)
    rng, labels, size = np.random.default_rng(0), labels.astype(np.uint8), labels.max() + 1

    def loop():
        for _ in range(resamples):
            rng.shuffle(labels)
            np.bincount(labels[first] * np.uint8(size) + labels[second], minlength=size**2)

    return loop


def groups(quick):
    warnings.simplefilter("ignore", UserWarning)
    n, many = 10**4, 20_000 if quick else 200_000
    few, each = many // 200, "NumPy loop / time, for each"
    plain, labels = random_graph(n, 3 * n // 10)
    for kind in ("knn", "mst"):
        ranked = mst(gaussian(n, 20), kind=kind, k=10, weights="rank")()
        times = medians(*(permuting(g, labels, many) for g in (ranked, gw.Graph(ranked.edges, n))))
        yield ratio(f"rank weights, 10-{kind}, N = {n:,}", "time / unweighted", *times, "<= 2")

    graph = gw.Graph(plain.edges, n, np.random.default_rng(0).random(5 * n))
    slow, fast = medians(_weighted_loop(graph, labels, few), permuting(graph, labels, many))
    yield ratio(f"arbitrary weights, N = {n:,}", each, slow / few, fast / many, ">= 25")

    five = np.random.default_rng(0).permutation(n) % 5
    slow, fast = medians(
        _table_loop(plain, five, few),
        permuting(plain, five, many, gw.k_sample_test),
    )
    yield ratio(f"5 samples, N = {n:,}", each, slow / few, fast / many, ">= 19, goal 25")

    size = 20 if quick else 100
    time, peak = in_new_process(f"""
        data, labels = gaussian({210 * size}, 30), np.maximum(np.arange({210 * size}) // {size}, 9)
        job = labelled_test(gw.k_sample_test, data, labels, compare=[9], n_resamples=19_999)
        found = seconds(job)
    """)
    job = f"200 conditions of {size} rows against a control, 19,999 permutations"
    yield Row(job, "peak GB", peak / 1e9, None, (time,))
    time, peak = in_new_process(f"""
        data = np.random.default_rng(0).integers(10, size=({10**4 * size}, 2))
        found = seconds(whole_test(data, gw.discrete_test))
    """)
    yield Row(
        f"discrete_test, {10**4 * size:,} rows of 100 values", "peak GB", peak / 1e9, None, (time,)
    )
