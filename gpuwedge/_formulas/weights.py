"""Edges with integer weights, and the jobs that sum them.

Sums of floats depend on their order, so they would differ between back ends, and could split ties.
Inside, every weight is therefore a whole number of some common unit.

If the weights are fractions of the largest with a common denominator of at most 2**36, as ranks and
short decimals are, that is exact. Otherwise each is rounded once, to a multiple of 2**-30 of the
largest, and the moments are those of the rounded weights. Either limit is lowered where the total
would pass 2**52, so that float64 holds every sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from gpuwedge._backends.jobs import STEPS_FOR_A_RUN, CountJob, TableJob
from gpuwedge._backends.permutations import BitSampling, PermutationScheme
from gpuwedge._core.arrays import Host, sum_at
from gpuwedge._graphs.graph import Graph
from gpuwedge._inputs.design import Design

_LARGEST_DENOMINATOR, _ROUNDING_STEPS, _LARGEST_TOTAL = 2**36, 2**30, 2**52
_ROUNDOFF = 2.0**-50  # a few operations on float64


@dataclass(frozen=True)
class WeightedEdges:
    """Edges of positive weight. ``weights`` is None where all weigh 1."""

    edges: Host
    n_nodes: int
    weights: Host | None = None
    unit: Fraction = Fraction(1)
    """The user's weight that the integer 1 stands for."""
    rounded: bool = False

    @cached_property
    def total(self) -> int:
        return len(self.edges) if self.weights is None else int(self.weights.sum())

    @cached_property
    def degrees(self) -> Host:
        return np.bincount(self.edges.ravel(), minlength=self.n_nodes)

    @property
    def strengths(self) -> Host:
        """The summed weights at each node."""
        if self.weights is None:
            return self.degrees
        return sum_at(self.edges.ravel(), np.repeat(self.weights, 2), self.n_nodes)

    def between_units(self, unit_of: Host) -> tuple[Host, Host]:
        """Return the units at the ends of each edge, the lower one first."""
        first, second = unit_of[self.edges[:, 0]], unit_of[self.edges[:, 1]]
        return np.minimum(first, second), np.maximum(first, second)

    def within(self, in_first: Host) -> tuple[int, int]:
        """Return R1 and R2."""
        a, b = in_first.take(self.edges).T
        first, second = (
            np.count_nonzero(inside) if self.weights is None else self.weights[inside].sum()
            for inside in (a & b, ~(a | b))
        )
        return int(first), int(second)


def _terms(weights: Host) -> list[Host]:
    """Write the weights as a sum of terms, each of which takes few distinct values.

    A back end counts the edges of one weight together, so it is fastest with few weights. Where
    there are many, each edge is listed once for each digit of its weight, in the cheapest base.
    """
    size, bits = len(weights), int(weights.max()).bit_length()

    def cost(width: int) -> int:
        return -(-bits // width) * (size + STEPS_FOR_A_RUN * min(size, 2**width))

    width = min(range(1, 17), key=cost)
    if size + STEPS_FOR_A_RUN * len(np.unique(weights)) <= cost(width):
        return [weights]
    return [weights & ((2**width - 1) << shift) for shift in range(0, bits, width)]


def count_job(
    graphs: Sequence[WeightedEdges], unit_of: Host, sampling: BitSampling, nested: bool = False
) -> CountJob:
    """Return the job that sums each graph in one row of its output."""
    ends, runs, done = [], [], 0
    for row, graph in enumerate(graphs):
        first, second = graph.between_units(unit_of)
        if graph.weights is None:
            ends.append((first, second))
            done += len(first)
            runs.append((done, 1, row))
            continue
        for term in _terms(graph.weights):
            order = np.argsort(term, kind="stable")[np.count_nonzero(term == 0) :]
            ends.append((first[order], second[order]))
            for weight, size in zip(*np.unique(term[order], return_counts=True), strict=True):
                done += size
                runs.append((done, weight, row))
    first, second = map(np.concatenate, zip(*ends, strict=True))
    return CountJob(first, second, np.array(runs, np.int64), sampling, nested)


def group_job(
    graph: WeightedEdges, unit_of: Host, scheme: PermutationScheme
) -> CountJob | TableJob:
    """Return the job that sums a graph within two groups, or for each pair of more."""
    if scheme.n_groups == 2:
        return count_job([graph], unit_of, scheme.bit_sampling())
    first, second = graph.between_units(unit_of)
    weights = np.ones(len(first), np.int64) if graph.weights is None else graph.weights
    order, shuffling = np.argsort(weights, kind="stable"), scheme.shuffling()
    return TableJob(first[order], second[order], weights[order], shuffling, scheme.n_groups)


def _common_denominator(shares: Host, limit: int) -> int | None:
    """Return the least number up to a limit that makes all shares whole, if there is one."""
    denominator = 1
    while True:
        scaled = shares * denominator
        shares = shares[np.abs(scaled - np.rint(scaled)) > _ROUNDOFF * scaled]
        if not len(shares):
            return denominator
        # Of the many fractions near the first of those, find one of the simplest.
        exact, bound = Fraction(shares[0]) * denominator, 2
        while abs(exact.limit_denominator(bound) - exact) > _ROUNDOFF * exact and bound <= limit:
            bound *= 2
        denominator *= max(exact.limit_denominator(bound).denominator, 2)
        if denominator > limit:
            return None


def weighted_edges(graph: Graph) -> WeightedEdges:
    """Return a graph's edges with integer weights."""
    if graph.weights is None:
        return WeightedEdges(graph.edges, graph.n_nodes)
    if not graph.weights.any():
        return WeightedEdges(graph.edges[:0], graph.n_nodes)
    largest = float(graph.weights.max())
    shares = graph.weights / largest
    room = _LARGEST_TOTAL >> int(shares.sum()).bit_length()
    denominator = _common_denominator(shares, min(_LARGEST_DENOMINATOR, room))
    steps = denominator or min(_ROUNDING_STEPS, room)
    weights = np.rint(shares * steps).astype(np.int64)
    edges, weights = graph.edges[weights > 0], weights[weights > 0]
    unit = Fraction(largest) / steps
    if (weights == steps).all():
        return WeightedEdges(edges, graph.n_nodes, None, Fraction(largest))
    return WeightedEdges(edges, graph.n_nodes, weights, unit, rounded=denominator is None)


def local_scores(graph: WeightedEdges, design: Design) -> Host:
    """Return z-scores given each observation's own label; 0 where the null leaves no freedom.

    The other units of each stratum are then a sample without replacement. Edges within a subject
    are the same under every permutation, and are left out.
    """
    in_first, n = design.samples.in_first, len(design.unit_of)
    node, other = np.concatenate([graph.edges, graph.edges[:, ::-1]]).T
    weights = np.ones(len(node)) if graph.weights is None else np.tile(graph.weights, 2)
    apart = design.unit_of[node] != design.unit_of[other]
    node, other, weights = node[apart], other[apart], weights[apart]
    observed = np.bincount(node, weights * (in_first[node] == in_first[other]), n)
    links, link = np.unique(node * design.n_units + design.unit_of[other], return_inverse=True)
    weight = np.bincount(link, weights)
    node, unit = np.divmod(links, design.n_units)
    stratum_of = design.stratum_of
    cells, cell = np.unique(node * len(design.sizes) + stratum_of[unit], return_inverse=True)
    total, squares = np.bincount(cell, weight), np.bincount(cell, weight**2)
    node, stratum = np.divmod(cells, len(design.sizes))
    home = stratum == stratum_of[design.unit_of[node]]
    size, firsts = design.sizes[stratum], design.firsts[stratum]
    alike, size = np.where(in_first[node], firsts, size - firsts) - home, size - home
    share = alike / size
    scatter = size * squares - total**2
    scatter = np.where(scatter > 1e-13 * total**2, scatter, 0) / np.maximum(size - 1, 1)
    mean = np.bincount(node, share * total, n)
    variance = np.bincount(node, share * (1 - share) * scatter, n)
    return np.divide(observed - mean, np.sqrt(variance), out=np.zeros(n), where=variance > 0)
