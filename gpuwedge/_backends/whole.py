"""Distances between rows of whole numbers. This file has the plain definition.

Float64 holds each squared length exactly, in any order of summing. A *length* is the root of that
in float32, rounded to a whole number. So every back end gets the same bits, and the same sums.
"""

from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Array, is_sparse

STEP_OF_SQUARES = 2.0**20
"""Squared lengths are summed in multiples of this."""


class Coordinates(NamedTuple):
    """Whole numbers, dense or sparse, and each row's squared length, which is at most 2**50."""

    values: Array
    squares: Array

    def take(self, rows: Array | slice) -> "Coordinates":
        return Coordinates(self.values[rows], self.squares[rows])


class Tile(NamedTuple):
    """The lengths between some rows and others, and each one's sum of distances."""

    lengths: Array
    row_sums: Array
    column_sums: Array


def squared_lengths(left: Coordinates, right: Coordinates) -> Array:
    """Return those between all of some rows and all of others. Arrays take NumPy's functions."""
    squares = (-2 * left.values) @ right.values.T
    squares = squares.toarray() if is_sparse(squares) else squares
    squares += left.squares[:, None]
    squares += right.squares
    return squares


def lengths_of(squares: Array) -> Array:
    return np.rint(np.sqrt(squares.astype(np.float32, order="C")))


def distances_of(squares: Array, is_squared: bool) -> Array:
    """Return whole numbers: the lengths, or else the steps of their squares."""
    return np.rint(squares * (1 / STEP_OF_SQUARES)) if is_squared else lengths_of(squares)


def tile(left: Coordinates, right: Coordinates, is_squared: bool) -> Tile:
    squares = squared_lengths(left, right)
    lengths = lengths_of(squares)
    distances = distances_of(squares, True) if is_squared else lengths
    sums = (distances.sum(axis=axis, dtype=np.float64) for axis in (1, 0))
    return Tile(lengths, *sums)
