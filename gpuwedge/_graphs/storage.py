"""The graph file: an ``.npz`` without pickles.

Version 1 holds ``header`` (JSON text: format, version, n_nodes, kind, k, metric, seed, notes),
``edges`` (E x 2 int64, canonical), ``levels`` (E int64) and, for a built graph, ``lengths``
(E float64). Every later release must read it.
"""

import json
import os
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.files import replacing
from gpuwedge._inputs.edges import as_edges
from gpuwedge._inputs.options import check_count

_FORMAT = "gpuwedge graph"
_VERSION = 1

Parts = tuple[Host, int, Host | None, Host, dict[str, Any]]


def save(
    path: str | os.PathLike[str],
    edges: Host,
    n_nodes: int,
    lengths: Host | None,
    levels: Host,
    origin: dict[str, Any],
) -> None:
    """Write the parts of a graph."""
    header = {"format": _FORMAT, "version": _VERSION, "n_nodes": n_nodes, **origin}
    arrays: dict[str, Any] = {"header": json.dumps(header), "edges": edges, "levels": levels}
    if lengths is not None:
        arrays["lengths"] = lengths
    with replacing(path) as file:
        np.savez(file, **arrays)


def load(path: str | os.PathLike[str]) -> Parts:
    """Read and check the parts of a graph."""
    with open(path, "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise ValueError("it is no .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                if header["format"] != _FORMAT:
                    raise ValueError("it holds something else")
                if check_count("version", header["version"], 1) <= _VERSION:
                    return _version_1(header, archive)
        except Exception as error:  # zipfile, zlib, json and NumPy each have their own
            raise ValueError(
                f"{path} is damaged, or is no graph that Graph.save wrote: {error}"
            ) from error
    raise ValueError(
        f"{path} has graph format {header['version']}, from a newer gpuwedge; this one reads up "
        f"to format {_VERSION}. Upgrade gpuwedge."
    )


def _version_1(header: dict[str, Any], archive: Any) -> Parts:
    n_nodes, k = (check_count(name, header[name], 1) for name in ("n_nodes", "k"))
    stored, levels = archive["edges"], archive["levels"]
    lengths = None if header["kind"] == "given" else archive["lengths"]
    edges = as_edges(stored, n_nodes)
    if not np.array_equal(edges, stored):
        raise ValueError("its edges are out of order")
    if levels.shape != (len(edges),) or not ((levels >= 1) & (levels <= k)).all():
        raise ValueError("its levels do not fit its edges")
    if lengths is not None and (lengths.shape != levels.shape or not (lengths >= 0).all()):
        raise ValueError("its lengths do not fit its edges")
    origin = {name: header[name] for name in ("kind", "k", "metric", "seed")}
    return edges, n_nodes, lengths, levels, {**origin, "notes": tuple(header["notes"])}
