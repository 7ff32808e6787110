"""Distances between dense rows of whole numbers, in one pass. `_backends.whole` defines them."""

from typing import Any

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.whole import STEP_OF_SQUARES, Coordinates, Tile
from gpuwedge._core.arrays import Host, read_only

_PANEL = 16  # columns, whose products with four rows stay in registers
_PANELS = 8  # at a time

splat16 = simd.splatter(_PANEL)


@inline
def _four_products(left: Host, first: int, panels: Host, panel: int, out: Host) -> None:
    """Multiply four rows by one panel. The last row stands for any beyond it."""
    d = left.shape[1]
    last = len(left) - 1
    rows = first * d, min(first + 1, last) * d, min(first + 2, last) * d, min(first + 3, last) * d
    a = b = c = e = splat16(0.0)
    for feature in range(d):
        columns = simd.load16(panels, (panel * d + feature) * _PANEL)
        a = a + columns * splat16(simd.item(left, rows[0] + feature))
        b = b + columns * splat16(simd.item(left, rows[1] + feature))
        c = c + columns * splat16(simd.item(left, rows[2] + feature))
        e = e + columns * splat16(simd.item(left, rows[3] + feature))
    at = panel * _PANEL
    simd.store(out, at, a)
    simd.store(out, at + _PANEL * _PANELS, b)
    simd.store(out, at + 2 * _PANEL * _PANELS, c)
    simd.store(out, at + 3 * _PANEL * _PANELS, e)


@inline
def _finish(
    products: Host, own: float, squares: Host, is_squared: bool, lengths: Host, sums: Host
) -> Any:
    """Turn one row's products into lengths. Add its distances to ``sums``, and return their sum."""
    total = 0
    for at in range(len(lengths)):
        square = own + squares[at] - 2 * products[at]
        length = np.rint(np.sqrt(np.float32(square)))
        lengths[at] = length
        distance = int(np.rint(square * (1 / STEP_OF_SQUARES)) if is_squared else length)
        sums[at] += distance
        total += distance
    return total


@kernel
def _tile(left: Coordinates, right: Coordinates, is_squared: bool, out: Tile) -> None:
    n_rows, d = left.values.shape
    panels = np.zeros((_PANELS, d, _PANEL))
    products = np.empty((4, _PANEL * _PANELS))
    for start in range(0, len(right.squares), _PANEL * _PANELS):
        stop = min(start + _PANEL * _PANELS, len(right.squares))
        for column in range(stop - start):
            values = right.values[start + column]
            lane = panels[column // _PANEL, :, column % _PANEL]
            for feature in range(d):
                lane[feature] = values[feature]

        squares = right.squares[start:stop]
        sums = out.column_sums[start:stop]
        for first in range(0, n_rows, 4):
            for panel in range((stop - start + _PANEL - 1) // _PANEL):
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
    out = Tile(np.empty(shape, np.float32), *(np.zeros(size, np.int64) for size in shape))
    _tile(*sides, is_squared, out)
    return out
