"""Exact moments of the edge sums over all labellings.

`unrestricted` and `restricted` give the means and covariances of (R1, R2) as fractions. `higher`
gives the third and fourth moments of an unweighted graph.
"""

import math
from fractions import Fraction
from typing import NamedTuple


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
