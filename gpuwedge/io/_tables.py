"""Tables of features, one observation a row."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import import_extra, listing, warn
from gpuwedge.io._dataset import Dataset, counted, decoding, find, suffix
from gpuwedge.io._grid import EXCEL_SUFFIXES, TEXT_SUFFIXES, Dialect, read_grid
from gpuwedge.io._layout import Table, find_table
from gpuwedge.io._numbers import decimal_mark, parse_all

_PARQUET_SUFFIXES = (".parquet", ".pq")
SUFFIXES = (*TEXT_SUFFIXES, *EXCEL_SUFFIXES, *_PARQUET_SUFFIXES)

_INDEX = re.compile(r"|Unnamed: 0(\.\d+)?|\.\.\.1|__index_level_\d+__")  # as pandas and R name it
_ABSENT = ("", "NA", "NaN", "nan", "N/A", "#N/A", "<NA>", "NULL")  # "none" may well be a group


def _parquet(path: Path) -> Table:
    parquet = import_extra("pyarrow.parquet", "io", "Reading Parquet files")
    with decoding(path, "Parquet file"):
        table = parquet.read_table(path)
    columns: list[Any] = []
    for column in table.columns:
        if (values := column.to_numpy()).dtype.kind not in "biuf":
            values = ["" if cell is None else str(cell).strip() for cell in column.to_pylist()]
        columns.append(values)
    return Table(path, table.column_names, columns, range(1, table.num_rows + 1), [])


def _text(column: Any) -> list[str]:
    return column if isinstance(column, list) else list(map(str, column.tolist()))


def _is_running(values: Host) -> bool:
    """Tell whether whole numbers count up or down, perhaps shuffled or starting over."""
    if len(values) < 6 or (values != np.round(values)).any():
        return False
    steps = np.diff(values)
    if (steps > 0).all() or (steps < 0).all() or np.mean(steps == 1) > 0.8:
        return True
    return bool((np.diff(np.sort(values)) == 1).all())


def _place(table: Table, names: list[str], name: str) -> int | None:
    place = find(name, names)
    if place is None and table.header is None and name.isdigit():
        return find(f"column {name}", names)
    return place


def _no_column(table: Table, names: list[str], name: str) -> ValueError:
    hint = "" if table.header else " It has no header, so give a column's number, from 1."
    notes = "".join(f" {note}" for note in table.notes)
    return ValueError(
        f"{table.path} has no column {name!r}; it has {listing(names, 20)}.{hint}{notes}"
    )


def _numbers(table: Table, name: str, column: Any, decimal: str) -> Host:
    if not isinstance(column, list):
        return column.astype(np.float64)
    values, text = parse_all(column, decimal)
    if text:
        raise ValueError(
            f"{table.path}: column {name!r} holds text ({column[text[0]]!r:.40} in line "
            f"{table.lines[text[0]]}). If it is no feature, leave it out with --drop {name!r}."
        )
    return values


def read_table(
    path: Path, dialect: Dialect, drop: Sequence[str], keep: Sequence[str], drop_incomplete: bool
) -> Dataset:
    """Read the features of a table, and the columns in ``keep`` as text."""
    if suffix(path) in _PARQUET_SUFFIXES:
        table = _parquet(path)
    else:
        table = find_table(read_grid(path, dialect), dialect, [*drop, *keep])
    header, notes = table.header or [""] * len(table.columns), table.notes
    names = [name or f"column {place}" for place, name in enumerate(header, 1)]
    places = {}
    for name in [*keep, *drop]:
        if (place := _place(table, names, name)) is None:
            raise _no_column(table, names, name)
        places[name] = place
    kept = {name: _text(table.columns[places[name]]) for name in keep}
    free = [c for c in range(len(names)) if c not in places.values()]
    free = [c for c in free if header[c] or any(_text(table.columns[c]))]
    index = [
        c for c in free if table.header and _INDEX.fullmatch(header[c]) and (header[c] or not c)
    ]
    free = [c for c in free if c not in index]
    if index:
        notes.append("Left out the unnamed index column.")
    if drop:
        notes.append(f"Left out {listing(names[places[name]] for name in drop)}.")
    if not free:
        raise ValueError(f"{path} has no feature columns left.")
    if repeated := [name for name, times in Counter(names[c] for c in free).items() if times > 1]:
        raise ValueError(f"{path} has several columns named {listing(repeated)}. Rename them.")
    texts = (table.columns[c] for c in free if isinstance(table.columns[c], list))
    decimal = dialect.decimal or decimal_mark(path, texts, table.delimiter)
    values = np.column_stack([_numbers(table, names[c], table.columns[c], decimal) for c in free])
    gaps = np.column_stack([~np.isfinite(values), *(np.isin(kept[name], _ABSENT) for name in kept)])
    if gaps.any() and not drop_incomplete:
        row, column = np.argwhere(gaps)[0]
        name = [*(names[c] for c in free), *kept][column]
        other = f", or the column with --drop {name!r}" if column < len(free) else ""
        raise ValueError(
            f"{path}: column {name!r} is empty or not finite in line {table.lines[row]}. Leave out "
            f"such rows with --drop-incomplete{other}."
        )
    rows = np.flatnonzero(~gaps.any(axis=1)).tolist()
    if not rows:
        raise ValueError(f"{path} has no complete row.")
    if len(rows) < len(values):
        notes.append(f"Left out {counted(len(values) - len(rows), 'incomplete row')}.")
        values = values[rows]
    for c, column in zip(free, values.T, strict=True):
        if _is_running(column):
            warn(
                f"{path}: column {names[c]!r} looks like a running number. As a feature it would "
                f"leak the groups and give a false result: leave it out with --drop {names[c]!r}."
            )
    row_names = _text(table.columns[index[0]]) if index else None
    return Dataset(
        values,
        features=tuple(names[c] for c in free) if table.header else None,
        names=None if row_names is None else tuple(row_names[row] for row in rows),
        kept={name: [cells[row] for row in rows] for name, cells in kept.items()},
        notes=tuple(notes),
    )
