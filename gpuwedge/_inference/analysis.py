"""The tests of one labelled graph: plan the resampling, and make results of its tallies."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gpuwedge._backends.labelling import Labelling
from gpuwedge._backends.protocol import CountJob
from gpuwedge._core.arrays import Host
from gpuwedge._core.splitmix import Keys
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.cautions import caution, size_notes
from gpuwedge._inference.correction import Correction
from gpuwedge._inference.moments import Moments, between_units, unrestricted_moments
from gpuwedge._inference.permutation import KEPT, Plan, Tally
from gpuwedge._inference.questions import Question
from gpuwedge._inference.restricted import restricted_moments
from gpuwedge._inference.result import CountTable, EdgeCountResult, Outcome, SweepResult
from gpuwedge._inference.statistics import NAMES, Linear, all_statistics, reaches
from gpuwedge._inputs.design import Design
from gpuwedge._inputs.options import check_choice, check_count, check_kappa

RunPlan = Callable[[Plan], Tally]


@dataclass(frozen=True)
class Settings:
    """The checked options of a test."""

    design: Design
    statistic: str
    kappa: float
    n_resamples: int
    exact: bool
    seed: int
    notes: tuple[str, ...]


def _has_asymptotics(design: Design, name: str) -> bool:
    # Subjects are few and unequal. Strata correlate the two parts of the max-type statistic.
    return not design.has_subjects and not (design.restricted and name == "maxtype")


def check_settings(
    design: Design, statistic: object, kappa: object, n_resamples: object, seed: int, least: int = 0
) -> Settings:
    """Check the options of a test. ``least``: the fewest resamples that make sense."""
    name = check_choice("statistic", statistic, NAMES)
    resamples = check_count("n_resamples", n_resamples, least)
    if not resamples and not _has_asymptotics(design, name):
        raise ValueError(
            f"The {name} test has no asymptotic p-value under this design, so n_resamples=0 "
            "would give none at all. Use permutations: n_resamples=9999."
        )
    ways = design.n_labellings(resamples)
    kappa, notes = check_kappa(kappa), size_notes(design)
    return Settings(design, name, kappa, ways or resamples, ways is not None, seed, notes)


class _Observed:
    """One graph's counts and statistics."""

    def __init__(
        self,
        graph: Graph,
        edges: Host,
        degrees: Host,
        within: list[int],
        moments: Moments,
        settings: Settings,
    ) -> None:
        self.graph, self._edges, self._degrees, self._settings = graph, edges, degrees, settings
        self._within, self._moments = within, moments
        self._forms = all_statistics(moments, *settings.design.unit_counts, settings.kappa)
        self._levels = {name: form.level(*within) for name, form in self._forms.items()}
        self.chosen, self.level = self._forms[settings.statistic], self._levels[settings.statistic]

    def questions(self, stop: int) -> list[Question]:
        return [Question(((stop, form),), self._levels[name]) for name, form in self._forms.items()]

    def result(self, hits: list[int] | None, null: Host | None, backend: str) -> EdgeCountResult:
        settings, graph, design = self._settings, self.graph, self._settings.design
        (m, n), size, moments = design.unit_counts, len(self._edges), self._moments
        correction = None if design.restricted else Correction(self._edges, self._degrees, m, n)
        tests, (first, second) = {}, self._within
        for place, (name, form) in enumerate(self._forms.items()):
            value, asymptotic = form.values(first, second), None
            if _has_asymptotics(design, name):
                asymptotic = form.tail(value) if form.informative else 1.0
            permuted = None if hits is None else _pvalue(hits[place], settings)
            tests[name] = Outcome(value, asymptotic, permuted, form, null, correction)
        weighted = self._forms["weighted"]
        assert isinstance(weighted, Linear)
        excess = weighted.gap(first, second) / weighted.scale
        chosen = tests[settings.statistic]
        assert chosen.pvalue is not None
        return EdgeCountResult(
            statistic=chosen.statistic,
            pvalue=chosen.pvalue,
            test=settings.statistic,
            effect_size=excess * (m + n) / (m * n * size) if size else 0.0,
            names=design.samples.names,
            sizes=design.samples.sizes,
            graph=graph,
            kappa=settings.kappa,
            n_resamples=settings.n_resamples,
            exact=settings.exact,
            n_strata=design.n_strata,
            n_subjects=design.n_units if design.has_subjects else None,
            seed=settings.seed,
            backend=backend,
            _tests=tests,
            _counts=CountTable(moments, self._within, size, m, n),
            _design=design,
            _notes=settings.notes,
        )


def _observe(
    graphs: list[Graph], edges: Host, stops: list[int], degrees: Host, settings: Settings
) -> list[_Observed]:
    """Observe nested graphs. Each has the edges up to its stop, and a row of ``degrees``."""
    design = settings.design
    if design.restricted:
        moments = restricted_moments(edges, stops, design)
    else:
        moments = unrestricted_moments(degrees, *design.unit_counts)
    first, second = design.samples.in_first.take(edges).T
    both, either = first & second, first | second
    each, start, r1, r2 = [], 0, 0, 0
    for graph, stop, row, null in zip(graphs, stops, degrees, moments, strict=True):
        r1 += int(np.count_nonzero(both[start:stop]))
        r2 += stop - start - int(np.count_nonzero(either[start:stop]))
        each.append(_Observed(graph, edges[:stop], row, [r1, r2], null, settings))
        start = stop
    return each


def _pvalue(hits: int, settings: Settings) -> float:
    own = 0 if settings.exact else 1  # an enumeration holds the observed labelling already
    return (hits + own) / (settings.n_resamples + own)


def _plan(
    edges: Host, stops: list[int], questions: list[Question], settings: Settings, kept: int
) -> Plan:
    design = settings.design
    labelling = Labelling.plan(design.sizes, design.firsts, Keys.from_seed(settings.seed))
    job = CountJob(*between_units(edges, design.unit_of), np.array(stops, np.int64), labelling)
    return Plan(job, tuple(questions), settings.n_resamples, settings.exact, kept)


def run_test(graph: Graph, settings: Settings, run_plan: RunPlan, backend: str) -> EdgeCountResult:
    """Run all five tests."""
    stops = [len(graph.edges)]
    (observed,) = _observe([graph], graph.edges, stops, graph.degrees[None], settings)
    caution(graph, settings.design, settings.statistic, observed.chosen, not settings.n_resamples)
    if not settings.n_resamples:
        return observed.result(None, None, backend)
    tally = run_plan(_plan(graph.edges, stops, observed.questions(0), settings, KEPT))
    return observed.result(tally.hits.tolist(), tally.counts, backend)


def run_sweep(graph: Graph, settings: Settings, run_plan: RunPlan, backend: str) -> SweepResult:
    """Run them for each k. Edges are counted level by level, so each is visited once."""
    ks = tuple(range(1, graph.k + 1))
    order = np.argsort(graph.levels.astype(np.min_scalar_type(graph.k)), kind="stable")
    edges = graph.edges.take(order, axis=0)
    stops = np.cumsum(np.bincount(graph.levels, minlength=graph.k + 1))[1:].tolist()
    degrees = np.empty((graph.k, graph.n_nodes), np.int64)
    for at, (start, stop) in enumerate(pairwise([0, *stops])):
        degrees[at] = np.bincount(edges[start:stop].ravel(), minlength=graph.n_nodes)
    np.cumsum(degrees, axis=0, out=degrees)
    each = _observe([graph.up_to(k) for k in ks], edges, stops, degrees, settings)
    usable = [(stop, observed) for stop, observed in enumerate(each) if observed.chosen.informative]
    usable = usable or [(0, each[0])]
    stop, best = usable[0]
    for at, observed in usable[1:]:
        if not reaches(best.level, observed.level):
            stop, best = at, observed
    caution(best.graph, settings.design, settings.statistic, best.chosen, asymptotic=False)
    questions = [
        question for at, observed in enumerate(each) for question in observed.questions(at)
    ]
    parts = tuple((at, observed.chosen) for at, observed in usable)
    questions.append(Question(parts, best.level))
    hits = run_plan(_plan(edges, stops, questions, settings, kept=0)).hits
    rows = hits[:-1].reshape(len(ks), -1).tolist()
    results = tuple(
        observed.result(row, None, backend) for observed, row in zip(each, rows, strict=True)
    )
    pvalue = _pvalue(int(hits[-1]), settings)
    return SweepResult(ks, settings.statistic, ks[stop], results[stop].statistic, pvalue, results)
