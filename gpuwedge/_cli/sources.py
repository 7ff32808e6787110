"""Where the labels, strata and subjects come from: a column of the data, or a file."""

import os
from argparse import Namespace
from dataclasses import replace
from typing import NamedTuple

from gpuwedge._inputs.columns import COVARIATE
from gpuwedge.io import _arrays
from gpuwedge.io._dataset import existing, find, suffix
from gpuwedge.io._grid import EXCEL_SUFFIXES
from gpuwedge.io._labels import LabelFile
from gpuwedge.io._options import Options
from gpuwedge.io._patterns import PARTICIPANT
from gpuwedge.io._read import has_columns

WHERE = "where "
"""Starts the name under which a column of --where is joined."""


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


def conditions(flags: Namespace) -> dict[str, list[str]]:
    """Return the values that --where allows in each column."""
    found: dict[str, list[str]] = {}
    for condition in flags.where or ():
        column, sign, value = condition.partition("=")
        if not (column and sign):
            raise ValueError(f"--where needs COLUMN=VALUE; got {condition!r}.")
        found.setdefault(column, []).append(value)
    return found


def find_sources(flags: Namespace) -> dict[str, Source]:
    """Return the source of the labels and of the rows' other values, where the flags give one."""
    reading = Options(id=flags.id, encoding=flags.encoding, max_unpacked=flags.max_unpacked)
    sources = {}
    if flags.labels:
        sources["labels"] = _from_file(flags.labels, flags.group, reading)
    elif flags.group:
        sources["labels"] = Source(None, flags.group)
    labels = sources["labels"].file if flags.labels else None
    wanted = {name: getattr(flags, name) for name in ("strata", "subjects", "by")}
    for given in flags.covariates or ():
        wanted[COVARIATE + (given.rpartition(":")[2] if _split(given) else given)] = given
    wanted |= {WHERE + column: column for column in conditions(flags)}
    for name, given in wanted.items():
        if not given:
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
