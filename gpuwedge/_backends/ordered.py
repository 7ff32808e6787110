"""Sums that have the same bits on every back end, since their order is fixed or cannot matter."""

from collections.abc import Callable
from typing import Any

import array_api_compat
import numpy as np

from gpuwedge._core.arrays import Array, Host, asarray_like, namespace, spans, to_host

LANES = 32
"""An exact sum has this many interleaved float64 partial sums, folded 32, 16, ..., 1.

Feature f goes to lane f % 32, in rising order, and no product is fused with its sum. That is a
warp on a GPU and four vectors on a CPU, so every back end gets the same bits.
"""

_LONG_SUM = 2048  # terms from which a Python loop costs more than its additions
_PAIRWISE_LEAF, _PAIRWISE_LANES = 128, 8
_RUNNING_ENTRIES = 2**20


def ordered_sum(terms: Array) -> Array:
    """Sum floats over the first axis, in the order that `LANES` describes."""
    xp = namespace(terms)

    def add(lanes: Array, extra: Array) -> Array:
        size = extra.shape[0]
        if size == lanes.shape[0]:
            return lanes + extra
        return xp.concat([lanes[:size, ...] + extra, lanes[size:, ...]], axis=0)

    size = terms.shape[0]
    lanes, done = terms[: min(LANES, size), ...], LANES
    if xp is np and size > _LONG_SUM:
        # NumPy promises this order for accumulate, though not for sum.
        done = size - size % LANES
        lanes = np.add.accumulate(terms[:done].reshape(-1, *lanes.shape), axis=0)[-1]
    elif size > LANES and array_api_compat.is_cupy_array(terms):
        from gpuwedge._backends.launch import sum_lanes

        lanes, done = sum_lanes(terms, LANES), size
    for start in range(done, size, LANES):
        lanes = add(lanes, terms[start : min(start + LANES, size), ...])
    half = LANES // 2
    while half:  # absent lanes are zeros, which change nothing
        if lanes.shape[0] > half:
            lanes = add(lanes[:half, ...], lanes[half:, ...])
        half //= 2
    return lanes[0, ...]


def ordered_product(matrix: Host, columns: Array) -> Array:
    """Return ``matrix @ columns`` in float64, with the terms added from first to last."""
    entries = asarray_like(matrix, columns)
    if array_api_compat.is_cupy_array(columns):
        from gpuwedge._backends.launch import multiply

        return multiply(entries, columns)
    total = entries[:, :1] * columns[:1, :]
    for at in range(1, matrix.shape[1]):
        total += entries[:, at : at + 1] * columns[at : at + 1, :]
    return total


def sparse_product(matrix: Any, columns: Array) -> Array:
    """Return a SciPy CSR array times some columns, with the terms added from first to last."""
    if array_api_compat.is_cupy_array(columns):
        from gpuwedge._backends.launch import multiply_sparse

        return multiply_sparse(matrix, columns)
    return matrix @ columns


def _pairwise(start: int, stop: int, of_leaf: Callable[[int, int], Any]) -> Any:
    """Halve a range as NumPy does, and add up what its *leaves* give."""
    if stop - start <= _PAIRWISE_LEAF:
        return of_leaf(start, stop)
    middle = start + (stop - start) // (2 * _PAIRWISE_LANES) * _PAIRWISE_LANES
    return _pairwise(start, middle, of_leaf) + _pairwise(middle, stop, of_leaf)


def _leaf_sums(values: Array) -> Array:
    size = values.shape[1]
    total: Array = 0.0
    done = size - size % _PAIRWISE_LANES
    if done:
        lanes: Array = sum(values[:, span] for span in spans(done, _PAIRWISE_LANES))
        while lanes.shape[1] > 1:
            lanes = lanes[:, ::2] + lanes[:, 1::2]
        total = lanes[:, 0]
    return sum((values[:, at] for at in range(done, size)), total)


def row_sums(values: Array) -> Array:
    """Sum each row of a row-major float64 matrix, pairwise as NumPy does."""
    if isinstance(values, np.ndarray):
        return values.sum(axis=1)
    size = values.shape[1]
    if size < _PAIRWISE_LANES or not array_api_compat.is_cupy_array(values):
        return _pairwise(0, size, lambda start, stop: _leaf_sums(values[:, start:stop]))
    from gpuwedge._backends.launch import sum_leaves

    starts = _pairwise(0, size, lambda start, _: [start])
    leaves = dict(zip(starts, sum_leaves(values, starts), strict=True))
    return _pairwise(0, size, lambda start, _: leaves[start])


def segment_sums(values: Array, sizes: Host) -> Host:
    """Sum whole numbers over consecutive runs of rows. Only the sums leave the device."""
    xp, ends = namespace(values), np.cumsum(sizes)
    running, before = np.empty((len(sizes), values.shape[1])), np.zeros(values.shape[1])
    for span in spans(values.shape[0], _RUNNING_ENTRIES // max(values.shape[1], 1)):
        inside = slice(*np.searchsorted(ends, [span.start, span.stop], side="right"))
        rows = asarray_like(np.append(ends[inside], span.stop) - 1 - span.start, values)
        sums = xp.cumulative_sum(values[span, :], axis=0, dtype=xp.float64)
        running_here = to_host(xp.take(sums, rows, axis=0)) + before
        running[inside], before = running_here[:-1], running_here[-1]
    return np.diff(running, axis=0, prepend=0)
