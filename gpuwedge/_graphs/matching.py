"""The k-MDP: k successive minimum-weight perfect matchings that share no edge.

For any node prices y, a perfect matching costs sum(y) plus its *reduced costs* c_ij - y_i - y_j.
The duals of the assignment problem make those non-negative. So once some matching has a total
reduced cost g, no better one holds an edge above g, and the solver needs only the others.

Ties: the nodes are put in a seeded random order first, so nothing after that can see the labels.
"""

import numpy as np

from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.messages import import_extra, progress_bar
from gpuwedge._core.order import pair_hash, shuffled
from gpuwedge._distances.search import Search
from gpuwedge._graphs.known import Edges

MAX_NODES = 5000
MAX_PAIRS = 2_100_000  # left after pruning: all pairs of 2,000 observations

_FIRST_WIDTH = 6
_WEIGHT_BITS = 100  # the solver's integers have 128


def check_mdp(n: int, k: int) -> None:
    """Refuse at once what cannot be done."""
    if n > MAX_NODES:
        raise ValueError(
            f"The 'mdp' graph is limited to {MAX_NODES:,} observations; got {n:,}. "
            "Use 'mst', which has no such limit."
        )
    if k > n - 1 + n % 2:
        raise ValueError(f"{n} observations have at most {n - 1 + n % 2} matchings; got k={k}.")
    import_extra("rustworkx", "mdp", "The 'mdp' graph")


def mdp(search: Search, k: int, progress: bool | None) -> Edges:
    """Return k matchings. For odd N a pseudo-point at distance 0 takes one row out of each."""
    n = search.n
    order = shuffled(search.key, n)
    cost = np.pad(search.matrix()[np.ix_(order, order)], (0, n % 2))
    np.fill_diagonal(cost, np.inf)
    matchings = []
    with progress_bar(progress, "matchings", k) as advance:
        for layer in range(1, k + 1):
            pairs = _best_matching(cost, search.key)
            if pairs is None:
                raise ValueError(
                    f"The pairs left after {layer - 1} matchings hold no further perfect "
                    f"matching. Use k={layer - 1} or less."
                )
            i, j = pairs[pairs.max(axis=1) < n].T
            matchings.append((order[i], order[j], cost[i, j], np.full(len(i), layer)))
            cost[pairs[:, 0], pairs[:, 1]] = cost[pairs[:, 1], pairs[:, 0]] = np.inf
            advance(1)
    return Edges(*map(np.concatenate, zip(*matchings, strict=True)))


def _prices(cost: Host) -> Host:
    """Return symmetric duals of the assignment problem, by Bellman-Ford from its solution."""
    from scipy.optimize import linear_sum_assignment

    n = len(cost)
    _, partner = linear_sum_assignment(cost)  # a regular graph always has a solution
    paid = cost[np.arange(n), partner]
    noise = 1e-14 * paid.max()
    column, active = np.zeros(n), np.arange(n)
    for _ in range(n):
        before = column.copy()
        for span in spans(len(active), 64):
            rows = active[span]
            offers = cost[rows] + (column[partner[rows]] - paid[rows])[:, None]
            np.minimum(column, offers.min(axis=0), out=column)
        active = np.flatnonzero((column < before - noise)[partner])
        if not active.size:
            break
    return (paid - column[partner] + column) / 2


def _best_matching(cost: Host, key: np.uint64) -> Host | None:
    n = len(cost)
    prices = _prices(cost)
    reduced = cost - prices[:, None] - prices
    chosen = np.zeros((n, n), bool)
    pairs, width = None, _FIRST_WIDTH
    while pairs is None:
        for span in spans(n, 256):
            # Ties go by hash: by number, all rows would pick the same few partners.
            rows = np.arange(span.start, span.stop)[:, None]
            block, last = reduced[span], min(width, n - 1) - 1
            bar = np.partition(block, last, axis=1)[:, last, None]
            keys = np.where(
                block == bar, pair_hash(key, rows, np.arange(n)) >> np.uint64(12), np.inf
            )
            picks = np.argpartition(np.where(block < bar, -1.0, keys), last, axis=1)
            chosen[rows, picks[:, : last + 1]] = True
        chosen = (chosen | chosen.T) & (cost < np.inf)
        pairs = _solve(cost, chosen)
        if pairs is None and width >= n - 1:
            return None
        width *= 4
    i, j = pairs.T
    # Rounding may leave reduced costs a little below zero, and each pair may gain that much.
    gap = reduced[i, j].sum() + n * max(0.0, -reduced.min()) + 1e-15 * n * np.abs(prices).max()
    if gap <= 1e-13 * cost[i, j].sum():
        return pairs  # it meets the lower bound, however many pairs tie with its own
    useful = reduced <= gap
    if not (useful & ~chosen).any():
        return pairs
    useful[i, j] = useful[j, i] = True
    return _solve(cost, useful)


def _solve(cost: Host, allowed: Host) -> Host | None:
    """Return the lightest perfect matching of the allowed pairs, if there is one."""
    import rustworkx

    i, j = np.nonzero(np.triu(allowed, 1))
    if len(i) > MAX_PAIRS:
        raise ValueError(
            f"The 'mdp' graph of this data leaves {len(i):,} pairs to the matching solver, and the "
            f"limit is {MAX_PAIRS:,}. That happens above 2,000 observations in few dimensions or "
            "with many ties. Use 'mst'."
        )
    lengths = cost[i, j]
    scaled = np.ldexp(lengths, _WEIGHT_BITS - np.frexp(lengths.max())[1])
    weights = [2**_WEIGHT_BITS + 1 - int(length) for length in scaled.tolist()]
    graph: rustworkx.PyGraph[None, int] = rustworkx.PyGraph()
    graph.add_nodes_from([None] * len(cost))
    graph.add_edges_from(list(zip(i.tolist(), j.tolist(), weights, strict=True)))
    matched = rustworkx.max_weight_matching(graph, max_cardinality=True, weight_fn=int)
    return np.array(sorted(map(sorted, matched))) if 2 * len(matched) == len(cost) else None
