"""Edge weights that follow from the graph itself."""

import numpy as np

from gpuwedge._core.arrays import Host

WEIGHTS = ("rank", "degree_max", "degree_geometric", "degree_arithmetic")


def rank_weights(layers: Host, reverse_layers: Host | None, k: int) -> Host:
    """Return the induced ranks of Zhou and Chen (2023): k for the first layer, down to 1.

    A k-NN edge gets the mean rank of its two directions. ``reverse_layers`` has the layer of the
    later direction, or 0 where only one end lists the other.
    """
    ranks = k + 1.0 - layers
    if reverse_layers is None:
        return ranks
    return (ranks + np.where(reverse_layers > 0, k + 1 - reverse_layers, 0)) / 2


def degree_weights(name: str, edges: Host, degrees: Host) -> Host:
    """Return 1 over a mean of the ends' degrees, which damps hubs (Bai and Chu, 2023)."""
    first, second = degrees[edges].T.astype(np.float64)
    if name == "degree_max":
        return 1 / np.maximum(first, second)
    return 1 / np.sqrt(first * second) if name == "degree_geometric" else 2 / (first + second)
