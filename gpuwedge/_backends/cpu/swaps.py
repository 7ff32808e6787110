"""Random swaps of labels above a level. `_backends.swaps` defines them."""

from typing import Any

import numpy as np

from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.cpu.splitmix import word
from gpuwedge._backends.swaps import Landscape, Walkers
from gpuwedge._core.arrays import Host


@inline
def _weight_to_first(landscape: Landscape, in_first: Host, unit: np.uint64) -> Any:
    total = landscape.loops[unit]
    stop = landscape.starts[unit + np.uint64(1)]
    for edge in range(np.uint64(landscape.starts[unit]), np.uint64(stop)):
        total += landscape.weights[edge] * in_first[np.uint32(landscape.neighbours[edge])]
    return total


@inline
def _score(landscape: Landscape, first: int, difference: int) -> Any:
    lines = landscape.lines
    largest = -np.inf
    squares = 0.0
    for line in range(len(lines)):
        z = lines[line, 0] * first + lines[line, 1] * difference + lines[line, 2]
        largest = max(largest, z)
        squares += z * z
    return squares if landscape.is_squared else largest


@kernel
def stir(
    landscape: Landscape, walkers: Walkers, level: tuple[float, float], keys: Host, n_steps: int
) -> int:
    """Do `_backends.swaps.stir`."""
    n_swaps = 0
    half = np.uint64(32)
    n_places = np.uint64(len(landscape.partners))
    for at in range(len(keys)):
        in_first = walkers.in_first[at]
        inside = walkers.inside[at]
        outside = walkers.outside[at]
        first, difference = walkers.sums[at]
        may_tie = walkers.fractions[at] > level[1]
        for step in range(n_steps):
            random = word(keys[at], step)
            place = (random >> half) * n_places >> half
            offset = (random & np.uint64(0xFFFFFFFF)) * np.uint64(landscape.partners[place, 1])
            other_place = np.uint64(landscape.partners[place, 0]) + (offset >> half)
            leaving = np.uint64(inside[place])
            joining = np.uint64(outside[other_place])

            in_first[leaving] = 0
            new_first = first + _weight_to_first(landscape, in_first, joining)
            new_first -= _weight_to_first(landscape, in_first, leaving)
            change = landscape.strengths[joining] - landscape.strengths[leaving]

            score = _score(landscape, new_first, difference + change)
            if score > level[0] or (may_tie and score == level[0]):
                in_first[joining] = 1
                inside[place] = joining
                outside[other_place] = leaving
                first = new_first
                difference += change
                n_swaps += 1
            else:
                in_first[leaving] = 1
        walkers.sums[at, 0] = first
        walkers.sums[at, 1] = difference
    return n_swaps
