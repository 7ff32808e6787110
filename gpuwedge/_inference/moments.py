"""Exact moments of (R1, R2) under the permutation null."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host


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


def unrestricted_moments(degrees: Host, m: int, n: int) -> list[Moments]:
    """Return the moments where all subsets of m nodes are equally likely to be sample 1.

    Each row of ``degrees`` is a graph.
    """
    scale = math.perm(m + n, 4)  # each sample has at least two nodes
    # This times the chance that 2, 3 or 4 given nodes are all in one sample, or two in each.
    ways = [
        [math.perm(own, nodes) * math.perm(m + n - nodes, 4 - nodes) for nodes in (2, 3, 4)]
        for own in (m, n)
    ]
    split = math.perm(m, 2) * math.perm(n, 2)
    # No degree reaches 2**31, nor does the number of edges, so int64 holds the squares' sum.
    sums = degrees.sum(axis=1).tolist(), np.einsum("kn,kn->k", degrees, degrees).tolist()
    found = []
    for ends, squares in zip(*sums, strict=True):
        size, adjacent = ends // 2, squares - ends  # ordered pairs of edges with a common node
        apart = size * (size - 1) - adjacent
        means = size * ways[0][0], size * ways[1][0]
        first, second = [
            scale * (size * two + adjacent * three + apart * four) - (size * two) ** 2
            for two, three, four in ways
        ]
        covariance = scale * apart * split - means[0] * means[1]
        found.append(Moments(scale, means, (first, second), covariance))
    return found


def between_units(edges: Host, unit_of: Host) -> tuple[Host, Host]:
    """Return the units at the ends of each edge, the lower one first."""
    first, second = unit_of[edges[:, 0]], unit_of[edges[:, 1]]
    return np.minimum(first, second), np.maximum(first, second)
