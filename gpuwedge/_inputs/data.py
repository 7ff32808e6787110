"""Arrays, lists, data frames and sparse matrices, turned into `Rows`."""

import math
from collections import Counter
from collections.abc import Mapping
from numbers import Real
from typing import Any

import array_api_compat
import numpy as np

from gpuwedge._core.arrays import (
    Array,
    Host,
    cast,
    is_foreign,
    is_lazy,
    namespace,
    on_device_of,
    to_host,
)
from gpuwedge._core.messages import listing
from gpuwedge._inputs.rows import Rows, is_sparse

_MAX_ROWS = 2**31 - 1  # node numbers are 32-bit


def as_rows(samples: Mapping[str, Any]) -> Rows:
    """Check the named samples and stack them."""
    values, columns = _match_frames(samples)
    arrays = {name: as_real_array(name, value) for name, value in values.items()}
    _check_shapes(arrays)
    parts = [_flatten(array) for array in arrays.values()]
    if len({_place(part) for part in parts}) > 1:
        parts = [to_host(part) if is_foreign(part) else part for part in parts]
    rows = Rows(parts, list(arrays), columns)
    if rows.n > _MAX_ROWS:
        raise ValueError(f"At most {_MAX_ROWS:,} observations are supported; got {rows.n:,}.")
    return rows


def as_objects(samples: Mapping[str, Any]) -> list[list[Any]]:
    """Return the observations of each named sample, as a callable metric gets them."""
    found = []
    for name, value in _match_frames(samples)[0].items():
        if _is_frame(value):
            value = np.asarray(value)
        elif is_sparse(value):
            value = value.tocsr()
            value = [value[[row]] for row in range(value.shape[0])]
        elif is_foreign(value) or is_lazy(value):
            value = to_host(value)
        if isinstance(value, str | bytes | Mapping) or not hasattr(value, "__len__"):
            raise TypeError(f"{name} must be a sequence of observations; got {value!r:.60}.")
        if len(value) == 0:
            raise ValueError(f"{name} is empty.")
        found.append(list(value))
    return found


def as_real_array(name: str, value: Any) -> Array:
    """Return a dense or sparse array of real numbers, with its shape unchanged."""
    if isinstance(value, list | tuple) and value and any(map(is_sparse, value)):
        value = _stack_sparse(name, value)
    if is_lazy(value) and any(map(math.isnan, value.shape)):
        raise ValueError(f"{name} has an unknown shape. Call its compute_chunk_sizes() first.")
    if is_sparse(value) or is_lazy(value):
        _check_kind(name, value.dtype)
        return value
    if is_foreign(value):
        return _check_foreign(name, value)
    if _is_frame(value):
        value = _frame_values(name, value)
    elif isinstance(value, list | tuple):
        value = _stack_list(name, value)
    if np.ma.is_masked(value):
        mask = np.ma.getmaskarray(value)
        raise ValueError(f"{name} has a masked value at {_locate(mask)}. Drop or fill it.")
    array = np.asarray(value)
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array of observations; got {value!r:.60}.")
    if array.dtype == object:
        array = _from_objects(name, array)
    _check_kind(name, array.dtype)
    return array.view(np.uint8) if array.dtype == bool else array


def _locate(flags: Host) -> str:
    row, column = np.argwhere(flags.reshape(len(flags), -1))[0]
    return f"row {row}, column {column}"


def _check_kind(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise TypeError(
            f"{name} is complex. Pass its real and imaginary parts as separate features."
        )
    if dtype.kind not in "biuf":
        held = "text" if dtype.kind in "UST" else f"values of type {dtype}"
        raise TypeError(f"{name} holds {held}. Encode it as numbers, or pass a callable metric.")


def _check_foreign(name: str, array: Array) -> Array:
    if array_api_compat.is_torch_array(array):
        array = array.detach()
        if array.is_floating_point() and array.element_size() < 4:
            array = array.float()  # NumPy has no bfloat16
        elif str(array.dtype) in ("torch.uint16", "torch.uint32", "torch.uint64"):
            array = array.double()  # PyTorch can do little with these
    xp = namespace(array)
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array of observations; got a single number.")
    if xp.isdtype(array.dtype, "complex floating"):
        _check_kind(name, np.dtype(complex))
    with on_device_of(array):
        return cast(array, "uint8") if xp.isdtype(array.dtype, "bool") else array


def _from_objects(name: str, array: Host) -> Host:
    real = np.vectorize(lambda item: isinstance(item, Real | np.bool_), otypes=[bool])(array)
    if real.all():
        return array.astype(np.float64)
    item = array[~real][0]
    if item is None or type(item).__name__ == "NAType":
        raise ValueError(f"{name} has a missing value at {_locate(~real)}. Drop or fill it.")
    raise TypeError(
        f"{name} holds {item!r:.40} at {_locate(~real)}, which is no real number. "
        "Encode it as numbers, or pass a callable metric."
    )


def _stack_list(name: str, items: list[Any] | tuple[Any, ...]) -> Host:
    if items and is_foreign(items[0]):
        items = [to_host(item) for item in items]
    try:
        return np.ma.stack(items) if any(map(np.ma.isMaskedArray, items)) else np.asarray(items)
    except ValueError as error:
        shapes = [np.asarray(item, dtype=object).shape for item in items]
        row = next((row for row, shape in enumerate(shapes) if shape != shapes[0]), None)
        detail = f": row 0 has shape {shapes[0]} and row {row} has {shapes[row]}" if row else ""
        raise ValueError(f"The observations of {name} differ in shape{detail}.") from error


def _stack_sparse(name: str, matrices: list[Any] | tuple[Any, ...]) -> Array:
    from scipy import sparse

    items = [sparse.coo_array(matrix) for matrix in matrices]
    for row, item in enumerate(items):
        if item.shape != items[0].shape:
            raise ValueError(
                f"The observations of {name} differ in shape: row 0 has shape {items[0].shape} "
                f"and row {row} has {item.shape}."
            )
    return sparse.vstack([item.reshape((1, -1)).tocsr() for item in items], format="csr")


def _is_frame(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "__getitem__")


def _column_names(frame: Any) -> list[Any]:
    return list(getattr(frame, "column_names", frame.columns))  # Arrow's columns are the data


def _match_frames(samples: Mapping[str, Any]) -> tuple[dict[str, Any], list[Any] | None]:
    """Put every data frame's columns in the first one's order."""
    values = dict(samples)
    frames = {name: _column_names(value) for name, value in values.items() if _is_frame(value)}
    if not frames:
        return values, None
    first, columns = next(iter(frames.items()))
    for name, own in frames.items():
        if repeated := [column for column, times in Counter(own).items() if times > 1]:
            raise ValueError(f"{name} has several columns named {listing(repeated)}. Rename them.")
        if unmatched := sorted(set(own) ^ set(columns), key=str):
            raise ValueError(
                f"{first} and {name} must have the same columns, but only one of them has "
                f"{listing(unmatched)}."
            )
        if own != columns:
            frame = values[name]
            values[name] = frame.select(columns) if hasattr(frame, "select") else frame[columns]
    return values, columns


def _frame_values(name: str, frame: Any) -> Host:
    values = np.asarray(frame)
    if values.dtype.kind in "biuf":
        return values
    return np.column_stack(
        [
            as_real_array(f"Column {column!r} of {name}", np.asarray(frame[column]))
            for column in _column_names(frame)
        ]
    )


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
