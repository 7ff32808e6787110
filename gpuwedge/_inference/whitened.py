"""Hotelling's form on the normal scores. It finds a shift in a quiet direction, or in mixed units.

With standardized scores Z, a pair of units weighs z_u' (Z'Z + ridge)^-1 z_v. That is worked out on
the smaller of the two sides of Z. Where both are large, the leading components stand for Z.

It is factorized once, on the host. Its last bits may differ between machines, before rounding.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, is_sparse, spans
from gpuwedge._core.threads import serial_blas
from gpuwedge._inference import geometry
from gpuwedge._inference.blocks import ENTRIES, Units
from gpuwedge._inference.forms import LowRankForm, QuadraticForm

_RIDGE = 0.2  # mean eigenvalues, where there are as many features as units; less with fewer
_MOST_FEATURES, _COMPONENTS = 1024, 256


class _Standardized:
    """Z, whose columns are centred within strata and have length 1. It is never held whole."""

    def __init__(self, columns: Any, units: Units) -> None:
        self._columns, self._units, variances = columns, units, units.moments(columns)[1]
        self._scales = np.divide(1, np.sqrt(variances), out=0 * variances, where=variances > 0)
        self.rank = min(np.count_nonzero(variances), units.size)
        self.ridge = _RIDGE * min(1, np.count_nonzero(variances) / units.size)

    def blocks(self) -> Iterator[Host]:
        """Yield a few features at a time."""
        for span in spans(len(self._scales), max(64, ENTRIES // self._units.size)):
            block = self._columns[span]
            block = block.toarray() if is_sparse(block) else block
            yield self._units.centred(block.T * self._scales[span])

    def times(self, matrix: Host) -> Host:
        """Return Z times a matrix with a row for each feature, in float32."""
        scaled = (matrix * self._scales[:, None]).astype(np.float32)
        if is_sparse(self._columns):
            return self._units.centred(self._columns.T @ scaled).astype(np.float32)
        found = np.empty((self._units.size, matrix.shape[1]), np.float32)
        for span in spans(len(found), max(64, ENTRIES // len(scaled))):
            found[span] = self._columns[:, span].T.astype(np.float32) @ scaled
        for span in spans(found.shape[1], max(4, ENTRIES // len(found))):
            found[:, span] = self._units.centred(found[:, span].astype(np.float64))
        return found

    def leading(self) -> Host:
        """Return directions that span the leading components, by two steps of power iteration."""
        directions = np.random.default_rng(0).normal(size=(len(self._scales), _COMPONENTS))
        for _ in range(2):
            along = self.times(directions)
            blocks = spans(len(directions), 4 * ENTRIES // self._units.size + 16)
            back = np.concatenate(
                [self._columns[span].astype(np.float32) @ along for span in blocks]
            )
            directions = np.linalg.qr(back * self._scales[:, None])[0]
        return directions


def _inverse_root(gram: Host, scores: _Standardized) -> Host:
    """Return R such that R R' is the inverse of a Gram matrix with its ridge."""
    from scipy.linalg import solve_triangular

    ridge = max(scores.ridge, 1e-3) * np.trace(gram) / max(min(scores.rank, len(gram)), 1)
    gram[np.diag_indices_from(gram)] += ridge or 1.0
    with serial_blas():
        return solve_triangular(np.linalg.cholesky(gram), np.eye(len(gram)), lower=True).T


def whitened_form(columns: Any, units: Units) -> QuadraticForm | LowRankForm:
    """Return the form of some columns of scores."""
    size, scores = columns.shape[0], _Standardized(columns, units)
    if units.size <= geometry.MOST_DENSE and 2 * size > min(units.size, 2 * _MOST_FEATURES):
        gram = np.zeros((units.size, units.size))
        for block in scores.blocks():
            gram += block @ block.T
        root = _inverse_root(gram, scores)
        # Z (Z'Z + r)^-1 Z' is I - r (Z Z' + r)^-1, and the diagonal does not count.
        return QuadraticForm.of_matrix(-(root @ root.T), units)
    along = scores.times(np.eye(size) if size <= _MOST_FEATURES else scores.leading())
    rows = list(spans(len(along), 4096))
    gram = np.zeros((along.shape[1], along.shape[1]))
    for span in rows:
        block = along[span].astype(np.float64)
        gram += block.T @ block
    root = _inverse_root(gram, scores).astype(np.float32)
    for span in rows:
        along[span] = along[span] @ root
    pieces = [units.rounded(along[:, a]) for a in spans(len(root), max(4, ENTRIES // len(along)))]
    del along  # it is as large as the data
    columns, steps = map(np.concatenate, zip(*pieces, strict=True))
    return LowRankForm.of(columns, steps.astype(np.float64) ** 2, units)
