"""Running lists of least entries, kept while a tile is in the cache.

A list is a binary max-heap under (value, pair hash), so its root is the bar that a new entry has
to pass. One vector comparison tests 32 entries against their row's bar and their columns' bars.
"""

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.cpu.splitmix import pair_hash
from gpuwedge._core.arrays import Host

_ONE, _TWO = np.uint64(1), np.uint64(2)  # unsigned indices spare Numba's test for negative ones


@inline
def offer(
    values: Host, ids: Host, slot: int, owner: int, value: float, other: int, key: np.uint64
) -> None:
    """Put an entry, at most the root's value, in the heap in row ``slot`` if it belongs there."""
    row, width = np.uint64(slot), np.uint64(values.shape[1])
    tied = value == values[row, 0] and ids[row, 0] >= 0
    if tied and pair_hash(key, owner, other) > pair_hash(key, owner, ids[row, 0]):
        return
    hole, child = np.uint64(0), _ONE
    while child < width:
        sibling = min(child + _ONE, width - _ONE)
        a, b = values[row, child], values[row, sibling]
        if a == b and a < np.inf:
            later = pair_hash(key, owner, ids[row, sibling]) > pair_hash(
                key, owner, ids[row, child]
            )
        else:
            later = b > a
        child += np.uint64(later)
        worst = values[row, child]
        if worst < value or (
            worst == value and pair_hash(key, owner, ids[row, child]) < pair_hash(key, owner, other)
        ):
            break
        values[row, hole], ids[row, hole] = worst, ids[row, child]
        hole, child = child, _TWO * child + _ONE
    values[row, hole], ids[row, hole] = value, other


@kernel
def select(
    tile: Host,
    row_ids: Host,
    row_groups: Host,
    row_values: Host,
    row_lists: Host,
    column_ids: Host,
    column_groups: Host,
    column_values: Host,
    column_lists: Host,
    bars: Host,
    key: np.uint64,
) -> None:
    """Offer a tile to both sides. ``bars`` holds the columns' roots; -inf where they keep none."""
    n_rows, n_columns = tile.shape
    zero = tile.dtype.type(0)
    for i in range(n_rows):
        for start in range(0, n_columns, 32):
            if start + 32 <= n_columns:
                bar = simd.larger(simd.load32(bars, start), simd.splat32(row_values[i, 0]))
                hits = simd.at_most(simd.load32(tile, i * n_columns + start), bar)
            else:
                hits = (1 << (n_columns - start)) - 1
            while hits:
                j = np.uint64(start + simd.lowest_bit(hits))
                hits &= hits - 1
                if row_groups[i] != column_groups[j]:
                    value = max(tile[i, j], zero)
                    if value <= row_values[i, 0]:
                        offer(row_values, row_lists, i, row_ids[i], value, column_ids[j], key)
                    if value <= bars[j]:
                        offer(column_values, column_lists, j, column_ids[j], value, row_ids[i], key)
                        bars[j] = column_values[j, 0]
