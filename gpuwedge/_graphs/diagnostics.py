"""The quantities in the conditions of the paper's asymptotic theorem.

A_e is edge e with the edges that share a node with it; B_e is every edge that touches A_e.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, exact_dot, spans

_EXACT_WORK = 10**8  # edges visited
_SAMPLE = 1000
_STEP_WORK = 4 * 10**6


@dataclass(frozen=True)
class Diagnostics:
    """How a graph stands to the conditions under which the statistics become normal.

    Attributes
    ----------
    max_degree : int
    flatness : float
        Σdeg² - 4|G|²/N. It is 0 where all degrees are equal.
    sum_a_squared, sum_a_squared_normalized : int, float
        Σ|A_e|², and that over |G|·√N. The theorem needs the ratio to vanish as N grows.
    sum_ab, sum_ab_normalized : float
        Σ|A_e||B_e|, and that over |G|^1.5, of which the theorem needs the same.
    sum_ab_estimated : bool
        Whether Σ|A_e||B_e| comes from a fixed sample of edges, as it does on large graphs.
    sum_ab_standard_error : float
        The sampling error of that estimate, or 0.
    """

    max_degree: int
    flatness: float
    sum_a_squared: int
    sum_a_squared_normalized: float
    sum_ab: float
    sum_ab_normalized: float
    sum_ab_estimated: bool
    sum_ab_standard_error: float


def _upward(edges: Host, degrees: Host) -> Any:
    """Return each edge once, from its end of lower degree. No row then has over √(2|G|)."""
    from scipy import sparse

    ends = np.where((degrees[edges[:, 0]] <= degrees[edges[:, 1]])[:, None], edges, edges[:, ::-1])
    return sparse.csr_array(
        (np.ones(len(ends), np.int64), tuple(ends.T)), shape=(len(degrees),) * 2
    )


def diagnose(edges: Host, degrees: Host) -> Diagnostics:
    """Compute the diagnostics of a graph."""
    n, size = len(degrees), len(edges)
    if not size:
        return Diagnostics(0, 0.0, 0, 0.0, 0.0, 0.0, False, 0.0)
    once = _upward(edges, degrees)
    adjacency = (once + once.T).tocsr()
    a = degrees[edges].sum(axis=1) - 1
    # The degrees around both ends: at least |B_e|, at most four times it, and its cost.
    around = (adjacency @ degrees)[edges].sum(axis=1)

    def b_of(chosen: Host) -> Host:
        sizes = []
        for span in spans(len(chosen), int(_STEP_WORK / around[chosen].mean())):
            first, second = edges[chosen[span]].T
            nodes = (adjacency[first] + adjacency[second]).sign()
            sizes.append(nodes @ degrees - (nodes @ once).multiply(nodes).sum(axis=1))
        return np.concatenate(sizes)

    estimated = bool(around.sum() > _EXACT_WORK and size > _SAMPLE)
    if estimated:
        weights = a * around.astype(np.float64)
        chosen = np.random.default_rng(0).choice(size, _SAMPLE, p=weights / weights.sum())
        draws = weights.sum() * b_of(chosen) / around[chosen]
        sum_ab, error = float(draws.mean()), float(draws.std(ddof=1) / _SAMPLE**0.5)
    else:
        sum_ab, error = float(exact_dot(a, b_of(np.arange(size)))), 0.0
    sum_a_squared = exact_dot(a, a)
    return Diagnostics(
        max_degree=int(degrees.max()),
        flatness=(n * exact_dot(degrees, degrees) - 4 * size**2) / n,
        sum_a_squared=sum_a_squared,
        sum_a_squared_normalized=sum_a_squared / (size * n**0.5),
        sum_ab=sum_ab,
        sum_ab_normalized=sum_ab / size**1.5,
        sum_ab_estimated=estimated,
        sum_ab_standard_error=error,
    )
