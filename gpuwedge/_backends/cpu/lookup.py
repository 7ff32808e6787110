"""The sums of `batches` by table look-up, which is the method of the Four Russians.

Take the units eight at a time. Their 256 subsets have 256 sums, which make a *table*. A permutation
*picks* one subset of each eight units. So one addition does the work of eight products, in lanes
half as wide as float32's. It needs only integer additions, so it is exact and suits any CPU.

A table's entry is a vector, with a lane for each of 32 columns: a *strip*.

Every regressor is written in zeros and ones. A group's indicator is one such *plane*, and a number
has one for each of its binary digits. ``picks[t, v]`` is the subset of table t in *slot* v. Slots
run over the permutations, then over the planes, then over the regressors.
"""

import math
import threading
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.batches import FEW_EXCEEDANCES, Batch, Coding, PairWeights, RankedColumns
from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.jobs import CountJob, TableJob
from gpuwedge._backends.ordered import LANES
from gpuwedge._backends.permutations import BLOCK, PermutationScheme
from gpuwedge._backends.portable import products
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Host, count, is_sparse, read_only, spans
from gpuwedge._core.threads import checkpoint

_STRIP = 32
_TABLES = 26  # at a time: 416 kB, which stay in the second cache
_LARGEST_SHORT = 2**15 - 1
_DIGITS = 5  # of a regressor, in two's complement
_ALL = 2**_STRIP - 1
_SLOTS = 2560  # in a batch: enough to pay for filling the tables
_MOST_REGRESSORS = LANES  # with more, a sparse product is the faster
_SEGMENT = 2**16  # units whose sums fit int32, whatever their entries
_CALL = 2**23  # look-ups in one call, so that Ctrl-C gets through
_PADDING = 64  # bytes after each table's picks, which keep those out of one set of the cache


class _Picks(NamedTuple):
    picks: Host
    n_regressors: int
    n_planes: int
    width: int
    """The slots of one plane: the permutations, and others up to a multiple of 64."""


class _Columns(NamedTuple):
    """Dense columns in ``bytes`` or in ``shorts``; or else sparse ones in ``shorts``."""

    bytes: Host
    shorts: Host
    unit_step: int
    column_step: int
    indptr: Host
    indices: Host
    n_columns: int


class _Scratch(NamedTuple):
    rows: Host
    tables: Host
    sums: Host
    """int32: a strip's vector for each slot."""


@kernel
def _pick_bits(labels: Host, width: int, picks: Host) -> None:
    for table in range((len(labels) + 7) // 8):
        for at in range(width // 64):
            subsets = simd.spread(np.uint64(0))
            for unit in range(8 * table, min(8 * table + 8, len(labels))):
                subsets = subsets | (simd.spread(labels[unit, at]) & (1 << (unit & 7)))
            simd.store(picks, table * picks.shape[1] + 64 * at, subsets)


@kernel
def _pick_bytes(labels: Host, are_groups: bool, n_planes: int, width: int, picks: Host) -> None:
    """``labels`` is (units, regressors, permutations). Groups count as one regressor's planes."""
    for unit in range(len(labels)):
        bit = np.uint8(1 << (unit & 7))
        for regressor in range(labels.shape[1]):
            values = labels[unit, regressor]
            for plane in range(n_planes):
                out = picks[unit >> 3, (regressor * n_planes + plane) * width :]
                mask = np.uint8(255 if are_groups else 1 << plane)
                wanted = np.uint8(plane if are_groups else 1 << plane)
                for at in range(len(values)):
                    out[at] |= bit if values[at] & mask == wanted else np.uint8(0)


def _picks_of(batch: Batch) -> _Picks:
    width, n_planes = -(-batch.size // 64) * 64, _DIGITS if batch.coding is Coding.NUMBERS else 1
    n_tables = -(-batch.n_units // _STRIP) * _STRIP // 8
    picks = np.zeros((n_tables, batch.n_regressors * n_planes * width + _PADDING), np.uint8)
    if batch.coding is Coding.BITS:
        _pick_bits(np.ascontiguousarray(batch.labels), width, picks)
    else:
        are_groups = batch.coding is Coding.GROUPS
        labels = _as_bytes(batch).view(np.uint8).reshape(batch.n_units, -1, batch.size)
        _pick_bytes(
            labels, are_groups, batch.n_regressors if are_groups else n_planes, width, picks
        )
    return _Picks(picks, batch.n_regressors, n_planes, width)


def _as_bytes(batch: Batch) -> Host:
    return batch.cached(
        "bytes", lambda: np.ascontiguousarray(batch.labels[..., : batch.size], np.int8)
    )


@inline
def _stage(columns: _Columns, first: int, unit: int, stop: int, rows: Host) -> int:
    """Copy a strip of eight units to ``rows``. Return a bound on the sum of any of them."""
    lanes = min(_STRIP, columns.n_columns - first)
    sizes = simd.splat32(np.int16(0))
    for row in range(8):
        at = (unit + row) * columns.unit_step + first * columns.column_step
        if unit + row >= stop or lanes < _STRIP or columns.column_step != 1:
            simd.store(rows, _STRIP * row, simd.splat32(np.int16(0)))
            for lane in range(lanes if unit + row < stop else 0):
                place = np.uint64(at + lane * columns.column_step)
                rows[_STRIP * row + lane] = (
                    columns.bytes[place] if len(columns.bytes) else columns.shorts[place]
                )
        elif len(columns.bytes):
            simd.store(rows, _STRIP * row, simd.extend(simd.load32(columns.bytes, at), np.int16(0)))
        else:
            simd.store(rows, _STRIP * row, simd.load32(columns.shorts, at))
        values = simd.load32(rows, _STRIP * row)
        sizes = sizes + simd.larger(values, simd.splat32(np.int16(0)) - values)
    return simd.fold_max(sizes)


@inline
def _fill(tables: Host, start: int, rows: Host) -> None:
    """Each subset's sum is that of a smaller subset, and one row. The empty one's stays 0."""
    for bit in range(8):
        row = simd.load32(rows, _STRIP * bit)
        for at in range(start, start + (_STRIP << bit), _STRIP):
            simd.store(tables, at + (_STRIP << bit), simd.load32(tables, at) + row)


@inline
def _add_to(sums: Host, slot: int, short: Any, is_first: bool) -> None:
    wide = simd.extend(short, np.int32(0))
    simd.store(sums, _STRIP * slot, wide if is_first else wide + simd.load32(sums, _STRIP * slot))


@inline
def _look_up(picks: Host, first: int, count: int, scratch: _Scratch, is_first: bool) -> None:
    """Add ``count`` tables' picked entries to the sums, four slots at a time."""
    tables, stride = scratch.tables, picks.shape[1]
    for slot in range(0, stride - _PADDING, 4):
        a = b = c = d = simd.splat32(np.int16(0))
        at = first * stride + slot
        for start in range(0, count * 256 * _STRIP, 256 * _STRIP):
            a = a + simd.load32(tables, start + _STRIP * np.intp(simd.item(picks, at)))
            b = b + simd.load32(tables, start + _STRIP * np.intp(simd.item(picks, at + 1)))
            c = c + simd.load32(tables, start + _STRIP * np.intp(simd.item(picks, at + 2)))
            d = d + simd.load32(tables, start + _STRIP * np.intp(simd.item(picks, at + 3)))
            at += stride
        _add_to(scratch.sums, slot, a, is_first)
        _add_to(scratch.sums, slot + 1, b, is_first)
        _add_to(scratch.sums, slot + 2, c, is_first)
        _add_to(scratch.sums, slot + 3, d, is_first)


@inline
def _dense_strip(
    columns: _Columns, first: int, start: int, stop: int, picks: Host, scratch: _Scratch
) -> None:
    """Fill tables for as long as int16 surely holds the sum of their entries, and then use them."""
    count, bound, is_first = 0, 0, True
    for unit in range(start, stop, 8):
        size = _stage(columns, first, unit, stop, scratch.rows)
        if count == _TABLES or bound + size > _LARGEST_SHORT:
            _look_up(picks, unit // 8 - count, count, scratch, is_first)
            count, bound, is_first = 0, 0, False
        _fill(scratch.tables, count * 256 * _STRIP, scratch.rows)
        count, bound = count + 1, bound + size
    _look_up(picks, (stop + 7) // 8 - count, count, scratch, is_first)


@kernel
def _sparse_strip(columns: _Columns, first: int, picks: Host, scratch: _Scratch) -> None:
    """Here a vector's lanes are 32 slots, and each entry is added where its unit is picked."""
    stride, totals = picks.shape[1], scratch.rows.view(np.int32)
    for slot in range(0, stride - _PADDING, 32):
        for lane in range(_STRIP):
            total = simd.splat32(np.int32(0))
            column = min(first + lane, columns.n_columns)
            for entry in range(
                columns.indptr[column], columns.indptr[min(column + 1, columns.n_columns)]
            ):
                unit = columns.indices[np.uint64(entry)]
                subsets = simd.load32(picks, (unit >> 3) * stride + slot)
                # With the unit's bit at the top, a byte is negative as a signed number.
                picked = simd.at_most(subsets << (7 - (unit & 7)), simd.splat32(np.uint8(255)))
                value = simd.splat32(np.int32(columns.shorts[np.uint64(entry)]))
                total = total + simd.masked(picked, value)
            simd.store(totals, 0, total)
            for at in range(32):
                scratch.sums[np.uint64(_STRIP * (slot + at) + lane)] = totals[at]


@kernel
def _strip_sums(
    columns: _Columns, first: int, start: int, stop: int, batch: _Picks, scratch: _Scratch
) -> None:
    """Sum a strip over some units. The sums end up in the slots of each regressor's first plane."""
    if len(columns.indptr):
        _sparse_strip(columns, first, batch.picks, scratch)
    else:
        _dense_strip(columns, first, start, stop, batch.picks, scratch)
    plane = _STRIP * batch.width
    for regressor in range(batch.n_regressors if batch.n_planes > 1 else 0):
        for at in range(regressor * _DIGITS * plane, (regressor * _DIGITS + 1) * plane, _STRIP):
            total = simd.splat32(np.int32(0)) - simd.load32(
                scratch.sums, at + (_DIGITS - 1) * plane
            )
            for digit in range(_DIGITS - 2, -1, -1):
                total = total + total + simd.load32(scratch.sums, at + digit * plane)
            simd.store(scratch.sums, at, total)


@kernel
def _column_sums(
    columns: _Columns,
    first: int,
    start: int,
    stop: int,
    batch: _Picks,
    scratch: _Scratch,
    out: Host,
) -> None:
    """Add one strip's sums to ``out``, which is (its columns, regressors, permutations)."""
    _strip_sums(columns, first, start, stop, batch, scratch)
    for regressor in range(out.shape[1]):
        for begin in range(0, out.shape[2], 64):
            sums = scratch.sums[_STRIP * (regressor * batch.n_planes * batch.width + begin) :]
            for lane in range(len(out)):
                totals = out[lane, regressor, begin : begin + 64]
                for at in range(len(totals)):
                    totals[at] += sums[np.uint64(_STRIP * at + lane)]


@kernel
def _triangle_form(
    lower: _Columns, begin: int, end: int, batch: _Picks, scratch: _Scratch, out: Host
) -> None:
    """Add to z'Wz the strips from one unit to another. A strip's sums count where z picks it."""
    picks = batch.picks
    for first in range(begin, end, _STRIP):
        _strip_sums(lower, first, first, lower.n_columns, batch, scratch)
        for regressor in range(batch.n_regressors):
            start = regressor * batch.n_planes * batch.width
            for plane in range(batch.n_planes):
                place = -(2.0**plane) if plane == _DIGITS - 1 else 2.0**plane
                for at in range(out.shape[1]):
                    bits, slot = np.uint64(0), np.uint64(start + plane * batch.width + at)
                    for table in range(4):
                        bits |= np.uint64(picks[np.uint64(first // 8 + table), slot]) << np.uint64(
                            8 * table
                        )
                    sums = simd.masked(bits, simd.load32(scratch.sums, _STRIP * (start + at)))
                    out[regressor, at] += place * simd.fold_sum(simd.widen(sums))


@inline
def _scores(
    sums: Host, at: int, step: int, factor: float, means: Host, weights: Host, terms: Host
) -> Any:
    """Do `scores_of` for one permutation, but for the scales. Regressors are ``step`` apart."""
    size = len(weights)
    if size == 1:
        gaps = simd.to_float(simd.load32(sums, at), weights[0]) * factor - simd.load32(means, 0)
        return gaps * gaps
    for regressor in range(size):
        gaps = simd.to_float(simd.load32(sums, at + regressor * step), weights[0])
        gaps = gaps * factor - simd.load32(means, _STRIP * regressor)
        simd.store(terms, _STRIP * regressor, gaps * gaps * weights[regressor])
    half = LANES // 2
    while half:
        for low in range(0, _STRIP * (size - half), _STRIP):
            simd.store(
                terms, low, simd.load32(terms, low) + simd.load32(terms, low + _STRIP * half)
            )
        size, half = min(size, half), half // 2
    return simd.load32(terms, 0)


@inline
def _last_reached(thresholds: Host, low: int, size: int, score: float) -> int:
    """Return the last of ``size`` rising thresholds from ``low`` on that a score reaches."""
    while size > 1:
        half = size >> 1
        low += half if thresholds[np.uint64(low + half)] <= score else 0
        size -= half
    return low


@kernel
def _max_t(
    columns: _Columns,
    begin: int,
    end: int,
    ranked: tuple[Host, Host, Host, Host, int],
    batch: _Picks,
    n_units: int,
    factors: Host,
    scratch: _Scratch,
    maxima: Host,
    exceedances: Host,
) -> None:
    """Score the strips from one column to another. ``maxima`` hold those of all earlier columns."""
    all_means, scales, weights, thresholds, first_pooled = ranked
    terms, below = np.empty(_STRIP * LANES, scales.dtype), np.empty(2 * _STRIP, np.int32)
    least, step = thresholds[first_pooled], _STRIP * batch.n_planes * batch.width
    for first in range(begin, end, _STRIP):
        _strip_sums(columns, first, np.int64(0), n_units, batch, scratch)
        means, levels = all_means[first // _STRIP], simd.load32(thresholds, first)
        own_below = family_below = simd.splat32(np.int32(0))
        for at in range(len(maxima)):
            scores = _scores(scratch.sums, _STRIP * at, step, factors[at], means, weights, terms)
            scores = scores * simd.load32(scales, first)
            own_below = simd.where_above(levels, scores, own_below + 1, own_below)
            running = simd.splat32(maxima[at])
            pooled = simd.at_most(simd.splat32(least), scores) if least > 0 else 0
            is_record = simd.at_most(scores, running) != _ALL
            if pooled or is_record:
                simd.store(terms, 0, scores)
                while pooled:
                    score = terms[simd.lowest_bit(pooled)]
                    exceedances[
                        2,
                        _last_reached(
                            thresholds, first_pooled, columns.n_columns - first_pooled, score
                        ),
                    ] += 1
                    pooled &= pooled - 1
                if is_record:
                    largest = maxima[at]
                    for lane in range(_STRIP):
                        largest = max(largest, terms[lane])
                        terms[lane] = largest
                    maxima[at], running = largest, simd.load32(terms, 0)
            family_below = simd.where_above(levels, running, family_below + 1, family_below)
        simd.store(below, 0, own_below)
        simd.store(below, _STRIP, family_below)
        for lane in range(min(_STRIP, columns.n_columns - first)):
            exceedances[0, first + lane] = len(maxima) - below[lane]
            exceedances[1, first + lane] = len(maxima) - below[_STRIP + lane]


@kernel
def _graph_form(indptr: Host, indices: Host, weights: Host, z: Host, out: Host) -> None:
    """Add z'Wz of a sparse triangle. ``z`` has a column for each regressor and permutation."""
    sums = np.empty(len(out), np.int32)
    for row in range(len(z)):
        sums[:] = 0
        for entry in range(indptr[row], indptr[row + 1]):
            weight, other = weights[entry], z[indices[entry]]
            for at in range(len(sums)):
                sums[at] += np.int32(np.int16(weight * other[at]))
        values = z[row]
        for at in range(len(sums)):
            out[at] += np.float64(sums[at]) * values[at]


@kernel
def _own_sums(table: Host, labels: Host, are_groups: bool, out: Host) -> None:
    for unit in range(len(table)):
        for regressor in range(labels.shape[1]):
            values, row = labels[unit, regressor], table[unit]
            if are_groups:
                for at in range(len(out)):
                    out[at] += row[np.uint8(values[at])]
            else:
                weight = row[regressor]
                for at in range(len(out)):
                    out[at] += weight * np.float64(np.int32(values[at]) * np.int32(values[at]))


def _columns_of(columns: Any) -> _Columns:
    """Lay columns out for the kernels. Dense ones are not copied."""
    no_bytes, no_places = read_only(np.empty(0, np.int8)), np.empty(0, np.int64)
    if is_sparse(columns):
        shorts, indptr = read_only(columns.data.astype(np.int16)), columns.indptr.astype(np.int64)
        indices = columns.indices.astype(np.int32, copy=False)
        return _Columns(no_bytes, shorts, 0, 0, indptr, indices, columns.shape[0])
    columns = np.asarray(columns)
    columns = columns if columns.flags.forc else np.asfortranarray(columns)
    flat, (n_columns, n_units) = read_only(columns.ravel(order="K")), columns.shape
    unit_step, column_step = (n_columns, 1) if columns.flags.f_contiguous else (1, n_units)
    if flat.dtype == np.int8:
        as_bytes, shorts = flat, no_bytes.view(np.int16)
    else:
        as_bytes, shorts = no_bytes, read_only(flat.astype(np.int16, copy=False))
    no_indices = no_places.view(np.int32)
    return _Columns(as_bytes, shorts, unit_step, column_step, no_places, no_indices, n_columns)


class LookUp:
    """A CPU back end's `column_sums`, `quadratic_form`, `max_t` and `own_sums`."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self._local = backend, threading.local()

    def batch_size(self, scheme: PermutationScheme) -> int:
        if scheme.n_groups > _MOST_REGRESSORS:
            return products.batch_size(self._backend, scheme)
        room = self._backend.memory // (2 * self._backend.threads)
        if scheme.n_groups == 2:
            slots = _SLOTS if scheme.n_units <= _SEGMENT else _SLOTS // 2  # the picks grow large
            return BLOCK * max(1, min(slots, 4 * room // scheme.n_units) // BLOCK)
        wanted = max(_SLOTS // scheme.n_groups, 256)
        return 64 * max(1, min(wanted, room // (2 * scheme.n_units)) // 64)

    def _prepared(self, batch: Batch) -> tuple[_Picks, _Scratch]:
        picks = batch.cached("picks", partial(_picks_of, batch))
        size = _STRIP * picks.picks.shape[1]
        if not hasattr(self._local, "scratch") or len(self._local.scratch.sums) < size:
            rows, tables = (
                simd.aligned(_STRIP * a // 4).view(np.int16) for a in (8, 256 * _TABLES)
            )
            tables[:] = 0
            self._local.scratch = _Scratch(rows, tables, simd.aligned(size // 2).view(np.int32))
        return picks, self._local.scratch

    def _either(
        self,
        kernels: Callable[..., Any],
        reference: Callable[..., Any],
        operand: Any,
        most: float = math.inf,
    ) -> Callable[..., Any]:
        """Leave very many groups to the reference, and sums of more terms than ``most``."""
        bound = cache(partial(reference, self._backend, operand))

        def call(batch: Batch, *more: Any) -> Any:
            fits = batch.n_regressors <= _MOST_REGRESSORS and batch.n_units * batch.largest <= most
            return (kernels if fits else bound())(batch, *more)

        return call

    @staticmethod
    def _stretches(n_columns: int, picks: _Picks) -> Iterator[slice]:
        for span in spans(n_columns, _STRIP * max(1, _CALL // picks.picks.size)):
            checkpoint()
            yield span

    def column_sums(self, columns: Any) -> Callable[[Batch, slice], Host]:
        laid_out = _columns_of(columns)

        def sums(batch: Batch, span: slice) -> Host:
            prepared, out = (
                self._prepared(batch),
                np.zeros((count(span), batch.n_regressors, batch.size)),
            )
            for strip in spans(count(span), _STRIP):
                for units in spans(
                    batch.n_units, batch.n_units if is_sparse(columns) else _SEGMENT
                ):
                    checkpoint()
                    _column_sums(
                        laid_out,
                        span.start + strip.start,
                        units.start,
                        units.stop,
                        *prepared,
                        out[strip],
                    )
            return out

        return self._either(
            sums, products.column_sums, columns, 2**24 if is_sparse(columns) else math.inf
        )

    def quadratic_form(self, weights: PairWeights) -> Callable[[Batch], Host]:
        if isinstance(weights, CountJob | TableJob):
            return products.quadratic_form(self._backend, weights)
        lower = _columns_of(weights if is_sparse(weights) else weights.T)

        def form(batch: Batch) -> Host:
            out = np.zeros((batch.n_regressors, batch.size))
            if is_sparse(weights):
                z = _as_bytes(batch).reshape(batch.n_units, -1)
                _graph_form(lower.indptr, lower.indices, lower.shorts, z, out.ravel())
                return out
            picks, scratch = self._prepared(batch)
            for span in self._stretches(batch.n_units, picks):
                _triangle_form(lower, span.start, span.stop, picks, scratch, out)
            return out

        return self._either(form, products.quadratic_form, weights)

    def max_t(self, ranked: RankedColumns) -> Callable[[Batch], tuple[Host, Host]]:
        columns, size = _columns_of(ranked.columns), len(ranked.scales)
        padding = (0, -size % _STRIP)
        strips = np.pad(ranked.means, [padding, (0, 0)]).reshape(-1, _STRIP, len(ranked.weights))
        means = np.ascontiguousarray(strips.transpose(0, 2, 1)).reshape(len(strips), -1)
        scales, thresholds = (np.pad(a, padding) for a in (ranked.scales, ranked.thresholds))
        first_pooled = ranked.first_pooled

        def counts(batch: Batch) -> tuple[Host, Host]:
            nonlocal first_pooled
            picks, scratch = self._prepared(batch)
            constants = means, scales, ranked.weights, thresholds, first_pooled
            out = np.zeros(batch.size, scales.dtype), np.zeros((3, size), np.int64)
            factors = np.ones(batch.size, scales.dtype)
            if batch.factors is not None:
                factors[:] = batch.factors
            of_batch = picks, batch.n_units, factors, scratch
            for span in self._stretches(size, picks):
                _max_t(columns, span.start, span.stop, constants, *of_batch, *out)
            # A column that is often reached needs no pooled count, and those counts are slow.
            (rare,) = np.nonzero(out[1][0, ranked.first_pooled :] <= FEW_EXCEEDANCES)
            first_rare = ranked.first_pooled + int(rare[0]) if rare.size else size - 1
            first_pooled = max(first_pooled, first_rare)
            return out

        return self._either(counts, products.max_t, ranked, 2**24)

    def own_sums(self, table: Host) -> Callable[[Batch], Host]:
        of_bits = products.own_sums(self._backend, table)

        def sums(batch: Batch) -> Host:
            if batch.coding is Coding.BITS:
                return of_bits(batch)
            labels: Host = _as_bytes(batch).reshape(batch.n_units, -1, batch.size)
            out = np.zeros(batch.size)
            _own_sums(np.ascontiguousarray(table), labels, batch.coding is Coding.GROUPS, out)
            return out

        return self._either(sums, products.own_sums, table)
