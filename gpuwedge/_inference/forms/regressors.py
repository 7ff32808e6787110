"""What a permutation moves among the units, and the null moments of a sum against that.

In a stratum of n units, m of them in some group, let X_u be 1 where unit u is in that group.

share      P(X_u = 1) = m / n
inward     (m - 1) / (n - 2): what a pair within the stratum adds to its units' slopes
variance   m (n - m) / (n (n - 1)): Var sum g_u X_u is this times the squared deviations of g
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuwedge._backends.batches import LARGEST_ENTRY, LARGEST_REGRESSOR, PairWeights, Recoding
from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._core.arrays import Array, Host, is_foreign, is_sparse, spans, to_host
from gpuwedge._core.files import roomy_empty
from gpuwedge._formulas.weights import WeightedEdges, group_job
from gpuwedge._inference.measure.blocks import ENTRIES, Blocks

_LARGE_TABLE = 2**22  # units times groups


@dataclass(frozen=True)
class Regressors(ABC):
    """The arrays have a row for each stratum, and a column for each regressor."""

    blocks: Blocks
    share: Host
    variance: Host
    weights: Host
    """What each regressor's form counts for: 1 over its sum of squares."""
    mean_score: float
    """Over a column's variance, this gives its score a mean of the degrees of freedom."""
    largest: int
    """No regressor's value is further from 0."""
    recoding: Recoding | None
    """Makes the regressors of the labels that the scheme draws. None where they are those."""
    inward: Host

    def moments(self, columns: Any) -> tuple[Host, Host]:
        """Return the means of the columns' sums, and their variances summed with `weights`."""
        blocks = self.blocks
        n = blocks.sizes
        of_strata = self.variance @ self.weights

        def moments_of(sums: Host, squares: Host) -> tuple[Host, Host]:
            squared_deviations = (squares * n - sums * sums) / n
            return sums @ self.share, squared_deviations @ of_strata

        if blocks.n_strata == 1 and isinstance(columns, np.ndarray) and columns.dtype == np.int8:
            sums = np.einsum("ij->i", columns, dtype=np.int64)
            squares = np.einsum("ij,ij->i", columns, columns, dtype=np.int64)
            return moments_of(sums[:, None] * 1.0, squares[:, None] * 1.0)

        n_columns = columns.shape[0]
        means = np.empty((n_columns, len(self.weights)))
        variances = np.empty(n_columns)
        width = blocks.n_strata if is_sparse(columns) else blocks.size
        entries = ENTRIES * (4 if is_foreign(columns) else 1)  # each block costs a GPU two waits
        for span in spans(n_columns, entries // width):
            some = columns[span].astype(np.float64)
            means[span], variances[span] = moments_of(
                blocks.totals(some), blocks.totals(some * some)
            )
        return means, variances

    def table_of_units(self) -> Host:
        """Return room for a number for each unit and regressor."""
        return roomy_empty((self.blocks.size, len(self.weights)), np.float64, self.blocks.budget)

    def kinds(self) -> tuple["Regressors", Recoding | None]:
        """Return one regressor of each kind that has its own slopes, and what leads to those."""
        return self, None

    @abstractmethod
    def graph_weights(self, graph: WeightedEdges) -> tuple[PairWeights, Host]:
        """Return a graph as a back end sums it, and its `slopes`."""

    @abstractmethod
    def slopes(self, weights: Any, span: slice = slice(None)) -> Host:
        """Return the linear part of the sum of some pairs' weights within each group.

        Less the sum of its units' slopes, that sum no longer depends on which units are central.
        ``weights`` is a ``span`` of rows of a symmetric matrix with an empty diagonal.
        """

    def slopes_of_diagonal(self, weights: Array, span: slice) -> Host:
        """Return the slopes that stand for the diagonal with which each row sums to 0."""
        halves = to_host(weights.sum(axis=1, dtype=np.int64)) / 2
        return np.outer(halves, np.ones(len(self.weights)))

    def _upper_triangle(self, graph: WeightedEdges) -> tuple[Any, Host]:
        """Return a graph's weights between different units, and those within each."""
        from scipy import sparse

        weights = np.ones(len(graph.edges)) if graph.weights is None else graph.weights * 1.0
        ends = graph.between_units(self.blocks.unit_of)
        upper = sparse.csr_array((weights, ends), shape=(self.blocks.size, self.blocks.size))
        return sparse.triu(upper, 1, "csr"), upper.diagonal()


@dataclass(frozen=True)
class Indicators(Regressors):
    """Each group's indicator. Of two groups only the first has one: the second has the rest."""

    scheme: PermutationScheme
    needs_matrix: bool = False
    """A graph is held as a dense matrix, so that covariates can be projected out of it."""

    @classmethod
    def of(
        cls, blocks: Blocks, scheme: PermutationScheme, recoding: Recoding | None = None
    ) -> "Indicators":
        is_two = scheme.n_groups == 2
        m = scheme.counts[:, :1] if is_two else scheme.counts
        n = blocks.sizes[:, None]
        weights = 1 / m.sum(axis=0)
        return cls(
            blocks,
            share=m / n,
            inward=np.where(n > 2, (m - 1) / np.maximum(n - 2, 1), m / n),
            variance=m * ((n - m) / (n * np.maximum(n - 1, 1))),
            weights=weights,
            mean_score=weights[0] if is_two else scheme.n_groups - 1,
            largest=1,
            recoding=recoding,
            scheme=scheme,
        )

    def kinds(self) -> tuple[Regressors, Recoding | None]:
        """Groups of one size in every stratum are of one kind. That spares thousands a table."""
        if self.blocks.size * len(self.weights) <= _LARGE_TABLE or len(self.weights) == 1:
            return self, None
        counts = self.scheme.counts
        _, first, kind_of = np.unique(counts, axis=1, return_index=True, return_inverse=True)
        of_kinds = replace(
            self,
            share=self.share[:, first],
            inward=self.inward[:, first],
            weights=self.weights[first],
        )
        return of_kinds, Recoding(kind_of.astype(np.uint16))

    def graph_weights(self, graph: WeightedEdges) -> tuple[PairWeights, Host]:
        if self.needs_matrix:
            lower = self._upper_triangle(graph)[0].T.toarray()
            return lower, self.slopes(lower + lower.T)
        slopes = self._slopes_of_graph(graph)
        return group_job(graph, self.blocks.unit_of, self.scheme), slopes

    def _slopes_of_graph(self, graph: WeightedEdges) -> Host:
        upper, loops = self._upper_triangle(graph)
        both_ways = (upper + upper.T).tocsr()
        slopes = self.table_of_units()
        row_entries = slopes.shape[1] + both_ways.nnz // len(slopes)
        for span in spans(len(slopes), ENTRIES // row_entries):
            # A loop is always within a group.
            slopes[span] = self.slopes(both_ways[span], span) + loops[span, None]
        return slopes

    def slopes(self, weights: Any, span: slice = slice(None)) -> Host:
        stratum = self.blocks.stratum[span]
        blocks = self.blocks
        into_strata = weights @ blocks.members.T if is_sparse(weights) else blocks.totals(weights)
        into_own = into_strata[np.arange(len(stratum)), stratum]
        return into_strata @ self.share + into_own[:, None] * (self.inward - self.share)[stratum]


@dataclass(frozen=True)
class Numbers(Regressors):
    """Small whole numbers. Their means are about 0, so a quadratic form has no linear part."""

    @classmethod
    def of(cls, blocks: Blocks, table: Host, level: Host) -> "Numbers":
        """``table`` has a column with a number for each level, and ``level`` is each unit's."""
        z = table[level]
        n = blocks.sizes[:, None]
        weights = 1 / np.maximum(np.square(z * 1.0).sum(axis=0), 1)
        return cls(
            blocks,
            share=blocks.members @ z / n,
            inward=np.zeros((blocks.n_strata, 1)),
            variance=blocks.members @ np.square(blocks.centred(z * 1.0)) / np.maximum(n - 1, 1),
            weights=weights,
            mean_score=weights[0],
            largest=LARGEST_REGRESSOR,
            recoding=Recoding(table),
        )

    def graph_weights(self, graph: WeightedEdges) -> tuple[PairWeights, Host]:
        lower = self._upper_triangle(graph)[0].T.tocsr()
        lower.data = np.ceil(lower.data * min(1, LARGEST_ENTRY / lower.data.max(initial=1)))
        return lower.astype(np.float32), self.slopes(lower)

    def slopes(self, weights: Any, span: slice = slice(None)) -> Host:
        return np.zeros((weights.shape[0], len(self.weights)))
