"""Graphs of sparse data and under other metrics. Quick mode has a quarter of the rows."""

import numpy as np
from scipy import sparse

from bench.common import gaussian, installed, medians, mst, ratio


def _against_brute_force(job, data, metric, target):
    from sklearn.neighbors import NearestNeighbors

    brute = NearestNeighbors(n_neighbors=5, algorithm="brute", metric=metric, n_jobs=-1)
    times = medians(lambda: brute.fit(data).kneighbors(), mst(data, metric=metric), repeats=3)
    return ratio(job, "scikit-learn's brute-force 5-NN / time", *times, target)


def metrics(quick):
    n, rng = 250 if quick else 1000, np.random.default_rng(0)
    if installed("sklearn"):
        for d, share, target in [(15_000, 0.03, ">= 1"), (60_000, 0.002, ">= 0.85, goal 1")]:
            data = sparse.csr_array(sparse.random(4 * n, d, share, random_state=rng))
            data.data = 1.0 + rng.poisson(1, data.nnz)
            job = f"5-MST, cosine, {4 * n:,} x {d:,} with {share:.1%} stored"
            yield _against_brute_force(job, data, "cosine", target)
        job = f"5-MST, cityblock, {8 * n:,} x 100"
        yield _against_brute_force(job, gaussian(8 * n, 100), "cityblock", ">= 8")
    counts = rng.poisson(rng.lognormal(-1, 1, 1000), (3 * n, 1000)).astype(float)
    for metric, other, target in [
        ("jaccard", "euclidean", "<= 3"),
        ("braycurtis", "cityblock", "<= 1.5"),
    ]:
        times = medians(mst(counts, metric=metric), mst(counts, metric=other))
        yield ratio(f"5-MST, {metric}, {3 * n:,} x 1,000 counts", f"time / {other}", *times, target)
