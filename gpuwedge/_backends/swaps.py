"""Random swaps of two units' labels, which keep an edge statistic above a level.

A *walker* is one labelling. Step s of a walker with key k takes ``word(k, s)``. Its upper half
picks a unit of sample 1, and its lower half one of sample 2 in the same stratum. They swap, unless
that takes the walker below the level. This file has the plain definition.
"""

from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.order import word
from gpuwedge._core.threads import checkpoint


class Landscape(NamedTuple):
    """A graph between units, and a statistic of its sums R1 and R1 - R2."""

    starts: Host
    neighbours: Host
    weights: Host
    """These three list each unit's edges to other units."""
    loops: Host
    """The summed weights within each unit."""
    strengths: Host
    partners: Host
    """For each place in `Walkers.inside`: where its stratum starts in `outside`, and its size."""
    lines: Host
    """Each row (a, b, c) is a z-score: a and b times the two sums of `Walkers`, plus c."""
    is_squared: bool
    """The statistic is the sum of their squares, and not the largest of them."""


class Walkers(NamedTuple):
    """Each array has a row for each walker."""

    in_first: Host
    """For each unit, 1 if it is in sample 1."""
    inside: Host
    outside: Host
    """The units of each sample that can move, stratum by stratum."""
    sums: Host
    """R1 and R1 - R2, less those that were observed."""
    fractions: Host
    """Random numbers from 0 to 1, which break the statistic's ties."""


def scores(landscape: Landscape, sums: Host) -> Host:
    """Return the statistic of some walkers."""
    a, b, c = landscape.lines.T[:, :, None]
    z = a * sums[:, 0] + b * sums[:, 1] + c
    return (z * z).sum(axis=0) if landscape.is_squared else z.max(axis=0)


def _weight_to_first(landscape: Landscape, in_first: Host, units: Host) -> Host:
    """Return for each walker what one of its units adds to R1, given the others' labels."""
    starts = landscape.starts[units]
    degrees = landscape.starts[units + 1] - starts
    ends = np.cumsum(degrees)
    edges = np.repeat(starts - ends + degrees, degrees) + np.arange(ends[-1])
    walker = np.repeat(np.arange(len(units)), degrees)
    weights = landscape.weights[edges] * in_first[walker, landscape.neighbours[edges]]
    running = np.append(0, np.cumsum(weights))
    return running[ends] - running[ends - degrees] + landscape.loops[units]


def stir(
    landscape: Landscape, walkers: Walkers, level: tuple[float, float], keys: Host, n_steps: int
) -> int:
    """Take some steps, and count the swaps. The ``level`` is a statistic and a fraction."""
    n_swaps = 0
    each = np.arange(len(keys))
    in_first = walkers.in_first
    for step in range(n_steps):
        checkpoint()
        high, low = np.divmod(word(keys, np.array([step])), np.uint64(2**32))
        place = high.astype(np.int64) * len(landscape.partners) >> 32
        first, size = landscape.partners[place].T
        other_place = first + (low.astype(np.int64) * size >> 32)
        leaving = walkers.inside[each, place]
        joining = walkers.outside[each, other_place]

        sums = walkers.sums.copy()
        in_first[each, leaving] = 0
        sums[:, 0] += _weight_to_first(landscape, in_first, joining)
        sums[:, 0] -= _weight_to_first(landscape, in_first, leaving)
        sums[:, 1] += landscape.strengths[joining] - landscape.strengths[leaving]

        score = scores(landscape, sums)
        swaps = (score > level[0]) | ((score == level[0]) & (walkers.fractions > level[1]))
        in_first[each, np.where(swaps, joining, leaving)] = 1
        walkers.sums[swaps] = sums[swaps]
        walkers.inside[swaps, place[swaps]] = joining[swaps]
        walkers.outside[swaps, other_place[swaps]] = leaving[swaps]
        n_swaps += int(swaps.sum())
    return n_swaps
