"""The largest z-score of any one feature's normal scores. It finds a change in a few of many."""

from gpuwedge._inference.comparison.maps import Largest
from gpuwedge._inference.comparison.material import Material, Part


def prepare(material: Material) -> Largest:
    assert material.scores is not None
    return Largest.of(material.scores.location, material.units)


PART = Part("feature_location", "a difference in single features", prepare, needs_features=True)
