"""Each observation's standardised excess of neighbours from its own sample."""

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._formulas.weights import WeightedEdges
from gpuwedge._inputs.design import Design


def local_scores(graph: WeightedEdges, design: Design) -> Host:
    """Return z-scores given each observation's own label; 0 where the null leaves no freedom.

    The other units of each stratum are then a sample without replacement. Edges within a subject
    are the same under every labelling, and are left out.
    """
    in_first, n = design.samples.in_first, len(design.unit_of)
    node, other = np.concatenate([graph.edges, graph.edges[:, ::-1]]).T
    weights = np.ones(len(node)) if graph.weights is None else np.tile(graph.weights, 2)
    apart = design.unit_of[node] != design.unit_of[other]
    node, other, weights = node[apart], other[apart], weights[apart]
    observed = np.bincount(node, weights * (in_first[node] == in_first[other]), n)
    links, link = np.unique(node * design.n_units + design.unit_of[other], return_inverse=True)
    weight = np.bincount(link, weights)
    node, unit = np.divmod(links, design.n_units)
    stratum_of = design.stratum_of
    cells, cell = np.unique(node * len(design.sizes) + stratum_of[unit], return_inverse=True)
    total, squares = np.bincount(cell, weight), np.bincount(cell, weight**2)
    node, stratum = np.divmod(cells, len(design.sizes))
    home = stratum == stratum_of[design.unit_of[node]]
    size, firsts = design.sizes[stratum], design.firsts[stratum]
    alike, size = np.where(in_first[node], firsts, size - firsts) - home, size - home
    share = alike / size
    scatter = size * squares - total**2
    scatter = np.where(scatter > 1e-13 * total**2, scatter, 0) / np.maximum(size - 1, 1)
    mean = np.bincount(node, share * total, n)
    variance = np.bincount(node, share * (1 - share) * scatter, n)
    return np.divide(observed - mean, np.sqrt(variance), out=np.zeros(n), where=variance > 0)
