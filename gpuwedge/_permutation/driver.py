"""`permutation_test`, which runs in batches, in memory that does not grow with their number."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuwedge._backends.choose import Outcome
from gpuwedge._backends.permutations import BLOCK, PermutationScheme
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array, Host, count, narrow, spans
from gpuwedge._core.progress import progress_bar
from gpuwedge._core.threads import run_tasks
from gpuwedge._distances.data import Data
from gpuwedge._distances.search import Search
from gpuwedge._permutation.tails import Tails

_STEPS_FOR_A_THREAD = 5 * 10**7  # about 2 ms of the tuned kernels; less does not pay for one


class Job(Protocol):
    """The sums to take under each labelling."""

    @property
    def n_units(self) -> int: ...

    @property
    def steps(self) -> int:
        """The work of one labelling, in units of one edge on the tuned CPU path."""

    def counter(self, backend: Backend) -> Any:
        """Prepare to take them on a back end. Return a `Counter`."""


@dataclass(frozen=True)
class Plan:
    """All that fixes a permutation run's answer. Any range of its labellings is a pure task."""

    job: Job
    tails: Tails
    scheme: PermutationScheme


class Tally(NamedTuple):
    """For one range of labellings: the hits of each tail event, and what is kept of the first."""

    span: slice
    hits: Host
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
        step = min(self._batch, -(-count(span) // (threads * BLOCK)) * BLOCK)
        return run_tasks(self._tally, (narrow(span, s) for s in spans(count(span), step)), threads)


def merge_tallies(
    tallies: Iterable[Tally], plan: Plan, span: slice, progress: bool | None
) -> Tally:
    """Merge the tallies that make up a range, in any order."""
    hits, kept = np.zeros(plan.tails.n_events, np.int64), None
    n_kept = min(plan.tails.n_kept, span.stop) - span.start
    with progress_bar(progress, "permutations", count(span)) as advance:
        for tally in tallies:
            hits += tally.hits
            if tally.kept is not None:
                if kept is None:
                    kept = np.empty((len(tally.kept), n_kept), tally.kept.dtype)
                start = tally.span.start - span.start
                kept[:, start : start + tally.kept.shape[1]] = tally.kept
            advance(count(tally.span))
    return Tally(span, hits, kept)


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

    def tally(self, plan: Plan) -> Tally:
        """Run all of a plan."""


class NullStatistics(NamedTuple):
    """What the permutations showed."""

    hits: Host
    pvalues: Host
    """One for each tail event."""
    kept: Host | None
    """The first permutations' sums or statistics, for the null distributions."""


def permutation_test(
    job: Job, tails: Tails, scheme: PermutationScheme, engine: Engine
) -> NullStatistics:
    """Take a job's sums under each permutation of a scheme, and count the tail events."""
    tally = engine.tally(Plan(job, tails, scheme))
    return NullStatistics(tally.hits, scheme.pvalue(tally.hits), tally.kept)
