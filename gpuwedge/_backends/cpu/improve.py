"""Improving lists of exact lengths with all pairs of one block, while the block is in the cache.

Each row has a *bar*: the end of its list, in the units of the lower bounds, and rounded up. Only a
pair whose bound passes one of its two bars is summed exactly.
"""

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.cpu.select import offer
from gpuwedge._backends.cpu.sums import exact_sum
from gpuwedge._core.arrays import Host

_ROUNDED_UP = 1 + 2.0**-20


@inline
def _bar(length: float, rooted: bool, unit: float) -> float:
    return (length * length if rooted else length) * (unit * _ROUNDED_UP)


@inline
def _holds(lists: Host, row: int, other: int) -> bool:
    found = False
    for at in range(lists.shape[1]):
        found |= lists[row, at] == other
    return found


@kernel
def improve(
    tile: Host,
    top: int,
    unit: float,
    points: Host,
    ids: Host,
    groups: Host,
    lengths: Host,
    lists: Host,
    term: int,
    rooted: bool,
    tail: Host,
    key: np.uint64,
) -> None:
    """Take a tile whose rows and columns both start at row ``top``, above its diagonal."""
    n_rows, n_columns = tile.shape
    bars = np.empty(n_columns, tile.dtype)
    for at in range(n_columns):
        bars[at] = _bar(lengths[top + at, 0], rooted, unit)
    for row in range(n_rows):
        i = np.uint64(top + row)
        for start in range(row // 32 * 32, n_columns, 32):
            if start + 32 <= n_columns:
                bar = simd.larger(simd.load32(bars, start), simd.splat32(bars[row]))
                hits = simd.at_most(simd.load32(tile, row * n_columns + start), bar)
            else:
                hits = (1 << (n_columns - start)) - 1
            while hits:
                column = np.uint64(start + simd.lowest_bit(hits))
                hits &= hits - 1
                j = np.uint64(top) + column
                if (
                    j <= i
                    or groups[i] == groups[j]
                    or tile[row, column] > max(bars[row], bars[column])
                ):
                    continue
                if _holds(lists, i, ids[j]) or _holds(lists, j, ids[i]):
                    continue  # they have met before, and both were offered the pair then
                total = exact_sum(points, top + row, points, np.int64(j), term, tail)
                length = np.sqrt(total) if rooted else total
                if length <= lengths[i, 0]:
                    offer(lengths, lists, i, ids[i], length, ids[j], key)
                    bars[row] = _bar(lengths[i, 0], rooted, unit)
                if length <= lengths[j, 0]:
                    offer(lengths, lists, j, ids[j], length, ids[i], key)
                    bars[column] = _bar(lengths[j, 0], rooted, unit)
