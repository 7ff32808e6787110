"""The undirected k-nearest-neighbour graph."""

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._distances.search import SPARE, Search
from gpuwedge._graphs.edges import Edges


def knn(search: Search, k: int) -> Edges:
    """Join each row to its k nearest. A mutual pair counts once, at its lower rank."""
    n = search.n
    groups = np.arange(n, dtype=np.int32)
    ids, lengths = np.empty((n, k), np.int64), np.empty((n, k))
    rows, tier, width = groups, 0, k + SPARE
    while rows.size:
        lists = search.nearest(None if 2 * len(rows) > n else rows, width, groups, tier)
        hashes = lists.hashes(search.key)
        done = np.count_nonzero(lists.proven(hashes), axis=1) >= k
        rows, lists = lists.rows[~done], lists.take(done)
        if width == k + SPARE and 16 * len(rows) < n:  # for a few rows, longer lists cost least
            width = 2 * width
        else:
            tier += 1
        order = np.lexsort((hashes[done], lists.lengths))[:, :k]
        ids[lists.rows] = np.take_along_axis(lists.ids, order, axis=1)
        lengths[lists.rows] = np.take_along_axis(lists.lengths, order, axis=1)
    return neighbour_edges(ids, lengths)


def neighbour_edges(ids: Host, lengths: Host) -> Edges:
    """Make edges of each row's k neighbours, which are listed from the nearest on."""
    n, k = ids.shape
    first, second = np.tile(np.arange(n), k), ids.T.ravel()  # rank by rank
    codes = np.minimum(first, second) * n + np.maximum(first, second)
    order = np.argsort(codes, kind="stable")
    mutual = np.append(codes[order[1:]] == codes[order[:-1]], False)  # with the next in order
    reverse_layers = np.where(mutual, np.roll(order, -1) // n + 1, 0)
    once = ~np.roll(mutual, 1)
    kept = order[once]
    lengths = lengths.T.ravel()[kept]
    return Edges(first[kept], second[kept], lengths, kept // n + 1, reverse_layers[once])
