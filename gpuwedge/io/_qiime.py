"""QIIME 2 metadata: a tab-separated table with comments, short rows and quoted line breaks."""

import csv
import io
import re
from pathlib import Path

from gpuwedge.io._dataset import suffix
from gpuwedge.io._options import Options
from gpuwedge.io._text import BLANKS, read_utf8

_HEADER = re.compile(r"(#(Sample|OTU) ?ID|sample_name|(?i:((sample|feature)[ -]?)?id))\t")


def read_qiime(path: Path, options: Options) -> list[list[str]] | None:
    """Return the header and the rows, or None if the file is no such table."""
    if suffix(path) not in (".tsv", ".txt") or options.delimiter not in (None, "\t"):
        return None
    lines = list(io.StringIO(read_utf8(path, options)[0].decode(), newline=None))
    filled = (at for at, line in enumerate(lines) if line.strip())
    top = next((at for at in filled if lines[at][0] != "#" or _HEADER.match(lines[at])), None)
    if top is None or not _HEADER.match(lines[top]):
        return None
    try:
        table = csv.reader(lines[top:], delimiter="\t", strict=True)
        header, *body = ([cell.strip(BLANKS) for cell in row] for row in table)
    except csv.Error:  # the reader of all tables names the line
        return None
    while not header[-1]:
        header.pop()
    width = len(header)

    def is_comment(row: list[str]) -> bool:  # an ID may be "#12"
        return row[0].startswith("#q2:") or (row[0].startswith("#") and not any(row[1:]))

    rows = [row for row in body if any(row) and not is_comment(row) and row[:width] != header]
    if not rows or any(any(row[width:]) for row in rows):
        return None
    return [header, *((row + [""] * width)[:width] for row in rows)]
