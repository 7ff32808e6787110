"""Files of precomputed distances."""

import re

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import listing
from gpuwedge._inputs.names import Names, reordering, stem
from gpuwedge._inputs.numbers import decimal_mark, is_number, parse, parse_all
from gpuwedge.io import _arrays, _parquet
from gpuwedge.io._dataset import Dataset, Options, PathLike, RowNames, existing, suffix
from gpuwedge.io._grid import EXCEL_SUFFIXES, Grid, read_grid
from gpuwedge.io._layout import require_width, trim
from gpuwedge.io._phylip import read_phylip
from gpuwedge.io._unpacking import refuse_unread


def read_distances(
    path: PathLike,
    *,
    key: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    max_unpacked: int | str | None = None,
) -> Dataset:
    """Read a distance matrix for ``metric="precomputed"``.

    Parameters
    ----------
    path : path
        A NumPy file, square or condensed. Or a square table with or without row and column names,
        of which one triangle may be empty. Or PHYLIP's format, square or triangular.
    key, encoding, delimiter, decimal, max_unpacked
        As in `read`.

    Returns
    -------
    Dataset
        Its columns are in the order of its rows, which ``names`` names.

    See Also
    --------
    gpuwedge.build_graph : Takes the matrix.

    Examples
    --------
    >>> import gpuwedge as gw, pathlib
    >>> _ = pathlib.Path("d.csv").write_text(",a,b\\na,0,3\\nb,3,0\\n")
    >>> tuple(gw.io.read_distances("d.csv").names)
    ('a', 'b')
    """
    file = existing(path)
    refuse_unread(file)
    text = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    options = Options(key=key, max_unpacked=max_unpacked, **text)  # type: ignore[arg-type]
    if suffix(file) in _arrays.SUFFIXES:
        return Dataset(_arrays.read_array(file, options))
    is_text = suffix(file) not in (*_parquet.SUFFIXES, *EXCEL_SUFFIXES)
    if is_text and (phylip := read_phylip(file, options)):
        return Dataset(phylip[1], names=RowNames.of([Names.of(phylip[0])]))
    grid = (
        _parquet.read_cells(file, options)
        if suffix(file) in _parquet.SUFFIXES
        else read_grid(file, options)
    )
    width = trim(grid)
    if len(grid.rows[0]) == width - 1:
        grid.rows[0].insert(0, "")
    require_width(grid, width)
    surplus, corner = len(grid.rows) - width, grid.rows[0][0]
    # A number in the corner is a name only if the diagonal goes on with a distance of zero.
    second = grid.rows[1][1] if min(width, len(grid.rows)) > 1 else ""
    both = surplus == 0 and (not is_number(corner) or (_is_zero(second) and not _is_zero(corner)))
    if abs(surplus) > 1:
        raise ValueError(
            f"{file} has {len(grid.rows)} rows and {width} columns; it must be square."
        )
    top, left = int(both or surplus == 1), int(both or surplus == -1)
    across = grid.rows[0][left:] if top else None
    down = [row[0] for row in grid.rows[top:]] if left else None
    if across and not down and all(map(is_number, across)):
        _require_names(grid, across)
    values = _numbers(grid, top, left, decimal)
    if across and down:
        values = values[:, _columns_in_order(grid, across, down)]
    names = [Names.of_unnamed(named)] if (named := down or across) else []
    return Dataset(values, names=RowNames.of(names), notes=tuple(grid.notes))


def _is_zero(cell: str) -> bool:
    return abs(parse(cell.replace(",", "."), ".") or 0) < 1e-3


def _as_in_r(name: str) -> str:
    """R writes the row "1-a" as the column "X1.a"."""
    return re.sub(r"^x(?=\d)", "", re.sub(r"[\W_]", ".", stem(name)))


def _columns_in_order(grid: Grid, across: list[str], down: list[str]) -> list[int] | slice:
    """Return the column of each row."""
    for spell in (str, stem, _as_in_r):
        if sorted(map(spell, across)) == sorted(map(spell, down)):
            across, down = list(map(spell, across)), list(map(spell, down))
            break
    if set(across).isdisjoint(down) or (
        any(Names.of_unnamed(side).counting for side in (across, down)) and set(across) != set(down)
    ):
        grid.notes.append("Its columns are not named as its rows; took them in the rows' order.")
        return slice(None)
    what = f"The rows and the columns of {grid.path} must have the same names"
    return reordering(what, across, down) or slice(None)


def _require_names(grid: Grid, header: list[str]) -> None:
    """A first line of numbers is names, unless it has the zero that a row of distances has."""
    has_zero = any(parse(cell.replace(",", "."), ".") == 0 for cell in header)
    if has_zero and not all(cell.isdigit() for cell in header):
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
