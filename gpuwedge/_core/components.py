"""The two halves of a Borůvka round, on edges whose position is their rank."""

import numpy as np

from gpuwedge._core.arrays import Host


def lightest_edges(first: Host, second: Host, n: int) -> Host:
    """Return each component's first edge, or the number of edges where it has none."""
    best = np.full(n, len(first), np.int32)
    rank = np.arange(len(first), dtype=np.int32)
    np.minimum.at(best, first, rank)
    np.minimum.at(best, second, rank)
    return best


def contract(first: Host, second: Host, best: Host, movers: Host) -> tuple[Host, int]:
    """Join each of ``movers`` along its best edge; return the new numbers and their count."""
    itself = np.arange(len(best), dtype=np.int32)
    parent = itself.copy()
    taken = best[movers]
    parent[movers] = np.where(first[taken] == movers, second[taken], first[taken])
    # Ranks are distinct, so the only cycles are two components that chose the same edge.
    parent = np.where((parent[parent] == itself) & (itself < parent), itself, parent)
    while not np.array_equal(above := parent[parent], parent):
        parent = above
    number = np.cumsum(parent == itself, dtype=np.int32) - 1
    return number[parent], int(number[-1]) + 1
