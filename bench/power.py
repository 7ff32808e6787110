"""The power of `compare` beside its peers, on the same draws, and its level.

The peers are written here from their definitions. MMD has a Gaussian kernel at the median distance.
10-NN is the weighted edge count with rank weights, and RISE the generalized statistic on that
graph. Max-T is the largest z over the features, and max-spread that over their squared normal
scores. Hotelling's test is on up to N/3 principal components of the standardized features.
"""

import argparse

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

import gpuwedge as gw
from bench.alternatives import ALTERNATIVES, PUBLISHED
from bench.common import rejection_rates, table

RESAMPLES = 199
PEERS = "5-MST", "max-type", "10-NN", "RISE", "energy", "MMD", "max-T", "max-spread", "Hotelling"


def _options(trial):
    return {"n_resamples": RESAMPLES, "rng": trial, "workers": 1}


def _plain_pvalues(data, m, rng):
    """Return the p-values of the peers from "energy" on."""
    n, centred = len(data), data - data.mean(axis=0)
    norms = (centred**2).sum(axis=1)
    squares = np.maximum(norms[:, None] + norms - 2 * centred @ centred.T, 0)
    median = np.median(squares[np.triu_indices(n, 1)])
    contrast = np.where(np.arange(n) < m, 1 / m, -1 / (n - m))
    contrasts = np.vstack([contrast, rng.permuted(np.tile(contrast, (RESAMPLES, 1)), axis=1)])
    kernels = -np.sqrt(squares), np.exp(-squares / (2 * median))
    z, extremes = (
        (a - a.mean(axis=0)) / (a.std(axis=0) + 1e-12)
        for a in (centred, ndtri((rankdata(data, axis=0) - 0.5) / n) ** 2)
    )
    values, vectors = np.linalg.eigh(z @ z.T)
    components = vectors[:, values > 1e-6 * values[-1]][:, -(n // 3) :]
    statistics = [(contrasts @ kernel * contrasts).sum(axis=1) for kernel in kernels]
    statistics += [np.abs(contrasts @ columns).max(axis=1) for columns in (z, extremes)]
    statistics += [np.square(contrasts @ components).sum(axis=1)]
    return [np.mean(own >= own[0]) for own in statistics]


def _compare(data, m, trial, **design):
    return gw.compare(data, np.arange(len(data)) < m, **design, **_options(trial))


def all_tests(trial, name, m, n):
    rng = np.random.default_rng([trial, n, list(ALTERNATIVES).index(name)])
    data = ALTERNATIVES[name](rng, m, n, (300 / n) ** 0.5)
    x, y, options = data[:m], data[m:], _options(trial)
    tree = gw.two_sample_test(x, y, **options).tests
    near = gw.two_sample_test(x, y, graph="knn", k=10, weights="rank", **options).tests
    graphs = tree["weighted"], tree["maxtype"], near["weighted"], near["generalized"]
    ours = _compare(data, m, trial), gw.multiscale_test(x, y, **options), *graphs
    return [*(test.pvalue for test in ours), *_plain_pvalues(data, m, rng)]


def published(trial, name):
    data, options = PUBLISHED[name][0](np.random.default_rng(trial)), _options(trial)
    # The published tests are not on these draws, so nothing calls for so few resamples here.
    return [gw.compare(data, np.arange(1000) < 500, **options | {"n_resamples": 999}).pvalue]


def growing(trial, n):
    rng, m = np.random.default_rng([trial, n]), n // 3
    draws = (ALTERNATIVES[name](rng, m, n, (300 / n) ** 0.5) for name in ("shift", "few features"))
    return [_compare(data.astype(np.float32), m, trial).pvalue for data in draws]


_SITE, _SUBJECT = np.arange(120) % 3, np.repeat(range(24), [8] * 8 + [3] * 16)
_LONG = np.arange(100) < 30
NULLS = {  # the data, the groups and the options
    "ties: 2 binary features": lambda rng: (rng.integers(2, size=(100, 2)), _LONG, {}),
    "heavy tails: Cauchy": lambda rng: (rng.standard_cauchy((100, 10)), _LONG, {}),
    "5,000 features": lambda rng: (rng.lognormal(size=(30, 5000)), np.arange(30) < 8, {}),
    "sizes 10 and 1,000": lambda rng: (rng.lognormal(size=(1010, 5)), np.arange(1010) < 10, {}),
    "groups of 4, 12, 24 and 60": lambda rng: (
        rng.exponential(size=(100, 8)),
        np.repeat(range(4), [4, 12, 24, 60]),
        {},
    ),
    "strata with a site effect": lambda rng: (
        rng.normal(size=(120, 5)) + 3 * (_SITE * (np.arange(120) > 20))[:, None],
        np.arange(120) < 45,
        {"strata": _SITE * (np.arange(120) > 20)},
    ),
    "subjects of 8 rows against 3": lambda rng: (
        rng.normal(size=(112, 5)) + rng.normal(size=(24, 5))[_SUBJECT],
        np.arange(112) < 64,
        {"subjects": _SUBJECT},
    ),
    "cosine; one group's rows are 7 times as long": lambda rng: (
        (1 + rng.poisson(1, (100, 12))) * np.where(_LONG, 7.1, 1)[:, None],
        _LONG,
        {"metric": "cosine"},
    ),
    "3,200 rows of counts, by landmarks": lambda rng: (
        rng.poisson(2, (3200, 6)),
        np.arange(3200) < 800,
        {},
    ),
}


def null(trial, name):
    data, groups, design = NULLS[name](np.random.default_rng(trial))
    result = gw.compare(data, groups, **design, **_options(trial))
    maps = (
        result.features.pvalue_adjusted,
        result.features.qvalue,
        result.observations.pvalue_adjusted,
    )
    return result.pvalue, *(own.min() for own in maps)


def main():
    parser = argparse.ArgumentParser("python -m bench.power", description=__doc__)
    parser.add_argument("tables", nargs="*", default=["power", "published", "growing", "level"])
    parser.add_argument("--trials", type=int, default=400, help="at N = 300; fewer at larger N")
    trials, wanted = parser.parse_args().trials, parser.parse_args().tables

    def power():
        for name in ALTERNATIVES:
            found = rates(all_tests, trials, name=name, m=100, n=300)
            yield name, *(f"{rate:.2f}" for rate in (*found, found[0] / found[2:].max()))

    def against_published():
        for name, (_, theirs) in PUBLISHED.items():
            ours = rates(published, trials, name=name)[0]
            yield name, f"{ours:.2f}", theirs, f"{ours / theirs:.2f}"

    def levels():
        for name in NULLS:
            times = trials if "," in name and "groups" not in name else 3 * trials
            yield name, f"{times:,}", *rates(null, times, name=name).round(3)

    sizes = 300, 3003, 20_000
    tables = {
        "power": (
            [f"100/200, {trials:,} trials", "compare", "multiscale", *PEERS, "compare / best peer"],
            power,
        ),
        "published": (
            [f"500/500, {trials} trials", "compare", "published", "ratio"],
            against_published,
        ),
        "growing": (
            [f"rows, {trials // 10} trials", "shift", "few features"],
            lambda: ([n, *rates(growing, trials // 10, n=n).round(2)] for n in sizes),
        ),
        "level": (
            ["no difference", "trials", "test", "any feature", "any q-value", "any observation"],
            levels,
        ),
    }
    with rejection_rates() as rates:
        for name in wanted:
            table(tables[name][0], tables[name][1]())


if __name__ == "__main__":
    main()
