"""Graphs of nearest neighbours: the k-NN graph, and the k-NNL, which keeps every tie.

The k-NNL of Chen and Zhang (2013)
----------------------------------
A layer starts with each node as its own component. In a round, every component takes *all* the
shortest pairs that leave it, and then the components merge. Pairs of earlier layers count as longer
than all others, so a component that has only those left adds nothing new, and joins all the rest.
Without ties, a layer is the minimum spanning tree.
"""

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._distances.search import SPARE, Search
from gpuwedge._graphs.known import Edges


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


_FIRST_WIDTH = 16


class _Pairs:
    """The pairs that have been seen, with their lengths and layers. Layer 0 is not yet taken."""

    def __init__(self, search: Search, k: int) -> None:
        self._search, self._n = search, search.n
        self.codes, self.lengths = np.empty(0, np.int64), np.empty(0)
        self.layers = np.empty(0, np.int64)
        self._width = _FIRST_WIDTH + 2 * k
        self.first_bounds = np.zeros(search.n)
        """Every pair of a node that is shorter than its bound has been seen."""
        self._look(None, self._width, np.arange(search.n, dtype=np.int32), 0, self.first_bounds)

    def _look(self, rows: Host | None, width: int, groups: Host, tier: int, bounds: Host) -> None:
        lists = self._search.nearest(rows, min(width, self._n), groups, tier)
        bounds[lists.rows] = np.maximum(bounds[lists.rows], lists.bound)
        listed = lists.ids >= 0
        i, j = np.repeat(lists.rows, listed.sum(axis=1)).astype(np.int64), lists.ids[listed]
        codes = np.append(self.codes, np.minimum(i, j) * self._n + np.maximum(i, j))
        self.codes, kept = np.unique(codes, return_index=True)
        self.lengths = np.append(self.lengths, lists.lengths[listed])[kept]
        self.layers = np.append(self.layers, np.zeros(len(i), np.int64))[kept]

    def shortest(self, groups: Host, bounds: Host) -> tuple[Host, bool]:
        """Return each component's shortest free pairs, and whether every component has any.

        A node is searched again, with a longer list, until its bound lies beyond those pairs.
        """
        for attempt in range(self._n.bit_length() + 3):
            a, b = (groups[end] for end in np.divmod(self.codes, self._n))
            free = np.flatnonzero((a != b) & (self.layers == 0))
            a, b, lengths = a[free], b[free], self.lengths[free]
            least = np.full(groups.max() + 1, np.inf)
            for end in (a, b):
                np.minimum.at(least, end, lengths)
            unsure = np.flatnonzero((bounds <= least[groups]) & (bounds < np.inf))
            if not unsure.size:
                return free[(lengths == least[a]) | (lengths == least[b])], least.max() < np.inf
            self._look(unsure, self._width << attempt, groups, min(attempt, 2), bounds)
        raise RuntimeError(
            "The search for the nearest pairs makes no progress. That is a fault in gpuwedge, and "
            "not in the data. two_sample_test does not need this search."
        )


def nnl(search: Search, k: int) -> Edges:
    """Return the union of k layers."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    n, pairs = search.n, _Pairs(search, k)
    for layer in range(1, k + 1):
        groups, bounds = np.arange(n, dtype=np.int32), pairs.first_bounds.copy()
        count, goes_on = n, True
        while count > 1 and goes_on:
            taken, goes_on = pairs.shortest(groups, bounds)
            pairs.layers[taken] = layer
            ends = tuple(groups[end] for end in np.divmod(pairs.codes[taken], n))
            links = coo_array((np.ones(len(taken)), ends), shape=(count, count))
            count, merged = connected_components(links, directed=False)
            groups = merged[groups].astype(np.int32)
    taken = np.flatnonzero(pairs.layers)
    first, second = np.divmod(pairs.codes[taken], n)
    return Edges(first, second, pairs.lengths[taken], pairs.layers[taken])
