"""Rows so far out that they would drown every sum of distances, such as a code of 9999."""

import numpy as np

from gpuwedge._core.arrays import Host

_MOST_FAR = 0.05  # a larger share of the rows is a cluster, and no accident


def far_rows(remoteness: Host, factor: float) -> Host:
    """Return the few rows that are so many times as remote as the median row."""
    typical = np.median(remoteness)
    far = np.flatnonzero(remoteness > factor * typical)
    return far if typical > 0 and len(far) <= max(2, _MOST_FAR * len(remoteness)) else far[:0]


def from_centre(lengths: Host) -> Host:
    """Return the lengths from the most central row, given those among all."""
    with np.errstate(over="ignore"):
        return lengths[lengths.sum(axis=1).argmin()].copy()


def cap(lengths: Host, far: Host) -> None:
    """Bring some rows in, to the largest length among the others."""
    ordinary = np.ones(len(lengths), bool)
    ordinary[far] = False
    limit = lengths.max(axis=1, where=ordinary, initial=0)[ordinary].max()
    np.minimum(lengths, limit, out=lengths)
