"""Exact sums in Array API code."""

import numpy as np

from gpuwedge._backends.ordered import ordered_sum
from gpuwedge._backends.protocol import Term
from gpuwedge._core.arrays import Array, Host, cast, namespace, spans, take_rows, to_host
from gpuwedge._core.threads import checkpoint

_CHUNK = 2**17  # float64 differences held at a time: they stay in the cache


def _reduce(difference: Array, term: Term) -> Array:
    xp = namespace(difference)
    if term == Term.SQUARE:
        return ordered_sum(difference * difference)
    if term == Term.ABSOLUTE:
        return ordered_sum(xp.abs(difference))
    if term == Term.LARGEST:
        return xp.max(xp.abs(difference), axis=0)
    if term == Term.CAPPED:
        size = xp.where(xp.isnan(difference), xp.zeros_like(difference), xp.abs(difference))
        return ordered_sum(xp.minimum(size, xp.ones_like(size)))
    if term == Term.PRESENT:
        return xp.sum(cast(~xp.isnan(difference), "float64"), axis=0)
    return xp.sum(cast(difference != 0, "float64"), axis=0)


def _features_first(block: Array) -> Array:
    if isinstance(block, np.ndarray):
        return block.T.astype(np.float64, order="C")
    return cast(block, "float64").T


def _pairs_at_once(block: Array) -> int:
    """Other libraries add a long row in a Python loop, which several pairs must share."""
    return max(1 if isinstance(block, np.ndarray) else 32, _CHUNK // block.shape[1])


def tile_sums(left: Array, right: Array, term: Term) -> Array:
    """Return the exact sum for each row of ``left`` with each row of ``right``."""
    xp = namespace(left)
    pairs = _pairs_at_once(left)
    left = _features_first(left)
    strips = []
    for columns in spans(right.shape[0], pairs):
        others = _features_first(right[columns, :])[:, None, :]
        pieces = []
        for rows in spans(left.shape[1], pairs // others.shape[2]):
            checkpoint()
            pieces.append(_reduce(left[:, rows, None] - others, term))
        strips.append(xp.concat(pieces, axis=0))
    return xp.concat(strips, axis=1)


def pair_sums(left: Array, right: Array, i: Host, j: Host, term: Term) -> Host:
    """Return the exact sum for each pair ``left[i]``, ``right[j]``."""
    pieces = []
    for span in spans(len(i), _pairs_at_once(left)):
        first, second = take_rows(left, i[span]), take_rows(right, j[span])
        pieces.append(_reduce((cast(first, "float64") - cast(second, "float64")).T, term))
    return to_host(namespace(left).concat(pieces))
