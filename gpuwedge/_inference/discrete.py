"""Two samples with repeated observations, on a graph of their distinct values."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from gpuwedge._backends.jobs import CountJob
from gpuwedge._core.arrays import Array, Host, namespace
from gpuwedge._core.run import Run, require_memory
from gpuwedge._distances.data import Data
from gpuwedge._engine import engine_for, graph_of, permutation_work
from gpuwedge._formulas.moments.repeated import repeated_moments
from gpuwedge._formulas.repeats import METHODS, Repeats
from gpuwedge._formulas.statistics import Linear, Statistic
from gpuwedge._graphs.build import GraphOptions
from gpuwedge._graphs.graph import Graph, Origin
from gpuwedge._inference.checks import check_test
from gpuwedge._inference.two_samples import FiveTests, check_statistic
from gpuwedge._inputs.design import Design
from gpuwedge._inputs.options import check_choice, check_count
from gpuwedge._permutation.driver import permutation_test
from gpuwedge._permutation.tails import ScoreTails, lowered
from gpuwedge._results.edge_count import EdgeCountResult
from gpuwedge._study import Study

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
        first, second = values[0, :], values[1, :]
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
        edges, size = np.sort(order[graph.edges], axis=1), len(first)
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
    scorer, (m, n) = _Scorer(repeats, tuple(tests.forms.values())), design.unit_counts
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
    return CountJob.unweighted(units, units, stops, study.scheme.labelling(), nested=False)


def run_discrete(
    study: Study, method: object, k: object, statistic: object, kappa: object, n_resamples: object
) -> EdgeCountResult:
    """Do `discrete_test`."""
    study = study.resampled(n_resamples)
    data, design, scheme = study.data, study.design, study.scheme
    choice, name = check_statistic(study, statistic, kappa), check_choice("method", method, METHODS)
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
        job, tails = _job(repeats, value_of, study), _tails(tests, repeats, design)
        _, pvalues, kept = permutation_test(job, tails, scheme, engine)
    result = tests.result(graph, pvalues, kept, study.result_fields(engine))
    return replace(result, _method=name, _value_of=value_of)
