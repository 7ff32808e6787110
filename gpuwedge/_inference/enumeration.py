"""Every labelling once, bit-sliced, by the combinatorial number system."""

import math

import numpy as np

from gpuwedge._backends.labelling import BLOCK, Labelling
from gpuwedge._core.arrays import Host


class Enumeration:
    """Numbers the ``total`` labellings of the strata."""

    def __init__(self, labelling: Labelling, total: int) -> None:
        self._total = total
        start, size, target = labelling.strata.T[:3]
        # Only the rarer label of each stratum is placed; the other is the background.
        self._background = np.repeat(2 * target > size, size)
        rare = np.minimum(target, size - target)
        self._free = [
            (first, math.comb(units, chosen), _binomials(units, chosen))
            for first, units, chosen in np.column_stack([start, size, rare])[rare > 0].tolist()
        ]
        # Stepping by the golden ratio makes any leading run a fair sample of the whole.
        self._stride = min(total * 618_034 // 10**6, 2**40)
        while math.gcd(self._stride, total) != 1:
            self._stride += 1

    def labels(self, start: int, stop: int) -> Host:
        """Return the labellings with these numbers, in whole blocks."""
        column = np.arange(stop - start)
        rank = (start * self._stride % self._total + column * self._stride) % self._total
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


def _binomials(size: int, most: int) -> list[Host]:
    """Return C(u, r) for u below ``size``, for each r from 1 to ``most``."""
    tables = [np.arange(size)]
    while len(tables) < most:
        tables.append(np.cumsum(tables[-1]) - tables[-1])
    return tables
