"""Sums over random subsets of rows. `_backends.subsets` defines them."""

from collections.abc import Sequence

import numpy as np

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
def _add_columns(table: Host, row: np.uint64, partial: Host) -> None:
    for column in range(len(partial)):
        partial[column] += table[row, column]


@kernel
def _sum_subsets(control: RowTable, pool: Pool, start: int, out: Host) -> None:
    """Fill ``out``, which is (subsets, sums) and holds zeros."""
    n_controls = len(control.columns)
    size = len(pool.strata)
    is_member = np.zeros(len(pool.near) + 1, np.uint8)
    subset = np.empty(size, np.uint64)
    partial = np.empty(len(pool.means), np.int16)
    gaps = np.empty(len(pool.means), np.int64)
    for at in range(len(out)):
        sums = out[at]
        _draw(pool.strata, word(pool.key, start + at), n_controls, is_member, subset)

        pairs = 0
        for row in subset:
            for rank in range(NEIGHBOURS):
                pairs += (NEIGHBOURS - rank) * is_member[np.uint32(pool.near[row, rank])]
            sums[STRENGTH] += pool.near[row, NEIGHBOURS]
        sums[PAIRS] = pairs

        for column in range(len(gaps)):
            gaps[column] = -pool.means[column]
        for first in range(0, size, _ROWS_IN_INT16):
            partial[:] = 0
            for row in subset[first : first + _ROWS_IN_INT16]:
                is_member[row] = 0
                if row < n_controls:
                    _add_columns(control.columns, row, partial)
                    for value in range(N_VALUES):
                        sums[VALUES + value] += control.values[row, value]
                else:
                    own = row - np.uint64(n_controls)
                    _add_columns(pool.own.columns, own, partial)
                    for value in range(N_VALUES):
                        sums[VALUES + value] += pool.own.values[own, value]
            for column in range(len(gaps)):
                gaps[column] += partial[column]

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
