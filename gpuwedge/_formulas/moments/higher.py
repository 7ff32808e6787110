"""The exact third and fourth moments of a R1 + b R2 under the unrestricted null.

A power of a sum over edges is a sum over tuples of edges. A tuple contributes only if each of its
connected pieces lies within one sample, so its mean depends on nothing but the edges and nodes of
those pieces.
"""

import math
from fractions import Fraction
from functools import cached_property
from itertools import product

from gpuwedge._core.arrays import Host
from gpuwedge._formulas.moments import chance
from gpuwedge._formulas.statistics import Linear
from gpuwedge._graphs.patterns import Pattern, count_patterns


def _weight(form: Linear, power: int, first: int, second: int) -> int:
    """Sum the weights of the tuples that use all of so many edges in each sample, and no other."""
    return sum(
        (-1) ** (first + second - i - j)
        * math.comb(first, i)
        * math.comb(second, j)
        * (i * form.a + j * form.b) ** power
        for i, j in product(range(first + 1), range(second + 1))
    )


class HigherMoments:
    """The shape of a graph's null distributions. Its patterns are counted on first need."""

    def __init__(self, edges: Host, degrees: Host, m: int, n: int) -> None:
        self._edges, self._degrees, self._sizes = edges, degrees, (m, n)

    @cached_property
    def _patterns(self) -> dict[Pattern, int]:
        return count_patterns(self._edges, self._degrees)

    def _raw_moment(self, form: Linear, power: int) -> Fraction:
        total = Fraction(0)
        for pattern, number in self._patterns.items():
            for sides in product((0, 1), repeat=len(pattern)):
                edges, nodes = [0, 0], [0, 0]
                for side, (n_edges, n_nodes) in zip(sides, pattern, strict=True):
                    edges[side] += n_edges
                    nodes[side] += n_nodes
                total += number * _weight(form, power, *edges) * chance(*self._sizes, *nodes)
        return total

    def moments(self, form: Linear) -> tuple[Fraction, Fraction]:
        """Return the third and the fourth central moment."""
        mean, variance = form.mean, form.variance
        third = self._raw_moment(form, 3) - 3 * mean * variance - mean**3
        fourth = self._raw_moment(form, 4) - 4 * mean * third - 6 * mean**2 * variance - mean**4
        return third, fourth
