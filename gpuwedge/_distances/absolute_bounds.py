"""Lower bounds on the cityblock, Chebyshev and Bray-Curtis distances, from float32 kernels.

The Bray-Curtis distance is sum |x - y| over sum |x + y|. The second is at most the sum of both
rows' absolute values, and equals it where no value is negative.
"""

from functools import cached_property

import numpy as np

from gpuwedge._backends.protocol import ABSOLUTE_CHUNK, Term
from gpuwedge._core.arrays import Host, Index, spans
from gpuwedge._distances.points import Points
from gpuwedge._distances.tiles import Strip, tile_edge


def has_absolute_bounds(points: Points) -> bool:
    """Tell whether the back end has the kernels, and float32 has the range."""
    term, extent = points.metric.term, points.scaling.extent
    suited = term in (Term.ABSOLUTE, Term.LARGEST) and 2.0**-60 < extent < 2.0**60
    return suited and points.backend.shortcuts is not None


class AbsoluteBounds:
    """The `Tiles` of such bounds. Those of small whole numbers are the exact lengths."""

    dtype = "float64"
    prepared = False

    def __init__(self, points: Points, bray_curtis: bool = False) -> None:
        self._points, self._bray_curtis, scaling = points, bray_curtis, points.scaling
        small = abs(scaling.least) + ABSOLUTE_CHUNK * scaling.extent <= 2**24
        self.exact = scaling.whole and small and (scaling.least >= 0 or not bray_curtis)
        if bray_curtis and not self._sizes.all():  # SciPy's 0 / 0 must come to light
            self.exact = False
        self.row_bytes, self.threads = points.row_bytes, points.threads

    @cached_property
    def _sizes(self) -> Host:
        points = self._points
        blocks = map(points.block, spans(points.n, tile_edge(points, points.backend)))
        return np.concatenate([np.abs(block, dtype=np.float64).sum(axis=1) for block in blocks])

    def strip(self, rows: Index) -> Strip:
        points, kernels = self._points, self._points.backend.shortcuts
        left = points.block(rows)

        def tile(columns: Index) -> Host:
            assert kernels is not None
            sums = kernels.absolute_bounds(
                left, points.block(columns), points.metric.term, self.exact
            )
            if self._bray_curtis:
                sums /= (self._sizes[rows] + 5e-324)[:, None] + self._sizes[columns]
            return sums

        return tile

    def lengths(self, entries: Host) -> Host:
        return entries if self.exact else entries * (1 - 2.0**-50)
