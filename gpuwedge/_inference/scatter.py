"""The squared distances, split among a model's terms as in PERMANOVA (McArdle and Anderson, 2001).

Minus half the squared distances are inner products, up to what centring takes out. Their matrix is
the *Gram matrix* G. A centred unit vector q explains q'Gq of the summed squares. Where rows are
averaged into units, so is G, which gives the distances between the units' centroids.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.run import Run
from gpuwedge._core.threads import map_tasks
from gpuwedge._distances.data import Data
from gpuwedge._distances.features import Features
from gpuwedge._distances.search import matrix_search
from gpuwedge._engine import engine_for, matrix_work
from gpuwedge._inference.dispersion import summarise_groups
from gpuwedge._inference.geometry import has_all_lengths
from gpuwedge._inference.least_squares import (
    SAMPLED,
    LinearModel,
    ModelTerms,
    distance_shares,
    mean_matrix,
)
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


def total_within(gram: Host, strata: Host) -> float:
    """Return the summed squares about the strata's centroids."""
    means = mean_matrix(strata)
    of_centroids = means.multiply(means @ gram).sum(axis=1)
    return float(gram.trace() - np.bincount(strata) @ of_centroids)


class Scatter:
    """The distances of some rows. They are measured once, for all terms."""

    def __init__(self, data: Data, run: Run) -> None:
        self.data, self._run = data, run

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

    def dispersions(self, groups: Host) -> tuple[tuple[float, float], ...]:
        """Return each group's mean distance between two rows, with its standard error."""
        keys = self._run.keys
        if not has_all_lengths(self.data.n):
            return self._engine.searching(
                self.data,
                keys.ties,
                lambda search, _: summarise_groups(search, None, groups, keys.pilot).dispersions,
            )
        return self._engine.on_backend(
            lambda backend: (
                summarise_groups(
                    matrix_search(self._lengths, keys.ties, backend, np.asarray),
                    self._lengths,
                    groups,
                    keys.pilot,
                ).dispersions
            )
        )

    def sums_of_squares(self, terms: ModelTerms, units: Host | None) -> SumsOfSquares:
        """Split the squared distances among the means of the ``units``, or else among the rows."""
        averaged = terms.averaged(units)
        model = LinearModel(averaged)
        if averaged.strata is not None and has_all_lengths(self.data.n):
            gram, unit = self.gram(units)
            explained, of_nuisance = (
                float(np.vdot(basis, gram @ basis))
                for basis in (model.tested_basis, model.nuisance_basis)
            )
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
        key, model = self._run.keys.pilot, LinearModel(terms)
        shares = self._engine.searching(
            self.data, key, lambda search, _: distance_shares(search, None, terms, key)
        )
        residual = shares.partial * model.residual_df / (model.df * shares.pseudo_f or math.nan)
        return SumsOfSquares(shares.partial, residual, math.nan, model.df, model.residual_df)
