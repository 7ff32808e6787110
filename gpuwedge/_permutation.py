"""The one driver of all permutation tests. Nothing here knows which back end takes the sums.

Terms
-----
unit
    What carries a label: a subject, or else one observation.
permutation
    One way to give the units their labels. Under the null hypothesis, all that keep each stratum's
    group sizes are equally likely. A *scheme* says which of them are taken.
job
    The sums that a back end takes under each permutation.
tail event
    "A permutation is at least as extreme as the observed labels". Each time that one holds is an
    *exceedance*, and their share is the p-value.

`PermutationRun` is at the end. It runs in batches, so only what is kept grows with their number.
An edge test keeps at most `KEPT` permutations, and `compare` each part's statistic under all.
The comparison runs on the device that holds the sums. Only the exceedances, the undecided
permutations and the kept ones come to the host.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuwedge._backends.choose import Outcome
from gpuwedge._backends.permutations import BLOCK, PermutationScheme
from gpuwedge._backends.protocol import Backend
from gpuwedge._backends.regions import Ellipse, Regions
from gpuwedge._core.arrays import (
    Array,
    Host,
    asarray_like,
    cast,
    count,
    groups_of,
    namespace,
    narrow,
    spans,
    to_host,
)
from gpuwedge._core.messages import progress_bar
from gpuwedge._core.threads import checkpoint, run_tasks
from gpuwedge._distances.data import Data
from gpuwedge._distances.search import Search
from gpuwedge._formulas.statistics import Statistic, Threshold, reaches

KEPT = 1_000_000
"""The resamples that are kept for the null distributions."""

_SCORED_ON_HOST = 2**19  # sums at a time

TailCounter = Callable[[Array, int, int], tuple[Host, Host | None]]
"""(sums, permutations to count, and to keep) -> (each event's exceedances, what is kept)."""


class Tails(Protocol):
    """Some tail events."""

    @property
    def n_events(self) -> int: ...

    @property
    def n_kept(self) -> int:
        """The permutations to keep, from the first on."""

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
        lines = []
        ellipses = []
        for number, (parts, threshold) in enumerate(self.events):
            for row, statistic in parts:
                half_planes, ellipse = statistic.region(threshold)
                for a, b, least in half_planes:
                    largest = (abs(a) + abs(b)) * self.largest_sum + 1
                    least = max(-largest, min(least, largest))

                    # Beyond the whole numbers of float64, a near miss is left undecided.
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
            exceedances, events, permutations = backend.compare(sums, size, regions)
            if len(events):
                chosen = namespace(sums).take(sums, asarray_like(permutations, sums), axis=2)
                exceedances += self._decide(events, to_host(chosen))
            if not n_kept:
                return exceedances, None
            return exceedances, to_host(cast(sums[-1, :, :n_kept], dtype)).copy()

        return count

    def _decide(self, events: Host, sums: Host) -> Host:
        """Count the exceedances among undecided permutations.

        Most are ties, so their sums repeat.
        """
        exceedances = np.zeros(self.n_events, np.int64)
        for number, chosen in groups_of(events):
            event = self.events[number]
            rows = [row for row, _ in event.parts]
            of_event = sums[rows][:, :, chosen].reshape(-1, len(chosen))
            cases = Counter(map(tuple, of_event.T.tolist()))
            exceedances[number] = sum(times for case, times in cases.items() if event.holds(case))
        return exceedances


class Scorer(Protocol):
    """Statistics that are computed in float64.

    Each step must be an elementwise operation or a sum in a fixed order, so that all back ends
    get the same bits.
    """

    def values(self, sums: Array) -> Array:
        """Return the rows of numbers to keep, from the float64 sums of some permutations."""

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
            xp = namespace(sums)
            exceedances = np.zeros(self.n_events, np.int64)
            kept = []
            room = _SCORED_ON_HOST if xp is np else backend.memory // 128
            for span in spans(size, max(16, room // math.prod(sums.shape[:-1]))):
                checkpoint()
                values = self.scorer.values(cast(sums[..., span], "float64"))
                scores = self.scorer.scores(values)
                holds = [
                    reduce(operator.or_, (scores[at] >= least for at, least in event))
                    for event in self.events
                ]
                exceedances += to_host(xp.count_nonzero(xp.stack(holds), axis=1))
                if span.start < n_kept:
                    kept.append(to_host(values[:, : n_kept - span.start]))
            return exceedances, np.hstack(kept) if kept else None

        return count


_STEPS_FOR_A_THREAD = 5 * 10**7  # about 2 ms of the tuned kernels; less does not pay for one


class Job(Protocol):
    """The sums to take under each permutation."""

    @property
    def n_units(self) -> int: ...

    @property
    def steps(self) -> int:
        """The work of one permutation, in units of one edge on the tuned CPU path."""

    def counter(self, backend: Backend) -> Any:
        """Prepare to take them on a back end. Return a `Counter`."""


@dataclass(frozen=True)
class Plan:
    """All that fixes a permutation run's answer. Any range of its permutations is a pure task."""

    job: Job
    tails: Tails
    scheme: PermutationScheme


class Tally(NamedTuple):
    """For one range of permutations: each event's exceedances, and what is kept of the first."""

    span: slice
    exceedances: Host
    kept: Host | None


class Resampler:
    """Runs ranges of a plan on one back end."""

    def __init__(self, plan: Plan, backend: Backend) -> None:
        self._plan = plan
        self._counter = plan.job.counter(backend)
        self._tail_counter = plan.tails.counter(backend)
        self._enumeration = plan.scheme.enumeration() if plan.scheme.exact else None
        self._batch = self._counter.batch
        if plan.scheme.exact:  # these labels pass through the host, a whole batch at a time
            room = min(backend.memory // self._counter.threads, 2**24) // plan.job.n_units
            self._batch = min(self._batch, 2**16, max(1, room // BLOCK) * BLOCK)

    def _tally(self, span: slice) -> Tally:
        if self._enumeration is None:
            sums = self._counter.drawn(span.start, span.stop)
        else:
            sums = self._counter.given(self._enumeration(span.start, span.stop), count(span))
        n_kept = max(0, min(self._plan.tails.n_kept, span.stop) - span.start)
        return Tally(span, *self._tail_counter(sums, count(span), n_kept))

    def run(self, span: slice) -> Iterable[Tally]:
        """Yield the tallies of a range that starts at a multiple of 512."""
        worthwhile = self._plan.job.steps * count(span) // _STEPS_FOR_A_THREAD
        threads = max(1, min(self._counter.threads, worthwhile))
        # Each thread gets equally many batches, of one size.
        n_batches = threads * math.ceil(count(span) / (threads * self._batch))
        unit = math.gcd(self._batch, BLOCK)
        step = unit * math.ceil(count(span) / (n_batches * unit))
        batches = (narrow(span, part) for part in spans(count(span), step))
        return run_tasks(self._tally, batches, threads)


def merge_tallies(
    tallies: Iterable[Tally], plan: Plan, span: slice, progress: bool | None
) -> Tally:
    """Merge the tallies that make up a range, in any order."""
    exceedances = np.zeros(plan.tails.n_events, np.int64)
    kept = None
    n_kept = min(plan.tails.n_kept, span.stop) - span.start
    with progress_bar(progress, "permutations", count(span)) as advance:
        for tally in tallies:
            exceedances += tally.exceedances
            if tally.kept is not None:
                if kept is None:
                    kept = np.empty((len(tally.kept), n_kept), tally.kept.dtype)
                start = tally.span.start - span.start
                kept[:, start : start + tally.kept.shape[1]] = tally.kept
            advance(count(tally.span))
    return Tally(span, exceedances, kept)


Spread = Callable[[Callable[[Any, Any, Backend], Any], Iterable[Any]], Iterator[tuple[int, Any]]]
"""Runs ``function(shared, task, backend)`` for some tasks. Yields each one's number and outcome."""


class Engine(Protocol):
    """Where the heavy work of a call runs: in this process, or on a cluster."""

    name: str
    is_gpu: bool

    def on_backend(self, job: Callable[[Backend], Outcome]) -> Outcome:
        """Run a job in this process."""

    def distances(self, data: Data, like: Array | None) -> Array:
        """Return the matrix from the first sample to the last, beside ``like``."""

    def searching(
        self, data: Data, key: np.uint64, job: Callable[[Search, Backend], Outcome]
    ) -> Outcome:
        """Run a job that searches the observations, such as building a graph."""

    def tally(self, plan: Plan, span: slice) -> Tally:
        """Run a range of a plan, which starts at a multiple of `BLOCK`."""

    def holding(self, shared: Any) -> AbstractContextManager[Spread]:
        """Keep something where tasks will run, so that it travels there only once."""


class NullStatistics(NamedTuple):
    """What the permutations showed."""

    exceedances: Host
    pvalues: Host
    """One for each tail event."""
    kept: Host | None
    """The first permutations' sums or statistics, for the null distributions."""


class PermutationRun:
    """A plan that is run as far as is asked, and can be continued.

    Its answer after so many permutations does not depend on where it stopped on the way.
    """

    def __init__(self, plan: Plan, engine: Engine) -> None:
        self._plan = plan
        self._engine = engine
        self._n_done = 0
        self._exceedances = np.zeros(plan.tails.n_events, np.int64)
        self._kept: Host | None = None

    @property
    def scheme_so_far(self) -> PermutationScheme:
        """The permutations that are done. Part of an enumeration is only a sample of it."""
        scheme = self._plan.scheme
        if self._n_done == scheme.size:
            return scheme
        return replace(scheme, size=self._n_done, exact=False)

    def advance(self, stop: int | None = None) -> NullStatistics:
        """Go on to the end, or to the first multiple of `BLOCK` from ``stop`` on."""
        total = self._plan.scheme.size
        stop = total if stop is None else min(total, BLOCK * math.ceil(stop / BLOCK))
        if stop > self._n_done:
            self._add(self._engine.tally(self._plan, slice(self._n_done, stop)))
        pvalues = self.scheme_so_far.pvalue(self._exceedances)
        return NullStatistics(self._exceedances, pvalues, self._kept)

    def _add(self, tally: Tally) -> None:
        self._n_done = tally.span.stop
        self._exceedances = self._exceedances + tally.exceedances
        if self._kept is None:
            self._kept = tally.kept
        elif tally.kept is not None:
            self._kept = np.hstack([self._kept, tally.kept])


def permutation_test(
    job: Job, tails: Tails, scheme: PermutationScheme, engine: Engine
) -> NullStatistics:
    """Take a job's sums under each permutation of a scheme, and count the tail events."""
    return PermutationRun(Plan(job, tails, scheme), engine).advance()
