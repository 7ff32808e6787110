"""Edges as the algorithms pass them on, and those that neighbour lists have shown so far."""

from typing import Literal, NamedTuple

import numpy as np

from gpuwedge._backends.protocol import Backend, Bounds
from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.order import gather, not_after, pair_hash, roughly_sorted, sort_edges
from gpuwedge._core.threads import map_tasks, run_tasks
from gpuwedge._distances.candidates import LAST_HASH, Candidates
from gpuwedge._distances.search import Search


class Edges(NamedTuple):
    """Distinct edges in any order and direction, with lengths in working units."""

    first: Host
    second: Host
    lengths: Host
    layers: Host
    reverse_layers: Host | None = None
    """For neighbours: the rank in the other direction, which is the later one, or 0."""


_ENTRIES = 2**16  # of lists, sifted in one task


def sift(lists: Candidates, now: Bounds, before: Bounds, key: np.uint64) -> tuple[Host, Host, Host]:
    """Return the lists' new edges, their lengths, and each list's number of unproven entries.

    ``now`` has every row's bound. ``before`` has its bound without these lists, or is empty.
    """
    hashes = lists.hashes(key)
    proven = lists.proven(hashes)
    held = np.count_nonzero(proven, axis=1)
    i = np.repeat(lists.rows, held)
    j, length, hashed = lists.ids[proven], lists.lengths[proven], hashes[proven]
    # An edge within both bounds is in both lists: the lower row contributes it.
    new = (i < j) | ~not_after(length, hashed, now.lengths[j], now.hashes[j])
    if len(before.lengths):
        for end in (i, j):
            new &= ~not_after(length, hashed, before.lengths[end], before.hashes[end])
    unproven = np.count_nonzero(lists.ids >= 0, axis=1) - held
    return np.column_stack([i[new], j[new]]), length[new], unproven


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
        now = Bounds(self.bound, self.bound_hash)
        before = Bounds(old, old_hash) if self._found else Bounds(old[:0], old_hash[:0])
        shortcuts, width = self._backend.shortcuts, lists.ids.shape[1]
        sifter = sift if shortcuts is None else shortcuts.sift

        def learn(span: slice) -> tuple[Host, Host]:
            pairs, lengths, unproven = sifter(lists.take(span), now, before, self._key)
            loose[span] = 2 * unproven > width
            return pairs, lengths

        pieces = spans(len(lists.rows), _ENTRIES // width)
        self._found.extend(run_tasks(learn, pieces, self._backend.threads))
        return lists.rows[stuck], lists.rows[loose]

    def raise_bounds(self, lengths: Host) -> None:
        """Learn that each row has no useful edge shorter than these."""
        below = np.nextafter(lengths, -1.0)
        gained = below > self.bound
        self.bound[gained], self.bound_hash[gained] = below[gained], LAST_HASH

    def forests(self, k: int) -> Edges:
        """Return the sorted edges of the k forests, and forget all others."""
        threads = self._backend.threads
        pairs, lengths = map_tasks(np.concatenate, zip(*self._found, strict=True), threads)
        self._found = []
        order = sort_edges(lengths, lambda at: pair_hash(self._key, *pairs[at].T), threads)
        pairs = gather(pairs, order, threads)
        layers = self._backend.forests(pairs, self._n, k)
        kept = np.flatnonzero(layers != 0)
        pairs, order, layers = (gather(part, kept, threads) for part in (pairs, order, layers))
        lengths = gather(lengths, order, threads)
        self._found = [(pairs, lengths)]
        return Edges(pairs[:, 0], pairs[:, 1], lengths, layers)

    def reach(self, first: Host, second: Host, lengths: Host) -> Host:
        """Count the sorted edges within each row's bound; one more where the bound is infinite."""
        # Searching for sorted values is much faster.
        threads = self._backend.threads
        order = roughly_sorted(self.bound, threads)
        bound, bound_hash = self.bound[order], self.bound_hash[order]
        sides: list[Literal["left", "right"]] = ["left", "right"]
        low, high = map_tasks(lambda side: np.searchsorted(lengths, bound, side), sides, threads)
        while (tied := np.flatnonzero(low < high)).size:
            middle = (low[tied] + high[tied]) // 2
            within = pair_hash(self._key, first[middle], second[middle]) <= bound_hash[tied]
            low[tied[within]], high[tied[~within]] = middle[within] + 1, middle[~within]
        reach = np.empty(self._n, np.int32)
        reach[order] = low + ((bound == np.inf) & (bound_hash == LAST_HASH))
        return reach
