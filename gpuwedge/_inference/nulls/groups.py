"""Groups, whose labels are permuted. With covariates, only among like units.

The null is that the groups do not differ at equal covariates. Two steps are needed.

1. A unit's *propensity* is its chance of each group, given its covariates. Labels move only within
   `runs` of a few units of nearly equal propensity. Alone, that is valid but weak.
2. `adjusting` takes what the covariates explain out of the data.

Where the runs must stay coarse, `projection` is a third step. The propensities are estimated, so
the test is approximate.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import DesignWarning, counted, listing, warn
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.covariates import NEWTON_STEPS
from gpuwedge._inference.forms.regressors import Indicators
from gpuwedge._inference.least_squares import basis_of, group_effects
from gpuwedge._inference.measure.blocks import Blocks
from gpuwedge._inference.measure.scores import choose_scores
from gpuwedge._inference.nulls import adjusting
from gpuwedge._inference.nulls.adjusting import Adjusted, check_room, smooth_terms
from gpuwedge._inference.nulls.permutations import Permutations, View
from gpuwedge._inference.nulls.projection import Projection
from gpuwedge._inference.nulls.runs import Propensity, strata_along, stuck_note
from gpuwedge._inference.nulls.summary import Balance
from gpuwedge._inference.question import Question
from gpuwedge._inputs.design import Design, with_strata
from gpuwedge._study import Study

# These were chosen by simulations of confounded groups of 12 to 120 rows.
_RUN, _SHORT_RUN = 5, 2  # units of each group in a stratum
_RUN_OF_TWO_SMALL_GROUPS = 7  # units in all
_SMALL_STUDY = 30  # units in two groups; or in each of more
# The p-value below which confounding counts as real. A small study can hardly show it.
_CHANCE, _CHANCE_IF_SMALL = 0.01, 0.1

_PENALTY = 0.5  # of the logistic regressions, which keeps separated groups finite
_GROWN_IMBALANCE = 0.5  # standard deviations
_LITTLE_OVERLAP = 0.4  # of the labels that could move without the covariates


def permute_groups(question: Question, choices: Choices) -> Permutations:
    """Return the null of a comparison of groups."""
    study = question.study
    adjusted = Adjusted.unchanged(study.data, question.features)
    balance = None
    if question.nuisance:
        blocks = Blocks(study.design, study.run)
        covariates = {name: blocks.means(columns) for name, columns in question.nuisance.items()}
        terms = smooth_terms(np.hstack(list(covariates.values())), blocks)
        check_room(terms, blocks, covariates, least=4 * len(study.design.unit_counts))

        runs = _runs(study, terms, blocks, list(covariates))
        balance = _balance(covariates, study.design, runs)
        adjusted = adjusting.adjust(adjusted, terms, blocks, study.run)
        study = replace(study, design=runs).noting(*stuck_note(runs))

    study = study.sided(choices.side).resampled(choices.n_resamples, least=1, strict=True)
    n_features = question.features.size if question.features else 0
    scores = choose_scores(choices.scores, study.design, n_features, question.is_paired)
    view = _view(study, question)
    is_matched = bool(question.nuisance)
    return Permutations(study, [view], adjusted, scores, choices.side, is_matched, balance)


def _view(study: Study, question: Question) -> View:
    """Look at the groups. Where the runs are coarse, take the covariates out of the parts."""
    blocks = Blocks(study.design, study.run)
    groups = Indicators.of(blocks, study.scheme)
    n_given = len(question.study.design.sizes)
    is_projected = (
        study.scheme.n_groups == 2 and _is_small(study.design) and blocks.n_strata > n_given
    )
    if not question.nuisance or not (is_projected or n_given > 1):
        return View(groups)

    terms = smooth_terms(blocks.means(question.terms.nuisance), blocks)
    if not terms.size:  # the strata hold the covariates constant
        return View(groups)
    groups = replace(groups, needs_matrix=is_projected)
    projection = Projection(groups, terms)
    change = projection.of_any_form if is_projected else projection.of_one_column
    return View(groups, without_covariates=change)


def _is_small(design: Design) -> bool:
    n_groups = len(design.unit_counts)
    return design.n_units < _SMALL_STUDY * (1 if n_groups == 2 else n_groups)


def _run_size(design: Design) -> int:
    """Return the units that a run should have.

    Each run costs a degree of freedom, and a single one cannot follow a covariate.
    """
    n_groups = len(design.unit_counts)
    if not _is_small(design):
        return _RUN * n_groups
    if n_groups > 2:
        return _SHORT_RUN * n_groups
    return int(np.clip(design.sizes.max() // 2, 2 * _SHORT_RUN, _RUN_OF_TWO_SMALL_GROUPS))


def _log_odds(terms: Host, is_member: Host, shares: Host) -> Host:
    """Fit a lightly penalised logistic regression, which starts from each stratum's share."""
    from scipy.special import expit, logit

    x = np.column_stack([np.ones(len(terms)), terms])
    offset = logit(shares.clip(1e-6, 1 - 1e-6))
    coefficients = np.zeros(x.shape[1])
    for _ in range(NEWTON_STEPS):
        chances = expit(offset + x @ coefficients)
        gradient = x.T @ (is_member - chances) - _PENALTY * coefficients
        curvature = (x.T * (chances * (1 - chances))) @ x + _PENALTY * np.eye(len(coefficients))
        step = np.linalg.solve(curvature, gradient)
        coefficients += step / max(1, np.abs(step).max())  # a rare group's full step can overshoot
    return x @ coefficients


def _propensity(scores: Host, members: Host, terms: Host, design: Design) -> Propensity:
    """Return what the logistic regressions found. Their ``scores`` are those of the ``members``."""
    from scipy.special import chdtri

    # A fit within strata of n units overstates the log odds by n / (n - 1).
    log_odds = scores * (1 - 1 / design.sizes[design.stratum_of, None])
    df = len(design.unit_counts) - 1
    chance = _CHANCE_IF_SMALL if _is_small(design) else _CHANCE
    by_chance = chdtri(df * basis_of(terms).shape[1], chance)
    return Propensity(log_odds, members * np.sqrt(df / members.shape[1]), by_chance)


def _runs(study: Study, terms: Host, blocks: Blocks, names: list[str]) -> Design:
    """Return the design whose strata are runs of like propensity."""
    design = study.design
    n_groups = len(design.unit_counts)
    n_fitted = 1 if n_groups == 2 else n_groups  # the second of two groups is the rest
    members = design.group_of_unit[:, None] == np.arange(n_fitted)
    shares = (design.counts / design.sizes[:, None])[blocks.stratum]
    log_odds = [_log_odds(terms, members[:, at], shares[:, at]) for at in range(n_fitted)]
    scores = np.column_stack(log_odds)

    # One whole stratum can always be cut finely enough.
    propensity = None
    if blocks.n_strata > 1 and terms.size:
        propensity = _propensity(scores, members, terms, design)
    size = _run_size(design)
    runs = strata_along(scores, design, size, study.run.keys.thinning, propensity)
    _check_overlap(design, runs, names, size // n_groups)
    return runs


def _check_overlap(given: Design, runs: Design, names: list[str], of_each_group: int) -> None:
    """Refuse groups that their covariates keep apart."""
    n_mixed = np.count_nonzero(runs.counts.max(axis=1) < runs.sizes)

    # Sorting by propensity mixes the one run at the boundary, however far apart the groups lie.
    at_boundary = runs.movable <= of_each_group and n_mixed < len(runs.unit_counts) < len(
        runs.sizes
    )
    if not runs.movable or (at_boundary and 4 * runs.movable <= given.movable):
        raise ValueError(
            f"The groups do not overlap in the covariates {listing(names)}: those tell them apart "
            "entirely. A difference between the groups cannot be told from their effect."
        )
    if runs.movable < _LITTLE_OVERLAP * given.movable:
        warn(
            f"The groups hardly overlap in the covariates {listing(names)}: only "
            f"{runs.movable:,} of {counted(given.movable, 'label')} can still move. The test "
            f"has little power, and speaks only of the {runs.n_free_rows:,} rows that lie among "
            "another group's.",
            DesignWarning,
        )


def _balance(covariates: Mapping[str, Host], given: Design, runs: Design) -> Balance:
    """Measure how far apart the groups lie in each covariate of the ``given`` design's units."""

    def imbalance(values: Host, within: Design) -> float:
        renumbered = np.empty_like(values)
        renumbered[within.unit_of] = values[given.unit_of]
        gaps = np.ptp(group_effects(renumbered, within), axis=0)
        return float((gaps / (renumbered.std(axis=0) + 1e-300)).max(initial=0))

    without_strata = with_strata(given, 0 * given.unit_of)
    gaps = {}
    for name, values in covariates.items():
        before = imbalance(values, without_strata)
        after = imbalance(values, runs)
        gaps[name] = before, after
        if after > max(before, _GROWN_IMBALANCE):
            warn(
                f"The strata balance {name!r} poorly: the groups lie {after:.2f} standard "
                f"deviations apart within them, and {before:.2f} without. The study may be too "
                "small for its covariates.",
                DesignWarning,
            )
    return Balance(runs.n_free_rows, gaps)
