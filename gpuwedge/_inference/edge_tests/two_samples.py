"""The edge-count tests of two samples: on one graph, for each k, or on repeated observations."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from gpuwedge._backends.jobs import CountJob
from gpuwedge._core.arrays import Array, Host, namespace
from gpuwedge._core.messages import DesignWarning, warn
from gpuwedge._core.run import Run, require_memory
from gpuwedge._distances.data import Data
from gpuwedge._engine import engine_for, graph_of, permutation_work
from gpuwedge._formulas.moments import Moments, Scatter, restricted_moments, unrestricted_moments
from gpuwedge._formulas.repeats import METHODS, Repeats, repeated_moments
from gpuwedge._formulas.statistics import NAMES, Linear, Statistic, all_statistics, reaches
from gpuwedge._formulas.weights import WeightedEdges, count_job, weighted_edges
from gpuwedge._graphs.build import GraphOptions
from gpuwedge._graphs.graph import Graph, Origin
from gpuwedge._inference.checks import check_test, graph_notes
from gpuwedge._inputs.design import Design
from gpuwedge._inputs.options import check_choice, check_count, check_kappa
from gpuwedge._permutation import KEPT, ExactTails, ScoreTails, TailEvent, lowered, permutation_test
from gpuwedge._results.edge_count import EdgeCountResult, SweepResult
from gpuwedge._results.text import relation
from gpuwedge._study import Study

_SMALL = 0.01  # p-value
_FAR_LARGER = 10  # times


@dataclass(frozen=True)
class Choice:
    """Which of the five tests fills the result, and the weight κ in the max-type one."""

    statistic: str
    kappa: float


def _has_asymptotics(design: Design, name: str) -> bool:
    # Subjects are few and unequal. Strata correlate the two parts of the max-type statistic.
    return not design.has_subjects and not (design.restricted and name == "maxtype")


def check_statistic(study: Study, statistic: object, kappa: object) -> Choice:
    """Check the choice of a test."""
    name = check_choice("statistic", statistic, NAMES)
    if not study.n_resamples and not _has_asymptotics(study.design, name):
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
        self.moments = moments
        self.within = within
        self.total = total
        self.unit = unit
        self._design = design
        self._choice = choice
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
        m, n = self._design.unit_counts
        first, second = self.within
        found: dict[str, tuple[float, ...]] = {}
        # Each is (a R1 + b R2 + offset) / divisor.
        terms = {
            "R": (-1, -1, self.total, 1),
            "R1": (1, 0, 0, 1),
            "R2": (0, 1, 0, 1),
            "Rw": (n, m, 0, m + n),
        }
        for name, (a, b, offset, divisor) in terms.items():
            form = Linear.of(self.moments, a, b)
            factor = self.unit / divisor
            value = a * first + b * second + offset
            found[name] = (
                value if factor == 1 else float(Fraction(value) * factor),
                float((form.mean + Fraction(offset)) * factor),
                form.sd * float(self.unit) / divisor,
                form.values(first, second),
            )
        return found

    def result(
        self, graph: Graph, pvalues: Host | None, kept: Host | None, about: dict[str, Any]
    ) -> EdgeCountResult:
        """Return the public result."""
        tests = {}
        for at, (name, form) in enumerate(self.forms.items()):
            value = form.values(*self.within)
            asymptotic = None
            if _has_asymptotics(self._design, name):
                asymptotic = form.tail(value) if form.informative else 1.0
            tests[name] = value, asymptotic, None if pvalues is None else float(pvalues[at])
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
        m, n = self._design.unit_counts
        first, second = map(Fraction, self.within)
        excess = float(n * first + m * second - Linear.of(self.moments, n, m).mean)
        return excess * (m + n) / (m * n * self.total) if self.total else 0.0


def five_tests(graph: WeightedEdges, design: Design, choice: Choice) -> FiveTests:
    """Observe the design's own labels on a graph."""
    within = graph.within(design.samples.in_first)
    return FiveTests(moments_of(graph, design), within, graph.total, graph.unit, design, choice)


def run_two_samples(
    study: Study, options: GraphOptions, statistic: object, kappa: object, n_resamples: object
) -> EdgeCountResult:
    """Do the edge-count test. ``options`` are for the graph, where the study has none yet."""
    study = study.resampled(n_resamples)
    choice = check_statistic(study, statistic, kappa)
    design = study.design
    scheme = study.scheme
    graph, engine = study.graph_and_engine(options)
    edges = weighted_edges(graph)
    tests = five_tests(edges, design, choice)
    strengths = None if scheme.size else edges.strengths
    check_test(design, choice.statistic, tests.chosen.informative, strengths)
    pvalues = kept = None
    if scheme.size:
        job = count_job([edges], design.unit_of, scheme.bit_sampling())
        tails = ExactTails(tuple(tests.events(0)), edges.total, KEPT)
        _, pvalues, kept = permutation_test(job, tails, scheme, engine)
    about = study.noting(*graph_notes(graph)).result_fields(engine)
    result = tests.result(graph, pvalues, kept, about)
    return result if scheme.size else _with_doubt(result)


def _with_doubt(result: EdgeCountResult) -> EdgeCountResult:
    """Warn where a small asymptotic p-value is far below what the null's exact shape gives."""
    if result.pvalue > _SMALL:
        return result
    corrected = result.tests[result.test].pvalue_corrected
    if corrected is None or corrected <= _FAR_LARGER * result.pvalue:
        return result
    note = (
        f"The asymptotic p-value is far too small here: corrected for the null's exact shape, p "
        f"{relation(corrected)}. Use permutations (n_resamples=9999), and tail() (--tail) for a "
        "p-value below their floor."
    )
    warn(note, DesignWarning)
    return replace(result, _notes=(*result._notes, note))


def _best_k(each: list[FiveTests]) -> tuple[int, TailEvent]:
    """Return the row of the most extreme k, and the event that some k reaches its value."""
    rows = [row for row, tests in enumerate(each) if tests.chosen.informative] or [0]
    thresholds = [tests.chosen.threshold(*tests.within) for tests in each]
    best = rows[0]
    for row in rows[1:]:
        if not reaches(thresholds[best], thresholds[row]):
            best = row
    return best, TailEvent(tuple((row, each[row].chosen) for row in rows), thresholds[best])


def _sweep_job(whole: Graph, edges: list[WeightedEdges], study: Study) -> CountJob:
    unit_of = study.design.unit_of
    sampling = study.scheme.bit_sampling()
    if whole.weights is not None:  # they change with k
        return count_job(edges, unit_of, sampling)
    # Each k adds one layer to the last, so each edge is visited once.
    layers = (whole.edges[whole.levels == k] for k in range(1, whole.k + 1))
    layered = [WeightedEdges(layer, whole.n_nodes) for layer in layers]
    return count_job(layered, unit_of, sampling, nested=True)


def run_sweep(
    study: Study, options: GraphOptions, statistic: object, kappa: object, n_resamples: object
) -> SweepResult:
    """Do the five tests for each k, and count one more event: any k is as extreme as the best."""
    study = study.resampled(n_resamples, least=1)
    choice = check_statistic(study, statistic, kappa)
    design = study.design
    whole, engine = study.graph_and_engine(options)
    ks = tuple(range(1, whole.k + 1))
    graphs = list(map(whole.up_to, ks))
    edges = list(map(weighted_edges, graphs))
    each = [five_tests(up_to_k, design, choice) for up_to_k in edges]
    check_test(design, choice.statistic, any(tests.chosen.informative for tests in each))

    events = [event for row, tests in enumerate(each) for event in tests.events(row)]
    best, any_k = _best_k(each)
    tails = ExactTails((*events, any_k), max(up_to_k.total for up_to_k in edges), n_kept=0)
    pvalues = permutation_test(_sweep_job(whole, edges, study), tails, study.scheme, engine).pvalues

    about = study.noting(*graph_notes(whole)).result_fields(engine)
    results = tuple(
        tests.result(graph, of_k, None, about)
        for graph, tests, of_k in zip(graphs, each, np.split(pvalues[:-1], len(ks)), strict=True)
    )
    value = results[best].statistic
    return SweepResult(ks, choice.statistic, ks[best], value, float(pvalues[-1]), results)


_SAME_DIRECTION = 1e-28  # the most that rounding leaves of a cosine distance of zero
_ROUNDING = 2.0**-46  # of a float sum of positive terms, relative to their total


@dataclass(frozen=True)
class _Scorer:
    repeats: Repeats
    forms: tuple[Statistic, ...]

    def values(self, sums: Array) -> Array:
        """Turn each value's copies in the two samples into (R1, R2)."""
        return namespace(sums).stack([self.repeats.within(sums[:, side, :]) for side in (0, 1)])

    def scores(self, values: Array) -> list[Array]:
        first = values[0, :]
        second = values[1, :]
        return [form.values(first, second) * getattr(form, "sign", 1) for form in self.forms]


def _graph_of_values(data: Data, options: GraphOptions, run: Run) -> tuple[Graph, Host]:
    """Return the graph of the distinct values, and each observation's node in it."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    value_of = data.number_values()
    zero = _SAME_DIRECTION if data.builtin and data.builtin.unit_rows else 0.0
    while True:
        first = np.unique(value_of, return_index=True)[1]
        order = np.argsort(first)  # rows are read in their own order, and the nodes renumbered
        graph = graph_of(data.representatives(first[order]), options, run)
        assert graph.lengths is not None
        edges = np.sort(order[graph.edges], axis=1)
        size = len(first)
        same = edges[graph.lengths <= zero]
        if not len(same):
            break
        links = coo_array((np.ones(len(same)), tuple(same.T)), shape=(size, size))
        merged = connected_components(links, directed=False)[1]
        members = np.bincount(merged)
        # With missing values, a row can be at distance 0 from two that differ. Those stay apart.
        if not zero and (members * (members - 1) // 2).sum() > len(same):
            break
        value_of = merged[value_of]
    rank = np.lexsort(edges.T[::-1])
    origin = Origin(
        "nnl", options.k, data.name, run.seed, data.advice(), standardized=data.standardize
    )
    graph = Graph._from_parts(edges[rank], size, graph.lengths[rank], graph.levels[rank], origin)
    return graph, value_of.astype(np.int64)


def _tails(tests: FiveTests, repeats: Repeats, design: Design) -> ScoreTails:
    scorer = _Scorer(repeats, tuple(tests.forms.values()))
    m, n = design.unit_counts
    contrasts = (1, 1), (1, -1), ((n - 1), (m - 1))
    sds = (Linear.of(tests.moments, a, b).sd / (abs(a) + abs(b)) for a, b in contrasts)
    rounding = _ROUNDING * (1 + tests.total / min(filter(None, sds), default=1))
    observed = scorer.scores(np.array(tests.within)[:, None])
    return ScoreTails.of(scorer, [lowered(float(score[0]), rounding) for score in observed])


def _job(repeats: Repeats, value_of: Host, study: Study) -> CountJob:
    """Count each value's copies in each sample, as edges from a copy's unit to itself."""
    size = len(repeats.copies)
    what = f"Permuting {size:,} distinct values"
    require_memory(2**13 * size, what, "Use two_sample_test, or n_resamples=0.")
    units = study.design.unit_of[np.argsort(value_of, kind="stable")]
    stops = np.cumsum(repeats.copies)
    return CountJob.unweighted(units, units, stops, study.scheme.bit_sampling(), nested=False)


def run_discrete(
    study: Study, method: object, k: object, statistic: object, kappa: object, n_resamples: object
) -> EdgeCountResult:
    """Do `discrete_test`."""
    study = study.resampled(n_resamples)
    data = study.data
    design = study.design
    scheme = study.scheme
    choice = check_statistic(study, statistic, kappa)
    name = check_choice("method", method, METHODS)
    options = GraphOptions("nnl", check_count("k", k, 1))
    graph, value_of = _graph_of_values(data, options, study.run)
    work = permutation_work(data.n, data.n + 200 * graph.n_nodes, scheme.size)
    engine = engine_for(study.run, data.like, work)

    repeats = Repeats(graph.edges, np.bincount(value_of), name)
    total = float(repeats.within(repeats.copies[:, None] * 1.0)[0])
    first = np.bincount(value_of, design.samples.in_first, len(repeats.copies))
    r1, r2 = repeats.within(np.column_stack([first, repeats.copies - first])).tolist()
    moments = repeated_moments(repeats, total, value_of, design)
    tests = FiveTests(moments, (r1, r2), total, Fraction(1), design, choice)
    strengths = None if scheme.size else repeats.strengths()[value_of]
    check_test(design, choice.statistic, tests.chosen.informative, strengths)
    pvalues = kept = None
    if scheme.size:
        job = _job(repeats, value_of, study)
        tails = _tails(tests, repeats, design)
        _, pvalues, kept = permutation_test(job, tails, scheme, engine)
    result = tests.result(graph, pvalues, kept, study.result_fields(engine))
    return replace(result, _method=name, _value_of=value_of)
