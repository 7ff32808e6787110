"""Successive spanning forests by union-find."""

from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._core.arrays import Host


@inline
def _root(parent: Host, node: int) -> int:
    while parent[node] >= 0:
        above = parent[node]
        if parent[above] >= 0:
            parent[node] = parent[above]
        node = above
    return node


@kernel
def take_forest(first: Host, second: Host, parent: Host, level: int, levels: Host) -> None:
    """Mark the minimum spanning forest of the sorted edges that have no level yet.

    ``parent`` starts at -1; a root holds minus the size of its component.
    """
    missing = len(parent) - 1
    for edge in range(len(first)):
        if levels[edge] == 0:
            a, b = _root(parent, first[edge]), _root(parent, second[edge])
            if a != b:
                if parent[a] > parent[b]:
                    a, b = b, a
                parent[a] += parent[b]
                parent[b] = a
                levels[edge] = level
                missing -= 1
                if missing == 0:
                    return
