"""Threshold-free cluster enhancement on a mesh, with E = 1 and H = 2, and no steps in height.

Vertices join their neighbours from the highest down, and each becomes the parent of the clusters
that it joins. Between its own height and its parent's, a cluster has one area. So the integral of
area times height² is a sum along the path to the root.
"""

import numpy as np

from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._core.arrays import Host


@inline
def _root(leader: Host, start: int) -> int:
    vertex = np.int64(start)
    while leader[vertex] != vertex:
        leader[vertex] = leader[leader[vertex]]
        vertex = leader[vertex]
    return int(vertex)


@kernel
def _enhance(indptr: Host, indices: Host, z: Host, order: Host, areas: Host, out: Host) -> None:
    parent, leader = np.full(len(z), -1), np.full(len(z), -1)
    for vertex in order:
        leader[vertex] = vertex
        for other in indices[indptr[vertex] : indptr[vertex + 1]]:
            if leader[other] >= 0 and (z[other] > 0) == (z[vertex] > 0):
                root = _root(leader, other)
                if root != vertex:
                    parent[root] = leader[root] = vertex
                    areas[vertex] += areas[root]
    for vertex in order[::-1]:
        out[vertex] = areas[vertex] * z[vertex] ** 3 / 3
        lower = parent[vertex]
        if lower >= 0:
            out[vertex] += out[lower] - areas[vertex] * z[lower] ** 3 / 3


def enhance(indptr: Host, indices: Host, areas: Host, z: Host) -> Host:
    """Enhance both signs of one map. The mesh's neighbours are in CSR form."""
    order, out = np.argsort(-np.abs(z), kind="stable")[: np.count_nonzero(z)], np.zeros(len(z))
    _enhance(indptr, indices, z.astype(np.float64), order, areas.copy(), out)
    return out
