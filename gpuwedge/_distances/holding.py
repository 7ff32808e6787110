"""Putting the rows where a back end reads them fastest. A GPU gets them once, if they fit."""

import numpy as np

from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import cast, device_kind, namespace, spans
from gpuwedge._inputs.rows import Rows

_PIECE = 2**23  # entries uploaded at a time


def held(rows: Rows, backend: Backend) -> Rows:
    """Return the same rows: on the back end's GPU and in one array, as far as there is room."""
    is_there = all(map(backend.holds, rows.parts))
    if not is_there and device_kind(rows.foreign) == "cuda":
        rows = rows.on_host()
    if not backend.is_gpu:
        return rows
    if is_there and rows.whole is not None:
        return rows.with_values(backend.put(rows.whole))
    if is_there:
        rows = rows.with_parts(backend.put)
    dtype = np.dtype(np.float64)
    if len({str(part.dtype) for part in rows.parts}) == 1:
        dtype = backend.put(rows.take(slice(0, 1), slice(0, 1))).dtype
    size = dtype.itemsize * rows.n * rows.d
    if (is_there and size > backend.memory // 4) or not backend.reserve(size):
        return rows
    whole = namespace(backend.put(np.empty(0))).empty((rows.n, rows.d), dtype=dtype)
    for span in spans(rows.n, min(_PIECE, backend.memory // 64) // rows.d):
        block = backend.put(rows.take(span))
        if not np.can_cast(block.dtype, dtype):  # Dask's chunks need not be what it expects
            return rows
        whole[span] = cast(block, dtype.name)
    return rows.with_values(whole)
