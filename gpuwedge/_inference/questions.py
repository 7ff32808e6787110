"""How many of some labellings are at least as extreme as given levels, exactly."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuwedge._backends.protocol import Backend
from gpuwedge._backends.regions import Ellipse, Regions
from gpuwedge._core.arrays import Host
from gpuwedge._inference.statistics import Level, Statistic, reaches

_ONE = np.uint64(1)


class Question(NamedTuple):
    """How many labellings reach ``level`` in any of these (stop, statistic)?"""

    parts: tuple[tuple[int, Statistic], ...]
    level: Level


class Judge:
    """Answers questions from counts. ``largest`` is above every |a R1 + b R2| that they weigh."""

    def __init__(self, questions: Sequence[Question], largest: int, backend: Backend) -> None:
        self._size, self._backend = len(questions), backend
        self._rims: list[tuple[Statistic, Level]] = []
        lines: list[int] = []
        ellipses: list[float] = []
        for row, (parts, level) in enumerate(questions):
            for stop, statistic in parts:
                halves, rim = statistic.region(level)
                for a, b, least in halves:
                    if least <= largest:
                        lines += row, stop, a, b, least if least > -largest else -largest
                if rim is not None:
                    ellipses += row, self._size + len(self._rims), stop, *rim
                    self._rims.append((statistic, level))
        self._regions = Regions(
            self._size + len(self._rims),
            np.array(lines, np.int32 if largest < 2**31 else np.int64).reshape(-1, 5),
            np.array(ellipses, np.float64).reshape(-1, 5 + len(Ellipse._fields)),
        )

    def hits(self, counts: Host, size: int) -> Host:
        """Return each question's answer for the first ``size`` labellings of a counter's output."""
        marks = self._backend.mark(counts, self._regions)[:, : -(-size // 64)]
        marks[:, -1] &= np.uint64(2 ** (size % 64 or 64) - 1)
        self._settle_rims(counts, marks)
        return np.bitwise_count(marks[: self._size]).sum(axis=1, dtype=np.int64)

    def _settle_rims(self, counts: Host, marks: Host) -> None:
        """Decide the labellings on a rim by their exact levels, once for each pair of counts."""
        rim, word = np.nonzero(marks[self._size :])
        if not len(rim):
            return
        bits = np.unpackbits(marks[self._size + rim, word].view(np.uint8), bitorder="little")
        entry, bit = np.divmod(np.flatnonzero(bits.view(bool)), 64)
        rim, word = rim[entry], word[entry]
        row, _, stop = self._regions.ellipses[:, :3].astype(np.intp)[rim].T
        cases = np.vstack([rim, counts[stop, :, 64 * word + bit].T])
        order = np.lexsort(cases)
        cases = cases[:, order]
        new = np.ones(len(order), bool)
        new[1:] = (cases[:, 1:] != cases[:, :-1]).any(axis=0)
        verdicts = [
            reaches(self._rims[at][0].level(first, second), self._rims[at][1])
            for at, first, second in cases[:, new].T.tolist()
        ]
        won = order[np.array(verdicts)[np.cumsum(new) - 1]]
        np.bitwise_or.at(marks, (row[won], word[won]), _ONE << bit[won].astype(np.uint64))
