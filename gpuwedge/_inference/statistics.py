"""The five statistics: their values, their asymptotic tails, and exact comparisons.

A z-score is irrational, but its signed square is a fraction. So each statistic has a *level*, a
fraction that rises with the evidence, and whether a labelling reaches a level is decided in
integers. A part without variance counts as 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inference.moments import Moments

NAMES = ("original", "weighted", "weighted_minvar", "generalized", "maxtype")

_FEW = 64  # labellings that cost less to look up one by one than to sort


class Counts:
    """R1 and R2 of some labellings. Statistics share their combinations, so each is made once."""

    def __init__(self, first: Host, second: Host) -> None:
        self.first, self.second = first, second
        self._made: dict[tuple[int, int], Host] = {}

    def combine(self, a: int, b: int) -> Host:
        """Return a R1 + b R2."""
        if (a, b) not in self._made:
            if a == 1 and abs(b) == 1:
                made = self.first + self.second if b == 1 else self.first - self.second
            elif (a + 1, b + 1) in self._made:
                made = self._made[a + 1, b + 1] - self.combine(1, 1)
            else:
                made = a * self.first + b * self.second
            self._made[a, b] = made
        return self._made[a, b]


Reaches = Callable[[Counts], Host]
"""Tells which labellings are at least as extreme as some level."""


class Statistic(Protocol):
    """A function of (R1, R2)."""

    @property
    def informative(self) -> bool:
        """Whether it varies under the null."""

    def values(self, counts: Counts) -> Host:
        """Return the statistic as it is reported."""

    def level(self, first: int, second: int) -> Fraction:
        """Return the exact level of one labelling."""

    def reaches(self, level: Fraction) -> Reaches:
        """Return the exact test for a level."""

    def tail(self, value: float) -> float:
        """Return the asymptotic p-value of an informative statistic."""


def normal_tail(z: float) -> float:
    """Return 1 - Φ(z), with full precision far out."""
    return math.erfc(z / math.sqrt(2)) / 2


def _split(mean: Fraction) -> tuple[int, float]:
    """Return the whole part and the rest. The first is subtracted in integers: nothing cancels."""
    whole, rest = divmod(mean.numerator, mean.denominator)
    return whole, rest / mean.denominator


@dataclass(frozen=True)
class Linear:
    """The z-score of L = a R1 + b R2, reported times ``sign``. Large L is evidence."""

    a: int
    b: int
    mean: Fraction
    variance: Fraction
    sign: int = 1

    @classmethod
    def of(cls, moments: Moments, a: int, b: int, sign: int = 1) -> "Linear":
        return cls(a, b, moments.mean(a, b), moments.variance(a, b), sign)

    @property
    def informative(self) -> bool:
        return bool(self.variance)

    def values(self, counts: Counts) -> Host:
        if not self.informative:
            return np.zeros(counts.first.shape)
        whole, rest = _split(self.mean)
        centred = (counts.combine(self.a, self.b) - whole) - rest
        return centred / (self.sign * math.sqrt(self.variance)) + 0.0

    def level(self, first: int, second: int) -> Fraction:
        if not self.informative:
            return Fraction(0)
        q, variance = self.mean.denominator, self.variance
        gap = q * (self.a * first + self.b * second) - self.mean.numerator
        return Fraction(gap * abs(gap) * variance.denominator, q * q * variance.numerator)

    def threshold(self, level: Fraction, mirrored: bool = False) -> int:
        """Return the least L, or the least -L if mirrored, that reaches a level."""
        far = 2**62
        if not self.informative:
            return -far if level <= 0 else far
        # With mean p / q, the gap is (q L - p) / q: compare its numerator with a square root.
        p, q = -self.mean.numerator if mirrored else self.mean.numerator, self.mean.denominator
        above = abs(level.numerator) * self.variance.numerator * q * q
        below = level.denominator * self.variance.denominator
        root = math.isqrt(above // below)
        gap = root + (root * root * below < above) if level > 0 else -root
        least = -(-(p + gap) // q)
        return max(-far, min(least, far))

    def reaches(self, level: Fraction) -> Reaches:
        least = self.threshold(level)
        return lambda counts: counts.combine(self.a, self.b) >= least

    def tail(self, value: float) -> float:
        return normal_tail(self.sign * value)


@dataclass(frozen=True)
class Generalized:
    """S: the squared z-score of R1 - R2, plus that of what it leaves unexplained of R1."""

    first: Linear
    difference: Linear
    slope: Fraction
    residual_variance: Fraction

    @classmethod
    def of(cls, moments: Moments, difference: Linear) -> "Generalized":
        first = Linear.of(moments, 1, 0)
        shared = Fraction(moments.variances[0] - moments.covariance, moments.scale**2)
        slope = shared / difference.variance if difference.informative else Fraction(0)
        return cls(first, difference, slope, first.variance - slope * shared)

    @property
    def informative(self) -> bool:
        return self.freedom > 0

    @property
    def freedom(self) -> int:
        """The degrees of freedom."""
        return self.difference.informative + (self.residual_variance > 0)

    def _parts(self, dtype: type) -> Callable[[Counts], Host]:
        """Return S in floating point."""
        (centre, centre_rest), (gap, gap_rest) = map(
            _split, (self.first.mean, self.difference.mean)
        )
        variances, slope = (self.difference.variance, self.residual_variance), float(self.slope)
        weights = [v.denominator / v.numerator if v else 0.0 for v in variances]

        def compute(counts: Counts) -> Host:
            difference: Host = (counts.combine(1, -1) - gap).astype(dtype)
            difference -= gap_rest
            residual: Host = (counts.first - centre).astype(dtype)
            residual -= centre_rest
            residual -= slope * difference
            difference *= difference
            difference *= weights[0]
            residual *= residual
            residual *= weights[1]
            residual += difference
            return residual

        return compute

    def values(self, counts: Counts) -> Host:
        return self._parts(np.float64)(counts)

    def level(self, first: int, second: int) -> Fraction:
        level = abs(self.difference.level(first, second))
        if self.residual_variance:
            explained = self.slope * (first - second - self.difference.mean)
            level += (first - self.first.mean - explained) ** 2 / self.residual_variance
        return level

    def reaches(self, level: Fraction) -> Reaches:
        # Near the level, rounding moves S by at most 20 roundoffs of 1 + S, times the cancellation
        # in its parts. The band is ten times that, and fractions decide within it.
        spread = float(self.first.variance) + 1 + float(self.slope) ** 2
        variances = float(self.residual_variance), float(self.difference.variance)
        cancellation = 1 + sum(math.sqrt(spread / variance) for variance in variances if variance)
        dtype = np.float32 if cancellation < 50 else np.float64
        compute = self._parts(dtype)
        band = 100 * float(np.finfo(dtype).eps) * (1 + float(level)) * cancellation
        low, high = float(level) - band, float(level) + band

        @lru_cache(2**16)
        def decide(code: int) -> bool:
            return self.level(*divmod(code, 2**32)) >= level

        def reached(counts: Counts) -> Host:
            values = compute(counts)
            flags = values > high
            near = np.flatnonzero((values >= low) ^ flags)
            codes = counts.first[near].astype(np.int64) << 32 | counts.second[near]
            inverse: Any = slice(None)
            if len(codes) > _FEW:
                codes, inverse = np.unique(codes, return_inverse=True)
            flags[near] = np.array([decide(code) for code in codes.tolist()], bool)[inverse]
            return flags

        return reached

    def tail(self, value: float) -> float:
        return math.exp(-value / 2) if self.freedom == 2 else 2 * normal_tail(math.sqrt(value))


@dataclass(frozen=True)
class MaxType:
    """M = max(κ Z_w, |Z_diff|), of the parts that vary."""

    weighted: Linear
    difference: Linear
    kappa: float

    @cached_property
    def _weight(self) -> Fraction:
        return Fraction(self.kappa) ** 2

    @property
    def informative(self) -> bool:
        return self.weighted.informative or self.difference.informative

    def values(self, counts: Counts) -> Host:
        values = self.kappa * self.weighted.values(counts)
        if self.difference.informative:
            return np.maximum(values, np.abs(self.difference.values(counts)))
        return values

    def level(self, first: int, second: int) -> Fraction:
        level = self._weight * self.weighted.level(first, second)
        if self.difference.informative:
            return max(level, abs(self.difference.level(first, second)))
        return level

    def reaches(self, level: Fraction) -> Reaches:
        weighted = self.weighted.reaches(level / self._weight)
        if not self.difference.informative:
            return weighted
        above, below = self.difference.threshold(level), -self.difference.threshold(level, True)

        def reached(counts: Counts) -> Host:
            difference = counts.combine(1, -1)
            return weighted(counts) | (difference >= above) | (difference <= below)

        return reached

    def tail(self, value: float) -> float:
        a = normal_tail(value / self.kappa) if self.weighted.informative else 0.0
        b = 2 * normal_tail(value) if self.difference.informative else 0.0
        return a + b - a * b


def all_statistics(moments: Moments, m: int, n: int, kappa: float) -> dict[str, Statistic]:
    """Return the statistics for samples of m and n units, in the order of `NAMES`."""
    weighted, difference = Linear.of(moments, n, m), Linear.of(moments, 1, -1)
    statistics: list[Statistic] = [
        Linear.of(moments, 1, 1, sign=-1),  # R = |G| - R1 - R2
        weighted,
        Linear.of(moments, n - 1, m - 1),
        Generalized.of(moments, difference),
        MaxType(weighted, difference, kappa),
    ]
    return dict(zip(NAMES, statistics, strict=True))
