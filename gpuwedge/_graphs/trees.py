"""The exact k-MST from short neighbour lists, without the N x N matrix.

Each row has a *bound*: any edge of its own up to that bound is known, or proven useless. The k
successive forests of the known edges are the answer once every unknown edge is useless too.

An unknown edge is useless if a path of lighter edges joins its ends in the k-th forest, for then
such paths exist in the earlier forests as well. So Borůvka runs on that forest alone, *guarded*:
a component takes its lightest edge only if no member's bound is below it. The heaviest edge on the
path between two nodes was taken by a component that held just one of them, so it is within that
node's bound, and lighter than an unknown edge between the two. Hence no unknown edge inside a
guarded component matters. The rows whose bounds stall the rest are searched again, against other
components only, until one component is left.
"""

import numpy as np

from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Host, groups_of
from gpuwedge._core.components import contract, lightest_edges
from gpuwedge._core.messages import progress_bar
from gpuwedge._core.order import gather, pair_hash
from gpuwedge._distances.search import Search
from gpuwedge._graphs.known import Edges, KnownEdges

_OUTERMOST = 24  # one row in so many is searched first, where the gaps between groups are known


def _certify(first: Host, second: Host, reach: Host, defer_below: int) -> tuple[Host, Host]:
    """Run Borůvka on the sorted last forest. Return the guarded components, and each row's need.

    A row's *need* is the rank of the heaviest edge that its bound stalls, or -1 if it stalls none.

    Once no component can move safely, it goes on unguarded. That finds at once the rows whose
    bounds would stall it later.

    A component with no known edge out needs all its rows searched. That is deferred if those rows
    are many, and the components are still merging fast: if they are fewer than ``defer_below``.
    """
    n, beyond = len(reach), len(first)
    rank = np.arange(beyond + 1, dtype=np.int32)  # the last stands for an infinite edge
    component = np.arange(n, dtype=np.int32)
    sizes, least = np.ones(n, np.int32), reach
    groups, needs = None, np.full(n, -1, np.int32)
    while len(sizes) > 1:
        best = lightest_edges(first, second, len(sizes))
        need = rank[best]
        # Its edges are other components' edges too, so the largest need never be examined.
        need[sizes.argmax()] = -1
        can_move = (need >= 0) & (need < beyond)
        movers = np.flatnonzero(can_move & (need < least))
        if groups is None and not movers.size:
            groups = component
        if groups is not None:
            movers = np.flatnonzero(can_move)
            if not movers.size:
                cut_off = reach <= need[component]
                still_merging = (needs >= 0).any() and groups.max() < defer_below
                if not (still_merging and 16 * cut_off.sum() > n):
                    needs[cut_off] = beyond
                return groups, needs
            stalled = np.where(can_move, need, -1)[component]
            np.maximum(needs, stalled, out=needs, where=reach <= stalled)
        number, size = contract(first, second, best, movers)
        component, first, second = number[component], number[first], number[second]
        sizes = np.bincount(number, sizes, size).astype(np.int32)
        least, previous = np.full(size, beyond + 1, np.int32), least
        np.minimum.at(least, number, previous)
        apart = first != second
        first, second, rank = first[apart], second[apart], rank[np.append(apart, True)]
    return component if groups is None else groups, needs


class _Effort:
    """How hard to search each row next time: the length of its list, and the tier of its bounds."""

    def __init__(self, n: int, k: int) -> None:
        self._n, self._k, self._base = n, k, 2 * k + 6
        self._doublings = np.zeros(n, np.int64)  # a row's list has base * 2**doublings entries
        self._failures = np.zeros(n, np.int64)  # the searches that did not raise its bound
        self._tiers = np.zeros(n, np.int64)

    def batches(self, rows: Host) -> list[tuple[Host, int, int]]:
        """Group rows that are searched alike, as (rows, length of the lists, tier)."""
        return [
            (alike[where], min(self._base << doublings, self._n), tier)
            for doublings, members in groups_of(self._doublings[rows])
            for alike in [rows[members]]
            for tier, where in groups_of(self._tiers[alike])
        ]

    def record(self, rows: Host, tier: int, stuck: Host, loose: Host) -> None:
        """Loose bounds need a tighter tier. Other rows that gained nothing need longer lists."""
        if stuck.size:
            self._failures[np.setdiff1d(np.intersect1d(stuck, rows), loose)] += 1
        self._tiers[loose] = np.maximum(self._tiers[loose], min(tier + 1, 2))

    def limits(self, needed: Host) -> Host:
        """Return how far each row's search must go. One that has failed before goes all the way."""
        return np.where(self._failures > 0, np.inf, needed)

    def lengthen(self, rows: Host, used: Host) -> None:
        """Make room in the lists of some rows, beyond the ``used`` edges that they have."""
        needed = np.ceil(np.log2(np.maximum(1, (1.5 * used + self._k) / self._base)))
        self._doublings[rows] = np.minimum(needed + self._failures[rows], self._n.bit_length())
        # Each length costs a pass over the data, so a few rows join those with longer lists.
        longer = 0
        for doublings, where in reversed(list(groups_of(self._doublings[rows]))):
            if longer and len(where) * (self._base << longer) <= 2 * self._n:
                self._doublings[rows[where]] = longer
            else:
                longer = doublings


def _outermost(rows: Host, groups: Host, gaps: Host) -> Host:
    """Return the few rows of each group that may lie closest to another group."""
    chosen = [
        rows[where][np.argsort(gaps[rows[where]])[: 1 + len(where) // _OUTERMOST]]
        for _, where in groups_of(groups[rows])
    ]
    return np.concatenate(chosen)


def boruvka(search: Search, k: int, backend: Backend) -> Edges:
    """Return k successive minimum spanning forests."""
    n = search.n
    known, effort = KnownEdges(search, backend), _Effort(n, k)
    groups = rows = np.arange(n, dtype=np.int32)
    idle_rounds, groups_at_last_gaps, limits = 0, n, None
    while True:
        before = known.bound.copy(), known.bound_hash.copy()
        for batch, width, tier in effort.batches(rows):
            everyone = 2 * len(batch) > n  # the symmetric pass then costs less
            lists = search.nearest(None if everyone else batch, width, groups, tier, limits)
            effort.record(batch, tier, *known.add(lists))
        idle = all(map(np.array_equal, before, (known.bound, known.bound_hash)))
        idle_rounds = idle_rounds + 1 if idle else 0
        # An idle round doubles a list or tightens its bounds, and a list of all rows settles a row.
        if idle_rounds > n.bit_length() + 3:
            raise RuntimeError(
                "The search for the spanning trees makes no progress. That is a fault in gpuwedge, "
                "and not in the data. algorithm='prim' gives the same graph."
            )
        edges = known.forests(k)
        last = np.flatnonzero(edges.layers == k)
        first, second, lengths = (part[last] for part in edges[:3])
        reach = known.reach(first, second, lengths)
        groups, needs = _certify(first, second, reach, defer_below=groups.max() // 2 + 1)
        rows = np.flatnonzero(needs >= 0).astype(np.int32)
        if not rows.size:
            return edges
        limits = effort.limits(np.append(lengths, [np.inf, 0.0])[needs])
        # Between far clusters, a cheap bound spares most rows their search.
        if _OUTERMOST * len(rows) > n and groups.max() < groups_at_last_gaps:
            groups_at_last_gaps = groups.max()
            if (gaps := search.gaps(groups)) is not None:
                known.raise_bounds(gaps)
                rows = _outermost(rows, groups, gaps)
        first_groups, other = (gather(groups, end, backend.host.threads) for end in edges[:2])
        leaving = np.flatnonzero(first_groups != other)
        ends = np.concatenate([edges.first[leaving], edges.second[leaving]])
        effort.lengthen(rows, np.bincount(ends, minlength=n)[rows])


def prim(search: Search, k: int, progress: bool | None) -> Edges:
    """Return k successive minimum spanning forests."""
    matrix = search.matrix()
    trees = []
    with progress_bar(progress, "trees", k) as advance:
        for layer in range(1, k + 1):
            first, second = _forest(matrix, search.key)
            trees.append((first, second, matrix[first, second], np.full(len(first), layer)))
            matrix[first, second] = matrix[second, first] = np.inf
            advance(1)
    return Edges(*map(np.concatenate, zip(*trees, strict=True)))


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
