"""Arrays of any namespace, and the ways between them and the host."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import is_dataclass, replace
from typing import Any, TypeAlias, TypeVar

import array_api_compat
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
"""An array of any namespace, on any device."""

Host: TypeAlias = NDArray[Any]

Index: TypeAlias = slice | Host
"""A choice of rows: a slice with explicit ends, or row numbers on the host."""

Choice = TypeVar("Choice", slice, Host, Index)
Holder = TypeVar("Holder")


def namespace(array: Array) -> Any:
    """Return the Array API namespace of an array."""
    # NumPy 2 follows the standard itself, and wrapping it costs import time.
    return np if isinstance(array, np.ndarray) else array_api_compat.array_namespace(array)


def is_lazy(value: object) -> bool:
    """Tell whether this is a Dask array, which is computed into NumPy a block at a time."""
    return bool(array_api_compat.is_dask_array(value))


def computed(array: Array) -> Array:
    """Compute a Dask array: on the cluster that holds its chunks, if one does."""
    chunks = sys.modules["distributed"].futures_of(array) if "distributed" in sys.modules else []
    return array.compute(scheduler=chunks[0].client if chunks else None)


def is_sparse(value: object) -> bool:
    """Tell whether this is a SciPy sparse array or matrix, without importing SciPy."""
    return hasattr(value, "tocsr") and hasattr(value, "nnz")


def sparse_on_host(value: Any) -> Any:
    """Turn one of CuPy's sparse matrices into SciPy's. Leave all else alone."""
    on_gpu = is_sparse(value) and array_api_compat.is_cupy_array(getattr(value, "data", None))
    return value.get() if on_gpu else value


def is_foreign(value: object) -> bool:
    """Tell whether this is an array, in memory, of a namespace other than NumPy."""
    if isinstance(value, np.ndarray | np.generic) or is_lazy(value):
        return False
    return bool(array_api_compat.is_array_api_obj(value))


def device_kind(array: Array) -> str:
    """Return "host", "cuda" or "other"."""
    if not is_foreign(array):
        return "host"
    code = int(array.__dlpack_device__()[0]) if hasattr(array, "__dlpack_device__") else 0
    return {1: "host", 2: "cuda", 3: "host", 13: "cuda"}.get(code, "other")  # DLPack's numbers


def has_float64(like: Array) -> bool:
    """Tell whether the device of an array can compute exact distances."""
    if not is_foreign(like) or array_api_compat.is_cupy_array(like):
        return True
    if array_api_compat.is_torch_array(like) and device_kind(like) == "cuda":
        return True  # which spares the allocations that asking PyTorch takes
    info = namespace(like).__array_namespace_info__()
    return "float64" in info.dtypes(device=array_api_compat.device(like))


def on_device_of(array: object) -> AbstractContextManager[object]:
    """Make a CuPy array's device the current one, as operations on it need."""
    return (
        array_api_compat.device(array) if array_api_compat.is_cupy_array(array) else nullcontext()
    )


def _from_cupy(array: Array) -> Host:
    try:
        return array.get(order="A")
    except Exception:
        # Packing a strided view takes a kernel and memory, which a broken or full GPU cannot give.
        if array.base is None:
            raise
    whole, offset = array.base.get(order="A").ravel(order="K"), array.data.ptr - array.base.data.ptr
    return np.ndarray(array.shape, array.dtype, whole, offset, array.strides).copy()


def to_host(array: Array) -> Host:
    """Return the values as a NumPy array, without a copy where they are on the host."""
    if not is_foreign(array):
        return np.asarray(array)
    if array_api_compat.is_cupy_array(array):
        return _from_cupy(array)
    if array_api_compat.is_torch_array(array):
        return array.detach().cpu().numpy()
    if hasattr(array, "__dlpack__"):
        return np.from_dlpack(array, device="cpu")
    return np.asarray(array)


def asarray_like(values: Host, like: Array) -> Array:
    """Return host values in the namespace and on the device of ``like``."""
    if isinstance(like, np.ndarray):
        return values
    copy = np.array(values, order="C")  # PyTorch refuses read-only and reversed arrays
    return namespace(like).asarray(copy, device=array_api_compat.device(like))


def cast(array: Array, dtype: str) -> Array:
    """Convert to the named dtype, without a copy where it has that dtype."""
    xp = namespace(array)
    converted = xp.astype(array, getattr(xp, dtype), copy=False)
    if dtype == "float64" and converted.dtype != xp.float64:  # JAX would go on in float32
        raise TypeError(f"{xp.__name__} has no float64 here, which exact results need.")
    if dtype == "float64" and flushes_subnormals(array):
        bits = array.view(np.int32)
        tiny = cast(bits & (2**23 - 1), dtype) * 2.0**-149
        return xp.where(bits & (255 << 23) == 0, xp.where(bits < 0, tiny * -1.0, tiny), converted)
    return converted


def flushes_subnormals(array: Array) -> bool:
    """Tell whether operations take values below 2**-126 for 0, as on CuPy's float32 arrays."""
    return bool(array_api_compat.is_cupy_array(array)) and array.dtype == np.float32


def take_rows(array: Array, index: Index) -> Array:
    """Return the chosen entries of the first axis."""
    if isinstance(index, slice):
        return array[index, ...]
    if not is_foreign(array):
        return array[index]
    return namespace(array).take(array, asarray_like(index.astype(np.int64), array), axis=0)


def take_columns(array: Array, index: Index) -> Array:
    """Return the chosen columns of a matrix."""
    return array[:, index] if isinstance(index, slice) else take_rows(array.T, index).T


def moved(holder: Holder, put: Callable[[Host], Array]) -> Holder:
    """Return a dataclass with its arrays, and those of the dataclasses in it, put on a device."""
    members = vars(holder).items()
    arrays = {name: put(value) for name, value in members if isinstance(value, np.ndarray)}
    inner = {name: moved(value, put) for name, value in members if is_dataclass(value)}
    return replace(holder, **arrays, **inner)  # type: ignore[type-var]


def read_only(array: Host) -> Host:
    """Return a view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def spans(size: int, step: int) -> Iterator[slice]:
    """Cut ``range(size)`` into slices of at most ``step``, and at least one, entries."""
    step = max(1, step)
    return (slice(start, min(start + step, size)) for start in range(0, size, step))


def positions(index: Index) -> Host:
    """Return the row numbers that an index chooses."""
    return np.arange(index.start, index.stop) if isinstance(index, slice) else index


def count(index: Index) -> int:
    """Return how many rows an index chooses."""
    return int(index.stop - index.start) if isinstance(index, slice) else len(index)


def narrow(index: Choice, span: slice) -> Choice:
    """Return a stretch of an index."""
    if isinstance(index, slice):
        return slice(index.start + span.start, index.start + span.stop)
    return index[span]


def groups_of(keys: Host) -> Iterator[tuple[int, Host]]:
    """Yield each distinct non-negative integer key with the positions that hold it."""
    if keys.size:
        order = np.argsort(keys.astype(np.min_scalar_type(int(keys.max()))), kind="stable")
        for where in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            yield int(keys[where[0]]), where


def exact_products(a: Host, b: Host) -> Host:
    """Return ``a * b``, as Python integers where the products' sum could overflow int64."""
    if object not in (a.dtype, b.dtype) and (
        not len(a) or int(a.max()) * int(b.max()) * len(a) < 2**63
    ):
        return a.astype(np.int64, copy=False) * b
    return a.astype(object) * b.astype(object)


def exact_dot(a: Host, b: Host) -> int:
    """Return the dot product, without overflow."""
    return int(exact_products(a, b).sum())


def sum_at(places: Host, values: Host, size: int) -> Host:
    """Return the sum of the values at each of ``size`` places. NumPy's bincount would round."""
    sums = np.zeros(size, values.dtype)
    np.add.at(sums, places, values)
    return sums


def sum_by(keys: Host, values: Host) -> tuple[Host, Host]:
    """Return the distinct keys whose values are not all zero, and the sum of each one's values."""
    if not len(keys):
        return keys, values
    if (top := int(keys.max())) < 2 * len(keys):
        sums = sum_at(keys, values, top + 1)
        distinct = np.flatnonzero(sums != 0)
        return distinct, sums[distinct]
    order = np.argsort(keys)
    keys = keys[order]
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    return keys[starts], np.add.reduceat(values[order], starts)


def densified(values: Any) -> Host:
    """Return any array, sparse or not, as a dense one on the host."""
    return values.toarray() if is_sparse(values) else to_host(values)
