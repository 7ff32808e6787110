"""The weighted graph that a graph of distinct values stands for (Zhang and Chen, 2017).

Value u has c_u *copies*. The graph of all observations joins any two copies of one value, and any
two copies of neighbouring values. It can have N² edges, so it is never formed.

    method     two copies of u     a copy of u and one of its neighbour v
    average    2 / c_u             1 / (c_u c_v)
    union      1                   1

Its sums need only the number of each value's copies in sample 1. Weights such as 1 / c have no
small common unit, so these sums are floats.

The moments of (R1, R2), in float64
-----------------------------------
They are those that `moments` describes. The weights between units are C G C', where C
counts each unit's copies of each value, and G holds the weights between values. That product can
have N² entries, so each sum over it is taken in the order that keeps it small.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from gpuwedge._backends.ordered import ordered_sum
from gpuwedge._core.arrays import Array, Host, asarray_like, namespace, spans
from gpuwedge._formulas.moments import Moments, Scatter, float_coefficients, unrestricted_moments
from gpuwedge._inputs.design import Design

METHODS = ("average", "union")

_EDGES_AT_ONCE = 1024


@dataclass(frozen=True)
class Repeats:
    """The edges between the values, and each value's number of copies."""

    edges: Host
    copies: Host
    method: str

    @cached_property
    def own_weights(self) -> Host:
        """The weight between two copies of each value."""
        return 2 / self.copies if self.method == "average" else np.ones(len(self.copies))

    @cached_property
    def edge_weights(self) -> Host:
        """The weight between two copies at the ends of each edge."""
        pairs = self.copies[self.edges].prod(axis=1)
        return 1 / pairs if self.method == "average" else np.ones(len(pairs))

    def matrix(self) -> Any:
        """Return both kinds of weight as a symmetric sparse matrix."""
        from scipy import sparse

        size = len(self.copies)
        upper = sparse.csr_array((self.edge_weights, tuple(self.edges.T)), shape=(size, size))
        return (upper + upper.T + sparse.diags_array(self.own_weights)).tocsr()

    def strengths(self) -> Host:
        """Return the summed weights at any one copy of each value."""
        return self.matrix() @ self.copies - self.own_weights

    def within(self, chosen: Array) -> Array:
        """Return the weights among so many copies of each value, for each column of ``chosen``."""
        xp = namespace(chosen)
        self_weights = asarray_like(self.own_weights[:, None] / 2, chosen)
        total = ordered_sum(chosen * (chosen - 1.0) * self_weights)
        for span in spans(len(self.edges), _EDGES_AT_ONCE):
            a, b = (
                xp.take(chosen, asarray_like(end, chosen), axis=0) for end in self.edges[span].T
            )
            total = total + ordered_sum(a * b * asarray_like(self.edge_weights[span, None], chosen))
        return total


def incidence(rows: Host, columns: Host) -> Any:
    """Return the sparse matrix that counts each (row, column)."""
    from scipy import sparse

    return sparse.csr_array((np.ones(len(rows)), (rows, columns)))


def local_scores(repeats: Repeats, value_of: Host, design: Design) -> Host:
    """Return what `_inference.local` gives on the graph of all observations."""
    weights, unit, group = repeats.matrix(), design.unit_of, design.samples.codes
    to_units = weights @ incidence(value_of, unit)
    in_stratum = incidence(np.arange(design.n_units), design.stratum_of)
    totals, squares = to_units @ in_stratum, to_units.power(2) @ in_stratum
    home, own_counts = design.stratum_of[unit], to_units[value_of, unit]
    observed = (weights @ incidence(value_of, group)).toarray()[value_of, group] - own_counts

    def terms(total: Host, square: Host, alike: Host, size: Host) -> Host:
        """Return the mean and variance of the weight on ``alike`` of ``size`` random units."""
        scatter, share = size * square - total**2, alike / np.maximum(size, 1)
        scatter = np.where(scatter > 1e-12 * size * square, scatter, 0) / np.maximum(size - 1, 1)
        return np.array([share * total, share * (1 - share) * scatter])

    # Sum over all strata for each value and label. Then take each row's own unit out of its own.
    cells = totals.tocoo()
    sums = cells.data, squares[cells.row, cells.col]
    by_label = [
        terms(*sums, alike[cells.col], design.sizes[cells.col]) for alike in design.counts.T
    ]
    of_values = np.array([[np.bincount(cells.row, row) for row in both] for both in by_label])
    total, square = totals[value_of, home], squares[value_of, home]
    alike, size = design.counts[home, group], design.sizes[home]
    whole = of_values[group, :, value_of].T
    mean, variance = (
        whole
        - terms(total, square, alike, size)
        + terms(total - own_counts, square - own_counts**2, alike - 1, size - 1)
    )
    varies = variance > 1e-12 * (whole[1] + square)
    return np.where(varies, (observed - mean) / np.sqrt(np.where(varies, variance, 1)), 0.0)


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
    is_listed = cells[place] == wanted
    local = sparse.csr_array((near.data[is_listed], (near.row[is_listed], place[is_listed])))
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
        centred = (values - (by_stratum(values) / sizes)[stratum]) * np.sqrt(variance)
        return centred * ((centred**2).sum() > _CENTRED * (variance * values**2).sum())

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
