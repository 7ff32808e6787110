"""A `Comparison` as a folder: a page, a JSON file, tables and maps.

`folder` puts the files in place, and `page` writes the report.
"""

import csv
import gzip
import io
import json
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpuwedge._inputs.layout import Layout
from gpuwedge._output.folder import write_folder
from gpuwedge._output.page import page
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.images import file_suffix

_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_STARTS_A_FORMULA) else cell


def _csv(table: Mapping[str, Any]) -> bytes:
    columns = (a.tolist() if isinstance(a, np.ndarray) else a for a in table.values())
    writer = csv.writer(text := io.StringIO())
    writer.writerow(table)
    writer.writerows(zip(*(map(_as_text, column) for column in columns), strict=True))
    return text.getvalue().encode(errors="backslashreplace")


def _image_bytes(image: Any, suffix: str) -> bytes:
    if isinstance(image, np.ndarray):
        np.save(file := io.BytesIO(), image)
        return file.getvalue()
    return gzip.compress(image.to_bytes(), mtime=0) if suffix.endswith("gz") else image.to_bytes()


def _files(result: Comparison) -> Iterator[tuple[str, bytes]]:
    yield "report.html", page(result).encode(errors="backslashreplace")
    yield "result.json", json.dumps(result.to_dict(), indent=2).encode()
    for name in ("features", "observations", "pairs", "subsets"):
        if table := getattr(result, name):
            yield f"{name}.csv", _csv(table._table())
    if result.features is not None and result.features._layout is not None:
        suffix = file_suffix(Layout(*result.features._layout))
        for prefix, own in (("", result.features), ("tfce_", result.features.tfce)):
            for field in ("statistic", "pvalue_adjusted") if own is not None else ():
                assert own is not None
                yield f"{prefix}{field}{suffix}", _image_bytes(own.to_image(field), suffix)


def save(result: Comparison, folder: str | os.PathLike[str]) -> None:
    """Write all of a result."""
    write_folder(folder, _files(result))
