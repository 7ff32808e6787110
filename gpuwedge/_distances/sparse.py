"""Sparse rows that stay sparse: their exact lengths, and their lower bounds.

Scaling moves a sparse row's zeros too. Standardizing takes the zeros of feature f to z_f, and row i
is then shifted by a_i and divided by v_i. So the row is a sparse part s_i, plus a *background* of
p_i z + q_i, where p_i = 1 / v_i and q_i = -a_i / v_i. Only s, z, a and v are held.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from gpuwedge._backends.protocol import Backend, SparseRows, Term
from gpuwedge._core.arrays import Array, Host, Index, count, positions
from gpuwedge._distances.metrics import Metric
from gpuwedge._distances.points import Points, RowSums, held
from gpuwedge._distances.preprocess import Scaling
from gpuwedge._distances.tiles import Strip
from gpuwedge._inputs.rows import Rows

_MOST_STORED = 0.06  # the share of stored values above which dense products are faster


def stays_sparse(rows: Rows, metric: Metric) -> bool:
    """Tell whether some rows are measured without writing out their zeros."""
    sparse = rows.is_sparse and rows.stored < _MOST_STORED * rows.n * rows.d
    return sparse and metric.term != Term.CAPPED


def points_of(
    rows: Rows, metric: Metric, scaling: Scaling, backend: Backend, ids: Host | None = None
) -> Points:
    """Return the kind of points that suits some rows. Both kinds give the same bits."""
    if stays_sparse(rows, metric):
        return SparsePoints(rows, metric, scaling, backend.host, ids)
    return Points(held(rows, backend), metric, scaling, backend, ids)


class SparsePoints(Points):
    """Points that are summed on the host. Without its tuned kernels, a few are written out."""

    def __init__(
        self,
        rows: Rows,
        metric: Metric,
        scaling: Scaling,
        backend: Backend,
        ids: Host | None = None,
    ) -> None:
        self._kernels = backend.shortcuts
        # Row lengths under standardizing need every feature, so they are measured on dense blocks.
        self._dense_rows = self._kernels is None or (
            scaling.spread is not None and (metric.unit_rows or metric.relative)
        )
        super().__init__(rows, metric, scaling, backend, ids)

    def _row_length(self, rows: Rows) -> int:
        return rows.d if self._dense_rows else 1 + 4 * rows.stored // rows.n

    def _make_resident(self) -> None:
        return None

    def _coordinates(self, span: slice, shifts: Host | None, divisors: Host | None) -> SparseRows:
        """Return some rows, followed by a row of zeros."""
        stored, scaling, zeros = self._rows.sparse(span), self.scaling, np.empty(0)
        values = (stored.data != 0) * 1.0 if self.metric.of_sets else stored.data * scaling.scale
        if scaling.shift is not None and scaling.spread is not None:
            values = (values - scaling.shift[stored.indices]) / scaling.spread[stored.indices]
            zeros = (0.0 - scaling.shift) / scaling.spread
        if shifts is not None:
            values -= np.repeat(shifts, np.diff(stored.indptr))
        if divisors is not None:
            values /= np.repeat(divisors, np.diff(stored.indptr))
        return SparseRows(
            np.append(stored.indptr, stored.nnz).astype(np.int64),
            stored.indices.astype(np.int64),
            np.append(values, 0.0),
            zeros,
            np.append(np.zeros(count(span)) if shifts is None else shifts, 0.0),
            np.append(np.ones(count(span)) if divisors is None else divisors, 1.0),
            self.d,
        )

    @cached_property
    def coordinates(self) -> SparseRows:
        """All rows, followed by a row of zeros."""
        return self._coordinates(slice(0, self.n), self._row_shift, self._row_divisor)

    def _row_sums(self, span: slice) -> tuple[Callable[[], Host], RowSums]:
        kernels, size = self._kernels, count(span)
        if kernels is None or self._dense_rows:
            return super()._row_sums(span)

        def total(shifts: Host | None, divisors: Host | None, term: Term) -> Host:
            rows = self._coordinates(span, shifts, divisors)
            return kernels.sparse_sums(rows, np.arange(size), np.full(size, size), term)

        def least() -> Host:
            return self._rows.sparse(span).min(axis=1).toarray().ravel() * self.scaling.scale

        return least, total

    def strip(self, rows: Index) -> Strip:
        if self._kernels is None:
            return super().strip(rows)
        first = positions(rows)[:, None]

        def total(second: Host, term: Term) -> Host:
            i, j = (end.ravel() for end in np.broadcast_arrays(first, second))
            sums = np.empty(len(i))
            self._pair_sums(i, j, term, sums)
            return sums.reshape(len(first), -1)

        def tile(columns: Index) -> Array:
            second = positions(columns)
            return self._lengths_of(partial(total, second), first, second)

        return tile

    def _pair_sums(self, i: Host, j: Host, term: Term, out: Host) -> None:
        if self._kernels is None:
            super()._pair_sums(i, j, term, out)
        else:
            out[:] = self._kernels.sparse_sums(self.coordinates, i, j, term)


class SparseBounds:
    """The `Tiles` of lower bounds on sums of squares, from a sparse product in float64.

    The squared distance is n_i + n_j - 2 x_i . x_j, with squared norms n. The inner product is that
    of the sparse parts, plus four terms for the backgrounds. Let m_i = |s_i| + |p_i z| + |q_i| √d,
    which exceeds every length that enters for row i. No sum has more than d terms. So with unit
    roundoff u, this formula and the exact sum each err by at most (d + 32) u (m_i + m_j)². Each
    row's margin of 4 (d + 32) u m_i² covers both. Small whole numbers need none.
    """

    dtype = "float64"
    prepared = False

    def __init__(self, points: SparsePoints) -> None:
        self._points, scaling, metric = points, points.scaling, points.metric
        largest = abs(scaling.least) + scaling.extent
        plain = scaling.whole and not (metric.unit_rows or metric.relative)
        self.exact = plain and 4 * largest**2 * points.d <= 2.0**50
        self.threads = points.threads
        self.row_bytes = 16

    @cached_property
    def _operands(self) -> tuple[Array, Host, Host]:
        """The sparse parts, and two thin matrices whose product holds all the other terms."""
        from scipy import sparse

        points, n = self._points, self._points.n
        indptr, indices, values, zeros, shifts, divisors, d = points.coordinates
        owner = np.repeat(np.arange(n + 1), np.diff(indptr))
        z = zeros[indices] if len(zeros) else 0.0
        parts = values[:-1] - (z - shifts[owner]) / divisors[owner]
        squares, with_z, with_one = (np.bincount(owner, parts * by, n) for by in (parts, z, 1.0))
        # A background that all rows share cancels.
        weights = np.column_stack([1 / divisors, -shifts / divisors])[:n] * points.metric.unit_rows
        inner = np.array([[zeros @ zeros, zeros.sum()], [zeros.sum(), d]])
        mixed = np.column_stack([with_z, with_one]) + weights @ inner / 2
        norms = squares + 2 * np.vecdot(mixed, weights)
        if not self.exact:
            reach = np.sqrt(squares) + np.abs(weights) @ np.sqrt(np.diagonal(inner))
            norms -= 4 * (d + 32) * (2.0**-53 * reach**2 + 2.0**-1070)
        if d > len(indices):  # SciPy's transpose holds an entry for each feature
            indices, d = np.unique(indices, return_inverse=True)[1], len(indices) + 1
        return (
            sparse.csr_array((parts, indices, indptr[:-1]), shape=(n, d)),
            np.column_stack([-2 * mixed, -2 * weights, norms, np.ones(n)]),
            np.column_stack([weights, mixed, np.ones(n), norms]),
        )

    def strip(self, rows: Index) -> Strip:
        points, (parts, left, right) = self._points, self._operands
        turned, kernels = (-2 * parts[rows]).T.tocsr(), points.backend.shortcuts

        def tile(columns: Index) -> Array:
            total = right[columns] @ left[rows].T
            if kernels is None:
                total += (parts[columns] @ turned).toarray()
            else:
                kernels.add_product(parts[columns], turned, total)
            total = total.T
            if points.norms is not None:
                total = points.normalized(total, positions(rows)[:, None], positions(columns))
            return total

        return tile

    def lengths(self, entries: Host) -> Host:
        lengths = np.sqrt(entries) if self._points.metric.rooted else entries
        return lengths if self.exact else lengths * (1 - 2.0**-50)
