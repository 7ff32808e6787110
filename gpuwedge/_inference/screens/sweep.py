"""One pass over the distances between two sets of rows. It keeps their sums and the neighbours."""

from typing import NamedTuple

import numpy as np

from gpuwedge._backends import whole
from gpuwedge._backends.protocol import Backend, Side
from gpuwedge._backends.subsets import NEIGHBOURS
from gpuwedge._backends.whole import Coordinates, Tile
from gpuwedge._core.arrays import Host, is_sparse, spans, to_host
from gpuwedge._core.order import pair_hash
from gpuwedge._core.threads import checkpoint

_TERMS = 2**28  # in one tile on a CPU, so that Ctrl-C gets through


class Lists(NamedTuple):
    """Some rows' nearest neighbours, with the furthest in column 0. An empty entry is (inf, -1)."""

    lengths: Host
    ids: Host

    def take(self, rows: Host | slice) -> "Lists":
        return Lists(self.lengths[rows], self.ids[rows])


def in_order(lists: Lists, ids: Host, key: np.uint64) -> Lists:
    """Sort the lists of the rows with these ``ids``. Every back end can go on with such lists."""
    order = np.argsort(lists.lengths, axis=1)[:, ::-1]
    lengths = np.take_along_axis(lists.lengths, order, axis=1)
    tied = np.flatnonzero((lengths[:, 1:] == lengths[:, :-1]).any(axis=1))
    hashes = pair_hash(key, ids[tied, None], lists.ids[tied])
    order[tied] = np.lexsort((hashes, lists.lengths[tied]))[:, ::-1]
    return Lists(lengths, np.take_along_axis(lists.ids, order, axis=1))


def on_device(rows: Coordinates, backend: Backend) -> Coordinates:
    """Sparse rows stay on the host."""
    return rows if is_sparse(rows.values) else Coordinates(*map(backend.put, rows))


def side_of(ids: Host, backend: Backend, lists: Lists | None = None) -> Side:
    """Return some rows as `Backend.select` takes them, with a copy of any lists."""
    there = backend.put(ids)
    if lists is None:
        return Side(there, there, None, None)
    return Side(there, there, *(backend.put(array.copy()) for array in lists))


def no_lists(n_rows: int) -> Lists:
    shape = n_rows, NEIGHBOURS
    return Lists(np.full(shape, np.inf, np.float32), np.full(shape, -1, np.int32))


def lists_of(side: Side, rows: Host | slice = slice(None)) -> Lists:
    """Return some of a side's lists, in the back end's own order."""
    assert side.values is not None
    assert side.neighbours is not None
    return Lists(to_host(side.values[rows]), to_host(side.neighbours[rows]))


def _part(side: Side, span: slice) -> Side:
    return Side(*(None if array is None else array[span] for array in side))


class Sweep(NamedTuple):
    """How rows meet. The back end's arrays must take NumPy's functions."""

    is_squared: bool
    key: np.uint64
    backend: Backend

    def _tile(self, left: Coordinates, right: Coordinates) -> Tile:
        backend = self.backend
        if is_sparse(left.values) or is_sparse(right.values):
            return Tile(*map(backend.put, whole.tile(left, right, self.is_squared)))
        if backend.shortcuts is not None:
            return backend.shortcuts.whole_tile(left, right, self.is_squared)
        return whole.tile(on_device(left, backend), on_device(right, backend), self.is_squared)

    def __call__(
        self, left: Coordinates, right: Coordinates, sides: tuple[Side, Side] | None = None
    ) -> tuple[Host, Host]:
        """Return the summed distances of each row of both. Any ``sides`` take their neighbours."""
        backend = self.backend
        n_left = len(left.squares)
        n_right = len(right.squares)
        entries = min(backend.tile_edge**2, backend.memory // (64 * backend.threads))
        if not backend.is_gpu and not is_sparse(right.values):
            entries = min(entries, _TERMS // right.values.shape[1])
        height = min(n_left, backend.tile_edge // 2)

        left_sums = backend.put(np.zeros(n_left))
        right_sums = backend.put(np.zeros(n_right))
        for a in spans(n_left, height):
            for b in spans(n_right, entries // height):
                checkpoint()
                lengths, row_sums, column_sums = self._tile(left.take(a), right.take(b))
                left_sums[a] += row_sums
                right_sums[b] += column_sums
                if sides is not None:
                    backend.select(lengths, _part(sides[0], a), _part(sides[1], b), self.key)
        return to_host(left_sums), to_host(right_sums)
