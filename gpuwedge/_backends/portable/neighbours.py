"""The steps of a graph in Array API code: products, exact sums, lists and spanning forests."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gpuwedge._backends.ordered import ordered_sum
from gpuwedge._backends.protocol import Side, Term
from gpuwedge._core.arrays import (
    Array,
    Host,
    asarray_like,
    cast,
    namespace,
    spans,
    take_rows,
    to_host,
)
from gpuwedge._core.components import contract, lightest_edges
from gpuwedge._core.order import pair_hash, sort_edges
from gpuwedge._core.threads import checkpoint

_TF32 = 2.0**-10


class Product:
    """``left @ right.T`` on the device that ``put`` leads to.

    TF32 keeps 11 bits of each operand, and callers allow for that. A device that keeps fewer
    multiplies in float64 instead.
    """

    def __init__(self, put: Callable[[Host], Array]) -> None:
        self._put = put

    def __call__(self, left: Array, right: Array) -> Array:
        xp = namespace(left)
        if xp is not np and left.dtype == xp.float32 and self._measured_error is None:
            return cast(cast(left, "float64") @ cast(right, "float64").T, "float32")
        return left @ right.T

    @property
    def error(self) -> float:
        """See `Backend.product_error`."""
        return self._measured_error or 0.0

    @cached_property
    def _measured_error(self) -> float | None:
        if isinstance(self._put(np.zeros(1, np.float32)), np.ndarray) or self._keeps(2.0**-20):
            return 0.0
        return _TF32 if self._keeps(_TF32) else None

    def _keeps(self, digit: float) -> bool:
        """Tell whether a binary digit of this size survives a product."""
        probe = np.full((256, 256), 1 + digit, np.float32)
        product = self._put(probe) @ self._put(np.eye(256, dtype=np.float32)).T
        xp = namespace(product)
        if product.dtype != xp.float32:  # PyTorch's autocast returns a shorter type
            return False
        return not to_host(xp.any(product != float(probe[0, 0])))


_CHUNK = 2**17  # float64 differences held at a time: they stay in the cache


def _reduce(difference: Array, term: Term) -> Array:
    xp = namespace(difference)
    if term == Term.SQUARE:
        return ordered_sum(difference * difference)
    if term == Term.ABSOLUTE:
        return ordered_sum(xp.abs(difference))
    if term == Term.LARGEST:
        return xp.max(xp.abs(difference), axis=0)
    if term == Term.CAPPED:
        size = xp.where(xp.isnan(difference), xp.zeros_like(difference), xp.abs(difference))
        return ordered_sum(xp.minimum(size, xp.ones_like(size)))
    if term == Term.PRESENT:
        return xp.sum(cast(~xp.isnan(difference), "float64"), axis=0)
    return xp.sum(cast(difference != 0, "float64"), axis=0)


def _features_first(block: Array) -> Array:
    if isinstance(block, np.ndarray):
        return block.T.astype(np.float64, order="C")
    return cast(block, "float64").T


def _pairs_at_once(block: Array) -> int:
    """Other libraries add a long row in a Python loop, which several pairs must share."""
    return max(1 if isinstance(block, np.ndarray) else 32, _CHUNK // block.shape[1])


def tile_sums(left: Array, right: Array, term: Term) -> Array:
    """Return the exact sum for each row of ``left`` with each row of ``right``."""
    xp = namespace(left)
    pairs = _pairs_at_once(left)
    left = _features_first(left)
    strips = []
    for columns in spans(right.shape[0], pairs):
        others = _features_first(right[columns, :])[:, None, :]
        pieces = []
        for rows in spans(left.shape[1], pairs // others.shape[2]):
            checkpoint()
            pieces.append(_reduce(left[:, rows, None] - others, term))
        strips.append(xp.concat(pieces, axis=0))
    return xp.concat(strips, axis=1)


def pair_sums(left: Array, right: Array, i: Host, j: Host, term: Term) -> Host:
    """Return the exact sum for each pair ``left[i]``, ``right[j]``."""
    pieces = []
    for span in spans(len(i), _pairs_at_once(left)):
        first, second = take_rows(left, i[span]), take_rows(right, j[span])
        pieces.append(_reduce((cast(first, "float64") - cast(second, "float64")).T, term))
    return to_host(namespace(left).concat(pieces))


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
        offered = np.maximum(to_host(take_rows(xp.reshape(tile, (-1,)), hits)), 0)
        owner, partner = np.divmod(hits, tile.shape[1])[:: -1 if transposed else 1]
        ids, others = to_host(side.ids), to_host(other.ids)
        merge_entries(values, neighbours, ids, owner, offered, others[partner], key)


def merge_entries(
    values: Host,
    neighbours: Host,
    ids: Host,
    owner: Host,
    offered: Host,
    partner: Host,
    key: np.uint64,
) -> None:
    """Add entries (``owner``, ``offered``, ``partner``) to lists, and leave those in falling order.

    An entry that a list holds already is kept once.
    """
    width = values.shape[1]
    old = np.nonzero(neighbours >= 0)
    owner = np.concatenate([old[0], owner]).astype(np.min_scalar_type(len(ids)))
    offered = np.concatenate([values[old], offered])
    partner = np.concatenate([neighbours[old], partner])
    order = sort_edges(offered, lambda at: pair_hash(key, ids[owner[at]], partner[at]))
    order = order[np.argsort(owner[order], kind="stable")]
    owner, offered, partner = owner[order], offered[order], partner[order]
    fresh = np.ones(len(owner), bool)
    fresh[1:] = (owner[1:] != owner[:-1]) | (partner[1:] != partner[:-1])
    owner, offered, partner = owner[fresh], offered[fresh], partner[fresh]
    sizes = np.bincount(owner, minlength=len(ids))
    rank = np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]
    kept = rank < width
    place = owner[kept], width - 1 - rank[kept]
    values[:], neighbours[:] = np.inf, -1
    values[place], neighbours[place] = offered[kept], partner[kept]


def successive_forests(pairs: Host, n: int, k: int) -> Host:
    """Return which of k successive minimum spanning forests takes each sorted edge, or 0."""
    layers = np.zeros(len(pairs), np.int32)
    for layer in range(1, k + 1):
        live = np.flatnonzero(layers == 0)
        a, b, size = pairs[:, 0][live], pairs[:, 1][live], n
        while live.size:
            best = lightest_edges(a, b, size)
            movers = np.flatnonzero(best < len(a))
            layers[live[best[movers]]] = layer
            number, size = contract(a, b, best, movers)
            a, b = number[a], number[b]
            apart = np.flatnonzero(a != b)
            live, a, b = live[apart], a[apart], b[apart]
    return layers
