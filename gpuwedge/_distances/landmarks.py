"""Coordinates for observations of any kind, from their distances to a few of them.

The chosen observations are *landmarks*, and the most central one is the *anchor* a. For a distance
D, the function K(x, y) = (D(x, a) + D(y, a) - D(x, y)) / 2 plays the part of an inner product. A
Cholesky factor of K among the landmarks then gives every observation coordinates whose squared
Euclidean distances approximate D (Nyström's method). Directions in which K is negative are dropped.

The factor is found by elementwise steps, and products are of whole numbers that float64 holds. So
the coordinates have the same bits on all hardware, unless `_positive_part` has to step in.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpuwedge._backends.ordered import row_sums
from gpuwedge._core.arrays import Array, Host, to_host

_EXPLAINED = 1e-6  # a landmark adds nothing where the others leave less than this share of it
_INNER_STEPS, _FACTOR_STEPS = 2.0**28, 2.0**16  # 512 of their products sum to at most 2**53
MOST_LANDMARKS = 512


def _cholesky(inner: Host) -> tuple[Host, Host]:
    """Return the weights that turn inner products into each coordinate, and each one's pivot.

    Each step takes the landmark that is least explained so far. The identity matrix is eliminated
    alongside, and so turns into the inverse factor.
    """
    size = len(inner)
    left, remaining = np.hstack([inner, np.eye(size)]), np.arange(size)
    weights: list[Host] = []
    pivots: list[float] = []
    while True:
        unexplained = left[np.arange(len(remaining)), remaining]
        live = np.flatnonzero(unexplained > _EXPLAINED * inner[remaining, remaining])
        if not live.size:
            return np.reshape(weights, (-1, size)).T, np.array(pivots)
        best = live[unexplained[live].argmax()]
        row = left[best] / np.sqrt(unexplained[best])
        weights.append(row[size:])
        pivots.append(unexplained[best])
        left[best], remaining[best] = left[-1], remaining[-1]
        left, remaining = left[:-1], remaining[:-1]
        left -= row[remaining, None] * row


def _positive_part(inner: Host) -> tuple[Host, Host] | None:
    """Do what `_cholesky` does for a K that has negative directions. Otherwise return None.

    Pivoting on such a K magnifies noise. Eigenvalues no larger than the most negative one are that
    noise, and are left out.
    """
    values, vectors = np.linalg.eigh(inner)
    if -values[0] <= _EXPLAINED * values[-1]:
        return None
    kept = values >= min(-values[0], values[-1])
    values, vectors = values[kept][::-1], vectors[:, kept][:, ::-1]
    return vectors / np.sqrt(values), values * np.square(vectors).max(axis=0)


@dataclass(frozen=True)
class Embedding:
    """Turns the lengths from some rows to the landmarks into the rows' coordinates."""

    anchor: int
    squared: bool
    """D is the square of the length, rather than the length."""
    unit: float
    anchor_lengths: Host
    inner_steps: Host
    """The inner products with each landmark are rounded to multiples of this."""
    factor: Host
    factor_steps: Host
    extents: Host
    """No landmark lies further out along each coordinate."""

    @classmethod
    def fit(cls, lengths: Host, squared: bool, faithful: bool = False) -> "Embedding":
        """Take the lengths among the landmarks. ``faithful``: more than their order matters."""
        unit = float(lengths.max()) or 1.0
        distances = np.square(lengths / unit) if squared else lengths / unit
        anchor = int(np.median(distances, axis=1).argmin())
        to_anchor = distances[anchor]
        inner = (to_anchor[:, None] + to_anchor - distances) / 2
        weights, pivots = (faithful and _positive_part(inner)) or _cholesky(inner)
        inner_steps = (8 * np.maximum(to_anchor, np.median(to_anchor)) + 2.0**-500) / _INNER_STEPS
        weights = weights * inner_steps[:, None]
        factor_steps = np.abs(weights).max(axis=0) / _FACTOR_STEPS
        factor = np.rint(weights / factor_steps)
        return cls(
            anchor, squared, unit, to_anchor, inner_steps, factor, factor_steps, np.sqrt(pivots)
        )

    def pruned(self) -> tuple[Host, "Embedding"]:
        """Return the landmarks that matter, as few do in few dimensions, and their embedding."""
        used = np.union1d(np.flatnonzero(self.factor.any(axis=1)), [self.anchor])
        return used, replace(
            self,
            anchor=int(np.searchsorted(used, self.anchor)),
            anchor_lengths=self.anchor_lengths[used],
            inner_steps=self.inner_steps[used],
            factor=self.factor[used],
        )

    def __call__(self, lengths: Host) -> Host:
        inner = np.minimum(lengths / self.unit, 1e100)
        if self.squared:
            inner *= inner
        inner -= inner[:, self.anchor, None].copy()
        inner -= self.anchor_lengths
        inner *= -0.5 / self.inner_steps
        np.rint(inner, out=inner).clip(-_INNER_STEPS, _INNER_STEPS, out=inner)
        return (inner @ self.factor) * self.factor_steps


@dataclass(frozen=True)
class Plane:
    """Turns lengths to the landmarks into places along their two principal axes, for a picture."""

    unit: float
    means: Host
    axes: Host

    @classmethod
    def fit(cls, lengths: Host) -> "Plane":
        """Take the lengths among the landmarks."""
        unit = float(lengths.max()) or 1.0
        squares = np.square(lengths / unit)
        means = squares.mean(axis=0)
        values, vectors = np.linalg.eigh((means[:, None] + means - means.mean() - squares) / 2)
        return cls(unit, means, vectors[:, :-3:-1] / np.sqrt(np.maximum(values[:-3:-1], 1e-9)))

    def shares(self, places: Host) -> Host:
        """Return each axis's share of the variance, which is half the mean squared length."""
        return (places.var(axis=0, dtype=np.float64) / (self.means.mean() / 2 or 1)).clip(0, 1)

    def __call__(self, lengths: Host) -> Host:
        squares = np.square(np.minimum(lengths / self.unit, 1e3))
        gaps = self.means - squares
        return (np.stack([row_sums(gaps * axis) for axis in self.axes.T]).T / 2).astype(np.float32)


_MOST_FAR = 0.05  # a larger share of the rows is a cluster, and no accident


def far_rows(mean_distances: Host, factor: float) -> Host:
    """Return the few rows that are so many times as remote as the median row."""
    typical = np.median(mean_distances)
    far = np.flatnonzero(mean_distances > factor * typical)
    return far if typical > 0 and len(far) <= max(2, _MOST_FAR * len(mean_distances)) else far[:0]


def from_centre(lengths: Array) -> Host:
    """Return the lengths from the most central row, given those among all."""
    with np.errstate(over="ignore"):
        return to_host(lengths[to_host(row_sums(lengths)).argmin()]).copy()


def cap(lengths: Host, far: Host) -> None:
    """Bring some rows in, to the largest length among the others."""
    ordinary = np.ones(len(lengths), bool)
    ordinary[far] = False
    limit = lengths.max(axis=1, where=ordinary, initial=0)[ordinary].max()
    np.minimum(lengths, limit, out=lengths)
