"""The speed and memory of `compare`, with 9,999 permutations. Quick mode has smaller jobs."""

from functools import partial

import numpy as np
from scipy import sparse

import gpuwedge as gw
from bench.checks import FIRST_PERMUTATIONS, PLAIN, Checked, require
from bench.common import (
    Row,
    gaussian,
    in_new_process,
    installed,
    labelled_test,
    medians,
    ratio,
    whole_test,
)


def halves(data, **options):
    return labelled_test(gw.compare, data, np.arange(data.shape[0]) % 2, **options)


def cells(n, d):
    """Return sparse counts with about 2% stored, and a donor for each row."""
    rng, rates = np.random.default_rng(0), np.random.default_rng(1).lognormal(size=d)
    genes = rng.choice(d, n * (d // 48), p=rates / rates.sum()).astype(np.int32)
    starts = np.arange(n + 1, dtype=np.int32) * (d // 48)
    counts = sparse.csr_array((np.ones(len(genes), np.float32), genes, starts), (n, d))
    counts.sum_duplicates()
    return counts, np.arange(n) % 12


def counts_of_taxa(n, d):
    """Return dense counts, of which most are 0."""
    rates = np.random.default_rng(1).lognormal(-1, 1.5, d)
    return np.random.default_rng(0).poisson(rates, (n, d))


def scans(side):
    """Return 40 cubes of noise."""
    return gaussian(40, side**3, np.float32).reshape(40, side, side, side)


def _against_nilearn(quick):
    from nibabel import Nifti1Image
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    def theirs(data, permutations, **options):
        tested = np.arange(len(data))[:, None] % 2 * 1.0
        flat = data.reshape(len(data), -1)
        return lambda: permuted_ols(
            tested, flat, n_perm=permutations, n_jobs=-1, verbose=0, **options
        )

    data = gaussian(200, 20_000 if quick else 100_000, np.float32)
    jobs = halves(data), labelled_test(gw.associate, data, np.random.default_rng(1).random(200))
    few, more, *times = medians(theirs(data, 2), theirs(data, 202), *jobs, repeats=1)
    targets = ">= 30, goal 40", ">= 9, goal 15"
    for name, ours, target in zip(("compare", "associate"), times, targets, strict=True):
        job = f"{name} with all maps, 200 x {data.shape[1]:,}, each permutation"
        yield ratio(job, "nilearn's permuted_ols / time", (more - few) / 200, ours / 9999, target)
    cubes = scans(40)
    masker = NiftiMasker(Nifti1Image(np.ones((40, 40, 40), np.uint8), np.eye(4))).fit()
    jobs = [theirs(cubes, b, threshold=0.002, masker=masker) for b in (2, 202)]
    few, more, ours = medians(*jobs, halves(cubes, cluster_threshold=3.1), repeats=1, warm=False)
    job = "cluster mass, 40 scans of 40 x 40 x 40, each permutation"
    yield ratio(job, "nilearn's permuted_ols / time", (more - few) / 200, ours / 9999, ">= 5")
    if installed("tfce"):
        jobs = [theirs(cubes, b, tfce=True, masker=masker) for b in (2, 12)]
        few, more, ours = medians(
            *jobs, halves(cubes, tfce=True, n_resamples=512), repeats=1, warm=False
        )
        job = "TFCE, 40 scans of 40 x 40 x 40, each permutation"
        yield ratio(job, "nilearn's permuted_ols / time", (more - few) / 10, ours / 512, ">= 5")


def _against_scikit_bio(quick):
    from scipy.spatial.distance import pdist
    from skbio import DistanceMatrix
    from skbio.stats.distance import permanova

    data = gaussian(500 if quick else 2000, 100)
    groups = np.arange(len(data)) % 4
    matrix = DistanceMatrix(pdist(data))

    def ours(**options):
        run = partial(gw.compare, matrix.data, groups, metric="precomputed", rng=0, **options)

        def check(result):
            few = partial(run, n_resamples=FIRST_PERMUTATIONS)
            require(few(backend=result.backend) == few(**PLAIN), "on the first permutations")
            theirs = permanova(matrix, groups, permutations=0)["test statistic"]
            require(np.isclose(result.pseudo_f, theirs), "the pseudo-F")

        return Checked(partial(run, progress=False), check)

    peer = partial(permanova, matrix, groups, permutations=9999, engine="numba")
    theirs, whole, alone = medians(peer, ours(), ours(parts=["permanova"]))
    job = f"{len(data):,} distances in 4 groups"
    measure = "scikit-bio's permanova with Numba / time"
    yield ratio(f"compare, {job}", measure, theirs, whole, ">= 3")
    yield ratio(f"its part permanova, {job}", measure, theirs, alone, ">= 5")


def peers(quick):
    if installed("nilearn"):
        yield from _against_nilearn(quick)
    if installed("skbio"):
        yield from _against_scikit_bio(quick)


def networks(quick):
    nodes = 200 if quick else 1000
    time, peak = in_new_process(f"""
        from bench.comparisons import *
        data = gaussian(20, {nodes}**2, "f4").reshape(20, {nodes}, {nodes})
        for matrix in data:
            matrix += matrix.T
        found = seconds(halves(data, adjacency="network", cluster_threshold=3.1, n_resamples=999))
    """)
    yield Row(f"clusters of 20 networks of {nodes:,} nodes", "peak GB", peak / 1e9, "<= 1", (time,))


def associations(quick):
    n = 10_000 if quick else 100_000
    calls = (
        "halves(data{0})",
        "labelled_test(gw.associate, data{0}, np.sin(np.arange(len(data{0}))))",
    )
    code = "from bench.comparisons import *; data = gaussian({}, 100); {}(); found = seconds({})"
    (plain, plain_peak), (time, peak) = (
        in_new_process(code.format(n, call.format("[:4000]"), call.format(""))) for call in calls
    )
    yield ratio(f"associate, {n:,} x 100", "time / compare", time, plain, "<= 6.5, goal 3")
    yield Row(f"associate, {n:,} x 100", "peak memory / compare", peak / plain_peak, "<= 3")


def comparisons(quick):
    data = gaussian(10_000 if quick else 50_000, 100)
    ages = gaussian(3, len(data)).T + np.arange(len(data))[:, None] % 2 / 2
    halves(data[:4000], n_resamples=99)()
    jobs = (
        halves(data),
        halves(data, covariates=ages),
        whole_test(data, gw.multiscale_test),
    )
    ours, adjusted, multiscale = medians(*jobs, repeats=1, warm=False)
    job = f"compare, {len(data):,} x 100"
    yield ratio(job, "time / multiscale_test", ours, multiscale, "<= 2.5")
    yield ratio(f"{job}, with 3 covariates", "time / without", adjusted, ours, "<= 1.5")


def large_comparisons(quick):
    scale = 10 if quick else 1
    jobs = {
        f"500 scans of {200_000 // scale:,} voxels": f"run = halves(gaussian(500, "
        f"{200_000 // scale}, 'f4'))",
        f"{50_000 // scale:,} x 20,000 sparse cells of 12 donors": (
            f"counts, donors = cells({50_000 // scale}, 20_000); "
            "run = halves(counts, subjects=donors)"
        ),
        f"{10**6 // scale:,} x 100 float32, approximate": (
            f"run = halves(gaussian({10**6 // scale}, 100, 'f4'), approximate=True)"
        ),
    }
    for job, code in jobs.items():
        time, peak = in_new_process(
            f"from bench.comparisons import *; {code}; found = seconds(run)"
        )
        yield Row(f"compare, {job}", "peak GB", peak / 1e9, "<= 3", (time,))
