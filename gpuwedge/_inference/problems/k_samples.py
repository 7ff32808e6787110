"""Any number of samples on one graph."""

from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.jobs import CountJob, TableJob, group_pairs, pair_numbers
from gpuwedge._core.arrays import Host
from gpuwedge._core.threads import serial_blas
from gpuwedge._formulas.moments.groups import GroupMoments, group_moments
from gpuwedge._formulas.weights import count_job, table_job, weighted_edges
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.cautions import caution, check_group_count, sparse_table_caution
from gpuwedge._inference.group_statistics import GROUP_NAMES, MOST_GROUPS_IN_FULL, GroupStatistics
from gpuwedge._inference.null import Null
from gpuwedge._inference.problems.two_samples import no_pvalue
from gpuwedge._inference.pvalues.tails import ScoreTails, lowered
from gpuwedge._inference.run import Resampled, Settings
from gpuwedge._inputs.options import check_choice
from gpuwedge._results.k_sample import KSampleResult

_SECONDS_FOR_A_PAIR = 4e-8  # of groups under one labelling, as measured among 1,500 groups


def check_group_statistic(settings: Settings, statistic: object) -> str:
    """Check the choice of a test, and that the table of all groups fits."""
    name, design = check_choice("statistic", statistic, GROUP_NAMES), settings.design
    size = len(design.samples.names)
    check_group_count(size, _SECONDS_FOR_A_PAIR * size**2 * settings.n_resamples)
    uncorrelated = design.restricted and size > MOST_GROUPS_IN_FULL
    lacking = design.has_subjects or (uncorrelated and name not in ("weighted", "within"))
    if lacking and not settings.n_resamples:
        raise no_pvalue(name)
    return name


class _Observed(NamedTuple):
    moments: GroupMoments
    scorer: GroupStatistics
    sums: Host
    statistics: dict[str, float]


class KSamples:
    """The five tests of the table of all groups."""

    def __init__(self, graph: Graph, settings: Settings, statistic: str) -> None:
        self.settings, self._graph, self._name = settings, graph, statistic
        self._edges, self._size = weighted_edges(graph), len(settings.design.samples.names)

    def moments(self) -> GroupMoments:
        with serial_blas():
            return group_moments(self._edges, self.settings.design)

    def statistics(self, moments: GroupMoments, null: Null, resample: object) -> _Observed:
        design, edges = self.settings.design, self._edges
        with serial_blas():
            scorer = GroupStatistics.of(moments, edges.total, design)
        pairs = pair_numbers(self._size)[tuple(design.samples.codes[edges.edges].T)]
        sums = np.bincount(pairs, edges.weights, len(scorer.means)).astype(np.float64)
        values = dict(zip(GROUP_NAMES, scorer.values(sums[:, None])[:, 0].tolist(), strict=True))
        informative = scorer.informative(self._name)
        caution(design, self._name, informative, None if null.size else edges.strengths)
        if informative and not null.size and self._name != "weighted":
            tested = scorer.means[scorer.forms.get(self._name, scorer.forms["all"]).rows]
            sparse_table_caution(tested * len(edges.edges) / edges.total)
        return _Observed(moments, scorer, sums, values)

    def tails(self, statistics: _Observed) -> ScoreTails:
        return ScoreTails.of(statistics.scorer, list(map(lowered, statistics.statistics.values())))

    def job(self, null: Null) -> CountJob | TableJob:
        edges, unit_of = self._edges, self.settings.design.unit_of
        if self._size == 2:
            return count_job([edges], unit_of, null.labelling())
        return table_job(edges, self.settings.design, null.keys)

    def result(
        self, statistics: _Observed, resampled: Resampled, about: dict[str, Any]
    ) -> KSampleResult:
        moments, scorer, sums, values = statistics
        asymptotic = scorer.asymptotic(values)
        tests = {
            name: (
                values[name],
                None if self.settings.design.has_subjects else asymptotic[name],
                None if resampled.pvalues is None else resampled.pvalues[at],
                scorer.forms[name].df if name in scorer.forms else None,
            )
            for at, name in enumerate(GROUP_NAMES)
        }
        sds = np.sqrt(moments.variances(group_pairs(self._size)))
        z = np.divide(sums - scorer.means, sds, out=np.zeros(len(sds)), where=sds > 0)
        unit, table = self._edges.unit, pair_numbers(self._size)
        observed = sums.astype(np.int64) if unit == 1 else sums * float(unit)
        statistic, limit, permuted, _ = tests[self._name]
        pvalue = limit if permuted is None else permuted
        assert pvalue is not None
        return KSampleResult(
            statistic=statistic,
            pvalue=pvalue,
            test=self._name,
            graph=self._graph,
            _tests=tests,
            _tables=(observed[table], scorer.means[table] * float(unit), z[table]),
            _kept=resampled.kept,
            **about,
        )
