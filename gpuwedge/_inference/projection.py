"""Covariates in a small study of two groups: their terms are projected out of the parts.

Such a study can afford only two strata, within which the groups still differ in the covariates.
Let R take the strata's means and the covariates' terms off a vector, and let z be the labels.

- A quadratic form z'Wz becomes z'RWRz / z'Rz. The true labels follow the covariates more than
  shuffled ones do, so R leaves less of them. Dividing by z'Rz makes up for that.
- A column of max-T cannot be so divided. It keeps as much of the terms' fit as noise would have.

The labels themselves are still permuted. Permuting their residuals instead is as powerful, but
rejects up to a fifth of true nulls at 12 rows.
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


def basis_within(terms: Host, blocks: Blocks) -> Host:
    """Return orthonormal columns for how the units' terms vary within the strata."""
    within = blocks.centred(terms)
    return basis_of(within[:, np.abs(within).max(axis=0) > 1e-9])


def with_fit_capped(values: Host, basis: Host, blocks: Blocks) -> Host:
    """Centre some columns of the units, and leave each no more fit than its noise would have."""
    fits, rank = basis.T @ values, basis.shape[1]
    residuals = blocks.centred(values) - basis @ fits
    noise = np.square(residuals).sum(axis=0) * rank / max(blocks.size - len(blocks.share) - rank, 1)
    kept = np.sqrt(noise / np.maximum(np.square(fits).sum(axis=0), noise + 1e-300))
    return residuals + basis @ (fits * kept)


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


class ProjectedBlocks(Blocks):
    """Blocks of two groups and few units, with an orthonormal basis of the terms within strata."""

    def __init__(self, blocks: Blocks, basis: Host) -> None:
        vars(self).update(vars(blocks))
        self._basis, self._residual_maker = basis, self.centred(np.eye(self.size)) - basis @ basis.T

    def graph_weights(self, graph: WeightedEdges) -> tuple[PairWeights, Host]:
        lower = self._upper_triangle(graph)[0].T.toarray()
        return lower, self.slopes(lower + lower.T)

    def without_terms(self, form: Form) -> Form:
        """Project the terms out of a part."""
        if isinstance(form, MaxT):
            stretches = spans(form.columns.shape[0], ENTRIES // self.size)
            values = (densified(form.columns[span]).T * 1.0 for span in stretches)
            pieces = [self.rounded(with_fit_capped(a, self._basis, self))[0] for a in values]
            return MaxT.of(np.concatenate(pieces), self)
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
        r = self._residual_maker
        diagonal = np.linalg.lstsq(r * r, np.diag(r @ weights @ r), rcond=1e-8)[0]
        return r @ (weights - np.diag(diagonal)) @ r


def projecting(blocks: Blocks, terms: Host | None) -> Blocks:
    """Return blocks that project the rows' terms out, unless the strata hold those constant."""
    if terms is None:
        return blocks
    basis = basis_within(blocks.means(terms), blocks)
    return ProjectedBlocks(blocks, basis) if basis.size else blocks
