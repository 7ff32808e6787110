"""Whether one group's rows have more of the near graph's edges: those of a tighter group do."""

from gpuwedge._inference.comparison.maps import Largest
from gpuwedge._inference.comparison.material import Material, Part


def prepare(material: Material) -> Largest:
    units, strengths = material.units, material.edges.strengths[:, None] * 1.0
    return Largest.of(units.rounded(units.means(strengths))[0], units)


PART = Part("near_spread", "one group being the more frequent neighbour", prepare, weight=0.5)
