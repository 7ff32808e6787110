"""Text files and spreadsheets as rows of trimmed cells."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from gpuwedge._core.messages import import_extra
from gpuwedge.io._dataset import choose_part, counted, decoding, suffix

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", "")
EXCEL_SUFFIXES = (".xlsx", ".xlsm")

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_DELIMITERS = "\t;|, "  # a comma may be a decimal one, and a space part of a name: they come last
_SNIFFED_ROWS = 200
_BLANKS = " \t\r\n\u00a0\u202f\u2009\u3000\u200b\ufeff"


@dataclass(frozen=True)
class Dialect:
    """What a user may say about a table that does not say it itself."""

    key: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ','; got {self.decimal!r}.")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character; got {self.delimiter!r}.")


@dataclass
class Grid:
    """The rows that are not empty, each with its line number."""

    path: Path
    rows: list[list[str]]
    lines: list[int]
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)

    def skip(self, places: list[int], what: str) -> None:
        """Leave out some rows, and say so."""
        if places:
            text = " ".join(filter(None, self.rows[places[0]]))
            self.notes.append(f"Skipped {counted(len(places), 'line')} {what}: {text!r:.60}.")
            gone = set(places)
            self.rows = [row for place, row in enumerate(self.rows) if place not in gone]
            self.lines = [line for place, line in enumerate(self.lines) if place not in gone]


def read_grid(path: Path, dialect: Dialect, spaces: bool = True) -> Grid:
    """Read a table's cells. ``spaces``: whether those may be what separates them."""
    if suffix(path) in EXCEL_SUFFIXES:
        grid = Grid(path, [], [])
        numbered = enumerate(_sheet_rows(path, dialect.key), 1)
    else:
        text, notes = _decode(path, dialect.encoding)
        declared = re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text)  # Excel's own hint
        text = text[declared.end() :] if declared else text
        delimiter = dialect.delimiter or (
            declared[1] if declared else _sniff(text, dialect, spaces)
        )
        grid = Grid(path, [], [], delimiter, notes)
        reader = _reader(text, delimiter)
        numbered = ((reader.line_num, row) for row in reader)  # type: ignore[assignment]
    with decoding(path, "table"):
        for line, row in numbered:
            if any(cells := [cell.strip(_BLANKS) for cell in row]):
                grid.rows.append(cells)
                grid.lines.append(line)
    if not grid.rows:
        raise ValueError(f"{path} is empty.")
    return grid


def _decode(path: Path, encoding: str | None) -> tuple[str, list[str]]:
    with decoding(path, "text file"):
        data = path.read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 4 * data[:4096].count(0) > len(data[:4096]):
        encoding = "utf-16-le" if data[1:4096:2].count(0) > data[:4096:2].count(0) else "utf-16-be"
    notes = []
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"Unknown encoding {encoding!r}.") from error
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"{path} is not {encoding} text: {error}.") from error
        # Digits are the same in all legacy code pages, and this keeps different names different.
        text = data.decode("latin-1").translate(
            {
                code: bytes([code]).decode("cp1252", "ignore") or chr(code)
                for code in range(128, 160)
            }
        )
        notes.append("It is not UTF-8: names were read as Windows-1252 (--encoding changes that).")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is no text file. Is its extension right?")
    return text, notes


def _reader(text: str, delimiter: str | None) -> Any:
    lines = io.StringIO(text, newline=None)
    if delimiter == " ":
        spaced = (line.replace("\t", " ").strip().removeprefix("# ") for line in lines)
        return csv.reader(spaced, delimiter=" ", skipinitialspace=True)
    return csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True)


def _sniff(text: str, dialect: Dialect, spaces: bool) -> str | None:
    """Return the first delimiter that splits most rows, or None for a single column."""
    head = "".join(islice(io.StringIO(text[: 2**23], newline=None), _SNIFFED_ROWS))
    for delimiter in _DELIMITERS:
        if delimiter == dialect.decimal or (delimiter == " " and not spaces):
            continue
        try:
            rows = [row for row in _reader(head, delimiter) if any(map(str.strip, row))]
        except csv.Error:
            continue
        split = Counter(sum(bool(cell.strip()) for cell in row) > 1 for row in rows)
        if split[True] > split[False] or (
            rows and all(len(row) > 1 for row in rows) and delimiter == ","
        ):
            return delimiter
    return None


def _sheet_rows(path: Path, key: str | None) -> list[list[str]]:
    openpyxl = import_extra("openpyxl", "io", "Reading Excel files")
    with decoding(path, "Excel workbook"), path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        filled = [
            sheet.title
            for sheet in book.worksheets
            if any(cell is not None for row in sheet.values for cell in row)
        ]
        sheet = book[choose_part(path, "sheets", filled, key)]
        rows = [["" if cell is None else str(cell) for cell in row] for row in sheet.values]
    width = max(map(len, rows))
    return [row + [""] * (width - len(row)) for row in rows]
