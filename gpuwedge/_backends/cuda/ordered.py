"""The loops of `_backends.ordered`, each in one launch."""

import math
import sys

import numpy as np

from gpuwedge._backends.cuda.kernels import launch
from gpuwedge._core.arrays import Array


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
