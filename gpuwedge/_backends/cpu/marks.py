"""Marking the labellings whose counts lie in regions, 32 at a time."""

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._core.arrays import Host

_STEP = 64  # words of marks at a time: their counts stay in the cache for the next region


@inline
def _mark_line(counts: Host, line: Host, marks: Host, begin: int, end: int) -> None:
    row, stop, a, b, least = line[0], line[1], line[2], line[3], simd.splat32(line[4])
    size = counts.shape[2]
    for word in range(begin, end):
        at = 2 * size * stop + 32 * word
        first = simd.extend(simd.load32(counts, at), a)
        second = simd.extend(simd.load32(counts, at + size), b)
        marks[row, np.uint64(word)] |= simd.at_most(least, first * a + second * b)


@inline
def _mark_ellipse(counts: Host, line: Host, marks: Host, begin: int, end: int) -> None:
    row, rim, stop = np.uint64(line[0]), np.uint64(line[1]), np.int64(line[2])
    low, high = simd.splat32(line[3]), simd.splat32(line[4])
    first_whole, first_rest, whole, rest = line[5], line[6], line[7], line[8]
    slope, weight, residual_weight = line[9], line[10], line[11]
    size = counts.shape[2]
    for word in range(begin, end):
        at = 2 * size * stop + 32 * word
        first, second = simd.load32(counts, at), simd.load32(counts, at + size)
        difference = (simd.widen(first - second) - whole) - rest
        residual = ((simd.widen(first) - first_whole) - first_rest) - difference * slope
        values = residual * residual * residual_weight + difference * difference * weight
        inside = simd.at_most(values, high)
        marks[row, np.uint64(word)] |= ~inside
        marks[rim, np.uint64(word)] |= inside & simd.at_most(low, values)


@kernel
def mark(counts: Host, lines: Host, ellipses: Host, marks: Host) -> None:
    """Set bits in the uint32 words of ``marks``."""
    for begin in range(0, marks.shape[1], _STEP):
        end = min(begin + _STEP, marks.shape[1])
        for number in range(len(lines)):
            _mark_line(counts, lines[number], marks, begin, end)
        for number in range(len(ellipses)):
            _mark_ellipse(counts, ellipses[number], marks, begin, end)
