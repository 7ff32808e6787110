"""Take the covariates' terms out of the parts, where the strata leave the groups unlike in them.

Let R take the strata's means and the terms off a vector, and let z be the labels.

A small study of two groups can afford only a few strata, so all its parts are changed.

- A quadratic form z'Wz becomes z'RWRz / z'Rz. The true labels follow the covariates more than
  shuffled ones do, so R leaves less of them. Dividing by z'Rz makes up for that.
- A column of max-T cannot be so divided. It keeps as much of the terms' fit as noise would have.

The labels themselves are still permuted. Permuting their residuals instead is as powerful, but
rejects up to a fifth of true nulls at 12 rows.

In given strata, only a part of one column is changed, and only if the terms plainly act on it.
That is how a covariate of the variance shows.
"""

from dataclasses import dataclass

import numpy as np

from gpuwedge._backends.batches import Batch
from gpuwedge._backends.ordered import ordered_sum
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array, Host, densified, spans, to_host
from gpuwedge._inference.forms.form import Bound, Form
from gpuwedge._inference.forms.max_t import MaxT
from gpuwedge._inference.forms.quadratic import LowRankForm, QuadraticForm
from gpuwedge._inference.forms.regressors import Indicators
from gpuwedge._inference.least_squares import basis_of
from gpuwedge._inference.measure.blocks import ENTRIES

_LEAST_LEFT = 0.05  # of the labels' squared length, so that rounding never divides by nearly 0
_PLAIN = 0.001  # the p-value below which the terms plainly act on a column


@dataclass(frozen=True)
class _Ratio:
    """A quadratic form over z'Rz."""

    form: QuadraticForm
    basis: Host
    """The terms' orthonormal columns, in bytes."""
    step_sizes: Host
    means: Host
    """Of those columns' sums."""
    squared_length: float
    """Of the labels, less their strata's means. No permutation changes it."""

    @property
    def entries(self) -> int:
        return self.form.entries + self.basis.size

    def bind(self, backend: Backend) -> Bound:
        form = self.form.bind(backend)
        column_sums = backend.column_sums(self.basis)
        means = backend.put(self.means)
        steps = backend.put(self.step_sizes[:, None])
        least = _LEAST_LEFT * self.squared_length

        def statistic(batch: Batch) -> tuple[Array, None]:
            along = (column_sums(batch, slice(0, len(self.basis)))[:, 0, :] - means) * steps
            left = self.squared_length - ordered_sum(along * along)
            return form(batch)[0] / (abs(left - least) + least), None  # never below the least

        return statistic


class Projection:
    """Some groups, and their units' ``terms``, which are centred within the strata."""

    def __init__(self, groups: Indicators, terms: Host) -> None:
        self._groups = groups
        self._blocks = groups.blocks
        self._basis = basis_of(terms)
        self._rank = self._basis.shape[1]
        self._residual_df = max(self._blocks.size - self._blocks.n_strata - self._rank, 1)

    def _fit(self, values: Host) -> tuple[Host, Host]:
        """Return some columns' fitted values, and each one's F ratio."""
        centred = self._blocks.centred(values)
        fitted = self._basis @ (self._basis.T @ centred)
        by_chance = np.square(centred - fitted).sum(axis=0) * self._rank / self._residual_df
        return fitted, np.square(fitted).sum(axis=0) / (by_chance + 1e-100)

    def with_fit_capped(self, values: Host) -> Host:
        """Leave each of some columns of the units no more fit than noise would have."""
        fitted, ratios = self._fit(values)
        return values - fitted * (1 - 1 / np.sqrt(np.maximum(ratios, 1)))

    def _capped(self, form: MaxT) -> MaxT:
        pieces = []
        for span in spans(form.columns.shape[0], ENTRIES // self._blocks.size):
            values = densified(form.columns[span]).T * 1.0
            pieces.append(self._blocks.rounded(self.with_fit_capped(values))[0])
        return MaxT.of(np.concatenate(pieces), self._groups)

    def of_one_column(self, form: Form) -> Form:
        """Change a part of one column, if the terms plainly act on it."""
        from scipy.special import fdtrc

        if not isinstance(form, MaxT) or form.columns.shape[0] > 1:
            return form
        ratio = self._fit(densified(form.columns).T * 1.0)[1][0]
        is_plain = fdtrc(self._rank, self._residual_df, ratio) < _PLAIN
        return self._capped(form) if is_plain else form

    def of_any_form(self, form: Form) -> Form:
        """Change any part of a small study of two groups."""
        if isinstance(form, MaxT):
            return self._capped(form)
        if isinstance(form, LowRankForm):
            columns = to_host(form.columns) * 1.0
            weights = (columns.T * form.weights) @ columns
        else:
            assert isinstance(form, QuadraticForm)
            lower = to_host(form.pairs).astype(np.float64)
            weights = lower + lower.T

        groups = self._groups
        basis, steps = self._blocks.rounded(self._basis)
        variances = (groups.share * (1 - groups.share))[:, 0]
        return _Ratio(
            QuadraticForm.of_matrix(self._projected(weights), groups),
            basis,
            steps,
            means=groups.moments(basis)[0],
            squared_length=float(variances @ self._blocks.sizes),
        )

    def _projected(self, weights: Host) -> Host:
        """Return R(W - D)R, where the diagonal matrix D leaves the result's diagonal empty."""
        r = self._blocks.centred(np.eye(self._blocks.size)) - self._basis @ self._basis.T
        diagonal = np.linalg.lstsq(r * r, np.diag(r @ weights @ r), rcond=1e-8)[0]
        return r @ (weights - np.diag(diagonal)) @ r
