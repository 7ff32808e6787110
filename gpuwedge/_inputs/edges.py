"""An expert's own edges, checked and put in canonical form."""

from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, is_sparse, to_host
from gpuwedge._inputs.containers import unpack, unpack_square
from gpuwedge._inputs.matrix import name_value
from gpuwedge._inputs.names import Names

_SYMMETRY = 1e-6  # the relative difference that rounding may leave between a pair's two entries


def _as_weights(weights: Any, pairs: Host) -> Host:
    if isinstance(weights, str):
        raise TypeError(
            f"weights must hold one number for each edge; got {weights!r}. Only build_graph takes "
            "the name of a rule."
        )
    values = to_host(unpack("weights", weights).values).astype(np.float64) + 0.0
    if values.shape != (len(pairs),):
        raise ValueError(
            f"weights needs one number for each of the {len(pairs):,} edges; got shape "
            f"{values.shape}."
        )
    if (faults := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
        raise ValueError(
            f"The weight of the edge {tuple(pairs[faults[0]].tolist())} is "
            f"{name_value(values[faults[0]])}. Weights must be finite and not negative."
        )
    return values


def as_edges(edges: Any, n_nodes: int, weights: Any = None) -> tuple[Host, Host | None]:
    """Return each pair once, as ``i < j``, in lexicographic order, and its weight."""
    if is_sparse(edges):
        raise TypeError("edges must be pairs of nodes. For a matrix use Graph.from_adjacency.")
    if isinstance(edges, set | frozenset) or hasattr(edges, "__next__"):
        edges = list(edges)
    pairs = to_host(unpack("edges", edges).values)
    if pairs.size == 0:
        pairs = np.empty((0, 2), np.int64)
        return pairs, None if weights is None else _as_weights(weights, pairs)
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
    codes = np.minimum(first, second) * n_nodes + np.maximum(first, second)
    if weights is None:
        codes.sort()
    else:
        order = np.argsort(codes, kind="stable")
        codes, weights = codes[order], _as_weights(weights, pairs)[order]
    repeats = np.append(False, codes[1:] == codes[:-1])
    if weights is not None:
        if (faults := np.flatnonzero(repeats & (weights != np.roll(weights, 1)))).size:
            at = faults[0]
            raise ValueError(
                f"The pair {divmod(int(codes[at]), n_nodes)} is listed twice with different "
                f"weights, {weights[at - 1]} and {weights[at]}. The graph is undirected, so give "
                "each pair one weight, such as the mean of its two."
            )
        weights = weights[~repeats]
    return np.column_stack(np.divmod(codes[~repeats], n_nodes)), weights


def _symmetric(i: Host, j: Host, entries: Host, n: int) -> Host:
    """Give both directions of a pair the larger entry, where only rounding sets them apart."""
    pair = np.unique(np.minimum(i, j).astype(np.int64) * n + np.maximum(i, j), return_inverse=True)[
        1
    ]
    larger = np.zeros(len(entries))
    np.maximum.at(larger, pair, entries)
    return np.where(entries >= (1 - _SYMMETRY) * larger[pair], larger[pair], entries)


def adjacency_edges(matrix: Any, weighted: bool) -> tuple[Host, Host | None, int, list[Names]]:
    """Return a square matrix's pairs off the diagonal, their weights, its size and its names."""
    table = unpack_square("matrix", matrix)
    values = table.values
    if len(values.shape) != 2 or values.shape[0] != values.shape[1]:
        raise ValueError(f"matrix must be square; got shape {tuple(values.shape)}.")
    if is_sparse(values):
        stored = values.tocsr().tocoo() if weighted else values.tocoo()  # which sums repeats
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
    n, apart = values.shape[0], i != j
    weights = _symmetric(i[apart], j[apart], entries[apart], n) if weighted else None
    return np.column_stack([i, j])[apart], weights, n, table.rows
