"""Parquet files."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import counted, import_extra, listing
from gpuwedge._inputs.frames import as_frame
from gpuwedge._inputs.labels import Cells
from gpuwedge._inputs.mixed import as_seconds
from gpuwedge._inputs.names import fold
from gpuwedge._inputs.values import as_real_array
from gpuwedge.io._dataset import Options, decoding, suffix
from gpuwedge.io._grid import Grid
from gpuwedge.io._layout import Table, text_of
from gpuwedge.io._unpacking import check_unpacked

SUFFIXES = (".parquet", ".pq")
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class Parts(NamedTuple):
    """The files of one table, as Spark and Dask write it, and the folder that holds them."""

    folder: Path
    files: list[Path]

    def __str__(self) -> str:
        return str(self.folder)


def parts_of(source: Path | list[Path]) -> Parts | None:
    """Return the parts in a folder or a list, if it has nothing else but markers like _SUCCESS."""

    def shown(entries: Iterable[Path]) -> Iterator[Path]:
        for entry in entries:
            if entry.is_dir() and "=" in entry.name:  # a partition, named COLUMN=VALUE
                yield from shown(entry.iterdir())
            elif entry.name[0] not in "._":
                yield entry

    if isinstance(source, Path) and not source.is_dir():
        return None
    files = sorted(shown(source if isinstance(source, list) else source.iterdir()))
    if not files or any(suffix(file) not in SUFFIXES for file in files):
        return None
    top = Path(os.path.commonpath([file.absolute().parent for file in files]))
    return Parts(source if isinstance(source, Path) else top, files)


def _read_file(path: Path, folder: Path | None, options: Options) -> Any:
    parquet = import_extra("pyarrow.parquet", "io", "Reading Parquet files")
    with decoding(path, "Parquet file"):
        about = parquet.read_metadata(path)
        groups = map(about.row_group, range(about.num_row_groups))
        chunks = [group.column(c) for group in groups for c in range(about.num_columns)]
        size = sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
        check_unpacked(path, size, options.max_unpacked)
        table = parquet.ParquetFile(path).read()
    for partition in path.absolute().parent.relative_to(folder.absolute()).parts if folder else ():
        title, _, value = map(unquote, partition.partition("="))
        if value and table.num_rows and title not in table.schema.names:
            table = table.append_column(title, [[value.replace(_NO_PARTITION, "")] * len(table)])
    return table


def _read_parts(parts: Parts, options: Options) -> Any:
    tables = {file: _read_file(file, parts.folder, options) for file in parts.files}
    tables = {file: table for file, table in tables.items() if len(table)} or tables
    (first, model), *others = tables.items()
    for file, table in others:
        if odd := set(table.schema.names) ^ set(model.schema.names):
            raise ValueError(
                f"{first} and {file} are no parts of one table: only one has "
                f"{listing(sorted(odd))}."
            )
    with decoding(parts.folder, "Parquet table"):
        import pyarrow

        return pyarrow.concat_tables(tables.values(), promote_options="permissive")


def _vectors(name: str, cells: Host) -> Host | None:
    """Return vectors as a matrix, with NaN for an absent one. Lists of text give None."""
    present = [cell is not None for cell in cells]
    try:
        values = as_real_array(name, cells[present])
    except TypeError:
        return None
    if all(present):
        return values
    whole = np.full((len(cells), *values.shape[1:]), np.nan, np.result_type(values, np.float32))
    whole[present] = values
    return whole


def _column(name: str, values: Host, wanted: bool, options: Options) -> Any:
    """Keep numbers and vectors as they are, and write all else as text."""
    if values.dtype == object and wanted:
        first = next((cell for cell in values.flat if cell is not None), None)
        if getattr(first, "ndim", 0) and (vectors := _vectors(name, values)) is not None:
            return vectors
    if values.dtype.kind in "biuf":
        return values
    if values.dtype.kind in "mM" and options.mixed and wanted:
        return as_seconds(values)
    if values.dtype.kind == "M":
        return [cell.replace("NaT", "") for cell in np.datetime_as_string(values, "auto").tolist()]
    return ["" if cell is None else str(cell).strip() for cell in values.tolist()]


def read_parquet(source: Path | Parts, options: Options) -> Table:
    """Read all columns. An index that pandas wrote names the rows."""
    if isinstance(source, Parts):
        path, stored = source.folder, _read_parts(source, options)
    else:
        path, stored = source, _read_file(source, None, options)
    if not stored.num_rows:
        raise ValueError(f"{path} has no rows.")
    with decoding(path, "Parquet file"):
        frame = as_frame(stored)
    assert frame is not None
    columns = []
    for title, values in zip(frame.titles, frame.columns, strict=True):
        passed_over = options.key is not None and fold(title) != fold(options.key)
        wanted = title not in options.columns and not (passed_over and not options.mixed)
        columns.append(_column(f"{path}: column {title!r}", values, wanted, options))
    table = Table(path, frame.titles, columns, range(1, stored.num_rows + 1), [], index=frame.rows)
    if isinstance(source, Parts):
        table.notes.append(f"Joined {counted(len(source.files), 'Parquet part')}.")
    table.categorical = frozenset(map(frame.titles.index, frame.categorical & set(frame.titles)))
    return table


def read_columns(path: Path, options: Options) -> list[Cells]:
    """Read a file as the columns of the CSV file that would hold the same table."""
    table = read_parquet(path, options)
    columns = [Cells([names.title or "", *names.text]) for names in table.index]
    for place, (title, column) in enumerate(zip(table.titles, table.columns, strict=True)):
        cells = ("" if cell == "nan" else cell for cell in text_of(column))
        columns.append(Cells([title, *cells], title, place in table.categorical))
    return columns


def read_cells(path: Path, options: Options) -> Grid:
    """Read the same by rows."""
    grid = Grid(path)
    grid.extend(enumerate(map(list, zip(*read_columns(path, options), strict=True))))
    return grid
