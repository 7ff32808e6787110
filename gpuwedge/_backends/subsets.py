"""Sums over random subsets of rows, for a small sample beside a large control.

The *pool* is the control's n rows and then the sample's m. A permutation is a subset of m rows,
with as many in each stratum as the sample has. So its cost does not grow with n.

Subset number i is drawn by Floyd's algorithm (Bentley and Floyd, 1987). Step j belongs to the
sample's row j. It picks among the controls of that row's stratum and the sample's rows there up to
j, by ``word(word(key, i), j) * choices // 2**64``. If that pick is taken already, it takes row j.

All sums are whole numbers, so every back end gets the same. This file has the plain definition.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.order import word
from gpuwedge._core.threads import checkpoint

NEIGHBOURS = 10
N_BLOCKS = 5
N_VALUES = 4
WORD = 4
"""Each block has a multiple of this many columns."""
LINE = 64
"""All blocks together have a multiple of this many."""

# The rows of the output.
PAIRS = 0
"""The weights of the neighbours within the subset, from `NEIGHBOURS` for the nearest down to 1."""
STRENGTH = 1
VALUES = 2
LARGEST = VALUES + N_VALUES
"""For each block: the largest gap between a column's sum and its mean, times its weight."""
SQUARES = LARGEST + N_BLOCKS
"""For each block: the sum of the squared gaps."""
N_SUMS = SQUARES + N_BLOCKS

FIRST_CONTROL, N_CONTROLS, FIRST_OWN = range(3)
"""The columns of `Pool.strata`."""

_ENTRIES = 2**22


class RowTable(NamedTuple):
    """What is summed of each of some rows."""

    columns: Host
    """Bytes, which come in blocks."""
    values: Host
    """`N_VALUES` numbers in int64."""
    block_starts: Host
    """The first column of each block, and then the number of columns."""


class Pool(NamedTuple):
    """One sample beside the control."""

    own: RowTable
    """The sample's rows, which come stratum by stratum."""
    strata: Host
    """For each of those, in int32: where its stratum lies among the controls and in the sample."""
    near: Host
    """For each row of the pool, in int32: its neighbours from the nearest on, and its strength.

    The pool's size stands for no neighbour.
    """
    means: Host
    weights: Host
    """For each column, in int64."""
    key: np.uint64

    @property
    def size(self) -> int:
        """That of the sample."""
        return len(self.strata)


SubsetSums = Callable[[Sequence[int], int, int], Host]
"""(some of the pools, first subset, stop) -> sums as (those pools, `N_SUMS`, subsets)."""


def draw(pool: Pool, start: int, stop: int) -> Host:
    """Return the subsets with these numbers, one in each row."""
    n_controls = len(pool.near) - pool.size
    streams = word(pool.key, np.arange(start, stop))
    each = np.arange(stop - start)
    is_taken = np.zeros((len(each), len(pool.near)), bool)
    subsets = np.empty((len(each), pool.size), np.int64)
    for step, (first_control, in_stratum, first_own) in enumerate(pool.strata.tolist()):
        choices = np.uint64(in_stratum + step - first_own + 1)
        high, low = np.divmod(word(streams, np.array([step])), np.uint64(2**32))
        picks = ((high * choices + (low * choices >> 32)) >> 32).astype(np.int64)
        own_rows = n_controls + first_own + picks - in_stratum
        rows = np.where(picks < in_stratum, first_control + picks, own_rows)
        subsets[:, step] = np.where(is_taken[each, rows], n_controls + step, rows)
        is_taken[each, subsets[:, step]] = True
    return subsets


def _gathered(of_controls: Host, of_sample: Host, subsets: Host) -> Host:
    is_own = subsets >= len(of_controls)
    rows = of_controls.take(subsets, axis=0, mode="clip")
    rows[is_own] = of_sample[subsets[is_own] - len(of_controls)]
    return rows


def sums_of(control: RowTable, pool: Pool, subsets: Host) -> Host:
    """Return the sums of some subsets, as (`N_SUMS`, subsets)."""
    sums = np.empty((N_SUMS, len(subsets)), np.int64)
    each = np.arange(len(subsets))[:, None]
    is_member = np.zeros((len(subsets), len(pool.near) + 1), bool)
    is_member[each, subsets] = True
    near = pool.near[subsets]
    within = is_member[each[:, :, None], near[:, :, :NEIGHBOURS]]
    sums[PAIRS] = within.sum(axis=1) @ np.arange(NEIGHBOURS, 0, -1)
    sums[STRENGTH] = near[:, :, NEIGHBOURS].sum(axis=1)
    sums[VALUES:LARGEST] = _gathered(control.values, pool.own.values, subsets).sum(axis=1).T

    columns = _gathered(control.columns, pool.own.columns, subsets)
    gaps = columns.sum(axis=1, dtype=np.int32) - pool.means
    starts = control.block_starts[:-1]
    sums[LARGEST:SQUARES] = np.maximum.reduceat(np.abs(gaps) * pool.weights, starts, axis=1).T
    sums[SQUARES:] = np.add.reduceat(gaps * gaps, starts, axis=1).T
    return sums


def subset_sums(control: RowTable, pools: Sequence[Pool]) -> SubsetSums:
    """Do `Backend.subset_sums` in NumPy."""

    def of_pool(pool: Pool, start: int, stop: int) -> Host:
        pieces = []
        row_length = max(len(pool.near), pool.own.columns.size)
        for span in spans(stop - start, _ENTRIES // row_length):
            checkpoint()
            subsets = draw(pool, start + span.start, start + span.stop)
            pieces.append(sums_of(control, pool, subsets))
        return np.hstack(pieces)

    return lambda chosen, start, stop: np.stack([of_pool(pools[at], start, stop) for at in chosen])
