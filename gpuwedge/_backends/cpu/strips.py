"""The sums of `batches` by table look-up, which is the method of the Four Russians.

Take the units eight at a time. Their 256 subsets have 256 sums, which make a *table*. A permutation
*picks* one subset of each eight units. So one addition does the work of eight products, in lanes
half as wide as float32's. It needs only integer additions, so it is exact and suits any CPU.

A table's entry is a vector, with a lane for each of 32 columns: a *strip*.

Every regressor is written in zeros and ones. A group's indicator is one such *plane*, and a number
has one for each of its binary digits. ``picks[t, v]`` is the subset of table t in *slot* v. Slots
run over the permutations, then over the planes, then over the regressors.

Three cases are quicker without tables. The last of several groups has what the others leave of a
column's total. A sparse column adds its few entries one by one. And numbers are multiplied: with
AVX-512 in *pairs* of units, and with AVX2 in *quads* of four, if the columns are bytes.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.batches import LARGEST_REGRESSOR, Batch, Coding
from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._core.arrays import Host, is_sparse, read_only, to_host

STRIP = 32
DIGITS = 5  # of a regressor, in two's complement
_TABLES = 26 if simd.REGISTER_BYTES == 64 else 13
"""Of 16 kB each, at a time. They stay in the second cache, which is larger beside AVX-512."""
_LARGEST_SHORT = 2**15 - 1
_PADDING = 64  # bytes after each table's picks, which keep those out of one set of the cache
_PANEL = 256  # units that are multiplied at a time: a strip of them stays in the first cache
_MULTIPLIES = simd.REGISTER_BYTES == 64  # with narrower registers, the sums would not fit them
_MULTIPLIES_BYTES = simd.REGISTER_BYTES == 32
_RUN = 8  # quads whose products are added in int16. Each half of a lane then has 16 of them.
_RAISED_ZEROS = LARGEST_REGRESSOR * 0x01010101  # a quad of numbers that are 0
_ONES = 0x00010001  # a pair of them

_splat16 = simd.splatter(16)


class Picks(NamedTuple):
    picks: Host
    n_regressors: int
    n_planes: int
    width: int
    """The slots of one plane: the permutations, and others up to a multiple of 64."""
    n_summed: int
    """The slots that are summed. Any others are those of the last group."""
    numbers: Host
    """If they are multiplied: each int32 holds those of two units, in one slot."""
    quads: Host
    """Or each holds those of four units, raised by `LARGEST_REGRESSOR` to lose their signs."""


class Columns(NamedTuple):
    """Dense columns in ``bytes`` or in ``shorts``; or else sparse ones in ``shorts``."""

    bytes: Host
    shorts: Host
    unit_step: int
    column_step: int
    indptr: Host
    indices: Host
    n_columns: int


class Scratch(NamedTuple):
    rows: Host
    tables: Host
    sums: Host
    """int32: a strip's vector for each slot."""
    totals: Host
    """int32: the strip's sums over all units."""
    panel: Host
    """A strip of `_PANEL` units, in pairs or in quads."""


def new_scratch(picks: Picks) -> Scratch:
    def room(size: int, dtype: type) -> Host:
        return simd.aligned(STRIP * size * np.dtype(dtype).itemsize // 8).view(dtype)

    tables = room(256 * _TABLES, np.int16)
    tables[:] = 0
    sums = room(picks.picks.shape[1], np.int32)
    return Scratch(room(8, np.int16), tables, sums, room(1, np.int32), room(_PANEL // 2, np.int32))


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


def picks_of(batch: Batch) -> Picks:
    width, n_planes = -(-batch.size // 64) * 64, DIGITS if batch.coding is Coding.NUMBERS else 1
    n_tables = -(-batch.n_units // STRIP) * STRIP // 8
    picks = np.zeros((n_tables, batch.n_regressors * n_planes * width + _PADDING), np.uint8)
    if batch.coding is Coding.BITS:
        _pick_bits(np.ascontiguousarray(batch.labels), width, picks)
    else:
        are_groups = batch.coding is Coding.GROUPS
        labels = as_bytes(batch).view(np.uint8).reshape(batch.n_units, -1, batch.size)
        _pick_bytes(
            labels, are_groups, batch.n_regressors if are_groups else n_planes, width, picks
        )
    n_summed = (batch.n_regressors * n_planes - (batch.coding is Coding.GROUPS)) * width
    multiplied = _numbers_of(batch, width), _quads_of(batch, width)
    return Picks(picks, batch.n_regressors, n_planes, width, n_summed, *multiplied)


@kernel
def _pair_up(labels: Host, width: int, numbers: Host) -> None:
    for unit in range(len(labels)):
        shift = np.int32(16 * (unit & 1))
        for regressor in range(labels.shape[1]):
            values, out = labels[unit, regressor], numbers[unit >> 1, regressor * width :]
            for at in range(len(values)):
                out[at] |= np.int32((np.int32(values[at]) & 0xFFFF) << shift)


def _numbers_of(batch: Batch, width: int) -> Host:
    if batch.coding is not Coding.NUMBERS or not _MULTIPLIES:
        return np.empty((0, 0), np.int32)
    shape = -(-batch.n_units // 8) * 4, batch.n_regressors * width + _PADDING // 4
    numbers = np.zeros(shape, np.int32)
    _pair_up(as_bytes(batch), width, numbers)
    return numbers


@kernel
def _join_fours(labels: Host, width: int, quads: Host) -> None:
    for unit in range(len(labels)):
        shift = np.int32(8 * (unit & 3))
        for regressor in range(labels.shape[1]):
            values, out = labels[unit, regressor], quads[unit >> 2, regressor * width :]
            for at in range(len(values)):
                out[at] |= np.int32((np.int32(values[at]) + LARGEST_REGRESSOR) << shift)


def _quads_of(batch: Batch, width: int) -> Host:
    if batch.coding is not Coding.NUMBERS or not _MULTIPLIES_BYTES:
        return np.empty((0, 0), np.int32)
    shape = -(-batch.n_units // 4), batch.n_regressors * width + _PADDING // 4
    quads = np.zeros(shape, np.int32)
    _join_fours(as_bytes(batch), width, quads)
    return quads


def as_bytes(batch: Batch) -> Host:
    return batch.cached(
        "bytes", lambda: np.ascontiguousarray(batch.labels[..., : batch.size], np.int8)
    )


@inline
def _stage(columns: Columns, first: int, unit: int, stop: int, rows: Host) -> int:
    """Copy a strip of eight units to ``rows``. Return a bound on the sum of any of them."""
    lanes = min(STRIP, columns.n_columns - first)
    sizes = simd.splat32(np.int16(0))
    for row in range(8):
        at = (unit + row) * columns.unit_step + first * columns.column_step
        if unit + row >= stop or lanes < STRIP or columns.column_step != 1:
            simd.store(rows, STRIP * row, simd.splat32(np.int16(0)))
            for lane in range(lanes if unit + row < stop else 0):
                place = np.uint64(at + lane * columns.column_step)
                rows[STRIP * row + lane] = (
                    columns.bytes[place] if len(columns.bytes) else columns.shorts[place]
                )
        elif len(columns.bytes):
            simd.store(rows, STRIP * row, simd.extend(simd.load32(columns.bytes, at), np.int16(0)))
        else:
            simd.store(rows, STRIP * row, simd.load32(columns.shorts, at))
        values = simd.load32(rows, STRIP * row)
        sizes = sizes + simd.larger(values, simd.splat32(np.int16(0)) - values)
    return simd.fold_max(sizes)


@inline
def _fill(tables: Host, start: int, rows: Host) -> None:
    """Each subset's sum is that of a smaller subset, and one row. The empty one's stays 0."""
    for bit in range(8):
        row = simd.load32(rows, STRIP * bit)
        for at in range(start, start + (STRIP << bit), STRIP):
            simd.store(tables, at + (STRIP << bit), simd.load32(tables, at) + row)


@inline
def _add_to(sums: Host, slot: int, short: Any, is_first: bool) -> None:
    wide = simd.extend(short, np.int32(0))
    simd.store(sums, STRIP * slot, wide if is_first else wide + simd.load32(sums, STRIP * slot))


@inline
def _look_up(batch: Picks, first: int, count: int, scratch: Scratch, is_first: bool) -> None:
    """Add ``count`` tables' picked entries to the sums, four slots at a time."""
    tables, picks, stride = scratch.tables, batch.picks, batch.picks.shape[1]
    for start in range(255 * STRIP, count * 256 * STRIP, 256 * STRIP):  # the subset of all eight
        _add_to(scratch.totals, 0, simd.load32(tables, start), False)
    for slot in range(0, batch.n_summed, 4):
        a = b = c = d = simd.splat32(np.int16(0))
        at = first * stride + slot
        for start in range(0, count * 256 * STRIP, 256 * STRIP):
            a = a + simd.load32(tables, start + STRIP * np.intp(simd.item(picks, at)))
            b = b + simd.load32(tables, start + STRIP * np.intp(simd.item(picks, at + 1)))
            c = c + simd.load32(tables, start + STRIP * np.intp(simd.item(picks, at + 2)))
            d = d + simd.load32(tables, start + STRIP * np.intp(simd.item(picks, at + 3)))
            at += stride
        _add_to(scratch.sums, slot, a, is_first)
        _add_to(scratch.sums, slot + 1, b, is_first)
        _add_to(scratch.sums, slot + 2, c, is_first)
        _add_to(scratch.sums, slot + 3, d, is_first)


@inline
def _dense_strip(
    columns: Columns, first: int, start: int, stop: int, batch: Picks, scratch: Scratch
) -> None:
    """Fill tables for as long as int16 surely holds the sum of their entries, and then use them."""
    count, bound, is_first = 0, 0, True
    for unit in range(start, stop, 8):
        size = _stage(columns, first, unit, stop, scratch.rows)
        if count == _TABLES or bound + size > _LARGEST_SHORT:
            _look_up(batch, unit // 8 - count, count, scratch, is_first)
            count, bound, is_first = 0, 0, False
        _fill(scratch.tables, count * 256 * STRIP, scratch.rows)
        count, bound = count + 1, bound + size
    _look_up(batch, (stop + 7) // 8 - count, count, scratch, is_first)


@inline
def _fill_panel(columns: Columns, first: int, start: int, stop: int, scratch: Scratch) -> None:
    for unit in range(start, stop, 8):
        _stage(columns, first, unit, stop, scratch.rows)
        for pair in range(4):
            even = simd.extend(simd.load32(scratch.rows, STRIP * 2 * pair), np.int32(0))
            odd = simd.extend(simd.load32(scratch.rows, STRIP * (2 * pair + 1)), np.int32(0))
            at = STRIP * ((unit - start) // 2 + pair)
            simd.store(scratch.panel, at, (even & 0xFFFF) | (odd << 16))


@kernel
def _multiplied_strip(
    columns: Columns, first: int, start: int, stop: int, batch: Picks, scratch: Scratch
) -> None:
    """Multiply a panel with four slots at a time. Meanwhile, fetch the next panel's numbers."""
    numbers, sums, stride = batch.numbers, scratch.sums, batch.numbers.shape[1]
    plane = STRIP * batch.width
    for regressor in range(batch.n_regressors):
        sums[regressor * DIGITS * plane : (regressor * DIGITS + 1) * plane] = 0
    for unit in range(start, stop, _PANEL):
        end = min(unit + _PANEL, stop)
        _fill_panel(columns, first, unit, end, scratch)
        ahead = (unit + _PANEL) // 2 * stride
        for slot in range(0, batch.n_regressors * batch.width, 4):
            to = slot // batch.width * DIGITS * plane + slot % batch.width * STRIP
            a, b = simd.load32(sums, to), simd.load32(sums, to + STRIP)
            c, d = simd.load32(sums, to + 2 * STRIP), simd.load32(sums, to + 3 * STRIP)
            at = unit // 2 * stride + slot
            for pair in range((end - unit + 1) // 2):
                values = simd.load32(scratch.panel, STRIP * pair)
                a = a + simd.pair_products(values, simd.splat32(simd.item(numbers, at)))
                b = b + simd.pair_products(values, simd.splat32(simd.item(numbers, at + 1)))
                c = c + simd.pair_products(values, simd.splat32(simd.item(numbers, at + 2)))
                d = d + simd.pair_products(values, simd.splat32(simd.item(numbers, at + 3)))
                simd.prefetch(numbers, ahead)
                at += stride
                ahead += 4
            simd.store(sums, to, a)
            simd.store(sums, to + STRIP, b)
            simd.store(sums, to + 2 * STRIP, c)
            simd.store(sums, to + 3 * STRIP, d)


@inline
def _fill_with_quads(columns: Columns, first: int, start: int, stop: int, scratch: Scratch) -> None:
    """Fill half of the panel. The other half gets each run's products with `_RAISED_ZEROS`."""
    panel = scratch.panel
    for unit in range(start, stop, 8):
        _stage(columns, first, unit, stop, scratch.rows)
        for half in range(2):
            values = simd.splat32(np.int32(0))
            for row in range(4):
                shorts = simd.load32(scratch.rows, STRIP * (4 * half + row))
                values = values | ((simd.extend(shorts, np.int32(0)) & 255) << (8 * row))
            quad = (unit - start) // 4 + half
            simd.store(panel, STRIP * quad, values)

            at = STRIP * (_PANEL // 4 + quad // _RUN)
            before = simd.load32(panel, at) if quad % _RUN else simd.splat32(np.int32(0))
            zeros = simd.splat32(np.int32(_RAISED_ZEROS))
            simd.store(panel, at, simd.add_byte_products(before, zeros, values))


@inline
def _add_run(sums: Host, at: int, halves: Any) -> None:
    total = simd.pair_products(halves, _splat16(np.int32(_ONES)))
    simd.store(sums, at, simd.load16(sums, at) + total)


@kernel
def _byte_strip(
    columns: Columns, first: int, start: int, stop: int, batch: Picks, scratch: Scratch
) -> None:
    """Multiply half a strip with four slots at a time.

    A run starts from minus what the raising adds. It may wrap around, but it ends within int16.
    """
    quads, sums, panel = batch.quads, scratch.sums, scratch.panel
    stride = quads.shape[1]
    plane = STRIP * batch.width
    for regressor in range(batch.n_regressors):
        sums[regressor * DIGITS * plane : (regressor * DIGITS + 1) * plane] = 0
    for unit in range(start, stop, _PANEL):
        end = min(unit + _PANEL, stop)
        n_quads = (end - unit + 3) // 4
        _fill_with_quads(columns, first, unit, end, scratch)
        for slot in range(0, batch.n_regressors * batch.width, 4):
            to = slot // batch.width * DIGITS * plane + slot % batch.width * STRIP
            for lane in range(0, STRIP, 16):
                at = unit // 4 * stride + slot
                for run in range(0, n_quads, _RUN):
                    raising = simd.load16(panel, STRIP * (_PANEL // 4 + run // _RUN) + lane)
                    a = b = c = d = simd.negated_halves(raising)
                    for quad in range(run, min(run + _RUN, n_quads)):
                        values = simd.load16(panel, STRIP * quad + lane)
                        a = simd.add_byte_products(a, _splat16(simd.item(quads, at)), values)
                        b = simd.add_byte_products(b, _splat16(simd.item(quads, at + 1)), values)
                        c = simd.add_byte_products(c, _splat16(simd.item(quads, at + 2)), values)
                        d = simd.add_byte_products(d, _splat16(simd.item(quads, at + 3)), values)
                        at += stride
                    _add_run(sums, to + lane, a)
                    _add_run(sums, to + lane + STRIP, b)
                    _add_run(sums, to + lane + 2 * STRIP, c)
                    _add_run(sums, to + lane + 3 * STRIP, d)


@inline
def _picked_entries(columns: Columns, start: int, stop: int, picks: Host, slot: int) -> Any:
    """Sum some entries in int16 for each of 64 slots, where that slot picks their unit."""
    total = simd.splat64(np.int16(0))
    for entry in range(start, stop):
        unit = columns.indices[np.uint64(entry)]
        subsets = simd.load64(picks, (unit >> 3) * picks.shape[1] + slot)
        picked = simd.sharing_bits(subsets, simd.splat64(np.uint8(1 << (unit & 7))))
        total = total + simd.masked(picked, simd.splat64(columns.shorts[np.uint64(entry)]))
    return total


@kernel
def _sparse_strip(columns: Columns, first: int, batch: Picks, scratch: Scratch) -> None:
    """Here a vector's lanes are slots. Sums go to int32 before int16 could overflow."""
    totals, starts = scratch.panel, columns.indptr[first : first + STRIP + 1]
    largest = 1
    for lane in range(len(starts) - 1):
        for value in columns.shorts[starts[lane] : starts[lane + 1]]:
            scratch.totals[lane] += value
            largest = max(largest, abs(value))
    run = _LARGEST_SHORT // largest
    totals[: 64 * STRIP] = 0
    for slot in range(0, batch.n_summed, 64):
        for lane in range(len(starts) - 1):
            wide, start, stop = simd.splat64(np.int32(0)), starts[lane], starts[lane + 1]
            while start < stop:
                short = _picked_entries(columns, start, min(start + run, stop), batch.picks, slot)
                wide = wide + simd.extend(short, np.int32(0))
                start += run
            simd.store(totals, 64 * lane, wide)
        for at in range(64):
            for lane in range(STRIP):
                total = totals[np.uint64(64 * lane + at)]
                scratch.sums[np.uint64(STRIP * (slot + at) + lane)] = total


@kernel
def strip_sums(
    columns: Columns, first: int, start: int, stop: int, batch: Picks, scratch: Scratch
) -> None:
    """Sum a strip over some units. The sums end up in the slots of each regressor's first plane."""
    scratch.totals[:] = 0
    if len(columns.indptr):
        _sparse_strip(columns, first, batch, scratch)
    elif len(batch.numbers):
        _multiplied_strip(columns, first, start, stop, batch, scratch)
        return
    elif len(batch.quads) and len(columns.bytes):
        _byte_strip(columns, first, start, stop, batch, scratch)
        return
    else:
        _dense_strip(columns, first, start, stop, batch, scratch)

    # The last group has what the others leave.
    for slot in range(batch.n_summed, batch.picks.shape[1] - _PADDING):
        left = simd.load32(scratch.totals, 0)
        for other in range(slot - batch.n_summed, batch.n_summed, batch.width):
            left = left - simd.load32(scratch.sums, STRIP * other)
        simd.store(scratch.sums, STRIP * slot, left)

    # A number's sum is made of those of its binary digits.
    plane = STRIP * batch.width
    for regressor in range(batch.n_regressors if batch.n_planes > 1 else 0):
        for at in range(regressor * DIGITS * plane, (regressor * DIGITS + 1) * plane, STRIP):
            total = simd.splat32(np.int32(0)) - simd.load32(scratch.sums, at + (DIGITS - 1) * plane)
            for digit in range(DIGITS - 2, -1, -1):
                total = total + total + simd.load32(scratch.sums, at + digit * plane)
            simd.store(scratch.sums, at, total)


def columns_of(columns: Any) -> Columns:
    """Lay columns out for the kernels. Dense ones are not copied."""
    no_bytes, no_places = read_only(np.empty(0, np.int8)), np.empty(0, np.int64)
    if is_sparse(columns):
        shorts, indptr = read_only(columns.data.astype(np.int16)), columns.indptr.astype(np.int64)
        indices = columns.indices.astype(np.int32, copy=False)
        return Columns(no_bytes, shorts, 0, 0, indptr, indices, columns.shape[0])
    columns = to_host(columns)
    columns = columns if columns.flags.forc else np.asfortranarray(columns)
    flat, (n_columns, n_units) = read_only(columns.ravel(order="K")), columns.shape
    unit_step, column_step = (n_columns, 1) if columns.flags.f_contiguous else (1, n_units)
    if flat.dtype == np.int8:
        of_bytes, shorts = flat, no_bytes.view(np.int16)
    else:
        of_bytes, shorts = no_bytes, read_only(flat.astype(np.int16, copy=False))
    no_indices = no_places.view(np.int32)
    return Columns(of_bytes, shorts, unit_step, column_step, no_places, no_indices, n_columns)
