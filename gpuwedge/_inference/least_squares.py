"""Effect sizes by least squares: of each feature, and of all distances as in PERMANOVA.

The model has an intercept for each stratum, the *nuisance* terms, and the *tested* terms.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, densified, groups_of, is_sparse, spans, to_host
from gpuwedge._core.order import shuffled, word
from gpuwedge._inference.lengths import Lengths
from gpuwedge._inputs.design import Design

_NO_VARIANCE = 1e-9  # a singular value, as a share of the largest
_NO_CONTRAST = 1e-7  # the length of a subject's part of a unit vector
SAMPLED = 2000
"""The rows whose distances stand for those of all, where not all are held."""
_FEW_STRATA = 16


class ModelTerms(NamedTuple):
    """The columns of a model, with a row for each row of the data."""

    tested: Any
    """Dense, or the sparse indicators of groups. Of two groups, only the first has one."""
    nuisance: Host
    strata: Host | None
    """None where the model has no intercept."""
    has_random_effects: bool = False
    """Each stratum is a subject, with an effect of its own. Their scatter is then the error."""

    @classmethod
    def of_groups(cls, design: Design, nuisance: Host) -> "ModelTerms":
        from scipy import sparse

        codes = design.samples.codes
        indicators = sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
        tested = indicators[:, [0]].toarray() if indicators.shape[1] == 2 else indicators
        return cls(tested, nuisance, design.stratum_of_row)

    @property
    def is_plain(self) -> bool:
        """Whether there is nothing to allow for."""
        return not self.nuisance.size and (self.strata is None or not self.strata.any())

    def take(self, rows: Host) -> "ModelTerms":
        strata = self.strata
        if strata is not None:
            strata = np.unique(strata[rows], return_inverse=True)[1]
        return self._replace(tested=self.tested[rows], nuisance=self.nuisance[rows], strata=strata)

    def dense_tested(self) -> Host:
        return densified(self.tested)

    def allowing_for(self, more: Host) -> "ModelTerms":
        """Return the model with more nuisance columns."""
        return self._replace(nuisance=np.hstack([self.nuisance, more]))

    def alone(self) -> "ModelTerms":
        """Return the model of the tested terms and any intercept."""
        strata = None if self.strata is None else np.zeros_like(self.strata)
        return ModelTerms(self.tested, self.nuisance[:, :0], strata)

    def averaged(self, units: Host | None) -> "ModelTerms":
        """Return the model of the units' means. The tested terms are constant within a unit."""
        if units is None:
            return self
        leaders = np.unique(units, return_index=True)[1]
        return self.take(leaders)._replace(nuisance=mean_matrix(units) @ self.nuisance)


def sum_matrix(codes: Host, weights: Host | None = None) -> Any:
    """Return the sparse matrix that sums the rows with each code. Rows may have ``weights``."""
    from scipy import sparse

    weights = np.ones(len(codes)) if weights is None else weights
    return sparse.csr_array((weights, (codes, np.arange(len(codes)))))


def mean_matrix(codes: Host) -> Any:
    """Return the sparse matrix that takes the mean of the rows with each code."""
    return sum_matrix(codes, 1 / np.bincount(codes)[codes])


def group_effects(values: Any, design: Design) -> Host:
    """Return each group's mean of the units' values less the whole's, within strata."""

    def totals(codes: Host) -> Host:
        return densified(sum_matrix(codes) @ values)

    shares = design.counts / design.sizes[:, None]
    excess = totals(design.group_of_unit) - shares.T @ totals(design.stratum_of)

    # Only a group's units among other groups' tell of it.
    free = (design.counts * (1 - shares)).sum(axis=0)
    rest = 1 - np.array(design.unit_counts) / design.n_units
    factors = np.divide(rest, free, out=np.zeros(len(free)), where=free > 0)
    return excess * factors[:, None]


def basis_of(columns: Host) -> Host:
    """Return orthonormal columns that span the same space. Collinear ones add none."""
    scales = np.abs(columns).max(axis=0, initial=0)
    left, sizes, _ = np.linalg.svd(columns[:, scales > 0] / scales[scales > 0], full_matrices=False)
    return left[:, sizes > _NO_VARIANCE * sizes.max(initial=0)]


def contrasts_within(basis: Host, subjects: Host) -> tuple[Any, Host]:
    """Return for each subject orthonormal contrasts of its rows, which span its part of a basis.

    They are the rows of a sparse matrix, in the subjects' order. Each one's subject comes second.
    """
    from scipy import sparse

    order = np.argsort(subjects, kind="stable")
    sizes = np.bincount(subjects)
    starts = np.cumsum(sizes) - sizes
    matrices = []
    owners = []
    for size, alike in groups_of(sizes):
        rows = order[starts[alike, None] + np.arange(size)]
        left, lengths, _ = np.linalg.svd(basis[rows], full_matrices=False)
        subject, direction = np.nonzero(lengths > _NO_CONTRAST)
        values = left[subject, :, direction].ravel()
        pointers = np.arange(len(subject) + 1) * size
        shape = len(subject), len(subjects)
        matrices.append(sparse.csr_array((values, rows[subject].ravel(), pointers), shape))
        owners.append(alike[subject])
    owner = np.concatenate(owners)
    in_order = np.argsort(owner, kind="stable")
    return sparse.vstack(matrices, "csr")[in_order], owner[in_order]


class Fit(NamedTuple):
    """For each of some features."""

    coefficient: Host
    """That of the one tested term; or else the range of those of the groups."""
    t: Host
    """Or F, where several terms are tested."""
    half_width: Host
    """Of the coefficient's 95% interval."""
    residual_sd: Host
    explained: Host
    unexplained: Host
    """Sums of squares: of the tested terms given all others, and of the residuals."""


class LinearModel:
    """A model that is ready to be fitted to many features."""

    def __init__(self, terms: ModelTerms) -> None:
        self._terms = terms
        self._means = None if terms.strata is None else mean_matrix(terms.strata)
        self._sizes = np.zeros(0) if terms.strata is None else np.bincount(terms.strata)
        self.nuisance_basis = basis_of(self.centred(terms.nuisance))

        # Residuals lose no digits to a large mean. The indicators of groups must stay sparse.
        self._tested = terms.tested if is_sparse(terms.tested) else self.residuals(terms.tested)
        n, size = terms.tested.shape
        self._along_nuisance = (self._tested.T @ self.nuisance_basis).reshape(size, -1)
        if is_sparse(terms.tested) and terms.is_plain:  # thousands of groups need no matrix
            counts = terms.tested.sum(axis=0)
            self._inverse = lambda sums: sums / counts[:, None]
            self.df = size - 1
        else:
            self._inverse = (self._whitening @ self._whitening.T).__matmul__
            self.df = self._whitening.shape[1]
        self.residual_df = n - len(self._sizes) - self.nuisance_basis.shape[1] - self.df

    @cached_property
    def _whitening(self) -> Host:
        """The combinations of the tested columns whose residuals are orthonormal."""
        given = self._terms.tested
        if is_sparse(given):
            values, vectors = np.linalg.eigh(self._sums(given)[0])
            kept = values > 1e-12 * given.sum(axis=0).max()
            return vectors[:, kept] / np.sqrt(values[kept])
        # What is left of a column is judged against its own spread, whatever its mean and units.
        spreads = np.abs(given).max(axis=0) if self._means is None else np.ptp(given, axis=0)
        spreads = np.where(spreads > 0, spreads, 1)
        _, sizes, right = np.linalg.svd(self._tested / spreads, full_matrices=False)
        kept = sizes > _NO_VARIANCE * np.sqrt(len(given))
        return (right[kept] / spreads).T / sizes[kept]

    @cached_property
    def tested_basis(self) -> Host:
        """Orthonormal columns that span what the other terms leave of the tested ones."""
        return self.residuals(densified(self._tested)) @ self._whitening

    def centred(self, values: Host) -> Host:
        """Take each stratum's mean off some columns. What is only rounding becomes 0."""
        if self._means is None:
            return values
        centred = values - (self._means @ values)[self._terms.strata]
        return centred * (np.abs(centred).max(axis=0) > 1e-12 * np.abs(values).max(axis=0))

    def residuals(self, values: Host) -> Host:
        """Take the strata and the nuisance terms out of some columns."""
        centred = self.centred(values)
        return centred - self.nuisance_basis @ (self.nuisance_basis.T @ centred)

    def _sums(self, values: Any) -> tuple[Host, Host]:
        """Return the tested terms' products with the `residuals`, and what was taken out of those.

        Sparse values stay so.
        """
        tested = self._tested
        along = (values.T @ self.nuisance_basis).T
        sums = densified(tested.T @ values) - self._along_nuisance @ along
        removed = np.square(along).sum(axis=0)
        if self._means is not None:
            means = densified(self._means @ values)
            totals = means * self._sizes[:, None]
            sums -= (self._means @ tested).T @ totals
            removed += (means * totals).sum(axis=0)
        return sums, removed

    @cached_property
    def _contrasts(self) -> Any:
        assert self._terms.strata is not None
        return contrasts_within(self.tested_basis, self._terms.strata)[0]

    def _among_subjects(self, values: Any) -> tuple[Host, float]:
        """Return the sums of squares of the subjects' own effects, and their degrees of freedom.

        In a balanced design this is the error of a repeated-measures analysis of variance.
        """
        basis = np.hstack([self.tested_basis, self.nuisance_basis])
        of_basis = self._contrasts @ basis
        residuals = densified(self._contrasts @ values) - of_basis @ (values.T @ basis).T
        return np.square(residuals).sum(axis=0), len(of_basis) - float(np.square(of_basis).sum())

    def fit(self, values: Any) -> Fit:
        """Fit each column of (rows, features). One with missing values is fitted without them."""
        from scipy.special import stdtrit

        gaps: Any = [] if is_sparse(values) else np.flatnonzero(np.isnan(values.sum(axis=0)))
        given = values
        if not is_sparse(values) and self._means is not None:
            values = values - values[0]  # so that large means lose no digits
        sums, removed = self._sums(values)
        coefficients = self._inverse(sums)
        explained = np.maximum((coefficients * sums).sum(axis=0), 0)
        if is_sparse(values):
            squares = (values * values).sum(axis=0)
        else:
            squares = np.einsum("ij,ij->j", values, values)
        unexplained = squares - removed - explained
        error_squares = unexplained
        error_df = float(self.residual_df)
        if self._terms.has_random_effects:
            error_squares, error_df = self._among_subjects(values)
        unexplained[unexplained < 1e-13 * squares] = 0
        error_squares[error_squares < 1e-13 * squares] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = error_squares / max(error_df, 0)
            if len(sums) == 1:
                errors = np.sqrt(variance * self._inverse(np.ones((1, 1)))[0])
                coefficient = coefficients[0]
                t = coefficients[0] / errors
                half_width = errors * stdtrit(error_df, 0.975)
            else:
                coefficient = np.ptp(coefficients, axis=0)
                t = explained / self.df / variance
                half_width = np.full(len(t), np.nan)
            residual_sd = np.sqrt(unexplained / max(self.residual_df, 0))
        fit = np.stack([coefficient, t, half_width, residual_sd, explained, unexplained])
        for column in gaps:
            rows = np.flatnonzero(np.isfinite(given[:, column]))
            if len(rows) > 1:
                of_present = LinearModel(self._terms.take(rows))
                fit[:, column, None] = of_present.fit(given[rows, column, None])
        return Fit(*fit)

    def shares(self, lengths: Host) -> tuple[float, float]:
        """Return the tested terms' share of the summed squared distances, and the residuals'.

        A centred unit vector q explains -q' D² q / 2 of them.
        """
        basis = np.hstack([self.tested_basis, self.nuisance_basis])
        strata = self._terms.strata
        assert strata is not None
        along = np.zeros(basis.shape[1])
        total = 0.0
        within = 0.0
        unit = lengths.max() or 1.0
        for span in spans(len(lengths), 128):
            squares = np.square(lengths[span] / unit)
            along -= (basis[span] * (squares @ basis)).sum(axis=0) / 2
            total += squares.sum() / (2 * len(lengths))
            in_stratum = squares.sum(axis=1, where=strata[span, None] == strata)
            within += (in_stratum / self._sizes[strata[span]]).sum() / 2
        total = total or 1.0
        return float(along[: self.df].sum() / total), float((within - along.sum()) / total)


class Shares(NamedTuple):
    """The tested terms' shares of the summed squared distances, as vegan's adonis2 has them."""

    partial: float
    """Given all other terms."""
    pseudo_f: float
    alone: float
    """Given none."""

    @classmethod
    def of(cls, terms: ModelTerms, explained: float, unexplained: float, alone: float) -> "Shares":
        model = LinearModel(terms)
        defined = model.df > 0 and model.residual_df > 0 and unexplained != 0
        ratio = explained / model.df / (unexplained / model.residual_df) if defined else math.nan
        return cls(explained, ratio, alone)


def _with_images(n_rows: int) -> ModelTerms:
    """Return the model of the gap between one sample and its mirror image, which follows it."""
    is_row = np.repeat([1.0, 0.0], n_rows)
    return ModelTerms(is_row[:, None], np.empty((2 * n_rows, 0)), np.tile(np.arange(n_rows), 2))


def rows_for_shares(terms: ModelTerms, key: np.uint64) -> Host:
    """Return the rows whose lengths `distance_shares` needs, where not all are held."""
    if terms.strata is None:
        return rows_for_shares(_with_images(len(terms.nuisance)), key)
    return sampled_rows(terms.strata, key)


def distance_shares(lengths: Lengths, terms: ModelTerms, key: np.uint64) -> Shares:
    """Return the shares. Without all lengths, they are estimated from some rows.

    The lengths of a model without an intercept are those of its rows and their mirror images.
    """
    if terms.strata is None:
        share = distance_shares(lengths, _with_images(len(terms.nuisance)), key).partial
        return Shares.of(terms, share, 1 - share, share)

    rows = np.arange(lengths.n)
    matrix = lengths.matrix
    if matrix is None:
        rows = rows_for_shares(terms, key)
        matrix = lengths.among(rows)
    matrix = to_host(matrix)

    def estimate(of_sample: ModelTerms) -> tuple[float, float]:
        model = LinearModel(of_sample)
        explained, unexplained = model.shares(matrix)
        by_chance = model.df * unexplained / max(model.residual_df, 1)  # which more rows dilute
        return explained - by_chance * (1 - len(rows) / lengths.n), unexplained

    sampled = terms.take(rows)
    alone = estimate(sampled.alone())[0]
    return Shares.of(terms, *estimate(sampled), alone)


def sampled_rows(strata: Host, key: np.uint64, groups: Host | None = None) -> Host:
    """Return a few thousand rows. Small strata are taken whole, since labels move within them.

    Otherwise any ``groups`` give equally many each.
    """
    if groups is not None and strata.max() < _FEW_STRATA:
        most = max(3, SAMPLED // (int(groups.max()) + 1))
        taken = [rows[shuffled(key, len(rows))[:most]] for _, rows in groups_of(groups)]
        return np.sort(np.concatenate(taken))
    order = shuffled(key, len(strata))
    if strata.max() >= _FEW_STRATA:
        order = order[np.argsort(word(key, strata[order]), kind="stable")]
    return np.sort(order[:SAMPLED])
