"""Max-T: the largest score of many columns, and a p-value for each of them.

A column's *score* is the squared z-score of its sum. With K groups it is the sum of theirs, each
over its group's size, scaled to have mean K - 1.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.batches import Batch, RankedColumns, scores_of
from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import (
    Array,
    Host,
    asarray_like,
    cast,
    is_foreign,
    is_sparse,
    spans,
    to_host,
)
from gpuwedge._core.files import roomy_empty
from gpuwedge._inference.forms.form import Bound
from gpuwedge._inference.forms.regressors import Regressors
from gpuwedge._inference.measure.blocks import ENTRIES
from gpuwedge._inference.pvalues import benjamini_hochberg

SCORE_TIE = 1e-5  # scores this close count as equal: float32 rounds each a few times
_MARGIN = 20  # z-scores, by which a one-sided score starts below the lowest observed one
_POOLED = 500  # the strongest column in so many is compared with the pooled null


class MapValues(NamedTuple):
    """Arrays in the columns' own order. A statistic is signed where there are two groups."""

    statistic: Host
    pvalue: Host
    pvalue_adjusted: Host
    qvalue: Host


@dataclass(frozen=True)
class StepDown:
    """P-values for many columns, which allow for their number (Westfall and Young, 1993).

    Columns are taken from the weakest observed score to the strongest. A column's familywise count
    is that of the permutations in which it, or any weaker one, reaches its observed score.

    A column's own p-value cannot fall below 1 / (B + 1), which is too coarse for q-values over many
    columns. Where it sits at that floor, the q-value uses the null pooled over all columns instead.
    """

    order: Host
    thresholds: Host
    """The observed scores in that order, less what rounding may take off a tie."""
    statistics: Host
    """What users see, in the columns' own order."""
    n_tests: int
    """The columns that vary. The others are no tests, and come first."""

    @classmethod
    def of(cls, scores: Host, statistics: Host, varies: Host) -> "StepDown":
        order = np.argsort(np.where(varies, scores, -1), kind="stable")
        thresholds = (scores[order] * (1 - SCORE_TIE)).astype(scores.dtype)
        return cls(order, thresholds, statistics.astype(np.float64) + 0.0, int(varies.sum()))

    @property
    def n_events(self) -> int:
        """Each column has three counts: its own, the familywise and the pooled."""
        return 3 * len(self.order)

    @property
    def first_pooled(self) -> int:
        n_pooled = min(self.n_tests, self.n_tests // _POOLED + 20)
        return len(self.order) - max(1, n_pooled)

    def values(self, exceedances: Host, scheme: PermutationScheme) -> MapValues:
        """Turn the exceedances of all permutations into p-values. See `RankedColumns`."""
        individual, familywise, pooled = exceedances.reshape(3, -1)
        size = len(self.order)
        pvalues = scheme.pvalue(individual)

        # A weaker column cannot have the smaller adjusted p-value.
        adjusted = np.maximum.accumulate(scheme.pvalue(familywise)[::-1])[::-1]

        extra = 0 if scheme.exact else 1  # an enumeration holds the observed permutation already
        reaching = size - np.searchsorted(self.thresholds, self.thresholds * (1 - 2 * SCORE_TIE))
        in_pool = np.cumsum(pooled[::-1])[::-1] + extra * reaching
        of_pool = in_pool / (max(self.n_tests, 1) * (scheme.size + extra))

        # An enumeration's floor is two permutations: the observed one and its reverse.
        at_floor = individual <= (2 if scheme.exact else 0)
        at_floor &= np.arange(size) >= self.first_pooled
        at_floor &= self.thresholds[self.first_pooled] > 0
        finer = np.where(at_floor, np.minimum(pvalues, of_pool), pvalues)

        tests = slice(size - self.n_tests, size)
        qvalues = np.ones(size)
        qvalues[tests] = benjamini_hochberg(finer[tests])
        back = np.argsort(self.order)
        return MapValues(self.statistics, pvalues[back], adjusted[back], qvalues[back])


@dataclass(frozen=True)
class MaxT:
    """The root of the largest score. Call `ranked` before it is bound."""

    columns: Any
    means: Host
    scales: Host
    weights: Host
    steps: StepDown | None = None
    side: int = 0
    """1 where only high sums count, and -1 where only low ones do. That needs one regressor."""

    @classmethod
    def of(cls, columns: Any, regressors: Regressors) -> "MaxT":
        means, variances = regressors.moments(columns)
        scales = np.zeros(len(means))
        np.divide(regressors.mean_score, variances, out=scales, where=variances > 0)
        return cls(columns, means, scales, regressors.weights)

    @property
    def entries(self) -> int:
        return self.columns.size + 20 * self.columns.shape[0]

    def sums(self, backend: Backend) -> Callable[[Batch], Iterator[tuple[slice, Array]]]:
        """Return the function that yields the sums of a few columns at a time.

        They are on the GPU, or else on the host.
        """
        column_sums = backend.column_sums(self.columns)
        entries = backend.memory // 256 if backend.is_gpu else ENTRIES

        def sums(batch: Batch) -> Iterator[tuple[slice, Array]]:
            step = entries // max(batch.size * batch.n_regressors, min(batch.n_units, 1024))
            for span in spans(self.columns.shape[0], step):
                block = column_sums(batch, span)
                block = (block if backend.is_gpu else to_host(block)).astype(batch.score_dtype)
                if batch.factors is not None:
                    block = block * asarray_like(batch.factors, block)
                yield span, block

        return sums

    def scores(self, sums: Array, span: slice = slice(None), root: bool = False) -> Array:
        """Score the sums of some columns. ``root``: give their z-scores instead."""
        scales = self.scales[span]
        scales = np.sqrt(scales) if root and len(self.weights) == 1 else scales
        constants = self.means[span], scales, self.weights
        means, scales, weights = (asarray_like(a.astype(sums.dtype), sums) for a in constants)
        return scores_of(sums.copy(), means, scales, weights, root)

    def ranked(self, observed: Batch, backend: Backend) -> "MaxT":
        """Put the columns in the order of their scores under the true labels."""
        if is_foreign(self.columns) and not backend.is_gpu:  # the GPU was given up
            return replace(self, columns=to_host(self.columns)).ranked(observed, backend)
        sums = np.concatenate([to_host(block) for _, block in self.sums(backend)(observed)])
        z = self.scores(sums, root=True)[:, 0]
        form = self._one_sided(z) if self.side else self
        steps = StepDown.of(form.scores(sums)[:, 0], z, self.scales > 0)
        columns = _in_order(self.columns, steps.order)
        order = steps.order
        return MaxT(columns, form.means[order], self.scales[order], self.weights, steps)

    def _one_sided(self, z: Host) -> "MaxT":
        """Move each mean far to the other side. A squared gap then rises with the signed z."""
        sds = np.divide(1, np.sqrt(self.scales), out=0 * self.scales, where=self.scales > 0)
        distance = float(np.abs(z).max()) + _MARGIN
        return replace(self, means=self.means - self.side * distance * sds[:, None])

    def bind(self, backend: Backend) -> Bound:
        steps = self.steps
        assert steps is not None
        dtype = steps.thresholds.dtype
        means, scales, weights = (a.astype(dtype) for a in (self.means, self.scales, self.weights))
        ranked = RankedColumns(
            self.columns, means, scales, weights, steps.thresholds, steps.first_pooled
        )
        max_t = backend.max_t(ranked)

        def statistic(batch: Batch) -> tuple[Array, Array]:
            maxima, exceedances = max_t(batch)
            return backend.roots(cast(maxima, "float64")), exceedances

        return statistic


def _in_order(columns: Any, order: Host) -> Any:
    """Copy columns in a new order. On the host, dense ones become column-major, or go to a file."""
    if is_sparse(columns) or is_foreign(columns):
        return columns[order]
    ordered = roomy_empty(columns.shape[::-1], columns.dtype).T
    for span in spans(len(order), max(64, ENTRIES // columns.shape[1])):
        ordered[span] = columns[order[span]]
    return ordered
