"""NumPy's own files. Nothing here ever unpickles."""

from pathlib import Path

import numpy as np

from gpuwedge._core.arrays import Array
from gpuwedge.io._dataset import Options, choose_part, decoding
from gpuwedge.io._unpacking import check_zip

SUFFIXES = (".npy", ".npz")

_SPARSE_PARTS = {"format", "shape", "data"}  # as scipy.sparse.save_npz writes them


def _from_archive(path: Path, options: Options) -> Array:
    check_zip(path, options.max_unpacked)
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        parts = set(archive.files)
        if not (parts > _SPARSE_PARTS and parts & {"indptr", "row", "coords", "offsets"}):
            return np.asarray(archive[choose_part(path, "arrays", archive.files, options.key)])
    if options.key is not None:
        raise ValueError(f"{path} is one sparse matrix, so --key has nothing to choose.")
    from scipy import sparse

    matrix = sparse.load_npz(path)
    if hasattr(matrix, "check_format"):
        matrix.check_format()  # SciPy trusts the stored indices
    return sparse.csr_array(matrix)


def read_array(path: Path, options: Options) -> Array:
    """Map a .npy file into memory, or read one array or the sparse matrix of a .npz file."""
    with decoding(path, "NumPy file of plain values (pickles are never loaded)"):
        if path.suffix.lower() == ".npy":
            values = np.lib.format.open_memmap(path, "r")
        else:
            values = _from_archive(path, options)
    if values.ndim == 0:
        raise ValueError(f"{path} holds a single value, not an array.")
    return values
