"""Permutations that stop once the answer is clear, and still give a valid p-value.

Each *stage* has twice the permutations of the last, and a *bar* of 20 over their number. A test
stops at the first stage whose p-value lies above its bar. It reports that p-value, or the bar of
the stage before if that is less.

Take any level t, and the first stage whose bar is at most t. A report of at most t implies that
this stage's p-value is at most t, which has a chance of at most t. That holds however the stages
depend on each other, so they share their permutations. Besag and Clifford's (1991) rule would not
do: parts are combined by their ranks, which later permutations change.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from gpuwedge._core.arrays import Host

Name = TypeVar("Name")

_HITS = 20


class Verdict(NamedTuple):
    """What a test has shown so far."""

    pvalue: float
    """It is valid. Until the verdict is final it is a bound, which later stages can only lower."""
    is_final: bool
    n_resamples: int
    best: str


class Stopping(NamedTuple):
    """When to stop."""

    most: int
    """The most permutations."""
    enough: float = 0.0
    """A bound that needs no more permutations for now."""

    def sizes(self, first: int) -> Iterator[int]:
        """Yield the permutations that each stage has in all."""
        size = first
        while size < self.most:
            yield size
            size *= 2
        yield self.most

    def judge(self, pvalue: float, size: int, best: str, before: Verdict | None) -> Verdict:
        """Take the p-value of a stage."""
        bar = _HITS / size
        if pvalue <= bar and size < self.most:
            return Verdict(bar, False, size, best)
        return Verdict(pvalue if before is None else min(pvalue, before.pvalue), True, size, best)

    def is_done(self, verdict: Verdict) -> bool:
        return verdict.is_final or verdict.pvalue <= self.enough


def cut_of(pvalues: Host, fdr: float) -> float:
    """Return the p-value up to which Benjamini and Hochberg's (1995) rule makes discoveries."""
    cuts = fdr * np.arange(1, len(pvalues) + 1) / len(pvalues)
    return float(cuts[np.sort(pvalues) <= cuts].max(initial=0))


def decide(
    verdicts: Mapping[Name, Verdict],
    fdr: float,
    run: Callable[[list[Name], float], Mapping[Name, Verdict]],
) -> dict[Name, Verdict]:
    """Go on until each verdict is final or a discovery. ``run`` takes some tests to a bound.

    P-values only fall, so the cut only rises, and a discovery stays one. The discoveries are those
    that running every test to its end would give.
    """
    verdicts = dict(verdicts)
    while verdicts:
        pvalues = np.array([verdict.pvalue for verdict in verdicts.values()])
        is_open = np.array([not verdict.is_final for verdict in verdicts.values()])

        # No bound above this could be a discovery, even if all open tests were.
        highest_cut = cut_of(np.where(is_open, 0, pvalues), fdr)
        is_undecided = is_open & (pvalues > highest_cut)
        if not is_undecided.any():
            break
        names = list(verdicts)
        verdicts.update(run([names[at] for at in np.flatnonzero(is_undecided)], highest_cut))
    return verdicts
