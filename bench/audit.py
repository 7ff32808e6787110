"""The level and the power of a linear model's terms, on the generated designs of `designs`.

Usage: python -m bench.audit [--trials 1000] [--adjust regression] [kind ...]

Power is compared with Freedman and Lane's (1983) test, on the plain designs. There that test
should hold its level, and the table shows whether it does. A kind whose power is a close call, on
either side of its target, gets four times the trials.
"""

import argparse
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.spatial.distance import pdist, squareform

import gpuwedge as gw
from bench.common import quiet_and_serial, table
from bench.designs import KINDS, MOST_ROWS, draw, indicators
from gpuwedge._core.run import usable_cpus

ALPHA = 0.05
RESAMPLES = 199
HIGHEST_LEVEL = 0.075
LEAST_POWER = 0.85  # as a share of Freedman and Lane's
_ERROR_OF_THE_RATIO = 0.03  # of two paired powers, on the 370 plain designs among 1,000
_MORE_TRIALS = 4  # times as many, for a close call
MATCHED = (  # the kinds that matching can test
    *("covariates", "sites", "pairs", "outcome", "rare species"),
    *("main effects", "between subjects"),
)


def ours(design, data, seed, adjust):
    """Ask as a user would. Return None where that is refused."""
    model = design.model
    options = {"metric": design.metric, "n_resamples": RESAMPLES, "rng": seed, "workers": 1}
    options |= {"progress": False, "backend": "numpy", **model.options}
    if adjust is not None:
        options["adjust"] = adjust
    try:
        with warnings.catch_warnings(action="ignore", category=gw.DesignWarning):
            if model.formula is None:
                return gw.compare(data, against=0, covariates=model.table, **options)
            terms = gw.anova(data, model.formula, model.table, test=model.test, **options)
    except ValueError:
        return None
    return terms[model.test]


def _rearrangements(rng, model, n):
    """Return each resample's order of the rows, and their signs. The first changes nothing."""
    shape = 1 + RESAMPLES, n
    orders = np.tile(np.arange(n), (shape[0], 1))
    signs = np.ones(shape)
    if model.formula is None:
        signs[1:] = rng.choice([-1, 1], (RESAMPLES, n))
        return orders, signs
    blocks = model.subjects if model.is_within else model.options.get("strata", np.zeros(n))
    by_block = np.argsort(blocks, kind="stable")
    orders[1:, by_block] = np.argsort(blocks + rng.random((RESAMPLES, n)), axis=1)
    return orders, signs


def _share_reaching(values):
    return (values >= values[:, None] - 1e-9 * np.abs(values).max()).mean(axis=1)


def freedman_lane(design, data, seed):
    """Permute the reduced model's residuals. The largest F and PERMANOVA's share one p-value."""
    model = design.model
    term, nuisance = model.term, model.nuisance
    if model.formula is None:
        gram = data @ data.T
    else:
        # Effects that add up in the data would be an interaction under another metric.
        metric = design.metric if model.is_main_effect else "euclidean"
        gram = squareform(pdist(data, metric)) ** 2 / -2
    if model.subjects is not None and not model.is_within:
        means = indicators(model.subjects).T
        means /= means.sum(axis=1, keepdims=True)
        data, term, nuisance = means @ data, means @ term, means @ nuisance
        gram = means @ gram @ means.T

    reduced = orth(nuisance)
    residual_maker = np.eye(len(data)) - reduced @ reduced.T
    tested = orth(residual_maker @ term)
    residuals = residual_maker @ data
    residuals = residuals[:, np.linalg.norm(residuals, axis=0) > 1e-8]
    gram = residual_maker @ gram @ residual_maker

    # To rearrange the residuals is to rearrange the model's columns the other way.
    orders, signs = _rearrangements(np.random.default_rng(seed), model, len(data))
    moved = (np.hstack([tested, reduced])[orders] * signs[:, :, None]).transpose(0, 2, 1)
    of_features = np.square(moved @ residuals)
    of_distances = (moved @ gram * moved).sum(axis=2, keepdims=True)
    evidence = 0
    for explained, total in (
        (of_features, np.square(residuals).sum(0)),
        (of_distances, gram.trace()),
    ):
        ratios = explained[:, : tested.shape[1]].sum(axis=1) / (total - explained.sum(axis=1))
        evidence += 1 / _share_reaching(ratios.max(axis=1))
    return _share_reaching(evidence)[0]


class Figures(NamedTuple):
    """Of one trial, or their means over many. NaN marks a figure that does not apply."""

    level: float
    any_feature: float
    coverage: float
    """Of the features' 95% intervals, where the variances are equal."""
    refused: float
    peer_level: float
    """Freedman and Lane's, on all designs."""
    peer_plain_level: float
    power: float
    peer_power: float
    """Both are those on plain designs, and on rare species."""


def trial(seed, kind, adjust, most_rows=MOST_ROWS):
    design = draw(kind, seed, most_rows)
    result = ours(design, design.null, seed, adjust)
    if result is None:
        return Figures(*[np.nan] * 3, 1, *[np.nan] * 4)
    features = result.features

    coverage = np.nan
    has_equal_variances = np.ndim(design.model.sd) == 0 and design.metric != "braycurtis"
    is_straight = design.is_plain or design.model.random_slopes is not None
    if has_equal_variances and is_straight and design.model.term.shape[1] == 1:
        coverage = np.mean((features.low <= 0) & (features.high >= 0))

    peer_rejects = freedman_lane(design, design.null, seed) <= ALPHA
    compared = [np.nan] * 3
    if design.is_plain or kind == "rare species":
        planted = ours(design, design.planted, seed, adjust)
        peer_finds = freedman_lane(design, design.planted, seed) <= ALPHA
        compared = [peer_rejects, planted.pvalue <= ALPHA, peer_finds]

    any_feature = features.pvalue_adjusted.min() <= ALPHA
    return Figures(result.pvalue <= ALPHA, any_feature, coverage, 0, peer_rejects, *compared)


def pooled(trials):
    with warnings.catch_warnings(action="ignore"):  # of a figure that never applies
        return Figures(*np.nanmean(np.array(list(trials), float), axis=0))


def faults(figures):
    """Name the targets that some pooled figures miss."""
    peer_holds = figures.peer_plain_level <= HIGHEST_LEVEL
    missed = {
        "level": figures.level > HIGHEST_LEVEL,
        "any feature": figures.any_feature > HIGHEST_LEVEL,
        "coverage": figures.coverage < 1 - HIGHEST_LEVEL,
        "power": peer_holds and figures.power < LEAST_POWER * figures.peer_power,
    }
    return [name for name, is_missed in missed.items() if is_missed]


def is_close(figures):
    """Tell whether the ratio of the powers lies within its Monte Carlo error of the target."""
    return abs(figures.power / figures.peer_power - LEAST_POWER) < _ERROR_OF_THE_RATIO


HEADER = [
    *("kind", "level", "any feature", "coverage", "refused"),
    *("Freedman-Lane's level", "on plain designs", "power", "Freedman-Lane's", "missed"),
]


def main():
    parser = argparse.ArgumentParser("python -m bench.audit", description=__doc__)
    parser.add_argument("kinds", nargs="*")
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--adjust", choices=["regression", "matching"])
    flags = parser.parse_args()
    kinds = flags.kinds or (MATCHED if flags.adjust == "matching" else KINDS)
    missed = []

    def rows(pool):
        for kind in kinds:
            one = partial(trial, kind=kind, adjust=flags.adjust)
            trials = list(pool.map(one, range(flags.trials), chunksize=5))
            if is_close(pooled(trials)):
                more = range(flags.trials, _MORE_TRIALS * flags.trials)
                trials += pool.map(one, more, chunksize=5)
            figures = pooled(trials)
            missed.extend(faults(figures))
            yield kind, *(f"{figure:.3f}" for figure in figures), ", ".join(faults(figures))

    with ProcessPoolExecutor(usable_cpus(), initializer=quiet_and_serial) as pool:
        table(HEADER, rows(pool))
    if missed and flags.adjust != "matching":  # matching's figures are for comparison
        sys.exit("The audit missed a target.")


if __name__ == "__main__":
    main()
