"""The k-MST by its definition: Prim's algorithm on the dense matrix, k times."""

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.order import pair_hash
from gpuwedge._core.progress import progress_bar
from gpuwedge._distances.search import Search
from gpuwedge._graphs.edges import Edges


def prim(search: Search, k: int, progress: bool | None) -> Edges:
    """Return k successive minimum spanning forests."""
    matrix = search.matrix()
    found = []
    with progress_bar(progress, "trees", k) as advance:
        for layer in range(1, k + 1):
            first, second = _forest(matrix, search.key)
            found.append((first, second, matrix[first, second], np.full(len(first), layer)))
            matrix[first, second] = matrix[second, first] = np.inf
            advance(1)
    return Edges(*map(np.concatenate, zip(*found, strict=True)))


def _forest(matrix: Host, key: np.uint64) -> tuple[Host, Host]:
    n = len(matrix)
    best = np.full(n, np.inf)  # each waiting node's lightest edge into the tree
    source = np.full(n, -1)
    closed = np.zeros(n)  # NaN once a node is in, so that no comparison holds for it
    node = 0
    for _ in range(n - 1):
        closed[node], best[node] = np.nan, np.inf
        row = matrix[node] + closed
        better = row < best
        tied = np.flatnonzero(row == best)
        if tied.size and (tied := tied[source[tied] >= 0]).size:
            better[tied] = pair_hash(key, tied, np.full(1, node)) < pair_hash(
                key, tied, source[tied]
            )
        best[better], source[better] = row[better], node
        node = int(best.argmin())
        if best[node] == np.inf:  # this tree is complete: start another
            node = int(np.flatnonzero(closed == 0)[0])
        elif len(tied := np.flatnonzero(best == best[node])) > 1:
            node = int(tied[pair_hash(key, tied, source[tied]).argmin()])
    joined = np.flatnonzero(source >= 0)
    return source[joined], joined
