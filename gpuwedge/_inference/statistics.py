"""The five statistics: their values, their asymptotic tails, and exact comparisons.

A z-score is irrational, but its signed square is a fraction. So each statistic has a *level*, a
fraction that rises with the evidence, and whether a labelling reaches a level is decided in
integers. A part without variance counts as 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Protocol

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inference.moments import Moments

NAMES = ("original", "weighted", "weighted_minvar", "generalized", "maxtype")

Reaches = Callable[[Host, Host], Host]
"""Tells for integer arrays (R1, R2) which labellings are at least as extreme as some level."""


class Statistic(Protocol):
    """A function of (R1, R2)."""

    @property
    def informative(self) -> bool:
        """Whether it varies under the null."""

    def values(self, first: Host, second: Host) -> Host:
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

    def combine(self, first: Host, second: Host) -> Host:
        """Return L."""
        if self.a == 1 and abs(self.b) == 1:
            return first + second if self.b == 1 else first - second
        return self.a * first + self.b * second

    def values(self, first: Host, second: Host) -> Host:
        if not self.informative:
            return np.zeros(first.shape)
        whole = math.floor(self.mean)  # subtracted in integers, so nothing cancels
        centred = (self.combine(first, second) - whole) - float(self.mean - whole)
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
        return lambda first, second: self.combine(first, second) >= least

    def tail(self, value: float) -> float:
        return normal_tail(self.sign * value)


@dataclass(frozen=True)
class Generalized:
    """S: the squared z-score of R1 - R2, plus that of what it leaves unexplained of R1."""

    moments: Moments
    difference: Linear
    slope: Fraction
    residual_variance: Fraction

    @classmethod
    def of(cls, moments: Moments) -> "Generalized":
        difference = Linear.of(moments, 1, -1)
        shared = moments.variance_first - moments.covariance
        slope = shared / difference.variance if difference.informative else Fraction(0)
        return cls(moments, difference, slope, moments.variance_first - slope * shared)

    @property
    def informative(self) -> bool:
        return self.freedom > 0

    @property
    def freedom(self) -> int:
        """The degrees of freedom."""
        return self.difference.informative + (self.residual_variance > 0)

    def _parts(self, dtype: type) -> Callable[[Host, Host], Host]:
        """Return S in floating point. Both parts are centred on whole numbers first."""
        moments, slope = self.moments, float(self.slope)
        centre, gap = math.floor(moments.mean_first), math.floor(self.difference.mean)
        gap_rest = float(self.difference.mean - gap)
        centre_rest = float(moments.mean_first - centre)
        weights = [
            float(1 / v) if v else 0.0 for v in (self.difference.variance, self.residual_variance)
        ]

        def compute(first: Host, second: Host) -> Host:
            difference = (first - second - gap).astype(dtype)
            difference -= gap_rest
            residual: Host = (first - centre).astype(dtype)
            residual -= centre_rest
            residual -= slope * difference
            difference *= difference
            difference *= weights[0]
            residual *= residual
            residual *= weights[1]
            residual += difference
            return residual

        return compute

    def values(self, first: Host, second: Host) -> Host:
        return self._parts(np.float64)(first, second)

    def level(self, first: int, second: int) -> Fraction:
        level = abs(self.difference.level(first, second))
        if self.residual_variance:
            explained = self.slope * (first - second - self.difference.mean)
            level += (first - self.moments.mean_first - explained) ** 2 / self.residual_variance
        return level

    def reaches(self, level: Fraction) -> Reaches:
        # Near the level, rounding moves S by at most 20 roundoffs of 1 + S, times the cancellation
        # in its parts. The band is ten times that, and fractions decide within it.
        spread = self.moments.variance_first + 1 + self.slope**2
        variances = self.residual_variance, self.difference.variance
        cancellation = 1 + sum(math.sqrt(spread / variance) for variance in variances if variance)
        dtype = np.float32 if cancellation < 50 else np.float64
        compute = self._parts(dtype)
        band = 100 * float(np.finfo(dtype).eps) * (1 + float(level)) * cancellation
        low, high = float(level) - band, float(level) + band

        @lru_cache(2**16)
        def decide(code: int) -> bool:
            return self.level(*divmod(code, 2**32)) >= level

        def reached(first: Host, second: Host) -> Host:
            values = compute(first, second)
            flags = values > high
            near = np.flatnonzero((values >= low) ^ flags)
            if near.size:
                codes = first[near].astype(np.int64) << 32 | second[near]
                codes, inverse = np.unique(codes, return_inverse=True)
                flags[near] = np.array([decide(code) for code in codes.tolist()])[inverse]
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

    @property
    def informative(self) -> bool:
        return self.weighted.informative or self.difference.informative

    def values(self, first: Host, second: Host) -> Host:
        values = self.kappa * self.weighted.values(first, second)
        if self.difference.informative:
            return np.maximum(values, np.abs(self.difference.values(first, second)))
        return values

    def level(self, first: int, second: int) -> Fraction:
        level = Fraction(self.kappa) ** 2 * self.weighted.level(first, second)
        if self.difference.informative:
            return max(level, abs(self.difference.level(first, second)))
        return level

    def reaches(self, level: Fraction) -> Reaches:
        weighted = self.weighted.reaches(level / Fraction(self.kappa) ** 2)
        if not self.difference.informative:
            return weighted
        above, below = self.difference.threshold(level), -self.difference.threshold(level, True)

        def reached(first: Host, second: Host) -> Host:
            difference = first - second
            return weighted(first, second) | (difference >= above) | (difference <= below)

        return reached

    def tail(self, value: float) -> float:
        a = normal_tail(value / self.kappa) if self.weighted.informative else 0.0
        b = 2 * normal_tail(value) if self.difference.informative else 0.0
        return a + b - a * b


def all_statistics(moments: Moments, m: int, n: int, kappa: float) -> dict[str, Statistic]:
    """Return the statistics for samples of m and n units, in the order of `NAMES`."""
    weighted = Linear.of(moments, n, m)
    statistics: list[Statistic] = [
        Linear.of(moments, 1, 1, sign=-1),  # R = |G| - R1 - R2
        weighted,
        Linear.of(moments, n - 1, m - 1),
        Generalized.of(moments),
        MaxType(weighted, Linear.of(moments, 1, -1), kappa),
    ]
    return dict(zip(NAMES, statistics, strict=True))
