"""Any container of observations, taken apart in one place. AnnData itself is not imported."""

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Array, is_sparse, sparse_on_host, take_rows, to_host
from gpuwedge._core.files import copy_into, roomy_empty
from gpuwedge._core.messages import listing
from gpuwedge._inputs.frames import (
    arrow_column,
    as_frame,
    frame_values,
    library,
    pandas_names,
)
from gpuwedge._inputs.layout import Layout
from gpuwedge._inputs.names import Names, reordering
from gpuwedge._inputs.values import as_real_array

_OF_ONE_OBSERVATION = r"\.(nii|gii|mg[hz]|hdr|img|png|jpe?g|tiff?|npy)(\.gz)?$"


def is_annotated(value: object) -> bool:
    """Tell an AnnData from all else, the views of its own arrays included."""
    return library(value) == "anndata" and hasattr(value, "obs")


def _matrices(data: Any) -> list[str]:
    """Name each matrix that has a row for each cell."""
    if data.isbacked and not data.file.is_open:
        data.file.open()
    has_x = "X" in data.file._file if data.isbacked else data.X is not None
    layers = [f"layers/{name}" for name in data.layers if name is not None]
    return (
        ["X"] * has_x
        + layers
        + [f"obsm/{name}" for name in data.obsm]
        + ["raw"] * (data.raw is not None)
    )


def choose_matrix(name: str, data: Any, key: str | None) -> tuple[str, list[str]]:
    """Return the matrix that a key means, and the others."""
    offered, wanted = _matrices(data), key or "X"
    matches = (
        [wanted] if wanted in offered else [m for m in offered if m.partition("/")[2] == wanted]
    )
    if len(matches) != 1:
        raise ValueError(
            f"{name} has {'several matrices named' if matches else 'no matrix'} {wanted!r}. Choose "
            f"one of {listing(offered, 20) or '(none)'} with --key, or gw.io.read(data, key=...)."
        )
    return matches[0], [other for other in offered if other != matches[0]]


def _loaded(matrix: Any) -> Array:
    if hasattr(matrix, "to_memory"):  # sparse, in a file
        matrix = matrix.to_memory()
    if is_sparse(matrix := sparse_on_host(matrix)):
        from scipy import sparse

        matrix.check_format()  # SciPy trusts the stored indices
        return sparse.csr_array(matrix)
    if library(matrix) in ("h5py", "zarr"):
        return copy_into(roomy_empty(matrix.shape, matrix.dtype), matrix)
    return np.asarray(matrix) if isinstance(matrix, np.ndarray) else matrix


def read_matrix(data: Any, which: str) -> tuple[Array, list[str] | None]:
    """Return one matrix, and the names of its columns if it has any."""
    kind, _, key = which.partition("/")
    if kind == "obsm":
        entry = data.obsm[key]
        return (
            (entry.to_numpy(), list(map(str, entry.columns)))
            if hasattr(entry, "columns")
            else (_loaded(entry), None)
        )
    holder = data.raw if kind == "raw" else data
    return _loaded(data.layers[key] if key else holder.X), list(map(str, holder.var_names))


def cell_names(data: Any) -> Names:
    """Return the names of the cells. Without any, AnnData writes their numbers as text."""
    names = list(map(str, data.obs_names))
    counting = all(name == str(number) for number, name in enumerate(names))
    return Names.of(names, data.obs_names.name, counting=counting)


def matrix_note(name: str, which: str, others: list[str]) -> str:
    """Say which matrix was used."""
    choice = f" --key (key= of gw.io.read) picks another: {listing(others, 6)}." if others else ""
    return f"Used the matrix {which!r} of {name}.{choice}"


def annotations_of(data: Any) -> dict[Any, Any]:
    """Return the columns of ``obs``. A lazy AnnData has them on disk."""
    return dict((data.obs.to_memory() if hasattr(data.obs, "to_memory") else data.obs).items())


def basis_of(data: Any, which: str) -> tuple[str, bytes | None] | None:
    """Tell the axes of an embedding apart from those of another. Other matrices give None."""
    if not which.startswith("obsm/"):
        return None
    if "PCs" not in data.varm or "pca" not in which.lower():
        return which, None
    return which, hashlib.sha256(to_host(data.varm["PCs"]).astype(np.float32).tobytes()).digest()


@dataclass(frozen=True)
class Axis:
    """What a container knows of one axis of its observations."""

    title: Any = None
    """The name of the axis itself, as xarray has it."""
    names: Sequence[Any] | None = None
    """The name of each entry, such as the headings of a table's columns."""


@dataclass(frozen=True)
class Observations:
    """Real numbers with one observation for each index of the first axis, and their names.

    No value is masked or missing: `unpack` refuses those, with their place.
    """

    values: Array
    rows: list[Names] = field(default_factory=list)
    """Each column that may name the rows."""
    axes: tuple[Axis, ...] = ()
    """Every axis, the first included. Empty where the container names none."""
    annotations: Mapping[Any, Any] = field(default_factory=dict)
    """Columns that are no features, such as an AnnData's ``obs``."""
    categories: Mapping[Any, Sequence[Any]] = field(default_factory=dict)
    """For each feature that holds codes, by its name or place: the categories of those codes."""
    notes: tuple[str, ...] = ()
    """What the result should say of how the values were read."""
    basis: tuple[str, bytes | None] | None = None
    """For an embedding, such as principal components: its name, and a digest of its loadings."""
    layout: Layout | None = None
    """Where the features lie, if a reader has masked them or knows their geometry."""
    titles: Sequence[str] | None = None
    """Where a table has no header: each feature's column in the file, as "column 3"."""
    is_logged: bool = False
    """Its AnnData says that the values are logarithms."""

    @property
    def features(self) -> Sequence[Any] | None:
        """The names of the features, if they lie along one axis."""
        return self.axes[1].names if len(self.axes) == 2 else None

    @property
    def is_table(self) -> bool:
        """Whether its columns may hold anything. Those of an AnnData are all genes or the like."""
        return isinstance(self.values, np.ndarray) and not self.notes

    @classmethod
    def of_table(
        cls, values: Array, rows: list[Names], features: Sequence[Any] | None
    ) -> "Observations":
        return cls(values, rows, () if features is None else (Axis(), Axis(None, features)))


def is_container(value: Any) -> bool:
    """Tell a container of named numbers that is no data frame."""
    of_xarray = library(value) == "xarray" and hasattr(value, "variable")
    is_read = isinstance(value, Observations) or hasattr(value, "_observations")
    return is_read or is_annotated(value) or (of_xarray and value.dtype.kind in "biuf")


def is_image(value: object) -> bool:
    """Tell an image of nibabel, or nilearn's of a surface."""
    is_of_nibabel = hasattr(value, "to_filename") and hasattr(value, "header")
    return is_of_nibabel or type(value).__name__ == "SurfaceImage"


def is_scans(value: Any) -> bool:
    """Tell an image of nibabel, and a sequence of those or of pictures' paths."""
    is_column = getattr(value, "ndim", None) == 1 or type(value).__name__ == "Series"
    holds_objects = is_column and getattr(value.dtype, "kind", "O") in "OUT"
    if holds_objects or isinstance(value, list | tuple):
        first = next(iter(value), None)
        is_path = isinstance(first, str) and re.search(_OF_ONE_OBSERVATION, first.lower())
        return bool(is_path) or isinstance(first, os.PathLike) or is_image(first)
    return is_image(value)


def columns_of_scans(value: Any) -> list[Any]:
    """Return the titles of those of a data frame's columns that hold scans or their paths."""
    is_pandas = library(value) == "pandas" and value.ndim == 2 if hasattr(value, "ndim") else False
    kinds = zip(value.columns, value.dtypes, strict=True) if is_pandas else ()
    return [title for title, dtype in kinds if dtype.kind in "OUT" and is_scans(value[title])]


def unpack(name: str, value: Any) -> Observations:
    """Return the values of a container, with the names of its rows and features."""
    if isinstance(value, Observations):
        return value
    if hasattr(value, "_observations"):  # a file that gpuwedge.io has read
        table = value._observations()
        return replace(table, values=as_real_array(name, table.values))
    if is_annotated(value):
        return of_annotated(name, value)
    if (frame := as_frame(value)) is not None:
        values, features = frame_values(name, frame)
        return Observations.of_table(values, frame.rows, features)
    package = library(value)
    if package == "xarray":
        return _from_xarray(name, value)
    if package == "pandas" and hasattr(value, "index"):
        return Observations(as_real_array(name, np.asarray(value)), pandas_names(value.index))
    if package == "pyarrow":
        value = arrow_column(value)
    elif package == "polars":
        value = value.to_numpy()
    elif isinstance(value, list | tuple) and any(map(_has_names, value)):
        return _from_named_rows(name, value)
    return Observations(as_real_array(name, value))


def of_annotated(name: str, data: Any, key: str | None = None) -> Observations:
    """Return one matrix of an AnnData, by default X."""
    which, others = choose_matrix(name, data, key)
    values, features = read_matrix(data, which)
    table = Observations.of_table(as_real_array(name, values), [cell_names(data)], features)
    notes = (matrix_note(name, which, others),)
    return replace(
        table,
        annotations=annotations_of(data),
        notes=notes,
        basis=basis_of(data, which),
        is_logged=which == "X" and "log1p" in data.uns,
    )


def _from_xarray(name: str, array: Any) -> Observations:
    if not hasattr(array, "variable"):
        raise TypeError(f"{name} is an xarray Dataset. Pass one variable, or use to_dataarray().")
    axes = tuple(
        Axis(title, list(array.indexes[title]) if title in array.indexes else None)
        for title in array.dims
    )
    return _with_rows(Observations(as_real_array(name, array.data), [], axes))


def _with_rows(table: Observations) -> Observations:
    """Name the rows by the coordinate of the first axis."""
    first = table.axes[0]
    rows = [] if first.names is None else [Names.of_index(np.array(first.names), first.title)]
    return replace(table, rows=rows)


def _has_names(row: object) -> bool:
    if isinstance(row, int | float | list | np.ndarray):
        return False
    labelled = library(row) in ("pandas", "xarray") and np.ndim(row) > 0  # type: ignore[arg-type]
    return labelled or isinstance(row, Mapping) or hasattr(row, "_fields")


def _one_row(name: str, row: Any) -> Observations:
    """Return a single observation as a sample of one."""
    if hasattr(row, "_fields"):
        row = dict(zip(row._fields, row, strict=True))
    if isinstance(row, Mapping):
        return Observations.of_table(as_real_array(name, [list(row.values())]), [], list(row))
    if library(row) == "pandas":
        axes = [Axis(None, list(axis)) for axis in row.axes]
        return Observations(as_real_array(name, row.to_numpy()[None]), [], (Axis(), *axes))
    unpacked = unpack(name, row)
    return Observations(
        unpacked.values[None], [], (Axis(), *unpacked.axes) if unpacked.axes else ()
    )


def _from_named_rows(name: str, items: Sequence[Any]) -> Observations:
    rows = align({f"row {at} of {name}": _one_row(name, row) for at, row in enumerate(items)})
    values = as_real_array(name, [row.values[0] for row in rows.values()])
    axes = next(row.axes for row in rows.values() if row.axes)
    # A Series taken from a frame is named after its row. Names that repeat are something else.
    names = [row.name if library(row) == "pandas" and row.ndim == 1 else None for row in items]
    named = None not in names and len(set(names)) == len(names)
    return Observations(values, [Names.of_index(np.array(names))] if named else [], axes)


def align(samples: Mapping[str, Observations]) -> dict[str, Observations]:
    """Put each sample's axes and features in the order of the first that names them."""
    aligned = dict(samples)
    named = [name for name, sample in samples.items() if sample.axes]
    for name in named[1:]:
        aligned[name] = _aligned(f"{named[0]} and {name}", samples[name], samples[named[0]])
    return aligned


def _aligned(both: str, sample: Observations, model: Observations) -> Observations:
    if len(sample.axes) != len(model.axes):
        return sample  # nothing says how their axes correspond
    given_titles, wanted = ([axis.title for axis in each.axes] for each in (sample, model))
    if (
        given_titles[1:] != wanted[1:]
        and None not in wanted[1:]
        and set(wanted[1:]) <= set(given_titles)
    ):
        order = [given_titles.index(title) for title in wanted[1:]]
        order = [*(at for at in range(len(given_titles)) if at not in order), *order]
        values = sample.values.transpose(order)
        sample = _with_rows(Observations(values, [], tuple(sample.axes[at] for at in order)))
    elif (
        None not in given_titles[1:]
        and given_titles[1:] != wanted[1:]
        and set(given_titles[1:]) & set(wanted)
    ):
        raise ValueError(f"{both} must have the same dimensions; got {wanted} and {given_titles}.")
    values = sample.values
    for at, (axis, first) in list(enumerate(zip(sample.axes, model.axes, strict=True)))[1:]:
        if axis.names is not None and first.names is not None:
            kind = "columns" if axis.title is None else f"coordinates of {axis.title!r}"
            places = reordering(f"{both} must have the same {kind}", axis.names, first.names)
            values = values if places is None else take_along(values, places, at)
    return replace(sample, values=values, axes=(sample.axes[0], *model.axes[1:]))


def take_along(values: Array, places: list[int], axis: int) -> Array:
    """Return the entries of one axis in a new order."""
    if is_sparse(values):
        values = values.tocsr()
    elif not axis:
        return take_rows(values, np.array(places))
    return values[(slice(None),) * axis + (np.array(places),)]


def unpack_square(name: str, value: Any) -> Observations:
    """Unpack a table of pairs, such as distances. Its columns are put in the order of its rows."""
    if hasattr(value, "ids") and hasattr(value, "condensed_form"):  # scikit-bio's
        return Observations(as_real_array(name, value.data), [Names.of(value.ids)])
    frame = as_frame(value)
    if frame is not None and frame.columns and len(frame.columns) == len(frame.columns[0]) + 1:
        down = Names.of(frame.columns[0], str(frame.titles[0]))  # where there is no index
        values, across = frame_values(name, frame.without(frame.titles[:1]))
        table = Observations.of_table(values, [down], across)
    else:
        table = unpack(name, value)
    if table.features is None or len(table.features) != table.values.shape[0]:
        return table
    columns = Names.of_index(np.array(table.features))
    if not table.rows:
        made_up = all(title.startswith("column_") for title in columns.text)  # by polars
        return table if made_up else replace(table, rows=[columns])
    rows = table.rows[0]
    if not set(rows.text) & set(columns.text) or rows.equals(columns):
        return replace(table, rows=[columns]) if rows.counting else table
    if (rows.counting or columns.counting) and set(rows.text) != set(columns.text):
        return replace(table, rows=[columns]) if rows.counting else table
    what = f"The rows and the columns of {name} must have the same names"
    places = reordering(what, columns.text, rows.text)
    return replace(table, values=take_along(table.values, places or [], 1))
