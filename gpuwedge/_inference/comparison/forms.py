"""The statistics of the parts. Each is built on the host, and then bound to a back end.

The three here are sums of some pairs' weights within each group, over that group's size. Each has
its slopes taken out, which is the U-centring of Székely and Rizzo (2014) within every stratum.
`maps.Largest` is the fourth kind.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuwedge._backends.batches import Batch, own_values
from gpuwedge._backends.multiscale import LARGEST_ENTRY
from gpuwedge._backends.ordered import ordered_sum
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import (
    Array,
    Host,
    asarray_like,
    cast,
    is_sparse,
    namespace,
    spans,
    to_host,
)
from gpuwedge._core.spill import roomy_empty
from gpuwedge._formulas.weights import WeightedEdges
from gpuwedge._inference.comparison.units import ENTRIES, Units

_COORDINATES = 256  # that are summed at a time, in a fixed order


class Evidence(NamedTuple):
    """A form's statistic under each labelling of a batch, and the counts that a map adds up."""

    statistics: Array
    hits: Host | None = None


Bound = Callable[[Batch, int], Evidence]
"""(batch, how many of its labellings count) -> their evidence."""


class Form(Protocol):
    @property
    def entries(self) -> int:
        """The products that one labelling of one group takes."""

    def bind(self, backend: Backend) -> Bound: ...


def on_device(columns: Any, backend: Backend) -> Callable[[slice], Any]:
    """Return a function for some of the columns. They stay on the device if there is room."""
    if is_sparse(columns):
        return lambda span: columns[span]
    fits = backend.holds(columns) or columns.nbytes <= backend.memory // 8
    if backend.host is backend or not fits:
        return lambda span: backend.put(columns[span])
    held = backend.put(columns)
    return lambda span: held[span, :]


@dataclass(frozen=True)
class _Slopes:
    values: Host
    step: float
    weights: Host

    @classmethod
    def of(cls, slopes: Host, units: Units) -> "_Slopes":
        weights = units.weights if len(units.weights) > 1 else np.ones(1)
        return cls(*own_values(slopes * weights), weights)

    def bind(self, backend: Backend) -> Callable[[Array, Batch], Evidence]:
        """Return the function from each group's sum of pairs to the statistic."""
        values, weights = backend.put(self.values), backend.put(self.weights[:, None])

        def statistic(sums: Array, batch: Batch) -> Evidence:
            return Evidence(ordered_sum(sums * weights) - batch.own_sums(values) * self.step)

        return statistic


@dataclass(frozen=True)
class Edges:
    """The pairs are the edges of the graph that the batch has summed."""

    slopes: _Slopes
    entries = 4

    @classmethod
    def of(cls, graph: WeightedEdges, units: Units) -> "Edges":
        from scipy import sparse

        weights = np.ones(len(graph.edges)) if graph.weights is None else graph.weights * 1.0
        ends = graph.between_units(units.design.unit_of)
        upper = sparse.csr_array((weights, ends), shape=(units.size, units.size))
        loops = upper.diagonal()  # a subject's own edges are always within its group
        upper = sparse.triu(upper, 1, "csr")
        return cls(_Slopes.of(units.slopes(upper + upper.T) + loops[:, None], units))

    def bind(self, backend: Backend) -> Bound:
        statistic = self.slopes.bind(backend)
        return lambda batch, _: statistic(batch.within, batch)


def _largest(values: Host) -> float:
    return float(max(values.max(), -values.min()))


@dataclass(frozen=True)
class Pairs:
    """Every pair of units has a weight. ``lower`` is their lower triangle, in int16."""

    lower: Host
    slopes: _Slopes

    @classmethod
    def of(cls, weights: Host, units: Units) -> "Pairs":
        """Round a symmetric matrix of the units, which is changed. Its diagonal is ignored."""
        np.fill_diagonal(weights, 0)
        scale, blocks = _largest(weights), list(spans(units.size, ENTRIES // units.size))
        for matrix in (weights, weights.T):  # centring first leaves the digits to what matters
            for span in blocks:
                matrix[:, span] = units.centred(matrix[:, span])
        np.fill_diagonal(weights, 0)
        largest = _largest(weights)
        weights *= LARGEST_ENTRY / largest if largest > 1e-9 * scale else 0
        lower = roomy_empty(weights.shape, np.int16, units.budget)
        for span in blocks:
            lower[span] = np.tril(np.rint(weights[span]).astype(np.int16), span.start)
        slopes = [units.slopes(lower[span] + lower[:, span].T, span) for span in blocks]
        return cls(lower, _Slopes.of(np.concatenate(slopes), units))

    @property
    def entries(self) -> int:
        return self.lower.size // 2

    def bind(self, backend: Backend) -> Bound:
        rows_of, statistic = on_device(self.lower, backend), self.slopes.bind(backend)

        def evidence(batch: Batch, _: int) -> Evidence:
            total: Array = 0.0
            for span in spans(batch.units, max(batch.block // 2, 1)):
                sums = batch.totals(rows_of(span)[:, : span.stop])
                xp = namespace(sums)
                sums *= xp.reshape(batch.indicators(span), sums.shape)
                total = xp.sum(sums, axis=0, dtype=xp.float64) + total
            return statistic(total, batch)

        return evidence


@dataclass(frozen=True)
class Squares:
    """A pair's weight is the inner product of two units' coordinates, which are some columns.

    The sum over a group's pairs is half the squared length of its centred total, less each unit's
    product with itself. The columns may be on a GPU.
    """

    columns: Array
    means: Host
    weights: Host
    slopes: _Slopes

    @classmethod
    def of(cls, columns: Array, weights: Host, units: Units) -> "Squares":
        """``weights`` has what each column's squares count for."""
        put, own = partial(asarray_like, like=columns), 0.0
        stratum = put(units.stratum) if len(units.share) > 1 else slice(None)
        for span in spans(len(columns), ENTRIES // units.size):
            gaps = columns[span].astype(np.float64)
            gaps -= put(units.totals(gaps) / units.design.sizes)[:, stratum]
            own = ordered_sum(gaps * gaps * put(weights[span, None])) + own
        slopes = np.reshape(to_host(own), (-1, 1)) * (1 - 2 * units.inward)[units.stratum]
        return cls(columns, units.moments(columns)[0], weights, _Slopes.of(slopes, units))

    @property
    def entries(self) -> int:
        return self.columns.size

    def bind(self, backend: Backend) -> Bound:
        columns, statistic = on_device(self.columns, backend), self.slopes.bind(backend)
        means, weights = (
            backend.put(self.means[:, :, None]),
            backend.put(self.weights[:, None, None]),
        )

        def evidence(batch: Batch, _: int) -> Evidence:
            total: Array = 0.0
            for span in spans(len(self.columns), _COORDINATES):
                gaps = cast(batch.totals(columns(span)), "float64") - means[span, ...]
                total = ordered_sum(gaps * gaps * weights[span, ...]) + total
            return statistic(total, batch)

        return evidence
