"""A result as files: a page, a JSON file, tables, figures and maps."""

import csv
import gzip
import io
import itertools
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpuwedge._core.messages import ALPHA
from gpuwedge._inputs.layout import Layout
from gpuwedge._output.folder import ALWAYS, listed_files, write_folder
from gpuwedge._output.page import figures, page
from gpuwedge._results.base import save_result
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.images import file_suffix
from gpuwedge._results.maps import FeatureMap
from gpuwedge._results.terms import Terms

_MAPS = "statistic", "pvalue_adjusted", "minus_log10_p"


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


def _map_files(features: FeatureMap) -> Iterator[tuple[str, bytes]]:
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


def _tables_and_maps(result: Comparison, prefix: str = "") -> Iterator[tuple[str, bytes]]:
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


def foreseen_files(
    folder: str | os.PathLike[str], tables: Iterable[str], layout: Layout | None
) -> list[str]:
    """Return the files that a result may come to write: its own, and those of the one before."""
    maps = [f"{field}{file_suffix(layout)}" for field in _MAPS] if layout else []
    tables = [*tables, *["clusters"] * bool(layout and layout.is_grid)]
    earlier = listed_files(Path(folder).expanduser())
    return list(dict.fromkeys([*ALWAYS, *(f"{name}.csv" for name in tables), *maps, *earlier]))


@save_result.register
def _save(result: Comparison | Terms, folder: str | os.PathLike[str]) -> None:
    write_folder(folder, _files(result))
