"""Bray-Curtis of counts: the cityblock distance of two rows, over the sum of their totals.

All those sums are whole, so they have SciPy's bits in any order, and any back end can take them.
Shares and other fractions round as they are added. They are left to SciPy.
"""

import numpy as np

from gpuwedge._core.arrays import Array, Host, Index, asarray_like, spans, to_host
from gpuwedge._distances.bounds import AbsoluteBounds, has_absolute_bounds
from gpuwedge._distances.points import Points
from gpuwedge._distances.preprocess import Scaling
from gpuwedge._distances.tiles import Strip, Tiles, tile_edge


def are_counts(scaling: Scaling, n_features: int) -> bool:
    """Tell whether the values are whole, from 0 up, and small enough for exact sums."""
    largest = scaling.least + scaling.extent
    return scaling.whole and scaling.least >= 0 and 2 * largest * n_features < 2**53


class CountTiles:
    """The `Tiles` of exact lengths. ``points`` have the cityblock metric."""

    dtype = "float64"
    exact = True
    prepared = False

    def __init__(self, points: Points) -> None:
        self._points = points
        self.row_bytes = points.row_bytes
        self.threads = points.threads
        blocks = map(points.block, spans(points.n, tile_edge(points, points.backend)))
        self.totals = np.concatenate([to_host(a.sum(axis=1, dtype=np.float64)) for a in blocks])

        # Small counts can be summed in float32, which is twice as fast.
        bounds = AbsoluteBounds(points) if has_absolute_bounds(points) else None
        self._cityblock: Tiles = bounds if bounds is not None and bounds.exact else points

    def strip(self, rows: Index) -> Strip:
        cityblock = self._cityblock.strip(rows)

        def tile(columns: Index) -> Array:
            sums = cityblock(columns)
            own, others = (asarray_like(self.totals[side], sums) for side in (rows, columns))
            return sums / (own[:, None] + others)

        return tile

    def lengths(self, entries: Host) -> Host:
        return entries

    def pair_lengths(self, first: Host, second: Host) -> Host:
        """Return the lengths of listed pairs."""
        return self._points.pair_lengths(first, second) / (self.totals[first] + self.totals[second])
