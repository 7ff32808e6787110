"""The hypotheses that are no comparison of groups: an outcome, and one sample.

Each part is a quadratic form z'Wz, or the largest column sum, in a permuted regressor z. For groups
z is their indicators. Here it is small whole numbers, which are permuted or have their signs
flipped.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpuwedge._backends.batches import LARGEST_REGRESSOR, Recoding
from gpuwedge._core.arrays import Host, to_host
from gpuwedge._core.messages import listing
from gpuwedge._core.threads import serial_blas
from gpuwedge._distances.data import Data
from gpuwedge._distances.features import Features
from gpuwedge._inference.blocks import Blocks, NumberBlocks
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.comparison import Hypothesis, View, test_hypothesis
from gpuwedge._inference.covariates import (
    ADJUSTABLE,
    Adjusted,
    adjust,
    check_room,
    nuisance_columns,
    smooth_terms,
)
from gpuwedge._inference.groups import check_resamples, equalized, with_subsets
from gpuwedge._inference.least_squares import ModelTerms, basis_of
from gpuwedge._inference.matching import strata_along, stuck_note
from gpuwedge._inference.parts import OF_LOCATION, PARTS
from gpuwedge._inference.permanova import as_permanova
from gpuwedge._inference.regression.questions import joined, regress_mean, regress_term
from gpuwedge._inference.scatter import Scatter
from gpuwedge._inputs.containers import is_scans, unpack
from gpuwedge._inputs.design import Design, arrange
from gpuwedge._inputs.labels import Samples
from gpuwedge._inputs.names import reordering
from gpuwedge._results.comparison import Comparison
from gpuwedge._study import Study

_STEPS = 4  # of a regressor, in one standard deviation
_MOST_BINS, _LEAST_IN_A_BIN = 8, 5
_UNITS_FOR_A_KNOT = 10
_RUN, _SHORT_RUN, _SMALL_STUDY = 10, 5, 100  # units in a stratum; and in a study of short ones
_UNEVEN, _SCORING_STEPS = 0.2, 8  # the p-value below which a variance is fitted
_DETERMINED = 1e-6  # the share of a term's length that the others leave


def _whole(values: Host) -> Host:
    """Round centred columns to regressors."""
    sds = np.sqrt(np.square(values).mean(axis=0))
    steps = np.rint(values * (_STEPS / np.where(sds > 0, sds, 1)))
    return steps.clip(-LARGEST_REGRESSOR, LARGEST_REGRESSOR).astype(np.int8)


def _normal(values: Host) -> Host:
    """Return the normal scores of some numbers. Those that differ by rounding alone are tied."""
    from scipy.special import ndtri

    rounded = np.round(values / (np.abs(values).max() or 1), 12)
    _, value, ties = np.unique(rounded, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(ties) - ties / 2) / len(value))[value]


def _less_fit(values: Host, terms: Host) -> Host:
    basis = basis_of(terms)
    return values - basis @ (basis.T @ values)


def _is_determined(values: Host, residuals: Host) -> bool:
    return bool(
        np.linalg.norm(residuals) <= _DETERMINED * np.linalg.norm(values - values.mean(axis=0))
    )


def _outcome_views(study: Study, levels: Host) -> list[View]:
    """Look at the outcome itself, at its square, and at its quantile bins as groups.

    The square finds what changes at both ends. The bins find any other shape, such as a spiral.
    """
    blocks, level = Blocks.of(study), study.design.group_of_unit

    def numbers(table: Host) -> Blocks:
        return NumberBlocks(blocks, table[level], Recoding(table))

    views = [View(numbers(levels[:, None]))]
    if len(levels) > 2:
        squares = np.square(levels * 1.0)[:, None]
        parts = [name for name in PARTS if name != "feature_spread"]
        if np.ptp(squares):
            table = np.rint((squares - squares[level].mean()) * (3 / squares[level].std()))
            table = table.clip(-LARGEST_REGRESSOR, LARGEST_REGRESSOR).astype(np.int8)
            views.append(
                View(numbers(table), parts, "squared", 0.5, "{}, at both ends of the outcome")
            )
    sizes = np.bincount(level)
    n_bins = min(_MOST_BINS, len(level) // _LEAST_IN_A_BIN)
    bin_of = np.unique((np.cumsum(sizes) - sizes / 2) * n_bins // len(level), return_inverse=True)[
        1
    ]
    if bin_of.max() >= 2:
        binned = Blocks.of(replace(study, design=_of_levels(study.design, bin_of[level])))
        binned.recoding = Recoding(bin_of.astype(np.uint8))
        parts = ["near_location", "middle", "wide_location"]
        views.append(View(binned, parts, "binned", 0.5, "{}, between ranges of the outcome"))
    return views


def _of_levels(design: Design, level: Host) -> Design:
    """Return the same strata and subjects, with a level from 0 for each unit as its label."""
    names = tuple(range(int(level.max()) + 1))
    samples = Samples(level[design.unit_of].astype(np.uint8), names, are_levels=True)
    counts = np.zeros((len(design.sizes), len(names)), np.int64)
    np.add.at(counts, (design.stratum_of, level), 1)
    return replace(design, samples=samples, counts=counts)


def _outcome_of(study: Study) -> tuple[str, Host]:
    """Return the outcome's name, and its value for each row."""
    column, design = study.columns["outcome"], study.design
    name, values = column.name or "the outcome", np.array(column.values)[column.codes]
    if not np.ptp(values):
        raise ValueError(
            f"The outcome {column.name or 'outcome'!r} is constant, so nothing can depend on it."
        )
    if len(np.unique(design.unit_of * len(column.values) + column.codes)) > design.n_units:
        raise ValueError(
            f"The outcome {column.name or 'outcome'!r} varies within a subject. subjects= is for "
            "one value each. To test within subjects, pass them as strata= instead."
        )
    return name, values


def _of_even_variance(residuals: Host, terms: Host, blocks: Blocks) -> Host:
    """Divide an outcome's residuals by the standard deviation that the terms predict, if they do.

    Otherwise large residuals would meet the rows that the covariates make vary most. The log of
    the variance is fitted by Fisher scoring.
    """
    from scipy.special import chdtrc

    basis = basis_of(terms)

    def fit(values: Host) -> Host:
        return basis.T @ (np.square(values) / np.square(values).mean() - 1)

    if chdtrc(basis.shape[1], np.square(fit(residuals)).sum() / 2) > _UNEVEN:
        return residuals
    for _ in range(_SCORING_STEPS):
        residuals = residuals * np.exp(-(basis @ fit(residuals)).clip(-1, 1) / 2)
    return residuals


def test_outcome(study: Study, choices: Choices) -> Comparison:
    """Test whether the rows depend on the outcome, at equal covariates."""
    _outcome_of(study)
    study = equalized(study, choices.equalize)
    (name, outcome), given, blocks = _outcome_of(study), study.design, Blocks.of(study)
    nuisance, adjusted = nuisance_columns(study, None), Adjusted.unchanged(study.data)
    scatter = Scatter(study.data, study.run)
    if nuisance and choices.adjust == "regression":
        return regress_term(study, name, outcome[:, None], nuisance, choices, scatter)
    columns = joined(nuisance.values(), len(outcome))
    values, scored = (
        blocks.means(outcome[:, None]),
        _normal if choices.scores != "values" else np.asarray,
    )
    scores, smooth = scored(values[:, 0])[:, None], np.empty((blocks.size, 0))
    if nuisance:
        of_units = blocks.means(columns)
        smooth = smooth_terms(of_units, blocks, _UNITS_FOR_A_KNOT)
        check_room(smooth, blocks, nuisance, least=2 * _SHORT_RUN)
    if _is_determined(values, _less_fit(blocks.centred(values), smooth)):
        others = [*map(repr, nuisance), *["the strata"] * (len(given.sizes) > 1)]
        raise ValueError(
            f"The outcome {name!r} is determined by {' and '.join(others)}, so nothing is left to "
            f"test."
        )
    if smooth.size:
        residuals = _less_fit(blocks.centred(scores), smooth)
        fitted = blocks.centred(scores) - residuals
        even = _of_even_variance(residuals, smooth_terms(of_units, blocks), blocks)
        scores = scored(_less_fit(blocks.centred(even), smooth)[:, 0])[:, None]
        along = np.hstack(
            [of_units / (of_units.std(axis=0) + 1e-300), fitted / (scores.std() or 1)]
        )
        size = _SHORT_RUN if blocks.size < _SMALL_STUDY else _RUN
        adjusted = adjust(study.data, smooth, blocks, study.run, may_grow=True)
        study = replace(study, design=strata_along(along, blocks, size, study.run.keys.thinning))
        scores = Blocks.of(study).means(scores[given.unit_of])
    levels, level = np.unique(_whole(Blocks.of(study).centred(scores))[:, 0], return_inverse=True)
    study = replace(study, design=_of_levels(study.design, level))
    study = study.sided(choices.side).resampled(choices.n_resamples, least=1, strict=True)
    if nuisance:
        study = study.noting(*stuck_note(study.design.n_free_rows, len(outcome)))

    terms = ModelTerms(outcome[:, None], columns, given.stratum_of[given.unit_of])
    subjects = given.unit_of if given.has_subjects else None
    result = test_hypothesis(
        Hypothesis(study, _outcome_views(study, levels), adjusted, terms, subjects=subjects),
        choices,
    )
    if choices.is_permanova:
        as_given = replace(study, design=given)
        result = as_permanova(result, scatter, terms, as_given, choices.n_resamples)
    return replace(
        result,
        adjust="matching" if nuisance else None,
        names=(name,),
        sizes=(len(outcome),),
        _question="outcome",
        _tested=name,
        _allowed_for=tuple(nuisance),
    )


def _flipping(study: Study, choices: Choices) -> tuple[Study, Host]:
    """Return a study whose design flips signs, and the set of each row that flips together.

    To flip a sign is to swap a row with its mirror image, within a stratum of their own.
    """
    design = study.design
    sets = (
        study.columns["subjects"].codes if "subjects" in study.columns else np.arange(study.data.n)
    )
    sets = np.unique(sets, return_inverse=True)[1]
    samples = Samples(np.repeat(np.arange(2, dtype=np.uint8), len(sets)), ("data", "mirror"))
    mirrored = arrange(samples, np.tile(sets, 2), np.append(2 * sets, 2 * sets + 1))
    design = replace(
        design,
        samples=samples,
        unit_of=mirrored.unit_of,
        counts=mirrored.counts,
        has_subjects=mirrored.has_subjects,
    )
    study = replace(study, design=design).sided(choices.side)
    return study.resampled(choices.n_resamples, least=1, strict=True), sets


def _centre(against: Any, data: Data) -> Host:
    """Return the centre of symmetry, as a value for each feature."""
    if is_scans([against]):
        from gpuwedge.io._pictures import one_picture  # the readers are slow to import

        picture = one_picture(against, "against", None)
        affine = (data.layout.header or {}).get("affine") if data.layout else None
        if (
            picture.affine is not None
            and affine is not None
            and not np.allclose(picture.affine, affine, atol=1e-3)
        ):
            raise ValueError(f"against: {picture.source} has another affine than the scans.")
        against = picture.values
    centre = to_host(unpack("against", against if np.ndim(against) else [against]).values).astype(
        np.float64
    )
    if (
        data.layout is not None
        and data.layout.mask is not None
        and centre.shape == data.layout.shape
    ):
        centre = centre[data.layout.mask]
    elif (
        hasattr(against, "index")
        and not callable(against.index)
        and data.rows
        and data.rows.columns
    ):
        centre = centre[
            reordering(
                "against and data must have the same columns",
                list(against.index),
                data.rows.columns,
            )
            or slice(None)
        ]
    if centre.size not in (1, data.d) or not np.isfinite(centre).all():
        raise ValueError(
            f"against must be a finite number, or one for each of the {data.d:,} features; got "
            f"shape {centre.shape}."
        )
    return np.broadcast_to(centre.ravel(), data.d)


def test_symmetry(study: Study, choices: Choices, against: Any) -> Comparison:
    """Test whether one sample is symmetric about a centre.

    Each row is paired with its mirror image.
    """
    data = study.data
    if data.name not in ADJUSTABLE:
        raise ValueError(
            f"against= mirrors each row, and under metric={data.name!r} a row has no negative. Use "
            f"one of {listing(ADJUSTABLE, 20)}."
        )
    centre = _centre(against, data)
    centred, mirrored = data.mirrored(centre)
    study = replace(study, source=centred)
    tested = "the given row" if np.ptp(centre) else f"{centre[0]:g}"
    if nuisance := nuisance_columns(study, None):
        if choices.adjust == "matching":
            raise ValueError(
                "One sample has no labels to match. Its covariates need adjust='regression'."
            )
        return regress_mean(study, tested, nuisance, choices)
    study, sets = _flipping(study, choices)
    terms = ModelTerms(np.ones((data.n, 1)), np.empty((data.n, 0)), None)
    adjusted = Adjusted(mirrored, Features(mirrored), original=Features(centred))
    views, subjects = (
        [View(Blocks.of(study), OF_LOCATION)],
        sets if study.design.has_subjects else None,
    )
    result = test_hypothesis(
        Hypothesis(study, views, adjusted, terms, subjects=subjects, mirrored=mirrored), choices
    )
    note = (
        "The null hypothesis is symmetry. Skewed data may fail it, though its mean is the centre."
    )
    result = replace(result, _notes=(*result._notes, note))
    n_subjects = int(sets.max()) + 1 if result.n_subjects else None  # without the mirror images
    return replace(
        result,
        names=(tested,),
        sizes=(data.n,),
        n_subjects=n_subjects,
        _question="symmetry",
        _tested=tested,
    )


def run_association(study: Study, choices: Choices) -> Comparison:
    """Do `associate`."""
    check_resamples(choices.n_resamples)
    with serial_blas():
        result = test_outcome(study, choices)
    return with_subsets(result, study, partial(run_association, choices=choices))


def run_one_sample(study: Study, choices: Choices, against: Any) -> Comparison:
    """Do `compare` against a centre."""
    check_resamples(choices.n_resamples)
    unused = {
        "strata": "strata" in study.columns,
        "pairs": choices.pairs,
        "reference": choices.reference is not None,
    }
    if given := [name for name, is_given in unused.items() if is_given]:
        raise ValueError(
            f"{given[0]} has no use with against=, which tests one sample. Leave it out."
        )
    with serial_blas():
        result = test_symmetry(study, choices, against)
    return with_subsets(result, study, partial(run_one_sample, choices=choices, against=against))
