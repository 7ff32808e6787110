"""Distances between dense rows of whole numbers, in one pass. `_backends.whole` defines them."""

from typing import Any

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.whole import STEP_OF_SQUARES, Coordinates, Tile
from gpuwedge._core.arrays import Host, read_only

_PANEL = simd.REGISTER_BYTES // 4  # columns: two registers of float64
_STRETCH = 128  # columns at a time

_load = simd.loader(_PANEL)
_splat = simd.splatter(_PANEL)


@inline
def _four_products(left: Host, first: int, panels: Host, panel: int, out: Host) -> None:
    """Multiply four rows by one panel, in registers. The last row stands for any beyond it."""
    d = left.shape[1]
    last = len(left) - 1
    rows = first * d, min(first + 1, last) * d, min(first + 2, last) * d, min(first + 3, last) * d
    a = b = c = e = _splat(0.0)
    for feature in range(d):
        columns = _load(panels, (panel * d + feature) * _PANEL)
        a = simd.multiply_add(columns, _splat(simd.item(left, rows[0] + feature)), a)
        b = simd.multiply_add(columns, _splat(simd.item(left, rows[1] + feature)), b)
        c = simd.multiply_add(columns, _splat(simd.item(left, rows[2] + feature)), c)
        e = simd.multiply_add(columns, _splat(simd.item(left, rows[3] + feature)), e)
    at = panel * _PANEL
    simd.store(out, at, a)
    simd.store(out, at + _STRETCH, b)
    simd.store(out, at + 2 * _STRETCH, c)
    simd.store(out, at + 3 * _STRETCH, e)


@inline
def _finish(
    products: Host, own: float, squares: Host, is_squared: bool, lengths: Host, sums: Host
) -> Any:
    """Turn one row's products into lengths. Add its distances to ``sums``, and return their sum.

    The distances take the place of the products. Beyond the last column, those must be zeros.
    """
    for at in range(len(lengths)):
        square = own + squares[at] - 2 * products[at]
        length = np.rint(np.sqrt(np.float32(square)))
        lengths[at] = length
        distance = np.rint(square * (1 / STEP_OF_SQUARES)) if is_squared else np.float64(length)
        sums[at] += distance
        products[at] = distance

    total = _splat(0.0)
    for at in range(0, len(lengths), _PANEL):
        total = total + _load(products, at)
    return simd.fold_sum(total)


@kernel
def _tile(left: Coordinates, right: Coordinates, is_squared: bool, out: Tile) -> None:
    n_rows, d = left.values.shape
    panels = np.empty((_STRETCH // _PANEL, d, _PANEL))
    products = np.empty((4, _STRETCH))
    for start in range(0, len(right.squares), _STRETCH):
        stop = min(start + _STRETCH, len(right.squares))
        n_panels = (stop - start + _PANEL - 1) // _PANEL
        panels[n_panels - 1] = 0
        for column in range(stop - start):
            values = right.values[start + column]
            lane = panels[column // _PANEL, :, column % _PANEL]
            for feature in range(d):
                lane[feature] = values[feature]

        squares = right.squares[start:stop]
        sums = out.column_sums[start:stop]
        for first in range(0, n_rows, 4):
            for panel in range(n_panels):
                _four_products(left.values, first, panels, panel, products)
            for row in range(first, min(first + 4, n_rows)):
                lengths = out.lengths[row, start:stop]
                own = left.squares[row]
                total = _finish(products[row - first], own, squares, is_squared, lengths, sums)
                out.row_sums[row] += total


def tile(left: Coordinates, right: Coordinates, is_squared: bool) -> Tile:
    """Do `_backends.whole.tile`."""
    sides = (Coordinates(*(read_only(np.ascontiguousarray(a)) for a in b)) for b in (left, right))
    shape = len(left.squares), len(right.squares)
    out = Tile(np.empty(shape, np.float32), *map(np.zeros, shape))
    _tile(*sides, is_squared, out)
    return out
