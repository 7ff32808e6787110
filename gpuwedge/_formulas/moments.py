"""Exact moments of the edge sums over all permutations.

Those are the means and covariances of (R1, R2), as fractions. `tails` has higher ones.

Unrestricted: all subsets of m nodes are equally likely to be sample 1
----------------------------------------------------------------------
R1 and R2 are mixtures of two uncorrelated sums (Mantel, 1967). R1 - R2 depends only on the nodes'
*strengths*, which are their summed weights. The other sum depends only on what the strengths leave
unexplained of the weights.

Restricted: labels move only within strata, and whole subjects at a time
------------------------------------------------------------------------
Let X_u say whether unit u is in sample 1, and w_uv be the weight between two units. The edges
within one unit are its *loops*. Then

    R1 = sum w_uv X_u X_v + sum loops_u X_u,        R1 - R2 = sum strength_u X_u - total.

R1 splits into uncorrelated parts (Hoeffding's decomposition). One is linear, sum slope_u X_u: a
unit's *slope* is its loops, plus each other edge's weight times the chance that its far end is in
sample 1. Each pair of strata has one more part, from the weights between them less their row and
column effects. R1 - R2 is linear, so R2 has the same parts of the second kind.

Strata of equal size, with equally many units in sample 1, are of one *kind*. A kind shares its
coefficients, so small integers are summed by kind before a large one multiplies them.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, exact_dot, exact_products, sum_at, sum_by
from gpuwedge._formulas.weights import WeightedEdges
from gpuwedge._inputs.design import Design


class Moments(NamedTuple):
    """The means of (R1, R2) times ``scale``, and their covariance matrix times its square.

    With one denominator, a combination costs a few integer products and no fraction.
    """

    scale: int
    means: tuple[int, int]
    variances: tuple[int, int]
    covariance: int

    @classmethod
    def of(cls, means: tuple[Fraction, Fraction], *second_moments: Fraction) -> "Moments":
        """Take the means, the two variances and the covariance."""
        scale = math.lcm(*(x.denominator for x in (*means, *second_moments)))
        first, second, covariance = (int(x * scale**2) for x in second_moments)
        return cls(
            scale, (int(means[0] * scale), int(means[1] * scale)), (first, second), covariance
        )


def chance(m: int, n: int, in_first: int, in_second: int) -> Fraction:
    """Return the chance that so many given nodes are in sample 1, and so many in sample 2."""
    ways = math.perm(m, in_first) * math.perm(n, in_second)
    return Fraction(ways, math.perm(m + n, in_first + in_second)) if ways else Fraction(0)


class Scatter(NamedTuple):
    """The three numbers of a graph on which its first two moments depend."""

    total: int | Fraction
    """The sum of all weights."""
    of_strengths: Fraction
    """The squared deviations of the strengths from their mean."""
    of_rest: Fraction
    """The squared residuals of all pairs' weights, when each is fitted by a sum c_i + c_j."""

    @classmethod
    def of_sums(cls, n: int, total: int, squares: int, squared_strengths: int) -> "Scatter":
        of_strengths = squared_strengths - Fraction(4 * total**2, n)
        of_rest = squares - of_strengths / (n - 2) - Fraction(2 * total**2, n * (n - 1))
        return cls(total, of_strengths, of_rest)

    @classmethod
    def of(cls, graph: WeightedEdges) -> "Scatter":
        strengths, weights = graph.strengths, graph.weights
        squares = graph.total if weights is None else exact_dot(weights, weights)
        scatter = cls.of_sums(graph.n_nodes, graph.total, squares, exact_dot(strengths, strengths))
        if not graph.rounded:
            return scatter
        # Rounding moves each weight by at most 1/2. Scatter that this could explain is none.
        degrees = graph.degrees
        return cls(
            scatter.total,
            scatter.of_strengths * (4 * scatter.of_strengths > exact_dot(degrees, degrees)),
            scatter.of_rest * (4 * scatter.of_rest > len(graph.edges)),
        )


def unrestricted_moments(scatter: Scatter, m: int, n: int) -> Moments:
    """Return the moments for samples of m and n nodes."""
    of_mixture = scatter.of_rest * chance(m, n, 2, 2)
    of_difference = scatter.of_strengths * chance(m, n, 1, 1)
    # R1 is the mixture plus this share of the difference, and R2 is the mixture less the rest.
    share = Fraction(m - 1, m + n - 2)
    return Moments.of(
        (scatter.total * chance(m, n, 2, 0), scatter.total * chance(m, n, 0, 2)),
        of_mixture + share**2 * of_difference,
        of_mixture + (1 - share) ** 2 * of_difference,
        of_mixture - share * (1 - share) * of_difference,
    )


def coefficients(size: int, firsts: int) -> dict[str, Fraction]:
    """Return what multiplies the sums of a stratum with ``firsts`` of its units in sample 1."""
    variance, split = (chance(firsts, size - firsts, nodes, nodes) for nodes in (1, 2))
    return {
        # What an edge adds to a slope: from another stratum, and from within this one.
        "share": Fraction(firsts, size),
        "inward": Fraction(firsts - 1, size - 2) if size > 2 else Fraction(0),
        "both": chance(firsts, size - firsts, 2, 0),
        # The variance of sum g_u X_u is this times the squared deviations of g in the stratum.
        "variance": variance,
        "variance_each": variance / size,
        # Within the stratum, of the squares of the weights, of the strengths and of the total.
        "split": split,
        "split_strengths": split and split / (2 - size),
        "split_total": split and split / math.comb(size - 1, 2),
    }


def float_coefficients(design: Design) -> dict[str, Host]:
    """Return each stratum's `coefficients` in float64."""
    codes, kind = np.unique(
        design.sizes.astype(np.int64) << 32 | design.firsts, return_inverse=True
    )
    kinds = [coefficients(*divmod(code, 2**32)) for code in codes.tolist()]
    return {name: np.array([float(each[name]) for each in kinds])[kind] for name in kinds[0]}


class _Kinds:
    """``times[name]`` holds each kind's coefficient times ``scale``, as Python integers."""

    def __init__(self, design: Design) -> None:
        codes = design.sizes.astype(np.int64) << 32 | design.firsts
        codes, self.of_stratum = np.unique(codes, return_inverse=True)
        kinds = [coefficients(*divmod(code, 2**32)) for code in codes.tolist()]
        self.count = len(kinds)
        self.scale = math.lcm(*{x.denominator for kind in kinds for x in kind.values()})
        self.slope_scale = math.lcm(
            *(kind[name].denominator for kind in kinds for name in ("share", "inward"))
        )
        self.times = {
            name: np.array([int(kind[name] * self.scale) for kind in kinds], object)
            for name in kinds[0]
        }

    def weigh(self, strata: Host, values: Host, name: str) -> Fraction:
        """Return the sum of values, each times the named coefficient of its stratum."""
        by_kind = sum_at(self.of_stratum[strata], values, self.count)
        return Fraction(by_kind.astype(object) @ self.times[name], self.scale)

    def weigh_pairs(self, s: Host, t: Host, values: Host, names: tuple[str, str]) -> Fraction:
        """Return the sum of values, each times one coefficient of s and another of t."""
        codes, sums = sum_by(self.of_stratum[s] * self.count + self.of_stratum[t], values)
        first_stratum, other = np.divmod(codes, self.count)
        rows = sum_at(first_stratum, sums.astype(object) * self.times[names[1]][other], self.count)
        return Fraction(rows @ self.times[names[0]], self.scale**2)


def _squares(values: Host) -> Host:
    return exact_products(values, values)


def _sum_by_pair(first: Host, second: Host, values: Host, limit: int) -> tuple[Host, Host, Host]:
    codes, sums = sum_by(first.astype(np.int64) * limit + second, values)
    return *np.divmod(codes, limit), sums


def restricted_moments(graph: WeightedEdges, design: Design) -> Moments:
    """Return the moments under the design's null."""
    kinds, stratum_of = _Kinds(design), design.stratum_of
    units, strata = design.n_units, len(design.sizes)
    u, v = graph.between_units(design.unit_of)
    w = np.ones(len(u), np.int64) if graph.weights is None else graph.weights
    loops = sum_at(u[u == v], w[u == v], units)
    if design.has_subjects:
        u, v, w = _sum_by_pair(u[u != v], v[u != v], w[u != v], units)
    s, t = stratum_of[u], stratum_of[v]
    # The weight from each unit into each stratum, and from each stratum to each.
    unit, into, reach = _sum_by_pair(np.append(u, v), np.append(t, s), np.append(w, w), strata)
    low, high, joint = _sum_by_pair(s, t, w, strata)

    def weigh(s: Host, t: Host, values: Host, within: str, *apart: str, sign: int = 1) -> Fraction:
        same = s == t
        between = kinds.weigh_pairs(s[~same], t[~same], values[~same], (apart[0], apart[1]))
        return kinds.weigh(s[same], values[same], within) + sign * between

    home = stratum_of[unit]
    mean = weigh(low, high, joint, "both", "share", "share")
    mean += kinds.weigh(stratum_of, loops, "share")
    nonlinear = (
        weigh(s, t, _squares(w), "split", "variance", "variance")
        + weigh(
            home, into, _squares(reach), "split_strengths", "variance", "variance_each", sign=-1
        )
        + weigh(low, high, _squares(joint), "split_total", "variance_each", "variance_each")
    )

    strengths = sum_at(unit, reach, units) + 2 * loops
    slope_scale = kinds.slope_scale
    dtype = np.int64 if slope_scale * (2 * graph.total + 1) < 2**63 else object
    chances = np.append(kinds.times["share"], kinds.times["inward"]) // (kinds.scale // slope_scale)
    chance_of = chances.astype(dtype)[kinds.of_stratum[into] + kinds.count * (into == home)]
    slopes = sum_at(unit, chance_of * reach, units) + loops.astype(dtype) * slope_scale

    def covariance(g: Host, h: Host) -> Fraction:
        """Return that of sum g_u X_u and sum h_u X_u."""
        totals = exact_products(*(sum_at(stratum_of, values, strata) for values in (g, h)))
        of_units = kinds.weigh(stratum_of, exact_products(g, h), "variance")
        return of_units - kinds.weigh(np.arange(strata), totals, "variance_each")

    variance = nonlinear + covariance(slopes, slopes) / slope_scale**2
    with_difference = covariance(slopes, strengths) / slope_scale
    mean_difference = kinds.weigh(stratum_of, strengths, "share") - graph.total
    return Moments.of(
        (mean, mean - mean_difference),
        variance,
        variance - 2 * with_difference + covariance(strengths, strengths),
        variance - with_difference,
    )
