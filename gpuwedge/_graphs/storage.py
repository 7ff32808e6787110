"""A graph as plain data, and its file: an ``.npz`` without pickles.

A *state* is a ``header`` of JSON types, and some arrays. Later releases must read each version.

Version 1
    ``header`` has format, version, n_nodes, kind, k, metric, seed and notes. ``edges`` is E x 2
    int64 in canonical order, and ``levels`` is E int64. A built graph has ``lengths``, E float64.
Version 2
    ``header`` also has approximate; weights, the rule that made them or null; and row_names, which
    is null or says what kind of names those are. A weighted graph has ``weights``, E float64. A
    k-NN graph with rank weights has ``reverse_levels``, E int64. ``row_names`` is N int64, or the
    UTF-8 bytes of a JSON list of N texts.
Version 3
    ``header`` also has standardized, and release: the version of gpuwedge that built the graph.

Release 0.2.0 built wrong graphs on a cluster. No header says where a graph was built, but most of
those hold a loop or a repeated edge, which no true graph does. They open as they are, and warn.
"""

import json
import os
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.files import replacing
from gpuwedge._core.messages import InputWarning, warn
from gpuwedge._inputs.edges import as_edges
from gpuwedge._inputs.names import Names
from gpuwedge._inputs.options import check_count

_FORMAT = "gpuwedge graph"
_VERSION = 3
_ABOUT = (
    "n_nodes",
    "kind",
    "k",
    "metric",
    "seed",
    "notes",
    "weights",
    "approximate",
    "standardized",
    "release",
)
_ARRAYS = "edges", "levels", "lengths", "weights", "reverse_levels"
_OF_NAMES = "title", "counting", "tentative", "paths"

FAULTY_ON_A_CLUSTER = "0.2.0"
"""The release whose exact graphs were wrong on a cluster."""


def state_of(about: dict[str, Any], arrays: dict[str, Host | None]) -> dict[str, Any]:
    """Return the state of a graph's parts."""
    header = {"format": _FORMAT, "version": _VERSION, **{name: about[name] for name in _ABOUT}}
    state = {name: arrays[name] for name in _ARRAYS if arrays[name] is not None}
    names = about["names"]
    header["row_names"] = None
    if names is not None:
        header["row_names"] = {name: getattr(names, name) for name in _OF_NAMES}
        state["row_names"] = names.values
        if names.values.dtype == object:
            state["row_names"] = np.frombuffer(json.dumps(names.text).encode(), np.uint8)
    return {"header": header, **state}


def _names(state: dict[str, Any]) -> Names | None:
    if (about := state["header"].get("row_names")) is None:
        return None
    stored = state["row_names"]
    return Names.of(json.loads(stored.tobytes()) if stored.dtype == np.uint8 else stored, **about)


def parts_of(state: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return how a graph came about, and its arrays."""
    header = state["header"]
    _refuse_newer("This graph", header)
    if _impossible_edges(header, state["edges"]).any():
        warn(
            f"This graph is wrong: gpuwedge {FAULTY_ON_A_CLUSTER} built it on a cluster, where it "
            "joined the wrong rows. Build it again, and repeat every test that used it.",
            InputWarning,
        )
    about = {name: header[name] for name in _ABOUT if name in header}
    about |= {
        "notes": tuple(header["notes"]),
        "names": _names(state),
        "release": header.get("release"),
    }
    return about, {name: state.get(name) for name in _ARRAYS}


def _impossible_edges(header: dict[str, Any], edges: Host) -> Host:
    """Mark the loops and repeats in a graph of the faulty release."""
    if header.get("release") != FAULTY_ON_A_CLUSTER or header["kind"] == "given":
        return np.zeros(len(edges), bool)
    impossible = edges[:, 0] == edges[:, 1]
    impossible[1:] |= (edges[1:] == edges[:-1]).all(axis=1)
    return impossible


def _refuse_newer(what: object, header: dict[str, Any]) -> None:
    if header["version"] > _VERSION:
        raise ValueError(
            f"{what} has graph format {header['version']}, from a newer gpuwedge; this one reads "
            f"up to format {_VERSION}. Upgrade gpuwedge."
        )


def save(path: str | os.PathLike[str], state: dict[str, Any]) -> None:
    """Write a state."""
    with replacing(path) as file:
        arrays: dict[str, Any] = state | {"header": json.dumps(state["header"])}
        np.savez(file, **arrays)


def load(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read and check a state."""
    with open(path, "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise ValueError("it is no .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                if header["format"] != _FORMAT:
                    raise ValueError("it holds something else")
                state = {"header": header}
                if check_count("version", header["version"], 1) <= _VERSION:
                    state |= _checked_arrays(header, archive)
        except Exception as error:  # zipfile, zlib, json and NumPy each have their own
            raise ValueError(
                f"{path} is damaged, or is no graph that Graph.save wrote: {error}"
            ) from error
    _refuse_newer(path, header)
    return state


def _checked_arrays(header: dict[str, Any], archive: Any) -> dict[str, Host]:
    n_nodes, k = (check_count(name, header[name], 1) for name in ("n_nodes", "k"))
    names = ["edges", "levels"]
    if header["kind"] != "given":
        names.append("lengths")
    if header.get("weights") is not None:
        names.append("weights")
    if header["kind"] == "knn" and header.get("weights") == "rank":
        names.append("reverse_levels")
    arrays = {name: archive[name] for name in names}
    edges = arrays["edges"]
    possible = edges[~_impossible_edges(header, edges)]
    if not np.array_equal(as_edges(possible, n_nodes)[0], possible):
        raise ValueError("its edges are out of order")
    limits = {"levels": (1, k), "reverse_levels": (0, k), "lengths": (0, np.inf)}
    limits["weights"] = 0, np.finfo(np.float64).max
    for name in names[1:]:
        (low, high), values = limits[name], arrays[name]
        if values.shape != (len(edges),) or not ((values >= low) & (values <= high)).all():
            raise ValueError(f"its {name} do not fit its edges")
    if header.get("row_names") is not None:
        arrays["row_names"] = archive["row_names"]
        if len(_names({"header": header, **arrays}) or ()) != n_nodes:
            raise ValueError("its row names do not fit its nodes")
    return arrays | {"edges": edges.astype(np.int64).reshape(-1, 2)}
