"""Whether one group lies further from all other rows. Ranks keep outliers from drowning that."""

from gpuwedge._inference.comparison.maps import Largest
from gpuwedge._inference.comparison.material import Material, Part
from gpuwedge._inference.comparison.ranks import normal_scores, score_table


def prepare(material: Material) -> Largest:
    units, remoteness = material.units, material.distances.remoteness
    scores = normal_scores(remoteness[None], score_table(len(remoteness)))[0]
    return Largest.of(units.columns(scores.T)[0], units)


PART = Part("wide_spread", "one group lying further from the centre", prepare, weight=0.5)
