"""Take what the covariates explain out of the data, without the labels.

It is only *shrunk*, down to the level of the noise. Removing all of it would leave a hole in the
noise, which in many dimensions the graph can see.

Distances are adjusted through their principal coordinates. Subtracting from a feature breaks its
ties, so one that is mostly tied is scored first, and its scores are adjusted.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Host, densified, spans
from gpuwedge._core.files import roomy_empty
from gpuwedge._core.messages import listing
from gpuwedge._core.run import Run
from gpuwedge._distances.data import Data
from gpuwedge._distances.features import Features
from gpuwedge._engine import engine_for, matrix_work
from gpuwedge._inference.least_squares import basis_of
from gpuwedge._inference.measure.blocks import ENTRIES, Blocks, columns_of
from gpuwedge._inference.measure.geometry import has_all_lengths
from gpuwedge._inference.measure.scores import (
    Scores,
    clipped_values,
    mostly_tied,
    normal_scores,
    score_features,
    score_table,
)
from gpuwedge._inference.question import ADJUSTABLE

_UNITS_FOR_A_KNOT, _MOST_KNOTS = 150, 12
_MOST_MADE_DENSE = 2**24  # entries of sparse data, which adjusting for covariates fills in


def smooth_terms(columns: Host, blocks: Blocks, units_for_a_knot: int = _UNITS_FOR_A_KNOT) -> Host:
    """Return each column and its square; and with many units, its bends at some quantiles."""
    sds = columns.std(axis=0)
    z = (columns - columns.mean(axis=0))[:, sds > 0] / sds[sds > 0]

    # A column of two values has no curve.
    can_curve = np.array([len(np.unique(column)) > 2 for column in z.T], bool)
    curved = z[:, can_curve]
    n_knots = min(_MOST_KNOTS, blocks.size // (units_for_a_knot * max(curved.shape[1], 1)))
    knots = np.quantile(curved, np.arange(1, n_knots + 1) / (n_knots + 1), axis=0)
    bends = [np.abs(curved - knot) for knot in knots]

    terms = blocks.centred(np.hstack([z, curved**2, *bends]))
    sds = terms.std(axis=0)
    return terms[:, sds > 1e-9] / sds[sds > 1e-9]


def check_room(terms: Host, blocks: Blocks, names: Iterable[str], least: int) -> None:
    """Refuse a study that is too small for its covariates."""
    needed = max(least, blocks.n_strata + 2 * basis_of(terms).shape[1])
    if terms.size and blocks.size < needed:
        units = "subjects" if blocks.has_subjects else "rows"
        raise ValueError(
            f"This study is too small to allow for {listing(names)}: it has {blocks.size:,} "
            f"{units}, and needs {needed:,}. Leave a covariate out, or match the rows and pass the "
            "sets as strata."
        )


def _excess(fits: Host, noise: Host, scales: Host, may_grow: bool) -> Host:
    """Return the part of some columns' fits that stands above their noise.

    ``fits`` has a row for each orthonormal term, and ``noise`` is each column's residual variance.
    """
    from scipy.special import chdtri

    # A column that the covariates plainly act on is shrunk by itself. The others would hide it.
    rank, n_columns = fits.shape
    energy = np.square(fits).sum(axis=0)
    is_plain = energy > chdtri(rank, 0.05 / n_columns) * noise
    kept = fits * np.where(is_plain, np.sqrt(rank * noise / np.maximum(energy, 1e-300)), 1)

    # Then each principal axis of all the fits is shrunk to the energy that noise has.
    energies, axes = np.linalg.eigh((kept / scales) @ (kept / scales).T)
    shares = np.sqrt((noise / scales**2).sum() / np.maximum(energies, 1e-300))
    grows = may_grow & (energies > 1e-9 * energies.max())
    shares = np.where(grows, shares, np.minimum(shares, 1))
    return fits - (axes * shares) @ axes.T @ kept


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
    ``may_grow``: a fit below the noise is raised to it. That is needed where residuals are
    permuted: only the true ones are blind to the hole that such a fit leaves in the noise.
    """
    left, sizes, _ = np.linalg.svd(terms, full_matrices=False)
    directions = left[:, sizes > 1e-8 * sizes.max(initial=0)]  # collinear terms add none
    rank = directions.shape[1]
    residual_df = max(blocks.size - blocks.n_strata - rank, 1)

    n_columns = stretches[-1].stop
    fits = np.empty((rank, n_columns))
    noise = np.empty(n_columns)
    scales = np.ones(n_columns)
    for span in stretches:
        centred = blocks.centred(blocks.means(values_of(span)))
        squares = np.square(centred).sum(axis=0)
        fits[:, span] = directions.T @ centred
        noise[span] = np.maximum(squares - np.square(fits[:, span]).sum(axis=0), 0) / residual_df
        if standardize:
            scales[span] = np.sqrt(squares) + 1e-150

    removed = _excess(fits, noise, scales, may_grow)
    of_rows = directions[blocks.unit_of]
    adjusted = roomy_empty((len(of_rows), n_columns), np.float64)
    for span in stretches:
        adjusted[:, span] = values_of(span) - of_rows @ removed[:, span]
    return adjusted


def _adjusted_distances(data: Data, shrink: Callable[..., Host], run: Run) -> Data:
    """Move the principal coordinates. What is not Euclidean in the distances stays as it is."""
    engine = engine_for(run, data.like, matrix_work(data.n**2 // 2, data.d))
    lengths = engine.searching(
        data, run.keys.ties, lambda search, _: search.report(search.matrix())
    )
    squares = np.square(lengths)
    del lengths

    means = squares.mean(axis=0)
    values, vectors = np.linalg.eigh((means[:, None] + means - means.mean() - squares) / 2)
    is_euclidean = values >= 1e-9 * values[-1]
    points = vectors[:, is_euclidean] * np.sqrt(values[is_euclidean].clip(0))
    del vectors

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
    def unchanged(cls, data: Data, features: Features | None) -> "Adjusted":
        return cls(data, features, original=features)

    def scores(self, blocks: Blocks, kind: str, run: Run, backend: Backend) -> Scores | None:
        """Score the features."""
        if self.features is None:
            return None
        scores = score_features(self.features, blocks, kind, run, backend)
        if self.scored_first is None or not self.scored_first.any():
            return scores

        assert self.shrink is not None
        chosen = np.flatnonzero(self.scored_first)
        stretches = list(spans(len(chosen), ENTRIES // self.features.n))
        all_columns = [densified(columns).astype(np.int8, copy=False) for columns in scores]
        for columns, unadjusted in zip(all_columns, self._unadjusted_scores(kind), strict=True):
            values = self.shrink(columns_of(unadjusted), stretches, standardize=True)
            for span in stretches:
                columns[chosen[span]] = blocks.rounded(blocks.means(values[:, span]))[0]
        return Scores(*all_columns)

    def _unadjusted_scores(self, kind: str) -> Host:
        """Return the rows' scores for location and for spread, of the features `scored_first`."""
        features = self.original
        is_chosen = self.scored_first
        assert features is not None
        assert is_chosen is not None
        assert self.strata is not None

        table = score_table(features.n)
        scores = roomy_empty((2, features.n, int(is_chosen.sum())), np.int8)
        for span in features.blocks(sparse=False):
            values = features.dense(span)[:, is_chosen[span]]
            start = int(is_chosen[: span.start].sum())
            place = slice(start, start + values.shape[1])
            scores[:, :, place] = normal_scores(values.T.copy(), table).transpose(0, 2, 1)
            if kind == "values":
                scores[0, :, place] = clipped_values(values, self.strata)
        return scores


def adjust(
    plain: Adjusted, terms: Host, blocks: Blocks, run: Run, may_grow: bool = False
) -> Adjusted:
    """Take the units' terms out of the distances and out of the features, as far as can be."""
    if not terms.shape[1]:
        return plain
    data = plain.measured
    features = plain.features
    shrink = partial(shrunk, terms=terms, blocks=blocks, may_grow=may_grow)
    adjusted = plain._replace(shrink=shrink, strata=blocks.stratum_of_row)

    is_sparse = data.rows is not None and data.rows.is_sparse
    is_too_large = is_sparse and data.n * data.d > _MOST_MADE_DENSE
    if features is not None and data.name in ADJUSTABLE and not is_too_large:
        standardize = data.standardize and not features.rescaled
        is_scaled = standardize or data.name in ("seuclidean", "mahalanobis")
        values = shrink(features.dense, features.blocks(), standardize=is_scaled)
        measured = data.with_values(values, standardize)
        tied = mostly_tied(features)
        return adjusted._replace(measured=measured, features=Features(measured), scored_first=tied)

    if has_all_lengths(data.n):
        measured = _adjusted_distances(data, shrink, run)
        if features is None or is_too_large:
            return adjusted._replace(measured=measured)
        return adjusted._replace(measured=measured, scored_first=np.ones(features.size, bool))

    what = (
        "Sparse data of this size" if is_too_large else f"So many rows under metric={data.name!r}"
    )
    note = f"{what} cannot be adjusted. Only strata allow for the covariates, with less power."
    return plain._replace(notes=(note,))
