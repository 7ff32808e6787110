"""Products of small whole numbers on the tensor cores.

TF32 holds every whole number up to 2**11, and its sums are taken in float32. So these products are
exact. CuPy's own switch for TF32 would act on the whole process, so cuBLAS is called directly. It
uses the tensor cores only where all rows start on 16 bytes, so rows are padded to that.
"""

import importlib
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Array

_ALIGNMENT = 4  # float32 values
_FLOAT32 = 0  # CUDA_R_32F


def _padded(cupy: Any, shape: tuple[int, int]) -> Array:
    n_rows, n_columns = shape
    return cupy.empty((n_rows, -(-n_columns // _ALIGNMENT) * _ALIGNMENT), np.float32)[:, :n_columns]


def _aligned(cupy: Any, matrix: Array) -> Array:
    """Return a matrix as float32 with aligned rows. One that is so already is not copied."""
    row_step, column_step = matrix.strides
    is_row_major = matrix.dtype == np.float32 and column_step == 4 <= row_step // matrix.shape[1]
    if is_row_major and not (row_step | matrix.data.ptr) % (4 * _ALIGNMENT):
        return matrix
    copy = _padded(cupy, matrix.shape)
    copy[...] = matrix
    return copy


def whole_product(cupy: Any, left: Array, right: Array) -> Array:
    """Return ``left @ right`` in float32."""
    cublas = importlib.import_module("cupy_backends.cuda.libs.cublas")
    left = _aligned(cupy, left)
    right = _aligned(cupy, right)
    out = _padded(cupy, (left.shape[0], right.shape[1]))
    one = np.ones(1, np.float32)
    zero = np.zeros(1, np.float32)

    def operand(matrix: Array) -> tuple[int, int, int]:
        return matrix.data.ptr, _FLOAT32, matrix.strides[0] // 4

    # cuBLAS stores by column. To it, our matrices are their transposes, so the factors swap.
    cublas.gemmEx(
        cupy.cuda.device.get_cublas_handle(),
        *(cublas.CUBLAS_OP_N, cublas.CUBLAS_OP_N),
        *(right.shape[1], left.shape[0], left.shape[1]),
        *(one.ctypes.data, *operand(right), *operand(left)),
        *(zero.ctypes.data, *operand(out)),
        cublas.CUBLAS_COMPUTE_32F_FAST_TF32,
        cublas.CUBLAS_GEMM_DEFAULT,
    )
    return out
