"""Text files and spreadsheets as grids of cells."""

import codecs
import csv
import gzip
import importlib.util
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from gpuwedge._core.messages import counted, import_extra
from gpuwedge._inputs.numbers import is_number
from gpuwedge.io._dataset import Options, choose_part, decoding, suffix
from gpuwedge.io._unpacking import check_gzip, check_zip, is_gzip

BLANKS = " \t\r\n\u00a0\u202f\u2009\u3000\u200b\ufeff"

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WINDOWS = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(128, 160)}
_DELIMITERS = "\t;|, "  # a comma may be a decimal one, and a space part of a name: they come last
_SNIFFED_ROWS, _SNIFFED_BYTES, _SNIFFED_CELLS = 200, 2**23, 30


def read_utf8(path: Path, options: Options) -> tuple[bytes, list[str]]:
    """Return a file's text as UTF-8, and notes on what was assumed."""
    with decoding(path, "text file"):
        if is_gzip(path):
            check_gzip(path, options.max_unpacked)
            data = gzip.decompress(path.read_bytes())
        else:
            data = path.read_bytes()
        encoding = options.encoding or _marked_encoding(data)
        notes: list[str] = []
        if encoding or not data.isascii():
            data = _decode(path, data, encoding, notes).lstrip("\ufeff").encode()
    data = data.rstrip(b"\x1a\0")
    if b"\0" in data:
        raise ValueError(f"{path} is no text file. Is its extension right?")
    return data, notes


def _marked_encoding(data: bytes) -> str | None:
    head = data[:4096]
    if marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
        return marked
    if 4 * head.count(0) > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _decode(path: Path, data: bytes, encoding: str | None, notes: list[str]) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"{path}: Unknown encoding {encoding!r}.") from error
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"{path} is not {encoding} text: {error}.") from error
    # Digits are the same in all legacy code pages, and this keeps different names different.
    notes.append("It is not UTF-8: names were read as Windows-1252 (--encoding changes that).")
    return data.decode("latin-1").translate(_WINDOWS)


def _lines(data: bytes) -> list[str]:
    return list(io.StringIO(data.decode(errors="ignore"), newline=None))


def _reader(lines: list[str], delimiter: str | None) -> Any:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip().removeprefix("# ") for line in lines]
    return csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True)


def read_cells(
    path: Path, data: bytes, delimiter: str | None, first_line: int = 1
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not empty, with the number of its line."""
    lines = _lines(data)
    reader, start = _reader(lines, delimiter), 0
    try:
        for row in reader:
            if reader.line_num > start + 1 and _are_rows(lines, start, reader.line_num, delimiter):
                raise csv.Error
            if any(cells := [cell.strip(BLANKS) for cell in row]):
                yield first_line + start, cells
            start = reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"{path} has a quotation mark in line {first_line + start} that is not closed there, "
            "so the lines after it would be lost in one cell. Remove that mark, or close it."
        ) from error


def _are_rows(lines: list[str], start: int, stop: int, delimiter: str | None) -> bool:
    """Tell whether the lines that one quoted cell spans are rows of their own."""
    if delimiter in (None, " "):
        return True
    neighbour = lines[start - 1] if start else lines[min(stop, len(lines) - 1)]
    widths = [line.count(str(delimiter)) for line in (neighbour, *lines[start:stop])]
    never_closed = stop == len(lines) and "".join(lines[start:]).count('"') % 2 == 1
    return never_closed or 2 * widths[1:].count(widths[0]) > stop - start


class _Split(NamedTuple):
    """How well a delimiter splits the first rows."""

    rows: int
    numbers: float
    """The share of cells that are numbers."""
    ragged: bool


def _split(lines: list[str], delimiter: str) -> _Split | None:
    try:
        rows = [row for row in _reader(lines, delimiter) if any(map(str.strip, row))]
    except csv.Error:
        return None
    split = [row for row in rows if sum(bool(cell.strip()) for cell in row) > 1]
    with_gaps = delimiter == "," and rows and all(len(row) > 1 for row in rows)
    if 2 * len(split) <= len(rows) and not with_gaps:
        return None
    cells = [cell.strip() for row in rows[-_SNIFFED_CELLS:] for cell in row[:_SNIFFED_CELLS]]
    ragged = len(set(map(len, split))) > 1
    return _Split(len(split), sum(map(is_number, cells)) / len(cells), ragged)


def sniff(data: bytes, options: Options, spaces: bool) -> str | None:
    """Return the delimiter that splits most rows, or None for a single column."""
    lines = _lines(data[:_SNIFFED_BYTES])[:_SNIFFED_ROWS]
    allowed = [d for d in _DELIMITERS if d != options.decimal and (spaces or d != " ")]
    for delimiter in allowed:
        if (split := _split(lines, delimiter)) is None:
            continue
        # A bar or a semicolon may be part of the IDs in a table of commas.
        commas = _split(lines, ",") if delimiter in ";|" and "," in allowed else None
        if commas and commas.rows >= split.rows and not commas.ragged:
            more_numbers = commas.numbers > split.numbers
            if more_numbers or split.ragged or commas.rows > split.rows:
                return ","
        return delimiter
    return None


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
