"""Distances in PHYLIP's format: their number on a line of its own, and then a named row for each.

A row may go on over several lines. The matrix is square, or one triangle.
"""

from pathlib import Path

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inputs.numbers import is_number
from gpuwedge.io._dataset import Options
from gpuwedge.io._grid import read_utf8

_NAME_WIDTH = 10  # in the strict format, where a name may hold spaces, or touch its first number


def _rows(words: list[str], sizes: list[int]) -> list[list[str]] | None:
    """Cut the words into a name and so many numbers for each row, if they fit that."""
    if len(words) != len(sizes) + sum(sizes):
        return None
    stops = np.cumsum(np.add(sizes, 1)).tolist()
    rows = [words[stop - size - 1 : stop] for stop, size in zip(stops, sizes, strict=True)]
    return rows if all(is_number(cell) for row in rows for cell in row[1:]) else None


def _strict_words(lines: list[str]) -> list[str]:
    words = []
    for line in lines:
        starts_a_row = not line[0].isspace()
        words += [line[:_NAME_WIDTH].strip()] if starts_a_row else []
        words += line[_NAME_WIDTH * starts_a_row :].split()
    return words


def read_phylip(path: Path, options: Options) -> tuple[list[str], Host] | None:
    """Return the names and the square matrix. Return None if the file does not start as such."""
    text = read_utf8(path, options)[0].decode()
    first, *lines = [line for line in text.splitlines() if line.strip()] or [""]
    if not first.strip().isdigit() or not 1 < int(first) <= len(lines):
        return None
    if any(sign in line for line in lines[:2] for sign in ",;"):
        return None
    n = int(first)

    # Which entries a file lists: all; or one triangle, without or with the diagonal.
    lower = np.tri(n, k=-1, dtype=bool)
    shapes = [np.ones((n, n), bool), lower, ~lower.T]
    if len(lines[0].split()) > len(lines[-1].split()):
        shapes = [shapes[0], lower.T, ~lower]
    for words in " ".join(lines).split(), _strict_words(lines):
        for is_listed in shapes:
            if rows := _rows(words, is_listed.sum(axis=1).tolist()):
                values = np.zeros((n, n))
                values[is_listed] = [float(cell) for row in rows for cell in row[1:]]
                if not values.diagonal().any():  # or else part of a name passed for a distance
                    return [row[0] for row in rows], np.where(is_listed, values, values.T)
    raise ValueError(
        f"{path} starts as PHYLIP's distances of {n:,} do, but what follows is no name and "
        "distances for each, in a square or a triangle with a diagonal of 0."
    )
