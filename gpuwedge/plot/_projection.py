"""Places in the plane for a graph's nodes."""

from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, spans, to_host
from gpuwedge._graphs.graph import Graph
from gpuwedge._inputs.data import as_rows
from gpuwedge._inputs.design import Design

_FITTED_ROWS = 400
_MOST_FEATURES = 20_000  # evenly spaced ones stand in for more
_PIVOTS = 40


def _plane(fitted: Host) -> tuple[Host, Host]:
    """Return the centre and the first two principal axes of some rows."""
    centre = fitted.mean(axis=0)
    centred = (fitted - centre) / (np.abs(fitted - centre).max() or 1)
    axes = centred.T @ np.linalg.eigh(centred @ centred.T)[1][:, :-3:-1]
    return centre, axes / np.maximum(np.linalg.norm(axes, axis=0), 1e-300)


def _evenly(size: int, most: int) -> Host:
    return np.linspace(0, size - 1, min(size, most)).astype(np.int64)


def from_data(data: Any, nodes: Host, design: Design) -> tuple[Host, str]:
    """Return the places of some rows, and the axes' name. A tuple holds the samples in turn."""
    samples = data if isinstance(data, tuple) else (data,)
    rows, _ = as_rows({f"data[{at}]": sample for at, sample in enumerate(samples)})
    n = len(design.unit_of)
    if design.rows is not None and rows.n == design.n_given:
        nodes = design.rows[nodes]
    elif rows.n != n:
        raise ValueError(f"data has {rows.n:,} observations, but the graph has {n:,} nodes.")
    stride = -(-rows.d // _MOST_FEATURES)

    def block(index: Host) -> Host:
        pieces = (rows.take(index[span]) for span in spans(len(index), 2**23 // rows.d))
        return np.concatenate([to_host(piece)[:, ::stride].astype(float) for piece in pieces])

    if rows.d == 2:
        return block(nodes), "feature"
    if rows.d == 1:
        return np.column_stack([block(nodes), np.random.default_rng(0).random(len(nodes))]), "axis"
    centre, axes = _plane(block(_evenly(n, _FITTED_ROWS)))
    places = [(block(nodes[span]) - centre) @ axes for span in spans(len(nodes), _FITTED_ROWS)]
    return np.concatenate(places), "principal component"


def from_graph(graph: Graph, nodes: Host) -> tuple[Host, str]:
    """Place nodes by their numbers of steps to a few pivots: landmark scaling."""
    from scipy.sparse.csgraph import shortest_path

    adjacency, columns = graph.to_sparse(), []
    for pivot in _evenly(graph.n_nodes, _PIVOTS):
        steps = shortest_path(adjacency, "D", unweighted=True, indices=pivot)[nodes]
        reached = np.isfinite(steps)
        columns.append(np.where(reached, steps, steps[reached].max(initial=0) + 2) ** 2)
    table = np.column_stack(columns)
    table -= table.mean(axis=1, keepdims=True)
    centre, axes = _plane(table[_evenly(len(table), _FITTED_ROWS)])
    return (table - centre) @ axes, "graph layout"
