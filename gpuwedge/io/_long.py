"""The middle of a long text table, parsed by Arrow.

The layout comes from the file's first and last lines. The lines between go to Arrow in blocks.
Arrow only ever accepts a block of plain, regular rows. Any other block goes to the reader that
short files use, so both give the same values and the same messages.
"""

from bisect import bisect_left
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inputs.values import EXACT_INTEGERS
from gpuwedge.io._grid import Grid, Middle
from gpuwedge.io._layout import Table, require_width, skip_comments, skip_repeats
from gpuwedge.io._numbers import MISSING, decimal_mark, parse_all
from gpuwedge.io._text import BLANKS, read_cells

_BLOCK_BYTES = 2**24
_NO_MARK = "\x01"  # as Arrow's decimal mark, it sends every fraction to the plain reader
_NULLS = sorted({*MISSING, *map(str.upper, MISSING), *map(str.title, MISSING), "NaN"})

Piece = Host | list[str]
"""A stretch of one column: numbers, or cells."""


def _blocks(middle: Middle) -> Iterator[bytes]:
    """Cut at line ends that lie outside quotation marks."""
    data, start, stop, _ = middle
    while start < stop:
        end = data.find(b"\n", start + _BLOCK_BYTES, stop) + 1 or stop
        has_quotes = data.find(b'"', start, end) >= 0
        while has_quotes and end < stop and data.count(b'"', start, end) % 2:
            quote = data.find(b'"', end, stop)
            end = stop if quote < 0 else data.find(b"\n", quote, stop) + 1
        yield data[start:end]
        start = end


def _by_arrow(block: bytes, delimiter: str, numeric: list[bool], mark: str) -> list[Piece] | None:
    """Return the columns of a block with one plain row on each line, or else None."""
    import pyarrow
    from pyarrow import csv

    if b'"' in block and b' "' in block and delimiter != " ":
        return None  # Arrow would take such a quotation mark for part of the cell
    kinds = [pyarrow.float64() if is_numeric else pyarrow.string() for is_numeric in numeric]
    titles = list(map(str, range(len(numeric))))
    try:
        table = csv.read_csv(
            pyarrow.py_buffer(block),
            csv.ReadOptions(column_names=titles, block_size=_BLOCK_BYTES // 4),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=dict(zip(titles, kinds, strict=True)),
                null_values=_NULLS,
                decimal_point=mark,
            ),
        )
    except pyarrow.ArrowInvalid:
        return None
    pieces: list[Any] = [
        column.to_numpy() if is_numeric else [cell.strip(BLANKS) for cell in column.to_pylist()]
        for column, is_numeric in zip(table.columns, numeric, strict=True)
    ]
    numbers = [piece for piece in pieces if not isinstance(piece, list)]
    if any(np.fmax.reduce(np.abs(piece)) >= EXACT_INTEGERS for piece in numbers):
        return None  # digits may have been lost
    if np.isnan(numbers[0]).any() and np.isnan(numbers).all(axis=0).any():
        return None  # a row of no numbers may be an empty line
    return pieces if table.num_rows == _count_lines(block) else None


def _count_lines(block: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def _as_numbers(cells: list[str], mark: str) -> Host | None:
    """Return cells as numbers, unless they hold text or bear on which decimal mark is meant."""
    joined = "".join(cells)
    if any(sign in joined for sign in ".," if sign != mark):
        return None
    values, text = parse_all(cells, "," if mark == "," else ".")
    return None if text or (np.abs(values) >= EXACT_INTEGERS).any() else values


def _as_cells(values: Host, mark: str) -> list[str]:
    cells = ("" if value != value else repr(value) for value in values.tolist())
    return [cell.removesuffix(".0").replace(".", mark) for cell in cells]


def _joined(pieces: list[Piece], numeric: bool, mark: str) -> Piece:
    if numeric:
        numbers = [_as_numbers(p, mark) if isinstance(p, list) else p for p in pieces]
        if all(piece is not None for piece in numbers):
            return np.concatenate(numbers)  # type: ignore[arg-type]
    return list(chain(*(p if isinstance(p, list) else _as_cells(p, mark) for p in pieces)))


def _mark(table: Table, columns: Sequence[list[str]]) -> str:
    """Return the decimal mark that the first and last lines prove."""
    try:
        mark = decimal_mark(table.path, columns, table.delimiter)
    except ValueError:
        return _NO_MARK
    proven = any(mark in "".join(column) for column in columns)
    return mark if proven or table.delimiter != ";" else _NO_MARK


def complete(table: Table, grid: Grid, as_text: Collection[int], decimal: str | None) -> Table:
    """Add the middle lines to the table that was found in a grid's first and last."""
    assert grid.middle is not None
    width, line = len(table.columns), grid.middle.first_line
    features = [c for c in range(width) if c not in as_text]
    mark = decimal or _mark(table, [table.columns[c] for c in features])
    numeric = [
        c not in as_text and not parse_all(cells, "," if mark == "," else ".")[1]
        for c, cells in enumerate(table.columns)
    ]
    head = bisect_left(table.lines, line)
    pieces: list[list[Piece]] = [[cells[:head]] for cells in table.columns]
    lines = [np.array(table.lines[:head])]
    for block in _blocks(grid.middle):
        found, size = None, _count_lines(block)
        if any(numeric):
            padded = numeric + [False] * table.empty_columns
            found = _by_arrow(block, table.delimiter or "\x1f", padded, mark)
        if found is not None and not any(map(any, found[width:])):
            lines.append(np.arange(line, line + size))
        else:
            part = Grid(table.path, notes=table.notes)
            part.extend(read_cells(table.path, block, table.delimiter, line))
            part.rows = [row if any(row[width:]) else row[:width] for row in part.rows]
            skip_comments(part, width)
            skip_repeats(part, grid.rows[0] if table.header else None, 0)
            require_width(part, width)
            found = [[row[c] for row in part.rows] for c in range(width)]
            lines.append(np.array(part.lines, np.int64))
        for own, piece in zip(pieces, found, strict=False):
            own.append(piece)
        line += size
    columns = []
    for c, cells in enumerate(table.columns):
        columns.append(_joined([*pieces[c], cells[head:]], numeric[c], mark))
        pieces[c] = []
    proofs = {c: table.columns[c] for c in features}
    lines.append(np.array(table.lines[head:]))
    return replace(table, columns=columns, lines=np.concatenate(lines), proofs=proofs)
