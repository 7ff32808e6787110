"""The labellings that stand for the null: random ones, or all of them where they are few."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuwedge._backends.labelling import BLOCK, Labelling
from gpuwedge._core.arrays import Host
from gpuwedge._core.splitmix import Keys
from gpuwedge._inputs.design import Design, multinomial


@dataclass(frozen=True)
class Null:
    """``size`` labellings. If ``exact``, they are all that there are."""

    counts: Host
    """The units of each stratum in each sample."""
    keys: Keys
    size: int
    exact: bool

    @classmethod
    def of(cls, design: Design, n_resamples: int, seed: int) -> "Null":
        ways = design.n_labellings(n_resamples)
        return cls(design.counts, Keys.from_seed(seed), ways or n_resamples, ways is not None)

    def pvalue(self, hits: int) -> float:
        """Return the p-value where so many labellings are at least as extreme as the observed."""
        own = 0 if self.exact else 1  # an enumeration holds the observed labelling already
        return (hits + own) / (self.size + own)

    def labelling(self) -> Labelling:
        """Return the definition of the random labellings of two samples."""
        return Labelling.plan(self.counts.sum(axis=1), self.counts[:, 0], self.keys)

    def enumeration(self) -> Callable[[int, int], Host]:
        """Return a function that gives the labellings from one number up to another."""
        kind = _Subsets if self.counts.shape[1] == 2 else _Arrangements
        return kind(self.counts, self.size).labels


def _scattered(start: int, stop: int, total: int) -> Host:
    """Renumber labellings. Steps of the golden ratio make any leading run a fair sample of all."""
    stride = min(total * 618_034 // 10**6, 2**40)
    while math.gcd(stride, total) != 1:
        stride += 1
    return (start * stride % total + np.arange(stop - start) * stride) % total


class _Subsets:
    """All labellings of two samples, bit-sliced, by the combinatorial number system."""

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
        """Return the labellings with these numbers, in whole blocks."""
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
    """All labellings of more than two samples. Within a stratum they are in lexicographic order."""

    def __init__(self, counts: Host, total: int) -> None:
        self._total = total
        sizes = counts.sum(axis=1)
        self._fixed = np.repeat(counts.argmax(axis=1), sizes).astype(np.uint16)
        mixed = counts.max(axis=1) < sizes
        self._free = list(zip((np.cumsum(sizes) - sizes)[mixed], counts[mixed], strict=True))

    def labels(self, start: int, stop: int) -> Host:
        """Return the labellings with these numbers, one in each column."""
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
