"""Precomputed distances, checked and read a tile at a time."""

import math
from copy import copy
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, Index, is_sparse, positions, spans, to_host
from gpuwedge._inputs.containers import unpack_square
from gpuwedge._inputs.values import require_float64

_BLOCK = 512


def name_value(value: float) -> str:
    """Write a number for a message."""
    return "NaN" if math.isnan(value) else f"{value}"


class DistanceMatrix:
    """A square or condensed distance matrix, left where and as it is."""

    def __init__(self, data: Any) -> None:
        table = unpack_square("data", data)
        values, self.names = table.values, table.rows
        if is_sparse(values):
            raise TypeError(
                "Precomputed distances cannot be sparse: an absent entry could mean zero or "
                "unknown. For a sparse neighbour graph use Graph.from_adjacency."
            )
        self._values = to_host(values)
        self._chosen: Host | None = None
        shape = self._values.shape
        self.n = self._size = (
            shape[0] if len(shape) > 1 else (1 + math.isqrt(1 + 8 * shape[0])) // 2
        )
        if shape not in ((self.n, self.n), (self.n * (self.n - 1) // 2,)):
            raise ValueError(
                "Precomputed distances must be a square matrix, or its condensed form of "
                f"N(N-1)/2 entries; got shape {shape}."
            )
        require_float64("data", [self._values])
        self._check()

    def subset(self, rows: Host) -> "DistanceMatrix":
        """Return the distances among some rows, without a copy."""
        part = copy(self)
        part.n, part._chosen = len(rows), rows if self._chosen is None else self._chosen[rows]
        return part

    def tile(self, rows: Index, columns: Index) -> Host:
        """Return distances that are exactly symmetric and never negative."""
        if self._chosen is not None:
            rows, columns = self._chosen[rows], self._chosen[columns]
        block = self._raw(rows, columns)
        if self._values.ndim == 2:
            # Reading one triangle would let rounding follow the row order, and so the labels.
            np.maximum(block, self._raw(columns, rows).T, out=block)
        return np.maximum(block, 0.0, out=block)

    def _raw(self, rows: Index, columns: Index) -> Host:
        if self._values.ndim == 2:
            both = isinstance(rows, np.ndarray) and isinstance(columns, np.ndarray)
            where: Any = np.ix_(positions(rows), positions(columns)) if both else (rows, columns)
            return self._values[where].astype(np.float64, order="C")
        i, j = positions(rows).astype(np.int64)[:, None], positions(columns).astype(np.int64)
        low, high = np.minimum(i, j), np.maximum(i, j)
        place = low * (2 * self._size - low - 3) // 2 + high - 1
        return np.where(i == j, 0.0, self._values[place].astype(np.float64))

    def _check(self) -> None:
        if self._values.ndim == 1:
            self.names = []  # those of a condensed matrix would name pairs
        if self.n < 2:
            return
        single = self._values.dtype.kind == "f" and self._values.dtype.itemsize < 8
        tolerance = 1e-3 if single else 1e-6
        row = self._raw(slice(0, 1), slice(0, self.n))
        usual = row[np.isfinite(row) & (row > 0)]
        noise = max(1e-11, tolerance * float(np.median(usual))) if usual.size else 1e-11
        for rows in spans(self.n, _BLOCK):
            for columns in spans(self.n, _BLOCK):
                if columns.start >= rows.start:
                    block = self._checked(rows, columns, noise)
                    if self._values.ndim == 2:
                        mirror = self._checked(columns, rows, noise).T
                        apart = np.abs(block - mirror) > noise + tolerance * block
                        self._refuse(apart, rows, columns, "must be symmetric", mirrored=True)

    def _checked(self, rows: slice, columns: slice, noise: float) -> Host:
        block = self._raw(rows, columns)
        self._refuse(~np.isfinite(block), rows, columns, "must be finite")
        if rows == columns and (faults := np.flatnonzero(abs(np.diagonal(block)) > noise)).size:
            row, value = rows.start + faults[0], block[faults[0], faults[0]]
            raise ValueError(
                f"Precomputed distances need a zero diagonal, but the diagonal is not zero: row "
                f"{row}, column {row} holds {value}. If these are similarities or correlations, "
                "convert them first, as with 1 - r."
            )
        self._refuse(block < -noise, rows, columns, "must not be negative")
        return block

    def _refuse(
        self, faults: Host, rows: slice, columns: slice, rule: str, mirrored: bool = False
    ) -> None:
        if not faults.any():
            return
        i, j = (np.argwhere(faults)[0] + (rows.start, columns.start)).tolist()
        pieces = []
        for a, b in [(i, j), (j, i)][: 1 + mirrored]:
            value = self._raw(slice(a, a + 1), slice(b, b + 1)).item()
            pieces.append(f"row {a}, column {b} holds {name_value(value)}")
        raise ValueError(f"Precomputed distances {rule}, but {' and '.join(pieces)}.")
