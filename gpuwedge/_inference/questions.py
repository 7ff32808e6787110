"""How many of some labellings are at least as extreme as given levels, exactly."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuwedge._backends.protocol import Backend
from gpuwedge._backends.regions import Ellipse, Regions
from gpuwedge._core.arrays import Host
from gpuwedge._inference.statistics import Level, Statistic, reaches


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
        rim, word = np.divmod(np.flatnonzero(marks[self._size :] != 0), marks.shape[1])
        if not len(rim):
            return
        row, _, stop = self._regions.ellipses[:, :3].astype(np.intp).T
        flags = np.unpackbits(marks[self._size + rim, word].view(np.uint8), bitorder="little")
        bit = np.flatnonzero(flags.view(bool))
        entry, width = bit >> 6, counts.shape[2]
        place = (2 * width * stop[rim] + 64 * word)[entry] + (bit & 63)
        codes = counts.take(place).astype(np.int64) << 32 | counts.take(place + width)
        pairs, pair = np.unique(codes, return_inverse=True)
        case = pair * len(self._rims) + rim[entry]
        verdicts, known = np.bincount(case) != 0, pairs.tolist()
        for number in np.flatnonzero(verdicts).tolist():
            which, at = divmod(number, len(self._rims))
            statistic, level = self._rims[at]
            verdicts[number] = reaches(statistic.level(*divmod(known[which], 2**32)), level)
        flags[bit] = verdicts[case]
        np.bitwise_or.at(marks, (row[rim], word), np.packbits(flags, bitorder="little").view("<u8"))
