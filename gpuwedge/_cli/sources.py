"""Where the labels, strata and subjects come from: a column of the data, or a file."""

import os
from argparse import Namespace
from dataclasses import replace
from typing import NamedTuple

from gpuwedge.io import _arrays
from gpuwedge.io._dataset import existing, find, suffix
from gpuwedge.io._grid import EXCEL_SUFFIXES
from gpuwedge.io._labels import LabelFile
from gpuwedge.io._options import Options
from gpuwedge.io._patterns import PARTICIPANT
from gpuwedge.io._read import has_columns


class Source(NamedTuple):
    """A column of a file, or of the data itself where there is no file."""

    file: LabelFile | None
    column: str | None


def _split(given: str) -> tuple[str, list[str]] | None:
    """Take FILE:SHEET:COLUMN apart, if it starts with a file. A path may hold colons too."""
    pieces = given.split(":")
    for length in range(len(pieces), 0, -1):
        if os.path.isfile(os.path.expanduser(path := ":".join(pieces[:length]))):
            return path, pieces[length:]
    return None


def file_of(given: str) -> str:
    """Return the file in a flag's value."""
    return found[0] if (found := _split(given)) else given


def _from_file(given: str, column: str | None, reading: Options) -> Source:
    path, parts = _split(given) or (given, [])
    file, key = existing(path), None
    if parts and suffix(file) in _arrays.SUFFIXES:
        key, parts = ":".join(parts), []
    elif parts and suffix(file) in EXCEL_SUFFIXES:
        try:
            opened = LabelFile(file, replace(reading, key=parts[0]))
            return Source(opened, ":".join(parts[1:]) or column)
        except ValueError:  # no sheet has that name, so it is a column's
            if len(parts) > 1:
                raise
    return Source(LabelFile(file, replace(reading, key=key)), ":".join(parts) or column)


def find_sources(flags: Namespace) -> dict[str, Source]:
    """Return the source of the labels, the strata and the subjects, where the flags give one."""
    reading = Options(id=flags.id, encoding=flags.encoding, max_unpacked=flags.max_unpacked)
    sources = {}
    if flags.labels:
        sources["labels"] = _from_file(flags.labels, flags.group, reading)
    elif flags.group:
        sources["labels"] = Source(None, flags.group)
    labels = sources["labels"].file if flags.labels else None
    for name in ("strata", "subjects"):
        if not (given := getattr(flags, name)):
            continue
        if _split(given):
            sources[name] = _from_file(given, None, reading)
        else:
            own = _has_columns(flags) or given == PARTICIPANT
            listed = labels and (find(given, labels.titles) is not None or not own)
            sources[name] = Source(labels if listed else None, given)
    return sources


def _has_columns(flags: Namespace) -> bool:
    return any(map(has_columns, flags.inputs))
