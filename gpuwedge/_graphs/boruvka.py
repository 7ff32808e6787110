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
        levels = self._backend.forests(pairs, self._n, k)
        kept = np.flatnonzero(levels)
        pairs, lengths = self._take(pairs, kept), self._take(lengths, order[kept])
        self._found = [(pairs, lengths)]
        return Edges(pairs[:, 0], pairs[:, 1], lengths, levels[kept])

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


def _certify(first: Host, second: Host, reach: Host, patience: int) -> tuple[Host, Host]:
    """Run Borůvka on the sorted last forest. Return the guarded components and the rows to blame.

    After it stalls it goes on unguarded, to blame at once the rows that would stall it later. A
    component with no edge out needs all its rows searched. Where those are many, that waits until
    the components have stopped shrinking fast: while they are fewer than ``patience``.
    """
    n, beyond = len(reach), len(first)
    rank = np.arange(beyond + 1, dtype=np.int32)  # the last stands for an infinite edge
    component = np.arange(n, dtype=np.int32)
    sizes, least = np.ones(n, np.int32), reach
    groups, blamed = None, np.zeros(n, bool)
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
                wait = blamed.any() and groups.max() < patience and 16 * cut_off.sum() > n
                return groups, np.flatnonzero(blamed if wait else blamed | cut_off)
            blamed |= reach <= np.where(can_move, need, -1)[component]
        number, size = contract(first, second, best, movers)
        component, first, second = number[component], number[first], number[second]
        sizes = np.bincount(number, sizes, size).astype(np.int32)
        least, previous = np.full(size, beyond + 1, np.int32), least
        np.minimum.at(least, number, previous)
        apart = first != second
        first, second, rank = first[apart], second[apart], rank[np.append(apart, True)]
    return component if groups is None else groups, np.flatnonzero(blamed)


def boruvka(search: Search, k: int, backend: Backend) -> Edges:
    """Return k successive minimum spanning forests."""
    n = search.n
    base = 2 * k + 6
    known = _Known(search, backend)
    groups = rows = np.arange(n, dtype=np.int32)
    steps = np.zeros(n, np.int64)  # a row's list has base * 2**steps entries
    setbacks, tiers = np.zeros(n, np.int64), np.zeros(n, np.int64)
    idle_rounds = 0
    while True:
        before = known.bound.copy(), known.bound_hash.copy()
        for code, where in groups_of(steps[rows] * 3 + tiers[rows]):
            width, tier = min(base << (code // 3), n), code % 3
            everyone = 2 * len(where) > n  # the symmetric pass then costs less
            chosen = None if everyone else rows[where].astype(np.int32)
            stuck, loose = known.add(search.nearest(chosen, width, groups, tier))
            stuck = np.setdiff1d(np.intersect1d(stuck, rows[where]), loose) if stuck.size else stuck
            setbacks[stuck] += 1
            tiers[loose] = np.maximum(tiers[loose], min(tier + 1, 2))
        idle = all(map(np.array_equal, before, (known.bound, known.bound_hash)))
        idle_rounds = idle_rounds + 1 if idle else 0
        # An idle round doubles a list or tightens a screen, and a list of all rows settles a row.
        if idle_rounds > n.bit_length() + 3:
            raise RuntimeError(
                "The search for the spanning trees makes no progress. This is a fault in gpuwedge: "
                "please report it. algorithm='prim' gives the same graph."
            )
        edges = known.forests(k)
        last = np.flatnonzero(edges.levels == k)
        first, second, lengths = (part[last] for part in edges[:3])
        reach = known.reach(first, second, lengths)
        groups, rows = _certify(first, second, reach, patience=groups.max() // 2 + 1)
        if not rows.size:
            return edges
        out = groups[edges.first] != groups[edges.second]
        used = np.bincount(np.concatenate([edges.first[out], edges.second[out]]), minlength=n)
        wanted = np.ceil(np.log2(np.maximum(1, (1.5 * used[rows] + k) / base)))
        steps[rows] = np.minimum(wanted + setbacks[rows], n.bit_length())
        # Each width is a pass over the data, so a few rows join the next wider group.
        wider = 0
        for step, where in reversed(list(groups_of(steps[rows]))):
            if wider and len(where) * (base << wider) <= 2 * n:
                steps[rows[where]] = wider
            else:
                wider = step
