"""Regions of the plane of sums (R1, R2), in which a back end counts permutations.

For each two-sample statistic, the sums that are at least as extreme as the observed ones fill some
half-planes, or the outside of an ellipse. A back end tests them in float64. It reports a
permutation that is too near a border to be sure of as *undecided*, and the caller decides that one
exactly.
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
        residual = ((first - self.first_whole) - self.first_rest) - difference * self.slope
        return (
            residual * residual * self.residual_weight
            + difference * difference * self.difference_weight
        )


class Regions(NamedTuple):
    """The regions of some *events*. An event holds where a permutation lies in any of its regions.

    Each region starts with (event, row of the sums, low, high), in float64. A value of at least
    ``high`` is inside, one below ``low`` is outside, and any other is undecided. In ``lines``,
    (a, b) follow, and the value is a R1 + b R2. In ``ellipses``, an `Ellipse` follows.
    """

    n_events: int
    lines: Host
    ellipses: Host


class Membership(NamedTuple):
    """Each event's sure exceedances, and the events and numbers of the undecided permutations."""

    exceedances: Host
    events: Host
    permutations: Host
