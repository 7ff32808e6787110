"""NumPy's own files. Nothing here ever unpickles."""

from pathlib import Path

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge.io._dataset import choose_part, decoding

SUFFIXES = (".npy", ".npz")


def read_array(path: Path, key: str | None = None) -> Host:
    """Map a .npy file into memory, or read one array of a .npz file."""
    values: Host
    with decoding(path, "NumPy file of plain values (pickles are never loaded)"):
        if path.suffix.lower() == ".npy":
            values = np.lib.format.open_memmap(path, "r")
        else:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                values = np.asarray(archive[choose_part(path, "arrays", archive.files, key)])
    if values.ndim == 0:
        raise ValueError(f"{path} holds a single value, not an array.")
    return values
