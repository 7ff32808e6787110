"""A folder of results, in which no file of the user's is ever replaced.

A hidden list in the folder has a digest of each file that gpuwedge wrote. A file counts as ours
only while it still has that digest.
"""

import csv
import gzip
import hashlib
import io
import itertools
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuwedge._core.messages import ALPHA, listing
from gpuwedge._inputs.layout import Layout
from gpuwedge._output.images import file_suffix
from gpuwedge._output.page import figures, page

if TYPE_CHECKING:
    from gpuwedge._results.comparison import Comparison
    from gpuwedge._results.maps import FeatureMap

_LIST = ".gpuwedge-files"
_ALWAYS = "report.html", "result.json"
_MAPS = "statistic", "pvalue_adjusted", "minus_log10_p"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _listed_files(folder: Path) -> dict[str, str]:
    try:
        listed = dict(json.loads((folder / _LIST).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
    return {name: digest for name, digest in listed.items() if re.fullmatch(r"\w[\w.]*", name)}


def _our_files(folder: Path) -> set[str]:
    return {
        name
        for name, digest in _listed_files(folder).items()
        if (file := folder / name).is_file()
        and not file.is_symlink()
        and _digest(file.read_bytes()) == digest
    }


def foreseen_files(
    folder: str | os.PathLike[str], tables: Iterable[str], layout: Layout | None
) -> list[str]:
    """Return the files that a result may come to write: its own, and those of the one before."""
    maps = [f"{field}{file_suffix(layout)}" for field in _MAPS] if layout else []
    tables = [*tables, *["clusters"] * bool(layout and layout.is_grid)]
    earlier = _listed_files(Path(folder).expanduser())
    return list(dict.fromkeys([*_ALWAYS, *(f"{name}.csv" for name in tables), *maps, *earlier]))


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


def _move_all(moves: Iterable[tuple[Path, Path]]) -> None:
    """Move all files or none. On Windows, one that another program has open cannot be moved."""
    done = []
    try:
        for source, target in moves:
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        raise


def write_folder(path: str | os.PathLike[str], files: Iterable[tuple[str, bytes]]) -> None:
    """Write all files aside, and only then put them in place of the earlier result's."""
    folder, digests = check_folder(path), {}
    # On Windows, files from a folder of `tempfile` would keep its owner-only permissions.
    draft = folder / f".gpuwedge-{uuid.uuid4().hex[:8]}"
    try:
        (draft / "old").mkdir(parents=True)
        for name, content in files:
            (draft / name).write_bytes(content)
            digests[name] = _digest(content)
        (draft / _LIST).write_text(json.dumps(digests))
        check_folder(path, digests)
        earlier = [*_our_files(folder), *[_LIST] * (folder / _LIST).exists()]
        away = [(folder / name, draft / "old" / name) for name in earlier]
        _move_all([*away, *((draft / name, folder / name) for name in (*digests, _LIST))])
    except OSError as error:
        if error.errno is None:
            raise
        advice = " Is a file there open in another program?" * isinstance(error, PermissionError)
        message = f"Cannot write to {path}: {error.strerror}. Any earlier result there is whole."
        raise type(error)(message + advice) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_STARTS_A_FORMULA) else cell


def _csv(table: Mapping[str, Any]) -> bytes:
    columns = (a.tolist() if isinstance(a, np.ndarray) else a for a in table.values())
    writer = csv.writer(text := io.StringIO())
    writer.writerow(map(_as_text, table))
    writer.writerows(zip(*(map(_as_text, column) for column in columns), strict=True))
    return text.getvalue().encode(errors="backslashreplace")


def _image_bytes(image: Any, suffix: str) -> bytes:
    if isinstance(image, np.ndarray):
        np.save(file := io.BytesIO(), image)
        return file.getvalue()
    return gzip.compress(image.to_bytes(), mtime=0) if suffix.endswith("gz") else image.to_bytes()


def _prefix(kind: str, number: int, key: Any) -> str:
    """Start the names of a follow-up's files. The number keeps them apart, whatever its name."""
    words = "_".join(map(str, key)) if isinstance(key, tuple) else str(key)
    return "_".join([f"{kind}{number}", *re.findall("[A-Za-z0-9]+", words[:40]), ""])


def _map_files(features: "FeatureMap") -> Iterator[tuple[str, bytes]]:
    yield "features.csv", _csv(features._table())
    maps = {"": features} | ({"tfce_": features.tfce} if features.tfce else {})
    for prefix, mapped in maps.items() if features._has_neighbours else ():
        yield f"{prefix}clusters.csv", _csv(mapped._cluster_table(ALPHA))
    if features._layout is not None:
        suffix = file_suffix(features._where)
        for (prefix, mapped), field in itertools.product(maps.items(), _MAPS):
            yield f"{prefix}{field}{suffix}", _image_bytes(mapped.to_image(field), suffix)
        if features._cluster_pvalue is not None:
            image = features._image(0.0 - np.log10(features._cluster_pvalue), "minus_log10_p")
            yield f"cluster_minus_log10_p{suffix}", _image_bytes(image, suffix)


def _tables_and_maps(result: "Comparison", prefix: str = "") -> Iterator[tuple[str, bytes]]:
    """Yield the files of one test, and those of its pairs and subsets."""
    for name, content in _map_files(result.features) if result.features else ():
        yield prefix + name, content
    for kind, follow_ups in ("pair", result.pairs), ("subset", result.subsets):
        if follow_ups:
            yield f"{prefix}{kind}s.csv", _csv(follow_ups._table())
        for number, (key, follow_up) in enumerate(follow_ups.items(), 1):
            yield from _tables_and_maps(follow_up, prefix + _prefix(kind, number, key))
    if within := {name: a.pairs._table() for name, a in result.subsets.items() if a.pairs}:
        table = {"subset": [name for name, pairs in within.items() for _ in pairs["a"]]}
        for heading in next(iter(within.values())):
            table[heading] = [cell for pairs in within.values() for cell in pairs[heading]]
        yield "subset_pairs.csv", _csv(table)


def _files(result: Any) -> Iterator[tuple[str, bytes]]:
    has_terms, pictures, notes = isinstance(result, Mapping), {}, []
    for number, (term, test) in enumerate(result.items() if has_terms else [(None, result)], 1):
        prefix = _prefix("term", number, term) if has_terms else ""
        pictures[term], remarks = figures(test)
        notes += [remark for remark in remarks if remark not in notes]
        for title, picture in pictures[term].items():
            yield f"{prefix}figure_{title.split()[0].lower()}.png", picture
        yield f"{prefix}observations.csv", _csv(test.observations._table())
        yield from _tables_and_maps(test, prefix)
    if has_terms:
        yield "terms.csv", _csv(result._table())
    yield "report.html", page(result, pictures, notes).encode(errors="backslashreplace")
    yield "result.json", json.dumps(result.to_dict(), indent=2).encode()


def save_result(result: Any, folder: str | os.PathLike[str]) -> None:
    """Write all of a `Comparison` or of `Terms`."""
    write_folder(folder, _files(result))
