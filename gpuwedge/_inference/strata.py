"""The strata of a design by *kind*: those of equal size, with equal numbers in sample 1.

A kind shares its coefficients, so small integers are summed by kind before a large one is used.
"""

import math
from fractions import Fraction

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inference.cells import run_starts
from gpuwedge._inference.digits import Terms, row_sums
from gpuwedge._inference.moments import chance
from gpuwedge._inputs.design import Design


def _coefficients(size: int, firsts: int) -> dict[str, Fraction]:
    """Return what multiplies the sums of one kind of stratum."""
    spread, split = (chance(firsts, size - firsts, nodes, nodes) for nodes in (1, 2))
    return {
        "share": Fraction(firsts, size),
        "inward": Fraction(firsts - 1, size - 2) if size > 2 else Fraction(0),
        "both": chance(firsts, size - firsts, 2, 0),
        # The variance of sum g_u X_u in a stratum is this times the squared deviations of g.
        "spread": spread,
        "spread_each": spread / size,
        # Within a stratum, of the squares of w, of its margins and of its total.
        "split": split,
        "split_margins": split and split / (2 - size),
        "split_total": split and split / math.comb(size - 1, 2),
    }


class Strata:
    """The strata of a design and their units, numbered kind by kind.

    ``times[name]`` holds each kind's coefficient times ``scale``, as Python integers. For "share"
    and "inward", the divisor ``linear_scale`` of it would do.
    """

    def __init__(self, design: Design, levels: int) -> None:
        codes = design.sizes.astype(np.int64) << 32 | design.firsts
        order = np.argsort(codes, kind="stable")
        codes, sizes = codes[order], design.sizes[order]
        self.levels, self.count, self.starts = levels, len(sizes), np.cumsum(sizes) - sizes
        self.largest = int(sizes.max())
        shift = np.empty(self.count, np.int64)
        shift[order] = self.starts
        shift -= np.cumsum(design.sizes) - design.sizes
        self.unit_of = design.unit_of + np.repeat(shift, design.sizes)[design.unit_of]
        self.of_unit = np.repeat(np.arange(self.count), sizes)
        self.kind_starts = run_starts(codes)
        self.kind_of = np.searchsorted(codes[self.kind_starts], codes)
        kinds = [_coefficients(*divmod(code, 2**32)) for code in codes[self.kind_starts].tolist()]
        self.kinds = len(kinds)
        self.scale = math.lcm(*{x.denominator for kind in kinds for x in kind.values()})
        self.linear_scale = math.lcm(
            *(kind[name].denominator for kind in kinds for name in ("share", "inward"))
        )
        self.times = {
            name: np.array(
                [kind[name].numerator * (self.scale // kind[name].denominator) for kind in kinds],
                object,
            )
            for name in kinds[0]
        }

    def expected(self, s: Host, level: Host, values: Host | int) -> Host:
        """Return each graph's mean sum of the values whose units are in sample 1, times scale."""
        sums = np.zeros((self.levels, self.kinds), np.int64)
        np.add.at(sums.reshape(-1), level * self.kinds + self.kind_of[s], values)
        return sums.cumsum(axis=0) @ self.times["share"]

    def weigh(self, s: Host, t: Host, level: Host, values: Host, *weights: Host) -> Host:
        """Return each graph's weighted sum of values that belong to two strata, times scale².

        With ``weights`` f, g and h by kind, a value counts f(s) g(t) times, or h(s) if s is t.
        """
        f, g, h = weights
        row = level * self.kinds + self.kind_of[s]
        rows, within = self.levels * self.kinds, np.zeros((self.levels, self.kinds), np.int64)
        same = s == t
        np.add.at(within.reshape(-1), row[same], values[same])
        terms = Terms(row, np.where(same, self.kinds, self.kind_of[t]), values)
        apart = row_sums(terms, rows, np.append(g, 0)).reshape(within.shape)
        return np.cumsum(apart @ f + within @ h * self.scale)
