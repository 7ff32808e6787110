"""A statistic for each of many columns, the largest of them, and p-values that allow for all.

A column's *score* is the squared z-score of its sum. With K groups it is the sum of theirs, each
over its group's size, scaled to have mean K - 1.

The familywise p-values step down (Westfall and Young, 1993). Columns are taken from the weakest
observed score to the strongest. A column's count is that of the labellings in which it, or any
weaker one, reaches its observed score.

A column's own p-value cannot fall below 1 / (B + 1), which is too coarse for q-values over many
columns. Where it sits at that floor, the q-value uses the null pooled over all columns instead.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.batches import Batch
from gpuwedge._backends.ordered import ordered_sum
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array, Host, cast, namespace, spans, to_host
from gpuwedge._core.spill import copy_of_rows
from gpuwedge._inference.combine import benjamini_hochberg
from gpuwedge._inference.comparison.forms import Bound, Evidence, on_device
from gpuwedge._inference.comparison.units import Units
from gpuwedge._inference.null import Null

_TIE = 1e-5  # scores this close count as equal: float32 rounds each a few times
_POOLED = 500  # the strongest column in so many is compared with the pooled null


class MapValues(NamedTuple):
    """Arrays in the columns' own order. A statistic is signed where there are two groups."""

    statistic: Host
    pvalue: Host
    pvalue_adjusted: Host
    qvalue: Host


def _running_maxima(values: Array) -> Array:
    """Return those along the first axis. The standard has no such function."""
    xp, shift = namespace(values), 1
    while shift < values.shape[0]:
        later = xp.maximum(values[shift:, :], values[:-shift, :])
        values, shift = xp.concat([values[:shift, :], later], axis=0), 2 * shift
    return values


@dataclass(frozen=True)
class StepDown:
    """``observed`` rises, and ``order`` has the column of each. ``statistics`` are for users."""

    order: Host
    observed: Host
    statistics: Host

    @classmethod
    def of(cls, scores: Host, statistics: Host) -> "StepDown":
        order = np.argsort(scores, kind="stable")
        return cls(order, (scores[order] * (1 - _TIE)).astype(scores.dtype), statistics)

    @property
    def n_hits(self) -> int:
        return 3 * len(self.order)

    @property
    def _first_pooled(self) -> int:
        return max(0, len(self.order) - len(self.order) // _POOLED - 20)

    def count(
        self, blocks: Iterable[tuple[slice, Array]], put: Callable[[Host], Array]
    ) -> Evidence:
        """Take the scores of some labellings, block by block from the weakest column on."""
        own, familywise, pooled = hits = np.zeros((3, len(self.order)), np.int64)
        before, first = None, self._first_pooled
        for span, scores in blocks:
            xp, observed = namespace(scores), self.observed[span]
            levels = put(observed[:, None])
            own[span] = to_host(xp.count_nonzero(scores >= levels, axis=1))
            largest = xp.max(scores, axis=0)
            before = largest * 0.0 if before is None else before
            ends = to_host(xp.stack([before, largest]))
            # Mostly a weaker block settles a labelling already, or no score here comes close.
            unsettled = (ends[1] > ends[0]) & (ends[0] < observed[-1]) & (ends[1] >= observed[0])
            settled = np.sort(ends[0, ~unsettled])
            familywise[span] = len(settled) - np.searchsorted(settled, observed)
            if unsettled.any():
                chosen = put(np.flatnonzero(unsettled))
                running = _running_maxima(xp.take(scores, chosen, axis=1))
                reached = xp.maximum(running, xp.take(before, chosen)) >= levels
                familywise[span] += to_host(xp.count_nonzero(reached, axis=1))
            if (least := float(self.observed[first])) > 0 and ends[1].max() >= least:
                high = xp.sort(scores[scores >= least], stable=False)
                below = xp.searchsorted(high, put(self.observed[first:]))
                pooled[first:] += high.shape[0] - to_host(below)
            before = xp.maximum(before, largest)
        return Evidence(before, hits.ravel())

    def values(self, hits: Host, null: Null) -> MapValues:
        """Turn the counts of all labellings into p-values."""
        (own, familywise, pooled), size = hits.reshape(3, -1), len(self.order)
        extra = 0 if null.exact else 1  # an enumeration holds the observed labelling already
        pvalues, adjusted = ((counts + extra) / (null.size + extra) for counts in (own, familywise))
        adjusted = np.maximum.accumulate(adjusted[::-1])[::-1]
        reaching = size - np.searchsorted(self.observed, self.observed * (1 - 2 * _TIE))
        of_pool = (pooled + extra * reaching) / (size * (null.size + extra))
        at_floor = (own + extra <= 1 + null.exact) & (np.arange(size) >= self._first_pooled)
        at_floor &= self.observed[self._first_pooled] > 0
        finer = np.where(at_floor, np.minimum(pvalues, of_pool), pvalues)
        back = np.argsort(self.order)
        return MapValues(
            self.statistics, pvalues[back], adjusted[back], benjamini_hochberg(finer)[back]
        )


@dataclass(frozen=True)
class Largest:
    """The form whose statistic is the largest score. Call `mapped` before it is bound."""

    columns: Any
    means: Host
    scales: Host
    weights: Host
    steps: StepDown | None = None

    @classmethod
    def of(cls, columns: Any, units: Units) -> "Largest":
        means, variances = units.moments(columns)
        factor = units.weights[0] if units.n_groups == 2 else units.n_groups - 1
        scales = np.divide(factor, variances, out=np.zeros(len(means)), where=variances > 0)
        return cls(columns, means, scales, units.weights)

    @property
    def entries(self) -> int:
        return self.columns.size + 20 * self.columns.shape[0]

    def scorer(self, backend: Backend, signed: bool = False) -> Callable[[Batch, slice], Array]:
        """Return the function that scores some columns. ``signed``: give their z-scores instead."""
        columns = on_device(self.columns, backend)
        scales = np.sqrt(self.scales) if signed and len(self.weights) == 1 else self.scales
        constants: dict[str, list[Array]] = {}

        def scores(batch: Batch, span: slice) -> Array:
            if batch.dtype not in constants:
                arrays = self.means[:, :, None], scales[:, None], self.weights[:, None]
                constants[batch.dtype] = [backend.put(a.astype(batch.dtype)) for a in arrays]
            means, factors, weights = constants[batch.dtype]
            gaps = batch.totals(columns(span))
            gaps -= means[span, ...]
            xp = namespace(gaps)
            if batch.groups > 1:
                total = ordered_sum(xp.permute_dims(gaps * gaps * weights, (1, 0, 2)))
                return xp.sqrt(total * factors[span, :]) if signed else total * factors[span, :]
            total = gaps[:, 0, :]
            if not signed:
                total *= total
            total *= factors[span, :]
            return total

        return scores

    def mapped(self, observed: Batch) -> "Largest":
        """Put the columns in the order of their scores under the first labelling of a batch."""
        blocks = list(spans(len(self.scales), observed.block))
        scores, statistics = (
            np.concatenate([score(observed, span)[:, 0].copy() for span in blocks])
            for score in (self.scorer(observed.backend, signed) for signed in (False, True))
        )
        steps = StepDown.of(scores, statistics.astype(np.float64) + 0.0)
        columns, order = copy_of_rows(self.columns, steps.order), steps.order
        return replace(
            self, columns=columns, means=self.means[order], scales=self.scales[order], steps=steps
        )

    def bind(self, backend: Backend) -> Bound:
        score, steps = self.scorer(backend), self.steps
        assert steps is not None

        def evidence(batch: Batch, size: int) -> Evidence:
            def blocks() -> Iterator[tuple[slice, Array]]:
                for span in spans(len(self.scales), batch.block):
                    yield span, score(batch, span)[:, :size]

            largest, hits = steps.count(blocks(), backend.put)
            return Evidence(np.sqrt(to_host(cast(largest, "float64"))), hits)

        return evidence
