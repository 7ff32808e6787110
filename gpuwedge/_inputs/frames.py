"""The data frames of pandas, polars, Arrow and xarray, as one kind of table."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import listing
from gpuwedge._inputs.names import Names
from gpuwedge._inputs.values import as_real_array, require_float64


class Frame(NamedTuple):
    """Named columns. A column of vectors is a matrix with one vector a row."""

    titles: list[Any]
    columns: list[Host]
    rows: list[Names]
    categorical: frozenset[Any] = frozenset()
    """The columns that are declared to hold categories, whatever their values look like."""
    orders: Mapping[Any, list[Any]] = {}
    """For each of those whose categories are ordered: the categories, from the lowest."""

    def at(self, places: list[int]) -> "Frame":
        """Return some of the columns, in this order."""
        titles, columns = [self.titles[at] for at in places], [self.columns[at] for at in places]
        return self._replace(titles=titles, columns=columns)

    def without(self, titles: list[Any]) -> "Frame":
        """Leave some columns out."""
        return self.at([at for at, title in enumerate(self.titles) if title not in titles])


def library(value: object) -> str:
    """Return the package that defines a value's class, or the class that it derives from."""
    known = ("pandas", "polars", "pyarrow", "xarray", "anndata", "cudf", "dask")
    packages = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    return next((package for package in packages if package in known), packages[0])


def pandas_names(index: Any) -> list[Names]:
    """Return the names in a pandas index, and then those in each of its levels."""
    title = ", ".join(str(title) for title in index.names if title is not None) or None
    values = index.to_numpy()
    names = [Names.of_index(values if values.dtype.kind in "iu" else list(index), title)]
    if index.nlevels > 1:
        names = [replace(names[0], tentative=True)]
        for at, level_title in enumerate(index.names):
            cells = index.get_level_values(at).to_numpy()
            names.append(Names.of(cells, None if level_title is None else str(level_title)))
    return names


def declared_order(column: Any) -> list[Any] | None:
    """Return the categories of an ordered categorical of pandas, from the lowest."""
    kind = getattr(column, "dtype", None)
    return list(kind.categories) if kind is not None and getattr(kind, "ordered", False) else None


def arrow_column(column: Any) -> Host:
    """Return an Arrow column in NumPy. Vectors of one length become a matrix, with no loop."""
    import pyarrow

    if isinstance(column, pyarrow.ChunkedArray):
        column = column.combine_chunks()
    if pyarrow.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    column = getattr(column, "storage", column)  # of an extension type, such as a tensor
    if hasattr(column, "value_lengths") and len(column) and not column.null_count:
        lengths = np.asarray(column.value_lengths())
        if (lengths == lengths[0]).all() and not pyarrow.types.is_map(column.type):
            return arrow_column(column.flatten()).reshape(len(column), -1)
    return column.to_numpy(zero_copy_only=False)


def _from_arrow(table: Any) -> Frame:
    """Pandas stores its index among the columns, and says in the metadata which those are."""
    metadata = table.schema.pandas_metadata or {}
    indexes = metadata.get("index_columns", [])
    coded = frozenset(
        [each.name for each in table.schema if hasattr(each.type, "index_type")]
        + [a["name"] for a in metadata.get("columns", []) if a["pandas_type"] == "categorical"]
    )
    frame = Frame(table.schema.names, [arrow_column(column) for column in table.columns], [], coded)
    for index in indexes:
        if isinstance(index, Mapping):
            numbers = np.arange(index["start"], index["stop"], index["step"])
            if len(numbers) == table.num_rows and (index["name"] or numbers[:1].any()):
                frame.rows.append(Names.of_index(numbers, index["name"]))
        elif index in frame.titles:
            title = None if index.startswith("__index_level_") else index
            frame.rows.append(Names.of_index(frame.columns[frame.titles.index(index)], title))
    return frame.without(indexes)


def _polars_fields(column: Any) -> list[tuple[str, Host]]:
    """Take a column of structs apart, so that its fields go by their names."""
    if not hasattr(column.dtype, "fields"):
        return [(column.name, column.to_numpy())]
    parts = (part.alias(f"{column.name}.{part.name}") for part in column.struct.unnest())
    return [pair for part in parts for pair in _polars_fields(part)]


def as_frame(value: Any) -> Frame | None:
    """Take a data frame apart. Return None for anything else."""
    if isinstance(value, Frame):
        return value
    package, kind = library(value), type(value).__name__
    if package == "pandas" and value.ndim == 2:
        columns = [np.asarray(column) for _, column in value.items()]
        coded = frozenset(title for title, kind in value.dtypes.items() if kind.name == "category")
        orders = {title: order for title, a in value.items() if (order := declared_order(a))}
        return Frame(list(value.columns), columns, pandas_names(value.index), coded, orders)
    if package == "polars" and kind in ("DataFrame", "LazyFrame"):
        fields = [pair for column in value.lazy().collect() for pair in _polars_fields(column)]
        return Frame([title for title, _ in fields], [column for _, column in fields], [])
    if package == "polars" and kind == "Series" and hasattr(value.dtype, "fields"):
        return as_frame(value.struct.unnest())
    if package == "pyarrow" and hasattr(value, "schema"):
        return _from_arrow(value)
    if package == "xarray" and kind == "Dataset" and len(value.sizes) == 1:
        return as_frame(value.to_dataframe()[list(value.data_vars)])
    if package in ("cudf", "dask") and kind == "DataFrame":
        return as_frame(value.to_pandas() if package == "cudf" else value.compute())
    if isinstance(value, np.ndarray) and value.dtype.names and value.ndim == 1:
        return Frame(list(value.dtype.names), [value[title] for title in value.dtype.names], [])
    if hasattr(value, "columns") and hasattr(value, "__getitem__"):
        titles = list(value.columns)
        return Frame(titles, [np.asarray(value[title]) for title in titles], [])
    return None


def refuse_repeats(name: str, titles: list[Any]) -> None:
    """Raise if two columns have one name."""
    if repeated := [title for title, times in Counter(titles).items() if times > 1]:
        raise ValueError(f"{name} has several columns named {listing(repeated)}. Rename them.")


def frame_values(name: str, frame: Frame) -> tuple[Host, list[Any]]:
    """Return a frame's numbers as one matrix, and the name of each of its columns."""
    refuse_repeats(name, frame.titles)
    if not frame.columns:
        raise ValueError(f"{name} has no features: it has no columns.")
    blocks, features, refused = [], [], {}
    for title, column in zip(frame.titles, frame.columns, strict=True):
        try:
            block = as_real_array(f"Column {title!r} of {name}", column)
        except TypeError as error:
            refused[title] = error
            continue
        require_float64(f"Column {title!r} of {name}", [block])
        if block.ndim == 1:
            features.append(title)
        else:
            features += [f"{title}[{at}]" for at in range(block[0].size)]
        blocks.append(block.reshape(len(block), -1) if len(block) else block)
    if refused:
        first, *others = refused
        more = f" These columns are no numbers either: {listing(others, 50)}." if others else ""
        raise TypeError(f"{refused[first]}{more}")
    return np.column_stack(blocks), features
