"""Two samples with repeated observations, on a graph of their distinct values."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from gpuwedge._backends.jobs import CountJob
from gpuwedge._core.arrays import Array, Host, namespace
from gpuwedge._core.run import require_memory
from gpuwedge._formulas.moments import Moments
from gpuwedge._formulas.moments.repeated import repeated_moments
from gpuwedge._formulas.repeats import Repeats
from gpuwedge._formulas.statistics import Linear, Statistic
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.cautions import caution
from gpuwedge._inference.null import Null
from gpuwedge._inference.problems.two_samples import Choice, FiveTests
from gpuwedge._inference.pvalues.tails import ScoreTails, lowered
from gpuwedge._inference.run import Resampled, Settings
from gpuwedge._results.edge_count import EdgeCountResult

_ROUNDING = 2.0**-46  # of a float sum of positive terms, relative to their total


@dataclass(frozen=True)
class _Scorer:
    repeats: Repeats
    forms: tuple[Statistic, ...]

    def values(self, sums: Array) -> Array:
        """Turn each value's copies in the two samples into (R1, R2)."""
        return namespace(sums).stack([self.repeats.within(sums[:, side, :]) for side in (0, 1)])

    def scores(self, values: Array) -> list[Array]:
        first, second = values[0, :], values[1, :]
        return [form.values(first, second) * getattr(form, "sign", 1) for form in self.forms]


class Discrete:
    """The five tests. ``value_of`` has each observation's node in the graph."""

    def __init__(
        self, graph: Graph, value_of: Host, method: str, settings: Settings, choice: Choice
    ) -> None:
        self.settings, self._graph, self._value_of, self._choice = settings, graph, value_of, choice
        self._repeats = Repeats(graph.edges, np.bincount(value_of), method)
        self._total = float(self._repeats.within(self._repeats.copies[:, None] * 1.0)[0])

    def moments(self) -> Moments:
        return repeated_moments(self._repeats, self._total, self._value_of, self.settings.design)

    def statistics(self, moments: Moments, null: Null, resample: object) -> FiveTests:
        design, copies = self.settings.design, self._repeats.copies
        first = np.bincount(self._value_of, design.samples.in_first, len(copies))
        r1, r2 = self._repeats.within(np.column_stack([first, copies - first])).tolist()
        tests = FiveTests(moments, (r1, r2), self._total, Fraction(1), design, self._choice)
        strengths = None if null.size else self._repeats.strengths()[self._value_of]
        caution(design, self._choice.statistic, tests.chosen.informative, strengths)
        return tests

    def tails(self, statistics: FiveTests) -> ScoreTails:
        scorer = _Scorer(self._repeats, tuple(statistics.forms.values()))
        m, n = self.settings.design.unit_counts
        parts = (1, 1), (1, -1), ((n - 1), (m - 1))
        sds = (Linear.of(statistics.moments, a, b).sd / (abs(a) + abs(b)) for a, b in parts)
        rounding = _ROUNDING * (1 + self._total / min(filter(None, sds), default=1))
        observed = scorer.scores(np.array(statistics.within)[:, None])
        return ScoreTails.of(scorer, [lowered(float(score[0]), rounding) for score in observed])

    def job(self, null: Null) -> CountJob:
        """Count each value's copies in each sample, as edges from a copy's unit to itself."""
        size = len(self._repeats.copies)
        what = f"Permuting {size:,} distinct values"
        require_memory(2**13 * size, what, "Use two_sample_test, or n_resamples=0.")
        units = self.settings.design.unit_of[np.argsort(self._value_of, kind="stable")]
        stops = np.cumsum(self._repeats.copies)
        return CountJob.unweighted(units, units, stops, null.labelling(), nested=False)

    def result(
        self, statistics: FiveTests, resampled: Resampled, about: dict[str, Any]
    ) -> EdgeCountResult:
        result = statistics.result(self._graph, *resampled, about)
        return replace(result, _method=self._repeats.method, _value_of=self._value_of)
