"""The moments of the table R_ab, the summed weights between groups a and b, in float64.

With K groups the table has about K²/2 entries, and their covariance matrix K⁴/4. So it is offered
an entry at a time, and each caller asks only for what it needs.

The parts are those of `moments`, with a unit's label as a vector X_u of K zeros and ones. Take a
stratum of n units, n_a of them in group a. The unrestricted null is the case of one stratum.

L[a, c]    (n_a [a = c] - n_a n_c / n) / (n - 1): the covariance of sum g_u X_u, for a unit vector g
G[b, d]    the products of its units' centred slopes into the groups b and d
Q[b, d]    the sum over the other strata of their L[b, d], times the rest between the two
P_ab       its pairs of units from the groups a and b

Each stratum adds three terms to Cov(R_ab, R_cd). The formula is of Mantel's (1967) kind.

linear     L[a, c] G[b, d]
between    L[a, c] Q[b, d] / 2
within     its rest, times `_rest_covariance`

The first two are summed over both orders of (a, b) and of (c, d), and halved for each of those two
entries that lies on the diagonal.
"""

from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, groups_of, spans
from gpuwedge._formulas.moments import Scatter
from gpuwedge._formulas.weights import WeightedEdges
from gpuwedge._inputs.design import Design

Pairs = tuple[Host, Host]
"""Some entries (a, b) of the table."""

_CANCELLED = 1e-12  # of a sum of squares: a smaller remainder is rounding
_ENTRIES = 2**22  # units times groups at a time


class _Kind(NamedTuple):
    """The strata that have the same number of units in each group."""

    counts: Host
    rest: float
    """Their summed `Scatter.of_rest`, of the weights within each stratum."""
    slopes: Host
    """The products of their units' centred slopes into each group, and of the loops' slope last."""
    partners: Host
    """The sum over the other strata of `label_covariance`, times the rest between the two."""

    def label_covariance(self) -> Host:
        """Return the covariance of sum g_u X_u, where the squared deviations of g sum to 1."""
        return _label_covariance(self.counts)


def _label_covariance(counts: Host) -> Host:
    size = counts.sum()
    return (np.diag(counts) - np.outer(counts, counts) / size) / max(size - 1, 1)


def _pairs_of_units(counts: Host, pairs: Pairs) -> Host:
    a, b = pairs
    return np.where(a == b, counts[a] * (counts[a] - 1) / 2, counts[a] * counts[b])


def _rest_covariance(counts: Host, first: Pairs, second: Pairs) -> Host:
    """Return the covariance within one stratum, where the rest of its weights is 1.

    It is 2 / (n (n - 3)) times three terms, with s the sum of 1 / n_x over the shared groups x:

        P_ab, if the two entries are the same
        - P_ab P_cd (s - 4 / n) / (n - 2)
        - 2 P_ab P_cd / (n (n - 1))
    """
    (a, b), (c, d), n = first, second, counts.sum()
    p, q = _pairs_of_units(counts, first), _pairs_of_units(counts, second)
    shared = sum((x == y) / np.maximum(counts[x], 1) for x in (a, b) for y in (c, d))
    through_strengths = p * q * (shared - 4 / n)
    itself = ((a == c) & (b == d)) * p
    through_total = 2 * p * q / (n * (n - 1))
    return 2 * (itself - through_strengths / (n - 2) - through_total) / (n * (n - 3))


class GroupMoments(NamedTuple):
    """``means`` is the K x K table of means. ``size`` is the scale of its rounding errors."""

    means: Host
    kinds: list[_Kind]
    size: float

    def covariance(self, first: Pairs, second: Pairs) -> Host:
        """Return the covariances of some entries with others. The index arrays broadcast."""
        (a, b), (c, d) = first, second
        loops = len(self.means)
        total = np.zeros(np.broadcast_shapes(a.shape, c.shape))
        for kind in self.kinds:
            labels, slopes = kind.label_covariance(), kind.slopes
            if kind.rest:
                total += kind.rest * _rest_covariance(kind.counts, first, second)
            # R_ab is taken as the sum over ordered pairs of units, which counts R_aa twice.
            ordered = np.zeros_like(total)
            for h, i in ((a, b), (b, a)):
                for j, k in ((c, d), (d, c)):
                    linear = slopes[i, k] + (a == b) * slopes[loops, k]  # loops are in R_aa only
                    linear = linear + (c == d) * slopes[i, loops]
                    linear = linear + (a == b) * (c == d) * slopes[loops, loops]
                    between = kind.partners[i, k] / 2
                    ordered += labels[h, j] * (linear + between)
            total += ordered / ((1 + (a == b)) * (1 + (c == d)))
        return total

    def variances(self, pairs: Pairs) -> Host:
        """Return the variances of some entries. One that is only rounding is 0."""
        variances = self.covariance(pairs, pairs)
        return np.where(variances > self.noise(pairs), variances, 0.0)

    def noise(self, pairs: Pairs) -> Host:
        """Return the variance below which an entry counts as constant. A mean of 0 leaves none."""
        means = self.means[pairs]
        return _CANCELLED / 10 * self.size * np.where(means > 0, means, self.means.sum())


def _unrestricted(graph: WeightedEdges, design: Design, size: float) -> GroupMoments:
    scatter, counts = Scatter.of(graph), design.counts[0].astype(np.float64)
    n, everyone = design.n_units, np.arange(len(counts))
    pairs = _pairs_of_units(counts, (everyone[:, None], everyone))
    direction = np.append(counts, -1.0) / (n - 2)
    slopes = float(scatter.of_strengths) * np.outer(direction, direction)
    kind = _Kind(counts, float(scatter.of_rest), slopes, np.zeros_like(pairs))
    return GroupMoments(2 * graph.total * pairs / (n * (n - 1)), [kind], size)


def _restricted(graph: WeightedEdges, design: Design, size: float) -> GroupMoments:
    from scipy import sparse

    units, stratum, sizes = design.n_units, design.stratum_of, design.sizes.astype(np.float64)
    counts, n_groups = design.counts.astype(np.float64), design.counts.shape[1]
    u, v = graph.between_units(design.unit_of)
    w = np.ones(len(u)) if graph.weights is None else graph.weights.astype(np.float64)
    loops = np.bincount(u[u == v], w[u == v], units)
    weights = sparse.csr_array((w[u != v], (u[u != v], v[u != v])), shape=(units, units))
    weights = weights + weights.T
    member = sparse.csr_array((np.ones(units), (np.arange(units), stratum)))
    into = weights @ member  # from each unit into each stratum
    joint, squares = member.T @ into, member.T @ weights.power(2) @ member
    squared_into = member.T @ into.power(2)
    inward = into[np.arange(units), stratum]

    # The means: pairs between strata, pairs within one, and on the diagonal the loops.
    per_unit, shares = sparse.diags_array(1 / sizes), counts / sizes[:, None]
    own_pairs = joint.diagonal() / np.maximum(sizes * (sizes - 1), 1)
    apart = joint - sparse.diags_array(joint.diagonal())
    ordered = shares.T @ (apart @ shares) + counts.T @ (own_pairs[:, None] * counts)
    inside = (shares * (apart @ shares)).sum(axis=0) + own_pairs @ (counts * (counts - 1))
    inside = inside / 2 + np.bincount(stratum, loops) @ shares
    means = np.where(np.eye(n_groups, dtype=bool), inside, ordered)

    # The rest: squared weights, less the squared effects of their two ends, plus that of the total.
    within = squares.diagonal() / 2 - squared_into.diagonal() / np.maximum(sizes - 2, 1)
    within += joint.diagonal() ** 2 / np.maximum(2 * (sizes - 1) * (sizes - 2), 1)
    within *= (sizes > 3) & (within > _CANCELLED * squares.diagonal())
    margins = squared_into @ per_unit
    between = squares - margins - margins.T + per_unit @ joint.power(2) @ per_unit
    between = between.multiply(between > _CANCELLED * squares)
    between = between - sparse.diags_array(between.diagonal())

    kind_counts, kind_of = np.unique(counts, axis=0, return_inverse=True)
    of_kind = sparse.csr_array((np.ones(len(sizes)), (np.arange(len(sizes)), kind_of.ravel())))
    between = (of_kind.T @ between @ of_kind).tocsr()
    # An edge into a unit's own stratum has 2 units fewer at its far end than the others have.
    own_slope = np.where(sizes > 2, 1 / np.maximum(sizes - 2, 1), 0)[stratum] * inward
    correction, loop_slope = own_slope * sizes[stratum] - inward, loops - own_slope
    mean_slopes = joint @ shares + np.bincount(stratum, correction)[:, None] * shares
    mean_slopes = np.column_stack([mean_slopes, np.bincount(stratum, loop_slope)]) / sizes[:, None]
    kinds = []
    for kind, members in groups_of(kind_of.ravel()[stratum]):
        products = np.zeros((n_groups + 1, n_groups + 1))
        for span in spans(len(members), _ENTRIES // n_groups):
            rows = members[span]
            slopes = into[rows] @ shares + correction[rows, None] * shares[stratum[rows]]
            slopes = np.column_stack([slopes, loop_slope[rows]]) - mean_slopes[stratum[rows]]
            products += slopes.T @ slopes
        row = between[[kind]]
        others = kind_counts[row.indices]
        totals = others.sum(axis=1)
        factors = row.data / np.maximum(totals - 1, 1)
        partners = np.diag(factors @ others) - others.T @ ((factors / totals)[:, None] * others)
        rest = float(within[kind_of.ravel() == kind].sum())
        kinds.append(_Kind(kind_counts[kind], rest, products, partners))
    return GroupMoments(means, kinds, size)


def group_moments(graph: WeightedEdges, design: Design) -> GroupMoments:
    """Return the moments under the design's null."""
    strengths = np.bincount(design.unit_of, graph.strengths)
    size = float((strengths**2).sum()) / max(graph.total, 1)
    return (_restricted if design.restricted else _unrestricted)(graph, design, size)
