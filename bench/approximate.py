"""Approximate graphs: what they lose against the exact one, and what they gain in time.

Run on its own, this simulates the level on rows whose order could leak the labels.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import gpuwedge as gw
from bench.common import Row, gaussian, in_new_process, installed, medians, mst, ratio, table

_PERMUTATIONS = 20


def surface(n):
    """Return points on a curved surface of ten dimensions among 100, and their places on it."""
    rng = np.random.default_rng(0)
    places = rng.standard_normal((n, 10), np.float32)
    waves = rng.standard_normal((10, 100), np.float32) / 3
    return np.sin(places @ waves + rng.uniform(0, 7, 100).astype(np.float32)), places


def _trend(along):
    return 1 / (1 + np.exp(-0.6 * along))


def _ripple(along):
    return 0.5 + 0.4 * np.sin(3 * along)


def _mean_z(graph, places, chance):
    """Return the mean z-score over permutations whose chances vary along random directions."""
    rng, scores = np.random.default_rng(1), []
    for _ in range(_PERMUTATIONS):
        direction = rng.normal(size=places.shape[1])
        labels = rng.random(len(places)) < chance(places @ direction / np.linalg.norm(direction))
        scores.append(gw.edge_count_test(graph, labels, n_resamples=0).statistic)
    return np.mean(scores)


def approximate(quick):
    n = 20_000 if quick else 100_000
    plain = gaussian(n, 100, np.float32)
    for name, (data, places), least in [
        ("surface", surface(n), 0.95),
        ("Gaussian", (plain, plain), 0.8),
    ]:
        job, build = f"approximate 5-MST, {n:,} x 100 {name}", mst(data, approximate=True)
        graphs = build(), mst(data)()
        found = np.isin(*(graph.edges @ [n, 1] for graph in graphs)).mean()
        yield Row(job, "share of the exact edges", found)
        # In a hundred dimensions even the exact graph hardly sees the ripple.
        for chance in (_trend, _ripple) if name == "surface" else (_trend,):
            ours, exact = (_mean_z(graph, places, chance) for graph in graphs)
            measure = f"z / the exact graph's, for a {chance.__name__[1:]}"
            yield Row(job, measure, ours / exact, f">= {least}")
        if installed("pynndescent"):
            from pynndescent import NNDescent

            def peer(data=data):
                return NNDescent(data, n_neighbors=15, n_jobs=2).neighbor_graph

            times = medians(peer, mst(data, approximate=True, workers=2), repeats=3)
            yield ratio(job, "pynndescent / time", *times, ">= 0.85, goal 1.5")

    def whole(rows, **options):
        return in_new_process(f"""
            whole_test(gaussian(9000, 100, np.float32), **{options})()
            before = memory("VmRSS")
            found = before, seconds(whole_test(gaussian({rows}, 100, np.float32), **{options}))
        """)

    (_, exact), _ = whole(n)
    ((before, small), little), ((_, large), much) = (
        whole(rows, approximate=True) for rows in (n, 10 * n)
    )
    job = f"approximate, whole test, {10 * n:,} x 100"
    yield ratio(
        job, "100 x the exact test on a tenth of the rows / time", 100 * exact, large, ">= 20"
    )
    yield ratio(job, "time / a tenth of the rows", large, small, "<= 14")
    yield Row(job, "peak GB", much / 1e9)
    yield Row(
        job, "added memory / a tenth of the rows", (much - before) / (little - before), "<= 10"
    )


def huge(quick):
    n = 10**5 if quick else 10**7
    time, peak = in_new_process(
        f"found = seconds(whole_test(gaussian({n}, 32, np.float32), approximate=True))"
    )
    yield Row(f"approximate, whole test, {n:,} x 32", "seconds", time)
    yield Row(f"approximate, whole test, {n:,} x 32", "peak GB", peak / 1e9)


def _sorted(rows):
    return rows[np.lexsort(rows.T)]


NULLS = {  # one sample of so many rows
    "each sample sorted": lambda rng, n: _sorted(rng.normal(size=(n, 3))),
    "tied: 6 binary features, sorted": lambda rng, n: _sorted(rng.integers(2, size=(n, 6))),
    "all rows equal": lambda rng, n: np.zeros((n, 2)),
    "Cauchy, sorted": lambda rng, n: _sorted(rng.standard_cauchy((n, 10))),
}


def _null(trial, name):
    rng, options = np.random.default_rng(trial), {"n_resamples": 199, "workers": 1}
    x, y = NULLS[name](rng, 2000), NULLS[name](rng, 4000)
    tests = gw.two_sample_test(x, y, approximate=True, rng=trial, **options).tests
    return tests["weighted"].pvalue, tests["maxtype"].pvalue


def main(trials=400):
    with ProcessPoolExecutor() as pool:
        found = (list(pool.map(partial(_null, name=name), range(trials))) for name in NULLS)
        rates = ((np.array(pvalues) <= 0.05).mean(axis=0).round(3) for pvalues in found)
        rows = ([name, *own] for name, own in zip(NULLS, rates, strict=True))
        table([f"no difference, {trials} trials", "weighted", "max-type"], rows)


if __name__ == "__main__":
    main()
