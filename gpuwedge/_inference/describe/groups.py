"""What the distances say of the groups: how tight each is, and how much of the whole they explain.

A group's *dispersion* is the mean distance between two of its rows. Where the distances are not
all held, both figures come from a sample of each group's rows.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.ordered import sparse_product
from gpuwedge._core.arrays import Array, Host, groups_of, to_host
from gpuwedge._core.messages import ALPHA
from gpuwedge._core.threads import map_tasks
from gpuwedge._distances.features import Features
from gpuwedge._formulas.weights import WeightedEdges
from gpuwedge._inference.forms.form import Coded
from gpuwedge._inference.forms.max_t import MapValues, MaxT
from gpuwedge._inference.forms.regressors import Indicators
from gpuwedge._inference.forms.run import Resampled, map_of_columns
from gpuwedge._inference.least_squares import group_effects, sampled_rows, sum_matrix
from gpuwedge._inference.lengths import Lengths, in_stretches
from gpuwedge._inference.measure.blocks import Blocks
from gpuwedge._inference.measure.scores import from_medians
from gpuwedge._inference.nulls.adjusting import smooth_terms
from gpuwedge._inference.nulls.projection import Projection
from gpuwedge._inputs.design import Design, arrange
from gpuwedge._study import Study

_FEWEST = 3  # units of one group
_MOST_RESAMPLES = 9999  # of the test of dispersions


def _renumbered(codes: Host) -> Host:
    return np.unique(codes, return_inverse=True)[1]


class GroupSummary(NamedTuple):
    dispersions: tuple[tuple[float, float], ...]
    """Each group's, with its standard error."""
    r_squared: float
    """The groups' share of the summed squared distances, as in PERMANOVA."""


def rows_for_summary(codes: Host, key: np.uint64) -> Host:
    """Return equally many rows of each group."""
    return sampled_rows(0 * codes, key, codes)


def _pairs(sizes: Host) -> Host:
    """Return the number of ordered pairs of different rows, for each two groups."""
    return np.outer(sizes, sizes) - np.diag(sizes) * 1.0


def _own_sums(members: Any, columns: Array, sets: Host) -> Host:
    """Sum each of some columns over the rows of its own set."""
    return to_host(sparse_product(members, columns)[sets, np.arange(len(sets))])


def summarise_groups(
    lengths: Lengths, codes: Host, key: np.uint64, threads: int = 1
) -> GroupSummary:
    """Describe the groups that have these codes."""
    sizes = np.bincount(codes)
    matrix = lengths.matrix
    if matrix is None:
        rows = rows_for_summary(codes, key)
        matrix = lengths.among(rows)
        codes = codes[rows]
    used = np.bincount(codes)
    members = sum_matrix(codes)

    # In units of the longest length, no square overflows.
    unit = float(matrix.max()) or 1.0

    def sum_groups(span: slice) -> tuple[Host, Host]:
        block = matrix[:, span] / unit
        of_squares = to_host(sparse_product(members, block * block))
        return _own_sums(members, block, codes[span]), of_squares

    to_own, of_squares = zip(*in_stretches(sum_groups, matrix, threads), strict=True)
    to_own_group = np.concatenate(to_own)
    squares = members @ np.hstack(of_squares).T
    to_own_group /= used[codes] - 1

    dispersions = []
    for _, own in groups_of(codes):
        error = 2 * to_own_group[own].std() / np.sqrt(len(own))  # of a mean over pairs
        mean, error = lengths.report(np.array([to_own_group[own].mean(), error]) * unit).tolist()
        dispersions.append((mean, error))

    squares *= _pairs(sizes) / _pairs(used)
    total = squares.sum() / sizes.sum()
    within = (squares.diagonal() / sizes).sum()
    return GroupSummary(tuple(dispersions), float(1 - within / total) if total else 0.0)


class PseudoValues(NamedTuple):
    """For some rows, the jackknife pseudo-value of their group's dispersion."""

    rows: Host
    values: Host


def rows_for_pseudo_values(design: Design, key: np.uint64) -> Host:
    """Return some rows of each group. Small strata are taken whole."""
    return sampled_rows(design.stratum_of_row, key, design.samples.codes)


def pseudo_values(
    lengths: Lengths, design: Design, key: np.uint64, threads: int = 1
) -> PseudoValues | None:
    """Return them, unless a group has fewer than three units.

    A group's pseudo-values have its dispersion as their mean, and vary as independent estimates of
    it would. They do not depend on where the group lies.
    """
    rows = np.arange(lengths.n)
    matrix = lengths.matrix
    if matrix is None:
        rows = rows_for_pseudo_values(design, key)
        matrix = lengths.among(rows)
    _, leaders, unit = np.unique(design.unit_of[rows], return_index=True, return_inverse=True)
    group = design.samples.codes[rows].astype(np.int64)
    if np.bincount(group[leaders], minlength=len(design.unit_counts)).min() < _FEWEST:
        return None

    # Where each stratum has three units of each of its groups, only distances within it count.
    cell = _renumbered(design.stratum_of_row[rows] * len(rows) + group)
    if np.bincount(cell[leaders]).min() < _FEWEST:
        cell = group

    # Each unit's mean distance to the other units of its cell. A unit's rows share a weight of 1.
    weights = 1 / np.bincount(unit)[unit]
    of_cells = sum_matrix(cell, weights)
    of_units = sum_matrix(unit, weights)

    def sum_others(span: slice) -> Host:
        block = matrix[:, span].copy()
        in_cell = _own_sums(of_cells, block, cell[span])
        if len(leaders) == len(rows):  # a row is at no distance from itself
            return in_cell
        return in_cell - _own_sums(of_units, block, unit[span])

    sums = np.concatenate(in_stretches(sum_others, matrix, threads))
    n = np.bincount(cell[leaders])[cell]
    to_others = np.bincount(unit, sums * weights)[unit] / (n - 1)

    means = np.bincount(cell, to_others * weights)[cell] / n
    values = lengths.report(means + 2 * (n - 1) / (n - 2) * (to_others - means))
    return PseudoValues(rows, values) if np.isfinite(values).all() else None


class DispersionTest:
    """The permutation test of the pseudo-values."""

    means: tuple[float, ...]
    """Each group's mean of them, within strata."""

    def __init__(self, pseudo: PseudoValues, study: Study, covariates: Host) -> None:
        given = study.design
        rows = pseudo.rows
        strata = _renumbered(given.stratum_of_row[rows])
        self._design = arrange(given.samples.take(rows), strata, _renumbered(given.unit_of[rows]))
        n_resamples = min(study.n_resamples, _MOST_RESAMPLES)
        scheme = replace(study, design=self._design, n_resamples=n_resamples).scheme
        blocks = Blocks(self._design, study.run)
        self._groups = Indicators.of(blocks, scheme)
        self._run = study.run

        # With only some of the rows or of the resamples, it needs permutations of its own.
        self._joins_the_parts = len(rows) == len(given.unit_of) and n_resamples == study.n_resamples

        # Even small strata leave some of a covariate's effect on the variance.
        values = blocks.means(pseudo.values[:, None])
        if covariates.size:
            terms = smooth_terms(blocks.means(covariates[rows]), blocks)
            values = Projection(self._groups, terms).with_fit_capped(values)
        self._column = blocks.rounded(values)[0]
        self.means = tuple((values.mean() + group_effects(values, self._design)[:, 0]).tolist())

    def forms(self) -> dict[str, Coded]:
        """Return what the run of the parts should sum too."""
        if not self._joins_the_parts:
            return {}
        return {"dispersion": Coded(MaxT.of(self._column, self._groups))}

    def pvalue(self, resampled: Resampled) -> float:
        if self._joins_the_parts:
            return float(resampled.maps["dispersion"].pvalue[0])
        return float(map_of_columns(self._column, self._design, self._groups, self._run).pvalue[0])


def spread_apart_from_shift(
    spread: MapValues, features: Features, study: Study, given: Design
) -> MapValues:
    """Confirm the features that seem to differ in spread, by Brown and Forsythe's test.

    Squared scores measure from the pooled centre, so they also see a shift. Each value's distance
    from its own group's median does not. A feature gets the larger of its two p-values. ``given``
    is the design before any covariate cut its strata.
    """
    if min(spread.pvalue_adjusted.min(), spread.qvalue.min()) > ALPHA:
        return spread
    is_doubted = (spread.pvalue <= ALPHA) | (spread.qvalue <= ALPHA)
    blocks = Blocks(study.design, study.run)

    # A group has a median in each stratum, where all are large enough for that.
    cells = given.samples.codes.astype(np.int64)
    if given.counts[given.counts > 0].min() >= _FEWEST:
        cells = cells + len(given.unit_counts) * given.stratum_of_row

    def deviations(span: slice) -> Host:
        sizes = np.abs(from_medians(features.dense(span)[:, is_doubted[span]], cells))
        is_present = ~np.isnan(sizes)
        usual = sizes.sum(axis=0, where=is_present) / np.maximum(is_present.sum(axis=0), 1)
        return blocks.rounded(blocks.means(np.where(is_present, sizes, usual)))[0]

    stretches = [span for span in features.blocks(sparse=False) if is_doubted[span].any()]
    columns = np.concatenate(map_tasks(deviations, stretches, study.run.workers))
    groups = Indicators.of(blocks, study.scheme)
    confirmed = map_of_columns(columns, study.design, groups, study.run)

    larger = [pvalues.copy() for pvalues in spread[1:]]
    for pvalues, others in zip(larger, confirmed[1:], strict=True):
        pvalues[is_doubted] = np.maximum(pvalues[is_doubted], others)
    return MapValues(spread.statistic, *larger)


def near_effect_size(graph: WeightedEdges, design: Design) -> float:
    """Return the groups' excess of edges within them, as a share of the most possible.

    For two groups this is the effect size of `two_sample_test`.
    """
    from scipy import sparse

    weights = np.ones(len(graph.edges)) if graph.weights is None else graph.weights * 1.0
    u, v = graph.between_units(design.unit_of)
    group = design.group_of_unit
    stratum = design.stratum_of
    n_strata, n_groups = design.counts.shape
    observed = np.bincount(group[u], weights * (group[u] == group[v]), n_groups)

    # The chance that one unit is in a group, and that two units of one stratum both are.
    n = design.sizes[:, None]
    share = design.counts / n
    both = share * (design.counts - 1) / np.maximum(n - 1, 1)

    ends = stratum[u], stratum[v]
    between = sparse.csr_array((weights * (u != v), ends), shape=(n_strata, n_strata))
    expected = (share * (between @ share)).sum(axis=0)
    expected += between.diagonal() @ (both - share * share)
    expected += np.bincount(stratum[u], weights * (u == v), n_strata) @ share  # within a subject

    excess = ((observed - expected) / design.counts.sum(axis=0)).sum() * design.n_units
    return float(excess / (graph.total * (n_groups - 1)))
