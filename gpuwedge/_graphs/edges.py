"""What a graph algorithm returns."""

from typing import NamedTuple

from gpuwedge._core.arrays import Host


class Edges(NamedTuple):
    """Distinct edges in any order and direction, with lengths in working units."""

    first: Host
    second: Host
    lengths: Host
    layers: Host
    reverse_layers: Host | None = None
    """For neighbours: the rank in the other direction, which is the later one, or 0."""
