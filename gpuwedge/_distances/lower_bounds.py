"""Lower bounds on squared distances, from one matrix product.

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
"""

import math
from functools import cached_property, partial

import array_api_compat
import numpy as np

from gpuwedge._backends.protocol import Term
from gpuwedge._core.arrays import (
    Array,
    Host,
    Index,
    cast,
    namespace,
    positions,
    spans,
    take_columns,
    take_rows,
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
            left, own = self._centred(rows, chunk)
            right, theirs = (left, own) if same else self._centred(columns, chunk)
            terms = self._points.backend.product(left, right), own, theirs
            if sums:
                for at, term in enumerate(terms):
                    sums[at] += term
            else:
                sums = [namespace(a).astype(a, namespace(a).float64, copy=True) for a in terms]
        products, own, theirs = sums
        return products * -2.0 + own + theirs.T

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
