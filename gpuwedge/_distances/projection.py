"""A few coordinates whose distances bound those of long rows from below.

Take orthonormal directions P. Split a row y into z = P'y and a remainder of length r. Two
remainders are at least |r_i - r_j| apart, so the points (z, r) are no farther apart than the rows.
Real images and embeddings have a few strong directions, and there the bound is close.

Rounding. With d features, p directions and unit roundoff u, float64 gives z to within d u √p |y|.
P itself is orthonormal only to some δ, which is measured. So r² = |y|² - |z|² errs by at most c
|y|², with c = 4 (d + p) √p u + 2 δ, and the whole point by at most 2 √c |y|.
"""

from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.threads import map_tasks

_SIZES = 31, 63, 127, 255  # with the remainder, an even number of coordinates
_FITTED, _PROBED, _QUERIES = 800, 1024, 96  # rows of the samples
# Costs for each pair, in products of two int16 values.
_OF_A_FEATURE, _OF_A_HIT = 16, 600  # where a hit is decided by float32 differences


class Projection(NamedTuple):
    directions: Host
    error: float
    """How far a point may be from its true place, as a share of the row's length."""

    def __call__(self, rows: Host, threads: int) -> Host:
        """Return the point of each row."""
        points = np.empty((len(rows), self.directions.shape[1] + 1), np.float32)

        def project(span: slice) -> None:
            block = rows[span].astype(np.float64)
            points[span, :-1] = along = block @ self.directions
            points[span, -1] = np.sqrt(
                np.maximum(np.vecdot(block, block) - np.vecdot(along, along), 0)
            )

        map_tasks(project, spans(len(rows), 256), threads)
        return points


def _squared_distances(points: Host) -> Host:
    """Return those from the first few points to the others."""
    norms = np.vecdot(points, points)
    return norms[:_QUERIES, None] + norms[_QUERIES:] - 2 * points[:_QUERIES] @ points[_QUERIES:].T


def _leading(sample: Host, number: int) -> Host:
    """Return the strongest directions of a sample, in rows of nearly unit length."""
    sample = sample / (np.linalg.norm(sample, axis=1, keepdims=True) + 1e-30)  # no outlier leads
    values, vectors = np.linalg.eigh(sample @ sample.T)
    strong = np.flatnonzero(values > 1e-6 * values[-1])[::-1][:number]
    return (vectors[:, strong] / np.sqrt(values[strong])).T @ sample


def choose_projection(rows: Host, width: int, without: float) -> Projection | None:
    """Return the cheapest projection, judged on a sample, if it costs less than ``without``.

    ``width`` is the length of the lists that are searched for.
    """
    n, d = rows.shape
    sizes = [size for size in _SIZES if 3 * size <= d]
    if not sizes or n < _FITTED + _PROBED:
        return None
    chosen = np.random.default_rng(0).choice(n, _FITTED + _PROBED, replace=False)
    fitted, probed = rows[chosen[:_FITTED]], rows[chosen[_FITTED:]]
    if _is_noise(probed[: 2 * _QUERIES]):
        return None
    leading = _leading(fitted, sizes[-1])
    along, norms = probed @ leading.T, np.vecdot(probed, probed)
    rank = min(_PROBED * width // n, _PROBED // 2)
    bars = np.partition(_squared_distances(probed), rank, axis=1)[:, rank, None]
    costs = {}
    for size in sizes:
        rest = np.sqrt(np.maximum(norms - np.vecdot(along[:, :size], along[:, :size]), 0))
        hits = np.mean(_squared_distances(np.column_stack([along[:, :size], rest])) <= bars)
        costs[size] = size * (1 + 16 * d / n) + hits * (_OF_A_FEATURE * d + _OF_A_HIT)
    size = min(costs, key=costs.__getitem__)
    if costs[size] >= without or not len(leading):
        return None
    directions = np.linalg.qr(leading[:size].T.astype(np.float64))[0]
    size = directions.shape[1]
    skew = float(np.linalg.norm(directions.T @ directions - np.eye(size)))
    return Projection(directions, 2 * (4 * (d + size) * size**0.5 * 2.0**-53 + 2 * skew) ** 0.5)


def _is_noise(sample: Host) -> bool:
    """Tell at little cost that rows spread over too many directions for a few to help."""
    unit = sample / (np.linalg.norm(sample, axis=1, keepdims=True) + 1e-30)
    cosines = unit[:_QUERIES] @ unit[_QUERIES:].T
    return bool(np.square(cosines - cosines.mean()).mean() * sample.shape[1] < 2)
