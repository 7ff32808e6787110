"""The weighted edge count of Chen, Chen and Su, among each row's ten nearest, with rank weights."""

from gpuwedge._inference.comparison.forms import Edges
from gpuwedge._inference.comparison.material import Material, Part


def prepare(material: Material) -> Edges:
    return Edges.of(material.edges, material.units)


PART = Part("near_location", "a difference among near neighbours", prepare)
