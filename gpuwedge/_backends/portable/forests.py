"""Successive spanning forests of a sparse graph, by vectorised Borůvka rounds."""

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.components import contract, lightest_edges


def successive_forests(pairs: Host, n: int, k: int) -> Host:
    """Return which of k successive minimum spanning forests takes each sorted edge, or 0."""
    layers = np.zeros(len(pairs), np.int32)
    for layer in range(1, k + 1):
        live = np.flatnonzero(layers == 0)
        a, b, size = pairs[:, 0][live], pairs[:, 1][live], n
        while live.size:
            best = lightest_edges(a, b, size)
            movers = np.flatnonzero(best < len(a))
            layers[live[best[movers]]] = layer
            number, size = contract(a, b, best, movers)
            a, b = number[a], number[b]
            apart = np.flatnonzero(a != b)
            live, a, b = live[apart], a[apart], b[apart]
    return layers
