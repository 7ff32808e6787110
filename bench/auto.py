"""What "auto" chooses, against the best choice, on both sides of each crossover."""

from unittest import mock

import numpy as np

from bench.checks import Checked
from bench.common import gaussian, in_new_process, medians, mst, ratio
from gpuwedge._distances import search


def _worst(job, cases, target="<= 1.5"):
    """``cases`` gives (name, time of auto, time of each choice...)."""
    name, auto, *choices = max(cases, key=lambda case: case[1] / min(case[2:]))
    return ratio(f"{job} (worst: {name})", "auto / best", auto, min(choices), target)


def _algorithms():
    for n, d in [(8, 5), (20, 5), (40, 5), (100, 5), (400, 5), (12, 5000), (30, 5000), (100, 5000)]:
        data = gaussian(n, d)
        choices = (mst(data, k=None, algorithm=name) for name in ("auto", "prim", "boruvka"))
        yield f"{n} x {d}", *medians(*choices, repeats=15)


def _structures(*sizes):
    def forced(data, tree):
        job = mst(data)

        def run():
            with mock.patch.object(search, "prefers_tree", return_value=tree):
                return job()

        return Checked(run, job.check)

    for n in sizes:
        for d in (2, 3, 4, 5, 6, 8, 10):
            data = gaussian(n, d)
            yield (
                f"{n:,} x {d}",
                *medians(mst(data), forced(data, True), forced(data, False), repeats=3),
            )


def _back_ends():
    """In a new process, where loading Numba and its cached kernels is part of the cost."""
    for n, resamples in [
        (300, 9999),
        (300, 10**5),
        (300, 10**6),
        (1000, 9999),
        (3000, 9999),
        (6000, 9999),
        (12_000, 0),
    ]:
        jobs = [
            f"whole_test(gaussian({n}, 50), n_resamples={resamples}, backend={name!r})"
            for name in ("auto", "numpy", "numba")
        ]
        rounds = [[in_new_process(f"found = seconds({job})")[0] for job in jobs] for _ in range(5)]
        yield f"N = {n:,}, {resamples:,} permutations", *np.median(rounds, axis=0)


def auto(quick):
    mst(gaussian(300, 50), backend="numba")()
    yield _worst("Prim or Borůvka", _algorithms())
    yield _worst("k-d tree or tiles, tiny jobs", _structures(1000), "<= 2.6, goal 1.5")
    yield _worst("k-d tree or tiles", _structures(5000) if quick else _structures(5000, 30_000))
    if not quick:
        yield _worst("NumPy or Numba", _back_ends())
