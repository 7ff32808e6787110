"""Cheap lower bounds on lengths, which rule out most pairs.

Squared distances, from one matrix product
------------------------------------------
With centred rows x and squared norms n, the operands are [-2x, a, 1] and [x, 1, a], where
a = n - margin. Their product is the squared distance less both margins. For d features and unit
roundoff u, rounding moves it by at most (3d + 16) u (n_i + n_j): 4u from rounding the rows, d u
from the norms, and 2(d + 2) u from the product in any order of summation. The margin covers that,
so every entry is below the exact sum. Very long rows are cut into chunks, which keeps d small.

A device with TF32 cuts each operand by a relative t = 2**-10 first. That moves the inner product by
at most (2t + t²)(n_i + n_j), and the norms by t (n_i + n_j). Its additions may truncate rather than
round, for which the margin has another 4(d + 2) u.

Small whole numbers need no margin: nothing is rounded, and entries are the exact sums. Under TF32
their product is taken in float64.

Cityblock, Chebyshev and Bray-Curtis, from float32 kernels
----------------------------------------------------------
The Bray-Curtis distance is sum |x - y| over sum |x + y|. The second is at most the sum of both
rows' absolute values, and equals it where no value is negative.

Far clusters, without measuring their pairs
-------------------------------------------
Take two *cells* of rows, and the line through a point in each. No two rows are closer than their
projections on that line are. So a row is at least as far from the other cell as its projection is
from that cell's nearest one. For far clusters this bound is tight.

With d features, unit roundoff u and no coordinate above m, an inner product errs by at most
(d + 2) u d m². A gap takes four, and a margin of five covers those and the subtractions.
"""

import math
from functools import cached_property, partial

import array_api_compat
import numpy as np

from gpuwedge._backends.protocol import ABSOLUTE_CHUNK, Term
from gpuwedge._core.arrays import (
    Array,
    Host,
    Index,
    cast,
    groups_of,
    namespace,
    positions,
    spans,
    take_columns,
    take_rows,
    to_host,
)
from gpuwedge._core.threads import checkpoint, run_tasks
from gpuwedge._distances.points import Points
from gpuwedge._distances.tiles import Strip, fill, tile_edge

_NARROW = 2048  # features that one product takes
_CHUNK = 256, 1024  # features a product where there are more
_CENTRE_ROWS = 33
_UNDERFLOW = 2.0**-120  # above what flushing one product to zero can lose


def has_lower_bounds(points: Points) -> bool:
    """Tell whether the metric's sums are sums of squares. On binary data all are."""
    binary = points.scaling.whole and points.scaling.extent <= 1
    return points.metric.is_product or (binary and points.metric.term != Term.LARGEST)


class LowerBounds:
    """The `Tiles` of lower bounds, at the precision of "float32" or "float64"."""

    def __init__(self, points: Points, precision: str) -> None:
        self._points = points
        d, scaling = points.d, points.scaling
        # The margin grows with the chunk, and the gaps between distances shrink as 1 / √d.
        chunk = d if d <= _NARROW else int(np.clip(2**18 // math.isqrt(d), *_CHUNK))
        self._chunks = list(spans(d, chunk))
        width = self._chunks[0].stop
        roundoff = float(np.finfo(precision).eps) / 2
        extent = 2.0 if points.metric.unit_rows else scaling.extent
        whole = scaling.whole and not (points.metric.unit_rows or points.metric.relative)
        # Sums below 2**50 also have distinct square roots.
        self.exact = whole and 4 * extent**2 <= min(1 / (roundoff * width), 2.0**50 / d)
        margin = (3 * width + 16) * roundoff + (d + 256) * 2.0**-56
        if precision == "float32" and (cut := points.backend.product_error):
            margin += 3.01 * cut + 4 * (width + 2) * roundoff
            precision = "float64" if self.exact else precision
        self._precision, self._kept = precision, 1.0 if self.exact else 1 - margin
        self._floor = 0.0 if self.exact else (width + 2) * _UNDERFLOW
        exponent = math.frexp(extent)[1]
        self._scale = 1.0 if -20 <= exponent <= 40 else 2.0 ** min(20 - exponent, 300)
        plain = len(self._chunks) == 1 and points.norms is None
        self.dtype = precision if plain else "float64"
        self.row_bytes = 24 * width
        self.threads = points.threads
        self._operands: Array | None = None
        self._matrix: Array | None = None

    def prepare(self, reused: bool, progress: bool | None) -> None:
        """Keep what later tiles need, if it fits. ``reused``: any pair may be asked for again."""
        points, backend = self._points, self._points.backend
        n, d, room = points.n, points.d, backend.memory // 2
        like = self._centre
        if not array_api_compat.is_writeable_array(like):
            return
        xp, place = namespace(like), array_api_compat.device(like)
        if len(self._chunks) > 1:
            # Beside such long rows the matrix is small, and rescans would read them all again.
            if self._matrix is None and reused and 2 * n <= d and 8 * n * n <= room:
                matrix = xp.empty((n, n), dtype=xp.float64, device=place)

                def write(rows: slice, columns: slice, tile: Array) -> None:
                    matrix[rows, columns] = tile

                fill(write, self, slice(0, n), slice(0, n), backend, progress)
                self._matrix = matrix
        elif self._operands is None and n * (d + 2) * np.dtype(self._precision).itemsize <= room:
            operands = xp.empty((n, d + 2), dtype=getattr(xp, self._precision), device=place)

            def convert(span: slice) -> None:
                operands[span, :] = self._operand(span)

            step = tile_edge(self, backend) * max(1, 400 // d)
            for _ in run_tasks(convert, spans(n, step), self.threads):
                pass
            self._operands = operands

    @property
    def prepared(self) -> bool:
        return self._operands is not None or self._matrix is not None

    @property
    def holds_matrix(self) -> bool:
        """Whether `prepare` has paid for a whole pass over the data."""
        return self._matrix is not None

    def release(self) -> None:
        """Give back the memory that `prepare` took."""
        self._operands = self._matrix = None

    @cached_property
    def _centre(self) -> Array:
        """A median of a few rows. Outliers do not move it, and it is one of the data's values."""
        points = self._points
        chosen = np.unique(np.linspace(0, points.n - 1, _CENTRE_ROWS).astype(np.int64))
        parts = []
        for columns in spans(points.d, points.backend.memory // (100 * len(chosen)) + 256):
            block = cast(points.block(chosen, columns), "float64")
            parts.append(namespace(block).sort(block, axis=0)[len(chosen) // 2, :] + 0.0)
        return namespace(parts[0]).concat(parts)

    def _centred(self, index: Index, chunk: slice) -> tuple[Array, Array]:
        """Return a chunk of some rows, and their squared norms less the margin."""
        block, centre = self._points.block(index, chunk), self._centre[chunk]
        xp = namespace(block)
        short = block.dtype in (xp.float32, xp.uint8, xp.int8, xp.int16)
        if short and self._scale == 1 and self._points.uniform:
            x = cast(block, self._precision) - cast(centre, self._precision)
        else:
            x = cast(block, "float64") - centre
            x = cast(x if self._scale == 1 else x * self._scale, self._precision)
        # Elsewhere vecdot may be a matrix product, at less than full precision.
        squares = np.vecdot(x, x) if xp is np else xp.sum(x * x, axis=1)
        return x, squares[:, None] * self._kept - self._floor

    def _operand(self, index: Index) -> Array:
        """Return [x, 1, a] of rows that are one chunk."""
        if self._operands is not None:
            return take_rows(self._operands, index)
        x, norms = self._centred(index, self._chunks[0])
        return namespace(x).concat([x, namespace(x).ones_like(norms), norms], axis=1)

    def _long_tile(self, rows: Index, columns: Index) -> Array:
        """Sum the chunks' products and norms apart, in float64, which spares copying them."""
        same = np.array_equal(positions(rows), positions(columns))
        sums: list[Array] = []
        for chunk in self._chunks:
            checkpoint()
            left, row_norms = self._centred(rows, chunk)
            right, theirs = (left, row_norms) if same else self._centred(columns, chunk)
            terms = self._points.backend.product(left, right), row_norms, theirs
            if sums:
                for at, term in enumerate(terms):
                    sums[at] += term
            else:
                sums = [namespace(a).astype(a, namespace(a).float64, copy=True) for a in terms]
        products, row_norms, theirs = sums
        return products * -2.0 + row_norms + theirs.T

    def _short_strip(self, rows: Index) -> Strip:
        right = self._operand(rows)
        left = namespace(right).concat(
            [right[:, :-2] * -2.0, right[:, -1:], right[:, -2:-1]], axis=1
        )
        return lambda columns: self._points.backend.product(left, self._operand(columns))

    def strip(self, rows: Index) -> Strip:
        if self._matrix is not None:
            held = take_rows(self._matrix, rows)
            return lambda columns: take_columns(held, columns)
        sums = partial(self._long_tile, rows) if len(self._chunks) > 1 else self._short_strip(rows)
        if self._points.norms is None:
            return sums
        first = positions(rows)[:, None]
        return lambda columns: self._points.normalized(
            cast(sums(columns), "float64"), first, positions(columns)
        )

    def lengths(self, entries: Host) -> Host:
        sums = entries.astype(np.float64) / self._scale**2
        lengths = np.sqrt(sums) if self._points.metric.rooted else sums
        return lengths if self.exact else lengths * (1 - 2.0**-50)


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
        self.exact = scaling.whole and small and not bray_curtis  # see `CountTiles`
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


_MOST_CELLS = 256
_CELL_CENTRE_ROWS = 64


def has_gaps(points: Points, n_cells: int) -> bool:
    """Tell whether the lengths are Euclidean, and the cells few enough."""
    fits = 32 * n_cells * (points.n + points.d) <= points.backend.memory
    few = n_cells <= min(_MOST_CELLS, points.n // _CELL_CENTRE_ROWS)
    return points.metric.is_product and points.norms is None and few and fits


class Gaps:
    """The bound from each row to each cell. ``cells`` has each row's cell, counted from 0."""

    def __init__(self, points: Points, cells: Host) -> None:
        backend, d, members = (
            points.backend,
            points.d,
            [cell_rows for _, cell_rows in groups_of(cells)],
        )
        edge = tile_edge(points, backend)
        samples = (
            to_host(points.block(cell_rows[: min(edge, _CELL_CENTRE_ROWS)]))
            for cell_rows in members
        )
        centres = backend.put(np.stack([rows.mean(axis=0, dtype=np.float64) for rows in samples]))
        products, largest = np.empty((points.n, len(members))), 0.0
        for span in spans(points.n, edge):
            block = cast(points.block(span), "float64")
            products[span] = to_host(backend.product(block, centres))
            largest = max(largest, float(namespace(block).max(namespace(block).abs(block))))
        # Entry (x, h) becomes the projection of row x on the line from its own cell to cell h.
        products -= products[np.arange(points.n), cells, None]
        furthest = np.stack([products[cell_rows].max(axis=0) for cell_rows in members])
        margin = 5 * (d + 2) * 2.0**-53 * d * largest**2
        spacing = np.sqrt(to_host(backend.tile_sums(centres, centres, Term.SQUARE))) + 1e-150
        gaps = np.maximum(-furthest.T[cells] - products - margin, 0) / spacing[cells]
        gaps *= 1 - (d + 16) * 2.0**-52
        self._lengths = gaps if points.metric.rooted else gaps * gaps
        self._leaders = np.array([cell_rows[0] for cell_rows in members])

    def to_other_groups(self, groups: Host) -> Host:
        """Return each row's bound to all rows of other groups. A group is a union of cells."""
        apart = groups[:, None] != groups[self._leaders]
        return self._lengths.min(axis=1, where=apart, initial=np.inf)
