"""Exact sums: the 32 lanes are one vector, so the fixed order costs nothing."""

from typing import Any

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.ordered import LANES
from gpuwedge._backends.protocol import Term
from gpuwedge._core.arrays import Host

SQUARE, ABSOLUTE, LARGEST = int(Term.SQUARE), int(Term.ABSOLUTE), int(Term.LARGEST)
UNEQUAL, PRESENT = int(Term.UNEQUAL), int(Term.PRESENT)


@inline
def _add(lanes: Any, difference: Any, term: int) -> Any:
    if term == SQUARE:
        return lanes + difference * difference
    size = simd.magnitude(difference)
    if term == ABSOLUTE:
        return lanes + size
    if term == LARGEST:
        return simd.larger(lanes, size)
    if term == UNEQUAL:
        return lanes + simd.nonzero(difference)
    zeros = simd.splat32(0.0)
    if term == PRESENT:
        return lanes + simd.nonzero(simd.larger(size + 1.0, zeros))
    return lanes - simd.larger(zeros - simd.larger(size, zeros), zeros - 1.0)


@inline
def _sum(left: Host, i: int, right: Host, j: int, term: int, tail: Host) -> float:
    d = left.shape[1]
    a, b = i * d, j * d
    whole = d - d % LANES
    lanes = simd.splat32(0.0)
    for f in range(0, whole, LANES):
        difference = simd.widen(simd.load32(left, a + f)) - simd.widen(simd.load32(right, b + f))
        lanes = _add(lanes, difference, term)
    if whole < d:
        room = a + whole + LANES <= left.size and b + whole + LANES <= right.size
        if room and term != PRESENT:
            # Read on into the next row, and multiply what is not ours by zero.
            ours = simd.load32(tail, 0)
            difference = simd.widen(simd.load32(left, a + whole)) * ours
            difference = difference - simd.widen(simd.load32(right, b + whole)) * ours
        else:
            for f in range(whole, d):
                tail[LANES + f - whole] = np.float64(left[i, f]) - np.float64(right[j, f])
            difference = simd.load32(tail, LANES)
        if term == PRESENT:
            lanes = lanes + simd.load32(tail, 0) - 1.0  # the zeros beyond the last feature
        lanes = _add(lanes, difference, term)
    return simd.fold_max(lanes) if term == LARGEST else simd.fold_sum(lanes)


@inline
def exact_sum(left: Host, i: int, right: Host, j: int, term: int, tail: Host) -> float:
    """Sum over row i of ``left`` and row j of ``right``. ``tail`` comes from `new_tail`."""
    if term == SQUARE:  # the commonest term gets a copy without the others' branches
        return _sum(left, i, right, j, np.int64(SQUARE), tail)
    return _sum(left, i, right, j, term, tail)


def new_tail(d: int) -> Host:
    """Return a mask of the features in the last, partial vector, and scratch space after it."""
    return (np.arange(2 * LANES) < d % LANES).astype(np.float64)


@kernel
def pair_sums(left: Host, right: Host, i: Host, j: Host, term: int, tail: Host, out: Host) -> None:
    """Write the sum for each listed pair of rows."""
    d = right.shape[1]
    line = 64 // right.itemsize
    for pair in range(len(out)):
        if pair + 2 < len(out):
            for f in range(0, min(d, 16 * line), line):
                simd.prefetch(right, j[pair + 2] * d + f)
        out[pair] = exact_sum(left, i[pair], right, j[pair], term, tail)


@kernel
def tile_sums(left: Host, right: Host, term: int, tail: Host, out: Host) -> None:
    """Write the sum for every pair of rows, taking as much of ``right`` as stays in the cache."""
    step = max(1, 24_000 // (right.shape[1] * right.itemsize))
    for start in range(0, len(right), step):
        for i in range(len(left)):
            for j in range(start, min(start + step, len(right))):
                out[i, j] = exact_sum(left, i, right, j, term, tail)
