"""Cut the given strata into *runs* of units with like covariates, within which labels may move."""

from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, groups_of
from gpuwedge._core.order import word
from gpuwedge._inputs.design import Design, with_strata

_HARMLESS_BIAS, _HARMLESS_CONFOUNDING = 0.5, 1.25  # squared z-scores, chosen by simulation


class Propensity(NamedTuple):
    """How the covariates sway some regressors. Both arrays have a row for each unit.

    The log of a labelling's chance is the sum of their products, up to a constant.
    """

    log_odds: Host
    regressors: Host
    by_chance: float
    """The confounding that the fit may show where there is none."""

    def confounding(self, run_of: Host) -> Host:
        """Return for each run the variance of that log under shuffling, which is like a chi-square.

        It is 0 where the run's labels are exchangeable.
        """
        sizes = np.maximum(np.bincount(run_of, minlength=len(run_of)), 1)

        def squares(values: Host) -> Host:
            gaps = values - (np.bincount(run_of, values, len(run_of)) / sizes)[run_of]
            return np.bincount(run_of, gaps * gaps, len(run_of))

        columns = zip(self.log_odds.T, self.regressors.T, strict=True)
        return sum(squares(a) * squares(b) for a, b in columns) / np.maximum(sizes - 1, 1)


def _halves(scores: Host, members: Host, cut: int, key: np.uint64) -> list[Host]:
    """Cut some units in two along their scores' main direction, near the place ``cut``."""
    of_members = scores[members] - scores[members].mean(axis=0)
    along = (of_members * np.linalg.eigh(of_members.T @ of_members)[1][:, -1]).sum(axis=1)
    order = np.lexsort((word(key, members), along))  # the rows' order may follow the labels
    changes = np.flatnonzero(np.diff(along[order])) + 1
    if len(changes):  # equal units stay together
        cut = changes[np.abs(changes - cut).argmin()]
    return np.split(members[order], [cut])


def _runs_along(scores: Host, members: Host, size: int, key: np.uint64) -> list[Host]:
    """Halve some units again and again, until runs of ``size`` are left."""
    number = len(members) // size
    if number < 2 or not np.ptp(scores[members], axis=0).any():
        return [members]
    halves = _halves(scores, members, number // 2 * len(members) // number, key)
    return [run for half in halves for run in _runs_along(scores, half, size, key)]


def _tightened(run_of: Host, propensity: Propensity, given: Host, key: np.uint64) -> Host:
    """Halve the least even runs, until together they leave little confounding.

    Small given strata, such as pairs or sites of ten, cannot be cut into runs of like propensity.
    What each leaves would add up, and a covariate's effect on the variance would pass for one of
    the labels. A run of one unit no longer moves.
    """
    whole = propensity.confounding(given).sum()
    left = propensity.confounding(run_of).sum()
    real_share = 1 - propensity.by_chance / max(whole, 1e-9)
    # Runs that leave a share of the confounding leave about that share of the covariates' effect.
    if real_share <= 0 or real_share * left * (left / whole) <= _HARMLESS_BIAS:
        return run_of
    run_of = run_of.copy()
    allowed = _HARMLESS_CONFOUNDING / real_share
    scores = propensity.log_odds.round(9)
    while True:
        of_runs = propensity.confounding(run_of)
        left = of_runs.sum()
        if left <= allowed:
            return run_of

        # Take the runs with the most for each unit, until they hold half of what is left.
        sizes = np.bincount(run_of, minlength=len(run_of))
        order = np.argsort(-(of_runs / np.maximum(sizes, 1)).round(9), kind="stable")
        enough = np.searchsorted(np.cumsum(of_runs[order]), min(left - allowed, left / 2)) + 1
        units = np.flatnonzero(np.isin(run_of, order[:enough]))
        for _, run in groups_of(run_of[units]):
            for half in _halves(scores, units[run], len(run) // 2, key):
                run_of[half] = half[0]


def strata_along(
    scores: Host, design: Design, size: int, key: np.uint64, propensity: Propensity | None = None
) -> Design:
    """Cut each stratum into runs of about so many units with nearly equal scores.

    Given a ``propensity``, they become shorter where they would leave too much of it.
    """
    run_of = np.empty(design.n_units, np.int64)
    scores = scores.round(9)
    for _, members in groups_of(design.stratum_of):
        for run in _runs_along(scores, members, size, key):
            run_of[run] = run[0]
    if propensity is not None:
        run_of = _tightened(run_of, propensity, design.stratum_of, key)
    return with_strata(design, run_of[design.unit_of])


def stuck_note(runs: Design) -> tuple[str, ...]:
    """Name the other scheme where most rows lie in runs in which nothing can move."""
    n_free = runs.n_free_rows
    n_rows = len(runs.unit_of)
    if 2 * n_free >= n_rows:
        return ()
    return (
        f"Matching leaves only {n_free:,} of {n_rows:,} rows free to move. adjust='regression' "
        "(--adjust regression) uses all of them.",
    )
