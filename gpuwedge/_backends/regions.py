"""Regions of the plane of counts (R1, R2), in which a back end marks labellings.

Every statistic's "at least as extreme" is a union of half-planes, or the outside of an ellipse.
Half-planes are decided in integers. An ellipse is screened in float64, and the labellings too near
its rim to call are marked apart, for the caller to decide exactly.
"""

from typing import Any, NamedTuple

from gpuwedge._core.arrays import Host


class Ellipse(NamedTuple):
    """A sum of two squares: of R1 - R2, and of what that leaves unexplained of R1.

    Each mean is a whole part and a rest. The first is subtracted exactly, so nothing cancels.
    """

    first_whole: float
    first_rest: float
    difference_whole: float
    difference_rest: float
    slope: float
    difference_weight: float
    residual_weight: float

    def values(self, first: Any, second: Any) -> Any:
        """Return the sum for two integers, or for two arrays of them."""
        difference = ((first - second) - self.difference_whole) - self.difference_rest
        residual = ((first - self.first_whole) - self.first_rest) - self.slope * difference
        return (
            residual * residual * self.residual_weight
            + difference * difference * self.difference_weight
        )


class Regions(NamedTuple):
    """What to mark in ``rows`` rows of bits. Regions that share a row are united.

    A line of ``lines`` is (row, stop, a, b, least), and marks a R1 + b R2 >= least. Its integer
    dtype holds every such sum. A line of ``ellipses`` is (row, rim row, stop, low, high) and then
    an `Ellipse`, in float64. It marks values above ``high`` in its row, and the others from
    ``low`` up in its rim row.
    """

    rows: int
    lines: Host
    ellipses: Host
