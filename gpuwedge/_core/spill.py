"""Arrays that go to a temporary file where memory would not hold them."""

import math
import shutil
import tempfile
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Array, Host, spans, take_rows
from gpuwedge._core.limits import usable_memory
from gpuwedge._core.run import format_bytes

_SHARE_OF_MEMORY = 0.25  # that one array may take
_SURELY_FITS = 2**24  # bytes, which are also copied at a time
_TOO_SMALL_FOR_A_FILE = 2**22


def roomy_empty(shape: tuple[int, ...], dtype: Any, budget: float = math.inf) -> Host:
    """Return an empty array. A large one is mapped to a file, which goes when the array does.

    ``budget`` is the memory for all scratch arrays, where this is one of those.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    fits = size <= _SURELY_FITS or size <= _SHARE_OF_MEMORY * usable_memory()
    if fits and size <= max(_SHARE_OF_MEMORY * budget, _TOO_SMALL_FOR_A_FILE):
        return np.empty(shape, dtype)
    folder = tempfile.gettempdir()
    if size > (free := shutil.disk_usage(folder).free):
        raise ValueError(
            f"The data needs {format_bytes(size)}, which is too much for memory, and {folder} has "
            f"only {format_bytes(free)} free. Set TMPDIR to a larger disk, or use a mask."
        )
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)


def copy_into(out: Host, source: Any) -> Host:
    """Fill an array from one that is read in stretches of rows."""
    for span in spans(len(out), _SURELY_FITS * len(out) // max(out.nbytes, 1)):
        out[span] = source[span]
    return out


def copy_of_rows(array: Array, rows: Host) -> Array:
    """Return some rows of an array of any kind. Those of a large mapped file stay on disk."""
    if not isinstance(array, np.ndarray) or array.nbytes <= _SURELY_FITS:
        return take_rows(array, rows)
    out = roomy_empty((len(rows), *array.shape[1:]), array.dtype)
    for span in spans(len(rows), _SURELY_FITS * len(array) // array.nbytes):
        out[span] = array[rows[span]]
    return out
