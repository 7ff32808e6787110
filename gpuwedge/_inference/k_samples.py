"""Any number of samples on one graph, and the two-sample tests of their pairs."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuwedge._backends.jobs import group_pairs, pair_numbers
from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import DesignWarning, warn
from gpuwedge._core.threads import serial_blas
from gpuwedge._formulas.moments.groups import group_moments
from gpuwedge._formulas.weights import group_job, weighted_edges
from gpuwedge._graphs.build import GraphOptions
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.checks import check_group_count, check_sparse_table, check_test
from gpuwedge._inference.combine import holm
from gpuwedge._inference.follow_ups import check_controls, rows_of_pairs, run_follow_ups
from gpuwedge._inference.group_statistics import GROUP_NAMES, MOST_GROUPS_IN_FULL, GroupStatistics
from gpuwedge._inference.two_samples import no_pvalue, run_two_samples
from gpuwedge._inputs.options import check_choice
from gpuwedge._permutation.driver import permutation_test
from gpuwedge._permutation.tails import ScoreTails, lowered
from gpuwedge._results.k_sample import KSampleResult
from gpuwedge._study import Study

_COST = 20  # of a labelling on the NumPy back end, against one of two samples
_SECONDS_FOR_A_PAIR = 4e-8  # of groups under one labelling, as measured among 1,500 groups


def check_group_statistic(study: Study, statistic: object) -> str:
    """Check the choice of a test, and that the table of all groups fits."""
    name, design = check_choice("statistic", statistic, GROUP_NAMES), study.design
    size = len(design.samples.names)
    check_group_count(size, _SECONDS_FOR_A_PAIR * size**2 * study.n_resamples)
    uncorrelated = design.restricted and size > MOST_GROUPS_IN_FULL
    lacking = design.has_subjects or (uncorrelated and name not in ("weighted", "within"))
    if lacking and not study.n_resamples:
        raise no_pvalue(name)
    return name


def _all_groups(study: Study, options: GraphOptions, statistic: object) -> KSampleResult:
    """Do the five tests of the table of all groups."""
    name, design, scheme = check_group_statistic(study, statistic), study.design, study.scheme
    graph, engine = study.graph_and_engine(options, _COST)
    edges, table = weighted_edges(graph), pair_numbers(scheme.n_groups)
    with serial_blas():
        moments = group_moments(edges, design)
        scorer = GroupStatistics.of(moments, edges.total, design)
    pairs = table[tuple(design.samples.codes[edges.edges].T)]
    sums = np.bincount(pairs, edges.weights, len(scorer.means)).astype(np.float64)
    observed = dict(zip(GROUP_NAMES, scorer.values(sums[:, None])[:, 0].tolist(), strict=True))
    check_test(design, name, scorer.informative(name), None if scheme.size else edges.strengths)

    permuted, kept = [None] * len(GROUP_NAMES), None
    if scheme.size:
        tails = ScoreTails.of(scorer, list(map(lowered, observed.values())))
        null = permutation_test(group_job(edges, design.unit_of, scheme), tails, scheme, engine)
        permuted, kept = null.pvalues.tolist(), null.kept
    elif scorer.informative(name) and name != "weighted":
        tested = scorer.means[scorer.forms.get(name, scorer.forms["all"]).rows]
        check_sparse_table(tested * len(edges.edges) / edges.total)

    asymptotic = dict.fromkeys(GROUP_NAMES) if design.has_subjects else scorer.asymptotic(observed)
    dfs = {test: form.df for test, form in scorer.forms.items()}
    tests = {
        test: (observed[test], asymptotic[test], pvalue, dfs.get(test))
        for test, pvalue in zip(GROUP_NAMES, permuted, strict=True)
    }
    pvalue = tests[name][2] if scheme.size else asymptotic[name]
    assert pvalue is not None
    sds = np.sqrt(moments.variances(group_pairs(scheme.n_groups)))
    z = np.divide(sums - scorer.means, sds, out=np.zeros(len(sds)), where=sds > 0)
    counts = sums.astype(np.int64) if edges.unit == 1 else sums * float(edges.unit)
    return KSampleResult(
        statistic=observed[name],
        pvalue=pvalue,
        test=name,
        graph=graph,
        _tests=tests,
        _tables=(counts[table], scorer.means[table] * float(edges.unit), z[table]),
        _kept=kept,
        **study.result_fields(engine),
    )


def run_k_samples(
    study: Study,
    options: GraphOptions,
    statistic: object,
    compare: object,
    n_resamples: object,
    equalize: object,
) -> KSampleResult:
    """Do `k_sample_test`. Each pair is thinned by itself, so the study comes with all its rows."""
    pairs = check_controls(compare, study.design.samples.names)
    whole = study.equalized(equalize).resampled(n_resamples)
    result = _all_groups(whole, options, statistic)
    if not pairs:
        return result

    def test(rows: Host) -> tuple[float, float, float]:
        pair = study.of_rows(rows)
        if not pair.design.movable:
            warn(
                "No stratum holds both groups, so they cannot be compared. It is given p = 1.",
                DesignWarning,
            )
            return 0.0, 1.0, 0.0
        two = run_two_samples(pair.equalized(equalize), options, "weighted", 1.0, n_resamples)
        return two.statistic, two.pvalue, two.effect_size

    rows = rows_of_pairs(study.design.samples, pairs)
    done = run_follow_ups("pair", test, rows, study.run.progress)
    for (a, b), error in done.errors.items():
        raise ValueError(f"Comparing {a!r} with {b!r}: {error}") from error
    notes = done.notes(1 / (whole.n_resamples + 1), exact=False)
    if isinstance(study.source, Graph):
        notes.append(
            "Each pair was tested on the part of the given graph that joins its two groups. That "
            "has fewer edges than a graph of their own, and so less power. Pass the data to avoid "
            "it."
        )
    adjusted = holm(np.array([pvalue for _, pvalue, _ in done.results.values()])).tolist()
    table: Any = {pair: (*done.results[pair], p) for pair, p in zip(pairs, adjusted, strict=True)}
    return replace(result, _pairs=table, _notes=(*result._notes, *notes))
