"""Counting the labellings that are at least as extreme as the observed one.

The comparison runs on the device that holds the sums. Only the hits, the undecided labellings and
the kept ones come to the host.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from gpuwedge._backends.protocol import Backend
from gpuwedge._backends.regions import Ellipse, Regions
from gpuwedge._core.arrays import (
    Array,
    Host,
    asarray_like,
    cast,
    groups_of,
    namespace,
    spans,
    to_host,
)
from gpuwedge._core.threads import checkpoint
from gpuwedge._formulas.statistics import Statistic, Threshold, reaches

KEPT = 1_000_000
"""The resamples that are kept for the null distributions."""

_SCORED_ON_HOST = 2**19  # sums at a time

TailCounter = Callable[[Array, int, int], tuple[Host, Host | None]]
"""(sums, labellings to count, labellings to keep) -> (each event's hits, what is kept)."""


class Tails(Protocol):
    """Some tail events."""

    @property
    def n_events(self) -> int: ...

    @property
    def n_kept(self) -> int:
        """The labellings to keep, from the first on."""

    def counter(self, backend: Backend) -> TailCounter:
        """Prepare to count them on a back end."""


class TailEvent(NamedTuple):
    """At least one of these (row of the sums, statistic) reaches the threshold."""

    parts: tuple[tuple[int, Statistic], ...]
    threshold: Threshold

    def holds(self, sums: tuple[int, ...]) -> bool:
        """Decide exactly, given R1 and R2 of each part in turn."""
        return any(
            reaches(statistic.threshold(*sums[2 * at : 2 * at + 2]), self.threshold)
            for at, (_, statistic) in enumerate(self.parts)
        )


@dataclass(frozen=True)
class ExactTails:
    """Events of integer sums (R1, R2), decided exactly. The last row's sums are kept."""

    events: tuple[TailEvent, ...]
    largest_sum: int
    n_kept: int

    @property
    def n_events(self) -> int:
        return len(self.events)

    def _regions(self) -> Regions:
        lines, ellipses = [], []
        for number, (parts, threshold) in enumerate(self.events):
            for row, statistic in parts:
                half_planes, ellipse = statistic.region(threshold)
                for a, b, least in half_planes:
                    largest = (abs(a) + abs(b)) * self.largest_sum + 1
                    least = max(-largest, min(least, largest))
                    rounding = 0 if largest <= 2**53 else largest >> 50
                    lines.append((number, row, least - rounding, least + rounding, a, b))
                if ellipse is not None:
                    ellipses.append((number, row, *ellipse))
        return Regions(
            self.n_events,
            np.array(lines, np.float64).reshape(-1, 6),
            np.array(ellipses, np.float64).reshape(-1, 4 + len(Ellipse._fields)),
        )

    def counter(self, backend: Backend) -> TailCounter:
        regions = self._regions()
        dtype = "int32" if self.largest_sum < 2**31 else "int64"

        def count(sums: Array, size: int, n_kept: int) -> tuple[Host, Host | None]:
            hits, events, labellings = backend.compare(sums, size, regions)
            if len(events):
                chosen = namespace(sums).take(sums, asarray_like(labellings, sums), axis=2)
                hits += self._decide(events, to_host(chosen))
            return hits, to_host(cast(sums[-1, :, :n_kept], dtype)).copy() if n_kept else None

        return count

    def _decide(self, events: Host, sums: Host) -> Host:
        """Count the hits among undecided labellings. Most are ties, so their sums repeat."""
        hits = np.zeros(self.n_events, np.int64)
        for number, own in groups_of(events):
            event = self.events[number]
            rows = [row for row, _ in event.parts]
            cases = Counter(zip(*sums[rows][:, :, own].reshape(-1, len(own)).tolist(), strict=True))
            hits[number] = sum(times for case, times in cases.items() if event.holds(case))
        return hits


class Scorer(Protocol):
    """Statistics that are computed in float64.

    Each step must be an elementwise operation or a sum in a fixed order, so that all back ends
    get the same bits.
    """

    def values(self, sums: Array) -> Array:
        """Return the rows of numbers to keep, from the float64 sums of some labellings."""

    def scores(self, values: Array) -> Sequence[Array]:
        """Return each statistic. Larger ones are more extreme."""


def lowered(score: float, rounding: float = 1e-10) -> float:
    """Return the least score that counts as a tie with this one. Rounding must not split a tie."""
    return score - rounding * (1 + abs(score))


@dataclass(frozen=True)
class ScoreTails:
    """Each event lists (statistic, least score), and holds where any one of those is reached."""

    scorer: Scorer
    events: tuple[tuple[tuple[int, float], ...], ...]
    n_kept: int = KEPT

    @classmethod
    def of(cls, scorer: Scorer, least: Sequence[float]) -> "ScoreTails":
        """Make one event for each statistic."""
        return cls(scorer, tuple((part,) for part in enumerate(least)))

    @property
    def n_events(self) -> int:
        return len(self.events)

    def counter(self, backend: Backend) -> TailCounter:
        def count(sums: Array, size: int, n_kept: int) -> tuple[Host, Host | None]:
            xp, hits, kept = namespace(sums), np.zeros(self.n_events, np.int64), []
            room = _SCORED_ON_HOST if xp is np else backend.memory // 128
            for span in spans(size, max(16, room // math.prod(sums.shape[:-1]))):
                checkpoint()
                values = self.scorer.values(cast(sums[..., span], "float64"))
                scores = self.scorer.scores(values)
                holds = [
                    reduce(operator.or_, (scores[at] >= least for at, least in event))
                    for event in self.events
                ]
                hits += to_host(xp.count_nonzero(xp.stack(holds), axis=1))
                if span.start < n_kept:
                    kept.append(to_host(values[:, : n_kept - span.start]))
            return hits, np.hstack(kept) if kept else None

        return count
