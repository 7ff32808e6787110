"""Rows of numbers under a built-in metric."""

from collections.abc import Sequence

import numpy as np

from gpuwedge._backends.protocol import Backend, Term
from gpuwedge._core.arrays import (
    Array,
    Host,
    Index,
    asarray_like,
    cast,
    count,
    groups_of,
    is_lazy,
    is_sparse,
    namespace,
    spans,
    to_host,
)
from gpuwedge._core.threads import run_tasks
from gpuwedge._distances.metrics import Metric
from gpuwedge._distances.preprocess import Scaling
from gpuwedge._distances.tiles import Strip
from gpuwedge._inputs.rows import ALL, Rows, is_plain

_WORK_PER_EDGE = 2**14  # features summed in one task, for each row of the back end's best tile


def report(lengths: Array, metric: Metric, scaling: Scaling, n_features: int) -> Array:
    """Convert lengths in coordinates to the metric's own units."""
    if metric.unit_rows:
        return lengths * 0.5
    if metric.term == Term.UNEQUAL:
        return lengths / asarray_like(np.full(1, float(n_features)), lengths)
    if scaling.spread is None and scaling.scale != 1:
        with np.errstate(over="ignore", under="ignore"):
            for _ in range(metric.degree):
                lengths = lengths / scaling.scale
    return lengths


class Points:
    """Coordinates on a back end's device, and the exact lengths between them.

    This is also the `Tiles` of exact lengths.
    """

    dtype = "float64"
    exact = True
    prepared = False

    def __init__(self, rows: Rows, metric: Metric, scaling: Scaling, backend: Backend) -> None:
        self.n, self.d = rows.n, rows.d
        self.metric, self.scaling, self.backend = metric, scaling, backend
        self.row_bytes = 16 * rows.d
        self.threads = backend.threads
        self._rows = rows
        self._row_shift: Host | None = None
        self._row_divisor: Host | None = None
        self.norms: Host | None = None
        if metric.unit_rows or metric.relative:
            measured = list(run_tasks(self._measure, self._row_spans(), self.threads))
            measured.sort(key=lambda found: found[0])
            shift, norms = np.concatenate([found[1] for found in measured], axis=1)
            if metric.relative:
                self.norms = norms
            else:
                self._row_shift, self._row_divisor = shift if metric.centred_rows else None, norms
        self._changed = metric.unit_rows or scaling.scale != 1 or scaling.spread is not None
        self.uniform = len({str(part.dtype) for part in rows.parts}) == 1
        """All rows have one dtype."""
        self._resident = self._make_resident()

    def _row_spans(self) -> Sequence[slice]:
        room = min(
            self.backend.memory // (4 * self.threads), _WORK_PER_EDGE * self.backend.tile_edge
        )
        return list(spans(self.n, room // self.row_bytes))

    def _scaled(self, index: Index, columns: slice) -> Array:
        block = cast(self.backend.put(self._rows.take(index, columns)), "float64")
        if self.scaling.scale != 1:
            block = block * self.scaling.scale
        if self.scaling.shift is not None and self.scaling.spread is not None:
            block = block - asarray_like(self.scaling.shift[columns], block)
            block = block / asarray_like(self.scaling.spread[columns], block)
        return block

    def _measure(self, span: slice) -> tuple[int, Host]:
        """Return the mean and the length of each row, in the fixed order of all sums."""
        block = self._scaled(span, ALL)
        xp = namespace(block)
        origin = self.backend.put(np.zeros((1, self.d)))

        def total(values: Array, term: Term) -> Host:
            return to_host(self.backend.tile_sums(values, origin, term))

        shift = np.zeros((count(span), 1))
        if self.metric.centred_rows:
            least = xp.min(block, axis=1, keepdims=True)
            shift = to_host(least) + total(block - least, Term.ABSOLUTE) / self.d
            block = block - asarray_like(shift, block)
        largest = total(block, Term.LARGEST)
        if not largest.all():
            fault = "constant" if self.metric.centred_rows else "all zeros"
            fault += " (an empty network)" if self.metric.relative else ""
            raise ValueError(
                f"metric={self.metric.name!r} is undefined for "
                f"{self._rows.describe_row(span.start + int(largest.argmin()))}, which is "
                f"{fault}. Drop that observation, or use 'sqeuclidean'."
            )
        norms = largest * np.sqrt(total(block / asarray_like(largest, block), Term.SQUARE))
        return span.start, np.concatenate([shift, norms], axis=1).T

    def _make_resident(self) -> Rows | None:
        """Return all coordinates on the device, if they are there or a copy fits the budget."""
        parts, backend = self._rows.parts, self.backend
        if not self._changed and all(map(self._is_ready, parts)):
            return Rows([backend.put(part) for part in parts], self._rows.names)
        if 8 * self.n * self.d > backend.memory // 4:
            return None
        blocks = [self._make(span, ALL) for span in self._row_spans()]
        if any(block.dtype != blocks[0].dtype for block in blocks):
            blocks = [cast(block, "float64") for block in blocks]
        whole = namespace(blocks[0]).concat(blocks, axis=0)
        xp = namespace(whole)
        return Rows([xp.reshape(xp.reshape(whole, (-1,)), whole.shape)], ["data"])  # row-major

    def _is_ready(self, part: Array) -> bool:
        if is_sparse(part) or is_lazy(part) or part.ndim != 2 or not self.backend.holds(part):
            return False
        part = self.backend.put(part)
        return is_plain(part) and (not hasattr(part, "flags") or part.flags.c_contiguous)

    def _make(self, index: Index, columns: slice) -> Array:
        if not self._changed:
            return self.backend.put(self._rows.take(index, columns))
        block = self._scaled(index, columns)
        if self._row_shift is not None:
            block = block - asarray_like(self._row_shift[index][:, None], block)
        if self._row_divisor is not None:
            block = block / asarray_like(self._row_divisor[index][:, None], block)
        return block

    def block(self, index: Index, columns: slice = ALL) -> Array:
        """Return coordinates, in a dtype that converts to float64 as the exact sums need."""
        if self._resident is None:
            return self._make(index, columns)
        return self._resident.take(index, columns)

    def strip(self, rows: Index) -> Strip:
        left = self.block(rows)

        def tile(columns: Index) -> Array:
            sums = self.backend.tile_sums(left, self.block(columns), self.metric.term)
            if self.norms is not None:
                own, other = (
                    asarray_like(self.norms[rows], sums),
                    asarray_like(self.norms[columns], sums),
                )
                return sums / (own[:, None] * other[None, :])
            return self.backend.roots(sums) if self.metric.rooted else sums

        return tile

    def lengths(self, entries: Host) -> Host:
        return entries

    def pair_lengths(self, first: Host, second: Host) -> Host:
        """Return the exact lengths of listed pairs."""
        sums = np.empty(len(first))
        step = _WORK_PER_EDGE * self.backend.tile_edge // (self.d + 32)
        step = min(step, max(step // 16, -(-len(first) // self.threads)))
        if self._resident is None:
            step = min(step, self.backend.memory // (4 * self.threads * self.row_bytes))

        def compute(span: slice) -> None:
            self._pair_sums(first[span], second[span], sums[span])

        for _ in run_tasks(compute, spans(len(first), step), self.threads):
            pass
        if self.norms is not None:
            return sums / (self.norms[first] * self.norms[second])
        return np.sqrt(sums) if self.metric.rooted else sums

    def _pair_sums(self, i: Host, j: Host, out: Host) -> None:
        rows, term, pair_sums = self._resident, self.metric.term, self.backend.pair_sums
        if rows is None:
            (left, i), (right, j) = (np.unique(end, return_inverse=True) for end in (i, j))
            out[:] = pair_sums(self.block(left), self.block(right), i, j, term)
        elif len(rows.parts) == 1:
            out[:] = pair_sums(rows.parts[0], rows.parts[0], i, j, term)
        else:
            for code, where in groups_of(rows.part_of(i) * len(rows.parts) + rows.part_of(j)):
                a, b = divmod(code, len(rows.parts))
                ends = i[where] - rows.starts[a], j[where] - rows.starts[b]
                out[where] = pair_sums(rows.parts[a], rows.parts[b], *ends, term)
