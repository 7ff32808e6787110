"""Ranks, and the normal scores that stand for them. Tied values share one."""

import numpy as np

from gpuwedge._core.arrays import Host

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
    own = np.empty(values.shape, np.int32)
    np.put_along_axis(own, order, places, 1)
    return table[:, own]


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
