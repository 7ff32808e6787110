"""The residuals and the kernels that a redrawn regressor is summed against.

A feature's statistic is its residuals' sum against the regressor. A kernel's is its quadratic form
in the regressor. Both are divided by a standard error, for which each unit's covariance is pooled
over the features: a feature's own would be too noisy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuwedge._backends.batches import LARGEST_ENTRY, Batch
from gpuwedge._backends.ordered import ordered_sum
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array, Host, spans
from gpuwedge._core.files import roomy_empty
from gpuwedge._core.order import word
from gpuwedge._core.run import Run
from gpuwedge._core.threads import run_tasks
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.forms.form import Bound
from gpuwedge._inference.forms.max_t import MaxT
from gpuwedge._inference.measure.blocks import ENTRIES
from gpuwedge._inference.measure.scores import normal_scores, score_table
from gpuwedge._inference.nulls.model import Model
from gpuwedge._inference.nulls.redraws import Redrawn

_LARGEST_BYTE = 127
_ONLY_ROUNDING = 1e-10  # of the values' size: residuals below it count as 0
_IMPUTING_STEPS = 50
_CENTRING_STEPS = 100
_CENTRED_ENOUGH = 1e-3  # the share of a kernel's length that may be left within units
_COLUMNS_AT_ONCE = 256  # that are summed at a time, in a fixed order


class Residuals(NamedTuple):
    """Some features, less the nuisance."""

    columns: Host
    """In bytes, as (features, reduced rows)."""
    steps: Host
    """What 1 stands for in each column."""
    squares: Host
    """Each column's sum of squares."""
    own_products: Host
    """For each of `Model.own_pairs`: the mean product, over the features at a length of 1."""

    @property
    def scales(self) -> Host:
        """What gives each column a squared length of 1, or else 0."""
        return np.divide(1, self.squares, out=0 * self.squares, where=self.squares > 0)

    def max_t(self, df: int, side: int) -> MaxT:
        return MaxT(
            self.columns, np.zeros((len(self.steps), df)), self.scales, np.ones(df), side=side
        )

    def gram(self, standardized: bool) -> Host:
        """Return the linear kernel: the inner products of the reduced rows."""
        weights = np.sqrt(self.scales) if standardized else self.steps / (self.steps.max() or 1)
        size = self.columns.shape[1]
        gram = np.zeros((size, size))
        for span in spans(len(weights), max(64, ENTRIES // size)):
            block = self.columns[span] * weights[span, None]
            gram += block.T @ block
        return gram


def _without_gaps(values: Host, model: Model) -> Host:
    """Give each missing value its fit on the nuisance (Healy and Westmacott, 1956)."""
    is_missing = np.isnan(values)
    if not is_missing.any():
        return values
    values = np.where(is_missing, 0, values)
    columns = np.flatnonzero(is_missing.any(axis=0))
    filled = values[:, columns]
    gaps = is_missing[:, columns]
    filled += gaps * filled.sum(axis=0) / np.maximum((~gaps).sum(axis=0), 1)
    for _ in range(_IMPUTING_STEPS):
        filled -= gaps * model.of_rows.residuals(filled)
    values[:, columns] = filled
    return values


def _exact_residuals(values: Host, model: Model) -> Host:
    """Return the residuals of some columns of the rows. What is only rounding becomes 0."""
    values = _without_gaps(values, model)
    if model.has_intercept:
        values = values - values[0]  # so that large means lose no digits
    residuals = model.residuals(model.reduction @ values)
    residuals *= np.abs(residuals).max(axis=0) > _ONLY_ROUNDING * np.abs(values).max(axis=0)
    return residuals


def _aligned_ranks(residuals: Host, model: Model) -> Host:
    """Rank the residuals (Hodges and Lehmann, 1962). Ranks of the values would make interactions.

    Without an intercept, a residual's sign matters too. It is then ranked among its mirror images.
    """
    pooled = residuals if model.strata is not None else np.vstack([residuals, -residuals])
    largest = np.abs(pooled).max(axis=0)
    tied = (pooled / np.where(largest > 0, largest, 1)).round(9)
    scores = normal_scores(tied.T.copy(), score_table(len(pooled)))[0].T[: len(residuals)]
    return model.residuals(1.0 * scores)


def residuals_of(
    values_of: Callable[[slice], Host], blocks: list[slice], model: Model, ranks: bool, run: Run
) -> Residuals:
    """Take the nuisance out of some features. ``values_of`` gives each of the ``blocks``."""
    size = blocks[-1].stop
    columns = roomy_empty((size, model.size), np.int8)
    steps = np.empty(size)
    squares = np.empty(size)
    first, second = model.own_pairs()

    # Plain rounding would move all of a rare feature's zeros one way, along the nuisance.
    dither = word(np.uint64(0), np.arange(model.size))[:, None] / 2.0**64

    def store(span: slice) -> tuple[int, Host]:
        residuals = _exact_residuals(values_of(span), model)
        if ranks:
            residuals = _aligned_ranks(residuals, model)
        steps[span] = np.abs(residuals).max(axis=0) / _LARGEST_BYTE
        whole = np.floor(residuals / np.where(steps[span] > 0, steps[span], 1) + dither)
        columns[span] = whole.clip(-_LARGEST_BYTE, _LARGEST_BYTE, out=whole).T
        squares[span] = np.einsum("ij,ij->j", whole, whole)
        whole /= np.sqrt(np.maximum(squares[span], 1))
        pairs = (whole, whole) if len(first) == model.size else (whole[first], whole[second])
        return span.start, np.einsum("ij,ij->i", *pairs)

    # The blocks' sums are added in their own order, whichever thread ends first.
    products = np.zeros(len(first))
    for some in spans(len(blocks), 16 * run.workers):
        for _, of_block in sorted(run_tasks(store, blocks[some], run.workers), key=lambda a: a[0]):
            products += of_block
    return Residuals(columns, steps, squares, products / (np.count_nonzero(squares) or 1))


def gaussian_kernel(lengths: Host) -> Host:
    """Return the Gaussian kernel whose width is the median distance."""
    squares = np.square(lengths)
    return np.exp(squares / -np.median(squares[squares > 0])) if squares.any() else squares


def graph_kernel(graph: Graph) -> Host:
    """Return a graph's weights as a symmetric matrix."""
    kernel = np.zeros((graph.n_nodes, graph.n_nodes))
    kernel[tuple(graph.edges.T)] = graph.weights
    return kernel + kernel.T


def u_centred(kernel: Host, model: Model) -> Host:
    """Make a reduced kernel 0 within each unit, and keep it free of the nuisance. It is changed.

    With only an intercept, this is the U-centring of Székely and Rizzo (2014). The form then has
    mean 0, whatever each unit's variance is. The two projections alternate until they agree.
    """
    pairs = model.own_pairs()
    scale = np.linalg.norm(kernel)
    for _ in range(_CENTRING_STEPS):
        if np.linalg.norm(kernel[pairs]) <= _CENTRED_ENOUGH * np.linalg.norm(kernel):
            break
        own = np.zeros_like(kernel)
        own[pairs] = kernel[pairs]
        kernel -= model.residuals_of_kernel(own)
    kernel[pairs] = 0
    return kernel if np.linalg.norm(kernel) > _ONLY_ROUNDING * scale else 0 * kernel


def _form_factors(batch: Batch, backend: Backend) -> Array:
    assert isinstance(batch, Redrawn)
    return backend.put(batch.form_factors)


@dataclass(frozen=True)
class KernelForm:
    """A kernel's quadratic form, over its standard deviation."""

    lower: Host

    @classmethod
    def of(cls, kernel: Host, model: Model) -> "KernelForm":
        """Take a reduced kernel, which is changed."""
        kernel = u_centred(kernel, model)
        kernel *= LARGEST_ENTRY / (np.abs(kernel).max() or 1)
        return cls(np.tril(np.rint(kernel).astype(np.int16)))

    @property
    def entries(self) -> int:
        return self.lower.size // 2

    def bind(self, backend: Backend) -> Bound:
        form = backend.quadratic_form(self.lower)
        return lambda batch: (ordered_sum(form(batch)) * _form_factors(batch, backend), None)


@dataclass(frozen=True)
class SumOfScores:
    """The linear kernel's form without its matrix: the features' squared z-scores, less their mean.

    It stands for `KernelForm` where the reduced rows are too many, and each has little leverage.
    """

    columns: Host
    scales: Host

    @classmethod
    def of(cls, residuals: Residuals) -> "SumOfScores":
        return cls(np.asfortranarray(residuals.columns), residuals.scales)

    @property
    def entries(self) -> int:
        return self.columns.size

    def bind(self, backend: Backend) -> Bound:
        column_sums = backend.column_sums(self.columns)
        scales = backend.put(self.scales[:, None, None] / max(np.count_nonzero(self.scales), 1))

        def statistic(batch: Batch) -> tuple[Array, None]:
            mean_square: Array = 0.0
            for span in spans(len(self.scales), _COLUMNS_AT_ONCE):
                sums = column_sums(batch, span)
                mean_square = (
                    ordered_sum(ordered_sum(sums * sums * scales[span, ...])) + mean_square
                )
            assert batch.factors is not None
            squared_factors = np.square(batch.factors.astype(np.float64))
            expected = batch.n_regressors / np.where(squared_factors > 0, squared_factors, np.inf)
            return (mean_square - backend.put(expected)) * _form_factors(batch, backend), None

        return statistic
