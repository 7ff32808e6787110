"""The definition of random permutation number i, the same on every back end.

Labels are bit-sliced: bit b of word w of a unit says whether it is in sample 1 under permutation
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
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.order import Keys
from gpuwedge._inputs.design import Design, multinomial

BLOCK = 512
"""Permutations are made in blocks of this many."""

MAX_DEPTH = 16

START, SIZE, TARGET, DEPTH, NUMERATOR = range(5)
"""The columns of `BitSampling.strata`."""

_DIGITS_PER_STEP = 400  # one repair step costs about as much as this many digits of one label


@dataclass(frozen=True)
class BitSampling:
    """Everything that fixes the random permutations."""

    strata: Host
    n_units: int
    draw_key: np.uint64
    repair_key: np.uint64

    @classmethod
    def plan(cls, sizes: Host, targets: Host, keys: Keys) -> "BitSampling":
        """Plan for strata with these numbers of units, and of units in sample 1."""
        kinds, kind_of = np.unique(sizes.astype(np.int64) << 32 | targets, return_inverse=True)
        digits = np.array([_probability(*divmod(kind, 2**32)) for kind in kinds.tolist()])
        strata = np.column_stack([np.cumsum(sizes) - sizes, sizes, targets, digits[kind_of]])
        return cls(strata.astype(np.int64), int(sizes.sum()), keys.draw, keys.repair)


@dataclass(frozen=True)
class Shuffling:
    """Everything that fixes the random permutations of more than two groups."""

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


@dataclass(frozen=True)
class PermutationScheme:
    """``size`` permutations. If ``exact``, they are all that there are."""

    counts: Host
    """The units of each stratum in each sample."""
    keys: Keys
    size: int
    exact: bool

    @classmethod
    def of(cls, design: Design, n_resamples: int, seed: int) -> "PermutationScheme":
        ways = design.n_permutations(n_resamples)
        return cls(design.counts, Keys.from_seed(seed), ways or n_resamples, ways is not None)

    @classmethod
    def of_draws(cls, n_units: int, size: int, keys: Keys) -> "PermutationScheme":
        """Return the scheme of a job that draws its own regressors, and has no groups."""
        return cls(np.array([[n_units]]), keys, size, exact=False)

    @property
    def n_units(self) -> int:
        return int(self.counts.sum())

    @property
    def n_groups(self) -> int:
        return int(self.counts.shape[1])

    def pvalue(self, exceedances: Any) -> Any:
        """Return the p-value where so many permutations are at least as extreme as the observed."""
        observed = 0 if self.exact else 1  # an enumeration holds the observed permutation already
        return (exceedances + observed) / (self.size + observed)

    def bit_sampling(self) -> BitSampling:
        """Return the definition of the random permutations of two samples."""
        return BitSampling.plan(self.counts.sum(axis=1), self.counts[:, 0], self.keys)

    def shuffling(self) -> Shuffling:
        """Return that of more samples."""
        return Shuffling.plan(self.counts, self.keys)

    def enumeration(self) -> Callable[[int, int], Host]:
        """Return a function that gives the permutations from one number up to another."""
        kind = _Subsets if self.counts.shape[1] == 2 else _Arrangements
        return kind(self.counts, self.size).labels


def _scattered(start: int, stop: int, total: int) -> Host:
    """Renumber permutations.

    Steps of the golden ratio make any leading run a fair sample of all.
    """
    stride = min(total * 618_034 // 10**6, 2**40)
    while math.gcd(stride, total) != 1:
        stride += 1
    return (start * stride % total + np.arange(stop - start) * stride) % total


class _Subsets:
    """All permutations of two samples, bit-sliced, by the combinatorial number system."""

    def __init__(self, counts: Host, total: int) -> None:
        self._total = total
        size, target = counts.sum(axis=1), counts[:, 0]
        start = np.cumsum(size) - size
        # Only the rarer label of each stratum is placed; the other is the background.
        self._background = np.repeat(2 * target > size, size)
        rare = np.minimum(target, size - target)
        self._free = [
            (first, math.comb(units, chosen), _binomials(units, chosen))
            for first, units, chosen in np.column_stack([start, size, rare])[rare > 0].tolist()
        ]

    def labels(self, start: int, stop: int) -> Host:
        """Return the permutations with these numbers, in whole blocks."""
        column = np.arange(stop - start)
        rank = _scattered(start, stop, self._total)
        words = np.zeros((len(self._background), -(-len(column) // BLOCK) * BLOCK // 64), np.uint64)
        words[self._background] = ~np.uint64(0)
        bits = np.uint64(1) << (column & 63).astype(np.uint64)
        for first, ways, tables in self._free:
            rank, rest = np.divmod(rank, ways)
            for table in tables[::-1]:
                unit = np.searchsorted(table, rest, side="right") - 1
                rest -= table[unit]
                np.bitwise_xor.at(
                    words.reshape(-1), (first + unit) * words.shape[1] + (column >> 6), bits
                )
        return words


class _Arrangements:
    """All permutations of more than two samples.

    Within a stratum they are in lexicographic order.
    """

    def __init__(self, counts: Host, total: int) -> None:
        self._total = total
        sizes = counts.sum(axis=1)
        self._fixed = np.repeat(counts.argmax(axis=1), sizes).astype(np.uint16)
        mixed = counts.max(axis=1) < sizes
        self._free = list(zip((np.cumsum(sizes) - sizes)[mixed], counts[mixed], strict=True))

    def labels(self, start: int, stop: int) -> Host:
        """Return the permutations with these numbers, one in each column."""
        rank, column = _scattered(start, stop, self._total), np.arange(stop - start)
        labels = np.repeat(self._fixed[:, None], len(rank), axis=1)
        for first, counts in self._free:
            ways = np.full(len(rank), multinomial(counts.tolist()))
            rank, rest = np.divmod(rank, ways)
            left, size = np.repeat(counts[:, None], len(rank), axis=1), counts.sum()
            for place in range(size):
                # The arrangements that go on with each group, and with all groups up to each.
                each = ways * left // (size - place)
                up_to = np.cumsum(each, axis=0)
                group = (up_to <= rest).sum(axis=0)
                ways = each[group, column]
                rest -= up_to[group, column] - ways
                left[group, column] -= 1
                labels[first + place] = group
        return labels


def _binomials(size: int, most: int) -> list[Host]:
    """Return C(u, r) for u below ``size``, for each r from 1 to ``most``."""
    tables = [np.arange(size)]
    while len(tables) < most:
        tables.append(np.cumsum(tables[-1]) - tables[-1])
    return tables
