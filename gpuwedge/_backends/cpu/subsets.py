"""Sums over random subsets of rows. `_backends.subsets` defines them."""

from collections.abc import Sequence

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.cpu.splitmix import scaled, word
from gpuwedge._backends.subsets import (
    FIRST_CONTROL,
    FIRST_OWN,
    LARGEST,
    N_BLOCKS,
    N_CONTROLS,
    N_SUMS,
    N_VALUES,
    NEIGHBOURS,
    PAIRS,
    SQUARES,
    STRENGTH,
    VALUES,
    Pool,
    RowTable,
    SubsetSums,
)
from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.threads import checkpoint

_BYTES_IN_A_CALL = 2**28  # short calls let Ctrl-C through
_ROWS_IN_INT16 = 256  # whose bytes cannot overflow it
_STRIP = 32

load_values = simd.loader(N_VALUES)


@inline
def _draw(strata: Host, stream: np.uint64, n_controls: int, is_member: Host, subset: Host) -> None:
    for step in range(len(subset)):
        in_stratum = strata[step, N_CONTROLS]
        first_own = strata[step, FIRST_OWN]
        pick = scaled(word(stream, step), in_stratum + step - first_own + 1)
        row = strata[step, FIRST_CONTROL] + pick
        if pick >= in_stratum:
            row = n_controls + first_own + pick - in_stratum
        if is_member[row]:
            row = n_controls + step
        is_member[row] = 1
        subset[step] = row


@inline
def _add_columns(table: Host, rows: Host, gaps: Host) -> None:
    """Add some rows of a table, two strips at a time. Its width is a multiple of that."""
    width = table.shape[1]
    for first in range(0, len(rows), _ROWS_IN_INT16):
        some = rows[first : first + _ROWS_IN_INT16]
        for column in range(0, width, 2 * _STRIP):
            low = high = simd.splat32(np.int16(0))
            for row in some:
                at = row * width + column
                low = low + simd.extend(simd.load32(table, at), np.int16(0))
                high = high + simd.extend(simd.load32(table, at + _STRIP), np.int16(0))
            simd.store(gaps, column, simd.load32(gaps, column) + simd.extend(low, np.int64(0)))
            at = column + _STRIP
            simd.store(gaps, at, simd.load32(gaps, at) + simd.extend(high, np.int64(0)))


@inline
def _add_values(values: Host, rows: Host, sums: Host) -> None:
    total = load_values(sums, VALUES)
    for row in rows:
        total = total + load_values(values, row * N_VALUES)
    simd.store(sums, VALUES, total)


@kernel
def _sum_subsets(control: RowTable, pool: Pool, start: int, out: Host) -> None:
    """Fill ``out``, which is (subsets, sums) and holds zeros."""
    n_controls, width = control.columns.shape
    size = len(pool.strata)
    is_member = np.zeros(len(pool.near) + 1, np.uint8)
    subset = np.empty(size, np.uint64)
    by_table = np.empty((2, size), np.int64)
    gaps = np.empty(width, np.int64)
    for at in range(len(out)):
        sums = out[at]
        _draw(pool.strata, word(pool.key, start + at), n_controls, is_member, subset)

        # The controls' columns are on their way from memory while the neighbours are counted.
        pairs = strength = n_of_control = n_own = 0
        for row in subset:
            if row < n_controls:
                by_table[0, n_of_control] = row
                n_of_control += 1
                for column in range(0, width, 2 * _STRIP):
                    simd.prefetch(control.columns, np.int64(row) * width + column)
            else:
                by_table[1, n_own] = np.int64(row) - n_controls
                n_own += 1
            first = np.int64(row) * (NEIGHBOURS + 1)
            for rank in range(NEIGHBOURS):
                neighbour = simd.item(pool.near, first + rank)
                pairs += (NEIGHBOURS - rank) * simd.item(is_member, np.int64(neighbour))
            strength += simd.item(pool.near, first + NEIGHBOURS)
        sums[PAIRS] = pairs
        sums[STRENGTH] = strength
        for row in subset:
            is_member[row] = 0

        for column in range(width):
            gaps[column] = -pool.means[column]
        _add_columns(control.columns, by_table[0, :n_of_control], gaps)
        _add_columns(pool.own.columns, by_table[1, :n_own], gaps)
        _add_values(control.values, by_table[0, :n_of_control], sums)
        _add_values(pool.own.values, by_table[1, :n_own], sums)

        for block in range(N_BLOCKS):
            largest = 0
            squares = 0
            starts = control.block_starts
            for column in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
                largest = max(largest, abs(gaps[column]) * pool.weights[column])
                squares += gaps[column] * gaps[column]
            sums[LARGEST + block] = largest
            sums[SQUARES + block] = squares


def subset_sums(control: RowTable, pools: Sequence[Pool]) -> SubsetSums:
    """Do `Backend.subset_sums`."""

    def sums(chosen: Sequence[int], start: int, stop: int) -> Host:
        out = np.zeros((len(chosen), stop - start, N_SUMS), np.int64)
        for of_pool, at in zip(out, chosen, strict=True):
            pool = pools[at]
            for span in spans(stop - start, _BYTES_IN_A_CALL // pool.own.columns.size):
                checkpoint()
                _sum_subsets(control, pool, start + span.start, of_pool[span])
        return out.transpose(0, 2, 1)

    return sums
