"""The NumPy fallback, and what people use today. These have no targets."""

import shutil
import subprocess
import sys

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from bench.common import (
    gaussian,
    installed,
    medians,
    mst,
    permuting,
    random_graph,
    ratio,
    whole_test,
)


def _scipy_trees(data):
    matrix = np.triu(squareform(pdist(data)))
    for _ in range(5):
        matrix[minimum_spanning_tree(matrix).nonzero()] = 0


def _ade4_seconds(n):
    script = f"x <- matrix(rnorm({n} * 100), {n}); cat(system.time(ade4::mstree(dist(x), 5))[[3]])"
    if shutil.which("Rscript"):
        done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
        if not done.returncode:
            return float(done.stdout)
    print("skipped: R with ade4 is not installed", file=sys.stderr)
    return None


def today(quick):
    n = 5000 if quick else 20_000
    data, labelled = gaussian(n, 100), random_graph(10**4, 3000)
    times = medians(mst(data, backend="numpy"), mst(data), repeats=1)
    yield ratio(f"5-MST, {n:,} x 100", "NumPy back end / tuned", *times)
    times = medians(
        *(permuting(*labelled, n, backend=name) for name in ("numpy", "auto")), repeats=3
    )
    yield ratio(f"{n:,} permutations, N = 10,000", "NumPy back end / tuned", *times)
    data = data[: n // 5]
    job, (ours,) = f"5-MST, {len(data):,} x 100", medians(mst(data))
    theirs = medians(lambda: _scipy_trees(data), repeats=1, warm=False)
    yield ratio(job, "SciPy's pdist and 5 trees / time", *theirs, ours)
    if theirs := _ade4_seconds(len(data)):
        yield ratio(job, "R's dist and ade4::mstree / time", theirs, ours)
    if installed("hyppo"):
        from hyppo.ksample import FriedmanRafsky

        data, labels = data[:200], np.arange(200) < 100
        times = medians(
            lambda: FriedmanRafsky().test(data, labels.astype(int), reps=1000),
            whole_test(data, k=1, n_resamples=1000),
            repeats=1,
        )
        yield ratio(
            "whole test, 200 x 100, 1-MST, 1,000 permutations",
            "hyppo's FriedmanRafsky / time",
            *times,
        )
