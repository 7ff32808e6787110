"""The five two-sample statistics: their values, their asymptotic tails, and exact comparisons.

A z-score is irrational, but its signed square is a fraction. That fraction is the statistic's
*threshold*. It rises with the evidence, so whether one permutation is as extreme as another can be
decided in integers. A part of a statistic that has no variance counts as 0.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuwedge._backends.regions import Ellipse
from gpuwedge._core.arrays import namespace
from gpuwedge._formulas.moments import Moments

NAMES = ("original", "weighted", "weighted_minvar", "generalized", "maxtype")

Threshold = tuple[int, int]
"""A numerator and a positive denominator. Reducing them would cost more than all their uses."""

_ROUNDOFF = 2.0**-52


def reaches(threshold: Threshold, other: Threshold) -> bool:
    """Tell whether a threshold is at least another."""
    return threshold[0] * other[1] >= other[0] * threshold[1]


class Region(NamedTuple):
    """The sums (R1, R2) that reach a threshold."""

    half_planes: tuple[tuple[int, int, int], ...]
    """Each (a, b, least) holds the sums with a R1 + b R2 >= least."""
    ellipse: tuple[float, ...] | None = None
    """(low, high, *Ellipse) holds those whose value is above a border between low and high."""


class Statistic(Protocol):
    """A function of (R1, R2)."""

    @property
    def informative(self) -> bool:
        """Whether it varies under the null."""

    def values(self, first: Any, second: Any) -> Any:
        """Return the statistic as it is reported, for two numbers or two arrays."""

    def threshold(self, first: int, second: int) -> Threshold:
        """Return the exact threshold of one permutation."""

    def region(self, threshold: Threshold) -> Region:
        """Return the counts that reach a threshold."""

    def tail(self, value: float) -> float:
        """Return the asymptotic p-value of an informative statistic."""


def normal_tail(z: float) -> float:
    """Return 1 - Φ(z), with full precision far out."""
    return math.erfc(z / math.sqrt(2)) / 2


@dataclass
class Linear:
    """The z-score of L = a R1 + b R2, reported times ``sign``. Large L is evidence.

    ``scale`` times L has the mean ``centre`` and the variance ``spread``. ``sd`` is L's own.
    """

    a: int
    b: int
    scale: int
    centre: int
    spread: int
    sd: float
    sign: int

    @classmethod
    def of(cls, moments: Moments, a: int, b: int, sign: int = 1) -> "Linear":
        scale, (mean1, mean2), (variance1, variance2), covariance = moments
        spread = a * a * variance1 + b * b * variance2 + 2 * a * b * covariance
        sd = math.sqrt(spread / (scale * scale))
        return cls(a, b, scale, a * mean1 + b * mean2, spread, sd, sign)

    @property
    def mean(self) -> Fraction:
        return Fraction(self.centre, self.scale)

    @property
    def variance(self) -> Fraction:
        return Fraction(self.spread, self.scale**2)

    @property
    def informative(self) -> bool:
        return self.spread > 0

    def values(self, first: Any, second: Any) -> Any:
        if not self.spread:
            return first * 0.0
        whole, rest = divmod(self.centre, self.scale)  # subtracted apart, so that nothing cancels
        if isinstance(first, np.ndarray) and first.dtype.kind == "i":
            largest = (abs(self.a) + abs(self.b)) * int(max(first.max(), second.max()))
            dtype = np.int64 if max(largest, abs(whole)) < 2**62 else object
            excess = self.a * first.astype(dtype) + self.b * second.astype(dtype) - whole
            excess = excess.astype(np.float64)
        else:
            origin = whole if isinstance(first, int) else float(whole)
            excess = first * self.a + second * self.b - origin
        return (excess - rest / self.scale) / (self.sign * self.sd) + 0.0

    def gap(self, first: int, second: int) -> int:
        """Return ``scale`` times the excess of L over its mean."""
        return self.scale * (self.a * first + self.b * second) - self.centre

    def threshold(self, first: int, second: int) -> Threshold:
        gap = self.gap(first, second)
        return (gap * abs(gap), self.spread) if self.spread else (0, 1)

    def lines(
        self, threshold: Threshold, two_sided: bool = False
    ) -> tuple[tuple[int, int, int], ...]:
        """Return the half-plane where z reaches a threshold and, if two-sided, where -z does."""
        above, below = threshold
        if not self.spread:
            return ((0, 0, 0),) if above <= 0 else ()
        square = abs(above) * self.spread
        root = math.isqrt(square // below)
        gap = root + (root * root * below < square) if above > 0 else -root
        upper = self.a, self.b, -((-gap - self.centre) // self.scale)
        if two_sided:
            return upper, (-self.a, -self.b, -((self.centre - gap) // self.scale))
        return (upper,)

    def region(self, threshold: Threshold) -> Region:
        return Region(self.lines(threshold))

    def tail(self, value: float) -> float:
        return normal_tail(self.sign * value)


@dataclass
class Generalized:
    """S: the squared z-score of R1 - R2, plus that of what it leaves unexplained of R1.

    ``shared`` is the covariance of the two forms, and ``determinant`` that of their matrix.
    """

    first: Linear
    difference: Linear
    shared: int
    determinant: int
    ellipse: Ellipse

    @classmethod
    def of(cls, moments: Moments) -> "Generalized":
        first, difference = Linear.of(moments, 1, 0), Linear.of(moments, 1, -1)
        scale, spread = moments.scale, difference.spread
        shared, square = first.spread - moments.covariance, scale * scale
        determinant = first.spread * spread - shared * shared
        left = (determinant, spread) if spread else (first.spread, 1)  # the residual's spread
        first_whole, first_rest = divmod(first.centre, scale)
        whole, rest = divmod(difference.centre, scale)
        ellipse = Ellipse(
            float(first_whole),
            first_rest / scale,
            float(whole),
            rest / scale,
            shared / spread if spread else 0.0,
            square / spread if spread else 0.0,
            square * left[1] / left[0] if left[0] else 0.0,
        )
        return cls(first, difference, shared, determinant, ellipse)

    @property
    def informative(self) -> bool:
        return self.first.spread > 0 or self.difference.spread > 0

    def values(self, first: Any, second: Any) -> Any:
        return self.ellipse.values(first, second)

    def threshold(self, first: int, second: int) -> Threshold:
        x, y = self.first.gap(first, second), self.difference.gap(first, second)
        of_x, of_y = self.first.spread, self.difference.spread
        if self.determinant:
            return x * (of_y * x - 2 * self.shared * y) + of_x * y * y, self.determinant
        return (y * y, of_y) if of_y else (x * x, of_x or 1)

    def region(self, threshold: Threshold) -> Region:
        if not self.determinant:  # one degree of freedom at most: the ellipse is a strip
            form = self.difference if self.difference.spread else self.first
            return Region(form.lines(threshold, two_sided=True))
        # Near the threshold, rounding moves S by at most 20 roundoffs of 1 + S, times the
        # cancellation in its parts. The band is ten times that.
        ellipse, value = self.ellipse, threshold[0] / threshold[1]
        reach = math.sqrt(self.first.sd**2 + 1 + ellipse.slope**2)
        weights = math.sqrt(ellipse.difference_weight) + math.sqrt(ellipse.residual_weight)
        band = 100 * _ROUNDOFF * (1 + value) * (1 + reach * weights)
        return Region((), (value - band, value + band, *ellipse))

    def tail(self, value: float) -> float:
        return math.exp(-value / 2) if self.determinant else 2 * normal_tail(math.sqrt(value))


@dataclass
class MaxType:
    """M = max(κ Z_w, |Z_diff|), of the parts that vary."""

    weighted: Linear
    difference: Linear
    kappa: float

    @property
    def informative(self) -> bool:
        return self.weighted.informative or self.difference.informative

    def values(self, first: Any, second: Any) -> Any:
        values = self.weighted.values(first, second) * self.kappa
        if self.difference.spread:
            larger = max if isinstance(values, float) else namespace(values).maximum
            return larger(values, abs(self.difference.values(first, second)))
        return values

    def threshold(self, first: int, second: int) -> Threshold:
        (p, q), (above, below) = (
            self.kappa.as_integer_ratio(),
            self.weighted.threshold(first, second),
        )
        threshold = p * p * above, q * q * below
        if self.difference.spread:
            other = self.difference.gap(first, second) ** 2, self.difference.spread
            return threshold if reaches(threshold, other) else other
        return threshold

    def region(self, threshold: Threshold) -> Region:
        p, q = self.kappa.as_integer_ratio()
        lines = self.weighted.lines((q * q * threshold[0], p * p * threshold[1]))
        if self.difference.spread:
            lines += self.difference.lines(threshold, two_sided=True)
        return Region(lines)

    def tail(self, value: float) -> float:
        a = normal_tail(value / self.kappa) if self.weighted.informative else 0.0
        b = 2 * normal_tail(value) if self.difference.informative else 0.0
        return a + b - a * b


def all_statistics(moments: Moments, m: int, n: int, kappa: float) -> dict[str, Statistic]:
    """Return the statistics for samples of m and n units, in the order of `NAMES`."""
    weighted, generalized = Linear.of(moments, n, m), Generalized.of(moments)
    statistics: list[Statistic] = [
        Linear.of(moments, 1, 1, sign=-1),  # R = |G| - R1 - R2
        weighted,
        Linear.of(moments, n - 1, m - 1),
        generalized,
        MaxType(weighted, generalized.difference, kappa),
    ]
    return dict(zip(NAMES, statistics, strict=True))
