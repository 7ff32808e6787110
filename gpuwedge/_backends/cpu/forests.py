"""Successive spanning forests, by one pass of Kruskal's algorithm with k union-finds.

What a later forest connects, every earlier one connects too. So an edge belongs to the first
forest in which its ends are apart, and that one is found by bisection.
"""

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._core.arrays import Host

_AHEAD = 8  # edges between a prefetch and its use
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
        if parent.size > _CACHED and edge + 2 * _AHEAD < len(pairs):
            for end in range(2):
                simd.prefetch(parent, np.int64(pairs[edge + 2 * _AHEAD, end]) * k)
                for forest in range(min(k, 8)):
                    above = max(parent[pairs[edge + _AHEAD, end], forest], 0)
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
