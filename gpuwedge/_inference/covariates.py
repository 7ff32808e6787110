"""Covariates as small strata and adjusted data, which the plain test then takes.

The null is that the groups do not differ at equal covariates. Two steps are needed.

1. A unit's *propensity* is its chance of each group, given its covariates. Labels move only within
   runs of a few units of nearly equal propensity. Alone, that is valid but weak.
2. What the covariates explain of the data is taken out, without the labels. It is only *shrunk*,
   down to the level of the noise. Removing all of it would leave a hole in the noise, which in many
   dimensions the graph can see.

`matching` makes the runs. Where they must stay coarse, `projection` is a third step.

Distances are adjusted through their principal coordinates. Subtracting from a feature breaks its
ties, so one that is mostly tied is scored first, and its scores are adjusted.

The propensities are estimated, so the test is approximate.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.files import roomy_empty
from gpuwedge._core.messages import DesignWarning, counted, listing, warn, warn_of_time
from gpuwedge._core.run import Run
from gpuwedge._distances.data import Data
from gpuwedge._distances.features import Features
from gpuwedge._engine import engine_for, matrix_work
from gpuwedge._inference.blocks import ENTRIES, Blocks, densified, group_effects
from gpuwedge._inference.geometry import has_all_lengths
from gpuwedge._inference.least_squares import basis_of
from gpuwedge._inference.matching import Propensity, strata_along
from gpuwedge._inference.projection import CovariateBlocks, ProjectedBlocks
from gpuwedge._inference.scores import (
    Scores,
    clipped_values,
    mostly_tied,
    normal_scores,
    score_features,
    score_table,
)
from gpuwedge._inputs.design import Design, with_strata
from gpuwedge._inputs.labels import Factor
from gpuwedge._inputs.roles import covariates_of
from gpuwedge._study import Study

_RUN, _SHORT_RUN = 5, 2  # units of each group in a stratum
_RUN_OF_TWO_SMALL_GROUPS = 7  # units in all
_SMALL_STUDY = 30  # units in two groups; or in each of more
# The p-value below which confounding counts as real. A small study can hardly show it.
_CHANCE, _CHANCE_IF_SMALL = 0.01, 0.1
_GROWN_IMBALANCE = 0.5  # standard deviations
_PENALTY, _NEWTON_STEPS = 0.5, 15
_PRODUCTS_A_SECOND = 2e10
_UNITS_FOR_A_KNOT, _MOST_KNOTS = 150, 12
_LITTLE_OVERLAP = 0.4  # of the labels that could move without the covariates
_MOST_MADE_DENSE = 2**24  # entries of sparse data, which adjusting for covariates fills in
_OF_DIFFERENCES = "euclidean", "sqeuclidean", "cityblock", "chebyshev", "minkowski", "seuclidean"
ADJUSTABLE = (*_OF_DIFFERENCES, "mahalanobis", "cosine", "correlation")


class Balance(NamedTuple):
    """How the strata came out. Imbalance is the largest gap between two groups' means, in sds."""

    mixed_rows: int
    imbalance: dict[str, tuple[float, float]]
    """For each covariate, before and within the strata."""


def covariate_columns(name: str, factor: Factor, labels: Host | None) -> Host:
    """Return a covariate's numbers, or a column for each of its categories."""
    codes, values = factor.codes, factor.values
    if len(values) == 1:
        warn(f"The covariate {name!r} is constant, so it was left out.", DesignWarning)
        return np.empty((len(codes), 0))
    numeric = not factor.categorical
    n_groups = 0 if labels is None else int(labels.max()) + 1
    few = len(values) <= n_groups or (not numeric and 2 * len(values) <= len(codes))
    if labels is not None and few and len(np.unique(codes * n_groups + labels)) == len(values):
        raise ValueError(
            f"The covariate {name!r} tells the groups apart by itself: each of its values is in "
            "one group only. Allowing for it leaves nothing to compare. Leave it out; if its "
            "values are donors or the like, pass it as subjects."
        )
    if numeric:
        numbers = np.array(values, np.float64)
        return (numbers / np.abs(numbers).max())[codes, None]
    if 2 * len(values) > len(codes):
        raise ValueError(
            f"The covariate {name!r} has {len(values):,} different values that are no numbers, "
            f"such "
            f"as {listing(values, 3)}. As categories they would leave nothing to compare. Make "
            "them numbers, or leave it out."
        )
    return 1.0 * (codes[:, None] == np.arange(len(values)))


def smooth_terms(columns: Host, blocks: Blocks, units_for_a_knot: int = _UNITS_FOR_A_KNOT) -> Host:
    """Return each column and its square; and with many units, its bends at some quantiles."""
    sds = columns.std(axis=0)
    z = (columns - columns.mean(axis=0))[:, sds > 0] / sds[sds > 0]
    curved = z[:, np.array([len(np.unique(column)) > 2 for column in z.T], bool)]
    knots = min(_MOST_KNOTS, blocks.size // (units_for_a_knot * max(curved.shape[1], 1)))
    quantiles = np.quantile(curved, np.arange(1, knots + 1) / (knots + 1), axis=0)
    terms = blocks.centred(np.hstack([z, curved**2, *(np.abs(curved - at) for at in quantiles)]))
    sds = terms.std(axis=0)
    return terms[:, sds > 1e-9] / sds[sds > 1e-9]


def _log_odds(terms: Host, member: Host, shares: Host) -> Host:
    """Fit a lightly penalised logistic regression, which starts from each stratum's share."""
    from scipy.special import expit, logit

    x, offset = np.column_stack([np.ones(len(terms)), terms]), logit(shares.clip(1e-6, 1 - 1e-6))
    b = np.zeros(x.shape[1])
    for _ in range(_NEWTON_STEPS):
        p = expit(offset + x @ b)
        curvature = (x.T * (p * (1 - p))) @ x + _PENALTY * np.eye(len(b))
        step = np.linalg.solve(curvature, x.T @ (member - p) - _PENALTY * b)
        b += step / max(1, np.abs(step).max())  # a rare group's full step can overshoot
    return x @ b


def _imbalance(columns: Host, design: Design) -> float:
    """Return the largest gap between two groups' means within the strata, in sds."""
    gaps = np.ptp(group_effects(columns, design), axis=0)
    return float((gaps / (columns.std(axis=0) + 1e-300)).max(initial=0))


def _check_overlap(design: Design, strata: Design, names: list[str], run: int) -> int:
    """Refuse groups that their covariates keep apart. Return the rows that can be compared."""
    mixed = strata.counts.max(axis=1) < strata.sizes
    rows = strata.n_free_rows
    # Sorting by propensity mixes the one run at the boundary, however far apart the groups lie.
    at_boundary = strata.movable <= run and mixed.sum() < strata.counts.shape[1] < len(mixed)
    if not strata.movable or (at_boundary and 4 * strata.movable <= design.movable):
        raise ValueError(
            f"The groups do not overlap in the covariates {listing(names)}: those tell them apart "
            "entirely. A difference between the groups cannot be told from their effect."
        )
    if strata.movable < _LITTLE_OVERLAP * design.movable:
        warn(
            f"The groups hardly overlap in the covariates {listing(names)}: only "
            f"{strata.movable:,} of {counted(design.movable, 'label')} can still move. The test "
            f"has little power, and speaks only of the {rows:,} rows that lie among another "
            "group's.",
            DesignWarning,
        )
    return rows


def _check_time(covariates: Mapping[str, Factor], design: Design) -> None:
    """Each category is a term of the logistic regressions, whose time grows with their square."""
    sizes = {name: len(factor.values) for name, factor in covariates.items() if factor.categorical}
    if sizes and 2 * (terms := sum(sizes.values())) <= len(design.unit_of):
        products = _NEWTON_STEPS * len(design.unit_counts) * terms**2 * (design.n_units + terms)
        work = f"Allowing for the {terms:,} categories of {listing(sizes)}"
        warn_of_time(work, products / _PRODUCTS_A_SECOND, "As strata they cost nothing.")


def check_room(terms: Host, blocks: Blocks, names: Iterable[str], least: int) -> None:
    """Refuse a study that is too small for its covariates."""
    needed = max(least, len(blocks.share) + 2 * basis_of(terms).shape[1])
    if terms.size and blocks.size < needed:
        what = "subjects" if blocks.design.has_subjects else "rows"
        raise ValueError(
            f"This study is too small to allow for {listing(names)}: it has {blocks.size:,} "
            f"{what}, "
            f"and needs {needed:,}. Leave a covariate out, or match the rows and pass the sets as "
            "strata."
        )


def _propensity(scores: Host, members: Host, terms: Host, blocks: Blocks) -> Propensity:
    """Return what the logistic regressions found. Their ``scores`` are those of the ``members``."""
    from scipy.special import chdtri

    # A fit within strata of n units overstates the log odds by n / (n - 1).
    log_odds = scores * (1 - 1 / blocks.design.sizes[blocks.stratum, None])
    free = blocks.n_groups - 1  # of the groups' indicators
    chance = _CHANCE_IF_SMALL if _is_small(blocks) else _CHANCE
    by_chance = chdtri(free * basis_of(terms).shape[1], chance)
    return Propensity(log_odds, members * np.sqrt(free / members.shape[1]), by_chance)


def _stratify(
    columns: Mapping[str, Host], terms: Host, blocks: Blocks, key: np.uint64
) -> tuple[Design, Balance]:
    """Return the design with its small strata, and the balance. ``columns`` are the units'."""
    design, size = blocks.design, _run_size(blocks)
    members = design.group_of_unit[:, None] == np.arange(blocks.share.shape[1])
    of_groups = zip(members.T, blocks.share[blocks.stratum].T, strict=True)
    scores = np.column_stack([_log_odds(terms, *group) for group in of_groups])
    # One whole stratum can always be cut finely enough.
    may_be_coarse = len(design.sizes) > 1 and terms.size
    propensity = _propensity(scores, members, terms, blocks) if may_be_coarse else None
    strata = strata_along(scores, blocks, size, key, propensity)
    mixed_rows = _check_overlap(design, strata, list(columns), size // blocks.n_groups)

    def imbalance(values: Host, within: Design) -> float:
        renumbered = np.empty_like(values)
        renumbered[within.unit_of] = values[design.unit_of]
        return _imbalance(renumbered, within)

    plain = with_strata(design, 0 * design.unit_of)
    gaps = {name: (imbalance(a, plain), imbalance(a, strata)) for name, a in columns.items()}
    for name, (before, after) in gaps.items():
        if after > max(before, _GROWN_IMBALANCE):
            warn(
                f"The strata balance {name!r} poorly: the groups lie {after:.2f} standard "
                f"deviations apart within them, and {before:.2f} without. The study may be too "
                "small for its covariates.",
                DesignWarning,
            )
    return strata, Balance(mixed_rows, gaps)


def columns_of(matrix: Host) -> Callable[[slice], Host]:
    """Return the function for some of a matrix's columns, in float64."""
    return lambda span: matrix[:, span].astype(np.float64, copy=False)


def shrunk(
    values_of: Callable[[slice], Host],
    stretches: Sequence[slice],
    terms: Host,
    blocks: Blocks,
    standardize: bool = False,
    may_grow: bool = False,
) -> Host:
    """Return some columns, less the share of the terms' fit that stands above the noise.

    ``values_of`` gives the rows' values for each of the ``stretches`` of columns.
    ``may_grow``: a fit below the noise is raised to it. That is needed where residuals are permuted
    or flipped: only the true ones are blind to the hole that such a fit leaves in the noise.
    """
    from scipy.special import chdtri

    left, sizes, _ = np.linalg.svd(terms, full_matrices=False)
    directions = left[:, sizes > 1e-8 * sizes.max(initial=0)]  # collinear terms add none
    rank, size = directions.shape[1], stretches[-1].stop
    free = max(blocks.size - len(blocks.share) - rank, 1)
    fits, noise, scales = np.empty((rank, size)), np.empty(size), np.ones(size)
    for span in stretches:
        block = blocks.centred(blocks.means(values_of(span)))
        fits[:, span] = directions.T @ block
        squares = np.square(block).sum(axis=0)
        noise[span] = np.maximum(squares - np.square(fits[:, span]).sum(axis=0), 0) / free
        scales[span] = np.sqrt(squares) + 1e-150 if standardize else 1
    # A feature that the covariates plainly act on is shrunk by itself. The others hide it.
    energy = np.square(fits).sum(axis=0)
    plain = energy > chdtri(rank, 0.05 / size) * noise
    kept = fits * np.where(plain, np.sqrt(rank * noise / np.maximum(energy, 1e-300)), 1)
    energies, axes = np.linalg.eigh((kept / scales) @ (kept / scales).T)
    shares = np.sqrt((noise / scales**2).sum() / np.maximum(energies, 1e-300))
    shares = np.where(may_grow & (energies > 1e-9 * energies.max()), shares, np.minimum(shares, 1))
    removed = fits - (axes * shares) @ axes.T @ kept
    of_rows = directions[blocks.design.unit_of]
    adjusted = roomy_empty((len(of_rows), size), np.float64)
    for span in stretches:
        adjusted[:, span] = values_of(span) - of_rows @ removed[:, span]
    return adjusted


def principal_coordinates(data: Data, run: Run) -> tuple[Host, Host]:
    """Return the squared distances, and the coordinates that have their Euclidean part."""
    engine = engine_for(run, data.like, matrix_work(data.n**2 // 2, data.d))
    lengths = engine.searching(
        data, run.keys.ties, lambda search, _: search.report(search.matrix())
    )
    squares = np.square(lengths)
    means = squares.mean(axis=0)
    values, vectors = np.linalg.eigh((means[:, None] + means - means.mean() - squares) / 2)
    kept = values >= 1e-9 * values[-1]
    return squares, vectors[:, kept] * np.sqrt(values[kept].clip(0))


def _adjusted_distances(data: Data, shrink: Callable[..., Host], run: Run) -> Data:
    """Move the principal coordinates. What is not Euclidean in the distances stays as it is."""
    squares, points = principal_coordinates(data, run)
    moved = shrink(columns_of(points), [slice(0, points.shape[1])])
    change = moved @ moved.T - points @ points.T
    squares += change.diagonal()[:, None] + change.diagonal() - change - change.T
    np.fill_diagonal(squares, 0)
    return data.with_distances(np.sqrt(np.maximum(np.maximum(squares, squares.T), 0)))


class Adjusted(NamedTuple):
    """The data, once the covariates are taken out."""

    measured: Data
    """For the graph and the distances."""
    features: Features | None
    scored_first: Host | None = None
    """The features whose scores, and not whose values, are adjusted."""
    original: Features | None = None
    shrink: Callable[..., Host] | None = None
    """`shrunk`, which has been given the terms."""
    strata: Host | None = None
    """Each row's, as they were given."""
    notes: tuple[str, ...] = ()

    @classmethod
    def unchanged(cls, data: Data) -> "Adjusted":
        features = None if data.rows is None else Features(data)
        return cls(data, features, original=features)

    def scores(self, blocks: Blocks, kind: str, run: Run) -> Scores | None:
        """Score the features."""
        if self.features is None or self.original is None:
            return None
        scores = score_features(self.features, blocks, kind, run)
        if self.scored_first is None or not self.scored_first.any():
            return scores
        assert self.shrink is not None
        assert self.strata is not None
        original, table = self.original, score_table(self.original.n)
        chosen = self.scored_first
        raw = roomy_empty((2, original.n, int(chosen.sum())), np.int8)
        for span in original.blocks(sparse=False):
            values, start = original.dense(span)[:, chosen[span]], int(chosen[: span.start].sum())
            place = slice(start, start + values.shape[1])
            raw[:, :, place] = normal_scores(values.T.copy(), table).transpose(0, 2, 1)
            if kind == "values":
                raw[0, :, place] = clipped_values(values, self.strata)
        stretches = list(spans(raw.shape[2], ENTRIES // original.n))
        columns = [densified(matrix).astype(np.int8, copy=False) for matrix in scores]
        for matrix, of_rows in zip(columns, raw, strict=True):
            values = self.shrink(columns_of(of_rows), stretches, standardize=True)
            for span in stretches:
                matrix[np.flatnonzero(chosen)[span]] = blocks.rounded(
                    blocks.means(values[:, span])
                )[0]
        return Scores(*columns)


def is_too_large(data: Data) -> bool:
    """Tell whether adjusting would fill in too many zeros of sparse data."""
    return data.rows is not None and data.rows.is_sparse and data.n * data.d > _MOST_MADE_DENSE


def adjust(data: Data, terms: Host, blocks: Blocks, run: Run, may_grow: bool = False) -> Adjusted:
    """Take the units' terms out of the distances and out of the features, as far as can be."""
    plain = Adjusted.unchanged(data)
    if not terms.shape[1]:
        return plain
    features, too_large = plain.features, is_too_large(data)
    shrink = partial(shrunk, terms=terms, blocks=blocks, may_grow=may_grow)
    adjusted = plain._replace(shrink=shrink, strata=blocks.stratum[blocks.design.unit_of])
    if features is not None and data.name in ADJUSTABLE and not too_large:
        standardize = data.standardize and not features.rescaled
        scaled = standardize or data.name in ("seuclidean", "mahalanobis")
        values = shrink(features.dense, features.blocks(), standardize=scaled)
        measured = data.with_values(values, standardize)
        tied = mostly_tied(features)
        return adjusted._replace(measured=measured, features=Features(measured), scored_first=tied)
    if not has_all_lengths(data.n):
        what = (
            "Sparse data of this size" if too_large else f"So many rows under metric={data.name!r}"
        )
        note = f"{what} cannot be adjusted. Only strata allow for the covariates, with less power."
        return plain._replace(notes=(note,))
    everything = None if features is None or too_large else np.ones(features.size, bool)
    return adjusted._replace(
        measured=_adjusted_distances(data, shrink, run), scored_first=everything
    )


def nuisance_columns(study: Study, labels: Host | None) -> dict[str, Host]:
    """Return the rows' columns of each covariate that is not constant."""
    covariates = covariates_of(study.columns)
    _check_time(covariates, study.design)
    columns = {name: covariate_columns(name, a, labels) for name, a in covariates.items()}
    return {name: values for name, values in columns.items() if values.size}


def _is_small(blocks: Blocks) -> bool:
    return blocks.size < _SMALL_STUDY * (1 if blocks.n_groups == 2 else blocks.n_groups)


def _run_size(blocks: Blocks) -> int:
    """Return the units that a stratum should have.

    Each stratum costs a degree of freedom, and a single one cannot follow a covariate.
    """
    if not _is_small(blocks):
        return _RUN * blocks.n_groups
    if blocks.n_groups > 2:
        return _SHORT_RUN * blocks.n_groups
    return int(np.clip(blocks.design.sizes.max() // 2, 2 * _SHORT_RUN, _RUN_OF_TWO_SMALL_GROUPS))


def allow_for(columns: Mapping[str, Host], study: Study) -> tuple[Design, Adjusted, Balance | None]:
    """Return the design with small strata, the adjusted data, and how those strata came out."""
    if not columns:
        return study.design, Adjusted.unchanged(study.data), None
    blocks = Blocks.of(study)
    of_units = {name: blocks.means(values) for name, values in columns.items()}
    terms = smooth_terms(np.hstack(list(of_units.values())), blocks)
    check_room(terms, blocks, columns, least=4 * blocks.n_groups)
    design, balance = _stratify(of_units, terms, blocks, study.run.keys.thinning)
    return design, adjust(study.data, terms, blocks, study.run), balance


def blocks_for(study: Study, given: Design, covariates: Host) -> Blocks:
    """Return the blocks of the small strata that `allow_for` made of the ``given`` design.

    Where those may be too coarse, the blocks take the rows' ``covariates`` out of the parts too.
    """
    blocks, n_given = Blocks.of(study), len(given.sizes)
    is_projected = blocks.n_groups == 2 and _is_small(blocks) and len(study.design.sizes) > n_given
    if not covariates.size or not (is_projected or n_given > 1):
        return blocks
    if not (terms := smooth_terms(blocks.means(covariates), blocks)).size:
        return blocks  # the strata hold the covariates constant
    return (ProjectedBlocks if is_projected else CovariateBlocks)(blocks, terms)
