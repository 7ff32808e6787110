"""AnnData objects: in memory, backed by a file, or as views. The package itself is not imported."""

import hashlib
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Array, is_sparse, sparse_on_host, to_host
from gpuwedge._core.messages import listing
from gpuwedge._core.spill import copy_into, roomy_empty
from gpuwedge._inputs.frames import library
from gpuwedge._inputs.names import Names


def is_annotated(value: object) -> bool:
    """Tell an AnnData from all else, the views of its own arrays included."""
    return library(value) == "anndata" and hasattr(value, "obs")


def _matrices(data: Any) -> list[str]:
    """Name each matrix that has a row for each cell."""
    has_x = "X" in data.file._file if data.isbacked else data.X is not None
    layers = [f"layers/{name}" for name in data.layers if name is not None]
    return (
        ["X"] * has_x
        + layers
        + [f"obsm/{name}" for name in data.obsm]
        + ["raw"] * (data.raw is not None)
    )


def choose_matrix(name: str, data: Any, key: str | None) -> tuple[str, list[str]]:
    """Return the matrix that a key means, and the others."""
    offered, wanted = _matrices(data), key or "X"
    found = [wanted] if wanted in offered else [m for m in offered if m.partition("/")[2] == wanted]
    if len(found) != 1:
        raise ValueError(
            f"{name} has {'several matrices named' if found else 'no matrix'} {wanted!r}. Choose "
            f"one of {listing(offered, 20) or '(none)'} with --key, or gw.io.read(data, key=...)."
        )
    return found[0], [other for other in offered if other != found[0]]


def _loaded(matrix: Any) -> Array:
    if hasattr(matrix, "to_memory"):  # sparse, in a file
        matrix = matrix.to_memory()
    if is_sparse(matrix := sparse_on_host(matrix)):
        from scipy import sparse

        matrix.check_format()  # SciPy trusts the stored indices
        return sparse.csr_array(matrix)
    if library(matrix) in ("h5py", "zarr"):
        return copy_into(roomy_empty(matrix.shape, matrix.dtype), matrix)
    return np.asarray(matrix) if isinstance(matrix, np.ndarray) else matrix


def read_matrix(data: Any, which: str) -> tuple[Array, list[str] | None]:
    """Return one matrix, and the names of its columns if it has any."""
    kind, _, key = which.partition("/")
    if kind == "obsm":
        entry = data.obsm[key]
        return (
            (entry.to_numpy(), list(map(str, entry.columns)))
            if hasattr(entry, "columns")
            else (_loaded(entry), None)
        )
    holder = data.raw if kind == "raw" else data
    return _loaded(data.layers[key] if key else holder.X), list(map(str, holder.var_names))


def cell_names(data: Any) -> Names:
    """Return the names of the cells. Without any, AnnData writes their numbers as text."""
    names = list(map(str, data.obs_names))
    counting = all(name == str(number) for number, name in enumerate(names))
    return Names.of(names, data.obs_names.name, counting=counting)


def matrix_note(name: str, which: str, others: list[str]) -> str:
    """Say which matrix was used."""
    choice = f" --key (key= of gw.io.read) picks another: {listing(others, 6)}." if others else ""
    return f"Used the matrix {which!r} of {name}.{choice}"


def annotations_of(data: Any) -> dict[Any, Any]:
    """Return the columns of ``obs``. A lazy AnnData has them on disk."""
    return dict((data.obs.to_memory() if hasattr(data.obs, "to_memory") else data.obs).items())


def basis_of(data: Any, which: str) -> tuple[str, bytes | None] | None:
    """Tell the axes of an embedding apart from those of another. Other matrices give None."""
    if not which.startswith("obsm/"):
        return None
    if "PCs" not in data.varm or "pca" not in which.lower():
        return which, None
    return which, hashlib.sha256(to_host(data.varm["PCs"]).astype(np.float32).tobytes()).digest()
