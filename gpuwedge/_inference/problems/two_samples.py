"""Two samples on one graph, or on each of its sub-graphs up to k."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from gpuwedge._backends.jobs import CountJob
from gpuwedge._core.arrays import Host
from gpuwedge._formulas.moments import Moments
from gpuwedge._formulas.moments.restricted import restricted_moments
from gpuwedge._formulas.moments.unrestricted import Scatter, unrestricted_moments
from gpuwedge._formulas.statistics import NAMES, Linear, all_statistics, reaches
from gpuwedge._formulas.weights import WeightedEdges, count_job, weighted_edges
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.cautions import caution, graph_notes
from gpuwedge._inference.null import Null
from gpuwedge._inference.pvalues.tails import KEPT, ExactTails, TailEvent
from gpuwedge._inference.run import Resampled, Settings
from gpuwedge._inputs.design import Design
from gpuwedge._inputs.options import check_choice, check_kappa
from gpuwedge._results.edge_count import EdgeCountResult, SweepResult


@dataclass(frozen=True)
class Choice:
    """Which of the five tests fills the result, and the weight κ in the max-type one."""

    statistic: str
    kappa: float


def _has_asymptotics(design: Design, name: str) -> bool:
    # Subjects are few and unequal. Strata correlate the two parts of the max-type statistic.
    return not design.has_subjects and not (design.restricted and name == "maxtype")


def check_statistic(settings: Settings, statistic: object, kappa: object) -> Choice:
    """Check the choice of a test."""
    name = check_choice("statistic", statistic, NAMES)
    if not settings.n_resamples and not _has_asymptotics(settings.design, name):
        raise no_pvalue(name)
    return Choice(name, check_kappa(kappa))


def no_pvalue(name: str) -> ValueError:
    """Return the error for a test that needs resamples, and has none."""
    return ValueError(
        f"The {name} test has no asymptotic p-value under this design, so n_resamples=0 "
        "would give none at all. Use permutations: n_resamples=9999."
    )


def moments_of(graph: WeightedEdges, design: Design) -> Moments:
    """Return the moments of (R1, R2) under the design's null."""
    if design.restricted:
        return restricted_moments(graph, design)
    return unrestricted_moments(Scatter.of(graph), *design.unit_counts)


class FiveTests:
    """The statistics of observed sums (R1, R2), which are in multiples of ``unit``."""

    def __init__(
        self,
        moments: Moments,
        within: tuple[Any, Any],
        total: Any,
        unit: Fraction,
        design: Design,
        choice: Choice,
    ) -> None:
        self.moments, self.within, self.total, self.unit = moments, within, total, unit
        self._design, self._choice = design, choice
        m, n = design.unit_counts
        self.forms = all_statistics(moments, m, n, choice.kappa)
        self.chosen = self.forms[choice.statistic]

    def events(self, row: int) -> list[TailEvent]:
        """Return each test's tail event, where these sums are in that row of a job's output."""
        return [
            TailEvent(((row, form),), form.threshold(*self.within)) for form in self.forms.values()
        ]

    def counts(self) -> dict[str, tuple[float, ...]]:
        """Return the value, mean, standard deviation and z-score of each sum that users see."""
        (m, n), (first, second) = self._design.unit_counts, self.within
        found: dict[str, tuple[float, ...]] = {}
        # Each is (a R1 + b R2 + offset) / divisor.
        terms = {
            "R": (-1, -1, self.total, 1),
            "R1": (1, 0, 0, 1),
            "R2": (0, 1, 0, 1),
            "Rw": (n, m, 0, m + n),
        }
        for name, (a, b, offset, divisor) in terms.items():
            form, factor = Linear.of(self.moments, a, b), self.unit / divisor
            value = a * first + b * second + offset
            found[name] = (
                value if factor == 1 else float(Fraction(value) * factor),
                float((form.mean + Fraction(offset)) * factor),
                form.sd * float(self.unit) / divisor,
                form.values(first, second),
            )
        return found

    def result(
        self, graph: Graph, pvalues: list[float] | None, kept: Host | None, about: dict[str, Any]
    ) -> EdgeCountResult:
        """Return the public result."""
        tests = {}
        for at, (name, form) in enumerate(self.forms.items()):
            value, asymptotic = form.values(*self.within), None
            if _has_asymptotics(self._design, name):
                asymptotic = form.tail(value) if form.informative else 1.0
            tests[name] = value, asymptotic, None if pvalues is None else pvalues[at]
        statistic, asymptotic, permuted = tests[self._choice.statistic]
        pvalue = asymptotic if permuted is None else permuted
        assert pvalue is not None
        return EdgeCountResult(
            statistic=statistic,
            pvalue=pvalue,
            test=self._choice.statistic,
            effect_size=self.effect_size(),
            graph=graph,
            kappa=self._choice.kappa,
            _tests=tests,
            _counts=self.counts(),
            _moments=tuple(self.moments),
            _within=self.within,
            _kept=kept,
            **about,
        )

    def effect_size(self) -> float:
        """Return (R_w - E R_w) / (p q total)."""
        (m, n), (first, second) = self._design.unit_counts, map(Fraction, self.within)
        excess = float(n * first + m * second - Linear.of(self.moments, n, m).mean)
        return excess * (m + n) / (m * n * self.total) if self.total else 0.0


def five_tests(graph: WeightedEdges, moments: Moments, design: Design, choice: Choice) -> FiveTests:
    """Observe the design's own labels on a graph."""
    within = graph.within(design.samples.in_first)
    return FiveTests(moments, within, graph.total, graph.unit, design, choice)


class TwoSamples:
    """The five tests on one graph."""

    def __init__(self, graph: Graph, settings: Settings, choice: Choice) -> None:
        self.settings, self._graph, self._choice = settings, graph, choice
        self._edges = weighted_edges(graph)

    def moments(self) -> Moments:
        return moments_of(self._edges, self.settings.design)

    def statistics(self, moments: Moments, null: Null, resample: object) -> FiveTests:
        design, name = self.settings.design, self._choice.statistic
        tests = five_tests(self._edges, moments, design, self._choice)
        caution(
            design, name, tests.chosen.informative, None if null.size else self._edges.strengths
        )
        return tests

    def tails(self, statistics: FiveTests) -> ExactTails:
        return ExactTails(tuple(statistics.events(0)), self._edges.total, KEPT)

    def job(self, null: Null) -> CountJob:
        return count_job([self._edges], self.settings.design.unit_of, null.labelling())

    def result(
        self, statistics: FiveTests, resampled: Resampled, about: dict[str, Any]
    ) -> EdgeCountResult:
        notes = about["_notes"] + graph_notes(self._graph)
        return statistics.result(self._graph, *resampled, about | {"_notes": notes})


class Sweep:
    """The five tests for each k, and one more event: any k is as extreme as the best one was."""

    def __init__(self, graph: Graph, settings: Settings, choice: Choice) -> None:
        self.settings, self._choice = settings, choice
        self._graphs = [graph.up_to(k) for k in range(1, graph.k + 1)]
        self._edges = list(map(weighted_edges, self._graphs))

    def moments(self) -> list[Moments]:
        return [moments_of(edges, self.settings.design) for edges in self._edges]

    def statistics(self, moments: list[Moments], null: Null, resample: object) -> list[FiveTests]:
        design = self.settings.design
        each = [
            five_tests(edges, own, design, self._choice)
            for edges, own in zip(self._edges, moments, strict=True)
        ]
        caution(design, self._choice.statistic, any(tests.chosen.informative for tests in each))
        return each

    @staticmethod
    def _best(each: list[FiveTests]) -> tuple[int, TailEvent]:
        """Return the row of the most extreme k, and the event that some k reaches its value."""
        rows = [row for row, tests in enumerate(each) if tests.chosen.informative] or [0]
        thresholds = [tests.chosen.threshold(*tests.within) for tests in each]
        best = rows[0]
        for row in rows[1:]:
            if not reaches(thresholds[best], thresholds[row]):
                best = row
        return best, TailEvent(tuple((row, each[row].chosen) for row in rows), thresholds[best])

    def tails(self, statistics: list[FiveTests]) -> ExactTails:
        events = [event for row, tests in enumerate(statistics) for event in tests.events(row)]
        largest = max(edges.total for edges in self._edges)
        return ExactTails((*events, self._best(statistics)[1]), largest, n_kept=0)

    def job(self, null: Null) -> CountJob:
        whole, unit_of = self._graphs[-1], self.settings.design.unit_of
        if whole.weights is not None:  # they change with k
            return count_job(self._edges, unit_of, null.labelling())
        # Each k adds one layer to the last, so each edge is visited once.
        layers = [
            WeightedEdges(whole.edges[whole.levels == graph.k], whole.n_nodes)
            for graph in self._graphs
        ]
        return count_job(layers, unit_of, null.labelling(), nested=True)

    def result(
        self, statistics: list[FiveTests], resampled: Resampled, about: dict[str, Any]
    ) -> SweepResult:
        assert resampled.pvalues is not None
        about = about | {"_notes": about["_notes"] + graph_notes(self._graphs[-1])}
        pvalues, step = resampled.pvalues, len(NAMES)
        results = tuple(
            tests.result(graph, pvalues[step * row : step * (row + 1)], None, about)
            for row, (graph, tests) in enumerate(zip(self._graphs, statistics, strict=True))
        )
        best = results[self._best(statistics)[0]]
        ks = tuple(graph.k for graph in self._graphs)
        return SweepResult(ks, best.test, best.graph.k, best.statistic, pvalues[-1], results)
