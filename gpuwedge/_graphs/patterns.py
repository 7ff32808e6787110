"""The exact numbers of a graph's subgraphs of up to four edges.

Only cycles need a search. Trees follow from the degrees. A pattern in several pieces is what
remains of a smaller one with any further edges, once those that touch are taken away.
"""

from itertools import pairwise
from math import comb

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.grouped_sums import exact_dot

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
