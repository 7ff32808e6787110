"""Exchangeability blocks: from rows to units in strata, and the null moments of a sum over units.

In a stratum of n units, m of them in some group, let X_u be 1 where unit u is in that group.

share      P(X_u = 1) = m / n
inward     (m - 1) / (n - 2): what a pair within the stratum adds to its units' slopes
variance   m (n - m) / (n (n - 1)): Var sum g_u X_u is this times the squared deviations of g
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuwedge._backends.batches import LARGEST_ENTRY, LARGEST_REGRESSOR, PairWeights, Recoding
from gpuwedge._backends.ordered import segment_sums
from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._core.arrays import Array, Host, is_foreign, is_sparse, spans, take_rows
from gpuwedge._core.files import roomy_empty
from gpuwedge._core.run import Run
from gpuwedge._formulas.weights import WeightedEdges, group_job
from gpuwedge._inputs.design import Design
from gpuwedge._study import Study

ENTRIES = 2**20
"""That are worked on at a time. It is fixed, so that no budget changes the order of a sum."""

_LARGEST_BYTE = 127


class Blocks:
    """The arrays have a row for each stratum, and a column for each regressor: here, each group."""

    recoding: Recoding | None = None
    """Where the regressors are not the groups that the scheme draws."""

    def __init__(self, design: Design, scheme: PermutationScheme, run: Run) -> None:
        from scipy import sparse

        self.scheme, self.threads, self.budget = scheme, run.workers, run.host_memory
        """A matrix of all pairs that passes the budget goes to a file."""
        self.design, self.size, self.stratum = design, design.n_units, design.stratum_of
        self.n_groups = design.counts.shape[1]
        counts, n = design.counts[:, : 1 if self.n_groups == 2 else None], design.sizes[:, None]
        self.share = counts / n
        self.inward = np.where(n > 2, (counts - 1) / np.maximum(n - 2, 1), self.share)
        self.variance = counts * ((n - counts) / (n * np.maximum(n - 1, 1)))
        self.weights = 1 / counts.sum(axis=0)
        """What each group's form counts for: 1 over its size."""
        self.mean_score = self.weights[0] if self.n_groups == 2 else self.n_groups - 1
        """Over a column's variance, this gives its score a mean of K - 1."""
        self.largest = 1
        """No regressor's value is further from 0."""
        everyone, rows = np.arange(self.size), np.arange(len(design.unit_of))
        self.members = sparse.csr_array((np.ones(self.size), (self.stratum, everyone)))
        self._rows = sparse.csr_array((np.ones(len(rows)), (design.unit_of, rows)))
        self._sizes, self._order = np.bincount(design.unit_of), np.argsort(design.unit_of)

    @classmethod
    def of(cls, study: Study) -> "Blocks":
        return Blocks(study.design, study.scheme, study.run)

    def means(self, values: Any, offsets: Any = 0) -> Any:
        """Return each unit's mean of some rows' values. Sparse ones stay so, without subjects."""
        if not self.design.has_subjects:
            return take_rows(values, self._order) if self.design.restricted else values
        if is_foreign(values):
            sums = segment_sums(take_rows(values, self._order), self._sizes)
        else:
            sums = densified(self._rows @ values)
        return (sums + self._sizes[:, None] * offsets) / self._sizes[:, None]

    def pair_means(self, rows_of: Callable[[slice], Host]) -> Host:
        """Return for each two units the mean of a symmetric matrix, which is given by its rows."""
        n = len(self.design.unit_of)
        blocks = spans(n, ENTRIES // (4 * n))
        to_rows = roomy_empty((self.size, n), np.float64, self.budget)
        if not self.design.restricted:
            for span in blocks:
                to_rows[span] = rows_of(span)
            return to_rows
        for span in blocks:
            to_rows[:, span] = self.means(rows_of(span).T)
        means = roomy_empty((self.size, self.size), np.float64, self.budget)
        for span in spans(self.size, ENTRIES // (4 * n)):
            means[:, span] = self.means(to_rows[span].T)
        return means

    def centred(self, values: Host) -> Host:
        """Take each stratum's mean off the units' values."""
        if len(self.share) == 1:
            return values - values.mean(axis=0)
        return values - (self.members @ values / self.design.sizes[:, None])[self.stratum]

    def rounded(self, values: Host) -> tuple[Host, Host]:
        """Return the units' values as centred columns of bytes, and what 1 stands for in each."""
        centred = self.centred(values)
        largest = np.abs(centred).max(axis=0)
        varies = largest > 1e-12 * np.abs(values).max(axis=0)
        steps = np.where(varies, largest / _LARGEST_BYTE, 1.0)
        return np.rint(centred / steps * varies).astype(np.int8).T.copy(), steps

    def columns(self, values: Any, offsets: Any = 0) -> tuple[Any, Host]:
        """Do the same for whole numbers of the rows. ``offsets`` are added to sparse ones."""
        if self.design.has_subjects:
            return self.rounded(self.means(values, offsets))
        of_units = self.means(values).T
        return of_units.tocsr() if is_sparse(of_units) else of_units, np.ones(values.shape[1])

    def many_columns(self, values: Array) -> tuple[Array, Host]:
        """Do `columns` for a large dense array, a few columns at a time. It may be on a GPU."""
        if is_foreign(values) and not self.design.has_subjects:
            return self.means(values).T.copy(), np.ones(values.shape[1])
        if not self.design.restricted:
            return values.T, np.ones(values.shape[1])
        return self._column_by_column(values)

    def _column_by_column(self, values: Array) -> tuple[Host, Host]:
        columns = roomy_empty((self.size, values.shape[1]), np.int8, self.budget).T
        steps = np.empty(values.shape[1])
        for span in spans(values.shape[1], max(16, ENTRIES // len(values))):
            columns[span], steps[span] = self.columns(values[:, span])
        return columns, steps

    def totals(self, columns: Any) -> Host:
        """Sum columns of whole numbers within each stratum."""
        if is_foreign(columns):
            return segment_sums(columns.T, self.design.sizes).T.copy()
        return np.ascontiguousarray(densified(columns @ self.members.T))

    def moments(self, columns: Any) -> tuple[Host, Host]:
        """Return the means of the columns' sums, and their variances summed with `weights`."""
        size, of_strata, n = columns.shape[0], self.variance @ self.weights, self.design.sizes
        if len(n) == 1 and isinstance(columns, np.ndarray) and columns.dtype == np.int8:
            sums = np.einsum("ij->i", columns, dtype=np.int64)[:, None] * 1.0
            squares = np.einsum("ij,ij->i", columns, columns, dtype=np.int64)[:, None] * 1.0
            return sums @ self.share, (squares * n - sums * sums) / n @ of_strata
        means, variances = np.empty((size, len(self.weights))), np.empty(size)
        for span in spans(size, ENTRIES // (len(n) if is_sparse(columns) else self.size)):
            block = columns[span].astype(np.float64)
            sums, squares = self.totals(block), self.totals(block * block)
            means[span] = sums @ self.share
            variances[span] = (squares * n - sums * sums) / n @ of_strata
        return means, variances

    def graph_weights(self, graph: WeightedEdges) -> tuple[PairWeights, Host]:
        """Return a graph as a back end sums it, and its `slopes`."""
        upper, loops = self._upper_triangle(graph)
        slopes = self.slopes(upper + upper.T) + loops[:, None]  # a loop is always within a group
        return group_job(graph, self.design.unit_of, self.scheme), slopes

    def _upper_triangle(self, graph: WeightedEdges) -> tuple[Any, Host]:
        """Return the weights between different units, and those within each."""
        from scipy import sparse

        weights = np.ones(len(graph.edges)) if graph.weights is None else graph.weights * 1.0
        ends = graph.between_units(self.design.unit_of)
        upper = sparse.csr_array((weights, ends), shape=(self.size, self.size))
        return sparse.triu(upper, 1, "csr"), upper.diagonal()

    def slopes(self, weights: Any, span: slice = slice(None)) -> Host:
        """Return the linear part of the sum of some pairs' weights within each group.

        Less the sum of its units' slopes, that sum no longer depends on which units are central.
        ``weights`` is a ``span`` of rows of a symmetric matrix with an empty diagonal.
        """
        into, stratum = weights @ self.members.T, self.stratum[span]
        into_own = into[np.arange(len(stratum)), stratum]
        return into @ self.share + into_own[:, None] * (self.inward - self.share)[stratum]

    def slopes_of_diagonal(self, weights: Host, span: slice) -> Host:
        """Return the slopes that stand for the diagonal with which each row sums to 0."""
        halves = weights.sum(axis=1, dtype=np.int64) / 2
        return np.outer(halves, np.ones(len(self.weights)))


class NumberBlocks(Blocks):
    """Regressors that are numbers, which move within the strata. ``z`` is (units, regressors).

    Their means are about 0, so a quadratic form has no linear part to take out.
    """

    def __init__(self, blocks: Blocks, z: Host, recoding: Recoding) -> None:
        vars(self).update(vars(blocks))
        self.recoding, self.largest, n = recoding, LARGEST_REGRESSOR, self.design.sizes[:, None]
        self.share, self.inward = self.members @ z / n, np.zeros((len(n), z.shape[1]))
        self.variance = self.members @ np.square(self.centred(z * 1.0)) / np.maximum(n - 1, 1)
        self.weights = 1 / np.maximum(np.square(z * 1.0).sum(axis=0), 1)
        self.mean_score = self.weights[0] if z.shape[1] == 1 else z.shape[1]

    def graph_weights(self, graph: WeightedEdges) -> tuple[PairWeights, Host]:
        lower = self._upper_triangle(graph)[0].T.tocsr()
        lower.data = np.ceil(lower.data * min(1, LARGEST_ENTRY / lower.data.max(initial=1)))
        return lower.astype(np.float32), self.slopes(lower)

    def slopes(self, weights: Any, span: slice = slice(None)) -> Host:
        return np.zeros((weights.shape[0], len(self.weights)))


def group_effects(values: Any, design: Design) -> Host:
    """Return each group's mean of the units' values less the whole's, within strata."""
    from scipy import sparse

    everyone, shares = np.arange(design.n_units), design.counts / design.sizes[:, None]
    of_groups, of_strata = (
        densified(sparse.csr_array((np.ones(len(codes)), (codes, everyone))) @ values)
        for codes in (design.group_of_unit, design.stratum_of)
    )
    free = (design.counts * (1 - shares)).sum(axis=0)
    rest = 1 - np.array(design.unit_counts) / design.n_units
    factors = np.divide(rest, free, out=np.zeros(len(free)), where=free > 0)
    return (of_groups - shares.T @ of_strata) * factors[:, None]


def densified(values: Any) -> Host:
    return values.toarray() if is_sparse(values) else values
