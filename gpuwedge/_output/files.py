"""A folder of results, in which no file of the user's is ever replaced.

A hidden list in the folder has a digest of each file that gpuwedge wrote. A file counts as ours
only while it still has that digest.

A `Comparison` as a folder: a page, a JSON file, tables and maps.

`folder` puts the files in place, and `page` writes the report.
"""

import csv
import gzip
import hashlib
import io
import json
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuwedge._core.messages import listing
from gpuwedge._inputs.layout import Layout
from gpuwedge._output.images import file_suffix
from gpuwedge._output.page import page

_LIST = ".gpuwedge-files"
_ALWAYS = "report.html", "result.json", "observations.csv"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _our_files(folder: Path) -> set[str]:
    try:
        listed = dict(json.loads((folder / _LIST).read_bytes()))
    except (OSError, ValueError, TypeError):
        return set()
    plain = (name for name in listed if re.fullmatch(r"\w[\w.]*", name))
    files = (
        name for name in plain if (folder / name).is_file() and not (folder / name).is_symlink()
    )
    return {name for name in files if _digest((folder / name).read_bytes()) == listed[name]}


def check_folder(path: str | os.PathLike[str], names: Iterable[str] = _ALWAYS) -> Path:
    """Refuse a folder that these files cannot be written to, before any work is spent on them."""
    folder = Path(path).expanduser()
    existing = next(part for part in (folder, *folder.absolute().parents) if part.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"Cannot write to {path}: {existing} is a file.")
    if not os.access(existing, os.W_OK):
        raise PermissionError(f"Cannot write to {path}: {existing} is read-only.")
    ours = _our_files(folder)
    if theirs := [name for name in names if os.path.lexists(folder / name) and name not in ours]:
        raise FileExistsError(
            f"{path} holds {listing(theirs)}, which gpuwedge did not write, or which changed "
            "since. Move that away, or choose another folder."
        )
    return folder


def write_folder(path: str | os.PathLike[str], files: Iterable[tuple[str, bytes]]) -> None:
    """Write all files aside, and only then put them in place of the earlier result's."""
    folder, digests = check_folder(path), {}
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".gpuwedge-", dir=folder) as draft:
        for name, content in files:
            Path(draft, name).write_bytes(content)
            digests[name] = _digest(content)
        Path(draft, _LIST).write_text(json.dumps(digests))
        check_folder(path, digests)
        stale = _our_files(folder) - set(digests)
        for name in (*digests, _LIST):
            Path(draft, name).replace(folder / name)
        for name in stale:  # they would pass for part of this result
            (folder / name).unlink()


if TYPE_CHECKING:
    from gpuwedge._results.comparison import Comparison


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


def _files(result: "Comparison") -> Iterator[tuple[str, bytes]]:
    yield "report.html", page(result).encode(errors="backslashreplace")
    yield "result.json", json.dumps(result.to_dict(), indent=2).encode()
    for name in ("features", "observations", "pairs", "subsets"):
        if table := getattr(result, name):
            yield f"{name}.csv", _csv(table._table())
    if result.features is not None and result.features._layout is not None:
        suffix = file_suffix(Layout(*result.features._layout))
        for prefix, mapped in (("", result.features), ("tfce_", result.features.tfce)):
            for field in ("statistic", "pvalue_adjusted") if mapped is not None else ():
                assert mapped is not None
                yield f"{prefix}{field}{suffix}", _image_bytes(mapped.to_image(field), suffix)


def save_comparison(result: "Comparison", folder: str | os.PathLike[str]) -> None:
    """Write all of a result."""
    write_folder(folder, _files(result))


def save_terms(terms: Any, folder: str | os.PathLike[str]) -> None:
    """Write all of a table of terms."""
    raise NotImplementedError
