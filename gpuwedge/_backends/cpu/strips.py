"""The columns of `batches`, laid out for the CPU's kernels.

A kernel works on vectors with a lane for each of 32 columns: a *strip*.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline
from gpuwedge._core.arrays import Host, is_sparse, read_only, to_host

STRIP = 32
TABLES = 26 if simd.REGISTER_BYTES == 64 else 13
"""Of 16 kB each, at a time. They stay in the second cache, which is larger beside AVX-512."""
PANEL = 256  # units that are multiplied at a time: a strip of them stays in the first cache


class Columns(NamedTuple):
    """Dense columns in ``bytes`` or in ``shorts``; or else sparse ones in ``shorts``."""

    bytes: Host
    shorts: Host
    unit_step: int
    column_step: int
    indptr: Host
    indices: Host
    n_columns: int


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


class Scratch(NamedTuple):
    rows: Host
    tables: Host
    sums: Host
    """int32: a strip's vector for each slot."""
    totals: Host
    """int32: the strip's sums over all units."""
    panel: Host
    """A strip of `PANEL` units, in pairs or in quads."""


def new_scratch(n_slots: int) -> Scratch:
    def room(size: int, dtype: type) -> Host:
        return simd.aligned(STRIP * size * np.dtype(dtype).itemsize // 8).view(dtype)

    tables = room(256 * TABLES, np.int16)
    tables[:] = 0
    sums = room(n_slots, np.int32)
    return Scratch(room(8, np.int16), tables, sums, room(1, np.int32), room(PANEL // 2, np.int32))


@inline
def stage(columns: Columns, first: int, unit: int, stop: int, rows: Host) -> int:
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
