"""The weighted graph that a graph of distinct values stands for (Zhang and Chen, 2017).

Value u has c_u *copies*. The graph of all observations joins any two copies of one value, and any
two copies of neighbouring values. It can have N² edges, so it is never formed.

    method     two copies of u     a copy of u and one of its neighbour v
    average    2 / c_u             1 / (c_u c_v)
    union      1                   1

Its sums need only the number of each value's copies in sample 1. Weights such as 1 / c have no
small common unit, so these sums are floats.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuwedge._backends.ordered import ordered_sum
from gpuwedge._core.arrays import Array, Host, asarray_like, namespace, spans
from gpuwedge._inputs.design import Design

METHODS = ("average", "union")

_EDGES_AT_ONCE = 1024


@dataclass(frozen=True)
class Repeats:
    """The edges between the values, and each value's number of copies."""

    edges: Host
    copies: Host
    method: str

    @cached_property
    def own_weights(self) -> Host:
        """The weight between two copies of each value."""
        return 2 / self.copies if self.method == "average" else np.ones(len(self.copies))

    @cached_property
    def edge_weights(self) -> Host:
        """The weight between two copies at the ends of each edge."""
        pairs = self.copies[self.edges].prod(axis=1)
        return 1 / pairs if self.method == "average" else np.ones(len(pairs))

    def matrix(self) -> Any:
        """Return both kinds of weight as a symmetric sparse matrix."""
        from scipy import sparse

        size = len(self.copies)
        upper = sparse.csr_array((self.edge_weights, tuple(self.edges.T)), shape=(size, size))
        return (upper + upper.T + sparse.diags_array(self.own_weights)).tocsr()

    def strengths(self) -> Host:
        """Return the summed weights at any one copy of each value."""
        return self.matrix() @ self.copies - self.own_weights

    def within(self, chosen: Array) -> Array:
        """Return the weights among so many copies of each value, for each column of ``chosen``."""
        xp = namespace(chosen)
        own = asarray_like(self.own_weights[:, None] / 2, chosen)
        total = ordered_sum(chosen * (chosen - 1.0) * own)
        for span in spans(len(self.edges), _EDGES_AT_ONCE):
            a, b = (
                xp.take(chosen, asarray_like(end, chosen), axis=0) for end in self.edges[span].T
            )
            total = total + ordered_sum(a * b * asarray_like(self.edge_weights[span, None], chosen))
        return total


def incidence(rows: Host, columns: Host) -> Any:
    """Return the sparse matrix that counts each (row, column)."""
    from scipy import sparse

    return sparse.csr_array((np.ones(len(rows)), (rows, columns)))


def local_scores(repeats: Repeats, value_of: Host, design: Design) -> Host:
    """Return what `_inference.local` gives on the graph of all observations."""
    weights, unit, group = repeats.matrix(), design.unit_of, design.samples.codes
    to_units = weights @ incidence(value_of, unit)
    in_stratum = incidence(np.arange(design.n_units), design.stratum_of)
    totals, squares = to_units @ in_stratum, to_units.power(2) @ in_stratum
    home, own = design.stratum_of[unit], to_units[value_of, unit]
    observed = (weights @ incidence(value_of, group)).toarray()[value_of, group] - own

    def terms(total: Host, square: Host, alike: Host, size: Host) -> Host:
        """Return the mean and variance of the weight on ``alike`` of ``size`` random units."""
        scatter, share = size * square - total**2, alike / np.maximum(size, 1)
        scatter = np.where(scatter > 1e-12 * size * square, scatter, 0) / np.maximum(size - 1, 1)
        return np.array([share * total, share * (1 - share) * scatter])

    # Sum over all strata for each value and label. Then take each row's own unit out of its own.
    cells = totals.tocoo()
    sums = cells.data, squares[cells.row, cells.col]
    by_label = [
        terms(*sums, alike[cells.col], design.sizes[cells.col]) for alike in design.counts.T
    ]
    of_values = np.array([[np.bincount(cells.row, row) for row in both] for both in by_label])
    total, square = totals[value_of, home], squares[value_of, home]
    alike, size = design.counts[home, group], design.sizes[home]
    whole = of_values[group, :, value_of].T
    mean, variance = (
        whole
        - terms(total, square, alike, size)
        + terms(total - own, square - own**2, alike - 1, size - 1)
    )
    varies = variance > 1e-12 * (whole[1] + square)
    return np.where(varies, (observed - mean) / np.sqrt(np.where(varies, variance, 1)), 0.0)
