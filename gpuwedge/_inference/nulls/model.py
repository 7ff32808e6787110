"""From a term's columns to its regressor, at the level of the units that the term varies over.

Rows that share a subject are not independent, so they are first *reduced*. Where the term is
constant within subjects, a reduced row is a subject's mean. Where it varies within them, a reduced
row is a contrast between a subject's visits. Without subjects, the reduced rows are the rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inference.least_squares import LinearModel, ModelTerms, contrasts_within, mean_matrix
from gpuwedge._inference.measure.scatter import Scatter, explained_by, total_within
from gpuwedge._inference.question import Question, joined
from gpuwedge._inputs.design import Design

_UNITS_FOR_A_COLUMN = 8  # of a spline
_OUTER_KNOTS = 0.05, 0.95  # as quantiles
_CURVED_TERM = 0.2  # the p-value below which a term counts as curved in the covariates
_CURVED_DATA = 2  # the F ratio above which columns improve a fit, by Mallows' (1973) Cp
_TIED = 1 - 1e-9  # leverages this close to the largest count as equal to it


def on_both_sides(function: Callable[[Host], Host], matrix: Host) -> Host:
    """Apply a linear function of columns to a symmetric matrix's rows and to its columns."""
    return function(np.ascontiguousarray(function(matrix).T))


def _numbers(question: Question) -> Host:
    """Return the nuisance columns that may act in a curve, such as age."""
    single = (columns for columns in question.nuisance.values() if columns.shape[1] == 1)
    return joined(
        (column for column in single if len(np.unique(column)) > 2), question.study.data.n
    )


def natural_spline(values: Host, size: int) -> Host:
    """Return at most ``size`` columns of a natural cubic spline, with knots at quantiles.

    This is the truncated power basis of Hastie, Tibshirani and Friedman (2009, section 5.2.1).
    """
    values = (values - values.mean()) / (values.std() or 1)
    knots = np.unique(np.quantile(values, np.linspace(*_OUTER_KNOTS, size + 1)).round(9))
    if len(knots) < 3:
        return values[:, None]
    cubes = np.maximum(values[:, None] - knots, 0) ** 3
    bends = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([values, bends[:, :-1] - bends[:, -1:]])


def _splines(terms: ModelTerms, numbers: Host) -> Host:
    """Return a spline in each number. With several, add one in the term's linear fit on them.

    A curved kernel bends in a covariate even where the data is straight in it. So it is the
    regressor whose mean must be right at each value of the covariates.
    """
    n_units, n_numbers = numbers.shape
    linear = LinearModel(terms)
    free_units = linear.residual_df + linear.df + n_numbers + 1  # less the strata and categories

    def size_for(n_splines: int) -> int:
        affordable = free_units // (_UNITS_FOR_A_COLUMN * n_splines)
        return max(1, min(round(n_units ** (1 / 3)), affordable))

    columns = [natural_spline(number, size_for(n_numbers)) for number in numbers.T]
    if n_numbers > 1:
        tested = terms.dense_tested()
        fits = tested - linear.residuals(tested)
        columns += [natural_spline(fit, size_for(1 + linear.df)) for fit in fits.T]
    return np.hstack(columns)


def _needs_splines(terms: ModelTerms, splines: Host, gram: Host) -> bool:
    """Tell whether the term or the data curves in the covariates. ``gram`` is the data's.

    Splines cost a small study much power. Either reason keeps them, as in the double selection of
    Belloni, Chernozhukov and Hansen (2014). So a curve that is left out is too faint to confound.
    """
    from scipy.special import fdtrc

    bends = LinearModel(terms._replace(tested=splines))
    if not bends.df or bends.residual_df < 1:
        return False

    def f_ratio(explained: float, given_lines: float) -> float:
        residual = max(given_lines - explained, 1e-12 * given_lines, 1e-300)
        return (explained / bends.df) / (residual / bends.residual_df)

    regressor = LinearModel(terms).tested_basis
    df = regressor.shape[1]
    of_term = f_ratio(np.square(bends.tested_basis.T @ regressor).sum(), df)
    if df and fdtrc(df * bends.df, df * bends.residual_df, of_term) < _CURVED_TERM:
        return True

    assert terms.strata is not None
    given_lines = total_within(gram, terms.strata) - explained_by(bends.nuisance_basis, gram)
    return f_ratio(explained_by(bends.tested_basis, gram), given_lines) > _CURVED_DATA


def _canonical(basis: Host) -> Host:
    """Turn orthonormal columns into the ones that depend on their span alone.

    Each is the part of the span that belongs to the row of the highest leverage left. Then neither
    the order of the rows nor the coding of a category changes how the columns are rounded.
    """
    rest = basis.copy()
    columns = []
    for _ in range(basis.shape[1]):
        leverages = np.square(rest).sum(axis=1)
        row = np.argmax(leverages >= _TIED * leverages.max())
        direction = rest[row] / np.sqrt(leverages[row])
        columns.append(rest @ direction)
        rest -= np.outer(columns[-1], direction)
    return np.column_stack(columns)


class Model:
    """A question in reduced rows, which come stratum by stratum and unit by unit.

    A *unit* is what is independent of all else: a subject, or else one row.
    """

    reduction: Any
    """The sparse matrix that makes the reduced rows of the rows."""
    unit_of: Host
    """For each reduced row."""
    regressor: Host
    """Orthonormal columns, one for each degree of freedom."""

    def __init__(self, question: Question, scatter: Scatter) -> None:
        design = question.study.design
        numbers = _numbers(question)
        given = question.terms
        means = mean_matrix(design.unit_of)  # a design numbers its units stratum by stratum
        terms = given.averaged(design.unit_of)
        splines = np.empty((design.n_units, 0))
        if numbers.size and not question.means_only:
            offered = _splines(terms, means @ numbers)
            if _needs_splines(terms, offered, scatter.gram(design.unit_of)[0]):
                splines = offered
        of_means = LinearModel(terms.allowing_for(splines))
        if not of_means.df or of_means.residual_df < 1:
            raise ValueError(_nothing_left(question, design, of_means))

        self.has_intercept = given.strata is not None
        self.of_rows = LinearModel(given.allowing_for(splines[design.unit_of]))
        """The model of the rows as they are."""
        regressor = _canonical(of_means.tested_basis)
        if of_means.df == 1:  # it rises with the term
            regressor *= np.sign(regressor[:, 0] @ of_means.residuals(terms.dense_tested())[:, 0])

        if given.has_random_effects:
            spanned = np.hstack([regressor, of_means.nuisance_basis])
            contrasts, subject_of = contrasts_within(spanned, design.stratum_of)
            self.reduction = contrasts @ means
            self.unit_of = np.unique(subject_of, return_inverse=True)[1]
            self.regressor = contrasts @ regressor
            self.nuisance = contrasts @ of_means.nuisance_basis
            self.strata = None  # the contrasts have taken the subjects' means out
        else:
            self.reduction = means
            self.unit_of = np.arange(design.n_units)
            self.regressor = regressor
            self.nuisance = of_means.nuisance_basis
            self.strata = terms.strata
        self._strata_means = None if self.strata is None else mean_matrix(self.strata)
        self.size, self.df = self.regressor.shape

    def residuals(self, reduced: Host) -> Host:
        """Take the nuisance out of some columns of reduced rows."""
        if self._strata_means is not None:
            reduced = reduced - (self._strata_means @ reduced)[self.strata]
        return reduced - self.nuisance @ (self.nuisance.T @ reduced)

    def residuals_of_kernel(self, kernel: Host) -> Host:
        """Take the nuisance out of both sides of a kernel of the reduced rows."""
        return on_both_sides(self.residuals, kernel)

    def reduced_kernel(self, kernel: Host) -> Host:
        """Turn a kernel of the rows into one of the reduced rows, less the nuisance."""
        return on_both_sides(lambda values: self.residuals(self.reduction @ values), kernel)

    def own_pairs(self) -> tuple[Host, Host]:
        """Return all pairs of reduced rows within a unit, unit by unit. A row pairs with itself."""
        from scipy import sparse

        members = sparse.csr_array((np.ones(self.size), (np.arange(self.size), self.unit_of)))
        first, second = (members @ members.T).nonzero()
        return first, second

    def shares_kept(self) -> Host:
        """Return for each reduced row the share of its unit's variance that residuals keep."""
        leverages = np.square(self.nuisance).sum(axis=1)
        if self.strata is not None:
            leverages += 1 / np.bincount(self.strata)[self.strata]
        return (mean_matrix(self.unit_of) @ (1 - leverages))[self.unit_of]


def _nothing_left(question: Question, design: Design, model: LinearModel) -> str:
    others = ", ".join(map(repr, question.nuisance)) or "the strata"
    if not model.df:
        return f"What is tested is determined by {others}, so nothing is left to test."
    units = "subjects or visits" if design.has_subjects else "rows"
    return (
        f"This study is too small to allow for {others}: its {design.n_units:,} {units} leave no "
        "residual. Leave a term out."
    )
