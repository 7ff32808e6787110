"""Pooled observations that are read a block at a time, and never copied as a whole."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import array_api_compat
import numpy as np

from gpuwedge._core.arrays import (
    Array,
    Host,
    Index,
    cast,
    computed,
    device_kind,
    groups_of,
    is_foreign,
    is_lazy,
    is_sparse,
    namespace,
    on_device_of,
    spans,
    take_rows,
    to_host,
)
from gpuwedge._core.files import copy_of_rows
from gpuwedge._core.run import is_out_of_memory
from gpuwedge._inputs.containers import align, is_container, unpack
from gpuwedge._inputs.frames import as_frame, library, pandas_names, refuse_repeats
from gpuwedge._inputs.names import Names, pool, reordering
from gpuwedge._inputs.values import refuse_masked, require_float64

ALL = slice(None)
Outcome = TypeVar("Outcome")


class Numbered(str):
    """The name that a table without a header gives a column, such as "column 3"."""


class Rows:
    """Samples stacked one under another.

    A part is a CSR array or a dense array of any namespace, with one observation a row. It keeps
    further axes only where flattening them would copy a memory-mapped file.
    """

    def __init__(
        self,
        parts: Sequence[Array],
        names: Sequence[str],
        columns: Sequence[Any] | None = None,
        numbers: Sequence[Host] | None = None,
        places: Host | None = None,
    ) -> None:
        self.places = places
        """Where features were left out: the place of each column among the owner's features."""
        self._numbers = numbers  # where the parts are cut from larger samples: their rows there
        self.parts = tuple(parts)
        self.names = tuple(names)
        self.columns = columns
        self.starts = np.cumsum([0, *(part.shape[0] for part in parts)])
        self.n = int(self.starts[-1])
        self.d = math.prod(parts[0].shape[1:])
        self.whole = parts[0] if len(parts) == 1 else None
        """All rows as one array, if the parts are cut from one."""

    @property
    def foreign(self) -> Array | None:
        """A part that shows the namespace and device, unless those are NumPy's."""
        return self.parts[0] if is_foreign(self.parts[0]) else None

    @property
    def is_sparse(self) -> bool:
        """Whether all parts are sparse."""
        return all(map(is_sparse, self.parts))

    @property
    def stored(self) -> int:
        """The values that sparse parts store."""
        return sum(part.nnz for part in self.parts)

    def sparse(self, span: slice | None = None) -> Any:
        """Return sparse parts as one CSR array; or a stretch of their rows, in float64."""
        from scipy import sparse

        parts = self.parts
        if span is not None:
            parts = tuple(
                part[stretch].astype(np.float64) for part, stretch in self._stretches(span)
            )
        return parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")

    def _stretches(self, span: slice) -> list[tuple[Array, slice]]:
        """Return the parts that a stretch of rows meets, and its rows in each."""
        starts = self.starts.tolist()
        return [
            (part, slice(max(span.start - a, 0), min(span.stop, b) - a))
            for part, a, b in zip(self.parts, starts, starts[1:], strict=False)
            if span.start < b and a < span.stop
        ]

    def part_of(self, rows: Host) -> Host:
        """Return the part that holds each row."""
        return np.searchsorted(self.starts, rows, side="right") - 1

    def describe_row(self, row: int) -> str:
        """Name a pooled row as its owner knows it."""
        part = int(self.part_of(np.asarray(row)))
        return f"row {self.numbers(part)[row - self.starts[part]]} of {self.names[part]}"

    def numbers(self, part: int) -> Host:
        """Return the number that each row of a part has in its owner's sample."""
        return self._numbers[part] if self._numbers else np.arange(self.parts[part].shape[0])

    def subset(self, rows: Host) -> "Rows":
        """Return a copy of some rows, in the given order."""
        stretches = np.split(rows, np.flatnonzero(np.diff(self.part_of(rows))) + 1)
        owners = [int(self.part_of(stretch[0])) for stretch in stretches]
        chosen = [
            (p, part_rows - self.starts[p]) for p, part_rows in zip(owners, stretches, strict=True)
        ]
        parts = self.visit(
            lambda rows: [copy_of_rows(rows.parts[p], part_rows) for p, part_rows in chosen]
        )
        numbers = [self.numbers(p)[part_rows] for p, part_rows in chosen]
        return Rows(parts, [self.names[p] for p, _ in chosen], self.columns, numbers, self.places)

    def with_values(self, values: Array) -> "Rows":
        """Return the same samples with other values, which have all of their owner's features."""
        parts = [values[start:stop] for start, stop in pairwise(self.starts.tolist())]
        rows = Rows(parts if len(parts) > 1 else [values], self.names, self.columns, self._numbers)
        rows.whole = values
        return rows

    def with_parts(self, convert: Callable[[Array], Array]) -> "Rows":
        """Return the same rows in arrays of another kind."""
        parts = list(map(convert, self.parts))
        return Rows(parts, self.names, self.columns, self._numbers, self.places)

    def on_host(self) -> "Rows":
        """Return the same rows on the host. A device needs no free memory for that."""
        return self if self.foreign is None else self.with_parts(to_host)

    def read(self, span: slice) -> Host:
        """Return a stretch of rows on the host."""
        if self.foreign is None:
            return self.take(span)
        pieces = [to_host(part[stretch, ...]) for part, stretch in self._stretches(span)]
        return _join([_take(piece, ALL, ALL) for piece in pieces])

    def visit(self, job: Callable[["Rows"], Outcome]) -> Outcome:
        """Run a small job where the rows are; or on the host, if their GPU has no room for it."""
        try:
            with on_device_of(self.foreign):
                return job(self)
        except (MemoryError, RuntimeError) as error:
            if device_kind(self.foreign) != "cuda" or not is_out_of_memory(error):
                raise
        return job(self.on_host())

    def describe_column(self, column: int) -> str:
        """Name a feature for an error: by its name, or by its index."""
        place = column if self.places is None else int(self.places[column])
        if self.columns is None:
            return f"column {place}"
        name = self.columns[place]
        return name if isinstance(name, Numbered) else f"column {name!r}"

    def name_column(self, column: int) -> str:
        """Name a feature for advice. Numbers count from 1, as --drop does."""
        if self.columns is not None:
            return self.describe_column(column)
        place = column if self.places is None else int(self.places[column])
        return f"column {place + 1} (counting from 1)"

    def take(self, index: Index, columns: slice = ALL) -> Array:
        """Return the chosen rows and columns as a dense block in the parts' own namespace."""
        if self.whole is not None:
            return _take(self.whole, index, columns)
        if isinstance(index, slice):
            return _join(
                [_take(part, stretch, columns) for part, stretch in self._stretches(index)]
            )
        chosen = list(groups_of(self.part_of(index)))
        block = _join(
            [_take(self.parts[p], index[where] - self.starts[p], columns) for p, where in chosen]
        )
        order = np.concatenate([where for _, where in chosen])
        return block if (np.diff(order) > 0).all() else take_rows(block, np.argsort(order))


def is_plain(block: Array) -> bool:
    """Tell whether kernels can read this dtype."""
    if not isinstance(block.dtype, np.dtype):
        return True
    kind, size = block.dtype.kind, block.dtype.itemsize
    return bool(block.dtype.isnative) and (kind in "iu" or (kind == "f" and size in (4, 8)))


def _take(part: Array, index: Index, columns: slice) -> Array:
    block = _read(part, index, columns)
    if is_plain(block):
        return block
    return block.astype(np.float32 if block.dtype.itemsize <= 2 else np.float64)


def _read(part: Array, index: Index, columns: slice) -> Array:
    if is_sparse(part):
        return (part[index] if columns == ALL else part[index][:, columns]).toarray()
    if is_lazy(part):
        block = computed(part[index, columns])
        refuse_masked("A block of the data", block)  # chunks can differ from what Dask expects
        return to_host(block)
    if part.ndim == 2:
        refuse_masked("A block of the data", part)
        return take_rows(part if columns == ALL else part[:, columns], index)
    # Read only the leading planes that hold the columns.
    start, stop, _ = columns.indices(math.prod(part.shape[1:]))
    plane = math.prod(part.shape[2:])
    planes = part[index, start // plane : -(-stop // plane)]
    return planes.reshape(len(planes), -1)[:, start % plane :][:, : stop - start]


def _join(blocks: list[Array]) -> Array:
    if len(blocks) == 1:
        return blocks[0]
    if any(block.dtype != blocks[0].dtype for block in blocks):
        blocks = [cast(block, "float64") for block in blocks]
    return namespace(blocks[0]).concat(blocks, axis=0)


_MAX_ROWS = 2**31 - 1  # node numbers are 32-bit


def as_rows(samples: Mapping[str, Any]) -> tuple[Rows, list[Names]]:
    """Check the named samples and stack them. Return the rows' names too."""
    unpacked = align({name: unpack(name, value) for name, value in samples.items()})
    arrays = {name: sample.values for name, sample in unpacked.items()}
    _check_shapes(arrays)
    parts = [_flatten(array) for array in arrays.values()]
    if len({_place(part) for part in parts}) > 1:
        parts = [to_host(part) if is_foreign(part) else part for part in parts]
    require_float64(" and ".join(arrays), parts)
    features = next((each.features for each in unpacked.values() if each.features), None)
    titles = next(iter(unpacked.values())).titles
    features = features or (titles and list(map(Numbered, titles)))
    rows = Rows(parts, list(arrays), features)
    if rows.n > _MAX_ROWS:
        raise ValueError(f"At most {_MAX_ROWS:,} observations are supported; got {rows.n:,}.")
    return rows, pool([sample.rows for sample in unpacked.values()])


def as_objects(samples: Mapping[str, Any]) -> tuple[list[list[Any]], list[Names]]:
    """Return the observations of each sample as a callable metric gets them, and their names."""
    numeric = align({name: unpack(name, v) for name, v in samples.items() if is_container(v)})
    objects, names = [], []
    first_frame: tuple[str, list[Any]] | None = None
    for name, value in samples.items():
        rows = []
        if name in numeric:
            value, rows = numeric[name].values, numeric[name].rows
        elif (frame := as_frame(value)) is not None and not isinstance(value, np.ndarray):
            refuse_repeats(name, frame.titles)
            first_frame = first_frame or (name, frame.titles)
            what = f"{first_frame[0]} and {name} must have the same columns"
            order = reordering(what, frame.titles, first_frame[1]) or range(len(frame.titles))
            columns = [frame.columns[at] for at in order]
            if any(column.dtype.kind not in "biuf" for column in columns):
                columns = [column.astype(object) for column in columns]
            value, rows = np.column_stack(columns), frame.rows
        elif library(value) == "pandas" and hasattr(value, "index"):
            rows = pandas_names(value.index)
        objects.append(_items(name, value))
        names.append(rows)
    return objects, pool(names)


def _items(name: str, value: Any) -> list[Any]:
    if is_sparse(value):
        value = value.tocsr()
        value = [value[[row]] for row in range(value.shape[0])]
    elif is_foreign(value) or is_lazy(value):
        value = to_host(unpack(name, value).values if is_lazy(value) else value)
    if isinstance(value, str | bytes | Mapping) or not hasattr(value, "__len__"):
        raise TypeError(f"{name} must be a sequence of observations; got {value!r:.60}.")
    if len(value) == 0:
        raise ValueError(f"{name} is empty.")
    return list(value)


def _check_shapes(arrays: Mapping[str, Array]) -> None:
    first, reference = next((name, tuple(array.shape[1:])) for name, array in arrays.items())
    for name, array in arrays.items():
        shape = tuple(array.shape[1:])
        if array.shape[0] == 0:
            raise ValueError(f"{name} is empty.")
        if math.prod(shape) == 0:
            raise ValueError(f"{name} has no features: its shape is {tuple(array.shape)}.")
        if math.prod(shape) != math.prod(reference):
            raise ValueError(
                f"{first} has {math.prod(reference)} features and {name} has {math.prod(shape)}. "
                "Each needs one observation a row, with the same features."
            )
        axes = [[size for size in each if size > 1] for each in (reference, shape)]
        if min(map(len, axes)) > 1 and axes[0] != axes[1]:
            raise ValueError(
                f"Observations have shape {reference} in {first} and {shape} in {name}, so their "
                "entries would not line up. Transpose or reshape one of them."
            )


def _flatten(array: Array) -> Array:
    shape = (array.shape[0], math.prod(array.shape[1:]))
    if is_sparse(array):
        from scipy import sparse

        matrix = sparse.csr_array(array.reshape(shape))
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix
    if is_lazy(array):
        return array.reshape(shape)
    if is_foreign(array):
        with on_device_of(array):
            return namespace(array).reshape(array, shape)
    try:
        return np.reshape(array, shape, copy=False)
    except ValueError:
        base = array
        while isinstance(base, np.ndarray) and not isinstance(base, np.memmap):
            base = base.base
        return array if isinstance(base, np.memmap) else array.reshape(shape)


def _place(part: Array) -> tuple[str, str] | None:
    if not is_foreign(part):
        return None
    return namespace(part).__name__, str(array_api_compat.device(part))


_BLOCK = 2**21  # entries read at a time
_MOST_SORTED = 2**25


def _numbered(keys: Iterable[Hashable]) -> Host:
    seen: dict[Hashable, int] = {}
    return np.fromiter((seen.setdefault(key, len(seen)) for key in keys), np.int64)


def _row_keys(rows: Rows) -> Iterator[bytes]:
    if all(map(is_sparse, rows.parts)):
        for part in rows.parts:
            for start, stop in zip(part.indptr[:-1], part.indptr[1:], strict=True):
                entries = np.array([part.indices[start:stop], part.data[start:stop]], np.float64)
                yield entries[:, entries[1] != 0].tobytes()
        return
    for span in spans(rows.n, _BLOCK // rows.d):
        block = np.ascontiguousarray(rows.read(span), np.float64) + 0.0  # -0.0 is 0.0
        yield from block.view(f"V{8 * rows.d}").ravel().tolist()


def distinct_rows(rows: Rows) -> Host:
    """Return the number of each row's value. Values are sorted, unless they are very many."""
    value_of = _numbered(_row_keys(rows))
    first = np.unique(value_of, return_index=True)[1]
    if len(first) * rows.d > _MOST_SORTED:
        return value_of
    values = rows.visit(lambda rows: to_host(rows.take(first)))
    return np.argsort(np.lexsort(values.T[::-1]))[value_of]


def _object_key(item: Any, number: int) -> Any:
    if isinstance(item, np.ndarray):
        item = item.shape, *item.ravel().tolist()
    try:
        key = tuple(item) if isinstance(item, list) else item
        return type(item), hash(key), key
    except TypeError:  # a distance of zero will show whether it equals another
        return number


def distinct_objects(items: Sequence[Any]) -> Host:
    """Return the number of each object's value."""
    return _numbered(_object_key(item, number) for number, item in enumerate(items))
