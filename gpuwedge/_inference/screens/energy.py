"""The energy distance of Székely and Rizzo (2004), with a jackknife interval.

It is twice the mean distance between the two samples, less the mean distance within each. With
pairs of different units only, it is unbiased. So it does not grow with a sample's size, and near 0
it may be negative.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, groups_of
from gpuwedge._inference.least_squares import sum_matrix

ROWS_ACROSS_STRATA = 1000
"""The controls that `across_strata` needs."""
_FOR_A_JACKKNIFE = 3  # units


class Estimate(NamedTuple):
    """A value and its 95% interval. What the design cannot give is NaN."""

    value: float = math.nan
    low: float = math.nan
    high: float = math.nan

    @classmethod
    def of(cls, value: float, variances: Sequence[float], dfs: Sequence[int]) -> "Estimate":
        """The value's variance is a sum. Its degrees of freedom are Satterthwaite's (1946)."""
        from scipy.special import stdtrit

        variance = math.fsum(variances)
        if not variance:
            return cls(value, value, value)
        shares = np.array(variances) / variance
        half_width = math.sqrt(variance) * float(stdtrit(1 / (shares**2 / dfs).sum(), 0.975))
        return cls(value, value - half_width, value + half_width)

    def times(self, factor: float) -> "Estimate":
        return Estimate(*(value * factor for value in self))


class Sums(NamedTuple):
    """Each unit's summed distances within one stratum."""

    sample_to_sample: Host
    sample_to_control: Host
    control_to_sample: Host
    control_to_control: Host

    @classmethod
    def of(cls, distances: Host, in_sample: Host) -> "Sums":
        """Take those among a stratum's units. The diagonal must hold zeros."""
        to_sample = distances[:, in_sample].sum(axis=1)
        to_control = distances[:, ~in_sample].sum(axis=1)
        rest = ~in_sample
        return cls(to_sample[in_sample], to_control[in_sample], to_sample[rest], to_control[rest])

    @property
    def fewest(self) -> int:
        return min(len(self.sample_to_sample), len(self.control_to_control))


def needs_pairs_of_strata(sizes: Host) -> bool:
    """Tell whether a sample with so many units in each stratum has too few pairs within them."""
    in_large_strata = sizes[sizes >= _FOR_A_JACKKNIFE].sum()
    return bool(2 * in_large_strata < sizes.sum() and np.count_nonzero(sizes) >= _FOR_A_JACKKNIFE)


def _jackknife_variance(to_others: Host, n_others: int, to_own: Host) -> float:
    """Return the variance that one sample's units add. A unit's pseudo-value is its own share."""
    size = len(to_own)
    pseudo_values = 2 * to_others / n_others - 2 * to_own / max(size - 2, 1)
    return float(pseudo_values.var(ddof=1) / size)


def within_strata(strata: Sequence[Sums]) -> Estimate:
    """Average the strata's energy distances, each by its share of the sample."""
    usable = [sums for sums in strata if sums.fewest >= _FOR_A_JACKKNIFE]
    has_interval = bool(usable)
    usable = usable or [sums for sums in strata if sums.fewest >= 2]
    if not usable:
        return Estimate()

    total = sum(len(sums.sample_to_sample) for sums in usable)
    value = 0.0
    variances = []
    dfs = []
    for within, to_control, to_sample, among_controls in usable:
        m = len(within)
        n = len(among_controls)
        between = to_control.sum() / (m * n)
        own = within.sum() / (m * (m - 1)) + among_controls.sum() / (n * (n - 1))
        weight = m / total
        value += weight * float(2 * between - own)
        variances.append(weight**2 * _jackknife_variance(to_control, n, within))
        variances.append(weight**2 * _jackknife_variance(to_sample, m, among_controls))
        dfs += [m - 1, n - 1]
    return Estimate.of(value, variances, dfs) if has_interval else Estimate(value)


def across_strata(distances: Host, in_sample: Host, strata: Host) -> Estimate:
    """Estimate it from pairs of strata, for a sample with one or two units in each.

    The energy distance is the squared length of the gap between two distributions. Each stratum
    gives a noisy gap, and two strata's gaps have that as their expected inner product.
    """
    code = np.unique(strata, return_inverse=True)[1]
    weights = np.empty(len(code))
    for _, units in groups_of(2 * code + in_sample):
        weights[units] = np.where(in_sample[units], 1, -1) / len(units)
    gaps = sum_matrix(code, weights)
    products = -(gaps @ (gaps @ distances).T)
    np.fill_diagonal(products, 0)

    size = len(products)
    pseudo_values = 2 * products.sum(axis=1) / (size - 2)
    value = float(products.sum() / (size * (size - 1)))
    return Estimate.of(value, [float(pseudo_values.var(ddof=1) / size)], [size - 1])
