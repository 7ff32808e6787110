"""A result as files: a page, a JSON file, tables, figures and maps."""

import csv
import gzip
import io
import itertools
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import ALPHA, InputWarning, warn
from gpuwedge._inputs.layout import Layout
from gpuwedge._output.folder import ALWAYS, listed_files, write_folder
from gpuwedge._output.page import failure_note, figures, page, short_page
from gpuwedge._results.base import save_result
from gpuwedge._results.clusters import Listing
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.images import file_suffix
from gpuwedge._results.maps import FeatureMap
from gpuwedge._results.screen import SampleResult, ScreenResult
from gpuwedge._results.tail import TailEstimate
from gpuwedge._results.terms import Terms

_MAPS = "statistic", "pvalue_adjusted", "minus_log10_p"

File = tuple[str, Callable[[], bytes]]
"""A name, and what makes its content."""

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


def _map_files(features: FeatureMap, listing: Listing) -> Iterator[File]:
    yield "features.csv", lambda: _csv(features._table())
    maps = {"": features}
    if features.tfce:
        maps["tfce_"] = features.tfce

    def clusters(mapped: FeatureMap, wanted: Listing) -> bytes:
        return _csv(mapped._cluster_table(ALPHA, wanted))

    if features._has_neighbours:
        for prefix, mapped in maps.items():
            yield f"{prefix}clusters.csv", partial(clusters, mapped, Listing())
            if listing.subpeaks or listing.atlas is not None:
                yield f"{prefix}peaks.csv", partial(clusters, mapped, listing)
    if features._layout is None:
        return
    suffix = file_suffix(features._where)

    def image(mapped: FeatureMap, field: str) -> bytes:
        return _image_bytes(mapped.to_image(field), suffix)

    def of_clusters(pvalues: Host) -> bytes:
        return _image_bytes(features._image(0.0 - np.log10(pvalues), "minus_log10_p"), suffix)

    for (prefix, mapped), field in itertools.product(maps.items(), _MAPS):
        yield f"{prefix}{field}{suffix}", partial(image, mapped, field)
    if features.t is not None:
        yield f"t{suffix}", partial(image, features, "t")
    if features._cluster_pvalue is not None:
        yield f"cluster_minus_log10_p{suffix}", partial(of_clusters, features._cluster_pvalue)


def _tables_and_maps(result: Comparison, listing: Listing, prefix: str) -> Iterator[File]:
    """Yield the files of one test, and those of its pairs and subsets."""
    for name, content in _map_files(result.features, listing) if result.features else ():
        yield prefix + name, content
    for kind, follow_ups in ("pair", result.pairs), ("subset", result.subsets):
        if follow_ups:
            yield f"{prefix}{kind}s.csv", partial(_csv, follow_ups._table())
        for number, (key, follow_up) in enumerate(follow_ups.items(), 1):
            yield from _tables_and_maps(follow_up, listing, prefix + _prefix(kind, number, key))
    if within := {name: a.pairs._table() for name, a in result.subsets.items() if a.pairs}:
        table = {"subset": [name for name, pairs in within.items() for _ in pairs["a"]]}
        for heading in next(iter(within.values())):
            table[heading] = [cell for pairs in within.values() for cell in pairs[heading]]
        yield "subset_pairs.csv", partial(_csv, table)


def _tests(result: Comparison | Terms | ScreenResult) -> dict[str | None, tuple[str, Any]]:
    """Return what has figures of its own, with the prefix of its files. Only terms have names."""
    if not isinstance(result, Terms):
        return {None: ("", result)}
    return {a: (_prefix("term", at, a), test) for at, (a, test) in enumerate(result.items(), 1)}


def _computed(result: Comparison | Terms | ScreenResult, listing: Listing) -> Iterator[File]:
    """Yield all that was computed."""
    if isinstance(result, ScreenResult):
        yield "groups.csv", partial(_csv, result._table)
        return
    if isinstance(result, Terms):
        yield "terms.csv", partial(_csv, result._table())
    for prefix, test in _tests(result).values():
        yield f"{prefix}observations.csv", partial(_csv, test.observations._table())
        yield from _tables_and_maps(test, listing, prefix)


def _json(result: Any) -> tuple[str, bytes]:
    return "result.json", json.dumps(result.to_dict(), indent=2).encode()


def _report(text: str) -> tuple[str, bytes]:
    return "report.html", text.encode(errors="backslashreplace")


def foreseen_files(
    folder: str | os.PathLike[str], tables: Iterable[str], layout: Layout | None
) -> list[str]:
    """Return the files that a result may come to write: its own, and those of the one before."""
    maps = [f"{field}{file_suffix(layout)}" for field in (*_MAPS, "t")] if layout else []
    tables = [*tables, *["clusters"] * bool(layout and layout.is_grid)]
    earlier = listed_files(Path(folder).expanduser())
    return list(dict.fromkeys([*ALWAYS, *(f"{name}.csv" for name in tables), *maps, *earlier]))


@save_result.register
def _save(
    result: Comparison | Terms | ScreenResult,
    folder: str | os.PathLike[str],
    listing: Listing | None = None,
    underlay: Any = None,
) -> None:
    """Write the tables and maps, and only then draw. What fails is named, and loses no more."""
    failures: list[str] = []

    def all_but_figures() -> Iterator[tuple[str, bytes]]:
        for name, make in _computed(result, listing or Listing()):
            try:
                content = make()
            except Exception as error:  # such as a header that an image's library refuses
                failures.append(failure_note(f"The file {name}", error))
            else:
                yield name, content
        yield _json(result)
        yield _report(page(result, {}, failures))

    write_folder(folder, all_but_figures())

    pictures = {}
    files = []
    remarks = []
    for term, (prefix, test) in _tests(result).items():
        drawn = figures(test, underlay)
        pictures[term] = drawn.pictures
        failures += drawn.failures
        remarks += drawn.remarks
        files += [(f"{prefix}figure_{name}", content) for name, content in drawn.files.items()]
    notes = list(dict.fromkeys(failures + remarks))
    write_folder(folder, [*files, _report(page(result, pictures, notes))], adding=True)
    for failure in dict.fromkeys(failures):
        warn(failure, InputWarning)


@save_result.register
def _save_short(result: SampleResult | TailEstimate, folder: str | os.PathLike[str]) -> None:
    write_folder(folder, [_json(result), _report(short_page(result))])
