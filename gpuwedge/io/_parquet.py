"""Parquet files."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import import_extra
from gpuwedge._inputs.frames import as_frame
from gpuwedge._inputs.values import as_real_array
from gpuwedge.io._dataset import decoding
from gpuwedge.io._grid import Grid
from gpuwedge.io._layout import Table, text_of
from gpuwedge.io._options import Options
from gpuwedge.io._unpacking import check_unpacked

SUFFIXES = (".parquet", ".pq")


def _column(values: Host) -> Any:
    """Keep numbers and vectors as they are, and write all else as text."""
    if values.dtype.kind in "biuf":
        return values
    return ["" if cell is None else str(cell).strip() for cell in values.tolist()]


def read_parquet(path: Path, options: Options) -> Table:
    """Read all columns. An index that pandas wrote names the rows."""
    parquet = import_extra("pyarrow.parquet", "io", "Reading Parquet files")
    with decoding(path, "Parquet file"):
        about = parquet.read_metadata(path)
        groups = map(about.row_group, range(about.num_row_groups))
        chunks = [group.column(c) for group in groups for c in range(about.num_columns)]
        size = sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
        check_unpacked(path, size, options.max_unpacked)
        frame = as_frame(parquet.read_table(path))
    assert frame is not None
    if not about.num_rows:
        raise ValueError(f"{path} has no rows.")
    columns = []
    for title, values in zip(frame.titles, frame.columns, strict=True):
        has_vectors = values.dtype == object and any(
            getattr(v, "ndim", 0) for v in values[:99].flat
        )
        if has_vectors and title not in options.drop:
            with suppress(TypeError):  # lists of text are refused as text is
                values = as_real_array(f"{path}: column {title!r}", values)
        if options.mixed and values.dtype.kind in "mM":
            values = (values - np.zeros((), values.dtype)) / np.timedelta64(1, "s")
        columns.append(_column(values))
    table = Table(path, frame.titles, columns, range(1, about.num_rows + 1), [], index=frame.rows)
    table.categorical = frozenset(map(frame.titles.index, frame.categorical & set(frame.titles)))
    return table


def read_cells(path: Path, options: Options) -> Grid:
    """Read a file as the cells of the CSV file that would hold the same table."""
    table = read_parquet(path, options)
    columns = [[names.title or "", *names.text] for names in table.index]
    for title, column in zip(table.titles, table.columns, strict=True):
        columns.append([title, *("" if cell == "nan" else cell for cell in text_of(column))])
    grid = Grid(path)
    grid.extend(enumerate(map(list, zip(*columns, strict=True))))
    return grid
