"""The definition of random labelling number i, the same on every back end.

Labels are bit-sliced: bit b of word w of a unit says whether it is in sample 1 under labelling
``64 * w + b``. With ``word(key, counter)`` from SplitMix64, each stratum is drawn in two steps.

1. *Draw* independent bits with probability ``numerator / 2**depth``. Start from zeros (ones, if
   the probability is 1). For digit t = 0 .. depth - 1 of the numerator, OR (digit 1) or AND
   (digit 0) with ``word(word(draw_key, w), 16 * unit + t)``.
2. *Repair*. Until the stratum has its number of ones, step s = 0, 1, ... takes the upper half of
   ``word(word(repair_key, i), 2**32 * stratum + s)``, makes it an index by Lemire's unbiased
   multiplication (a rejected draw is a spent step), and flips that unit if it is on the side with
   too many.

Both steps treat all units of a stratum alike, so every subset of the right size is equally
likely, whatever the probability. The probability only sets the cost. A stratum of one unit from
each sample needs no repair: its first unit is drawn at 1/2 and the second is the opposite.

More than two groups are drawn by Fisher and Yates's shuffle, from the inside out. Unit u, the p-th
of its stratum from 0, picks the place ``word(word(key, i), u) * (p + 1) // 2**64`` in that stratum.
The label there moves to u, and the u-th of the sorted labels takes its place. No pick is favoured
by more than 2**-33 of its chance.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.splitmix import Keys

BLOCK = 512
"""Labellings are made in blocks of this many."""

MAX_DEPTH = 16

START, SIZE, TARGET, DEPTH, NUMERATOR = range(5)
"""The columns of `Labelling.strata`."""

_DIGITS_PER_STEP = 400  # one repair step costs about as much as this many digits of one label


@dataclass(frozen=True)
class Labelling:
    """Everything that fixes the random labellings."""

    strata: Host
    n_units: int
    draw_key: np.uint64
    repair_key: np.uint64

    @classmethod
    def plan(cls, sizes: Host, targets: Host, keys: Keys) -> "Labelling":
        """Plan for strata with these numbers of units, and of units in sample 1."""
        kinds, kind_of = np.unique(sizes.astype(np.int64) << 32 | targets, return_inverse=True)
        digits = np.array([_probability(*divmod(kind, 2**32)) for kind in kinds.tolist()])
        strata = np.column_stack([np.cumsum(sizes) - sizes, sizes, targets, digits[kind_of]])
        return cls(strata.astype(np.int64), int(sizes.sum()), keys.draw, keys.repair)


@dataclass(frozen=True)
class Shuffling:
    """Everything that fixes the random labellings of more than two groups."""

    starts: Host
    """The first unit of each stratum, and then the number of units."""
    groups: Host
    """The labels of the units, sorted within each stratum."""
    key: np.uint64

    @classmethod
    def plan(cls, counts: Host, keys: Keys) -> "Shuffling":
        """Plan for strata with these numbers of units in each group."""
        strata, size = counts.shape
        labels = np.tile(np.arange(size, dtype=np.uint8 if size <= 256 else np.uint16), strata)
        starts = np.append(0, np.cumsum(counts.sum(axis=1)))
        return cls(starts, np.repeat(labels, counts.ravel()), keys.draw)


def _probability(size: int, target: int) -> tuple[int, int]:
    """Return the (depth, numerator) that make drawing and repairing cheapest.

    Only correctly rounded operations are used, so all machines choose alike.
    """
    if target in (0, size):
        return 0, target // size
    if size == 2:
        return 1, 1
    share = target / size

    def cost(choice: tuple[int, int]) -> float:
        depth, numerator = choice
        chance = numerator / 2**depth
        bias = chance * size - target
        miss = math.sqrt(bias * bias + 0.64 * size * chance * (1 - chance))  # about E|surplus|
        steps = (miss + bias) / (2 * share) + (miss - bias) / (2 * (1 - share))
        return depth * size + _DIGITS_PER_STEP * steps

    choices = [
        (depth, (target << depth) // size + up) for depth in range(MAX_DEPTH + 1) for up in (0, 1)
    ]
    return min(choices, key=cost)
