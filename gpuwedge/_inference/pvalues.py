"""Several p-values as one, and adjustments for their number."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host

_TIE = 1e-6  # of a standard deviation: statistics this close count as equal
_LONGEST_LEAD = 50


def holm(pvalues: Host) -> Host:
    """Adjust p-values so that the chance of any false rejection stays within the level."""
    order = np.argsort(pvalues)
    adjusted = np.empty(len(pvalues))
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)


def benjamini_hochberg(pvalues: Host) -> Host:
    """Return q-values. Of those up to a level, that share at most is expected to be false."""
    order = np.argsort(pvalues)[::-1]
    qvalues = np.empty(len(pvalues))
    qvalues[order] = np.minimum.accumulate(
        pvalues[order] * len(order) / np.arange(len(order), 0, -1)
    )
    return qvalues


class Combined(NamedTuple):
    """The p-value over all parts, and each one's z-score, p-value and adjusted p-value."""

    pvalue: float
    parts: list[tuple[float, float, float]]
    best: int

    @classmethod
    def of(cls, pvalue: float, parts: list[tuple[float, float, float]]) -> "Combined":
        best = min(range(len(parts)), key=lambda at: (parts[at][2], parts[at][1], -parts[at][0]))
        return cls(pvalue, parts, best)

    @classmethod
    def least_of(cls, several: Sequence["Combined"]) -> "Combined":
        """Keep the weakest evidence: the largest of each p-value, and the least z-score."""
        figures = np.array([combined.parts for combined in several])
        z = figures[:, :, 0].min(axis=0)
        pvalues, adjusted = figures[:, :, 1:].max(axis=0).T
        parts = list(zip(z.tolist(), pvalues.tolist(), adjusted.tolist(), strict=True))
        return cls.of(max(combined.pvalue for combined in several), parts)


def _shares_reaching(ordered: Host, levels: Host) -> Host:
    return (len(ordered) - np.searchsorted(ordered, levels)) / len(ordered)


def _evidence(values: Host) -> tuple[Host, Host]:
    """Return each permutation's p-value, and 1 over that.

    Ranks stop at the floor, where one overwhelming part would tie with any other part's winner.
    So the winner's evidence grows on, by its lead over the runner-up in standard deviations.
    """
    sd = values.std()
    order = np.argsort(values)
    ordered = values[order]
    pvalues = np.empty(len(values))
    pvalues[order] = _shares_reaching(ordered, ordered - _TIE * sd)

    evidence = 1 / pvalues
    n_beaten = int(np.searchsorted(ordered, ordered[-1] - _TIE * sd))
    if sd and n_beaten:
        lead = (ordered[-1] - ordered[n_beaten - 1]) / sd
        winners = order[n_beaten:]
        evidence[winners] = np.exp(min(lead, _LONGEST_LEAD)) / pvalues[winners]
    return pvalues, evidence


def combine(observed: Host, null: Sequence[Host], weights: Host, exact: bool) -> Combined:
    """Combine parts by the weighted sum of their 1 / p, which is ranked among the permutations.

    ``null`` has a row for each part. The observed permutation is treated like all the others, so
    the p-value is exact. An enumeration holds it already.
    """
    place = 0
    if exact:
        place = int(np.abs(np.transpose(null) - observed).sum(axis=1).argmin())

    total = np.zeros(len(null[0]) if exact else len(null[0]) + 1)
    observed_evidence = []
    z_and_p = []
    for value, others, weight in zip(observed, null, weights, strict=True):
        values = others if exact else np.append(value, others)
        if np.ptp(values) <= 1e-10 * np.abs(values).max():  # only rounding varies
            values = np.zeros_like(values)
            others = np.zeros_like(others)
            value = 0.0
        pvalues, evidence = _evidence(values)
        total += weight * evidence
        observed_evidence.append(weight * evidence[place])

        sd = others.std() or values.std()
        z = float((value - others.mean()) / sd) if sd else 0.0
        z_and_p.append((z, float(pvalues[place])))

    # A part is adjusted by ranking its own evidence among the permutations' totals.
    levels = np.append(observed_evidence, total[place]) * (1 - 1e-9)
    *adjusted, pvalue = _shares_reaching(np.sort(total), levels).tolist()
    parts = [(z, p, max(p, allowing)) for (z, p), allowing in zip(z_and_p, adjusted, strict=True)]
    return Combined.of(pvalue, parts)
