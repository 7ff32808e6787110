"""Tails beyond the normal curve: the corrected p-value, and the exact cross-match p-value.

Counting a graph's subgraphs of up to four edges
------------------------------------------------
Only cycles need a search. Trees follow from the degrees. A pattern in several pieces is what
remains of a smaller one with any further edges, once those that touch are taken away.

The third and fourth moments of a R1 + b R2, under the unrestricted null
------------------------------------------------------------------------
A power of a sum over edges is a sum over tuples of edges. A tuple contributes only if each of its
connected pieces lies within one sample, so its mean depends on nothing but the edges and nodes of
those pieces.
"""

import math
from fractions import Fraction
from functools import cached_property
from itertools import pairwise, product
from math import comb

import numpy as np

from gpuwedge._core.arrays import Host, exact_dot
from gpuwedge._formulas.moments import chance
from gpuwedge._formulas.statistics import Linear, normal_tail

Pattern = tuple[tuple[int, int], ...]
"""The (edges, nodes) of each connected piece."""

_STEP_WORK = 4 * 10**6  # two-edge paths held at a time


def _cycles(edges: Host, degrees: Host) -> tuple[int, int, int]:
    """Count triangles, triangles with a tail, and squares, each from its node of highest degree.

    Paths from there pass through a lower degree only, so a hub costs no more than its edges.
    """
    from scipy import sparse

    n, order = len(degrees), np.argsort(degrees)
    rank = np.empty(n, np.int32)
    rank[order] = np.arange(n)
    degrees, ends = degrees[order], np.sort(rank[edges], axis=1)
    down = sparse.csr_array((np.ones(len(ends), np.int64), (ends[:, 1], ends[:, 0])), shape=(n, n))
    adjacency, work = (down + down.T).tocsr(), np.cumsum(down @ degrees)
    cuts = np.unique([0, *np.searchsorted(work, np.arange(0, work[-1], _STEP_WORK)), n])
    twice_triangles = twice_tails = squares = 0
    for start, stop in pairwise(cuts.tolist()):
        paths = down[start:stop] @ adjacency
        closed = paths.multiply(down[start:stop]).tocoo()
        twice_triangles += int(closed.data.sum())
        twice_tails += exact_dot(
            closed.data, degrees[start + closed.row] + 2 * degrees[closed.col] - 6
        )
        ways = sparse.tril(paths, start - 1).data
        squares += exact_dot(ways, ways - 1) // 2
    return twice_triangles // 2, twice_tails // 2, squares


def count_patterns(edges: Host, degrees: Host) -> dict[Pattern, int]:
    """Return how many sets of one to four edges form each pattern."""
    size, nodes = len(edges), np.bincount(degrees)
    present = [(degree, int(nodes[degree])) for degree in np.flatnonzero(nodes).tolist()]
    # A fork, a claw and a cross are two, three and four edges at one node.
    forks, claws, crosses = (sum(times * comb(d, r) for d, times in present) for r in (2, 3, 4))
    triangles, tailed, squares = _cycles(edges, degrees)
    others = np.maximum(degrees - 1, 0)
    onward = np.zeros_like(degrees)  # the two-edge paths that start at each node
    np.add.at(onward, edges.ravel(), others[edges[:, ::-1]].ravel())
    paths_3 = exact_dot(others, onward) // 2 - 3 * triangles
    walks = (exact_dot(onward, onward) - exact_dot(degrees, others * others)) // 2
    paths_4 = walks - 4 * squares - 2 * tailed - 3 * triangles
    long_claws = exact_dot(others * (others - 1) // 2, onward) - 2 * tailed

    fork_edge = forks * (size - 2) - 3 * claws - 3 * triangles - 2 * paths_3
    triangle_edge = triangles * (size - 3) - tailed
    claw_edge = claws * (size - 3) - 4 * crosses - long_claws - tailed
    path_edge = paths_3 * (size - 3) - 2 * (paths_4 + long_claws + tailed) - 4 * squares
    overlapping = 3 * triangles + 3 * claws + paths_3
    touching = 3 * crosses + paths_4 + long_claws + 2 * squares + 2 * tailed
    two_forks = comb(forks, 2) - overlapping - touching
    forks_in_others = (
        (6 * crosses + 5 * tailed + 4 * (long_claws + squares))
        + 3 * (paths_4 + triangle_edge + claw_edge)
        + 2 * (path_edge + two_forks)
    )
    edge, fork = (1, 2), (2, 3)
    counts: dict[Pattern, int] = {
        (fork,): forks,
        ((3, 3),): triangles,
        ((3, 4),): claws + paths_3,
        (fork, edge): fork_edge,
        ((4, 4),): squares + tailed,
        ((4, 5),): crosses + paths_4 + long_claws,
        ((3, 3), edge): triangle_edge,
        ((3, 4), edge): claw_edge + path_edge,
        (fork, fork): two_forks,
        (fork, edge, edge): forks * comb(max(size - 2, 0), 2) - forks_in_others,
    }
    for r in range(1, 5):
        joined = (count for pattern, count in counts.items() if sum(e for e, _ in pattern) == r)
        counts[(edge,) * r] = comb(size, r) - sum(joined)
    return counts


def _weight(form: Linear, power: int, first: int, second: int) -> int:
    """Sum the weights of the tuples that use all of so many edges in each sample, and no other."""
    return sum(
        (-1) ** (first + second - i - j)
        * math.comb(first, i)
        * math.comb(second, j)
        * (i * form.a + j * form.b) ** power
        for i, j in product(range(first + 1), range(second + 1))
    )


class HigherMoments:
    """The shape of a graph's null distributions. Its patterns are counted on first need."""

    def __init__(self, edges: Host, degrees: Host, m: int, n: int) -> None:
        self._edges, self._degrees, self._sizes = edges, degrees, (m, n)

    @cached_property
    def _patterns(self) -> dict[Pattern, int]:
        return count_patterns(self._edges, self._degrees)

    def _raw_moment(self, form: Linear, power: int) -> Fraction:
        total = Fraction(0)
        for pattern, number in self._patterns.items():
            for sides in product((0, 1), repeat=len(pattern)):
                edges, nodes = [0, 0], [0, 0]
                for side, (n_edges, n_nodes) in zip(sides, pattern, strict=True):
                    edges[side] += n_edges
                    nodes[side] += n_nodes
                total += number * _weight(form, power, *edges) * chance(*self._sizes, *nodes)
        return total

    def moments(self, form: Linear) -> tuple[Fraction, Fraction]:
        """Return the third and the fourth central moment."""
        mean, variance = form.mean, form.variance
        third = self._raw_moment(form, 3) - 3 * mean * variance - mean**3
        fourth = self._raw_moment(form, 4) - 4 * mean * third - 6 * mean**2 * variance - mean**4
        return third, fourth


_LEAST_SCALE = 4e-4  # below it the curve is all but normal, and SciPy's quantiles lose digits


def corrected_pvalue(higher: HigherMoments, form: Linear, value: float) -> float:
    """Return the tail of a curve with the null's first four moments."""
    if not form.informative:
        return 1.0
    third, fourth = higher.moments(form)
    sd = math.sqrt(form.variance)
    # The tail holds the observed value, which stands for half a step to either side.
    z = form.sign * value - math.gcd(form.a, form.b) / (2 * sd)
    skewness, excess = float(third / form.variance) / sd, float(fourth / form.variance**2 - 3)
    return gamma_tail(z, skewness, excess)


def gamma_tail(z: float, skewness: float, excess: float) -> float:
    """Return the tail of Pearson's third curve, widened to a larger excess kurtosis than its own.

    That curve is a gamma variable. Taking a second one of the same scale from it adds the kurtosis
    that hubs bring. Negative skewness counts as none: its curve would end, with p = 0 beyond.
    """
    from scipy import special

    skewness = max(skewness, 0.0)
    scale = max(skewness / 2, math.sqrt(max(excess, 0.0) / 6))
    if scale < _LEAST_SCALE:
        return normal_tail(z)
    taken = (1 - skewness / (2 * scale)) / (2 * scale**2)
    shape = scale**-2 - taken
    # Average over the second variable's quantiles, far into the low ones that make the tail.
    logits = np.arange(-700, 30, 0.25)
    second = special.gammaincinv(taken, special.expit(logits)) if taken > 1e-12 else 0 * logits
    tails = special.gammaincc(shape, np.maximum(0, z / scale + shape - taken + second))
    return float(np.average(tails, weights=np.cosh(logits / 2) ** -2))


def crossmatch_pvalue(between: int, m: int, n: int) -> float:
    """Return the chance of at most so many mixed pairs, where all nodes but at most one are paired.

    With a0, a1 and a2 pairs that hold 0, 1 and 2 of sample 1, there are 2**a1 I! / (a0! a1! a2!)
    permutations of I pairs. For odd N the single node is in either sample.
    """
    from scipy.special import gammaln, logsumexp

    paired = [(m, n)] if (m + n) % 2 == 0 else [(m - 1, n), (m, n - 1)]
    mixed, logs = [], []
    for first, second in paired:
        a1 = np.arange(first % 2, min(first, second) + 1, 2)
        factorials = gammaln(np.stack([a1, (first - a1) // 2, (second - a1) // 2]) + 1)
        mixed.append(a1)
        logs.append(a1 * np.log(2) - factorials.sum(axis=0))
    ways = np.concatenate(logs)
    return min(
        1.0, float(np.exp(logsumexp(ways[np.concatenate(mixed) <= between]) - logsumexp(ways)))
    )
