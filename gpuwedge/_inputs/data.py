"""Samples of observations, checked against each other and stacked."""

import math
from collections.abc import Mapping
from typing import Any

import array_api_compat
import numpy as np

from gpuwedge._core.arrays import (
    Array,
    is_foreign,
    is_lazy,
    is_sparse,
    namespace,
    on_device_of,
    to_host,
)
from gpuwedge._inputs.containers import align, is_container, unpack
from gpuwedge._inputs.frames import as_frame, library, pandas_names, refuse_repeats
from gpuwedge._inputs.names import Names, pool, reordering
from gpuwedge._inputs.rows import Numbered, Rows
from gpuwedge._inputs.values import require_float64

_MAX_ROWS = 2**31 - 1  # node numbers are 32-bit


def as_rows(samples: Mapping[str, Any]) -> tuple[Rows, list[Names]]:
    """Check the named samples and stack them. Return the rows' names too."""
    found = align({name: unpack(name, value) for name, value in samples.items()})
    arrays = {name: sample.values for name, sample in found.items()}
    _check_shapes(arrays)
    parts = [_flatten(array) for array in arrays.values()]
    if len({_place(part) for part in parts}) > 1:
        parts = [to_host(part) if is_foreign(part) else part for part in parts]
    require_float64(" and ".join(arrays), parts)
    features = next((each.features for each in found.values() if each.features), None)
    titles = next(iter(found.values())).titles
    features = features or (titles and list(map(Numbered, titles)))
    rows = Rows(parts, list(arrays), features)
    if rows.n > _MAX_ROWS:
        raise ValueError(f"At most {_MAX_ROWS:,} observations are supported; got {rows.n:,}.")
    return rows, pool([sample.rows for sample in found.values()])


def as_objects(samples: Mapping[str, Any]) -> tuple[list[list[Any]], list[Names]]:
    """Return the observations of each sample as a callable metric gets them, and their names."""
    numeric = align({name: unpack(name, v) for name, v in samples.items() if is_container(v)})
    found, names = [], []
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
        found.append(_items(name, value))
        names.append(rows)
    return found, pool(names)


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
