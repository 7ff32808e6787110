"""The speed and memory of the multiscale test."""

import numpy as np

import gpuwedge as gw
from bench.common import Row, gaussian, in_new_process, installed, medians, ratio, whole_test


def multiscale(quick):
    n = 600 if quick else 3000
    data = gaussian(n, 100)
    if installed("dcor"):
        from dcor.homogeneity import energy_test

        # A permutation costs the same with any features. With all, dcor's set-up would drown it.
        x, y = np.split(data[:, :2], 2)
        few, many = 100, 50_000
        times = medians(
            *(lambda b=b: energy_test(x, y, num_resamples=b) for b in (0, few)),
            *(whole_test(data, gw.multiscale_test, n_resamples=b) for b in (1, many + 1)),
            repeats=1,
        )
        each = (times[1] - times[0]) / few, (times[3] - times[2]) / many
        job = f"multiscale, one more permutation, {n:,} x 100"
        yield ratio(job, "dcor's energy_test / time", *each, ">= 200")

    n = 20_000 if quick else 100_000
    (time, peak), (plain, _) = (
        in_new_process(f"""
            gw.{test}(*np.split(gaussian(4000, 100), 2))
            found = seconds(whole_test(gaussian({n}, 100), gw.{test}))
        """)
        for test in ("multiscale_test", "two_sample_test")
    )
    job = f"multiscale, whole test, {n:,} x 100, 9,999 permutations"
    yield ratio(job, "time / two_sample_test", time, plain, "<= 2")
    yield Row(job, "peak GB", peak / 1e9, "<= 1.5")
