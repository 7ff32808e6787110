"""The whole matrix of distances, in the caller's namespace."""

import array_api_compat
import numpy as np

from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array, Host, asarray_like, count, has_float64, namespace, to_host
from gpuwedge._core.run import Run, require_memory
from gpuwedge._distances.data import Data
from gpuwedge._distances.tiles import fill


def matrix_sides(data: Data) -> tuple[slice, slice]:
    """Return the pooled rows of the first sample and of the last."""
    return slice(0, data.sizes[0]), slice(data.n - data.sizes[-1], data.n)


def require_matrix(data: Data) -> None:
    """Refuse a matrix that the host cannot hold."""
    m, n = data.sizes[0], data.sizes[-1]
    require_memory(8 * m * n, f"A {m:,} by {n:,} distance matrix", "build_graph works without one.")


def deliver(matrix: Host, like: Array | None) -> Array:
    """Move a host matrix beside ``like``, if there is one."""
    if like is None:
        return matrix
    return asarray_like(matrix if has_float64(like) else matrix.astype(np.float32), like)


def distance_matrix(data: Data, like: Array | None, backend: Backend, run: Run) -> Array:
    """Return the distances from the first sample to the last, beside ``like`` if there is one."""
    rows, columns = matrix_sides(data)
    shape = count(rows), count(columns)
    search = data.search(np.uint64(0), backend, run, pooled=len(data.sizes) == 1)
    backend = search.backend
    in_place = (
        like is not None
        and has_float64(like)
        and backend.holds(like)
        and array_api_compat.is_writeable_array(like)
    )
    if in_place:
        xp = namespace(like)
        out = xp.empty(shape, dtype=xp.float64, device=array_api_compat.device(like))
        target = backend.put(out)
    else:
        require_matrix(data)
        out = target = np.empty(shape)

    def write(a: slice, b: slice, tile: Array) -> None:
        target[a, b] = search.report(tile if in_place else to_host(tile))

    fill(write, search.exact, rows, columns, backend, run.progress)
    return out if in_place else deliver(out, like)
