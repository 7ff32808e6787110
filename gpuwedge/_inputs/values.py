"""Values of any array library, as real numbers that the distances can use unchanged."""

import math
import re
import sys
from collections.abc import Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from numbers import Real
from typing import Any

import array_api_compat
import numpy as np

from gpuwedge._core.arrays import (
    Array,
    Host,
    cast,
    device_kind,
    is_foreign,
    is_lazy,
    is_sparse,
    namespace,
    on_device_of,
    sparse_on_host,
    to_host,
)

EXACT_INTEGERS = 2**53
"""Float64 holds every whole number up to this."""

WRITTEN_VECTORS = (
    "holds vectors that are written as text or as Spark's structs. Save them as a Parquet column "
    "of plain lists (in Spark, with vector_to_array), or with one column for each entry."
)
_WRITTEN_VECTOR = re.compile(
    r"(array\(|\(\d+,)?[\[({]\s*[-+]?[\d.]+(e[-+]?\d+)?[ ,;]"  # a list, as text
    r"|\{'(type|size|indices|values)': "  # a struct, whose fields may come in any order
)
_INSTEAD = "Encode it as numbers, use metric='gower' for categories, or pass a callable metric."
_ROUNDING_SHARE = 1000  # rounding may be one part in this many of the usual gap between values


def as_real_array(name: str, value: Any) -> Array:
    """Return a dense or SciPy sparse array of real numbers, with its shape unchanged."""
    value = _as_scipy(unwrapped(value))
    if isinstance(value, list | tuple):
        value = _stack_list(name, [_as_scipy(unwrapped(item)) for item in value])
    if is_lazy(value):
        return _check_lazy(name, value)
    if is_sparse(value):
        _check_kind(name, value.dtype)
        return value
    if is_foreign(value):
        return _check_foreign(name, value)
    refuse_masked(name, value)
    array = np.asarray(value)
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array of observations; got {value!r:.60}.")
    if array.dtype == object:
        return _from_objects(name, array)
    if _is_short_float(array.dtype):
        return array.astype(np.float32)
    _check_kind(name, array.dtype)
    return array.view(np.uint8) if array.dtype == bool else array


def unwrapped(value: Any) -> Any:
    """Read a netCDF variable. NumPy would drop its mask, and keep the fill values."""
    return value[...] if type(value).__module__.startswith("netCDF4") else value


def is_written_vector(cell: object) -> bool:
    """Tell a vector that was saved as text, or as one of Spark's structs."""
    if isinstance(cell, Mapping):
        return "values" in cell and "indices" in cell
    return isinstance(cell, str) and bool(_WRITTEN_VECTOR.match(cell))


def host_copy(array: Array) -> Array:
    """Copy an array off its GPU, with no computing there. It is checked afterwards."""
    if array_api_compat.is_torch_array(array):
        return array.detach().cpu()  # which keeps the dtypes and layouts that NumPy lacks
    return to_host(array)


def _locate(flags: Host, offsets: Sequence[int] = (0, 0)) -> str:
    row, column = np.argwhere(flags.reshape(len(flags), -1))[0] + offsets
    return f"row {row}, column {column}"


def refuse_masked(name: str, array: Any, offsets: Sequence[int] = (0, 0)) -> None:
    """Raise if a NumPy masked array hides a value. ``offsets``: where it starts in the whole."""
    if np.ma.is_masked(array):
        place = _locate(np.ma.getmaskarray(array), offsets)
        raise ValueError(f"{name} has a masked value at {place}. Drop or fill it.")


def _is_short_float(dtype: Any) -> bool:
    """Tell bfloat16 and the 8-bit floats, which NumPy knows only through other packages."""
    return str(dtype).rpartition(".")[2].startswith(("bfloat", "float8", "float4"))


def _check_kind(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise TypeError(
            f"{name} is complex. Pass its real and imaginary parts as separate features."
        )
    if dtype.kind not in "biuf":
        held = "text" if dtype.kind in "UST" else f"values of type {dtype}"
        raise TypeError(f"{name} holds {held}. {_INSTEAD}")


def _as_scipy(value: Any) -> Any:
    """Turn the sparse arrays of CuPy, PyTorch and pydata into SciPy's. Leave all else alone."""
    if isinstance(value, int | float | list | np.ndarray):
        return value
    if array_api_compat.is_torch_array(value) and "sparse" in str(value.layout):
        stored = value.detach().cpu().to_sparse_coo().coalesce()
        if stored.dense_dim():
            return value.to_dense()
        places, entries = stored.indices().numpy(), to_host(_widened(stored.values()))
    elif array_api_compat.is_pydata_sparse_array(value):
        if value.fill_value != 0:
            return value.todense()
        stored = value.asformat("coo")
        places, entries = stored.coords, stored.data
    else:
        return sparse_on_host(value)
    from scipy import sparse

    shape = tuple(value.shape)
    columns = np.ravel_multi_index(tuple(places[1:]), shape[1:]) if shape[1:] else 0 * places[0]
    return sparse.coo_array((entries, (places[0], columns)), (shape[0], math.prod(shape[1:])))


def _plain_chunk(chunk: Any, name: str, block_info: Any = None) -> Host:
    """Turn one chunk of a Dask array into a NumPy array."""
    starts = [start for start, _ in block_info[0]["array-location"]] if block_info else [0]
    refuse_masked(name, chunk, (starts[0], starts[1] if len(starts) == 2 else 0))
    shape, chunk = chunk.shape, _as_scipy(chunk)
    dense = chunk.toarray().reshape(shape) if is_sparse(chunk) else to_host(chunk)
    return dense.astype(np.float32) if _is_short_float(dense.dtype) else dense


def _check_lazy(name: str, array: Array) -> Array:
    if any(map(math.isnan, array.shape)):
        raise ValueError(f"{name} has an unknown shape. Call its compute_chunk_sizes() first.")
    dtype = np.dtype(np.float32) if _is_short_float(array.dtype) else array.dtype
    _check_kind(name, dtype)
    if type(array._meta) is np.ndarray and dtype == array.dtype:
        return array
    plain = array.map_blocks(_plain_chunk, name, meta=np.empty((0,) * array.ndim, dtype))
    on_gpu = device_kind(array._meta) == "cuda" or sparse_on_host(array._meta) is not array._meta
    return _computed_in_place(plain) if on_gpu and "distributed" in sys.modules else plain


def _computed_in_place(array: Array) -> Array:
    """Compute on the workers that hold the chunks. One without a GPU could not receive them."""
    distributed = sys.modules["distributed"]
    if not (chunks := distributed.futures_of(array)):
        return array
    client = chunks[0].client
    with client.as_current():
        distributed.wait(chunks)
        holders = {worker for workers in client.who_has(chunks).values() for worker in workers}
        array = client.persist(array, workers=sorted(holders))
        distributed.wait(array)
    # Should those workers be lost, others must be free to compute the chunks again.
    freed = dict.fromkeys((future.key for future in distributed.futures_of(array)), ())
    client.sync(client.scheduler.set_restrictions, worker=freed)
    return array


def _widened(array: Array) -> Array:
    """Convert a dtype that NumPy lacks, or that the array's own library can do little with."""
    if array_api_compat.is_torch_array(array):
        array = array.detach()
        if array.is_quantized:
            return array.dequantize()
        return array.float() if array.is_floating_point() and array.element_size() < 4 else array
    if _is_short_float(array.dtype):
        with on_device_of(array):
            return cast(array, "float32")
    return array


def _check_foreign(name: str, array: Array) -> Array:
    if type(array).__name__ == "MaskedTensor":
        return as_real_array(
            name, np.ma.masked_array(to_host(array.get_data()), ~to_host(array.get_mask()))
        )
    array = _widened(array)
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array of observations; got a single number.")
    if str(array.dtype) in ("torch.uint16", "torch.uint32", "torch.uint64"):
        require_float64(name, [to_host(array)])
        array = array.double()  # PyTorch can do little with these
    xp = namespace(array)
    if xp.isdtype(array.dtype, "complex floating"):
        _check_kind(name, np.dtype(complex))
    if not xp.isdtype(array.dtype, "bool"):
        return array
    return array.view(np.uint8) if array_api_compat.is_cupy_array(array) else cast(array, "uint8")


def is_missing(value: Any) -> bool:
    """Tell whether one value stands for none."""
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def _from_objects(name: str, array: Host) -> Host:
    if array.ndim == 1 and len(array) and np.ndim(array[0]) > 0:  # a vector in each cell
        if gaps := [row for row, item in enumerate(array) if np.ndim(item) == 0]:
            raise ValueError(f"{name} has a missing value at row {gaps[0]}. Drop or fill it.")
        return as_real_array(name, list(array))
    is_real = np.vectorize(lambda item: isinstance(item, Real | Decimal | np.bool_), otypes=[bool])
    real = is_real(array)
    if real.all():
        require_float64(name, [array])
        return array.astype(np.float64)
    item = array[~real][0]
    if item is None or type(item).__name__ == "NAType":
        raise ValueError(f"{name} has a missing value at {_locate(~real)}. Drop or fill it.")
    if is_written_vector(item):
        raise TypeError(f"{name} {WRITTEN_VECTORS}")
    raise TypeError(
        f"{name} holds {item!r:.40} at {_locate(~real)}, which is no real number. {_INSTEAD}"
    )


def _stack_list(name: str, items: list[Any]) -> Array:
    if any(map(is_sparse, items)):
        return _stack_sparse(name, items)
    if items and is_foreign(items[0]):
        items = [to_host(_widened(item)) if is_foreign(item) else item for item in items]
    try:
        array = np.ma.stack(items) if any(map(np.ma.isMaskedArray, items)) else np.asarray(items)
    except ValueError as error:
        shapes = [np.asarray(item, dtype=object).shape for item in items]
        row = next((row for row, shape in enumerate(shapes) if shape != shapes[0]), None)
        detail = f": row 0 has shape {shapes[0]} and row {row} has {shapes[row]}" if row else ""
        raise ValueError(f"The observations of {name} differ in shape{detail}.") from error
    if array.dtype == np.float64 and array.size and np.abs(array).max() >= EXACT_INTEGERS:
        require_float64(name, [np.array(items, object)])  # integers beside floats were rounded
    return array


def _stack_sparse(name: str, matrices: list[Any]) -> Array:
    from scipy import sparse

    items = [sparse.coo_array(matrix) for matrix in matrices]
    for row, item in enumerate(items):
        if item.shape != items[0].shape:
            raise ValueError(
                f"The observations of {name} differ in shape: row 0 has shape {items[0].shape} "
                f"and row {row} has {item.shape}."
            )
    return sparse.vstack([item.reshape((1, -1)).tocsr() for item in items], format="csr")


def _rounded_columns(part: Array) -> Host:
    """Return the features that hold a value which float64 may have to round."""
    dtype = str(part.dtype).rpartition(".")[2]
    if dtype in ("object", "float128", "float96"):
        if is_sparse(part) or is_lazy(part):
            return np.arange(math.prod(part.shape[1:]))
        return np.flatnonzero((part != part.astype(np.float64)).any(axis=0))
    if dtype.lstrip("u<>") not in ("int64", "i8", "8") or 0 in part.shape:
        return np.empty(0, np.int64)
    if is_sparse(part):
        stored = part.tocoo()
        return np.unique(stored.col[np.abs(stored.data.astype(np.float64)) >= EXACT_INTEGERS])
    with on_device_of(part):
        xp = namespace(part)
        ends = np.stack([to_host(end(part, axis=0)) for end in (xp.min, xp.max)])
    return np.flatnonzero((np.abs(ends.astype(np.float64)) >= EXACT_INTEGERS).any(axis=0))


def _column(part: Array, column: int) -> list[Any]:
    if is_sparse(part):
        return part.tocsr()[:, [column]].toarray().ravel().tolist()
    place = (slice(None), *map(int, np.unravel_index(column, tuple(part.shape[1:]) or (1,))))
    with on_device_of(part):
        return to_host(part[place[: part.ndim]]).tolist()


def require_float64(name: str, parts: Sequence[Array]) -> None:
    """Refuse a feature whose values lie so close together that float64 would blur them."""
    for column in np.unique(np.concatenate([_rounded_columns(part) for part in parts])).tolist():
        values = {value for part in parts for value in _column(part, column)}
        exact = sorted(_fraction(value) for value in values if math.isfinite(value))
        rounded = list(map(float, exact))
        if len(exact) < 2:
            continue
        error = max(abs(Fraction(near) - value) for near, value in zip(rounded, exact, strict=True))
        usual_gap = np.median(np.diff(rounded))
        if len(set(rounded)) < len(exact) or _ROUNDING_SHARE * error > usual_gap:
            where = f"Column {column} of {name}" if math.prod(parts[0].shape[1:]) > 1 else name
            raise ValueError(
                f"{where} has values near {rounded[-1]:.3g} that differ by too little for float64, "
                "in which distances are computed. Subtract a common offset first, such as the "
                "smallest value."
            )


def _fraction(value: Any) -> Fraction:
    exact = value.item() if isinstance(value, np.integer | np.bool_) else value
    return Fraction(*exact.as_integer_ratio())
