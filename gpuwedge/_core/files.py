"""Files that are replaced whole, and arrays that go to a file where memory would not hold them."""

import math
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpuwedge._core.arrays import Array, Host, is_foreign, namespace, spans, take_rows
from gpuwedge._core.run import format_bytes, usable_memory


def check_target(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that cannot be written to, before any work is spent on it."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its folder is read-only.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the place of ``path`` once it is complete."""
    target = check_target(path)
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


_SHARE_OF_MEMORY = 0.25  # that one array may take
_SURELY_FITS = 2**24  # bytes, which are also copied at a time
_TOO_SMALL_FOR_A_FILE = 2**22


def empty_beside(
    other: Array, shape: tuple[int, ...], dtype: Any, budget: float = math.inf
) -> Array:
    """Return an empty array on the GPU that holds another, or else a `roomy_empty`."""
    if is_foreign(other):
        return namespace(other).empty(shape, dtype=dtype)
    return roomy_empty(shape, dtype, budget)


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
