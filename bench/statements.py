"""Simulations behind what `compare` says: of small samples, spread and depth.

Usage: python -m bench.statements [trials] [section ...]
"""

import sys

import numpy as np
from scipy.ndimage import gaussian_filter

import gpuwedge as gw
from bench.common import rejection_rates, table

B = 199
RUN = {"n_resamples": B, "workers": 1, "progress": False}


def _rank_of_first(values):
    return np.mean(values >= values[0] - 1e-12)


def _orders(rng, n):
    return np.vstack([np.arange(n), rng.permuted(np.tile(np.arange(n), (B, 1)), axis=1)])


def lesion(trial):
    """Return the p-values of 100 changed features, and the least of the others'."""
    x, y = np.random.default_rng(trial).normal(size=(2, 8, 30_000))
    x[:, :100] += 5
    adjusted = gw.compare({"x": x, "y": y}, rng=trial, **RUN).features.pvalue_adjusted
    return [*adjusted[:100], adjusted[100:].min()]


def paired(trial):
    """Do the same for 10 changed features in 15 pairs, and then by the paired max-t."""
    rng = np.random.default_rng(trial)
    x, y = rng.normal(size=(2, 15, 500)) + 5 * rng.normal(size=(15, 500))
    x[:, :10] += 2
    strata = np.tile(np.arange(15), 2)
    result = gw.compare({"x": x, "y": y}, strata=strata, scores="values", rng=trial, **RUN)
    signs = np.vstack([np.ones(15), rng.choice([-1, 1], (B, 15))])
    t = np.abs(signs @ (x - y)) / np.linalg.norm(x - y, axis=0)  # which rises with |t|
    peer = (t.max(axis=1)[:, None] >= t[0, :10]).mean(axis=0)
    return [
        *result.features.pvalue_adjusted[:10],
        *peer,
        result.features.pvalue_adjusted[10:].min(),
    ]


def small_samples(rates, trials):
    unpaired, pairs = rates(lesion, trials // 2), rates(paired, trials)
    yield "8 v 8, 100 of 30,000 features 5 sd apart", unpaired[:100].mean(), "", unpaired[100]
    yield '15 pairs, 10 of 500, "values"', pairs[:10].mean(), pairs[10:20].mean(), pairs[20]


def shifted(trial, m, n, d, shift=2.0, ratio=1.0):
    """Return the p-values of dispersion, of the spread map, and of corrected PERMDISP."""
    rng = np.random.default_rng(trial)
    x, y = rng.normal(size=(m, d)), ratio * rng.normal(size=(n, d))
    y[:, d // 2 :] += shift
    result = gw.compare({"x": x, "y": y}, rng=trial, **RUN)
    radii = [np.linalg.norm(a - a.mean(0), axis=1) * (len(a) / (len(a) - 1)) ** 0.5 for a in (x, y)]
    radii = np.concatenate(radii) - np.concatenate(radii).mean()
    permdisp = _rank_of_first(np.abs(radii[_orders(rng, m + n)[:, :m]].sum(axis=1)))
    return [result.dispersion_pvalue, result.features.spread.pvalue_adjusted.min(), permdisp]


def spread(rates, trials):
    for m, n, d, ratio in (7, 7, 200, 1.07), (20, 5, 2, 2), (30, 30, 10, 1.2), (200, 40, 10, 1.1):
        level = rates(shifted, 2 * trials, m=m, n=n, d=d)
        power = rates(shifted, trials, m=m, n=n, d=d, ratio=ratio)
        yield f"{m} v {n}, {d} features", *level, power[0], power[2]


def deeper(trial, **options):
    rng = np.random.default_rng(trial)
    rates = rng.lognormal(0, 1.5, 100) * rng.lognormal(0, 0.4, (40, 100))
    counts = rng.poisson(rates * np.repeat([1, 3], 20)[:, None])
    run = (
        gw.compare(counts, np.arange(40) < 20, rarefy=a, rng=trial, **options, **RUN)
        for a in (False, True)
    )
    return [result.pvalue for result in run]


def depth(rates, trials):
    for options in {"transform": "clr"}, {"transform": "log_normalize"}, {"metric": "braycurtis"}:
        yield *options.values(), *rates(deeper, trials, **options)


def smooth_null(trial, m, n):
    """Return the least p-value of a cluster's mass, at two thresholds."""
    noise = np.random.default_rng(trial).standard_t(3, size=(m + n, 24, 24))
    maps, groups = gaussian_filter(noise, (0, 1.5, 1.5)), np.arange(m + n) < m
    results = (gw.compare(maps, groups, cluster_threshold=z, rng=trial, **RUN) for z in (2.3, 3.1))
    return [min(a.features.clusters(1)["pvalue_adjusted"], default=1) for a in results]


def cluster_mass(rates, trials):
    for m, n in (8, 8), (30, 10):
        yield f"{m} v {n}", *rates(smooth_null, trials, m=m, n=n)


SECTIONS = {
    small_samples: ["found", "by max-t", "familywise error"],
    spread: ["dispersion, under a shift", "spread map", "PERMDISP", "power", "PERMDISP's"],
    depth: ["rejected, at three times the depth", "with rarefy"],
    cluster_mass: ["familywise error above 2.3", "above 3.1"],
}


def main(sections, trials=1000, *names):
    with rejection_rates() as rates:
        for section, header in sections.items():
            if section.__name__ in names or not names:
                rows = section(rates, int(trials))
                shown = ([a if isinstance(a, str) else f"{a:.3f}" for a in row] for row in rows)
                table([f"{section.__name__}, {trials} trials", *header], shown)


if __name__ == "__main__":
    main(SECTIONS, *sys.argv[1:])
