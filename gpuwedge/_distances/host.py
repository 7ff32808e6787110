"""Distances that only the host can supply: precomputed ones, SciPy's, and a callable's."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, Index, count, groups_of, positions, to_host
from gpuwedge._distances.points import Points
from gpuwedge._distances.tiles import Strip
from gpuwedge._inputs.matrix import name_value

HostTile = Callable[[Index, Index], Host]

_SYMMETRY_CHECKS = 16


class HostTiles:
    """The `Tiles` of exact lengths that a function makes on the host."""

    dtype = "float64"
    exact = True
    prepared = False

    def __init__(self, tile: HostTile, threads: int, d: int = 1) -> None:
        self._tile = tile
        self.threads = threads
        self.row_bytes = 16 * d

    def strip(self, rows: Index) -> Strip:
        return lambda columns: self._tile(rows, columns)

    def lengths(self, entries: Host) -> Host:
        return entries

    def pair_lengths(self, first: Host, second: Host) -> Host:
        """Return the lengths of listed pairs."""
        lengths = np.empty(len(first))
        for row, where in groups_of(first):
            lengths[where] = self._tile(slice(row, row + 1), second[where])[0]
        return lengths


def scipy_tile(
    name: str, points: Points, pooled: Points, describe: Callable[[int], str]
) -> HostTile:
    """Return tiles of one of SciPy's metrics. ``pooled`` gives any variances that it needs."""
    from scipy.spatial.distance import cdist

    def block(index: Index, source: Points = points) -> Host:
        return to_host(source.block(index)).astype(np.float64, copy=False)

    options = _pooled_options(name, lambda: block(slice(0, pooled.n), pooled))

    def tile(rows: Index, columns: Index) -> Host:
        i, j = positions(rows)[:, None], positions(columns)
        left, right = block(rows), block(columns)
        with np.errstate(invalid="ignore", divide="ignore"):
            values = cdist(left, right, name, **options)
            if name == "jensenshannon":  # the only one whose last bit depends on the order
                values = np.maximum(values, cdist(right, left, name).T)
        values[i == j] = 0
        if (faults := ~(np.isfinite(values) & (values >= 0))).any():
            a, b = np.argwhere(faults)[0]
            raise ValueError(
                f"metric={name!r} gives {name_value(values[a, b])} between "
                f"{describe(int(i[a, 0]))} and {describe(int(j[b]))}. It does not suit this data."
            )
        return values

    return tile


def _pooled_options(name: str, pooled: Callable[[], Host]) -> dict[str, Host]:
    """SciPy would estimate these again from each tile."""
    if name == "seuclidean":
        variance = pooled().var(axis=0, ddof=1)
        return {"V": np.where(variance > 0, variance, 1.0)}
    if name == "mahalanobis":
        covariance = np.atleast_2d(np.cov(pooled().T))
        deviations = np.sqrt(np.diagonal(covariance))
        # The rank is that of the correlations, on which the features' units have no bearing.
        scales = np.outer(deviations, deviations)
        if not scales.all() or np.linalg.matrix_rank(covariance / scales) < len(covariance):
            raise ValueError(
                "metric='mahalanobis' needs a pooled covariance of full rank: more observations "
                "than features, and no feature that the others determine."
            )
        return {"VI": np.linalg.inv(covariance)}
    return {}


def callable_tile(
    function: Callable[[Any, Any], float], objects: Sequence[tuple[Any, int, str]], pooled: bool
) -> HostTile:
    """Return tiles of a user's metric, between objects that come with their row and their sample.

    ``pooled``: it makes a graph, so it must be symmetric.
    """
    items, names = [item for item, _, _ in objects], [place for _, *place in objects]

    def between(i: int, j: int) -> str:
        return "between row {} of {} and row {} of {}".format(*names[i], *names[j])

    def distance(i: int, j: int) -> float:
        value: Any = function(items[i], items[j])
        if getattr(value, "shape", None) in ((), (1,)):
            value = value.item()
        if not isinstance(value, Real):
            raise TypeError(
                f"metric must return a number, but {between(i, j)} it gave {value!r:.60}."
            )
        if not -1e-12 <= float(value) < math.inf:
            raise ValueError(
                f"metric must be finite and not negative, but {between(i, j)} it gave "
                f"{name_value(float(value))}."
            )
        return max(float(value), 0.0)

    for i in range(min(_SYMMETRY_CHECKS, len(items) // 2) if pooled else 0):
        j = len(items) - 1 - i
        there, back = distance(i, j), distance(j, i)
        if not math.isclose(there, back, rel_tol=1e-6, abs_tol=1e-11):
            raise ValueError(
                f"metric must be symmetric, but {between(i, j)} it gave {there} one way and "
                f"{back} the other. Average the two directions."
            )

    def tile(rows: Index, columns: Index) -> Host:
        values = np.zeros((count(rows), count(columns)))
        square = np.array_equal(positions(rows), positions(columns))
        others = positions(columns).tolist()
        for a, i in enumerate(positions(rows).tolist()):
            for b in range(a + 1 if square else 0, len(others)):
                if i != others[b]:
                    values[a, b] = distance(min(i, others[b]), max(i, others[b]))
        return values + values.T if square else values

    return tile
