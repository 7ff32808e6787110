"""Loading and launching CUDA kernels. CuPy checks no argument, so callers give exact types."""

import math
import sys
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Array

OPTIONS = ("--std=c++17", "--fmad=false")

DTYPES = (
    *("float64", "float32", "uint8", "int8", "uint16"),
    *("int16", "uint32", "int32", "uint64", "int64"),
)
"""The operands of sums.cu, in the order of its codes."""

WARP = 32


@cache
def _kernel(cupy: Any, file: str, name: str) -> Any:
    source = resources.files(__package__).joinpath("cuda", f"{file}.cu").read_text(encoding="utf-8")
    return cupy.RawKernel(source, name, options=OPTIONS)


def launch(
    cupy: Any, kernel: str, threads: int, arguments: tuple[Any, ...], block: int = 256
) -> None:
    """Start at least so many threads of "file.name", on the current device and stream."""
    if threads:  # CuPy would turn an empty grid into one block
        _kernel(cupy, *kernel.split("."))((-(-threads // block),), (block,), arguments)


def sum_lanes(terms: Array, lanes: int) -> Array:
    cupy, columns = sys.modules["cupy"], math.prod(terms.shape[1:])
    out = cupy.empty((lanes, *terms.shape[1:]), terms.dtype)
    arguments = cupy.ascontiguousarray(terms), np.int64(len(terms)), np.int64(columns), out
    launch(cupy, f"ordered.sum_lanes_{terms.dtype}", lanes * columns, arguments)
    return out


def multiply(left: Array, right: Array) -> Array:
    cupy = sys.modules["cupy"]
    out = cupy.empty((len(left), right.shape[1]), np.float64)
    operands = (cupy.ascontiguousarray(side, np.float64) for side in (left, right))
    sizes = map(np.int64, (len(left), *right.shape))
    launch(cupy, "ordered.multiply", out.size, (*operands, *sizes, out))
    return out


def sum_leaves(values: Array, starts: list[int]) -> Array:
    """Sum each row from each start to the next, as NumPy sums a leaf. Return (leaves, rows)."""
    cupy = sys.modules["cupy"]
    out = cupy.empty((len(starts), len(values)), np.float64)
    edges = cupy.asarray(np.array([*starts, values.shape[1]], np.int64))
    matrix = cupy.ascontiguousarray(values), *map(np.int64, values.shape)
    launch(cupy, "ordered.sum_leaves", out.size, (*matrix, edges, np.int64(len(starts)), out))
    return out


def sparse_pattern(matrix: Any) -> tuple[Array, Array]:
    """Put the pointers and the indices of a SciPy CSR array on the device."""
    cupy = sys.modules["cupy"]
    return cupy.asarray(matrix.indptr, np.int64), cupy.asarray(matrix.indices, np.int32)


def multiply_sparse(left: Any, right: Array) -> Array:
    cupy = sys.modules["cupy"]
    out = cupy.empty((left.shape[0], right.shape[1]), np.float64)
    operands = cupy.asarray(left.data, np.float64), cupy.ascontiguousarray(right, np.float64)
    arguments = *sparse_pattern(left), *operands, *map(np.int64, out.shape), out
    launch(cupy, "ordered.multiply_sparse", out.size, arguments)
    return out


def tie_spans(values: Array) -> tuple[Array, Array]:
    """Return for each value how many of its row are below it, and how many are not above it."""
    cupy = sys.modules["cupy"]
    values = cupy.ascontiguousarray(values, np.float64)
    starts, stops = cupy.empty((2, *values.shape), np.int32)
    arguments = values, cupy.sort(values, axis=1), *map(np.int64, values.shape), starts, stops
    launch(cupy, "ranks.tie_spans", values.size, arguments)
    return starts, stops


def sparse_sums(columns: Any, labels: Array, coding: int, shape: tuple[int, int]) -> Array:
    """Sum a SciPy CSR array's rows against contiguous labels. ``shape``: see `WrittenBatch`."""
    cupy = sys.modules["cupy"]
    out = cupy.empty((columns.shape[0], *shape), np.float64)
    stored = *sparse_pattern(columns), cupy.asarray(columns.data, np.int32), np.int64(len(out))
    batch = labels, np.int64(labels[0].nbytes), np.int32(coding), *map(np.int64, shape)
    launch(cupy, "sparse.sparse_sums", out.size, (*stored, *batch, out))
    return out
