"""The parts of the restricted moments that depend on each unit's edges into each stratum.

Those counts are the margins of w. They also give the linear parts, sums of g_u X_u. For R1 - R2, g
is the degree. For R1 it is the *slope*: a unit's loops, plus for each other edge the chance that
its far end is in sample 1. Over a common denominator, slopes soon outgrow 64 bits.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, count, spans
from gpuwedge._core.threads import serial_blas
from gpuwedge._inference import digits
from gpuwedge._inference.cells import Cells
from gpuwedge._inference.strata import Strata

_FEW_STRATA = 64
_EXACT_IN_FLOAT64 = 2**53
_HELD = {np.int64: 2**22, object: 2**15}  # slopes at a time, unless one graph has more


class Ends(NamedTuple):
    """Ends of edges in order of level: the unit at each, and the stratum at the other end."""

    unit: Host
    into: Host
    level: Host


class Margins(NamedTuple):
    """Each graph's sums over the units, with slopes times ``linear_scale``.

    ``squares`` is (home stratum, other stratum, level, what that adds to the squared margins).
    ``linear``, times ``scale``, is the variance of R1's linear part, its covariance with R1 - R2,
    and the variance of that.
    """

    squares: tuple[Host, Host, Host, Host]
    linear: Host


def _chances(strata: Strata) -> list[Host]:
    """Return for each kind what an edge into it adds to a slope, from outside and from within."""
    spare = strata.scale // strata.linear_scale
    return [strata.times[name] // spare for name in ("share", "inward")]


def from_cells(strata: Strata, ends: list[Ends], loops: Ends) -> Margins:
    """Sort the ends, and form each unit's slope. This suits any design."""
    units, levels = len(strata.of_unit), strata.levels
    unit, into, level = map(np.concatenate, zip(*ends, strict=True))
    reach = Cells.of(unit, into, level, strata.count, levels)
    home = strata.of_unit[reach.x]
    column = strata.kind_of[reach.y] + strata.kinds * (reach.y == home)
    degrees = np.bincount(unit, minlength=units) + 2 * np.bincount(loops.unit, minlength=units)
    fits = strata.linear_scale * (1 + int(degrees.max())) * strata.largest < 2**63
    bits = digits.bits_for_products(degrees, strata.starts[strata.kind_starts])
    if not fits and bits >= digits.LEAST_BITS and units * levels > digits.MANY:
        linear = _in_digits(strata, reach, column, loops, bits)
    else:
        linear = _in_integers(strata, reach, column, loops, fits)
    return Margins((home, reach.y, reach.level, reach.squared), linear)


def _in_digits(strata: Strata, reach: Cells, column: Host, loops: Ends, bits: int) -> Host:
    """Return `Margins.linear` without forming any unit's slope whole."""
    levels, ones = strata.levels, np.ones_like(loops.unit)
    slopes = np.concatenate([*_chances(strata), np.array([strata.linear_scale], object)])
    degrees = np.append(np.ones(2 * strata.kinds, np.int64), 2)  # the last column is for loops
    unit, level = np.append(reach.x, loops.unit), np.append(reach.level, loops.level)
    column, added = np.append(column, 2 * strata.kinds * ones), np.append(reach.added, ones)
    order = np.argsort(unit, kind="stable") if len(ones) else slice(None)
    terms = digits.Terms(unit[order], column[order], added[order])
    bounds = np.append(strata.starts[strata.kind_starts], len(strata.of_unit))
    of_units = digits.products(terms, level[order], levels, bounds, slopes, degrees, bits)

    terms = digits.Terms(level * strata.count + strata.of_unit[unit], column, added)
    h = np.zeros(levels * strata.count, np.int64)
    np.add.at(h, terms.row, degrees[column] * added)
    totals = [
        x.reshape(levels, -1).cumsum(axis=0) for x in (digits.row_sums(terms, len(h), slopes), h)
    ]
    return _linear(strata, of_units, totals)


def _in_integers(strata: Strata, reach: Cells, column: Host, loops: Ends, fits: bool) -> Host:
    """Return `Margins.linear` from whole slopes. ``fits``: whether int64 holds their totals."""
    units, levels, dtype = len(strata.of_unit), strata.levels, np.int64 if fits else object
    chances = np.concatenate(_chances(strata)).astype(dtype)
    both, linear = [np.zeros((1, units), each) for each in (dtype, np.int64)], []
    for span in spans(levels, max(1, _HELD[dtype] // units)):
        ours, looped = (_among(x, span, levels) for x in (reach.level, loops.level))
        place = (reach.level[ours] - span.start) * units + reach.x[ours]
        loop_place = (loops.level[looped] - span.start) * units + loops.unit[looped]
        added = reach.added[ours]
        gains = (chances[column[ours]] * added, strata.linear_scale), (added, 2)
        for at, (of_edges, of_a_loop) in enumerate(gains):  # the slopes, then the degrees
            values = np.zeros((count(span), units), of_edges.dtype)
            values[0] = both[at][-1]
            np.add.at(values.reshape(-1), place, of_edges)
            np.add.at(values.reshape(-1), loop_place, of_a_loop)
            for below, above in pairwise(values):
                above += below
            both[at] = values
        totals = [np.add.reduceat(values, strata.starts, axis=1) for values in both]
        linear.append(_linear(strata, _products(both, strata.starts[strata.kind_starts]), totals))
    return np.hstack(linear)


def _linear(strata: Strata, of_units: Host, totals: list[Host]) -> Host:
    """Weigh the units' products by kind, less those of the strata's total slopes and degrees."""
    of_totals = _products(totals, strata.kind_starts)
    return of_units @ strata.times["spread"] - of_totals @ strata.times["spread_each"]


def _among(level: Host, span: slice, levels: int) -> Host | slice:
    """Return an index of the entries whose level is in a span."""
    if count(span) == levels:
        return slice(None)
    return np.flatnonzero((level >= span.start) & (level < span.stop))


def _products(both: list[Host], starts: Host) -> Host:
    """Return the exact sums of gg, gh and hh in each row, between ``starts``."""
    g, h = (
        x if x.dtype == object or int(x.max()) ** 2 * x.shape[1] < 2**63 else x.astype(object)
        for x in both
    )
    pairs = (g, g), (g, h), (h, h)
    return np.array([np.add.reduceat(x * y, starts, axis=1) for x, y in pairs], object)


def from_table(strata: Strata, ends: list[Ends], loops: Ends) -> Margins:
    """Multiply the columns of a table of margins, and only then weigh them. For few strata."""
    units, n_strata, levels = len(strata.of_unit), strata.count, strata.levels
    ends = [*ends, loops._replace(into=np.full_like(loops.into, n_strata))]
    # A column for each stratum, one for loops, and one of ones, whose products are the totals.
    exact_in_floats = (units + sum(len(each.unit) for each in ends)) ** 2 < _EXACT_IN_FLOAT64
    table = np.zeros((units, n_strata + 2), np.float64 if exact_in_floats else np.int64)
    table[:, -1] = 1
    blocks, one = np.split(table, strata.starts[1:]), table.dtype.type(1)
    pieces = [
        np.split(unit * (n_strata + 2) + into, np.searchsorted(level, np.arange(1, levels)))
        for unit, into, level in ends
    ]
    products = np.empty((levels, n_strata, n_strata + 2, n_strata + 2), np.int64)
    with serial_blas():
        for out, *places in zip(products, *pieces, strict=True):
            np.add.at(table.reshape(-1), np.concatenate(places), one)
            out[:] = [block.T @ block for block in blocks]
    totals, products = products[:, :, -1, :-1], products[:, :, :-1, :-1]

    outside, within = (chances[strata.kind_of] for chances in _chances(strata))
    slope = np.tile(np.append(outside, np.array(strata.linear_scale, object)), (n_strata, 1))
    np.fill_diagonal(slope, within)
    degree = np.append(np.ones(n_strata, np.int64), 2)
    with_degree, g, h = (
        products @ degree,
        np.vecdot(totals, slope),
        (totals @ degree).astype(object),
    )
    of_units = [
        np.vecdot(np.vecdot(products, slope[:, None]), slope),
        np.vecdot(with_degree, slope),
        with_degree.astype(object) @ degree,
    ]
    linear = np.array(of_units) @ strata.times["spread"][strata.kind_of]
    linear -= np.array([g * g, g * h, h * h]) @ strata.times["spread_each"][strata.kind_of]
    squared = np.diff(products.diagonal(axis1=2, axis2=3)[:, :, :n_strata], axis=0, prepend=0)
    level, home, into = np.indices(squared.shape).reshape(3, -1)
    return Margins((home, into, level, squared.ravel()), linear)


def sum_margins(strata: Strata, ends: list[Ends], loops: Ends) -> Margins:
    """Take the faster way. The table weighs the cube of the strata, where cells weigh each unit."""
    few = strata.count <= _FEW_STRATA and strata.count**3 + 1500 <= 2 * len(strata.of_unit)
    return (from_table if few else from_cells)(strata, ends, loops)
