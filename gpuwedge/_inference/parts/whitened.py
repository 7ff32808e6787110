"""Hotelling's form of the features' scores, with a ridge."""

import operator
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np

from gpuwedge._core.arrays import (
    Array,
    Host,
    densified,
    is_foreign,
    is_sparse,
    spans,
    take_rows,
    to_host,
)
from gpuwedge._core.threads import map_tasks, serial_blas
from gpuwedge._inference.forms.quadratic import LowRankForm, QuadraticForm
from gpuwedge._inference.forms.regressors import Regressors
from gpuwedge._inference.measure.blocks import ENTRIES
from gpuwedge._inference.measure.geometry import has_all_lengths

_RIDGE = 0.2  # mean eigenvalues, where there are as many features as units; less with fewer
_MOST_FEATURES, _COMPONENTS = 1024, 256


def _few_columns(matrix: Host) -> Iterator[slice]:
    return spans(matrix.shape[1], max(4, ENTRIES // len(matrix)))


class _Standardized:
    """Z, whose columns are centred within strata and have length 1. It is never held whole."""

    def __init__(self, columns: Any, regressors: Regressors) -> None:
        blocks = regressors.blocks
        self._given = columns
        self._blocks = blocks
        variances = regressors.moments(columns)[1]
        self._scales = np.divide(1, np.sqrt(variances), out=0 * variances, where=variances > 0)
        self.rank = min(np.count_nonzero(variances), blocks.size)
        self.ridge = _RIDGE * min(1, np.count_nonzero(variances) / blocks.size)

    @cached_property
    def _columns(self) -> Any:
        """Those on the host."""
        return self._given if is_sparse(self._given) else to_host(self._given)

    def gram(self) -> Host:
        """Return Z Z'.

        Features without ties share one scale. Their products are summed as whole numbers, which
        is exact, so a GPU can do it. That sum is then centred and scaled.
        """
        blocks = self._blocks
        scales, counts = np.unique(self._scales[self._scales > 0], return_counts=True)
        if not scales.size:
            return np.zeros((blocks.size, blocks.size))
        commonest = scales[counts.argmax()]

        def whole(features: Host) -> Array:
            block = take_rows(self._given, features)
            return (block.toarray() if is_sparse(block) else block).astype(np.float64).T

        def standardized(features: Host) -> Host:
            block = densified(take_rows(self._given, features)).T * self._scales[features]
            block -= blocks.of_units(blocks.stratum_means(block))
            return block

        gram = to_host(self._add_products(0.0, whole, self._scales == commonest))
        gram = np.ascontiguousarray(gram)  # so that its means are summed in one order
        for side in gram, gram.T:
            side -= blocks.of_units(blocks.stratum_means(side))
        gram *= commonest**2
        is_left = (self._scales > 0) & (self._scales != commonest)
        return self._add_products(gram, standardized, is_left)

    def _add_products(
        self, total: Array, block_of: Callable[[Host], Array], is_chosen: Host
    ) -> Array:
        """Add B B' to a total, for each block B of the chosen features, in their own order."""

        def product(features: Host) -> Array:
            block = block_of(features)
            return block @ block.T

        chosen = np.flatnonzero(is_chosen)
        step = max(64, ENTRIES // self._blocks.size)
        stretches = [chosen[span] for span in spans(len(chosen), step)]
        threads = 1 if is_foreign(self._given) else self._blocks.threads
        for some in spans(len(stretches), threads):
            total = reduce(operator.iadd, map_tasks(product, stretches[some], threads), total)
        return total

    def times(self, matrix: Host | None) -> Host:
        """Return Z in float32, times any matrix with a row for each feature."""
        n_features = len(self._scales)
        if is_sparse(self._columns) and matrix is None:
            matrix = np.eye(n_features)
        scaled = self._scales if matrix is None else matrix * self._scales[:, None]
        scaled = scaled.astype(np.float32)
        if is_sparse(self._columns):
            return self._blocks.centred(self._columns.T @ scaled).astype(np.float32)
        product = np.empty((self._blocks.size, scaled.shape[-1]), np.float32)

        def multiply(span: slice) -> None:
            block = self._columns[:, span].T.astype(np.float32)
            product[span] = block * scaled if matrix is None else block @ scaled

        rows = spans(len(product), max(64, ENTRIES // n_features))
        map_tasks(multiply, rows, self._blocks.threads)

        def centre(span: slice) -> None:
            product[:, span] = self._blocks.centred(product[:, span].astype(np.float64))

        map_tasks(centre, _few_columns(product), self._blocks.threads)
        return product

    def leading(self) -> Host:
        """Return directions that span the leading components, by two steps of power iteration."""
        directions = np.random.default_rng(0).normal(size=(len(self._scales), _COMPONENTS))
        for _ in range(2):
            along = self.times(directions)
            blocks = spans(len(directions), 4 * ENTRIES // self._blocks.size + 16)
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
        factor = np.linalg.cholesky(gram)
        identity = np.eye(len(gram), order="F")  # so that LAPACK writes over it
        return solve_triangular(factor, identity, lower=True, overwrite_b=True).T


def whitened_form(columns: Any, regressors: Regressors) -> QuadraticForm | LowRankForm:
    """Return Hotelling's form of some columns of scores.

    With standardized scores Z, a pair of units weighs z_u' (Z'Z + ridge)^-1 z_v. That is worked out
    on the smaller of the two sides of Z. Where both are large, the leading components stand for Z.

    It is factorized once, on the host. Its last bits may differ between machines, before rounding.
    """
    blocks = regressors.blocks
    size = columns.shape[0]
    scores = _Standardized(columns, regressors)
    if has_all_lengths(blocks.size) and 2 * size > min(blocks.size, 2 * _MOST_FEATURES):
        root = _inverse_root(scores.gram(), scores)
        # Z (Z'Z + r)^-1 Z' is I - r (Z Z' + r)^-1, and the diagonal does not count.
        return QuadraticForm.of_matrix(-(root @ root.T), regressors)

    along = scores.times(None if size <= _MOST_FEATURES else scores.leading())
    rows = list(spans(len(along), 4096))
    gram = np.zeros((along.shape[1], along.shape[1]))
    for span in rows:
        block = along[span].astype(np.float64)
        gram += block.T @ block
    root = _inverse_root(gram, scores).astype(np.float32)
    for span in rows:
        along[span] = along[span] @ root
    views = [along[:, span] for span in _few_columns(along)]
    pieces = map_tasks(blocks.rounded, views, blocks.threads)
    del along, views  # they are as large as the data
    columns, steps = map(np.concatenate, zip(*pieces, strict=True))
    return LowRankForm.of(columns, steps.astype(np.float64) ** 2, regressors)
