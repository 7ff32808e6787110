"""Sums over pairs of units.

A *quadratic form* sums some pairs' weights within each group, over that group's size. Its linear,
or Hájek, projection is taken out, so that it does not depend on which units are central. That is
the U-centring of Székely and Rizzo (2014) within every stratum. A *low-rank form* is the same, for
weights that are inner products.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpuwedge._backends.batches import (
    LARGEST_ENTRY,
    LARGEST_OWN_VALUE,
    Batch,
    PairWeights,
    Recoding,
)
from gpuwedge._backends.ordered import ordered_sum
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array, Host, asarray_like, spans, to_host
from gpuwedge._core.files import empty_beside
from gpuwedge._core.threads import map_tasks
from gpuwedge._formulas.weights import WeightedEdges
from gpuwedge._inference.forms.form import Bound, Coded
from gpuwedge._inference.forms.regressors import Regressors
from gpuwedge._inference.lengths import in_stretches
from gpuwedge._inference.measure.blocks import ENTRIES, Blocks, Weigh, as_floats

_COORDINATES = 256  # that are summed at a time, in a fixed order


@dataclass(frozen=True)
class _Projection:
    """A form's linear projection: ``step`` times a whole number, for each unit in each group."""

    table: Host
    step: float
    weights: Host
    """What each group's sum of pairs counts for."""
    kind_of: Recoding | None
    """Leads from a group to its column of the table."""

    @classmethod
    def of(cls, slopes: Host, regressors: Regressors) -> "_Projection":
        """``slopes`` are those of `Regressors.kinds`, and are changed."""
        kinds, kind_of = regressors.kinds()
        weights = np.ones(1)
        if len(regressors.weights) > 1:
            weights = regressors.weights
            slopes *= kinds.weights

        # A power of two as the step rounds nothing more, and the sums stay whole in float64.
        largest = min(LARGEST_OWN_VALUE, 2**52 // (len(slopes) * regressors.largest**2))
        step = 2.0 ** int(np.frexp(_largest(slopes) / largest)[1])
        slopes /= step
        return cls(np.rint(slopes, out=slopes), step, weights, kind_of)

    def bind(self, backend: Backend, pair_sums: Callable[[Batch], Array]) -> Bound:
        """Return the statistic, given the function for each group's sum of pairs."""
        own_sums = backend.own_sums(self.table) if self.table.any() else lambda _: 0.0
        weights = backend.put(self.weights[:, None])

        def statistic(batch: Batch) -> tuple[Array, None]:
            linear = own_sums(Coded(None, self.kind_of).batch(batch, backend)) * self.step
            return ordered_sum(pair_sums(batch) * weights) - linear, None

        return statistic


def _largest(values: Array) -> float:
    return max(float(values.max()), -float(values.min()))


def _rounded_triangle(matrix: Array, weigh: Weigh, blocks: Blocks, has_diagonal: bool) -> Array:
    """Return the lower triangle of some weights, centred both ways and in whole numbers.

    Centring first leaves the digits to what matters. Each of the three passes makes the weights
    anew, which is quicker than fetching them from memory.
    """

    def of_columns(span: slice) -> tuple[Array, float]:
        weights = weigh(matrix[:, span])
        if not has_diagonal:
            np.fill_diagonal(weights[span], 0)
        return blocks.stratum_means(weights), _largest(weights)

    means, sizes = zip(*in_stretches(of_columns, matrix, blocks.threads), strict=True)
    column_means = np.concatenate(means, axis=1)

    def centred(span: slice) -> Array:
        weights = weigh(matrix[span])
        if not has_diagonal:
            np.fill_diagonal(weights[:, span], 0)
        weights -= blocks.of_units(column_means, span)
        weights -= blocks.of_units(blocks.stratum_means(weights.T)).T
        np.fill_diagonal(weights[:, span], 0)
        return weights

    largest = max(in_stretches(lambda span: _largest(centred(span)), matrix, blocks.threads))
    is_only_rounding = largest <= 1e-9 * max(sizes)
    factor = 0.0 if is_only_rounding else LARGEST_ENTRY / largest
    lower = empty_beside(matrix, matrix.shape, np.int16, blocks.budget)

    def write(span: slice) -> None:
        lower[span, : span.stop] = np.rint(centred(span)[:, : span.stop] * factor)
        lower[span, span] = np.tril(lower[span, span])
        lower[span, span.stop :] = 0

    in_stretches(write, matrix, blocks.threads)
    return lower


@dataclass(frozen=True)
class QuadraticForm:
    """Pairs of units have weights, which are small whole numbers."""

    pairs: PairWeights
    projection: _Projection
    entries: int

    @classmethod
    def of_graph(cls, graph: WeightedEdges, regressors: Regressors) -> "QuadraticForm":
        pairs, slopes = regressors.kinds()[0].graph_weights(graph)
        return cls(pairs, _Projection.of(slopes, regressors), len(graph.edges))

    @classmethod
    def of_matrix(
        cls,
        matrix: Array,
        regressors: Regressors,
        weigh: Weigh = as_floats,
        is_whole: bool = False,
    ) -> "QuadraticForm":
        """Round the weights of a symmetric matrix of the units. It may be on a GPU.

        Its diagonal is ignored, unless ``is_whole``. Then the form is that of the whole centred
        matrix, whose linear projection stays in it, as it does in an analysis of variance.
        """
        blocks = regressors.blocks
        lower = _rounded_triangle(matrix, weigh, blocks, is_whole)

        # The slopes are those of the rounded weights, so that they cancel exactly.
        kinds = regressors.kinds()[0]
        slopes_of = kinds.slopes_of_diagonal if is_whole else kinds.slopes
        slopes = in_stretches(
            lambda span: slopes_of(lower[span] + lower[:, span].T, span), lower, blocks.threads
        )
        return cls(lower, _Projection.of(np.concatenate(slopes), regressors), lower.size // 2)

    @classmethod
    def of_rows(
        cls, matrix: Array, regressors: Regressors, weigh: Weigh, is_whole: bool = False
    ) -> "QuadraticForm":
        """Do `of_matrix` for a matrix of the rows. Two units weigh the mean of their rows."""
        matrix, weigh = regressors.blocks.pair_means(matrix, weigh)
        return cls.of_matrix(matrix, regressors, weigh, is_whole)

    def bind(self, backend: Backend) -> Bound:
        return self.projection.bind(backend, backend.quadratic_form(self.pairs))


def _squared_lengths(columns: Array, weights: Host, blocks: Blocks) -> Host:
    """Return each unit's weighted squared distance from its stratum's mean."""
    put = partial(asarray_like, like=columns)
    stratum = put(blocks.stratum) if blocks.n_strata > 1 else slice(None)

    def of_columns(span: slice) -> Array:
        gaps = columns[span].astype(np.float64)
        gaps -= put(blocks.totals(gaps) / blocks.sizes)[:, stratum]
        gaps *= gaps
        gaps *= put(weights[span, None])
        return ordered_sum(gaps)

    # The stretches are added in their own order, whatever the number of threads.
    stretches = list(spans(len(columns), ENTRIES // blocks.size))
    threads = blocks.threads if isinstance(columns, np.ndarray) else 1
    lengths = 0.0
    for some in spans(len(stretches), threads):
        lengths = sum(map_tasks(of_columns, stretches[some], threads), lengths)
    return np.reshape(to_host(lengths), (-1, 1))


@dataclass(frozen=True)
class LowRankForm:
    """A pair's weight is the inner product of two units' coordinates, which are some columns.

    The sum over a group's pairs is half the squared length of its centred total, less each unit's
    product with itself. The columns may be on a GPU.
    """

    columns: Array
    means: Host
    weights: Host
    projection: _Projection

    @classmethod
    def of(cls, columns: Array, weights: Host, regressors: Regressors) -> "LowRankForm":
        """``weights`` has what each column's squares count for."""
        blocks = regressors.blocks
        lengths = _squared_lengths(columns, weights, blocks)
        kinds = regressors.kinds()[0]
        slopes = kinds.table_of_units()
        for span in spans(blocks.size, ENTRIES // slopes.shape[1]):
            slopes[span] = lengths[span] * (1 - 2 * kinds.inward)[blocks.stratum[span]]
        means = regressors.moments(columns)[0]
        if isinstance(columns, np.ndarray):
            columns = np.asfortranarray(columns)  # as the CPU's kernels read them
        return cls(columns, means, weights, _Projection.of(slopes, regressors))

    @property
    def entries(self) -> int:
        return self.columns.size

    def bind(self, backend: Backend) -> Bound:
        column_sums = backend.column_sums(self.columns)
        means = backend.put(self.means[:, :, None])
        weights = backend.put(self.weights[:, None, None])

        def pair_sums(batch: Batch) -> Array:
            if not len(self.columns):
                return backend.put(np.zeros((1, batch.size)))
            total: Array = 0.0
            for span in spans(len(self.columns), _COORDINATES):
                terms = column_sums(batch, span) - means[span, ...]
                terms *= terms
                terms *= weights[span, ...]
                total = ordered_sum(terms) + total
            return total

        return self.projection.bind(backend, pair_sums)
