"""One pass over the features: their normal scores for the test, and their means for the reader."""

from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, count, is_sparse
from gpuwedge._core.files import roomy_empty
from gpuwedge._core.messages import progress_bar
from gpuwedge._core.run import Run
from gpuwedge._core.threads import run_tasks
from gpuwedge._distances.features import Features
from gpuwedge._inference.blocks import Blocks

SCORE_STEPS, _SQUARE_STEPS = 24, 8  # in a score of 1, and in a squared score of 1


def spans_of_runs(is_first: Host) -> tuple[Host, Host]:
    """Return where each entry's run starts and stops, along the last axis."""
    size = is_first.shape[-1]
    places = np.arange(size, dtype=np.int32)
    if is_first.all():
        return np.broadcast_to(places, is_first.shape), np.broadcast_to(places + 1, is_first.shape)
    starts = np.maximum.accumulate(np.where(is_first, places, 0), axis=-1)
    ends = np.where(np.roll(is_first, -1, axis=-1), places + 1, size)
    return starts, np.minimum.accumulate(ends[..., ::-1], axis=-1)[..., ::-1]


def tie_spans(ordered: Host) -> tuple[Host, Host]:
    """Return where each entry's equals start and stop, in rows that are sorted."""
    is_first = np.ones(ordered.shape, bool)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    return spans_of_runs(is_first)


def score_table(size: int) -> Host:
    """Return bytes for the normal score and its square, by the start plus the stop of a tie."""
    from scipy.special import ndtri

    scores = ndtri(np.arange(2 * size + 1).clip(1, 2 * size - 1) / (2 * size))
    steps = np.stack([scores * SCORE_STEPS, scores * scores * _SQUARE_STEPS])
    return np.rint(steps).clip(-127, 127).astype(np.int8)


def normal_scores(values: Host, table: Host) -> Host:
    """Score each row of an array. Return the scores and their squares, as (2, *values.shape).

    A missing value counts as the median.
    """
    order = values.argsort(axis=1)
    ordered = np.take_along_axis(values, order, 1)
    starts, stops = tie_spans(ordered)
    places, size = starts + stops, values.shape[1]
    if np.isnan(ordered[:, -1]).any():
        present = np.maximum(np.count_nonzero(ordered == ordered, axis=1, keepdims=True), 1)
        places = np.where(ordered == ordered, np.rint(places * (size / present)), size)
    scored_places = np.empty(values.shape, np.int32)
    np.put_along_axis(scored_places, order, places, 1)
    return table[:, scored_places]


def sparse_scores(indptr: Host, values: Host, table: Host) -> tuple[Host, Host]:
    """Score the values of some columns, none of them 0, and each column's zeros."""
    size, stored = table.shape[1] // 2, np.diff(indptr)
    column = np.repeat(np.arange(len(stored)), stored)
    order = np.lexsort((values, column))
    ordered = values[order]
    is_first = np.ones(len(values), bool)
    is_first[1:] = (ordered[1:] != ordered[:-1]) | (column[1:] != column[:-1])
    starts, stops = spans_of_runs(is_first)
    zeros, negative = size - stored, np.bincount(column[values < 0], minlength=len(stored))
    places = np.empty(len(values), np.int64)
    places[order] = starts + stops + 2 * ((ordered > 0) * zeros[column] - indptr[column])
    return table[:, places], table[:, 2 * negative + zeros]


class Description(NamedTuple):
    """What the features' own values say of the groups. Only this has seen the labels."""

    mean: Host
    difference: Host
    """Of the means within strata: the first group's less the second's, or else their range."""
    spread_difference: Host
    """The same of the standard deviations."""
    between: Host
    total: Host
    """Sums of squares, between the groups and in all."""


class Scores(NamedTuple):
    """Columns of the normal scores, and of their squares."""

    location: Any
    spread: Any
    description: Description


def _contrast(of_groups: Host) -> Host:
    return of_groups[0] - of_groups[1] if len(of_groups) == 2 else np.ptp(of_groups, axis=0)


class _Describer:
    def __init__(self, blocks: Blocks) -> None:
        from scipy import sparse

        design, self._blocks = blocks.design, blocks
        self._codes, self._sizes = design.samples.codes, np.array(design.samples.sizes)[:, None]
        rows = np.arange(len(self._codes))
        self._groups = sparse.csr_array((np.ones(len(rows)), (self._codes, rows)))
        self._of_units = sparse.csr_array(
            (np.ones(blocks.size), (design.group_of_unit, np.arange(blocks.size)))
        )
        self._shares = design.counts / design.sizes[:, None]
        # A group's excess over its strata's means, times this, is its distance from the whole's
        # mean.
        free = (design.counts * (1 - self._shares)).sum(axis=0)
        rest = 1 - np.array(design.unit_counts) / blocks.size
        self._factors = np.divide(rest, free, out=np.zeros(len(free)), where=free > 0)[:, None]

    def __call__(self, values: Any) -> Host:
        def dense(array: Any) -> Host:
            return array.toarray() if is_sparse(array) else array

        offset = np.zeros(values.shape[1])
        if not is_sparse(values):
            offset = np.nan_to_num(np.fmin.reduce(values))
            values = values - offset
        present: Any = self._sizes
        if not is_sparse(values) and (gaps := np.isnan(values)).any():
            values[gaps], present = 0, np.maximum(self._groups @ (~gaps * 1.0), 1)
        sums, squares = dense(self._groups @ values), dense(self._groups @ (values * values))
        means = sums / present
        within = np.maximum(squares - sums * means, 0)
        mean = sums.sum(axis=0) / present.sum(axis=0)
        between = (present * (means - mean) ** 2).sum(axis=0)
        if self._blocks.design.restricted:
            if present is not self._sizes:
                values = np.where(gaps, means[self._codes], values)
            of_units = self._blocks.means(values)
            expected = self._shares.T @ dense(self._blocks.members @ of_units)
            means = (dense(self._of_units @ of_units) - expected) * self._factors
        sds = np.sqrt(within / np.maximum(present - 1, 1))
        total = between + within.sum(axis=0)
        return np.stack([mean + offset, _contrast(means), _contrast(sds), between, total])


def score_features(features: Features, blocks: Blocks, run: Run) -> Scores:
    """Score all features. Dense scores that would fill the memory go to a file."""
    from scipy import sparse

    table, describe = score_table(features.n), _Describer(blocks)
    stays_sparse = features.is_sparse and not blocks.design.has_subjects
    shape = features.size * (not stays_sparse), blocks.size
    columns = [roomy_empty(shape, np.int8) for _ in table]
    pieces: dict[int, list[Any]] = {}
    description = np.empty((len(Description._fields), features.size))

    def score(span: slice) -> int:
        if features.is_sparse:
            block, of_kinds = features.sparse(span), []
            for scored, zeros in zip(*sparse_scores(block.indptr, block.data, table), strict=True):
                above = scored.astype(np.float32) - np.repeat(zeros, np.diff(block.indptr))
                scores = sparse.csc_array((above, block.indices, block.indptr), block.shape)
                of_kinds.append(blocks.columns(scores, zeros)[0])
        else:
            block = features.dense(span)
            of_kinds = [
                blocks.columns(scored.T)[0] for scored in normal_scores(block.T.copy(), table)
            ]
        with np.errstate(over="ignore", invalid="ignore"):  # as for values near 1e200
            description[:, span] = describe(block)
        if stays_sparse:
            pieces[span.start] = of_kinds
        else:
            columns[0][span], columns[1][span] = of_kinds
        return count(span)

    with progress_bar(run.progress, "features", features.size) as advance:
        for done in run_tasks(score, features.blocks(), run.workers):
            advance(done)
    if stays_sparse:
        columns = [
            sparse.vstack([pieces[at][kind] for at in sorted(pieces)], "csr") for kind in (0, 1)
        ]
    return Scores(columns[0], columns[1], Description(*description))
