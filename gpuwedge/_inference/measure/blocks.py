"""Exchangeability blocks: from rows to units in strata. They know no labels.

A *column* has one small whole number for each unit. Columns come as (columns, units).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuwedge._backends.ordered import row_sums, segment_sums, sparse_product
from gpuwedge._core.arrays import (
    Array,
    Host,
    asarray_like,
    densified,
    is_foreign,
    is_sparse,
    spans,
    take_columns,
    take_rows,
    to_host,
)
from gpuwedge._core.files import roomy_empty
from gpuwedge._core.run import Run
from gpuwedge._inference.least_squares import sum_matrix
from gpuwedge._inputs.design import Design

ENTRIES = 2**20
"""That are worked on at a time. It is fixed, so that no budget changes the order of a sum."""

_LARGEST_BYTE = 127

Weigh = Callable[[Array], Array]
"""Turns each entry of some block of a matrix into a pair's weight, in a new float64 array."""


def as_floats(block: Array) -> Array:
    """The `Weigh` that keeps the values."""
    return block.astype(np.float64)


class Blocks:
    """Each row's unit, and each unit's stratum. Units are numbered stratum by stratum."""

    def __init__(self, design: Design, run: Run) -> None:
        self.threads = run.workers
        self.budget = run.host_memory
        """A matrix of all pairs that passes this goes to a file."""
        self.unit_of = design.unit_of
        self.has_subjects = design.has_subjects
        self.is_restricted = design.restricted
        self.size = design.n_units
        self.stratum = design.stratum_of
        """That of each unit."""
        self.sizes = design.sizes
        """The units in each stratum."""
        self.n_strata = len(self.sizes)

        self.members = sum_matrix(self.stratum)
        """It sums each stratum's units."""
        self._rows = sum_matrix(self.unit_of)
        self._n_rows = np.bincount(self.unit_of)
        self._by_unit = np.argsort(self.unit_of)

    @property
    def stratum_of_row(self) -> Host:
        return self.stratum[self.unit_of]

    def means(self, values: Any, offsets: Any = 0) -> Any:
        """Return each unit's mean of some rows' values. Sparse ones stay so, without subjects."""
        if not self.is_restricted:
            return values
        if not self.has_subjects:
            return take_rows(values, self._by_unit)
        if is_foreign(values):
            sums = segment_sums(take_rows(values, self._by_unit), self._n_rows)
        else:
            sums = densified(self._rows @ values)
        return (sums + self._n_rows[:, None] * offsets) / self._n_rows[:, None]

    def pair_means(self, matrix: Array, weigh: Weigh) -> tuple[Array, Weigh]:
        """Go from the rows' weights, ``weigh(matrix)``, to their mean for each two units."""
        if not self.is_restricted:
            return matrix, weigh
        if is_foreign(matrix) and not self.has_subjects:
            return take_columns(take_rows(matrix, self._by_unit), self._by_unit), weigh

        # Average along one side, and then along the other.
        matrix = to_host(matrix)
        n_rows = len(self.unit_of)
        step = ENTRIES // (4 * n_rows)
        units_to_rows = roomy_empty((self.size, n_rows), np.float64, self.budget)
        for span in spans(n_rows, step):
            units_to_rows[:, span] = self.means(weigh(matrix[span]).T)
        means = roomy_empty((self.size, self.size), np.float64, self.budget)
        for span in spans(self.size, step):
            means[:, span] = self.means(units_to_rows[span].T)
        return means, as_floats

    def stratum_means(self, values: Array) -> Array:
        """Return those of some columns of the units. A GPU adds in the order that NumPy does."""
        if self.n_strata == 1 and not is_foreign(values):
            return values.mean(axis=0, keepdims=True)
        if self.n_strata == 1 and values.flags.f_contiguous:
            return row_sums(values.T)[None] / self.size
        return sparse_product(self.members, values) / asarray_like(self.sizes[:, None], values)

    def of_units(self, of_strata: Array, units: slice = slice(None)) -> Array:
        """Give each of some units its stratum's row, or else a row that broadcasts."""
        return of_strata if self.n_strata == 1 else take_rows(of_strata, self.stratum[units])

    def centred(self, values: Array) -> Array:
        """Take each stratum's mean off the units' values."""
        return values - self.of_units(self.stratum_means(values))

    def rounded(self, values: Host, limit: int = _LARGEST_BYTE) -> tuple[Host, Host]:
        """Return the units' values as centred columns, and what 1 stands for in each.

        The columns are whole numbers up to ``limit``: by default, bytes.
        """
        centred = self.centred(values)
        largest = np.abs(centred).max(axis=0)
        varies = largest > 1e-12 * np.abs(values).max(axis=0)
        steps = np.where(varies, largest / limit, 1.0)
        whole = np.rint(centred / steps * varies).astype(np.min_scalar_type(-limit))
        return whole.T.copy(), steps

    def columns(self, values: Any, offsets: Any = 0) -> tuple[Any, Host]:
        """Do the same for whole numbers of the rows. ``offsets`` are added to sparse ones."""
        if self.has_subjects:
            return self.rounded(self.means(values, offsets))
        columns = self.means(values).T
        if is_sparse(columns):
            columns = columns.tocsr()
        return columns, np.ones(values.shape[1])

    def many_columns(self, values: Array) -> tuple[Array, Host]:
        """Do `columns` for a large dense array, a few columns at a time. It may be on a GPU."""
        n_columns = values.shape[1]
        steps = np.ones(n_columns)
        if is_foreign(values) and not self.has_subjects:
            return self.means(values).T.copy(), steps
        if not self.is_restricted:
            return values.T, steps
        columns = roomy_empty((self.size, n_columns), np.int8, self.budget).T
        for span in spans(n_columns, max(16, ENTRIES // len(values))):
            columns[span], steps[span] = self.columns(values[:, span])
        return columns, steps

    def totals(self, columns: Any) -> Host:
        """Sum columns of whole numbers within each stratum."""
        if self.n_strata == 1 and not is_sparse(columns):
            return to_host(columns.sum(axis=1, dtype=np.float64))[:, None]
        if is_foreign(columns):
            return segment_sums(columns.T, self.sizes).T.copy()
        return np.ascontiguousarray(densified(columns @ self.members.T))


def columns_of(matrix: Host) -> Callable[[slice], Host]:
    """Return the function for some of a matrix's columns, in float64."""
    return lambda span: matrix[:, span].astype(np.float64, copy=False)
