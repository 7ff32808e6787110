"""Running lists of least entries: thresholds on the device, the few survivors on the host."""

import numpy as np

from gpuwedge._backends.protocol import Side
from gpuwedge._core.arrays import Array, Host, asarray_like, namespace, take_rows, to_host
from gpuwedge._core.order import pair_hash, sort_edges


def select(tile: Array, rows: Side, columns: Side, key: np.uint64) -> None:
    """Offer a tile's entries to the lists of both sides, which are in falling order."""
    xp = namespace(tile)
    if np.isin(to_host(rows.groups), to_host(columns.groups)).any():
        same = rows.groups[:, None] == columns.groups[None, :]
        tile = xp.where(
            same, asarray_like(np.full(1, np.inf, np.asarray(rows.values).dtype), tile), tile
        )
    _offer(tile, rows, columns, key, transposed=False)
    if columns.values is not None:
        _offer(tile, columns, rows, key, transposed=True)


def _offer(tile: Array, side: Side, other: Side, key: np.uint64, transposed: bool) -> None:
    xp = namespace(tile)
    values, neighbours = np.asarray(side.values), np.asarray(side.neighbours)
    width = values.shape[1]
    limit = np.minimum(values[:, 0], np.finfo(values.dtype).max)

    def passing() -> Array:
        bar = asarray_like(limit, tile)
        return xp.reshape(tile <= (bar[None, :] if transposed else bar[:, None]), (-1,))

    mask = passing()
    if other.ids.shape[0] > width and int(xp.count_nonzero(mask)) > 3 * values.size:
        ordered = xp.sort(tile.T if transposed else tile, axis=1, stable=False)
        limit = np.minimum(limit, np.maximum(to_host(ordered[:, width - 1]), 0))
        mask = passing()
    hits = to_host(xp.nonzero(mask)[0])
    if hits.size:
        found = np.maximum(to_host(take_rows(xp.reshape(tile, (-1,)), hits)), 0)
        owner, partner = np.divmod(hits, tile.shape[1])[:: -1 if transposed else 1]
        ids, others = to_host(side.ids), to_host(other.ids)
        merge_entries(values, neighbours, ids, owner, found, others[partner], key)


def merge_entries(
    values: Host,
    neighbours: Host,
    ids: Host,
    owner: Host,
    found: Host,
    partner: Host,
    key: np.uint64,
) -> None:
    """Add entries (``owner``, ``found``, ``partner``) to lists, and leave those in falling order.

    An entry that a list holds already is kept once.
    """
    width = values.shape[1]
    old = np.nonzero(neighbours >= 0)
    owner = np.concatenate([old[0], owner]).astype(np.min_scalar_type(len(ids)))
    found = np.concatenate([values[old], found])
    partner = np.concatenate([neighbours[old], partner])
    order = sort_edges(found, lambda at: pair_hash(key, ids[owner[at]], partner[at]))
    order = order[np.argsort(owner[order], kind="stable")]
    owner, found, partner = owner[order], found[order], partner[order]
    fresh = np.ones(len(owner), bool)
    fresh[1:] = (owner[1:] != owner[:-1]) | (partner[1:] != partner[:-1])
    owner, found, partner = owner[fresh], found[fresh], partner[fresh]
    sizes = np.bincount(owner, minlength=len(ids))
    rank = np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]
    kept = rank < width
    place = owner[kept], width - 1 - rank[kept]
    values[:], neighbours[:] = np.inf, -1
    values[place], neighbours[place] = found[kept], partner[kept]
