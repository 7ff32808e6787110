"""Lower bounds on the lengths between far clusters, without measuring their pairs.

Take two *cells* of rows, and the line through a point in each. No two rows are closer than their
projections on that line are. So a row is at least as far from the other cell as its projection is
from that cell's nearest one. For far clusters this bound is tight.

With d features, unit roundoff u and no coordinate above m, an inner product errs by at most
(d + 2) u d m². A gap takes four, and a margin of five covers those and the subtractions.
"""

import numpy as np

from gpuwedge._backends.protocol import Term
from gpuwedge._core.arrays import Host, cast, groups_of, namespace, spans, to_host
from gpuwedge._distances.points import Points
from gpuwedge._distances.tiles import tile_edge

_MOST_CELLS = 256
_CENTRE_ROWS = 64


def has_gaps(points: Points, n_cells: int) -> bool:
    """Tell whether the lengths are Euclidean, and the cells few enough."""
    fits = 32 * n_cells * (points.n + points.d) <= points.backend.memory
    few = n_cells <= min(_MOST_CELLS, points.n // _CENTRE_ROWS)
    return points.metric.is_product and points.norms is None and few and fits


class Gaps:
    """The bound from each row to each cell. ``cells`` has each row's cell, counted from 0."""

    def __init__(self, points: Points, cells: Host) -> None:
        backend, d, members = points.backend, points.d, [own for _, own in groups_of(cells)]
        edge = tile_edge(points, backend)
        samples = (to_host(points.block(own[: min(edge, _CENTRE_ROWS)])) for own in members)
        centres = backend.put(np.stack([rows.mean(axis=0, dtype=np.float64) for rows in samples]))
        products, largest = np.empty((points.n, len(members))), 0.0
        for span in spans(points.n, edge):
            block = cast(points.block(span), "float64")
            products[span] = to_host(backend.product(block, centres))
            largest = max(largest, float(namespace(block).max(namespace(block).abs(block))))
        # Entry (x, h) becomes the projection of row x on the line from its own cell to cell h.
        products -= products[np.arange(points.n), cells, None]
        furthest = np.stack([products[own].max(axis=0) for own in members])
        margin = 5 * (d + 2) * 2.0**-53 * d * largest**2
        spacing = np.sqrt(to_host(backend.tile_sums(centres, centres, Term.SQUARE))) + 1e-150
        gaps = np.maximum(-furthest.T[cells] - products - margin, 0) / spacing[cells]
        gaps *= 1 - (d + 16) * 2.0**-52
        self._lengths = gaps if points.metric.rooted else gaps * gaps
        self._leaders = np.array([own[0] for own in members])

    def to_other_groups(self, groups: Host) -> Host:
        """Return each row's bound to all rows of other groups. A group is a union of cells."""
        apart = groups[:, None] != groups[self._leaders]
        return self._lengths.min(axis=1, where=apart, initial=np.inf)
