"""The moments of (R1, R2) on the graph that distinct values stand for, in float64.

They are those of `unrestricted` and `restricted`. The weights between units are C G C', where C
counts each unit's copies of each value, and G holds the weights between values. That product can
have N² entries, so each sum over it is taken in the order that keeps it small.
"""

from fractions import Fraction
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._formulas.moments import Moments
from gpuwedge._formulas.moments.restricted import float_coefficients
from gpuwedge._formulas.moments.unrestricted import Scatter, unrestricted_moments
from gpuwedge._formulas.repeats import Repeats, incidence
from gpuwedge._inputs.design import Design

_CANCELLED = 1e-12  # of a sum of squares: a smaller remainder is rounding
_CENTRED = 1e-20  # likewise, where the values were centred before they were squared


def _above(values: Any, noise: Any) -> Any:
    return np.where(values > noise, values, 0.0)


def _unrestricted(repeats: Repeats, total: float, design: Design) -> Moments:
    copies, strengths, n = repeats.copies, repeats.strengths(), design.n_units
    squares = (repeats.own_weights**2 * copies * (copies - 1) / 2).sum()
    squares += (repeats.edge_weights**2 * copies[repeats.edges].prod(axis=1)).sum()
    of_strengths = (copies * (strengths - 2 * total / n) ** 2).sum()
    of_strengths = _above(of_strengths, _CENTRED * (copies * strengths**2).sum())
    of_rest = squares - of_strengths / (n - 2) - 2 * total**2 / (n * (n - 1))
    parts = total, of_strengths, _above(of_rest, _CANCELLED * squares)
    return unrestricted_moments(Scatter(*(Fraction(float(x)) for x in parts)), *design.unit_counts)


def _has_small_gram(x: Any) -> bool:
    """Tell whether X'X has fewer entries than XX' may have."""
    return bool(min((np.diff(x.indptr) ** 2.0).sum(), x.shape[1] ** 2) <= x.shape[0] ** 2)


def _squared_norm(x: Any, weights: Any, y: Any) -> float:
    """Return the sum of the squared entries of X G Y'."""
    if not _has_small_gram(y):
        x, y = y, x
    if not _has_small_gram(y):
        return float((x @ weights @ y.T).power(2).sum())
    if _has_small_gram(x):
        return float((weights @ (x.T @ x)).multiply((y.T @ y) @ weights).sum())
    left = x @ weights
    return float((left @ (y.T @ y)).multiply(left).sum())


def _within_strata(weights: Any, value_of: Host, design: Design) -> tuple[Host, Host]:
    """Return each unit's weight into its own stratum, and each stratum's squared weights.

    Giving each stratum its own copy of the values leaves only the weights within strata.
    """
    from scipy import sparse

    n_values = weights.shape[0]
    codes = design.stratum_of[design.unit_of] * n_values + value_of
    cells, cell_of = np.unique(codes, return_inverse=True)
    stratum, value = np.divmod(cells, n_values)
    near = weights[value].tocoo()
    wanted = stratum[near.row] * n_values + near.col
    place = np.minimum(np.searchsorted(cells, wanted), len(cells) - 1)
    found = cells[place] == wanted
    local = sparse.csr_array((near.data[found], (near.row[found], place[found])))
    units = incidence(design.unit_of, cell_of)
    if _has_small_gram(units):
        product = local @ (units.T @ units)
        squares = np.bincount(stratum, product.multiply(product.T).sum(axis=1))
    else:
        squares = np.bincount(design.stratum_of, (units @ local @ units.T).power(2).sum(axis=1))
    return units @ (local @ np.bincount(cell_of)), squares


def _restricted(repeats: Repeats, total: float, value_of: Host, design: Design) -> Moments:
    from scipy import sparse

    weights, units = repeats.matrix(), incidence(design.unit_of, value_of)
    stratum, sizes, of = design.stratum_of, design.sizes, float_coefficients(design)
    share, variance = of["share"][stratum], of["variance"][stratum]

    def by_stratum(values: Host) -> Host:
        return np.bincount(stratum, values)

    # C G C' also pairs each unit with itself, and each copy with itself.
    itself = self_pairs = units @ repeats.own_weights
    if design.has_subjects:
        itself = (units @ weights).multiply(units).sum(axis=1)
    loops = (itself - self_pairs) / 2
    inward, squares = _within_strata(weights, value_of, design)
    outward = units @ (weights @ (units.T @ share)) - share * inward

    # The parts between strata are those of all pairs of strata, less each one's with itself.
    scaled = (sparse.diags_array(np.sqrt(variance)) @ units).tocsr()
    means = sparse.csr_array((sizes[stratum] ** -0.5, (stratum, np.arange(len(stratum))))) @ scaled
    everything = _squared_norm(scaled, weights, scaled)
    centred = everything - 2 * _squared_norm(scaled, weights, means)
    centred += _squared_norm(means, weights, means)
    alone = squares - 2 * by_stratum(inward**2) / sizes + (by_stratum(inward) / sizes) ** 2
    between = _above((centred - (of["variance"] ** 2 * alone).sum()) / 2, _CANCELLED * everything)
    inward = inward - itself
    within = of["split"] * (squares - by_stratum(itself**2)) / 2
    within += of["split_strengths"] * by_stratum(inward**2)
    within += of["split_total"] * (by_stratum(inward) / 2) ** 2
    nonlinear = between + _above(within, _CANCELLED * of["split"] * squares).sum()

    def deviations(values: Host) -> Host:
        """Return a vector whose products are the covariances of sums over sample 1."""
        found = (values - (by_stratum(values) / sizes)[stratum]) * np.sqrt(variance)
        return found * ((found**2).sum() > _CENTRED * (variance * values**2).sum())

    strengths = units @ repeats.strengths()
    slopes = deviations(outward + of["inward"][stratum] * inward + loops)
    difference = deviations(strengths)
    of_difference = Fraction((difference**2).sum())
    # R1 is a multiple of R1 - R2, plus a rest. A multiple that is a simple fraction is kept exact.
    multiple = Fraction((slopes * difference).sum()) / (of_difference or 1)
    if abs((simple := multiple.limit_denominator(10**5)) - multiple) < 1e-13:
        multiple = simple
    rest = ((slopes - float(multiple) * difference) ** 2).sum()
    rest = Fraction(float(nonlinear + _above(rest, _CENTRED * (slopes**2).sum())))
    mean = (share * (outward / 2 + loops) + of["both"][stratum] * inward / 2).sum()
    return Moments.of(
        (Fraction(mean), Fraction(mean) - Fraction((share * strengths).sum()) + Fraction(total)),
        rest + multiple**2 * of_difference,
        rest + (1 - multiple) ** 2 * of_difference,
        rest - multiple * (1 - multiple) * of_difference,
    )


def repeated_moments(repeats: Repeats, total: float, value_of: Host, design: Design) -> Moments:
    """Return the moments under the design's null. ``total`` is the sum of all weights."""
    if design.restricted:
        return _restricted(repeats, total, value_of, design)
    return _unrestricted(repeats, total, design)
