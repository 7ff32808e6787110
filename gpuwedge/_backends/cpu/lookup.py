"""The CPU's sums of `batches`. Each kernel takes a strip's from `strip_sums`, and uses them."""

import math
import threading
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from gpuwedge._backends.batches import (
    FEW_EXCEEDANCES,
    LARGEST_REGRESSOR,
    Batch,
    Coding,
    PairWeights,
    RankedColumns,
)
from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.cpu.picks import DIGITS, Picks, as_bytes, picks_of
from gpuwedge._backends.cpu.strip_sums import strip_sums
from gpuwedge._backends.cpu.strips import STRIP, Columns, Scratch, columns_of, new_scratch
from gpuwedge._backends.jobs import CountJob, TableJob
from gpuwedge._backends.ordered import LANES
from gpuwedge._backends.permutations import BLOCK, PermutationScheme
from gpuwedge._backends.portable import products
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Host, count, is_sparse, spans
from gpuwedge._core.threads import checkpoint

_ALL = 2**STRIP - 1
_SLOTS = 2560  # in a batch: enough to pay for filling the tables
_MOST_REGRESSORS = LANES  # with more, a sparse product is the faster
_SEGMENT = 2**16  # units whose sums fit int32, whatever their entries
_MOST_TERMS = 2**24  # units times the largest regressor, whose sums of bytes fit int32
_SPARSE = 1 / 16  # the share of entries up to which adding each is quicker than tables
_ENTRIES = 2**22  # that are made sparse at a time
_CALL = 2**23  # look-ups in one call, so that Ctrl-C gets through


@kernel
def _column_sums(
    columns: Columns,
    first: int,
    start: int,
    stop: int,
    batch: Picks,
    scratch: Scratch,
    out: Host,
) -> None:
    """Add one strip's sums to ``out``, which is (its columns, regressors, permutations)."""
    strip_sums(columns, first, start, stop, batch, scratch)
    for regressor in range(out.shape[1]):
        for begin in range(0, out.shape[2], 64):
            sums = scratch.sums[STRIP * (regressor * batch.n_planes * batch.width + begin) :]
            for lane in range(len(out)):
                totals = out[lane, regressor, begin : begin + 64]
                for at in range(len(totals)):
                    totals[at] += sums[np.uint64(STRIP * at + lane)]


@kernel
def _triangle_form(
    lower: Columns, begin: int, end: int, batch: Picks, scratch: Scratch, out: Host
) -> None:
    """Add to z'Wz the strips from one unit to another. A strip's sums count where z picks it."""
    picks = batch.picks
    for first in range(begin, end, STRIP):
        strip_sums(lower, first, first, lower.n_columns, batch, scratch)
        for regressor in range(batch.n_regressors):
            start = regressor * batch.n_planes * batch.width
            for plane in range(batch.n_planes):
                place = -(2.0**plane) if plane == DIGITS - 1 else 2.0**plane
                for at in range(out.shape[1]):
                    bits, slot = np.uint64(0), np.uint64(start + plane * batch.width + at)
                    for table in range(4):
                        bits |= np.uint64(picks[np.uint64(first // 8 + table), slot]) << np.uint64(
                            8 * table
                        )
                    sums = simd.masked(bits, simd.load32(scratch.sums, STRIP * (start + at)))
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
        gaps = gaps * factor - simd.load32(means, STRIP * regressor)
        simd.store(terms, STRIP * regressor, gaps * gaps * weights[regressor])
    half = LANES // 2
    while half:
        for low in range(0, STRIP * (size - half), STRIP):
            simd.store(terms, low, simd.load32(terms, low) + simd.load32(terms, low + STRIP * half))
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
    columns: Columns,
    begin: int,
    end: int,
    ranked: tuple[Host, Host, Host, Host, int],
    batch: Picks,
    n_units: int,
    factors: Host,
    scratch: Scratch,
    maxima: Host,
    exceedances: Host,
) -> None:
    """Score the strips from one column to another. ``maxima`` hold those of all earlier columns."""
    all_means, scales, weights, thresholds, first_pooled = ranked
    terms, below = np.empty(STRIP * LANES, scales.dtype), np.empty(2 * STRIP, np.int32)
    least, step = thresholds[first_pooled], STRIP * batch.n_planes * batch.width
    for first in range(begin, end, STRIP):
        strip_sums(columns, first, np.int64(0), n_units, batch, scratch)
        means, levels = all_means[first // STRIP], simd.load32(thresholds, first)
        own_below = family_below = simd.splat32(np.int32(0))
        for at in range(len(maxima)):
            scores = _scores(scratch.sums, STRIP * at, step, factors[at], means, weights, terms)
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
                    for lane in range(STRIP):
                        largest = max(largest, terms[lane])
                        terms[lane] = largest
                    maxima[at], running = largest, simd.load32(terms, 0)
            family_below = simd.where_above(levels, running, family_below + 1, family_below)
        simd.store(below, 0, own_below)
        simd.store(below, STRIP, family_below)
        for lane in range(min(STRIP, columns.n_columns - first)):
            exceedances[0, first + lane] = len(maxima) - below[lane]
            exceedances[1, first + lane] = len(maxima) - below[STRIP + lane]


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


def _sparse_if_it_pays(columns: Any) -> Any:
    """Store only the entries of columns that are nearly all zeros, as neighbourhoods are."""
    from scipy import sparse

    is_of_bytes = isinstance(columns, np.ndarray) and columns.itemsize == 1
    if not is_of_bytes or np.count_nonzero(columns) >= _SPARSE * columns.size:
        return columns

    def stored(units: slice) -> Any:
        block = columns[:, units]
        unit, column = np.divmod(np.flatnonzero(block.T != 0).astype(np.int32), len(columns))
        return sparse.csr_array((block[column, unit], (column, unit)), block.shape)

    stretches = spans(columns.shape[1], _ENTRIES // len(columns))
    return sparse.hstack(list(map(stored, stretches)), "csr")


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
        wanted = max(2 * _SLOTS // scheme.n_groups, 256)
        return 64 * max(1, min(wanted, room // (2 * scheme.n_units)) // 64)

    def _prepared(self, batch: Batch) -> tuple[Picks, Scratch]:
        picks = batch.cached("picks", partial(picks_of, batch))
        n_slots = picks.picks.shape[1]
        if not hasattr(self._local, "scratch") or len(self._local.scratch.sums) < STRIP * n_slots:
            self._local.scratch = new_scratch(n_slots)
        return picks, self._local.scratch

    def _either(
        self,
        kernels: Callable[..., Any],
        reference: Callable[..., Any],
        operand: Any,
        most: float = math.inf,
    ) -> Callable[..., Any]:
        """Leave very many groups to the reference, and sums of more terms than ``most``.

        Nor does one permutation, as of the true labels, pay for the tables.
        """
        bound = cache(partial(reference, self._backend, operand))

        def call(batch: Batch, *more: Any) -> Any:
            fits = batch.n_regressors <= _MOST_REGRESSORS and batch.n_units * batch.largest <= most
            return (kernels if fits and batch.size > 1 else bound())(batch, *more)

        return call

    @staticmethod
    def _stretches(n_columns: int, picks: Picks) -> Iterator[slice]:
        for span in spans(n_columns, STRIP * max(1, _CALL // picks.picks.size)):
            checkpoint()
            yield span

    def column_sums(self, columns: Any) -> Callable[[Batch, slice], Host]:
        # A sparse column is summed in one piece, which must fit int32 under any regressor.
        is_short = columns.shape[1] * LARGEST_REGRESSOR <= _MOST_TERMS
        laid_out = cache(lambda: columns_of(_sparse_if_it_pays(columns) if is_short else columns))

        def sums(batch: Batch, span: slice) -> Host:
            prepared = self._prepared(batch)
            stored = laid_out()
            segment = batch.n_units if len(stored.indptr) else _SEGMENT
            out = np.zeros((count(span), batch.n_regressors, batch.size))
            for strip in spans(count(span), STRIP):
                first = span.start + strip.start
                for units in spans(batch.n_units, segment):
                    checkpoint()
                    _column_sums(stored, first, units.start, units.stop, *prepared, out[strip])
            return out

        most = _MOST_TERMS if is_sparse(columns) else math.inf
        return self._either(sums, products.column_sums, columns, most)

    def quadratic_form(self, weights: PairWeights) -> Callable[[Batch], Host]:
        if isinstance(weights, CountJob | TableJob):
            return products.quadratic_form(self._backend, weights)
        lower = columns_of(weights if is_sparse(weights) else weights.T)

        def form(batch: Batch) -> Host:
            out = np.zeros((batch.n_regressors, batch.size))
            if is_sparse(weights):
                z = as_bytes(batch).reshape(batch.n_units, -1)
                _graph_form(lower.indptr, lower.indices, lower.shorts, z, out.ravel())
                return out
            picks, scratch = self._prepared(batch)
            for span in self._stretches(batch.n_units, picks):
                _triangle_form(lower, span.start, span.stop, picks, scratch, out)
            return out

        return self._either(form, products.quadratic_form, weights)

    def max_t(self, ranked: RankedColumns) -> Callable[[Batch], tuple[Host, Host]]:
        laid_out = cache(lambda: columns_of(_sparse_if_it_pays(ranked.columns)))
        size = len(ranked.scales)
        padding = (0, -size % STRIP)
        strips = np.pad(ranked.means, [padding, (0, 0)]).reshape(-1, STRIP, len(ranked.weights))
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
                _max_t(laid_out(), span.start, span.stop, constants, *of_batch, *out)
            # A column that is often reached needs no pooled count, and those counts are slow.
            (rare,) = np.nonzero(out[1][0, ranked.first_pooled :] <= FEW_EXCEEDANCES)
            first_rare = ranked.first_pooled + int(rare[0]) if rare.size else size - 1
            first_pooled = max(first_pooled, first_rare)
            return out

        return self._either(counts, products.max_t, ranked, _MOST_TERMS)

    def own_sums(self, table: Host) -> Callable[[Batch], Host]:
        of_bits = products.own_sums(self._backend, table)

        def sums(batch: Batch) -> Host:
            if batch.coding is Coding.BITS:
                return of_bits(batch)
            labels: Host = as_bytes(batch).reshape(batch.n_units, -1, batch.size)
            out = np.zeros(batch.size)
            _own_sums(np.ascontiguousarray(table), labels, batch.coding is Coding.GROUPS, out)
            return out

        return self._either(sums, products.own_sums, table)
