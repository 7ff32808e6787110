"""Any number of samples on one graph, and the two-sample tests of their pairs.

The statistics are those of the table R_ab, the summed weights between groups a and b.
"within", "between" and "all" are squared Mahalanobis distances of parts of the table from their
means, and "sum" adds the first two (Song and Chen, 2022). "weighted" is the z-score of
sum R_aa / (n_a - 1). Directions without variance are left out, and so are their degrees of freedom.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuwedge._backends.jobs import group_pairs, pair_numbers
from gpuwedge._backends.ordered import ordered_product, ordered_sum
from gpuwedge._core.arrays import Array, Host, asarray_like, namespace
from gpuwedge._core.messages import DesignWarning, warn
from gpuwedge._core.threads import serial_blas
from gpuwedge._formulas.group_moments import GroupMoments, group_moments
from gpuwedge._formulas.statistics import normal_tail
from gpuwedge._formulas.weights import group_job, weighted_edges
from gpuwedge._graphs.build import GraphOptions
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.checks import check_group_count, check_sparse_table, check_test
from gpuwedge._inference.edge_tests.two_samples import no_pvalue, run_two_samples
from gpuwedge._inference.follow_ups import check_controls, rows_of_pairs, run_follow_ups
from gpuwedge._inference.pvalues import holm
from gpuwedge._inputs.design import Design, design_of_rows
from gpuwedge._inputs.options import check_choice
from gpuwedge._permutation import ScoreTails, lowered, permutation_test
from gpuwedge._results.k_sample import KSampleResult
from gpuwedge._study import Study

GROUP_NAMES = ("weighted", "within", "between", "sum", "all")

MOST_GROUPS_IN_FULL = 24
"""With more groups than this, no covariance matrix of the whole table is formed."""

_NO_VARIANCE = 1e-9  # an eigenvalue, as a share of the largest


@dataclass(frozen=True)
class Quadratic:
    """Of some centred entries x: sum(diagonal x²) + sum(factors (matrix g)²).

    g is x itself or, with ``members``, each group's total of the entries listed in its column.
    """

    rows: slice
    df: int | None
    """None where the statistic has no χ² limit."""
    diagonal: Host | None = None
    matrix: Host | None = None
    factors: Host | None = None
    members: Host | None = None

    def values(self, centred: Array) -> Array:
        xp = namespace(centred)
        entries = centred[self.rows, :]
        total = entries[0, :] * 0.0 + 0.0
        if self.diagonal is not None:
            total += ordered_sum(entries * entries * asarray_like(self.diagonal[:, None], entries))
        if self.matrix is not None and self.factors is not None and len(self.matrix):
            if self.members is not None:
                entries = ordered_sum(xp.take(centred, asarray_like(self.members, entries), axis=0))
            turned = ordered_product(self.matrix, entries)
            total += ordered_sum(turned * turned * asarray_like(self.factors[:, None], entries))
        return total


def _in_full(moments: GroupMoments, rows: slice) -> Quadratic:
    a, b = (side[rows] for side in group_pairs(len(moments.means)))
    variances = moments.variances((a, b))
    scale = np.divide(1, np.sqrt(variances), out=np.zeros(len(a)), where=variances > 0)
    correlation = moments.covariance((a[:, None], b[:, None]), (a, b)) * np.outer(scale, scale)
    values, vectors = np.linalg.eigh(correlation)
    kept = values > _NO_VARIANCE * max(values[-1], 1)
    return Quadratic(rows, int(kept.sum()), None, vectors.T[kept] * scale, 1 / values[kept])


def _through_group_totals(moments: GroupMoments, rows: slice) -> Quadratic:
    """Under the unrestricted null, the covariance is diagonal but for K directions.

    Let D hold each entry's pairs of units, and A say which groups it involves. The covariance is
    alpha D + D A Q A' D. Its inverse differs from that of alpha D only through the totals A' x.
    """
    (kind,) = moments.kinds
    counts = kind.counts
    n = kind.counts.sum()
    size = len(kind.counts)
    a, b = (side[rows] for side in group_pairs(size))
    pairs = np.where(a == b, counts[a] * (counts[a] - 1) / 2, counts[a] * counts[b])
    alpha = 2 * kind.rest / (n * (n - 3))
    beta = kind.slopes[-1, -1] / (n - 1)
    q = (beta - alpha / (n - 2)) * (np.diag(1 / counts) - 1 / n) - alpha / (2 * n * (n - 1))
    gram = np.zeros((size, size))  # A' D A
    for first in (a, b):
        for second in (a, b):
            np.add.at(gram, (first, second), pairs)
    root = np.linalg.cholesky(gram)
    values, vectors = np.linalg.eigh(alpha * np.eye(size) + root.T @ q @ root)
    kept = values > _NO_VARIANCE * max(values[-1], alpha)
    factors = np.divide(1, values, out=np.zeros(size), where=kept) - (alpha and 1 / alpha)
    numbers = pair_numbers(size)
    diagonal = np.eye(size, dtype=bool)
    members = (
        numbers[~diagonal].reshape(size, -1).T
        if rows.start
        else np.vstack([numbers, numbers[diagonal]])
    )
    df = int(kept.sum()) + (len(pairs) - size if alpha else 0)
    matrix = vectors.T @ np.linalg.inv(root)
    return Quadratic(rows, df, 1 / (alpha * pairs) if alpha else None, matrix, factors, members)


def _squared_z_scores(moments: GroupMoments, rows: slice) -> Quadratic:
    """With many groups and a restricted null, the correlations are left out."""
    a, b = (side[rows] for side in group_pairs(len(moments.means)))
    variances = moments.variances((a, b))
    inverse = np.divide(1, variances, out=np.zeros(len(a)), where=variances > 0)
    return Quadratic(rows, None if variances.any() else 0, inverse)


@dataclass(frozen=True)
class GroupStatistics:
    """The `Scorer` of all five, in the order of `GROUP_NAMES`."""

    means: Host
    total: int
    contrast: Host
    """The coefficients of R_aa in the weighted z-score."""
    forms: dict[str, Quadratic]

    @classmethod
    def of(cls, moments: GroupMoments, total: int, design: Design) -> "GroupStatistics":
        size = len(moments.means)
        make = _in_full
        if size > MOST_GROUPS_IN_FULL:
            make = _squared_z_scores if design.restricted else _through_group_totals
        forms = {
            "within": _in_full(moments, slice(0, size)),
            "between": make(moments, slice(size, None)),
            "all": make(moments, slice(0, None)),
        }
        each_group = np.arange(size)
        contrast = 1 / (np.array(design.unit_counts) - 1)
        variance = (
            contrast
            @ moments.covariance((each_group[:, None],) * 2, (each_group, each_group))
            @ contrast
        )
        varies = variance > (contrast @ np.sqrt(moments.noise((each_group, each_group)))) ** 2
        contrast = contrast / np.sqrt(variance) if varies else 0 * contrast
        return cls(moments.means[group_pairs(size)], total, contrast, forms)

    def values(self, sums: Array) -> Array:
        xp = namespace(sums)
        if sums.ndim == 3:  # two groups are drawn as the two-sample test draws them
            first = sums[0, 0, :]
            second = sums[0, 1, :]
            sums = xp.stack([first, second, (first + second - self.total) * -1.0])
        centred = sums - asarray_like(self.means[:, None], sums)
        diagonal = centred[: len(self.contrast), :]
        weighted = ordered_sum(diagonal * asarray_like(self.contrast[:, None], sums)) + 0.0
        within, between, everything = (form.values(centred) for form in self.forms.values())
        return xp.stack([weighted, within, between, within + between, everything])

    def scores(self, values: Array) -> list[Array]:
        return [values[at, :] for at in range(len(GROUP_NAMES))]

    def informative(self, name: str) -> bool:
        """Tell whether a statistic varies under the null."""
        if name == "weighted":
            return bool(self.contrast.any())
        return self.forms["all" if name == "sum" else name].df != 0

    def asymptotic(self, observed: dict[str, float]) -> dict[str, float | None]:
        """Return the asymptotic p-values. That of "sum" is Bonferroni's bound from its parts."""
        from scipy.special import chdtrc

        pvalues: dict[str, float | None] = {
            "weighted": normal_tail(observed["weighted"]) if self.contrast.any() else 1.0
        }
        for name, form in self.forms.items():
            tail = float(chdtrc(form.df, max(observed[name], 0))) if form.df else 1.0
            pvalues[name] = None if form.df is None else tail
        within = pvalues["within"]
        between = pvalues["between"]
        pvalues["sum"] = (
            None if within is None or between is None else min(1, 2 * within, 2 * between) * 1.0
        )
        return pvalues


_COST = 20  # of a permutation on the NumPy back end, against one of two samples
_SECONDS_FOR_A_PAIR = 4e-8  # of groups under one permutation, as measured among 1,500 groups


def check_group_statistic(study: Study, statistic: object) -> str:
    """Check the choice of a test, and that the table of all groups fits."""
    name = check_choice("statistic", statistic, GROUP_NAMES)
    design = study.design
    size = len(design.samples.names)
    check_group_count(size, _SECONDS_FOR_A_PAIR * size**2 * study.n_resamples)
    uncorrelated = design.restricted and size > MOST_GROUPS_IN_FULL
    lacking = design.has_subjects or (uncorrelated and name not in ("weighted", "within"))
    if lacking and not study.n_resamples:
        raise no_pvalue(name)
    return name


def _all_groups(study: Study, options: GraphOptions, statistic: object) -> KSampleResult:
    """Do the five tests of the table of all groups."""
    name = check_group_statistic(study, statistic)
    design = study.design
    scheme = study.scheme
    graph, engine = study.graph_and_engine(options, _COST)
    edges = weighted_edges(graph)
    table = pair_numbers(scheme.n_groups)
    with serial_blas():
        moments = group_moments(edges, design)
        scorer = GroupStatistics.of(moments, edges.total, design)
    pairs = table[tuple(design.samples.codes[edges.edges].T)]
    sums = np.bincount(pairs, edges.weights, len(scorer.means)).astype(np.float64)
    observed = dict(zip(GROUP_NAMES, scorer.values(sums[:, None])[:, 0].tolist(), strict=True))
    check_test(design, name, scorer.informative(name), None if scheme.size else edges.strengths)

    permuted = [None] * len(GROUP_NAMES)
    kept = None
    if scheme.size:
        tails = ScoreTails.of(scorer, list(map(lowered, observed.values())))
        null = permutation_test(group_job(edges, design.unit_of, scheme), tails, scheme, engine)
        permuted = null.pvalues.tolist()
        kept = null.kept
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
    designs = [design_of_rows(study.design, of_pair) for of_pair in rows.values()]
    strongest = min(designs, key=lambda design: design.least_pvalue(whole.n_resamples))
    is_enumerated = strongest.n_permutations(whole.n_resamples) is not None
    notes = done.notes(strongest.least_pvalue(whole.n_resamples), is_enumerated)
    if isinstance(study.source, Graph):
        notes.append(
            "Each pair was tested on the part of the given graph that joins its two groups. That "
            "has fewer edges than a graph of their own, and so less power. Pass the data to avoid "
            "it."
        )
    adjusted = holm(np.array([pvalue for _, pvalue, _ in done.results.values()])).tolist()
    table: Any = {pair: (*done.results[pair], p) for pair, p in zip(pairs, adjusted, strict=True)}
    return replace(result, _pairs=table, _notes=(*result._notes, *notes))
