"""The rows around each row, for the middle part and for the map of observations."""

from typing import Any

import numpy as np

from gpuwedge._core.arrays import Array, Host, asarray_like, is_foreign
from gpuwedge._core.order import pair_hash
from gpuwedge._core.splitmix import shuffled
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.comparison.ranks import tie_spans

_LARGEST_BYTE = 127
_SMALLEST_CELL = 50  # rows, on average: fewer could not stand out among thousands of cells


def rank_weights(lengths: Array, k: int) -> Array:
    """Weigh each row's k nearest columns from 127 down to nearly 0, as bytes.

    Tied columns share their weights equally, so the order of the rows decides nothing.
    """
    k = min(k, lengths.shape[1])
    below = np.append(0, np.cumsum(np.arange(k, 0, -1))) * (_LARGEST_BYTE / k)
    if is_foreign(lengths):
        return _counted_weights(lengths, asarray_like(below, lengths))
    nearest = np.argpartition(lengths, k - 1, axis=1)[:, :k]
    order = np.take_along_axis(lengths, nearest, 1).argsort(axis=1)
    nearest = np.take_along_axis(nearest, order, 1)
    values = np.take_along_axis(lengths, nearest, 1)
    starts, stops = tie_spans(values)
    is_last = lengths == values[:, -1:]
    beyond = starts[:, -1:] + np.count_nonzero(is_last, axis=1, keepdims=True)
    sizes = np.where(stops == k, beyond, stops) - starts
    own = np.rint((below[stops] - below[starts]) / sizes).astype(np.int8)
    weights = is_last * own[:, -1:]
    np.put_along_axis(weights, nearest, own, 1)
    return weights


def _counted_weights(lengths: Array, below: Array) -> Array:
    """Do `rank_weights` on a GPU. ``below`` has the summed weights before each of the k ranks."""
    least = np.sort(lengths, axis=1)[:, : len(below) - 1]
    starts = sum((values[:, None] < lengths).astype(np.int16) for values in least.T)
    stops = sum((values[:, None] <= lengths).astype(np.int16) for values in least.T)
    is_last = lengths == least[:, -1:]
    sizes = np.where(is_last, is_last.sum(axis=1, keepdims=True), np.maximum(stops - starts, 1))
    return np.rint((below[stops] - below[starts]) / sizes).astype(np.int8)


def cells_of(graph: Graph, key: np.uint64) -> tuple[Any, Host]:
    """Cut many rows into cells. Return who is in each, as (rows, cells), and each row's cell.

    A row joins the random row that the graph leads to soonest. A cluster that no edge leaves is a
    cell of its own, or several, so a small one is found among millions of rows.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components, dijkstra

    n = graph.n_nodes
    seeds = shuffled(key, n)[: max(1, n // max(_SMALLEST_CELL, round(n ** (1 / 3))))]
    first, second = graph.edges.T.astype(np.int32)
    steps = graph.levels + pair_hash(key, first, second) / 2.0**64  # ties would follow the labels
    links = sparse.csr_array((steps, (first, second)), shape=(n, n))
    owner = dijkstra(links, False, seeds, return_predecessors=True, min_only=True)[2]
    if (lost := np.flatnonzero(owner < 0)).size:
        owner[lost] = n + connected_components(links[lost][:, lost], directed=False)[1]
    cell = np.unique(owner, return_inverse=True)[1]
    return sparse.csr_array((np.ones(n, np.float32), (np.arange(n), cell))), cell
