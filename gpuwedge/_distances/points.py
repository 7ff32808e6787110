"""Rows of numbers under a built-in metric."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from gpuwedge._backends.protocol import Backend, Term
from gpuwedge._core.arrays import (
    Array,
    Host,
    Index,
    asarray_like,
    cast,
    count,
    device_kind,
    groups_of,
    is_lazy,
    is_sparse,
    namespace,
    positions,
    spans,
    to_host,
)
from gpuwedge._core.threads import map_tasks, run_tasks
from gpuwedge._distances.metrics import Metric, set_ratio
from gpuwedge._distances.preprocess import Scaling
from gpuwedge._distances.tiles import Strip
from gpuwedge._inputs.rows import ALL, Rows, is_plain

_PIECE = 2**23  # entries uploaded at a time


def held(rows: Rows, backend: Backend) -> Rows:
    """Return the same rows: on the back end's GPU and in one array, as far as there is room."""
    is_there = all(map(backend.holds, rows.parts))
    if not is_there and device_kind(rows.foreign) == "cuda":
        rows = rows.on_host()
    if not backend.is_gpu:
        return rows
    if is_there and rows.whole is not None:
        return rows.with_values(backend.put(rows.whole))
    if is_there:
        rows = rows.with_parts(backend.put)
    dtype = np.dtype(np.float64)
    if len({str(part.dtype) for part in rows.parts}) == 1:
        dtype = backend.put(rows.take(slice(0, 1), slice(0, 1))).dtype
    size = dtype.itemsize * rows.n * rows.d
    if (is_there and size > backend.memory // 4) or not backend.reserve(size):
        return rows
    whole = namespace(backend.put(np.empty(0))).empty((rows.n, rows.d), dtype=dtype)
    for span in spans(rows.n, min(_PIECE, backend.memory // 64) // rows.d):
        block = backend.put(rows.take(span))
        if not np.can_cast(block.dtype, dtype):  # Dask's chunks need not be what it expects
            return rows
        whole[span] = cast(block, dtype.name)
    return rows.with_values(whole)


_WORK_PER_EDGE = 2**14  # features summed in one task, for each row of the back end's best tile

RowSums = Callable[[Host | None, Host | None, Term], Host]
"""(shifts, divisors, term) -> the sum over each row, less its shift and over its divisor."""


def report(lengths: Array, metric: Metric, scaling: Scaling) -> Array:
    """Convert lengths in coordinates to the metric's own units."""
    if metric.unit_rows:
        return lengths * 0.5
    if metric.term == Term.UNEQUAL:
        return lengths / asarray_like(np.full(1, float(scaling.n_features)), lengths)
    if scaling.spread is None and scaling.scale != 1:
        with np.errstate(over="ignore", under="ignore"):
            for _ in range(metric.degree):
                lengths = lengths / scaling.scale
    return lengths


def undefined_for(metric: Metric, rows: Rows, row: int) -> ValueError:
    """Return the error for a row that has no length to be divided by."""
    fault = "constant" if metric.centred_rows else "all zeros"
    fault += " (an empty network)" if metric.relative else ""
    return ValueError(
        f"metric={metric.name!r} is undefined for {rows.describe_row(row)}, which is {fault}. "
        "Drop that observation, or use 'sqeuclidean'."
    )


class Points:
    """Coordinates on a back end's device, and the exact lengths between them.

    This is also the `Tiles` of exact lengths. ``ids`` number the rows where one may come twice.
    """

    dtype = "float64"
    exact = True
    prepared = False

    def __init__(
        self,
        rows: Rows,
        metric: Metric,
        scaling: Scaling,
        backend: Backend,
        ids: Host | None = None,
    ) -> None:
        self.n, self.d = rows.n, rows.d
        self.metric, self.scaling, self.backend = metric, scaling, backend
        self.row_bytes = 16 * self._row_length(rows)
        self.threads = backend.threads
        self._rows, self._ids = rows, ids
        self._feature_scales = [
            backend.put(a) for a in (scaling.shift, scaling.spread) if a is not None
        ]
        self._row_shift: Host | None = None
        self._row_divisor: Host | None = None
        self.norms: Host | None = None
        """The rows' own sizes, if a length depends on those as well as on the sum."""
        if metric.unit_rows or metric.relative or metric.of_sets:
            shift, norms = np.hstack(map_tasks(self._measure, self._row_spans(), self.threads))
            if metric.unit_rows:
                self._row_shift, self._row_divisor = shift if metric.centred_rows else None, norms
            else:
                self.norms = norms
        scaled = scaling.scale != 1 or scaling.spread is not None
        self._changed = metric.unit_rows or metric.of_sets or scaled
        self.uniform = len({str(part.dtype) for part in rows.parts}) == 1
        """All rows have one dtype."""
        self._resident = self._make_resident()

    def _row_length(self, rows: Rows) -> int:
        """Return the numbers that are read for a typical row."""
        return rows.d

    def _row_spans(self) -> Sequence[slice]:
        room = min(
            self.backend.memory // (4 * self.threads), _WORK_PER_EDGE * self.backend.tile_edge
        )
        return list(spans(self.n, room // self.row_bytes))

    def _scaled(self, index: Index, columns: slice) -> Array:
        block = self.backend.put(self._rows.take(index, columns))
        if self.metric.of_sets:
            return cast(cast(block, "float64") != 0, "uint8")
        block = cast(block, "float64")
        if self.scaling.scale != 1:
            block = block * self.scaling.scale
        if self._feature_scales:
            shift, spread = self._feature_scales
            block = (block - shift[columns]) / spread[columns]
        return block

    def _row_sums(self, span: slice) -> tuple[Callable[[], Host], RowSums]:
        """Return functions for the least value of some rows, and for their sums."""
        block = self._scaled(span, ALL)
        origin = namespace(block).zeros_like(block[:1, :])

        def total(shifts: Host | None, divisors: Host | None, term: Term) -> Host:
            values = block if shifts is None else block - asarray_like(shifts[:, None], block)
            if divisors is not None:
                values = values / asarray_like(divisors[:, None], block)
            return to_host(self.backend.tile_sums(values, origin, term))[:, 0]

        return lambda: to_host(namespace(block).min(block, axis=1)), total

    def _measure(self, span: slice) -> Host:
        """Return the mean and the length of each row, in the fixed order of all sums."""
        (find_least, total), means = self._row_sums(span), None
        if self.metric.of_sets:
            return np.stack([np.zeros(count(span)), total(None, None, Term.SQUARE)])
        if self.metric.centred_rows:
            least = find_least()
            means = least + total(least, None, Term.ABSOLUTE) / self.d
        largest = total(means, None, Term.LARGEST)
        if not largest.all():
            raise undefined_for(self.metric, self._rows, span.start + int(largest.argmin()))
        norms = largest * np.sqrt(total(means, largest, Term.SQUARE))
        return np.stack([np.zeros(count(span)) if means is None else means, norms])

    def _make_resident(self) -> Rows | None:
        """Return all coordinates on the device, if they are there or a copy fits the budget."""
        rows, backend = self._rows, self.backend
        parts = rows.parts if rows.whole is None else [rows.whole]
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

    @property
    def takes_pairs_on_device(self) -> bool:
        """Whether `pair_lengths` can do without the pairs' numbers on the host."""
        in_one = self._resident is not None and self._resident.whole is not None
        plain = self.norms is None and not self.scaling.missing
        return self.backend.is_gpu and in_one and plain

    def _is_self(self, first: Host, second: Host) -> Host:
        return first == second if self._ids is None else self._ids[first] == self._ids[second]

    def _refuse(self, undefined: Host, first: Host, second: Host, why: str) -> None:
        """Raise if the distance between some two different rows is undefined."""
        if (faults := undefined & ~self._is_self(first, second)).any():
            ends = (int(np.broadcast_to(end, faults.shape)[faults][0]) for end in (first, second))
            raise ValueError(
                f"metric={self.metric.name!r} is undefined between "
                f"{' and '.join(map(self._rows.describe_row, ends))}: {why}"
            )

    def normalized(self, sums: Array, first: Host, second: Host) -> Array:
        """Turn sums into the lengths of a metric that has `norms`. The rows' numbers broadcast."""
        assert self.norms is not None
        name, sizes = self.metric.name, (self.norms[first], self.norms[second])
        first_size, other = (asarray_like(size, sums) for size in sizes)
        if self.metric.relative:
            return sums / (first_size * other)
        if name in ("dice", "sokalsneath") and not (sizes[0].all() or sizes[1].all()):
            why = "both are all zeros. Drop such rows, or use 'jaccard'."
            self._refuse(sizes[0] + sizes[1] == 0, first, second, why)
        above, below = set_ratio(name, sums, first_size, other, self.scaling.n_features)
        if name == "russellrao":  # its formula puts a row at some distance from itself
            above = above * asarray_like(1.0 - self._is_self(first, second), sums)
        return above / (below + 1e-300)  # which makes 0 / 0 zero, and changes no whole number

    def _lengths_of(self, total: Callable[[Term], Array], first: Host, second: Host) -> Array:
        """Return lengths, given a function that sums a term over the same pairs."""
        sums = total(self.metric.term)
        if self.norms is not None:
            return self.normalized(sums, first, second)
        if self.scaling.missing:
            shared = total(Term.PRESENT)
            if not float(namespace(shared).min(shared)):
                why = "no column has a value in both. Drop or fill one of those rows."
                self._refuse(to_host(shared) == 0, first, second, why)
            return sums / (shared + 1e-300)
        if self.metric.term == Term.CAPPED:
            return sums / asarray_like(np.full(1, float(self.d)), sums)
        if self.metric.rooted:
            return np.sqrt(sums) if isinstance(sums, np.ndarray) else self.backend.roots(sums)
        return sums

    def strip(self, rows: Index) -> Strip:
        left, first = self.block(rows), positions(rows)[:, None]

        def tile(columns: Index) -> Array:
            total = partial(self.backend.tile_sums, left, self.block(columns))
            return self._lengths_of(total, first, positions(columns))

        return tile

    def lengths(self, entries: Host) -> Host:
        return entries

    def pair_lengths(self, first: Host, second: Host) -> Host:
        """Return the exact lengths of listed pairs."""
        step = _WORK_PER_EDGE * self.backend.tile_edge // (self.row_bytes // 16 + 32)
        step = min(step, max(step // 16, -(-len(first) // self.threads)))
        if self._resident is None:
            step = min(step, self.backend.memory // (4 * self.threads * self.row_bytes))

        def total(term: Term) -> Host:
            sums = np.empty(len(first))

            def compute(span: slice) -> None:
                self._pair_sums(first[span], second[span], term, sums[span])

            for _ in run_tasks(compute, spans(len(first), step), self.threads):
                pass
            return sums

        return self._lengths_of(total, first, second)

    def _pair_sums(self, i: Host, j: Host, term: Term, out: Host) -> None:
        rows, pair_sums = self._resident, self.backend.pair_sums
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
