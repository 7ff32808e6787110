"""Exact moments of (R1, R2) under the permutation null, as fractions."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._graphs.diagnostics import exact_dot


@dataclass(frozen=True)
class Moments:
    """The means of (R1, R2) times ``scale``, and their covariance matrix times its square.

    With one denominator, a combination costs a few integer products and a single fraction.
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

    def mean(self, a: int, b: int) -> Fraction:
        """Return the mean of a R1 + b R2."""
        return Fraction(a * self.means[0] + b * self.means[1], self.scale)

    def variance(self, a: int, b: int) -> Fraction:
        """Return the variance of a R1 + b R2."""
        first, second = self.variances
        return Fraction(a * a * first + b * b * second + 2 * a * b * self.covariance, self.scale**2)


def chance(m: int, n: int, in_first: int, in_second: int) -> Fraction:
    """Return the chance that so many given nodes are in sample 1, and so many in sample 2."""
    ways = math.perm(m, in_first) * math.perm(n, in_second)
    return Fraction(ways, math.perm(m + n, in_first + in_second)) if ways else Fraction(0)


def unrestricted_moments(degrees: Host, m: int, n: int) -> Moments:
    """Return the moments where all subsets of m nodes are equally likely to be sample 1."""
    size = int(degrees.sum()) // 2
    adjacent = exact_dot(degrees, degrees) - 2 * size  # ordered pairs of edges with a common node
    apart = size * (size - 1) - adjacent

    scale = math.perm(m + n, 4)  # each sample has at least two nodes

    def ways(own: int, nodes: int) -> int:
        """Return ``scale`` times the chance that so many given nodes are in one sample."""
        return math.perm(own, nodes) * math.perm(m + n - nodes, 4 - nodes)

    def variance(own: int) -> int:
        square = size * ways(own, 2) + adjacent * ways(own, 3) + apart * ways(own, 4)
        return scale * square - (size * ways(own, 2)) ** 2

    means = size * ways(m, 2), size * ways(n, 2)
    covariance = scale * apart * math.perm(m, 2) * math.perm(n, 2) - means[0] * means[1]
    return Moments(scale, means, (variance(m), variance(n)), covariance)


def between_units(edges: Host, unit_of: Host) -> tuple[Host, Host]:
    """Return the units at the ends of each edge, the lower one first."""
    first, second = unit_of[edges[:, 0]], unit_of[edges[:, 1]]
    return np.minimum(first, second), np.maximum(first, second)
