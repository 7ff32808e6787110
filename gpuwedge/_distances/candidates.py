"""Each row's nearest neighbours, with a proof of how far the list is complete."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.order import not_after, pair_hash

LAST_HASH = np.uint64(2**64 - 1)


class Candidates(NamedTuple):
    """One list of neighbours for each of some rows. Lengths are exact.

    Every edge from ``rows[r]`` to another group that is at most (``bound[r]``, ``bound_hash[r]``)
    in the edge order is in list r.

    **A list's position means nothing: only ``rows`` says whose it is.** Each search returns the
    lists in the order in which it visits the rows, which differs between back ends. To put them
    beside anything else, call `of`. The entries of a list come in any order too, padded with
    (inf, -1).
    """

    rows: Host
    lengths: Host
    ids: Host
    bound: Host
    bound_hash: Host

    def hashes(self, key: np.uint64) -> Host:
        """Return the hash of each entry."""
        return pair_hash(key, self.rows[:, None], self.ids)

    def proven(self, hashes: Host) -> Host:
        """Tell which entries are within their row's bound."""
        within = not_after(self.lengths, hashes, self.bound[:, None], self.bound_hash[:, None])
        return within & (self.ids >= 0)

    def take(self, index: Host | slice) -> "Candidates":
        """Return the lists at these positions."""
        return Candidates(*(part[index] for part in self))

    def of(self, rows: Host) -> "Candidates":
        """Return the lists of these rows, in this order."""
        if np.array_equal(self.rows, rows):
            return self
        order = np.argsort(self.rows)
        positions = np.searchsorted(self.rows, rows, sorter=order).clip(max=len(order) - 1)
        lists = self.take(order[positions])
        if not np.array_equal(lists.rows, rows):
            raise RuntimeError("A row has no list of neighbours. That is a fault in gpuwedge.")
        return lists

    @staticmethod
    def join(parts: "Iterable[Candidates]") -> "Candidates":
        """Put the lists of different rows together."""
        return Candidates(*map(np.concatenate, zip(*parts, strict=True)))


class Lists(NamedTuple):
    """The nearest in other groups that some rows have met so far, with the last in column 0."""

    rows: Host
    groups: Host
    lengths: Host
    ids: Host

    @classmethod
    def empty(cls, rows: Host, groups: Host, width: int) -> "Lists":
        shape = len(rows), width
        blank = np.full(shape, np.inf), np.full(shape, -1, np.int32)
        return cls(rows.astype(np.int32), groups.astype(np.int32), *blank)

    def take(self, places: Host) -> "Lists":
        """Return a copy of the lists at these places."""
        return Lists(*(part.take(places, axis=0) for part in self))

    def put(self, places: Host, lists: "Lists") -> None:
        """Write back what `take` returned."""
        self.lengths[places], self.ids[places] = lists.lengths, lists.ids


def exact_lists(rows: Host, lengths: Host, ids: Host, key: np.uint64) -> Candidates:
    """Wrap lists that were chosen by exact length, with their last entry in column 0."""
    hashes = np.where(ids[:, 0] >= 0, pair_hash(key, rows, ids[:, 0]), LAST_HASH)
    return Candidates(rows, lengths, ids, lengths[:, 0].copy(), hashes)


def merge(a: Candidates, b: Candidates, key: np.uint64) -> Candidates:
    """Merge the same rows' lists of different columns, into lists no longer than before."""
    width, b = a.ids.shape[1], b.of(a.rows)
    lengths, ids = np.hstack([a.lengths, b.lengths]), np.hstack([a.ids, b.ids])
    order = np.argsort(lengths, axis=1)
    cut = np.take_along_axis(lengths, order[:, width - 1 : width + 1], axis=1)
    ends = np.take_along_axis(lengths, order[:, max(width - 2, 0), None], axis=1)[:, 0]
    tied = np.flatnonzero((cut[:, 0] == cut[:, 1]) | (cut[:, 0] == ends))
    order[tied] = np.lexsort((pair_hash(key, a.rows[tied, None], ids[tied]), lengths[tied]))
    order = order[:, width - 1 :: -1]
    lengths, ids = (np.take_along_axis(part, order, axis=1) for part in (lengths, ids))
    merged = exact_lists(a.rows, lengths, ids, key)
    for part in (a, b):
        lower = not_after(part.bound, part.bound_hash, merged.bound, merged.bound_hash)
        merged.bound[lower], merged.bound_hash[lower] = part.bound[lower], part.bound_hash[lower]
    return merged
