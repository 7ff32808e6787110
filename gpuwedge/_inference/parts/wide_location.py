"""The energy statistic of Székely and Rizzo (2004): each pair of rows weighs minus its distance."""

from gpuwedge._inference.comparison.forms import Pairs, Squares
from gpuwedge._inference.comparison.material import Material, Part


def prepare(material: Material) -> Pairs | Squares:
    units, distances = material.units, material.distances
    if distances.coordinates is None:
        lengths = distances.lengths
        assert lengths is not None
        return Pairs.of(units.pair_means(lambda span: -lengths[span]), units)
    columns, steps = units.many_columns(distances.coordinates)
    return Squares.of(columns, (steps * distances.step_sizes) ** 2, units)


PART = Part("wide_location", "a difference at the scale of the whole sample", prepare)
