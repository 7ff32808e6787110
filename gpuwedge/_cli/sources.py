"""Where the flags say that the rows' labels, strata and other values are."""

import os
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from gpuwedge._core.messages import listing
from gpuwedge._inputs.columns import COVARIATE
from gpuwedge._inputs.crossing import strata_roles
from gpuwedge._inputs.formula import read_formula
from gpuwedge._inputs.names import Names
from gpuwedge._inputs.roles import unused_role
from gpuwedge.io import _arrays
from gpuwedge.io._cohort import PARTICIPANT
from gpuwedge.io._dataset import Options, existing, suffix
from gpuwedge.io._grid import EXCEL_SUFFIXES
from gpuwedge.io._labels import LabelFile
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
    return split[0] if (split := _split(given)) else given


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
    allowed_values: dict[str, list[str]] = {}
    for condition in flags.where or ():
        column, sign, value = condition.partition("=")
        if not (column and sign):
            raise ValueError(f"--where needs COLUMN=VALUE; got {condition!r}.")
        allowed_values.setdefault(column, []).append(value)
    return allowed_values


def has_groups(flags: Namespace) -> bool:
    """Tell whether a command compares groups."""
    return flags.command in ("test", "compare", "screen") and flags.against is None


def find_sources(flags: Namespace) -> dict[str, Source]:
    """Return the source of the labels and of the rows' other values, where the flags give one."""
    reading = Options(id=flags.id, encoding=flags.encoding, max_unpacked=flags.max_unpacked)
    sources = {}
    table = (
        _from_file(flags.labels, flags.group, reading)
        if flags.labels
        else Source(None, flags.group)
    )
    if has_groups(flags) and (flags.labels or flags.group):
        sources["labels"] = table
    labels = table.file
    wanted = {name: getattr(flags, name) for name in ("outcome", "subjects", "by")}
    wanted = strata_roles(flags.strata or []) | wanted
    for given in dict.fromkeys(flags.covariates or ()):
        name = given.rpartition(":")[2] if _split(given) else given
        wanted[unused_role(COVARIATE + name, wanted)] = given

    # These name columns, even where a file has the same name.
    variables = read_formula(flags.formula).variables if flags.formula else ()
    columns = {COVARIATE + name: name for name in variables}
    columns |= {WHERE + column: column for column in conditions(flags)}
    for name, given in (wanted | columns).items():
        if not given:
            continue
        if name not in columns and _split(given):
            sources[name] = _from_file(given, None, reading)
        else:
            data_has_columns = _has_columns(flags) or given == PARTICIPANT
            by_number = given.isdigit() and (flags.group or "").isdigit()
            listed = labels and (labels.has_heading(given) or by_number or not data_has_columns)
            sources[name] = Source(labels if listed else None, given)
    return sources


def _has_columns(flags: Namespace) -> bool:
    return any(map(has_columns, flags.inputs))


def through_subjects(sources: dict[str, Source], flags: Namespace) -> dict[str, Source] | None:
    """Where a sheet has one row for each subject, look for the rows' subjects in the data."""
    for role in "subjects", "strata":
        file, column = sources.get(role, Source(None, None))
        if file and column and _has_columns(flags) and file.names_its_rows(column):
            return sources | {role: Source(None, column)}
    return None


def with_all_covariates(
    sources: dict[str, Source], size: int, rows: list[Names], by_order: bool
) -> dict[str, Source]:
    """Make a covariate of each column of values, in a file of which no column was named."""
    expanded: dict[str, Source] = {}
    for role, (file, column) in sources.items():
        is_whole_file = file and column is None and role.startswith(COVARIATE)
        columns = file.columns_of_values(size, rows, by_order) if file and is_whole_file else []
        if len(columns) < 2:
            expanded[role] = Source(file, column)
            continue
        for title in columns:
            expanded[unused_role(COVARIATE + title, {**sources, **expanded})] = Source(file, title)
    return expanded


def unused_columns(sources: dict[str, Source]) -> list[str]:
    """Name the columns of each file that gave no value, and named no row."""
    unused: dict[Path, list[str]] = {}
    for file in filter(None, (source.file for source in sources.values())):
        of_others = unused.get(file.path, file.unused)
        unused[file.path] = [title for title in file.unused if title in of_others]
    return [
        f"Did not use the column{'s' * (len(titles) > 1)} {listing(titles, 20)} of "
        f"{path.as_posix()}."
        for path, titles in unused.items()
        if titles
    ]
