"""A strip's sums by table look-up, which is the method of the Four Russians.

The 256 subsets of eight units have 256 sums, which make a *table*. A permutation picks one of them,
so one addition does the work of eight products, in lanes half as wide as float32's. It needs only
integer additions, so it is exact and suits any CPU. `strips` and `picks` define the other terms.

Three cases are quicker without tables. The last of several groups has what the others leave of a
column's total. A sparse column adds its few entries one by one. And `strip_products` multiplies
numbers, if they come in pairs, or in quads beside columns of bytes.
"""

from typing import Any

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.cpu.picks import DIGITS, PADDING, PAIRS, QUADS, Picks
from gpuwedge._backends.cpu.strip_products import multiply_pairs, multiply_quads
from gpuwedge._backends.cpu.strips import STRIP, TABLES, Columns, Scratch, stage
from gpuwedge._core.arrays import Host

_LARGEST_SHORT = 2**15 - 1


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
        size = stage(columns, first, unit, stop, scratch.rows)
        if count == TABLES or bound + size > _LARGEST_SHORT:
            _look_up(batch, unit // 8 - count, count, scratch, is_first)
            count, bound, is_first = 0, 0, False
        _fill(scratch.tables, count * 256 * STRIP, scratch.rows)
        count, bound = count + 1, bound + size
    _look_up(batch, (stop + 7) // 8 - count, count, scratch, is_first)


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
    elif batch.packing == PAIRS:
        multiply_pairs(columns, first, start, stop, batch, scratch)
        return
    elif batch.packing == QUADS and len(columns.bytes):
        multiply_quads(columns, first, start, stop, batch, scratch)
        return
    else:
        _dense_strip(columns, first, start, stop, batch, scratch)

    # The last group has what the others leave.
    for slot in range(batch.n_summed, batch.picks.shape[1] - PADDING):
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
