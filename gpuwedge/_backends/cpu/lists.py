"""Kernels on neighbour lists: keeping the least, sifting new edges, and spanning forests.

Keeping the least, while a tile is in the cache
-----------------------------------------------
A list is a binary max-heap under (value, pair hash), so its root is the bar that a new entry has
to pass. One vector comparison tests 32 entries against their row's bar and their columns' bars.

Sifting the edges that are proven and new, for `_graphs/known.py`
-----------------------------------------------------------------
A row's *bound* is a length and a hash. An edge is within it if it does not come after it in the
order of edges.

Spanning forests, by one pass of Kruskal's algorithm with k union-finds
-----------------------------------------------------------------------
What a later forest connects, every earlier one connects too. So an edge belongs to the first
forest in which its ends are apart, and that one is found by bisection.
"""

from typing import Any

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.cpu.splitmix import pair_hash
from gpuwedge._backends.protocol import Bounds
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


_LISTS_AHEAD = 2  # lists between a prefetch and its use


@inline
def _within(length: float, hashed: np.uint64, bound: float, bound_hash: np.uint64) -> Any:
    return (length < bound) | ((length == bound) & (hashed <= bound_hash))


@kernel
def sift(
    rows: Host,
    lengths: Host,
    ids: Host,
    list_bounds: Bounds,
    now: Bounds,
    before: Bounds,
    key: np.uint64,
    pairs: Host,
    new_lengths: Host,
    unproven: Host,
) -> int:
    """Write the new edges' ``pairs`` and lengths, and each list's number of unproven entries."""
    (own_length, own_hash), (now_length, now_hash), (old_length, old_hash) = (
        list_bounds,
        now,
        before,
    )
    size = 0
    for row in range(len(rows)):
        i, unproven[row] = rows[row], 0
        for slot in range(ids.shape[1]):
            j, length = ids[row, slot], lengths[row, slot]
            simd.prefetch(now_length, max(ids[min(row + _LISTS_AHEAD, len(rows) - 1), slot], 0))
            if j < 0:
                continue
            hashed = pair_hash(key, i, j)
            proven = _within(length, hashed, own_length[row], own_hash[row])
            unproven[row] += not proven
            beyond = length > now_length[j]
            if length == now_length[j]:  # only now is the hash worth a cache miss
                beyond = hashed > now_hash[j]
            new = proven & ((i < j) | beyond)
            if len(old_length):
                new &= not _within(length, hashed, old_length[i], old_hash[i])
                new &= not _within(length, hashed, old_length[j], old_hash[j])
            # Writing always, and keeping sometimes, spares a branch that cannot be predicted.
            pairs[size, 0], pairs[size, 1], new_lengths[size] = i, j, length
            size += new
    return size


_EDGES_AHEAD = 8  # edges between a prefetch and its use
_CACHED = 2**20  # parents that stay in the cache


@inline
def _root(parent: Host, node: int, forest: int) -> int:
    at, column = np.uint64(node), np.uint64(forest)
    while parent[at, column] >= 0:
        above = np.uint64(parent[at, column])
        if parent[above, column] >= 0:
            parent[at, column] = parent[above, column]
        at = above
    return np.int64(at)  # type: ignore[return-value]


@kernel
def take_edges(pairs: Host, parent: Host, layers: Host) -> None:
    """Write the forest, from 1, that takes each of the next sorted edges, or 0.

    ``parent`` is (nodes, k) and starts at -1; a root holds minus the size of its component.
    """
    k = parent.shape[1]
    for edge in range(len(pairs)):
        if parent.size > _CACHED and edge + 2 * _EDGES_AHEAD < len(pairs):
            for end in range(2):
                simd.prefetch(parent, np.int64(pairs[edge + 2 * _EDGES_AHEAD, end]) * k)
                for forest in range(min(k, 8)):
                    above = max(parent[pairs[edge + _EDGES_AHEAD, end], forest], 0)
                    simd.prefetch(parent, np.int64(above) * k + forest)
        low, high, a, b = 0, k, 0, 0
        while low < high:
            forest = (low + high) // 2
            u, v = _root(parent, pairs[edge, 0], forest), _root(parent, pairs[edge, 1], forest)
            if u == v:
                low = forest + 1
            else:
                high, a, b = forest, u, v
        layers[edge] = 0
        if high < k:
            if parent[a, high] > parent[b, high]:
                a, b = b, a
            parent[a, high] += parent[b, high]
            parent[b, high] = a
            layers[edge] = high + 1
