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

from gpuwedge._backends.batches import Batch, PairWeights
from gpuwedge._backends.ordered import ordered_sum
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array, Host, spans, to_host
from gpuwedge._formulas.weights import WeightedEdges
from gpuwedge._inference.blocks import ENTRIES, Blocks, densified
from gpuwedge._inference.forms import Bound, Form, LowRankForm, MaxT, QuadraticForm
from gpuwedge._inference.least_squares import basis_of

_LEAST_LEFT = 0.05  # of the labels' squared length, so that rounding never divides by nearly 0
_PLAIN = 0.001  # the p-value below which the terms plainly act on a column


class CovariateBlocks(Blocks):
    """Blocks that know the units' ``terms``, which are centred within the strata."""

    def __init__(self, blocks: Blocks, terms: Host) -> None:
        vars(self).update(vars(blocks))
        self._basis = basis_of(terms)
        self._rank = self._basis.shape[1]
        self._free = max(self.size - len(self.share) - self._rank, 1)

    def _fit(self, values: Host) -> tuple[Host, Host]:
        """Return some columns' fitted values, and each one's F ratio."""
        centred = self.centred(values)
        fitted = self._basis @ (self._basis.T @ centred)
        noise = np.square(centred - fitted).sum(axis=0) * self._rank / self._free
        return fitted, np.square(fitted).sum(axis=0) / (noise + 1e-100)

    def with_fit_capped(self, values: Host) -> Host:
        """Leave each of some columns of the units no more fit than noise would have."""
        fitted, ratios = self._fit(values)
        return values - fitted * (1 - 1 / np.sqrt(np.maximum(ratios, 1)))

    def _capped(self, form: MaxT) -> MaxT:
        stretches = spans(form.columns.shape[0], ENTRIES // self.size)
        values = (densified(form.columns[span]).T * 1.0 for span in stretches)
        pieces = [self.rounded(self.with_fit_capped(a))[0] for a in values]
        return MaxT.of(np.concatenate(pieces), self)

    def without_terms(self, form: Form) -> Form:
        """Return a part's form as it is to be permuted."""
        from scipy.special import fdtrc

        if not isinstance(form, MaxT) or form.columns.shape[0] > 1:
            return form
        ratio = self._fit(densified(form.columns).T * 1.0)[1][0]
        return self._capped(form) if fdtrc(self._rank, self._free, ratio) < _PLAIN else form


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
        form, column_sums = self.form.bind(backend), backend.column_sums(self.basis)
        means, steps = backend.put(self.means), backend.put(self.step_sizes[:, None])
        least = _LEAST_LEFT * self.squared_length

        def statistic(batch: Batch) -> tuple[Array, None]:
            along = (column_sums(batch, slice(0, len(self.basis)))[:, 0, :] - means) * steps
            left = self.squared_length - ordered_sum(along * along)
            return form(batch)[0] / (abs(left - least) + least), None  # never below the least

        return statistic


class ProjectedBlocks(CovariateBlocks):
    """Those of a small study of two groups."""

    def graph_weights(self, graph: WeightedEdges) -> tuple[PairWeights, Host]:
        lower = self._upper_triangle(graph)[0].T.toarray()
        return lower, self.slopes(lower + lower.T)

    def without_terms(self, form: Form) -> Form:
        if isinstance(form, MaxT):
            return self._capped(form)
        if isinstance(form, LowRankForm):
            columns = to_host(form.columns) * 1.0
            weights = (columns.T * form.weights) @ columns
        else:
            assert isinstance(form, QuadraticForm)
            lower = np.asarray(form.pairs, np.float64)
            weights = lower + lower.T
        basis, steps = self.rounded(self._basis)
        return _Ratio(
            QuadraticForm.of_matrix(self._projected(weights), self),
            basis,
            steps,
            self.moments(basis)[0],
            float((self.share * (1 - self.share))[:, 0] @ self.design.sizes),
        )

    def _projected(self, weights: Host) -> Host:
        """Return R(W - D)R, where the diagonal matrix D leaves the result's diagonal empty."""
        r = self.centred(np.eye(self.size)) - self._basis @ self._basis.T
        diagonal = np.linalg.lstsq(r * r, np.diag(r @ weights @ r), rcond=1e-8)[0]
        return r @ (weights - np.diag(diagonal)) @ r
