"""The undirected k-nearest-neighbour graph."""

import numpy as np

from gpuwedge._distances.search import Search
from gpuwedge._graphs.edges import Edges

_SPARE = 2  # listed beyond k, so that the margin of the lower bounds seldom hides the k-th


def knn(search: Search, k: int) -> Edges:
    """Join each row to its k nearest. A mutual pair counts once, at its lower rank."""
    n = search.n
    groups = np.arange(n, dtype=np.int32)
    ids, lengths = np.empty((n, k), np.int64), np.empty((n, k))
    rows, tier = groups, 0
    while rows.size:
        lists = search.nearest(None if 2 * len(rows) > n else rows, k + _SPARE, groups, tier)
        hashes = lists.hashes(search.key)
        done = np.count_nonzero(lists.proven(hashes), axis=1) >= k
        rows, lists, tier = lists.rows[~done], lists.take(done), tier + 1
        order = np.lexsort((hashes[done], lists.lengths))[:, :k]
        ids[lists.rows] = np.take_along_axis(lists.ids, order, axis=1)
        lengths[lists.rows] = np.take_along_axis(lists.lengths, order, axis=1)
    first, second = np.tile(np.arange(n), k), ids.T.ravel()  # rank by rank
    codes = np.minimum(first, second) * n + np.maximum(first, second)
    kept = np.unique(codes, return_index=True)[1]
    return Edges(first[kept], second[kept], lengths.T.ravel()[kept], kept // n + 1)
