"""Places in the plane for a graph's nodes."""

from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, spans, to_host
from gpuwedge._core.messages import holding_warnings
from gpuwedge._distances.data import Data
from gpuwedge._distances.landmarks import Plane
from gpuwedge._distances.search import Search
from gpuwedge._engine import engine_for, matrix_work
from gpuwedge._graphs.graph import Graph, Origin
from gpuwedge._inputs.design import Design
from gpuwedge._inputs.options import check_run

_FITTED_ROWS = 400
_MOST_FEATURES = 20_000  # evenly spaced ones stand in for more
_PIVOTS, _LANDMARKS = 40, 200


def _plane(fitted: Host) -> tuple[Host, Host]:
    """Return the centre and the first two principal axes of some rows."""
    centre = fitted.mean(axis=0)
    centred = (fitted - centre) / (np.abs(fitted - centre).max() or 1)
    axes = centred.T @ np.linalg.eigh(centred @ centred.T)[1][:, :-3:-1]
    return centre, axes / np.maximum(np.linalg.norm(axes, axis=0), 1e-300)


def _evenly(size: int, most: int) -> Host:
    return np.linspace(0, size - 1, min(size, most)).astype(np.int64)


def _by_distances(data: Data, nodes: Host) -> Host:
    def job(search: Search, _: object) -> Host:
        landmarks = _evenly(search.n, _LANDMARKS)
        place = Plane.fit(search.among(landmarks))
        return search.to_landmarks(landmarks, lambda lengths: (place(lengths),))[0]

    part, run = data.representatives(nodes), check_run("auto", None, None, False)
    with holding_warnings():  # the test has given them
        engine = engine_for(run, part.like, matrix_work(part.n * _LANDMARKS, part.d))
        return engine.searching(part, np.uint64(0), job)


def from_data(data: Any, nodes: Host, design: Design, origin: Origin) -> tuple[Host, str]:
    """Return the places of some rows, and the axes' name. A tuple holds the samples in turn."""
    samples = {f"data[{at}]": a for at, a in enumerate(data if isinstance(data, tuple) else [data])}
    metric = "euclidean" if origin.metric in (None, "precomputed") else str(origin.metric)
    with holding_warnings():
        pooled = Data(samples, metric, origin.standardized)
    rows, n = pooled.rows, len(design.unit_of)
    assert rows is not None
    if design.rows is not None and rows.n == design.n_given:
        nodes = design.rows[nodes]
    elif rows.n != n:
        raise ValueError(f"data has {rows.n:,} observations, but the graph has {n:,} nodes.")
    if origin.standardized or metric not in ("euclidean", "sqeuclidean"):
        space = f"{'standardized ' if origin.standardized else ''}{metric}"
        return _by_distances(pooled, nodes), f"{space} axis"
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
