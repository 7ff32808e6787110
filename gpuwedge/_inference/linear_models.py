"""The hypotheses that are no comparison of groups: an outcome, one sample, and a model's term.

Each part is a quadratic form z'Wz, or the largest column sum, in a permuted regressor z. For groups
z is their indicators. Here it is small whole numbers, which are permuted or have their signs
flipped.
"""

from collections.abc import Callable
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
from gpuwedge._inference import geometry
from gpuwedge._inference.blocks import Blocks, NumberBlocks, SignBlocks
from gpuwedge._inference.comparison import Choices, Hypothesis, View, test_hypothesis
from gpuwedge._inference.covariates import (
    ADJUSTABLE,
    Adjusted,
    adjust,
    check_room,
    columns_of,
    is_too_large,
    nuisance_columns,
    principal_coordinates,
    shrunk,
    smooth_terms,
)
from gpuwedge._inference.geometry import has_all_lengths
from gpuwedge._inference.groups import check_resamples, equalized, with_subsets
from gpuwedge._inference.least_squares import ModelTerms, basis_of
from gpuwedge._inference.matching import strata_along
from gpuwedge._inference.parts import OF_LOCATION, PARTS
from gpuwedge._inference.scores import normal_scores, score_table
from gpuwedge._inputs.containers import is_scans, unpack
from gpuwedge._inputs.design import Design, arrange
from gpuwedge._inputs.labels import Samples
from gpuwedge._inputs.names import reordering
from gpuwedge._inputs.roles import covariates_of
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
    columns = np.hstack([np.empty((len(outcome), 0)), *nuisance.values()])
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
    study = study.resampled(choices.n_resamples, least=1, strict=True)

    terms = ModelTerms(outcome[:, None], columns, given.stratum_of[given.unit_of])
    subjects = given.unit_of if given.has_subjects else None
    result = test_hypothesis(
        Hypothesis(study, _outcome_views(study, levels), adjusted, terms, subjects=subjects),
        choices,
    )
    return replace(
        result,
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
    return replace(study, design=design).resampled(choices.n_resamples, least=1, strict=True), sets


def _of_flips(result: Comparison, sets: Host, question: str, tested: str) -> Comparison:
    """Count the rows and the subjects without their mirror images."""
    n_subjects = int(sets.max()) + 1 if result.n_subjects else None
    return replace(
        result,
        names=(tested,),
        sizes=(len(sets),),
        n_subjects=n_subjects,
        _question=question,
        _tested=tested,
    )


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
    study, sets = _flipping(replace(study, source=centred), choices)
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
    return _of_flips(
        result, sets, "symmetry", "the given row" if np.ptp(centre) else f"{centre[0]:g}"
    )


def _row_weights(
    values_of: Callable[[slice], Host], stretches: list[slice], terms: Host, blocks: Blocks
) -> Host:
    """Return for each unit 1 over the standard deviation that the terms predict for it."""
    basis, squares = basis_of(terms), np.zeros(blocks.size)
    for span in stretches:
        block = blocks.centred(blocks.means(values_of(span)))
        residuals = block - basis @ (basis.T @ block)
        squares += (np.square(residuals) / (np.square(residuals).mean(axis=0) + 1e-300)).sum(axis=1)
    free = 1 - 1 / blocks.design.sizes[blocks.stratum] - np.square(basis).sum(axis=1)
    log_sds = np.log(squares / np.maximum(free, 0.05) + 1e-3 * squares.mean() + 1e-300) / 2
    return np.exp(-basis @ (basis.T @ log_sds))


def test_term(
    study: Study, choices: Choices, name: str, terms: ModelTerms, curved: bool
) -> Comparison:
    """Test some columns of a model, such as an interaction, by flipping their residuals' signs.

    Rows are first divided by the standard deviation that the other terms predict, and those terms
    are taken out of the data. ``curved``: so are their squares.
    """
    assert terms.strata is not None
    data, run, plain = study.data, study.run, Adjusted.unchanged(study.data)
    by_features = data.name in ADJUSTABLE and not is_too_large(data)
    if not by_features and not has_all_lengths(data.n):
        raise ValueError(
            f"The term {name!r} needs dense features under a metric of differences, or at most "
            f"{geometry.MOST_DENSE:,} rows."
        )
    of_rows = arrange(Samples(np.zeros(data.n, np.uint8), (None,)), terms.strata, None)
    study, sets = _flipping(study, choices)
    blocks = Blocks(of_rows, study.scheme, run)
    nuisance = blocks.means(terms.nuisance)
    nuisance = smooth_terms(nuisance, blocks) if curved else blocks.centred(nuisance)
    check_room(nuisance, blocks, [name], least=2 * _SHORT_RUN)

    # Each source is some columns of the rows: the features, and where they are not, the distances.
    sources: dict[str, tuple[Callable[[slice], Host], list[slice]]] = {}
    if (features := plain.features) is not None and not is_too_large(data):
        table = score_table(data.n)

        def scores_of(span: slice) -> Host:
            return normal_scores(features.dense(span).T.copy(), table)[0].T * 1.0

        sources["features"] = (
            features.dense if by_features else scores_of,
            features.blocks(sparse=False),
        )
    if not by_features:
        points = principal_coordinates(data, run)[1]
        sources["distances"] = columns_of(points), [slice(0, points.shape[1])]
    weights = _row_weights(*list(sources.values())[-1], nuisance, blocks)[:, None]
    weighted = blocks.centred(np.hstack([nuisance * weights, weights - 1]))
    weighted = basis_of(weighted[:, np.abs(weighted).max(axis=0) > 1e-9])

    def without_terms(
        values_of: Callable[[slice], Host], stretches: list[slice], scaled: bool
    ) -> Host:
        def weighed(span: slice) -> Host:
            return (blocks.centred(blocks.means(values_of(span))) * weights)[of_rows.unit_of]

        if not weighted.size:
            return np.hstack(list(map(weighed, stretches)))
        return shrunk(weighed, stretches, weighted, blocks, scaled, may_grow=True)

    values = {
        kind: without_terms(*source, kind == "features" and (data.standardize or not by_features))
        for kind, source in sources.items()
    }
    if by_features:
        measured = data.with_values(values["features"], data.standardize)
    else:
        from scipy.spatial.distance import pdist

        measured = data.with_distances(pdist(values["distances"]))
    scored = (
        Features(Data({"data": values["features"]}, "euclidean", False))
        if "features" in values
        else None
    )

    tested = _less_fit(
        blocks.centred(blocks.centred(blocks.means(terms.tested)) * weights), weighted
    )
    regressors = _whole(tested if tested.shape[1] == 1 else basis_of(tested))
    view = View(SignBlocks(blocks, regressors, blocks.means(sets)), OF_LOCATION)
    adjusted = Adjusted(measured, scored, original=scored and features)
    subjects = sets if study.design.has_subjects and not is_within(terms.tested, sets) else None
    result = test_hypothesis(
        Hypothesis(study, [view], adjusted, terms, subjects=subjects, paired=True), choices
    )
    return _of_flips(result, sets, "term", name)


def is_within(columns: Host, subjects: Host) -> bool:
    """Tell whether some columns vary within a subject."""
    leaders = np.unique(subjects, return_index=True)[1]
    return bool((columns != columns[leaders][np.unique(subjects, return_inverse=True)[1]]).any())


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
        "covariates": covariates_of(study.columns),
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
