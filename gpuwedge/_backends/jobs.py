"""What a back end is asked to sum under each permutation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuwedge._backends.permutations import BitSampling, Shuffling
from gpuwedge._core.arrays import Array, Host

STOP, WEIGHT, ROW = range(3)
"""The columns of `CountJob.runs`."""

# A permutation costs one step for each unit and edge, and these for itself and for each run.
_STEPS_TO_DRAW, STEPS_FOR_A_RUN = 2000, 100


@dataclass(frozen=True)
class CountJob:
    """Edges between units, to be summed within sample 1 and within sample 2.

    The edges come in *runs*, each of which ends at its stop. A run's two counts, times its weight,
    are added to one row of the output, whose shape is (rows, 2, permutations). Edges may repeat,
    and may be loops. Labels are bit-sliced: uint64 of shape (units, a multiple of 8).
    """

    first: Host
    second: Host
    runs: Host
    sampling: BitSampling
    nested: bool = False
    """Each row also holds the sums of the rows before it."""

    @classmethod
    def unweighted(
        cls, first: Host, second: Host, stops: Any, sampling: BitSampling, nested: bool = True
    ) -> "CountJob":
        """Count the edges up to each stop, in a row of their own."""
        runs = np.column_stack([stops, np.ones(len(stops)), np.arange(len(stops))])
        return cls(first, second, runs.astype(np.int64), sampling, nested)

    @property
    def n_rows(self) -> int:
        return int(self.runs[-1, ROW]) + 1

    @property
    def n_units(self) -> int:
        return self.sampling.n_units

    @cached_property
    def dtype(self) -> str:
        """The smaller integer type that holds every sum."""
        sizes = np.diff(self.runs[:, STOP], prepend=0).astype(np.float64)
        return "int32" if (sizes * self.runs[:, WEIGHT]).sum() < 2**31 else "int64"

    @property
    def steps(self) -> int:
        """The work of one permutation. The tuned kernels take about 25 steps a nanosecond."""
        return self.n_units + len(self.first) + _STEPS_TO_DRAW + STEPS_FOR_A_RUN * len(self.runs)

    def counter(self, backend: Any) -> Any:
        return backend.counter(self)

    def accumulated(self, sums: Array) -> Array:
        """Add each row of an output to the next, if the job is nested."""
        for row in range(1, self.n_rows if self.nested else 0):
            sums[row] += sums[row - 1]
        return sums


@dataclass(frozen=True)
class TableJob:
    """Edges between units, to be summed for each pair of groups.

    The output has one row for each pair in the order of `group_pairs`, and a column for each
    permutation. Edges come in order of weight. Labels are group numbers: (units, permutations).
    """

    first: Host
    second: Host
    weights: Host
    shuffling: Shuffling
    n_groups: int

    @property
    def n_units(self) -> int:
        return len(self.shuffling.groups)

    @property
    def n_rows(self) -> int:
        return self.n_groups * (self.n_groups + 1) // 2

    @cached_property
    def dtype(self) -> str:
        return "int32" if self.weights.sum() < 2**31 else "int64"

    @property
    def steps(self) -> int:
        return 30 * (self.n_units + len(self.first) + 10 * self.n_rows)

    def counter(self, backend: Any) -> Any:
        return backend.table_counter(self)


def group_pairs(n_groups: int) -> tuple[Host, Host]:
    """Return each pair of groups a <= b: first each group with itself, then the others by row."""
    each_group, (a, b) = np.arange(n_groups), np.triu_indices(n_groups, 1)
    return np.append(each_group, a), np.append(each_group, b)


def pair_numbers(n_groups: int) -> Host:
    """Return the symmetric table of each pair's place in `group_pairs`."""
    (a, b), table = group_pairs(n_groups), np.empty((n_groups, n_groups), np.int32)
    table[a, b] = table[b, a] = np.arange(len(a))
    return table
