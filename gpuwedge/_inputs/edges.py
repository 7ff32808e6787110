"""An expert's own edges, checked and put in canonical form."""

from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, is_sparse, to_host
from gpuwedge._inputs.containers import unpack, unpack_square
from gpuwedge._inputs.matrix import name_value
from gpuwedge._inputs.names import Names


def as_edges(edges: Any, n_nodes: int) -> Host:
    """Return each pair once, as ``i < j``, in lexicographic order."""
    if is_sparse(edges):
        raise TypeError("edges must be pairs of nodes. For a matrix use Graph.from_adjacency.")
    if isinstance(edges, set | frozenset) or hasattr(edges, "__next__"):
        edges = list(edges)
    pairs = to_host(unpack("edges", edges).values)
    if pairs.size == 0:
        return np.empty((0, 2), np.int64)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"edges must have shape (E, 2), one pair a row; got {pairs.shape}.")

    def refuse(faults: Host, why: str) -> None:
        if faults.any():
            row = int(np.argwhere(faults)[0, 0])
            raise ValueError(f"Row {row} of edges is {tuple(pairs[row].tolist())}: {why}")

    if pairs.dtype.kind == "f":
        refuse(pairs != np.round(pairs), "nodes must be whole numbers.")
    hint = " Are the indices 1-based? Then subtract 1." if pairs.max() == n_nodes else ""
    refuse((pairs < 0) | (pairs >= n_nodes), f"nodes run from 0 to {n_nodes - 1}.{hint}")
    refuse(pairs[:, 0] == pairs[:, 1], "a loop. An edge must join two different nodes.")
    first, second = pairs.astype(np.int64).T
    codes = np.sort(np.minimum(first, second) * n_nodes + np.maximum(first, second))
    codes = codes[np.concatenate(([True], codes[1:] != codes[:-1]))]
    return np.column_stack(np.divmod(codes, n_nodes))


def adjacency_edges(matrix: Any) -> tuple[Host, int, list[Names]]:
    """Return the pairs off the diagonal that a square matrix holds, its size and its names."""
    table = unpack_square("matrix", matrix)
    values = table.values
    if len(values.shape) != 2 or values.shape[0] != values.shape[1]:
        raise ValueError(f"matrix must be square; got shape {tuple(values.shape)}.")
    if is_sparse(values):
        stored = values.tocoo()
        i, j, entries = stored.row, stored.col, stored.data
        if values.format == "bsr" or entries.dtype == bool:  # their zeros are padding, or False
            i, j, entries = (part[entries != 0] for part in (i, j, entries))
    else:
        values = to_host(values)
        i, j = np.nonzero(values)
        entries = values[i, j]
    if (faults := np.flatnonzero(~np.isfinite(entries))).size:
        at = faults[0]
        raise ValueError(
            f"matrix holds {name_value(entries[at])} at row {i[at]}, column {j[at]}. "
            "Entries must be finite; leave out the pairs that are no edge."
        )
    return np.column_stack([i, j])[i != j], values.shape[0], table.rows
