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
from gpuwedge._core.files import roomy_empty
from gpuwedge._core.threads import map_tasks
from gpuwedge._formulas.weights import WeightedEdges
from gpuwedge._inference.forms.form import Bound, Coded
from gpuwedge._inference.forms.regressors import Regressors
from gpuwedge._inference.measure.blocks import ENTRIES, Blocks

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


def _largest(values: Host) -> float:
    return float(max(values.max(), -values.min()))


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
        cls, weights: Host, regressors: Regressors, is_whole: bool = False
    ) -> "QuadraticForm":
        """Round a symmetric matrix of the units, which is changed.

        Its diagonal is ignored, unless ``is_whole``. Then the form is that of the whole centred
        matrix, whose linear projection stays in it, as it does in an analysis of variance.
        """
        blocks = regressors.blocks
        stretches = list(spans(blocks.size, ENTRIES // blocks.size))
        if not is_whole:
            np.fill_diagonal(weights, 0)
        scale = _largest(weights)

        # Centring first leaves the digits to what matters.
        for matrix in (weights, weights.T):
            for span in stretches:
                matrix[:, span] = blocks.centred(matrix[:, span])
        np.fill_diagonal(weights, 0)

        largest = _largest(weights)
        is_only_rounding = largest <= 1e-9 * scale
        weights *= 0 if is_only_rounding else LARGEST_ENTRY / largest
        lower = roomy_empty(weights.shape, np.int16, blocks.budget)
        for span in stretches:
            lower[span] = np.tril(np.rint(weights[span]).astype(np.int16), span.start)

        # The slopes are those of the rounded weights, so that they cancel exactly.
        kinds = regressors.kinds()[0]
        slopes_of = kinds.slopes_of_diagonal if is_whole else kinds.slopes
        slopes = [slopes_of(lower[span] + lower[:, span].T, span) for span in stretches]
        return cls(lower, _Projection.of(np.concatenate(slopes), regressors), lower.size // 2)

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
