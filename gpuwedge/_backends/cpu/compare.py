"""Counting the labellings whose sums lie in regions, 32 at a time.

The kernel sets one bit for each labelling in two bitmasks of each event: where the event surely
holds, and where it may hold.
"""

from typing import Any

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.regions import Membership, Regions
from gpuwedge._core.arrays import Host

_STEP = 64  # words of a bitmask at a time: their sums stay in the cache for the next region


@inline
def _load(sums: Host, row: int, word: int) -> tuple[Any, Any]:
    at = 2 * sums.shape[2] * row + 32 * word
    return simd.widen(simd.load32(sums, at)), simd.widen(simd.load32(sums, at + sums.shape[2]))


@inline
def _mark_line(sums: Host, line: Host, sure: Host, possible: Host, begin: int, end: int) -> None:
    event, row, low, high = np.uint64(line[0]), np.int64(line[1]), line[2], line[3]
    a, b = line[4], line[5]
    for word in range(begin, end):
        first, second = _load(sums, row, word)
        values = first * a + second * b
        sure[event, np.uint64(word)] |= simd.at_most(simd.splat32(high), values)
        if low < high:
            possible[event, np.uint64(word)] |= simd.at_most(simd.splat32(low), values)


@inline
def _mark_ellipse(sums: Host, line: Host, sure: Host, possible: Host, begin: int, end: int) -> None:
    event, row, low, high = np.uint64(line[0]), np.int64(line[1]), line[2], line[3]
    first_whole, first_rest, whole, rest = line[4], line[5], line[6], line[7]
    slope, weight, residual_weight = line[8], line[9], line[10]
    for word in range(begin, end):
        first, second = _load(sums, row, word)
        difference = ((first - second) - whole) - rest
        residual = ((first - first_whole) - first_rest) - difference * slope
        values = residual * residual * residual_weight + difference * difference * weight
        sure[event, np.uint64(word)] |= simd.at_most(simd.splat32(high), values)
        possible[event, np.uint64(word)] |= simd.at_most(simd.splat32(low), values)


@kernel
def _mark(sums: Host, lines: Host, ellipses: Host, sure: Host, possible: Host) -> None:
    for begin in range(0, sure.shape[1], _STEP):
        end = min(begin + _STEP, sure.shape[1])
        for number in range(len(lines)):
            _mark_line(sums, lines[number], sure, possible, begin, end)
        for number in range(len(ellipses)):
            _mark_ellipse(sums, ellipses[number], sure, possible, begin, end)


def compare(sums: Host, size: int, regions: Regions) -> Membership:
    """Do `Backend.compare`."""
    bitmasks = np.zeros((2, regions.n_events, -(-size // 32)), np.uint32)
    sure, possible = bitmasks
    _mark(sums, regions.lines, regions.ellipses, sure, possible)
    bitmasks[:, :, -1] &= np.uint32(2 ** (size % 32 or 32) - 1)
    undecided = (possible & ~sure).ravel()
    words = np.flatnonzero(undecided != 0)
    bits = np.unpackbits(undecided[words].view(np.uint8), bitorder="little")
    entry, bit = np.divmod(np.flatnonzero(bits), 32)
    events, word = np.divmod(words[entry], sure.shape[1])
    return Membership(np.bitwise_count(sure).sum(axis=1, dtype=np.int64), events, 32 * word + bit)
