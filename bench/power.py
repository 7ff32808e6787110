"""The power of the multiscale test beside its peers, on the same draws, and its level.

The energy test and MMD are written here from their definitions. MMD has a Gaussian kernel at the
median distance. RISE is the generalized statistic on the rank-weighted 10-NN graph.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import gpuwedge as gw
from bench.alternatives import ALTERNATIVES, shift
from bench.common import table

RESAMPLES = 199
TESTS = "multiscale", "weighted", "max-type", "RISE", "energy", "MMD"


def _options(trial):
    return {"n_resamples": RESAMPLES, "rng": trial, "workers": 1}


def _kernel_pvalues(data, m, rng):
    """Return the p-values of the energy test and of MMD."""
    n, centred = len(data), data - data.mean(axis=0)
    norms = (centred**2).sum(axis=1)
    squares = np.maximum(norms[:, None] + norms - 2 * centred @ centred.T, 0)
    median = np.median(squares[np.triu_indices(n, 1)])
    contrast = np.where(np.arange(n) < m, 1 / m, -1 / (n - m))
    contrasts = np.vstack([contrast, rng.permuted(np.tile(contrast, (RESAMPLES, 1)), axis=1)])
    for kernel in (-np.sqrt(squares), np.exp(-squares / (2 * median))):
        values = (contrasts @ kernel * contrasts).sum(axis=1)
        yield np.mean(values >= values[0])


def all_tests(trial, name, m, n):
    rng = np.random.default_rng([trial, n, list(ALTERNATIVES).index(name)])
    data = ALTERNATIVES[name](rng, m, n, (300 / n) ** 0.5)
    x, y, options = data[:m], data[m:], _options(trial)
    tree = gw.two_sample_test(x, y, **options).tests
    rise = gw.two_sample_test(x, y, graph="knn", k=10, weights="rank", **options).tests
    ours = gw.multiscale_test(x, y, **options), tree["weighted"], tree["maxtype"]
    return [*(test.pvalue for test in (*ours, rise["generalized"])), *_kernel_pvalues(data, m, rng)]


def growing(trial, n):
    data = shift(np.random.default_rng([trial, n]), n // 3, n, (300 / n) ** 0.5)
    result = gw.multiscale_test(*np.split(data.astype(np.float32), [n // 3]), **_options(trial))
    return result.pvalue, result.parts["near_location"].pvalue


_SITE, _SUBJECT = np.arange(120) % 3, np.repeat(range(24), [8] * 8 + [3] * 16)
NULLS = {  # the data, the size of the first sample, and the design
    "ties: 2 binary features": lambda rng: (rng.integers(2, size=(100, 2)), 30, {}),
    "heavy tails: Cauchy": lambda rng: (rng.standard_cauchy((100, 10)), 30, {}),
    "one dimension": lambda rng: (rng.exponential(size=100), 30, {}),
    "sizes 10 and 1,000": lambda rng: (rng.lognormal(size=(1010, 5)), 10, {}),
    "strata with a site effect": lambda rng: (
        rng.normal(size=(120, 5)) + 3 * (_SITE * (np.arange(120) > 20))[:, None],
        45,
        {"strata": _SITE * (np.arange(120) > 20)},
    ),
    "equalized subjects, 8 rows against 3": lambda rng: (
        rng.normal(size=(112, 5)) + rng.normal(size=(24, 5))[_SUBJECT],
        64,
        {"subjects": _SUBJECT, "equalize": True},
    ),
}


def null(trial, name):
    data, m, design = NULLS[name](np.random.default_rng(trial))
    result = gw.multiscale_test(data[:m], data[m:], **design, **_options(trial))
    return result.pvalue, min(part.pvalue_adjusted for part in result.parts.values())


def _quiet_and_serial():
    warnings.simplefilter("ignore")
    threadpool_limits(1)


def main():
    parser = argparse.ArgumentParser("python -m bench.power", description=__doc__)
    parser.add_argument("--trials", type=int, default=1000, help="at N = 300; fewer at larger N")
    trials = parser.parse_args().trials

    def rates(function, times, **setting):
        pvalues = pool.map(partial(function, **setting), range(times), chunksize=5)
        return (np.array(list(pvalues)) <= 0.05).mean(axis=0)

    def power(m, n, times):
        for name in ALTERNATIVES:
            found = rates(all_tests, times, name=name, m=m, n=m + n)
            yield name, *(f"{rate:.2f}" for rate in (*found, found[0] / found[1:].max()))

    with ProcessPoolExecutor(initializer=_quiet_and_serial) as pool:
        for m, n, times in [(100, 200, trials), (500, 1000, trials // 4)]:
            table([f"{m}/{n:,}, {times:,} trials", *TESTS, "ours / best"], power(m, n, times))
        table(
            [f"rows, {trials // 8} trials", "multiscale", "its near location part alone"],
            ([n, *rates(growing, trials // 8, n=n).round(2)] for n in (3000, 3003, 8000, 20_000)),
        )
        table(
            [f"no difference, {2 * trials:,} trials", "rejections", "any adjusted part"],
            ([name, *rates(null, 2 * trials, name=name).round(3)] for name in NULLS),
        )


if __name__ == "__main__":
    main()
