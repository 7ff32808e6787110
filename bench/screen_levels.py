"""The level of a screen's tests, its false discovery rate, and the coverage of its intervals.

Usage: python -m bench.screen_levels [--screens 200]

Each screen has a control of its own, since its groups' tests depend on each other through that.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import stats

import gpuwedge as gw
from bench.common import quiet_and_serial, table
from gpuwedge._core.run import usable_cpus

KINDS = "plain", "plates", "ties"
_CONTROLS, _GROUPS, _FEATURES = 500, 50, 5
_PLATES = 4
_SHIFT = 1.0
RUN = {"workers": 1, "backend": "numba", "progress": False}


def _null(rng, kind, n_groups):
    """Return cells, groups and plates. A group favours one plate, and plates differ greatly."""
    groups = np.repeat(np.arange(n_groups + 1), [_CONTROLS, *rng.integers(10, 60, n_groups)])
    shape = len(groups), _FEATURES
    if kind == "ties":
        return rng.poisson(0.3, shape) * 1.0, groups, 0 * groups
    if kind == "plain":
        return rng.normal(size=shape), groups, 0 * groups
    plates = rng.integers(_PLATES, size=len(groups))
    plates = np.where((rng.random(len(groups)) < 0.7) & (groups > 0), groups % _PLATES, plates)
    noise = rng.standard_t(3, shape) * (1 + plates[:, None])
    return noise + 5 * rng.normal(size=(_PLATES, _FEATURES))[plates], groups, plates


def null_pvalues(seed, kind, n_groups=_GROUPS):
    """Run each group's test to its end."""
    cells, groups, plates = _null(np.random.default_rng(seed), kind, n_groups)
    reference = gw.Reference(cells[groups == 0], strata=plates[groups == 0], rng=seed, **RUN)
    members = (groups == group for group in range(1, n_groups + 1))
    return np.array([reference.test(cells[a], plates[a]).pvalue for a in members])


def _true_distance(shift):
    """Of two standard normal distributions. Their differences have noncentral chi lengths."""
    lengths = [stats.ncx2(_FEATURES, gap**2 / 2).expect(np.sqrt) for gap in (shift, 1e-9)]
    return 2 * np.sqrt(2) * (lengths[0] - lengths[1])


def one_screen(seed, kind, distance):
    """Return the share of false discoveries, and how often null and true intervals cover."""
    cells, groups, plates = _null(np.random.default_rng(seed), kind, _GROUPS)
    cells[(groups > 0) & (groups <= _GROUPS // 10), 0] += _SHIFT
    result = gw.screen(cells, groups, control=0, strata=plates, rng=seed, **RUN)
    rows = result.to_frame().sort_values("group")
    true, null = rows[: _GROUPS // 10], rows[_GROUPS // 10 :]
    covers = (
        ((true.low <= distance) & (distance <= true.high)).mean() if kind == "plain" else np.nan
    )
    false_share = null.discovery.sum() / max(1, rows.discovery.sum())
    return false_share, ((null.low <= 0) & (null.high >= 0)).mean(), covers


def main():
    parser = argparse.ArgumentParser("python -m bench.screen_levels", description=__doc__)
    parser.add_argument("--screens", type=int, default=200)
    seeds = range(parser.parse_args().screens)
    distance = _true_distance(_SHIFT)

    def rows(pool):
        for kind in KINDS:
            pvalues = np.array(list(pool.map(partial(null_pvalues, kind=kind), seeds)))
            screens = np.array(
                list(pool.map(partial(one_screen, kind=kind, distance=distance), seeds))
            )
            of_screens = np.column_stack(
                [(pvalues <= 0.05).mean(1), (pvalues <= 0.001).mean(1), screens]
            )
            errors = of_screens.std(axis=0) / np.sqrt(len(seeds))
            yield (
                kind,
                *(f"{a:.4f} ± {b:.4f}" for a, b in zip(of_screens.mean(0), errors, strict=True)),
            )

    header = "null", "level at 0.05", "at 0.001", "FDR at 0.05", "coverage of 0", "of a shift"
    with ProcessPoolExecutor(usable_cpus(), initializer=quiet_and_serial) as pool:
        table(header, rows(pool))


if __name__ == "__main__":
    main()
