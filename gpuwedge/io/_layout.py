"""Finding the table in a grid: titles, header, row names, body and footnotes.

The middle of a long text table
-------------------------------
The layout comes from the file's first and last lines. The lines between go to Arrow in blocks.
Arrow only ever accepts a block of plain, regular rows. Any other block goes to the reader that
short files use, so both give the same values and the same messages.
"""

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, pairwise, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inputs.names import Names, fold
from gpuwedge._inputs.numbers import MISSING, decimal_mark, is_number, parse, parse_all
from gpuwedge._inputs.values import EXACT_INTEGERS
from gpuwedge.io._dataset import Options
from gpuwedge.io._grid import BLANKS, Grid, Middle, read_cells

_PROBED_ROWS = 30
_PROBED_COLUMNS = 200
_QIIME_ID = re.compile("#(Sample|OTU) ?ID")


@dataclass
class Table:
    """Columns of text, or of numbers where the file has types. ``header`` is None without one."""

    path: Path
    header: list[str] | None
    columns: list[Any]
    lines: Any
    """The number of each row's line in the file."""
    notes: list[str]
    delimiter: str | None = None
    index: list[Names] = field(default_factory=list)
    """Row names that the file keeps apart from its columns."""
    indented: bool = False
    """Empty columns were left out before the first."""
    empty_columns: int = 0
    """The empty columns that were left out after the last."""
    proofs: dict[int, list[str]] = field(default_factory=dict)
    """Some cells of the columns that are numbers already. They show the decimal mark."""
    categorical: frozenset[int] = frozenset()
    """The columns that the file declares to hold categories."""

    @cached_property
    def titles(self) -> list[str]:
        """A name for each column."""
        header = self.header or [""] * len(self.columns)
        return [title or f"column {place}" for place, title in enumerate(header, 1)]


def text_of(column: Any) -> list[str]:
    """Return a column's cells as text."""
    return column if isinstance(column, list) else list(map(str, column.tolist()))


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def trim(grid: Grid) -> int:
    """Drop titles, footnotes and empty outer columns. Return the table's width."""
    usual = Counter(map(_filled, grid.rows[-500:])).most_common(1)[0][0]

    def is_remark(row: list[str]) -> bool:
        if row[0].startswith("#") and _filled(row) != usual and not _QIIME_ID.fullmatch(row[0]):
            return True
        alone = _filled(row) == 1 and (row[0] != "" or usual > 2)
        return alone and usual > 1 and not any(map(is_number, row))

    top = len(list(takewhile(is_remark, grid.rows)))
    if top and usual == 2 and len(grid.rows[top - 1]) == 1 and top < len(grid.rows):
        _refuse_lone_decimals(grid, top)
    grid.skip(list(range(top)), "above the table")
    bottom = len(list(takewhile(is_remark, reversed(grid.rows))))
    grid.skip(list(range(len(grid.rows) - bottom, len(grid.rows))), "below the table")
    if not grid.rows:
        raise ValueError(f"{grid.path} holds no table.")
    while not any(row[0] for row in grid.rows):
        grid.rows = [row[1:] for row in grid.rows]
    width = Counter(map(len, grid.rows[::-1])).most_common(1)[0][0]
    while not any(any(row[width - 1 : width]) for row in grid.rows):
        width -= 1
    grid.rows = [row if any(row[width:]) else row[:width] for row in grid.rows]
    return width


def _refuse_lone_decimals(grid: Grid, top: int) -> None:
    if grid.delimiter == "," and all(
        re.fullmatch(r"[+-]?\d+,\d+", ",".join(r)) for r in grid.rows[top:]
    ):
        raise ValueError(
            f"{grid.path} is ambiguous: {','.join(grid.rows[top])!r} may be one number or two. "
            "Pass --decimal , for one, or remove the line above the numbers for two."
        )


def skip_comments(grid: Grid, width: int) -> None:
    """Leave out remarks within a table, and QIIME 2's line of types. An ID may be "#12"."""

    def is_comment(row: list[str]) -> bool:
        if not row[0].startswith("#") or width == 1 or _QIIME_ID.fullmatch(row[0]):
            return False
        return row[0].startswith("#q2:") or len(row) != width or not any(row[1:])

    grid.skip([at for at, row in enumerate(grid.rows) if is_comment(row)], "of comments")


def skip_repeats(grid: Grid, header: list[str] | None, start: int) -> None:
    """Leave out copies of the header from row ``start`` on, as joined files have them."""
    if header is not None and not all(map(is_number, filter(None, header))):
        copies = [at for at, row in enumerate(grid.rows) if at >= start and row == header]
        grid.skip(copies, "repeating the header")


def require_width(grid: Grid, width: int) -> None:
    """Refuse a row of another length."""
    for line, row in zip(grid.lines, grid.rows, strict=True):
        if len(row) != width:
            raise ValueError(
                f"{grid.path} has {len(row)} cells in line {line} and {width} in most others. "
                "Mend that line, or name the separator with --delimiter."
            )


def _is_numeric_header(grid: Grid, numeric: list[int]) -> bool:
    """Tell whether a first row of numbers names the columns, as pandas' 0, 1, 2 does."""
    first, *body = ([row[c] for c in numeric] for row in grid.rows[:_PROBED_ROWS])
    index = [row[0] for row in grid.rows[1:]]
    measured = any(re.search(r"[.,]", cell) and is_number(cell) for cell in index[:_PROBED_ROWS])
    if grid.rows[0][0] == "" and all(index) and len(set(index)) == len(index) and not measured:
        return True
    counting = any(first == [str(c + start) for c in range(len(first))] for start in (0, 1))
    if counting and len(first) > 3 and first not in body:
        return True

    def rises(row: list[str]) -> bool:
        values = [parse(cell, "," if "," in cell else ".") or 0.0 for cell in row]
        return all(a < b for a, b in pairwise(values)) or all(a > b for a, b in pairwise(values))

    fractions = all(re.search(r"[.,]", "".join(row)) for row in body)
    if (counting and fractions) or (len(first) > 7 and rises(first) and not any(map(rises, body))):
        raise _unsure_of_header(grid, "column names that are numbers, or an observation")
    return False


def _unsure_of_header(grid: Grid, readings: str) -> ValueError:
    return ValueError(
        f"{grid.path} is ambiguous: its first line may be {readings}. Say which with --header or "
        "--no-header."
    )


def find_table(grid: Grid, options: Options) -> Table:
    """Split a grid into header and body."""
    raw_width = Counter(map(len, grid.rows)).most_common(1)[0][0]
    indented = 2 * sum(not row[0] for row in grid.rows) > len(grid.rows)
    width = trim(grid)
    skip_comments(grid, width)
    probe = [row for row in grid.rows[-_PROBED_ROWS:] if len(row) == width]
    numeric = [
        c
        for c in range(min(width, _PROBED_COLUMNS))
        if 2 * sum(is_number(row[c]) for row in probe) >= len(probe)
    ]

    def is_data(row: list[str]) -> bool:
        cells = [row[c] for c in numeric if c < len(row) and row[c].lower() not in MISSING]
        if len(row) >= width and not cells:  # such as NA in every cell
            return any(row[c] for c in numeric)
        return len(row) >= width and 2 * sum(map(is_number, cells)) > len(cells)

    above = (
        list(takewhile(lambda row: not is_data(row), grid.rows[:_PROBED_ROWS])) if numeric else []
    )
    fullest = max(
        range(len(above)), key=lambda at: (_filled(above[at]), at * (width == 1)), default=0
    )
    grid.skip(list(range(fullest)), "above the table")
    first = grid.rows[0]
    short = len(first) == width - 1  # R's write.table leaves out the row names' heading
    grid.rows[0] = first = [""] * short + first
    require_width(grid, width)
    has_header = options.header
    if has_header is None:
        named = {fold(name) for name in options.columns if not name.isdigit()} & set(
            map(fold, first)
        )
        cells = [first[c] for c in numeric if first[c].lower() not in MISSING]
        worded = [cell for cell in cells if not is_number(cell)]
        if worded and 2 * len(worded) <= len(cells) and not (short or named):
            raise _unsure_of_header(grid, f"column names, or an observation with {worded[0]!r:.40}")
        has_header = bool(short or named or worded or not numeric) or _is_numeric_header(
            grid, numeric
        )
        if has_header and not worded and numeric:
            grid.notes.append("Took the first line as column names (--no-header changes that).")
    skip_repeats(grid, first if has_header else None, 1)
    body = grid.rows[has_header:]
    if not body:
        raise ValueError(f"{grid.path} has a header but no rows.")
    columns = [list(column) for column in zip(*body, strict=True)]
    header = [first[0].removeprefix("# "), *first[1:]] if has_header else None
    table = Table(grid.path, header, columns, grid.lines[has_header:], grid.notes, grid.delimiter)
    table.indented, table.empty_columns = indented, max(raw_width - width, 0)
    return table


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
        converted, size = None, _count_lines(block)
        if any(numeric):
            padded = numeric + [False] * table.empty_columns
            converted = _by_arrow(block, table.delimiter or "\x1f", padded, mark)
        if converted is not None and not any(map(any, converted[width:])):
            lines.append(np.arange(line, line + size))
        else:
            part = Grid(table.path, notes=table.notes)
            part.extend(read_cells(table.path, block, table.delimiter, line))
            part.rows = [row if any(row[width:]) else row[:width] for row in part.rows]
            skip_comments(part, width)
            skip_repeats(part, grid.rows[0] if table.header else None, 0)
            require_width(part, width)
            converted = [[row[c] for row in part.rows] for c in range(width)]
            lines.append(np.array(part.lines, np.int64))
        for column_pieces, piece in zip(pieces, converted, strict=False):
            column_pieces.append(piece)
        line += size
    columns = []
    for c, cells in enumerate(table.columns):
        columns.append(_joined([*pieces[c], cells[head:]], numeric[c], mark))
        pieces[c] = []
    proofs = {c: table.columns[c] for c in features}
    lines.append(np.array(table.lines[head:]))
    return replace(table, columns=columns, lines=np.concatenate(lines), proofs=proofs)
