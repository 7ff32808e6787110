"""Exact moments of (R1, R2) under the permutation null, as fractions."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._graphs.diagnostics import exact_dot


@dataclass(frozen=True)
class Moments:
    """The means and the covariance matrix of (R1, R2)."""

    mean_first: Fraction
    mean_second: Fraction
    variance_first: Fraction
    variance_second: Fraction
    covariance: Fraction

    def mean(self, a: int, b: int) -> Fraction:
        """Return the mean of a R1 + b R2."""
        return a * self.mean_first + b * self.mean_second

    def variance(self, a: int, b: int) -> Fraction:
        """Return the variance of a R1 + b R2."""
        return (
            a * a * self.variance_first + b * b * self.variance_second + 2 * a * b * self.covariance
        )


def chance(m: int, n: int, in_first: int, in_second: int) -> Fraction:
    """Return the chance that so many given nodes are in sample 1, and so many in sample 2."""
    ways = math.perm(m, in_first) * math.perm(n, in_second)
    return Fraction(ways, math.perm(m + n, in_first + in_second)) if ways else Fraction(0)


def unrestricted_moments(degrees: Host, m: int, n: int) -> Moments:
    """Return the moments where all subsets of m nodes are equally likely to be sample 1."""
    size = int(degrees.sum()) // 2
    adjacent = exact_dot(degrees, degrees) - 2 * size  # ordered pairs of edges with a common node
    apart = size * (size - 1) - adjacent

    def within(own: int, other: int) -> tuple[Fraction, Fraction]:
        two, three, four = (chance(own, other, nodes, 0) for nodes in (2, 3, 4))
        return size * two, size * two + adjacent * three + apart * four - (size * two) ** 2

    (mean_first, variance_first), (mean_second, variance_second) = within(m, n), within(n, m)
    covariance = apart * chance(m, n, 2, 2) - mean_first * mean_second
    return Moments(mean_first, mean_second, variance_first, variance_second, covariance)


def between_units(edges: Host, unit_of: Host) -> tuple[Host, Host]:
    """Return the units at the ends of each edge, the lower one first."""
    first, second = unit_of[edges[:, 0]], unit_of[edges[:, 1]]
    return np.minimum(first, second), np.maximum(first, second)
