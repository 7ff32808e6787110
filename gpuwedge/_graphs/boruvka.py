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
from gpuwedge._core.arrays import Host, groups_of, spans
from gpuwedge._core.components import contract, lightest_edges
from gpuwedge._core.order import not_after, pair_hash, roughly_sorted, sort_edges
from gpuwedge._core.threads import run_tasks
from gpuwedge._distances.candidates import LAST_HASH, Candidates
from gpuwedge._distances.search import Search
from gpuwedge._graphs.edges import Edges

_ENTRIES = 2**16  # of lists, sifted in one task


class _Known:
    """The known edges, and each row's bound."""

    def __init__(self, search: Search, backend: Backend) -> None:
        self._key, self._backend, self._n = search.key, backend, search.n
        self.bound, self.bound_hash = np.full(search.n, -1.0), np.zeros(search.n, np.uint64)
        self._found: list[tuple[Host, Host]] = []  # of int32 pairs, and their lengths

    def add(self, lists: Candidates) -> tuple[Host, Host]:
        """Learn from lists. Return their rows that gained nothing, and those with loose bounds."""
        old, old_hash = self.bound.copy(), self.bound_hash.copy()
        stuck = not_after(lists.bound, lists.bound_hash, old[lists.rows], old_hash[lists.rows])
        gained = lists.rows[~stuck]
        self.bound[gained], self.bound_hash[gained] = lists.bound[~stuck], lists.bound_hash[~stuck]
        loose = np.empty(len(lists.rows), bool)
        first_lists = not self._found

        def sift(span: slice) -> tuple[Host, Host]:
            part = lists.take(span)
            hashes = part.hashes(self._key)
            proven = part.proven(hashes)
            held = np.count_nonzero(proven, axis=1)
            loose[span] = (2 * held < proven.shape[1]) & (part.bound < np.inf)
            i, j, length, hashed = (
                np.repeat(part.rows, held),
                *(entry[proven] for entry in (part.ids, part.lengths, hashes)),
            )
            # An edge within both bounds is in both lists: the lower row contributes it.
            new = (i < j) | ~not_after(length, hashed, self.bound[j], self.bound_hash[j])
            for end in () if first_lists else (i, j):
                new &= ~not_after(length, hashed, old[end], old_hash[end])
            return np.column_stack([i[new], j[new]]), length[new]

        pieces = spans(len(lists.rows), _ENTRIES // lists.ids.shape[1])
        self._found.extend(run_tasks(sift, pieces, self._backend.threads))
        return lists.rows[stuck], lists.rows[loose]

    def _take(self, values: Host, index: Host) -> Host:
        """Gather on all threads: on a large graph each entry is a cache miss."""
        out = np.empty((len(index), *values.shape[1:]), values.dtype)

        def gather(span: slice) -> None:
            values.take(index[span], axis=0, out=out[span], mode="clip")

        for _ in run_tasks(gather, spans(len(index), 8 * _ENTRIES), self._backend.threads):
            pass
        return out

    def forests(self, k: int) -> Edges:
        """Return the sorted edges of the k forests, and forget all others."""
        pairs, lengths = map(np.concatenate, zip(*self._found, strict=True))
        self._found = []
        order = sort_edges(lengths, lambda at: pair_hash(self._key, *pairs[at].T))
        pairs = self._take(pairs, order)
        layers = self._backend.forests(pairs, self._n, k)
        kept = np.flatnonzero(layers)
        pairs, lengths = self._take(pairs, kept), self._take(lengths, order[kept])
        self._found = [(pairs, lengths)]
        return Edges(pairs[:, 0], pairs[:, 1], lengths, layers[kept])

    def reach(self, first: Host, second: Host, lengths: Host) -> Host:
        """Count the sorted edges within each row's bound; one more where the bound is infinite."""
        order = roughly_sorted(self.bound)  # searching for sorted values is much faster
        bound, bound_hash = self.bound[order], self.bound_hash[order]
        low, high = (np.searchsorted(lengths, bound, side) for side in ("left", "right"))
        while (tied := np.flatnonzero(low < high)).size:
            middle = (low[tied] + high[tied]) // 2
            within = pair_hash(self._key, first[middle], second[middle]) <= bound_hash[tied]
            low[tied[within]], high[tied[~within]] = middle[within] + 1, middle[~within]
        reach = np.empty(self._n, np.int32)
        reach[order] = low + ((bound == np.inf) & (bound_hash == LAST_HASH))
        return reach


def _certify(first: Host, second: Host, reach: Host, defer_below: int) -> tuple[Host, Host]:
    """Run Borůvka on the sorted last forest. Return the guarded components and the rows to search.

    Once no component can move safely, it goes on unguarded. That finds at once the rows whose
    bounds would stall it later.

    A component with no known edge out needs all its rows searched. That is deferred if those rows
    are many, and the components are still merging fast: if they are fewer than ``defer_below``.
    """
    n, beyond = len(reach), len(first)
    rank = np.arange(beyond + 1, dtype=np.int32)  # the last stands for an infinite edge
    component = np.arange(n, dtype=np.int32)
    sizes, least = np.ones(n, np.int32), reach
    groups, stalling = None, np.zeros(n, bool)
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
                wait = stalling.any() and groups.max() < defer_below and 16 * cut_off.sum() > n
                return groups, np.flatnonzero(stalling if wait else stalling | cut_off)
            stalling |= reach <= np.where(can_move, need, -1)[component]
        number, size = contract(first, second, best, movers)
        component, first, second = number[component], number[first], number[second]
        sizes = np.bincount(number, sizes, size).astype(np.int32)
        least, previous = np.full(size, beyond + 1, np.int32), least
        np.minimum.at(least, number, previous)
        apart = first != second
        first, second, rank = first[apart], second[apart], rank[np.append(apart, True)]
    return component if groups is None else groups, np.flatnonzero(stalling)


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


def boruvka(search: Search, k: int, backend: Backend) -> Edges:
    """Return k successive minimum spanning forests."""
    n = search.n
    known, effort = _Known(search, backend), _Effort(n, k)
    groups = rows = np.arange(n, dtype=np.int32)
    idle_rounds = 0
    while True:
        before = known.bound.copy(), known.bound_hash.copy()
        for batch, width, tier in effort.batches(rows):
            everyone = 2 * len(batch) > n  # the symmetric pass then costs less
            lists = search.nearest(None if everyone else batch, width, groups, tier)
            effort.record(batch, tier, *known.add(lists))
        idle = all(map(np.array_equal, before, (known.bound, known.bound_hash)))
        idle_rounds = idle_rounds + 1 if idle else 0
        # An idle round doubles a list or tightens its bounds, and a list of all rows settles a row.
        if idle_rounds > n.bit_length() + 3:
            raise RuntimeError(
                "The search for the spanning trees makes no progress. This is a fault in gpuwedge: "
                "please report it. algorithm='prim' gives the same graph."
            )
        edges = known.forests(k)
        last = np.flatnonzero(edges.layers == k)
        first, second, lengths = (part[last] for part in edges[:3])
        reach = known.reach(first, second, lengths)
        groups, rows = _certify(first, second, reach, defer_below=groups.max() // 2 + 1)
        if not rows.size:
            return edges
        rows = rows.astype(np.int32)
        leaving = groups[edges.first] != groups[edges.second]
        ends = np.concatenate([edges.first[leaving], edges.second[leaving]])
        effort.lengthen(rows, np.bincount(ends, minlength=n)[rows])
