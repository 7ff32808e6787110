"""The features as small integers, which the feature parts and the maps sum.

*Ranks* become normal scores, which no outlier can drown. But few rows can be ranked in few ways,
and among many features some reach the extreme by chance. *Values* have no such ceiling.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends import launch
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array, Host, asarray_like, count, groups_of, is_foreign, spans
from gpuwedge._core.files import empty_beside, roomy_empty
from gpuwedge._core.messages import ALPHA, progress_bar
from gpuwedge._core.run import Run
from gpuwedge._core.threads import run_tasks
from gpuwedge._distances.features import Features
from gpuwedge._inference.measure.blocks import Blocks
from gpuwedge._inputs.design import Design
from gpuwedge._inputs.options import check_choice

SCORE_STEPS, _SQUARE_STEPS = 24, 8  # in a score of 1, and in a squared score of 1
_IN_THE_CACHE = 2**15  # values
_GPU_SCRATCH = 2**25  # bytes, for ranking a block of features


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


def _places(values: Host) -> Host:
    """Return for each value of each row the start plus the stop of its tie."""
    n_rows, size = values.shape
    order = values.argsort(axis=1)
    order += size * np.arange(n_rows)[:, None]
    ordered = values.take(order)
    starts, stops = tie_spans(ordered)
    of_ordered = starts + stops
    if np.isnan(ordered[:, -1]).any():
        present = np.maximum(np.count_nonzero(ordered == ordered, axis=1, keepdims=True), 1)
        of_ordered = np.where(ordered == ordered, np.rint(of_ordered * (size / present)), size)
    places = np.empty(values.size, np.intp)
    places[order.ravel()] = of_ordered.ravel()
    return places.reshape(values.shape)


def normal_scores(values: Array, table: Host) -> Array:
    """Score each row of an array. Return the scores and their squares, as (2, *values.shape).

    A missing value counts as the median. The array may be on a GPU, if it has none.
    """
    if is_foreign(values):
        starts, stops = launch.tie_spans(values)
        return asarray_like(table, values).take(starts + stops, axis=1)
    scores = np.empty((2, *values.shape), np.int8)
    for span in spans(len(values), _IN_THE_CACHE // values.shape[1]):
        scores[:, span] = table.take(_places(np.ascontiguousarray(values[span])), axis=1)
    return scores


def sparse_scores(indptr: Host, values: Host, table: Host) -> tuple[Host, Host]:
    """Score the values of some columns, none of them 0, and each column's zeros."""
    size = table.shape[1] // 2
    stored = np.diff(indptr)
    column = np.repeat(np.arange(len(stored)), stored)
    order = np.lexsort((values, column))
    ordered = values[order]
    is_first = np.ones(len(values), bool)
    is_first[1:] = (ordered[1:] != ordered[:-1]) | (column[1:] != column[:-1])
    starts, stops = spans_of_runs(is_first)
    zeros = size - stored
    negative = np.bincount(column[values < 0], minlength=len(stored))
    places = np.empty(len(values), np.int64)
    places[order] = starts + stops + 2 * ((ordered > 0) * zeros[column] - indptr[column])
    return table[:, places], table[:, 2 * negative + zeros]


SCORES = ("auto", "ranks", "values")
_CLIPPED_AT = 2.5 * 1.4826  # median deviations: 2.5 robust standard deviations
_MOSTLY_TIED = 0.5  # the share of a feature's rows that have its commonest value


def choose_scores(wanted: object, design: Design, n_features: int, paired: bool) -> str:
    """Return "ranks" or "values". The labels have no say in it.

    The mean rank of a subject's rows, and the difference of a pair's, take many values.
    """
    scores = check_choice("scores", wanted, SCORES)
    if scores != "auto":
        return scores
    least = design.least_pvalue(0)
    saturated = least <= ALPHA < least * n_features and not (design.has_subjects or paired)
    return "values" if saturated else "ranks"


def clipped_values(values: Host, strata: Host) -> Host:
    """Return each column's deviations from its strata's medians as bytes, with outliers clipped."""
    deviations = np.nan_to_num(from_medians(values, strata))

    # The scale is the median of the deviations that are not 0, so a rare feature has one too.
    sizes = np.sort(np.abs(deviations), axis=0)
    middle = np.minimum((len(sizes) + (sizes == 0).sum(axis=0)) // 2, len(sizes) - 1)
    bound = np.minimum(_CLIPPED_AT * np.take_along_axis(sizes, middle[None], 0), sizes[-1])
    return np.rint((deviations / np.where(bound > 0, bound, 1)).clip(-1, 1) * 127).astype(np.int8)


def from_medians(values: Host, sets: Host) -> Host:
    """Take off each value the median of its column within its set of rows. NaN stays so."""
    order = np.argsort(sets, kind="stable")
    sizes = np.bincount(sets)
    starts = np.cumsum(sizes) - sizes
    deviations = np.empty(values.shape)
    for size, alike in groups_of(sizes):
        if size:
            rows = order[starts[alike, None] + np.arange(size)]
            block = values[rows]
            ordered = np.sort(block, axis=1)  # NaN comes last
            present = np.count_nonzero(ordered == ordered, axis=1, keepdims=True)
            low = np.take_along_axis(ordered, (present - 1) // 2, 1)
            high = np.take_along_axis(ordered, present // 2, 1)
            deviations[rows] = block - (low / 2 + high / 2)
    return deviations


class Scores(NamedTuple):
    """Columns for the features' location, and for their spread: the squared normal scores."""

    location: Any
    spread: Any


def _scores_on_gpu(features: Features, blocks: Blocks, run: Run, backend: Backend) -> Scores:
    """Rank dense features there. The scores of subjects are averaged on the host."""
    table = score_table(features.n)
    beside = np.empty(0) if blocks.has_subjects else backend.put(np.empty(0))
    both = [empty_beside(beside, (features.size, blocks.size), np.int8) for _ in Scores._fields]
    with progress_bar(run.progress, "features", features.size) as advance:
        for span in features.blocks(sparse=False):
            values = backend.put(features.dense(span))
            for columns, scores in zip(both, normal_scores(values.T, table), strict=True):
                columns[span] = blocks.columns(scores.T)[0]
            advance(count(span))
    return Scores(*both)


def score_features(
    features: Features, blocks: Blocks, kind: str, run: Run, backend: Backend
) -> Scores:
    """Score all features. Dense scores that would fill the memory go to a file."""
    from scipy import sparse

    # The scores, and their ranked copies, take four bytes for a value.
    is_plain = kind == "ranks" and not (features.is_sparse or features.may_have_gaps)
    if is_plain and backend.reserve(4 * features.size * blocks.size + _GPU_SCRATCH):
        return _scores_on_gpu(features, blocks, run, backend)

    table = score_table(features.n)
    strata = blocks.stratum_of_row
    from_sparse = features.is_sparse and kind == "ranks"
    stays_sparse = from_sparse and not blocks.has_subjects
    shape = 0 if stays_sparse else features.size, blocks.size
    location = roomy_empty(shape, np.int8)
    spread = roomy_empty(shape, np.int8)
    pieces: dict[int, list[Any]] = {}

    def score(span: slice) -> int:
        if from_sparse:
            block = features.sparse(span)
            columns = []
            for stored, zeros in zip(*sparse_scores(block.indptr, block.data, table), strict=True):
                above = stored.astype(np.float32) - np.repeat(zeros, np.diff(block.indptr))
                scores = sparse.csc_array((above, block.indices, block.indptr), block.shape)
                columns.append(blocks.columns(scores, zeros)[0])
        else:
            block = features.dense(span)
            first, squares = (scores.T for scores in normal_scores(block.T, table))
            first = first if kind == "ranks" else clipped_values(block, strata)
            columns = [blocks.columns(scores)[0] for scores in (first, squares)]
        if stays_sparse:
            pieces[span.start] = columns
        else:
            location[span], spread[span] = columns
        return count(span)

    with progress_bar(run.progress, "features", features.size) as advance:
        for done in run_tasks(score, features.blocks(from_sparse), run.workers):
            advance(done)
    if stays_sparse:
        in_order = zip(*(pieces[start] for start in sorted(pieces)), strict=True)
        return Scores(*(sparse.vstack(columns, "csr") for columns in in_order))
    return Scores(location, spread)


def mostly_tied(features: Features) -> Host:
    """Tell which features have one value in most rows, as rare counts do."""

    def tied(span: slice) -> Host:
        block = features.dense(span)
        return (block == np.median(block, axis=0)).mean(axis=0) > _MOSTLY_TIED

    return np.concatenate(list(map(tied, features.blocks(sparse=False))))
