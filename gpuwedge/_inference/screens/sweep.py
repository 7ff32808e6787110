"""One pass over the distances between two sets of rows. It keeps their sums and the neighbours."""

from typing import NamedTuple

import numpy as np

from gpuwedge._backends.protocol import Backend, Side
from gpuwedge._backends.subsets import NEIGHBOURS
from gpuwedge._core.arrays import Array, Host, densified, is_sparse, spans, to_host
from gpuwedge._core.order import not_after, pair_hash
from gpuwedge._core.threads import checkpoint
from gpuwedge._inference.screens.space import Coordinates, Space

_LEFT_ROWS = 256


class Lists(NamedTuple):
    """Some rows' nearest neighbours, with the furthest in column 0. An empty entry is (inf, -1)."""

    lengths: Host
    ids: Host


class Offers(NamedTuple):
    """Pairs that are shorter than the last entry of a row's list."""

    owners: Host
    lengths: Host
    partners: Host


class Sweep:
    """Some rows meet others, which may come in several calls. ``ids`` break their ties.

    The back end's arrays must take NumPy's functions.
    """

    def __init__(
        self, rows: Coordinates, ids: Host, space: Space, key: np.uint64, backend: Backend
    ) -> None:
        self._rows = rows
        self._space = space
        self._key = key
        self._backend = backend
        self._ids = ids
        on_device = backend.put(ids)
        self._side = Side(
            on_device, on_device, *backend.new_lists((len(ids), NEIGHBOURS), "float64")
        )
        self._offers: list[Offers] = []

    def meet(
        self, others: Coordinates, ids: Host | None, lists: Lists | None = None
    ) -> tuple[Host, Host]:
        """Return the summed distances of each of these rows, and of each of the ``others``.

        Without ``ids``, the others become no neighbours. With their ``lists``, they get offers.
        """
        backend = self._backend
        entries = min(backend.tile_edge**2 // 4, backend.memory // (64 * backend.threads))
        height = min(len(self._ids), _LEFT_ROWS if not backend.is_gpu else 2**12)
        own_sums = backend.put(np.zeros(len(self._ids)))
        other_sums = backend.put(np.zeros(len(others.squares)))
        other_ids = None if ids is None else backend.put(ids)
        bars = None if lists is None else backend.put(lists.lengths[:, 0].copy())
        for a in spans(len(self._ids), height):
            left = self._rows.take(a)
            left = Coordinates(backend.put(-2 * densified(left.values)), backend.put(left.squares))
            for b in spans(len(others.squares), entries // height):
                checkpoint()
                lengths, distances = self._tile(left, others.take(b))
                own_sums[a] += distances.sum(axis=1)
                other_sums[b] += distances.sum(axis=0)
                if other_ids is not None:
                    side = Side(*(None if array is None else array[a] for array in self._side))
                    columns = Side(other_ids[b], other_ids[b], None, None)
                    backend.select(lengths, side, columns, self._key)
                if ids is not None and lists is not None and bars is not None:
                    self._offer(
                        lengths, bars[b], self._ids[a], ids[b], lists.lengths[b], lists.ids[b]
                    )
        return to_host(own_sums), to_host(other_sums)

    def _tile(self, left: Coordinates, right: Coordinates) -> tuple[Array, Array]:
        """Return rounded lengths, and the metric's distances. ``left`` is multiplied by -2."""
        backend = self._backend
        if is_sparse(right.values):
            tile = backend.put(np.ascontiguousarray((right.values @ to_host(left.values).T).T))
        else:
            tile = backend.product(left.values, backend.put(right.values))
        tile += backend.put(right.squares)
        tile += left.squares[:, None]
        steps = self._space.steps(tile) if self._space.is_squared else None
        lengths = np.rint(np.sqrt(tile, out=tile), out=tile)
        return lengths, lengths if steps is None else steps

    def _offer(
        self, tile: Array, bars: Array, ids: Host, owners: Host, lengths: Host, listed: Host
    ) -> None:
        places = np.flatnonzero(tile <= bars)
        offered = to_host(tile.ravel()[places])
        row, column = np.divmod(to_host(places), len(owners))
        offers = Offers(owners[column], offered, ids[row])

        # Where most rows are tied, all pairs would be offered.
        if len(offered) > NEIGHBOURS * len(owners):
            hashes = pair_hash(self._key, offers.owners, offers.partners)
            last_hashes = pair_hash(self._key, owners, listed[:, 0])
            is_kept = not_after(offered, hashes, lengths[column, 0], last_hashes[column])
            offers = Offers(*(array[is_kept] for array in offers))
        self._offers.append(offers)

    def lists(self) -> Lists:
        """Return these rows' neighbours so far, in the back end's own order."""
        return Lists(to_host(self._side.values), to_host(self._side.neighbours))

    def offers(self) -> Offers:
        return Offers(*map(np.concatenate, zip(*self._offers, strict=True)))


def in_order(lists: Lists, ids: Host, key: np.uint64) -> Lists:
    """Sort the lists of the rows with these ``ids``, from the furthest entry to the nearest."""
    order = np.lexsort((pair_hash(key, ids[:, None], lists.ids), lists.lengths))[:, ::-1]
    return Lists(*(np.take_along_axis(array, order, axis=1) for array in lists))
