"""The exact third and fourth moments of a R1 + b R2 under the unrestricted null, and their tail.

A power of a sum over edges is a sum over tuples of edges. A tuple contributes only if each of its
connected pieces lies within one sample, so its mean depends on nothing but the edges and nodes of
those pieces.
"""

import math
from fractions import Fraction
from functools import cached_property
from itertools import product

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._graphs.patterns import Pattern, count_patterns
from gpuwedge._inference.moments import chance
from gpuwedge._inference.statistics import Linear, normal_tail

_LEAST_SCALE = 4e-4  # below it the curve is all but normal, and SciPy's quantiles lose digits


def _weight(form: Linear, power: int, first: int, second: int) -> int:
    """Sum the weights of the tuples that use all of so many edges in each sample, and no other."""
    return sum(
        (-1) ** (first + second - i - j)
        * math.comb(first, i)
        * math.comb(second, j)
        * (i * form.a + j * form.b) ** power
        for i, j in product(range(first + 1), range(second + 1))
    )


class Correction:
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

    def tail(self, form: Linear, value: float) -> float:
        """Return the tail of a curve with the null's first four moments."""
        if not form.informative:
            return 1.0
        third, fourth = self.moments(form)
        sd = math.sqrt(form.variance)
        # The tail holds the observed value, which stands for half a step to either side.
        z = form.sign * value - math.gcd(form.a, form.b) / (2 * sd)
        skewness, excess = float(third / form.variance) / sd, float(fourth / form.variance**2 - 3)
        return gamma_tail(z, skewness, excess)


def gamma_tail(z: float, skewness: float, excess: float) -> float:
    """Return the tail of Pearson's third curve, widened to a larger excess kurtosis than its own.

    That curve is a gamma variable. Taking a second one of the same scale from it adds the kurtosis
    that hubs bring. Negative skewness counts as none: its curve would end, with p = 0 beyond.
    """
    from scipy import special

    skewness = max(skewness, 0.0)
    scale = max(skewness / 2, math.sqrt(max(excess, 0.0) / 6))
    if scale < _LEAST_SCALE:
        return normal_tail(z)
    taken = (1 - skewness / (2 * scale)) / (2 * scale**2)
    shape = scale**-2 - taken
    # Average over the second variable's quantiles, far into the low ones that make the tail.
    logits = np.arange(-700, 30, 0.25)
    second = special.gammaincinv(taken, special.expit(logits)) if taken > 1e-12 else 0 * logits
    tails = special.gammaincc(shape, np.maximum(0, z / scale + shape - taken + second))
    return float(np.average(tails, weights=np.cosh(logits / 2) ** -2))
