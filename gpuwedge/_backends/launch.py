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
