"""Text files and spreadsheets as rows of trimmed cells."""

import importlib.util
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from gpuwedge._core.messages import counted, import_extra
from gpuwedge.io._dataset import choose_part, decoding, suffix
from gpuwedge.io._options import Options
from gpuwedge.io._text import BLANKS, read_cells, read_utf8, sniff
from gpuwedge.io._unpacking import check_zip

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", "")
EXCEL_SUFFIXES = (".xlsx", ".xlsm")

_HEAD_LINES, _TAIL_LINES = 200, 600  # enough to find a table's layout
_LEAST_MIDDLE = 2**19  # bytes; with fewer, importing the fast parser costs more than it saves


class Middle(NamedTuple):
    """The bytes of a long file between its first and its last lines, not yet cut into cells."""

    data: bytes
    start: int
    stop: int
    first_line: int


@dataclass
class Grid:
    """The rows that are not empty, each with its line number."""

    path: Path
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    middle: Middle | None = None

    def extend(self, numbered: Iterable[tuple[int, list[str]]]) -> None:
        """Append rows, each given with its line number."""
        for line, row in numbered:
            self.lines.append(line)
            self.rows.append(row)

    def skip(self, places: list[int], what: str) -> None:
        """Leave out some rows, and say so."""
        if places:
            text = " ".join(filter(None, self.rows[places[0]]))
            self.notes.append(f"Skipped {counted(len(places), 'line')} {what}: {text!r:.60}.")
            gone = set(places)
            self.rows = [row for place, row in enumerate(self.rows) if place not in gone]
            self.lines = [line for place, line in enumerate(self.lines) if place not in gone]


def read_grid(path: Path, options: Options, spaces: bool = True, ends_only: bool = False) -> Grid:
    """Read a table's cells.

    ``spaces``: those may be what separates the cells. ``ends_only``: the middle of a long text
    file may be left for the fast parser.
    """
    grid = Grid(path)
    if suffix(path) in EXCEL_SUFFIXES:
        grid.extend(_sheet_rows(path, options))
    else:
        data, grid.notes = read_utf8(path, options)
        declared = re.match(rb'"?sep=([ -~\t])"?[,;\t]*(?=[\r\n])', data)  # Excel's own hint
        data = data[declared.end() :] if declared else data
        hinted = declared[1].decode() if declared else None
        grid.delimiter = options.delimiter or hinted or sniff(data, options, spaces)
        grid.middle = _middle(data) if ends_only else None
        if grid.middle is None:
            grid.extend(read_cells(path, data, grid.delimiter))
        else:
            _, start, stop, _ = grid.middle
            grid.extend(read_cells(path, data[:start], grid.delimiter))
            first_of_tail = data.count(b"\n", 0, stop) + 1
            grid.extend(read_cells(path, data[stop:], grid.delimiter, first_of_tail))
    if not grid.rows:
        raise ValueError(f"{path} is empty.")
    return grid


def _middle(data: bytes) -> Middle | None:
    if len(data) < _LEAST_MIDDLE or importlib.util.find_spec("pyarrow") is None:
        return None
    start, stop = 0, len(data)
    for _ in range(_HEAD_LINES):
        start = data.find(b"\n", start) + 1 or len(data)
    for _ in range(_TAIL_LINES):
        stop = data.rfind(b"\n", 0, max(stop - 1, 0)) + 1
    within_quotes = data.count(b'"', 0, start) % 2 or data.count(b'"', stop) % 2
    lone_returns = data.count(b"\r", 0, start) != data.count(b"\r\n", 0, start)
    if stop - start < _LEAST_MIDDLE or within_quotes or lone_returns:
        return None
    return Middle(data, start, stop, _HEAD_LINES + 1)


def _filled_rows(sheet: object) -> Iterator[tuple[int, list[str]]]:
    """Yield rows up to their last value. A cell that is only formatted may lie very far out."""
    for line, row in enumerate(sheet.values, 1):  # type: ignore[attr-defined]
        if row.count(None) < len(row):
            cells = ["" if cell is None else str(cell).strip(BLANKS) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells


def _sheet_rows(path: Path, options: Options) -> list[tuple[int, list[str]]]:
    openpyxl = import_extra("openpyxl", "io", "Reading Excel files")
    with decoding(path, "Excel workbook"), path.open("rb") as file:
        check_zip(path, options.max_unpacked)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        filled = [sheet.title for sheet in book.worksheets if any(_filled_rows(sheet))]
        rows = list(_filled_rows(book[choose_part(path, "sheets", filled, options.key)]))
    width = max(len(row) for _, row in rows)
    return [(line, row + [""] * (width - len(row))) for line, row in rows]
