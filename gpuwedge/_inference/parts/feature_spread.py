"""The largest z-score of any one feature's squared normal scores. It finds a few variances."""

from gpuwedge._inference.comparison.maps import Largest
from gpuwedge._inference.comparison.material import Material, Part


def prepare(material: Material) -> Largest:
    assert material.scores is not None
    return Largest.of(material.scores.spread, material.units)


_MEANING = "one group having the more extreme values of single features"
PART = Part("feature_spread", _MEANING, prepare, needs_features=True, weight=0.5)
