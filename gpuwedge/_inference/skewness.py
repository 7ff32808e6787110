"""The exact third moment of a R1 + b R2 under the unrestricted null, and its Pearson III tail.

The cube of a sum over edges is a sum over triples of edges. A triple contributes only if each of
its connected pieces lies within one sample, so its mean depends on nothing but the edges and
nodes of those pieces.
"""

import math
from fractions import Fraction
from functools import cached_property
from itertools import product

import numpy as np

from gpuwedge._core.arrays import Host, spans
from gpuwedge._graphs.diagnostics import exact_dot, upward
from gpuwedge._inference.moments import chance
from gpuwedge._inference.statistics import Linear, normal_tail

_STEP_WORK = 4 * 10**6  # two-edge paths held at a time
_NO_SKEW = 1e-6


def _triangles(edges: Host, degrees: Host) -> int:
    once = upward(edges, degrees)
    paths = int((once @ np.diff(once.indptr)).sum())
    rows = spans(len(degrees), len(degrees) * _STEP_WORK // max(paths, 1))
    return sum(int((once[span] @ once).multiply(once[span]).sum()) for span in rows)


class Triples:
    """The ordered triples of a graph's edges, counted on first need."""

    def __init__(self, edges: Host, degrees: Host, m: int, n: int) -> None:
        self._edges, self._degrees, self._sizes = edges, degrees, (m, n)

    @cached_property
    def _patterns(self) -> list[tuple[int, list[tuple[int, int]]]]:
        """Each pattern's number, and its pieces as (edges with repeats, nodes)."""
        edges, degrees, size = self._edges, self._degrees, len(self._edges)
        nodes = np.bincount(degrees)
        present = [(degree, int(nodes[degree])) for degree in np.flatnonzero(nodes).tolist()]
        forks, stars = (sum(times * math.comb(d, r) for d, times in present) for r in (2, 3))
        triangles = _triangles(edges, degrees)
        paths = exact_dot(*(degrees[edges] - 1).T) - 3 * triangles
        fork_and_edge = forks * (size - 2) - 3 * stars - 3 * triangles - 2 * paths
        apart = math.comb(size, 3) - stars - triangles - paths - fork_and_edge
        return [
            (size, [(3, 2)]),
            (6 * (forks + triangles), [(3, 3)]),
            (6 * (stars + paths), [(3, 4)]),
            (6 * (math.comb(size, 2) - forks), [(2, 2), (1, 2)]),
            (6 * fork_and_edge, [(2, 3), (1, 2)]),
            (6 * apart, [(1, 2)] * 3),
        ]

    def third_moment(self, form: Linear) -> Fraction:
        """Return the third central moment."""
        raw = Fraction(0)
        for number, pieces in self._patterns:
            for sides in product((0, 1), repeat=len(pieces)):
                weight, nodes = number, [0, 0]
                for side, (n_edges, n_nodes) in zip(sides, pieces, strict=True):
                    weight *= (form.a, form.b)[side] ** n_edges
                    nodes[side] += n_nodes
                raw += weight * chance(*self._sizes, *nodes)
        return raw - 3 * form.mean * form.variance - form.mean**3

    def corrected_tail(self, form: Linear, value: float) -> float:
        """Return the tail of the Pearson III curve with the null's skewness.

        With negative skewness that curve ends, and would give p = 0 beyond its end. The normal
        tail is the larger one there, and is used instead.
        """
        from scipy.special import gammaincc

        if not form.informative:
            return 1.0
        z = form.sign * value
        skewness = float(self.third_moment(form) / form.variance) / math.sqrt(form.variance)
        if skewness < _NO_SKEW:
            return normal_tail(z)
        shape = 4 / skewness**2
        return float(gammaincc(shape, max(0.0, shape + z * math.sqrt(shape))))
