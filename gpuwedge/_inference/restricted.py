"""Exact moments where labels move only within strata, and whole subjects at a time.

Let X_u say whether unit u is in sample 1, and w_uv count the edges between two units. Then

    R1 = sum w_uv X_u X_v + sum loops_u X_u,        R1 - R2 = sum degree_u X_u - |G|.

R1 splits into uncorrelated parts (Hoeffding's decomposition): a linear one, and one for each pair
of strata, from which the row and column effects of w have been taken. R1 - R2 is linear, so R2
has the same parts of the second kind. Strata of one *kind*, with equal sizes and equal numbers in
sample 1, share their coefficients: integers are summed by kind before any fraction is formed.
"""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inference.moments import Moments, between_units, chance
from gpuwedge._inputs.design import Design


def _sum_by(keys: Host, values: Host) -> tuple[Host, Host]:
    """Return the distinct keys, and the sum of the values that each has."""
    if not keys.size:
        return keys, values
    if values.dtype != object and int(keys.max()) < 4 * len(keys):
        sums = np.zeros(int(keys.max()) + 1, values.dtype)
        np.add.at(sums, keys, values)
        distinct = np.flatnonzero(np.bincount(keys))
        return distinct, sums[distinct]
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return keys[order[starts]], np.add.reduceat(values[order], starts)


class _Strata:
    """The strata of a design, by kind."""

    def __init__(self, design: Design) -> None:
        codes = design.sizes.astype(np.int64) << 32 | design.firsts
        codes, self.kind_of = np.unique(codes, return_inverse=True)
        self.sizes, self.firsts = (codes >> 32).tolist(), (codes & (2**32 - 1)).tolist()
        self.of_unit = design.stratum_of
        self.count = len(design.sizes)
        self.starts = np.cumsum(design.sizes) - design.sizes
        self.share = [Fraction(m, size) for m, size in zip(self.firsts, self.sizes, strict=True)]
        # The variance of sum g_u X_u in a stratum is this times the squared deviations of g.
        self.spread = [self.chance(kind, 1, 1) for kind in range(len(codes))]

    def chance(self, kind: int, in_first: int, in_second: int) -> Fraction:
        return chance(self.firsts[kind], self.sizes[kind] - self.firsts[kind], in_first, in_second)

    def by_kind(self, stratum: Host, values: Host) -> Iterator[tuple[int, int]]:
        kinds, sums = _sum_by(self.kind_of[stratum], values)
        return zip(kinds.tolist(), sums.tolist(), strict=True)

    def by_kinds(self, s: Host, t: Host, values: Host) -> Iterator[tuple[int, int, int]]:
        codes, sums = _sum_by(self.kind_of[s] * len(self.sizes) + self.kind_of[t], values)
        for code, total in zip(codes.tolist(), sums.tolist(), strict=True):
            yield (*divmod(code, len(self.sizes)), total)

    def covariance(self, g: Host, h: Host) -> Fraction:
        """Return the covariance of sum g_u X_u and sum h_u X_u."""
        products, g, h = (np.add.reduceat(x, self.starts) for x in (g * h, g, h))
        scatter = np.array(self.sizes)[self.kind_of].astype(g.dtype) * products - g * h
        parts = self.by_kind(np.arange(self.count), scatter)
        return sum((self.spread[a] * total / self.sizes[a] for a, total in parts), Fraction(0))


def restricted_moments(edges: Host, design: Design) -> Moments:
    """Return the moments of (R1, R2) under the design's null."""
    strata, n_units = _Strata(design), design.n_units
    u, v = (end.astype(np.int64) for end in between_units(edges, design.unit_of))
    degree = np.bincount(np.concatenate([u, v]), minlength=n_units)
    loops = np.bincount(u[u == v], minlength=n_units)
    u, v, w = u[u != v], v[u != v], np.ones(np.count_nonzero(u != v), np.int64)
    if design.has_subjects:
        codes, w = _sum_by(u * n_units + v, w)
        u, v = np.divmod(codes, n_units)
    s, t = strata.of_unit[u], strata.of_unit[v]
    # How many edges each unit has into each stratum, and each stratum into each other.
    codes, reach = _sum_by(
        np.concatenate([u * strata.count + t, v * strata.count + s]), np.concatenate([w, w])
    )
    unit, into = np.divmod(codes, strata.count)
    home = strata.of_unit[unit]
    codes, joint = _sum_by(s * strata.count + t, w)
    low, high = np.divmod(codes, strata.count)

    def expected(weights: Host) -> Fraction:
        return sum(
            (strata.share[a] * x for a, x in strata.by_kind(strata.of_unit, weights)), Fraction(0)
        )

    mean, rest = expected(loops), Fraction(0)
    size, spread = strata.sizes, strata.spread
    for a, b, total in strata.by_kinds(low[low != high], high[low != high], joint[low != high]):
        mean += strata.share[a] * strata.share[b] * total
    for a, total in strata.by_kind(low[low == high], joint[low == high]):
        mean += strata.chance(a, 2, 0) * total
    # Three sums of squares make each part: of w, of its margins, and of its total.
    squares = [(s, t, w**2), (home, into, reach**2), (low, high, joint**2)]
    for order, (x, y, values) in enumerate(squares):
        for a, b, total in strata.by_kinds(x[x != y], y[x != y], values[x != y]):
            rest += spread[a] * spread[b] * total / (1, -size[b], size[a] * size[b])[order]
        for a, total in strata.by_kind(x[x == y], values[x == y]):
            if size[a] > 3:
                divisor = (1, 2 - size[a], math.comb(size[a] - 1, 2))[order]
                rest += strata.chance(a, 2, 2) * total / divisor

    # R1's linear part, over a common denominator.
    inward = [
        Fraction(m - 1, n - 2) if n > 2 else Fraction(0)
        for m, n in zip(strata.firsts, size, strict=True)
    ]
    scale = math.lcm(*(x.denominator for x in strata.share + inward))
    fits = (2 * scale * int(degree.max())) ** 2 * n_units * max(size) < 2**63
    dtype = np.int64 if fits else object
    table = np.array([int(x * scale) for x in strata.share + inward], dtype)
    slope = loops.astype(dtype) * scale
    terms = table[strata.kind_of[into] + len(size) * (into == home)] * reach.astype(dtype)
    starts = np.flatnonzero(np.diff(unit, prepend=-1))
    slope[unit[starts]] += np.add.reduceat(terms, starts) if starts.size else 0
    variance = rest + strata.covariance(slope, slope) / scale**2
    with_difference = strata.covariance(slope, degree.astype(dtype)) / scale
    of_difference = strata.covariance(degree.astype(dtype), degree.astype(dtype))
    return Moments.of(
        (mean, mean - expected(degree) + len(edges)),
        variance,
        variance - 2 * with_difference + of_difference,
        variance - with_difference,
    )
