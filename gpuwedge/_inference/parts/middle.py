"""The weighted edge count among each row's N^0.6 nearest. It finds bumps wider than ten rows.

Among many rows, two count as neighbours where they share their nearest landmarks.
"""

import numpy as np

from gpuwedge._inference.comparison.forms import Pairs, Squares
from gpuwedge._inference.comparison.material import Material, Part


def prepare(material: Material) -> Pairs | Squares:
    units, closeness = material.units, material.distances.closeness
    if material.distances.lengths is not None:
        both_ways = units.pair_means(lambda a: closeness[a].astype(np.int16) + closeness[:, a].T)
        return Pairs.of(both_ways, units)
    columns, steps = units.many_columns(closeness)
    variances = units.moments(columns)[1] * steps**2
    # In many dimensions a few central landmarks are near most rows. They must not drown the rest.
    return Squares.of(columns, steps**2 / (variances + np.median(variances) + 1e-9), units)


PART = Part("middle", "a difference among wider neighbourhoods", prepare)
