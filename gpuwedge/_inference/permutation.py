"""Counting how often the null is at least as extreme, in memory that does not grow."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuwedge._backends.labelling import BLOCK
from gpuwedge._backends.protocol import Backend, CountJob
from gpuwedge._core.arrays import Host, count, narrow, spans
from gpuwedge._core.progress import progress_bar
from gpuwedge._core.threads import run_tasks
from gpuwedge._inference.enumeration import Enumeration
from gpuwedge._inference.questions import Judge, Question

KEPT = 1_000_000
"""The resamples whose counts are kept for the null distributions."""

# A labelling costs one step for each unit and edge, and these for itself and for each stop.
_STEPS_TO_DRAW, _STEPS_TO_JUDGE = 2000, 100
_STEPS_FOR_A_THREAD = 5 * 10**7  # about 2 ms of the tuned kernels; less does not pay for one


@dataclass(frozen=True)
class Plan:
    """All that fixes a permutation run's answer. Any range of its labellings is a pure task."""

    job: CountJob
    questions: tuple[Question, ...]
    total: int
    exact: bool
    kept: int


class Tally(NamedTuple):
    """The answers for one range of labellings, and (R1, R2) of those among them that are kept."""

    span: slice
    hits: Host
    counts: Host


class Resampler:
    """Runs ranges of a plan on one back end."""

    def __init__(self, plan: Plan, backend: Backend) -> None:
        self._plan = plan
        self._counter = backend.counter(plan.job)
        self._enumeration = Enumeration(plan.job.labelling, plan.total) if plan.exact else None
        units, edges, stops = plan.job.labelling.n_units, len(plan.job.first), len(plan.job.stops)
        self._judge = Judge(plan.questions, units * edges, backend)  # no weight reaches ``units``
        self._steps = units + edges + _STEPS_TO_DRAW + _STEPS_TO_JUDGE * stops
        self._batch = self._counter.batch
        if plan.exact:  # these labels pass through the host, a whole batch at a time
            room = min(backend.memory // self._counter.threads, 2**24) // units
            self._batch = min(self._batch, 2**16, max(1, 8 * room // BLOCK) * BLOCK)

    def _tally(self, span: slice) -> Tally:
        if self._enumeration is None:
            counts = self._counter.drawn(span.start, span.stop)
        else:
            counts = self._counter.given(self._enumeration.labels(span.start, span.stop))
        kept = max(0, min(self._plan.kept, span.stop) - span.start)
        return Tally(span, self._judge.hits(counts, count(span)), counts[-1, :, :kept].copy())

    def run(self, span: slice) -> Iterable[Tally]:
        """Yield the tallies of a range that starts at a multiple of 512."""
        worthwhile = self._steps * count(span) // _STEPS_FOR_A_THREAD
        threads = max(1, min(self._counter.threads, worthwhile))
        step = min(self._batch, -(-count(span) // (threads * BLOCK)) * BLOCK)
        return run_tasks(self._tally, (narrow(span, s) for s in spans(count(span), step)), threads)


def gather(tallies: Iterable[Tally], plan: Plan, span: slice, progress: bool | None) -> Tally:
    """Merge the tallies that make up a range, in any order."""
    hits = np.zeros(len(plan.questions), np.int64)
    counts = np.empty((2, max(0, min(plan.kept, span.stop) - span.start)), np.int32)
    with progress_bar(progress, "permutations", count(span)) as advance:
        for tally in tallies:
            hits += tally.hits
            start = tally.span.start - span.start
            counts[:, start : start + tally.counts.shape[1]] = tally.counts
            advance(count(tally.span))
    return Tally(span, hits, counts)
