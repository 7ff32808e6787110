"""The edges that neighbour lists have shown so far, and their spanning forests."""

import numpy as np

from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.order import not_after, pair_hash, roughly_sorted, sort_edges
from gpuwedge._core.threads import run_tasks
from gpuwedge._distances.candidates import LAST_HASH, Candidates
from gpuwedge._distances.search import Search
from gpuwedge._graphs.edges import Edges

_ENTRIES = 2**16  # of lists, sifted in one task


class KnownEdges:
    """The known edges, and each row's bound."""

    def __init__(self, search: Search, backend: Backend) -> None:
        self._key, self._backend, self._n = search.key, backend.host, search.n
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
            loose[span] = 2 * (np.count_nonzero(part.ids >= 0, axis=1) - held) > proven.shape[1]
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

    def raise_bounds(self, lengths: Host) -> None:
        """Learn that each row has no useful edge shorter than these."""
        below = np.nextafter(lengths, -1.0)
        gained = below > self.bound
        self.bound[gained], self.bound_hash[gained] = below[gained], LAST_HASH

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
