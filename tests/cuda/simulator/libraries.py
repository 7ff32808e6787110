"""NumPy in the place of cuBLAS and Thrust, which NVIDIA ships as machine code for real GPUs."""

import ctypes
import math
from ctypes import c_int, c_void_p

import numpy as np

from tests.cuda.simulator.machine import the_machine

_DTYPES = {0: np.float32, 1: np.float64}  # by CUDA's codes
_INVALID_VALUE = 7
_FAST_TF32 = 77
_MATRIX = c_void_p, c_int, c_int  # its address, its type, and the step from column to column


def _array(address, dtype, shape):
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype).reshape(shape)


def _matrix(address, dtype, step, rows, columns, turned=False):
    """Return an operand. cuBLAS stores a matrix column by column."""
    if turned:
        return _matrix(address, dtype, step, columns, rows).T
    if step < rows or not the_machine().library.is_on_device(c_void_p(address)):
        raise ValueError("not a matrix on a device")
    values = _array(address, dtype, [step * (columns - 1) + rows])
    strides = values.itemsize, step * values.itemsize
    return np.lib.stride_tricks.as_strided(values, (rows, columns), strides)


def _as_read(operand, is_tf32):
    """Keep as many bits of float32 values as the product does."""
    settings = the_machine().settings
    bits = 11 if is_tf32 else settings.product_bits
    if operand.dtype != np.float32 or bits == 24:
        return operand
    step = 2 ** (24 - bits)
    return (operand.view(np.int32) + step // 2 * settings.product_rounds & -step).view(np.float32)


@ctypes.CFUNCTYPE(c_int, c_void_p, *[c_int] * 5, c_void_p, *_MATRIX * 2, c_void_p, *_MATRIX, c_int)
def product(
    _, turn_a, turn_b, m, n, k, alpha, a, kind, a_step, b, __, b_step, beta, c, ___, c_step, compute
):
    """Do cublasGemmEx: C = alpha A B + beta C."""
    machine = the_machine()
    try:
        dtype = _DTYPES[kind]
        left = _matrix(a, dtype, a_step, m, k, turn_a)
        right = _matrix(b, dtype, b_step, k, n, turn_b)
        out = _matrix(c, dtype, c_step, m, n)
    except (KeyError, ValueError):
        return _INVALID_VALUE
    is_tf32 = compute == _FAST_TF32
    is_aligned = not (a | b | c | 4 * (a_step | b_step | c_step)) % 16
    machine.counts.float32_products += dtype == np.float32
    machine.counts.float64_products += dtype == np.float64
    machine.counts.tensor_products += is_tf32 and is_aligned
    if not machine.settings.dry:
        alpha, beta = (_array(number, dtype, []) for number in (alpha, beta))
        with np.errstate(all="ignore"), machine.busy():
            products = _as_read(left, is_tf32) @ _as_read(right, is_tf32)
            out[...] = alpha * products + (beta * out if beta else 0)
    return 0


def _sort(dtype, address, _keys, shape, descending=False):
    assert not descending
    if not the_machine().settings.dry:
        with the_machine().busy():
            _array(address, dtype, shape).sort()


def _argsort(dtype, out, address, _keys, shape, descending=False):
    assert not descending
    if not the_machine().settings.dry:
        with the_machine().busy():
            _array(out, np.int64, shape)[...] = _array(address, dtype, shape).argsort(kind="stable")


def replace_sorting():
    import cupy

    cupy.cuda.thrust.sort = _sort
    cupy.cuda.thrust.argsort = _argsort
