"""An outcome, whose values are permuted. With covariates, its residuals move among like units.

The values are rounded to a few *levels*, which move as the labels of groups would. Each view
recodes them: as numbers, as their squares, or as bins.
"""

from dataclasses import replace

import numpy as np

from gpuwedge._backends.batches import LARGEST_REGRESSOR, Recoding
from gpuwedge._core.arrays import Host
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.forms.regressors import Indicators, Numbers
from gpuwedge._inference.least_squares import basis_of
from gpuwedge._inference.measure.blocks import Blocks
from gpuwedge._inference.measure.scores import choose_scores
from gpuwedge._inference.nulls.adjusting import Adjusted, adjust, check_room, smooth_terms
from gpuwedge._inference.nulls.permutations import Permutations, View
from gpuwedge._inference.nulls.runs import strata_along, stuck_note
from gpuwedge._inference.question import Question
from gpuwedge._inputs.design import Design, relabelled
from gpuwedge._inputs.labels import Samples
from gpuwedge._study import Study

_STEPS = 4  # of the levels, in one standard deviation
_STEPS_OF_SQUARES = 3
_MOST_BINS, _LEAST_IN_A_BIN = 8, 5
_OF_SQUARES = (
    *("near_location", "near_spread", "middle", "wide_location"),
    *("wide_spread", "feature_location", "whitened", "permanova"),
)
_OF_BINS = "near_location", "middle", "wide_location"

# These were chosen by simulations of confounded outcomes of 40 and 120 rows.
_UNITS_FOR_A_KNOT = 10
_RUN, _SHORT_RUN, _SMALL_STUDY = 10, 5, 100  # units in a stratum; and in a study of short ones
_UNEVEN, _SCORING_STEPS = 0.2, 8  # the p-value below which a variance is fitted

_DETERMINED = 1e-6  # the share of the outcome's length that the covariates leave


def permute_outcome(question: Question, choices: Choices) -> Permutations:
    """Return the null of an association."""
    study = question.study
    blocks = Blocks(study.design, study.run)
    adjusted = Adjusted.unchanged(study.data, question.features)

    # A subject has one outcome, and counts once.
    values = blocks.means(question.terms.tested)
    scores = _scored(values, choices)
    covariates = blocks.means(question.terms.nuisance)
    terms = covariates
    if question.nuisance:
        terms = smooth_terms(covariates, blocks, _UNITS_FOR_A_KNOT)
        check_room(terms, blocks, question.nuisance, least=2 * _SHORT_RUN)
    _refuse_determined(values, terms, question, blocks)

    if terms.size:
        residuals, runs = _residuals_in_runs(scores, covariates, terms, study, blocks, choices)
        adjusted = adjust(adjusted, terms, blocks, study.run, may_grow=True)
        study = replace(study, design=runs)

        # The runs number the units anew.
        of_rows = residuals[blocks.unit_of]
        blocks = Blocks(runs, study.run)
        scores = blocks.means(of_rows)

    levels, level = np.unique(_whole(blocks.centred(scores))[:, 0], return_inverse=True)
    study = replace(study, design=_of_levels(study.design, level))
    study = study.sided(choices.side).resampled(choices.n_resamples, least=1, strict=True)
    if question.nuisance:
        study = study.noting(*stuck_note(study.design))

    n_features = question.features.size if question.features else 0
    kind = choose_scores(choices.scores, study.design, n_features, paired=False)
    views = _views(study, blocks, levels)
    return Permutations(
        study, views, adjusted, kind, choices.side, is_matched=bool(question.nuisance)
    )


def _scored(values: Host, choices: Choices) -> Host:
    """Return the normal scores of one column, unless its values are wanted."""
    from scipy.special import ndtri

    if choices.scores == "values":
        return values
    # Values that differ by rounding alone are tied.
    rounded = np.round(values[:, 0] / (np.abs(values).max() or 1), 12)
    _, value, ties = np.unique(rounded, return_inverse=True, return_counts=True)
    middle_ranks = np.cumsum(ties) - ties / 2
    return ndtri(middle_ranks / len(value))[value, None]


def _less_fit(values: Host, terms: Host) -> Host:
    basis = basis_of(terms)
    return values - basis @ (basis.T @ values)


def _refuse_determined(values: Host, terms: Host, question: Question, blocks: Blocks) -> None:
    residuals = _less_fit(blocks.centred(values), terms)
    if np.linalg.norm(residuals) > _DETERMINED * np.linalg.norm(values - values.mean(axis=0)):
        return
    causes = list(map(repr, question.nuisance))
    if blocks.n_strata > 1:
        causes.append("the strata")
    raise ValueError(
        f"The outcome {question.tested!r} is determined by {' and '.join(causes)}, so nothing is "
        "left to test."
    )


def _of_even_variance(residuals: Host, terms: Host) -> Host:
    """Divide residuals by the standard deviation that the terms predict, if they do.

    Otherwise large residuals would meet the rows that the covariates make vary most. The test is
    Breusch and Pagan's (1979), and the log of the variance is fitted by Fisher scoring.
    """
    from scipy.special import chdtrc

    basis = basis_of(terms)

    def fit(values: Host) -> Host:
        return basis.T @ (np.square(values) / np.square(values).mean() - 1)

    if chdtrc(basis.shape[1], np.square(fit(residuals)).sum() / 2) > _UNEVEN:
        return residuals
    for _ in range(_SCORING_STEPS):
        log_variances = (basis @ fit(residuals)).clip(-1, 1)
        residuals = residuals * np.exp(-log_variances / 2)
    return residuals


def _residuals_in_runs(
    scores: Host, covariates: Host, terms: Host, study: Study, blocks: Blocks, choices: Choices
) -> tuple[Host, Design]:
    """Return what the covariates leave of the scores, and runs of units with like covariates."""
    centred = blocks.centred(scores)
    residuals = _less_fit(centred, terms)
    fitted = centred - residuals

    even = _of_even_variance(residuals, smooth_terms(covariates, blocks))
    residuals = _scored(_less_fit(blocks.centred(even), terms), choices)

    # Units are alike in their covariates and, the more those matter, in their fit.
    standardized = covariates / (covariates.std(axis=0) + 1e-300)
    likeness = np.hstack([standardized, fitted / (residuals.std() or 1)])
    size = _SHORT_RUN if blocks.size < _SMALL_STUDY else _RUN
    return residuals, strata_along(likeness, study.design, size, study.run.keys.thinning)


def _bytes(values: Host) -> Host:
    return np.rint(values).clip(-LARGEST_REGRESSOR, LARGEST_REGRESSOR).astype(np.int8)


def _whole(values: Host) -> Host:
    """Round centred columns to regressors."""
    sds = np.sqrt(np.square(values).mean(axis=0))
    return _bytes(values * (_STEPS / np.where(sds > 0, sds, 1)))


def _of_levels(design: Design, level: Host) -> Design:
    """Return the same strata and subjects, with a level from 0 for each unit as its label."""
    names = tuple(range(int(level.max()) + 1))
    samples = Samples(level[design.unit_of].astype(np.uint8), names, are_levels=True)
    return relabelled(design, samples)


def _views(study: Study, blocks: Blocks, levels: Host) -> list[View]:
    """Look at the outcome itself, at its square, and at its quantile bins as groups.

    The square finds what changes at both ends. The bins find any other shape, such as a spiral.
    """
    level = study.design.group_of_unit
    views = [View(Numbers.of(blocks, levels[:, None], level))]

    squares = np.square(levels * 1.0)[:, None]
    if len(levels) > 2 and np.ptp(squares):
        of_units = squares[level]
        table = _bytes((squares - of_units.mean()) * (_STEPS_OF_SQUARES / of_units.std()))
        meaning = "{}, at both ends of the outcome"
        views.append(View(Numbers.of(blocks, table, level), _OF_SQUARES, "squared", 0.5, meaning))

    # A level goes whole into the bin of its middle rank.
    sizes = np.bincount(level)
    n_bins = min(_MOST_BINS, len(level) // _LEAST_IN_A_BIN)
    middle_ranks = np.cumsum(sizes) - sizes / 2
    bin_of = np.unique(middle_ranks * n_bins // len(level), return_inverse=True)[1]
    if bin_of.max() >= 2:
        binned = replace(study, design=_of_levels(study.design, bin_of[level]))
        bins = Indicators.of(blocks, binned.scheme, Recoding(bin_of.astype(np.uint8)))
        views.append(View(bins, _OF_BINS, "binned", 0.5, "{}, between ranges of the outcome"))
    return views
