"""An asymptotic p-value that is corrected for the null's exact skewness and kurtosis."""

import math

import numpy as np

from gpuwedge._formulas.moments.higher import HigherMoments
from gpuwedge._formulas.statistics import Linear, normal_tail

_LEAST_SCALE = 4e-4  # below it the curve is all but normal, and SciPy's quantiles lose digits


def corrected_pvalue(higher: HigherMoments, form: Linear, value: float) -> float:
    """Return the tail of a curve with the null's first four moments."""
    if not form.informative:
        return 1.0
    third, fourth = higher.moments(form)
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
