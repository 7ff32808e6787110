"""Finding the table in a grid: titles, header, row names, body and footnotes."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Any

from gpuwedge._inputs.names import Names, fold
from gpuwedge.io._grid import Grid
from gpuwedge.io._numbers import MISSING, is_number, parse
from gpuwedge.io._options import Options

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
