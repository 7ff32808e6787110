"""What the distances say of the groups: how tight each is, and how much of the whole they explain.

A group's *dispersion* is the mean distance between two of its rows. Where the distances are not
all held, both figures come from a sample of each group's rows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, groups_of, spans
from gpuwedge._core.messages import ALPHA
from gpuwedge._core.threads import map_tasks
from gpuwedge._distances.features import Features
from gpuwedge._distances.search import Search
from gpuwedge._formulas.weights import WeightedEdges
from gpuwedge._inference.blocks import Blocks, group_effects
from gpuwedge._inference.covariates import smooth_terms
from gpuwedge._inference.forms import MapValues, map_of_columns
from gpuwedge._inference.least_squares import sampled_rows
from gpuwedge._inference.projection import CovariateBlocks
from gpuwedge._inference.scores import from_medians
from gpuwedge._inputs.design import Design, arrange
from gpuwedge._study import Study

_FEWEST = 3  # units of one group
_ROWS_AT_ONCE = 128
_MOST_RESAMPLES = 9999  # of the test of dispersions


class GroupSummary(NamedTuple):
    dispersions: tuple[tuple[float, float], ...]
    """Each group's, with its standard error."""
    r_squared: float
    """The groups' share of the summed squared distances, as in PERMANOVA."""


class _Sample(NamedTuple):
    """Some rows, and the lengths among them."""

    rows: Host
    lengths: Host


def _sample(search: Search, lengths: Host | None, codes: Host, key: np.uint64) -> _Sample:
    if lengths is not None:
        return _Sample(np.arange(search.n), lengths)
    rows = sampled_rows(0 * codes, key, codes)
    return _Sample(rows, search.among(rows))


def summarise_groups(
    search: Search, lengths: Host | None, codes: Host, key: np.uint64
) -> GroupSummary:
    """Describe the groups. ``lengths`` is all of them, if they are held."""
    return _summarise(search, _sample(search, lengths, codes, key), codes)


def describe_groups(
    search: Search, lengths: Host | None, design: Design, key: np.uint64
) -> tuple[GroupSummary, "PseudoValues | None"]:
    """Do the same, and add the pseudo-values. Small strata need another sample for those."""
    codes = design.samples.codes
    summary = _summarise(search, sample := _sample(search, lengths, codes, key), codes)
    if lengths is None:
        rows = sampled_rows(design.stratum_of[design.unit_of], key, codes)
        if not np.array_equal(rows, sample.rows):
            sample = _Sample(rows, search.among(rows))
    return summary, _pseudo_values(search, sample, design)


def _summarise(search: Search, sample: _Sample, codes: Host) -> GroupSummary:
    sizes, lengths, codes = np.bincount(codes), sample.lengths, codes[sample.rows]
    members, used = 1.0 * (codes[:, None] == np.arange(len(sizes))), np.bincount(codes)
    unit, sums, squares = lengths.max() or 1.0, np.empty(len(codes)), np.zeros((len(sizes),) * 2)
    for span in spans(len(codes), _ROWS_AT_ONCE):
        block = lengths[span] / unit
        sums[span] = block.sum(axis=1, where=codes[span, None] == codes)
        squares += members[span].T @ (block * block @ members)
    means, dispersions = sums / (used[codes] - 1), []
    for _, own in groups_of(codes):
        error = 2 * means[own].std() / np.sqrt(len(own))  # of a mean over pairs
        dispersions.append(
            tuple(search.report(np.array([means[own].mean(), error]) * unit).tolist())
        )
    squares *= _pairs(sizes) / _pairs(used)
    total, within = squares.sum() / sizes.sum(), (squares.diagonal() / sizes).sum()
    return GroupSummary(tuple(dispersions), float(1 - within / total) if total else 0.0)


def _pairs(sizes: Host) -> Host:
    return np.outer(sizes, sizes) - np.diag(sizes) * 1.0


class PseudoValues(NamedTuple):
    """For some rows, the jackknife pseudo-value of their group's dispersion."""

    rows: Host
    values: Host


def _pseudo_values(search: Search, sample: _Sample, design: Design) -> PseudoValues | None:
    """Return them, unless a group has fewer than three units.

    A group's pseudo-values have its dispersion as their mean, and vary as independent estimates of
    it would. They do not depend on where the group lies. Where each stratum has three units of
    each of its groups, only distances within a stratum count.
    """
    rows, lengths = sample
    units, first, unit = np.unique(design.unit_of[rows], return_index=True, return_inverse=True)
    group = design.samples.codes[rows].astype(np.int64)
    if np.bincount(group[first], minlength=len(design.unit_counts)).min() < _FEWEST:
        return None
    cell = np.unique(design.stratum_of[units][unit] * len(rows) + group, return_inverse=True)[1]
    cell = cell if np.bincount(cell[first]).min() >= _FEWEST else group
    weights, sums = 1 / np.bincount(unit)[unit], np.empty(len(rows))
    for span in spans(len(rows), _ROWS_AT_ONCE):
        others = (cell[span, None] == cell) & (unit[span, None] != unit)
        sums[span] = (lengths[span] * others) @ weights
    n = np.bincount(cell[first])[cell]
    to_others = np.bincount(unit, sums * weights)[unit] / (n - 1)
    means = np.bincount(cell, to_others * weights)[cell] / n
    return PseudoValues(rows, search.report(means + 2 * (n - 1) / (n - 2) * (to_others - means)))


def compare_dispersions(
    pseudo: PseudoValues | None, study: Study, covariates: Host
) -> tuple[float | None, Host]:
    """Permute the pseudo-values. Return their p-value, and each group's mean within strata.

    The rows' ``covariates`` are taken out first, since even small strata leave some of an effect
    on the variance.
    """
    if pseudo is None or not np.isfinite(pseudo.values).all():
        return None, np.zeros(0)
    design, rows = study.design, pseudo.rows
    strata, units = (
        np.unique(a[design.unit_of[rows]], return_inverse=True)[1]
        for a in (design.stratum_of, np.arange(design.n_units))
    )
    sampled = arrange(design.samples.take(rows), strata, units)
    resamples = min(study.n_resamples, _MOST_RESAMPLES)
    blocks = Blocks.of(replace(study, design=sampled, n_resamples=resamples))
    values = blocks.means(pseudo.values[:, None])
    if covariates.size:
        terms = smooth_terms(blocks.means(covariates[rows]), blocks)
        values = CovariateBlocks(blocks, terms).with_fit_capped(values)
    pvalue = map_of_columns(blocks.rounded(values)[0], blocks, study.run).pvalue[0]
    return float(pvalue), values.mean() + group_effects(values, sampled)[:, 0]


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
    doubted, blocks = (spread.pvalue <= ALPHA) | (spread.qvalue <= ALPHA), Blocks.of(study)
    cells = given.samples.codes.astype(np.int64)
    if given.counts[given.counts > 0].min() >= _FEWEST:
        cells = cells + len(given.unit_counts) * given.stratum_of[given.unit_of]

    def deviations(span: slice) -> Host:
        sizes = np.abs(from_medians(features.dense(span)[:, doubted[span]], cells))
        present = sizes == sizes
        usual = sizes.sum(axis=0, where=present) / np.maximum(present.sum(axis=0), 1)
        return blocks.rounded(blocks.means(np.where(present, sizes, usual)))[0]

    stretches = [span for span in features.blocks(sparse=False) if doubted[span].any()]
    columns = np.concatenate(map_tasks(deviations, stretches, study.run.workers))
    confirmed, larger = map_of_columns(columns, blocks, study.run), [a.copy() for a in spread[1:]]
    for pvalues, others in zip(larger, confirmed[1:], strict=True):
        pvalues[doubted] = np.maximum(pvalues[doubted], others)
    return MapValues(spread.statistic, *larger)


def near_effect_size(graph: WeightedEdges, design: Design) -> float:
    """Return the groups' excess of edges within them, as a share of the most possible.

    For two groups this is the effect size of `two_sample_test`.
    """
    from scipy import sparse

    weights = np.ones(len(graph.edges)) if graph.weights is None else graph.weights * 1.0
    (u, v), counts, n = graph.between_units(design.unit_of), design.counts, design.sizes[:, None]
    group, stratum, share = design.group_of_unit, design.stratum_of, counts / n
    observed = np.bincount(group[u], weights * (group[u] == group[v]), counts.shape[1])
    joint = sparse.csr_array((weights * (u != v), (stratum[u], stratum[v])), shape=(len(n), len(n)))
    both = share * (counts - 1) / np.maximum(n - 1, 1)  # for two units of one stratum
    expected = (share * (joint @ share)).sum(axis=0) + joint.diagonal() @ (both - share * share)
    expected += np.bincount(stratum[u], weights * (u == v), len(n)) @ share
    excess = ((observed - expected) / counts.sum(axis=0)).sum() * design.n_units
    return float(excess / (graph.total * (counts.shape[1] - 1)))
