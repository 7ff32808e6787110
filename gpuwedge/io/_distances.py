"""Files of precomputed distances."""

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import listing
from gpuwedge.io import _arrays
from gpuwedge.io._dataset import Dataset, PathLike, existing, fold, suffix
from gpuwedge.io._grid import Dialect, Grid, read_grid
from gpuwedge.io._layout import require_width, trim
from gpuwedge.io._numbers import decimal_mark, is_number, parse, parse_all


def read_distances(
    path: PathLike,
    *,
    key: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Dataset:
    """Read a distance matrix for ``metric="precomputed"``.

    It may be a NumPy file, square or condensed, or a square table with or without row and column
    names, of which one triangle may be empty. The options are those of `read`.
    """
    file = existing(path)
    if suffix(file) in _arrays.SUFFIXES:
        return Dataset(_arrays.read_array(file, key))
    grid = read_grid(file, Dialect(key, encoding, delimiter, decimal))
    width = trim(grid)
    if len(grid.rows[0]) == width - 1:
        grid.rows[0].insert(0, "")
    require_width(grid, width)
    surplus, corner = len(grid.rows) - width, grid.rows[0][0]
    both = surplus == 0 and not (
        is_number(corner) and abs(parse(corner.replace(",", "."), ".") or 0) < 1e-3
    )
    if abs(surplus) > 1:
        raise ValueError(
            f"{file} has {len(grid.rows)} rows and {width} columns; it must be square."
        )
    top, left = int(both or surplus == 1), int(both or surplus == -1)
    across = grid.rows[0][left:] if top else None
    down = [row[0] for row in grid.rows[top:]] if left else None
    if across and not down and all(map(is_number, across)):
        _require_counting(grid, across)
        across = None
    values = _numbers(grid, top, left, decimal)
    if across and down:
        place = {fold(name): at for at, name in enumerate(across)}
        if len(place) == len(down) and set(place) == set(map(fold, down)):
            values = values[:, [place[fold(name)] for name in down]]
        elif across != down:
            grid.notes.append(
                "Its columns are not named as its rows; took them in the rows' order."
            )
    names = down or across
    return Dataset(values, names=tuple(names) if names else None, notes=tuple(grid.notes))


def _require_counting(grid: Grid, header: list[str]) -> None:
    if not all(cell.isdigit() for cell in header):
        raise ValueError(
            f"{grid.path} has one row too many for a square matrix, and its first does not look "
            f"like names: {listing(header, 4)}."
        )


def _numbers(grid: Grid, top: int, left: int, decimal: str | None) -> Host:
    rows = [row[left:] for row in grid.rows[top:]]
    decimal = decimal or decimal_mark(grid.path, rows, grid.delimiter)
    values = np.empty((len(rows), len(rows)))
    for at, row in enumerate(rows):
        values[at], text = parse_all(row, decimal)
        if text:
            raise ValueError(
                f"{grid.path} holds {row[text[0]]!r:.40} in line {grid.lines[top + at]}, where a "
                "distance belongs. Only the first row and the first column may hold names."
            )
    empty, upper = np.isnan(values), np.triu(np.ones(values.shape, bool), 1)
    if empty[upper].all() or empty.T[upper].all():
        values = np.where(empty, values.T, values)
        np.fill_diagonal(values, np.nan_to_num(values.diagonal()))
    return values
