"""What the distances say of the groups: how tight each is, and how much of the whole they explain.

A group's *dispersion* is the mean distance between two of its rows. Where the distances are not
all held, both figures come from a sample of each group's rows.
"""

from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, groups_of, spans
from gpuwedge._core.order import shuffled
from gpuwedge._distances.search import Search
from gpuwedge._formulas.weights import WeightedEdges
from gpuwedge._inputs.design import Design

_SAMPLED, _FEWEST = 2000, 3  # rows in all, and of one group
_ROWS_AT_ONCE = 128


class GroupSummary(NamedTuple):
    dispersions: tuple[tuple[float, float], ...]
    """Each group's, with its standard error."""
    r_squared: float
    """The groups' share of the summed squared distances, as in PERMANOVA."""


def summarise(search: Search, lengths: Host | None, codes: Host, key: np.uint64) -> GroupSummary:
    """Describe the groups. ``lengths`` is all of them, if they are held."""
    sizes = np.bincount(codes)
    if lengths is None:
        most = max(_FEWEST, _SAMPLED // len(sizes))
        rows = np.sort(
            np.concatenate([a[shuffled(key, len(a))[:most]] for _, a in groups_of(codes)])
        )
        lengths, codes = search.among(rows), codes[rows]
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
