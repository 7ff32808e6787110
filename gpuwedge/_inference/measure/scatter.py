"""The squared distances, split among a model's terms as in PERMANOVA (McArdle and Anderson, 2001).

Minus half the squared distances are inner products, up to what centring takes out. Their matrix is
the *Gram matrix* G. A centred unit vector q explains q'Gq of the summed squares. Where rows are
averaged into units, so is G, which gives the distances between the units' centroids.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.run import Run
from gpuwedge._core.threads import map_tasks
from gpuwedge._distances.data import Data
from gpuwedge._distances.features import Features
from gpuwedge._engine import engine_for, matrix_work
from gpuwedge._inference.least_squares import (
    SAMPLED,
    LinearModel,
    ModelTerms,
    distance_shares,
    mean_matrix,
    rows_for_shares,
)
from gpuwedge._inference.lengths import Lengths
from gpuwedge._inference.measure.geometry import has_all_lengths
from gpuwedge._permutation import Engine


class SumsOfSquares(NamedTuple):
    """Those of a term given the nuisance, and of the residuals. Both are shares of the total."""

    share: float
    residual_share: float
    total: float
    """NaN where the shares are estimated from some rows."""
    df: int
    residual_df: int

    @property
    def pseudo_f(self) -> float:
        if self.df < 1 or self.residual_df < 1 or not self.residual_share:
            return math.nan
        return (self.share / self.df) / (self.residual_share / self.residual_df)


def explained_by(basis: Host, gram: Host) -> float:
    """Return the summed squares that some centred, orthonormal columns explain."""
    return float(np.vdot(basis, gram @ basis))


def total_within(gram: Host, strata: Host) -> float:
    """Return the summed squares about the strata's centroids."""
    means = mean_matrix(strata)
    of_centroids = means.multiply(means @ gram).sum(axis=1)
    return float(gram.trace() - np.bincount(strata) @ of_centroids)


class Scatter:
    """The distances of some rows. They are measured once, for all terms."""

    def __init__(self, data: Data, run: Run) -> None:
        self.data = data
        self._run = run

    def of(self, data: Data) -> "Scatter":
        """Return that of other rows, or this one if they are the same."""
        return self if data is self.data else Scatter(data, self._run)

    @cached_property
    def _engine(self) -> Engine:
        size = self.data.n if has_all_lengths(self.data.n) else SAMPLED
        return engine_for(self._run, self.data.like, matrix_work(size**2 // 2, self.data.d))

    @cached_property
    def _lengths(self) -> Host:
        return self._engine.searching(
            self.data, self._run.keys.ties, lambda search, _: search.report(search.matrix())
        )

    def gram(self, units: Host | None = None) -> tuple[Host, float]:
        """Return the Gram matrix of the rows or of some units, and its unit of length."""
        unit = float(self._lengths.max()) or 1.0
        gram = np.square(self._lengths / unit) / -2
        if units is not None:
            means = mean_matrix(units)
            gram = means @ (means @ gram).T
        centre = gram.mean(axis=0)
        gram -= centre[:, None] + (centre - centre.mean())
        return gram, unit

    def lengths(self, sample: Callable[[], Host]) -> Lengths:
        """Return all lengths, or else those within a ``sample`` of the rows."""
        if has_all_lengths(self.data.n):
            return Lengths(self.data.n, self._lengths, np.asarray)
        return self._engine.searching(
            self.data, self._run.keys.ties, lambda search, _: Lengths.of(search, [sample()])
        )

    def sums_of_squares(self, terms: ModelTerms, units: Host | None) -> SumsOfSquares:
        """Split the squared distances among the means of the ``units``, or else among the rows."""
        averaged = terms.averaged(units)
        model = LinearModel(averaged)
        if averaged.strata is not None and has_all_lengths(self.data.n):
            gram, unit = self.gram(units)
            explained = explained_by(model.tested_basis, gram)
            of_nuisance = explained_by(model.nuisance_basis, gram)
            residual = total_within(gram, averaged.strata) - explained - of_nuisance
            total = float(gram.trace())
        elif averaged.strata is None or self.data.name == "euclidean":
            explained, residual, total = self._of_features(model, averaged, units)
            unit = 1.0
        else:
            return self._estimated(terms)
        whole = total or 1.0
        residual = 0.0 if abs(residual) < 1e-12 * whole else residual
        shares = explained / whole, residual / whole
        return SumsOfSquares(*shares, total * unit * unit, model.df, model.residual_df)

    def _of_features(
        self, model: LinearModel, terms: ModelTerms, units: Host | None
    ) -> list[float]:
        """Return the explained, the residual and the total sum of squares of the features."""
        features = Features(self.data)
        means = None if units is None else mean_matrix(units)

        def of_block(span: slice) -> Host:
            values = features.dense(span)
            if self.data.standardize and not features.rescaled:
                values = values / np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), np.inf)
            values = values if means is None else means @ values
            fit = model.fit(values)
            centred = values if terms.strata is None else values - values.mean(axis=0)
            return np.array([fit.explained.sum(), fit.unexplained.sum(), np.square(centred).sum()])

        with np.errstate(all="ignore"):  # as for values near 1e200
            of_blocks = map_tasks(of_block, features.blocks(sparse=False), self._run.workers)
        return np.sum(of_blocks, axis=0).tolist()

    def _estimated(self, terms: ModelTerms) -> SumsOfSquares:
        """Estimate the shares from some of the rows."""
        key = self._run.keys.pilot
        model = LinearModel(terms)
        shares = distance_shares(self.lengths(lambda: rows_for_shares(terms, key)), terms, key)
        residual = shares.partial * model.residual_df / (model.df * shares.pseudo_f or math.nan)
        return SumsOfSquares(shares.partial, residual, math.nan, model.df, model.residual_df)
