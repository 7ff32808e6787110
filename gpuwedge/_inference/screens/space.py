"""Rows as whole numbers, whose matrix products give their distances without rounding.

So every back end, and every order of summing, gets the same bits.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuwedge._backends.whole import STEP_OF_SQUARES, Coordinates
from gpuwedge._core.arrays import Host, densified, groups_of, is_sparse
from gpuwedge._distances.data import Data

METRICS = ("euclidean", "sqeuclidean", "seuclidean", "cosine", "correlation")
"""Those that a matrix product gives."""

_USUAL_LENGTH = 2.0**16
_LONGEST = 2.0**25  # float64 then holds each squared distance exactly
FAR = int(_LONGEST / _USUAL_LENGTH)
"""A row that lies so many times as far from the centre as is usual is brought in to there."""


def _squares(values: Any) -> Host:
    return (values * values).sum(axis=1)


def _scaled(values: Any, factors: Host) -> Any:
    """Multiply by factors that broadcast."""
    return values.multiply(factors).tocsr() if is_sparse(values) else values * factors


@dataclass(frozen=True)
class Space:
    """How rows are scaled and centred. It is fitted to rows that are set aside."""

    metric: str
    scale: float
    """A power of two that keeps squares from overflowing."""
    shift: Host | None = None
    factors: Host | None = None
    """These two standardize the features."""
    centres: Host | None = None
    """Of each stratum. Rows that are mostly zeros are not centred."""
    unit: float = 1.0

    @classmethod
    def fit(cls, data: Data, rows: Host, strata: Host, n_strata: int) -> "Space":
        """``rows`` are dense, and ``strata`` has the stratum of each."""
        exponent = np.frexp(np.abs(rows).max())[1]
        space = cls(data.name, 2.0 ** -max(int(exponent), -1000))
        if data.standardize or data.name == "seuclidean":
            scaled = rows * space.scale
            sds = np.where(np.ptp(scaled, axis=0) > 0, scaled.std(axis=0, ddof=1), space.scale)
            shift = scaled.mean(axis=0) if space._has_unit_rows else None  # no difference sees it
            space = replace(space, shift=shift, factors=1 / sds)

        values = space.values(rows, strata)
        if 2 * np.count_nonzero(values) > values.size:
            centres = np.tile(np.median(values, axis=0), (n_strata, 1))
            for stratum, members in groups_of(strata):
                centres[stratum] = np.median(values[members], axis=0)
            space = replace(space, centres=centres)

        lengths = np.sqrt(_squares(space.values(rows, strata)))
        usual = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
        return replace(space, unit=float(usual) / _USUAL_LENGTH)

    @property
    def _has_unit_rows(self) -> bool:
        return self.metric in ("cosine", "correlation")

    @property
    def is_squared(self) -> bool:
        """Whether the metric is a multiple of the squared Euclidean distance."""
        return self._has_unit_rows or self.metric == "sqeuclidean"

    def values(self, rows: Any, strata: Host) -> Any:
        """Return some rows as the metric sees them, less their strata's centres."""
        fills_zeros = self.metric == "correlation" or self.shift is not None
        values = densified(rows) if fills_zeros or self.centres is not None else rows
        values = values.astype(np.float64) * self.scale
        if self.shift is not None:
            values -= self.shift
        if self.factors is not None:
            values = _scaled(values, self.factors)
        if self.metric == "correlation":
            values -= values.mean(axis=1, keepdims=True)
        if self._has_unit_rows:
            values = _scaled(values, 1 / np.sqrt(_squares(values) + 1e-300)[:, None])
        return values if self.centres is None else values - self.centres[strata]

    def coordinates(self, values: Any) -> tuple[Coordinates, int]:
        """Round some `values`. Also return the number of far rows, which were brought in."""
        largest = densified(abs(values).max(axis=1)).ravel() + 1e-300
        lengths = largest * np.sqrt(_squares(_scaled(values, 1 / largest[:, None])))
        longest = _LONGEST * self.unit
        factors = _LONGEST / np.maximum(lengths, longest)
        whole = _scaled(values, factors[:, None])
        whole = whole.rint() if is_sparse(whole) else np.rint(whole)
        return Coordinates(whole, _squares(whole)), int(np.count_nonzero(lengths > longest))

    @property
    def step(self) -> float:
        """The metric's distance that 1 stands for in `distances_of`."""
        if self._has_unit_rows:
            return self.unit * self.unit * STEP_OF_SQUARES / 2
        unit = self.unit if self.factors is not None else self.unit / self.scale
        return unit * unit * STEP_OF_SQUARES if self.is_squared else unit
