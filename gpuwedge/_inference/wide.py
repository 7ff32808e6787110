"""The wide scale of the multiscale test, at which every pair of units weighs minus its distance.

Its location part is the energy statistic: the summed weights within sample 1, once each unit's own
tendency to be far from all others is taken out. That tendency makes the spread part. It is each
row's mean distance as a normal score, so that a few outliers cannot drown it. A subject stands for
the mean of its rows.

Up to `MOST_DENSE` rows, the weights are held as a matrix. Beyond, they are the inner products of
coordinates from `_distances.landmarks`. Either way they are rounded to small integers. That costs
no validity, because any weights will do that are blind to the labels.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpuwedge._backends.multiscale import LARGEST_ENTRY, WideSums
from gpuwedge._core.arrays import Host, groups_of, spans
from gpuwedge._core.splitmix import shuffled
from gpuwedge._distances.landmarks import MOST_LANDMARKS, Embedding
from gpuwedge._distances.search import Search
from gpuwedge._inference.moments.restricted import float_coefficients
from gpuwedge._inputs.design import Design

MOST_DENSE = 3000
_FEWEST_LANDMARKS = 256
_LANDMARK_ENTRIES = 2**23  # rows times landmarks, where that allows more than the fewest
_DISTANCE_STEPS = 2.0**38  # the sum of all distances then fits in int64, whatever their order
_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class WideScale:
    """The two sums, their means and standard deviations under the null, and the local scores.

    A standard deviation is 0 where the sum is constant.
    """

    sums: WideSums
    means: tuple[float, float]
    sds: tuple[float, float]
    landmarks: int | None
    local_scores: Callable[[], Host]
    """For each unit, how much closer it is to its own sample than to the other, as a z-score."""


class _Strata:
    """Units are numbered stratum by stratum. ``of`` has the `coefficients` of each stratum."""

    def __init__(self, design: Design) -> None:
        self.sizes, self.stratum = design.sizes, design.stratum_of
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.of = float_coefficients(design)
        self.share, self.variance = (self.of[name][self.stratum] for name in ("share", "variance"))
        self.labels = design.group_of_unit == 0

    def sums(self, values: Host, axis: int = 0) -> Host:
        dtype = np.int64 if values.dtype.kind == "i" else np.float64
        return np.add.reduceat(values, self.starts, axis, dtype)

    def scores(self, excess: Host, variances: Host) -> Host:
        sds = np.sqrt(np.maximum(variances, 0))
        found = np.divide(excess, sds, out=np.zeros(len(sds)), where=sds > 0)
        return np.where(self.labels, found, -found)


def _unit_means(values: Host, design: Design) -> Host:
    """Return the rounded mean of each unit's rows of integers."""
    order, rows = np.argsort(design.unit_of, kind="stable"), np.bincount(design.unit_of)
    if not design.has_subjects:
        return values[order] if design.restricted else values
    sums = np.add.reduceat(values[order], np.cumsum(rows) - rows, 0, np.int64)
    return np.rint(sums / rows[:, None]).astype(values.dtype)


def _spread_column(remoteness: Host, design: Design) -> Host:
    """Return the normal score of each unit's mean distance. Central units are positive."""
    from scipy.special import ndtri

    _, value, ties = np.unique(remoteness, return_inverse=True, return_counts=True)
    scores = ndtri((np.cumsum(ties) - ties / 2) / len(value))[value]
    steps = np.rint(scores * (-LARGEST_ENTRY / 8)).astype(np.int16)
    return _unit_means(steps[:, None], design)


def _two_digits(values: Host) -> tuple[Host, Host]:
    """Write values as two columns of small integers, and the factor of each column."""
    step = 2.0 ** np.frexp(np.abs(values).max())[1] / LARGEST_ENTRY
    high = np.rint(values / step)
    low = np.rint((values / step - high) * LARGEST_ENTRY)
    return np.column_stack([high, low]).astype(np.int16), np.array([step, step / LARGEST_ENTRY])


def _scale(
    strata: _Strata,
    pairs: Host | None,
    columns: Host,
    squared: Host,
    slopes: Host,
    location: tuple[float, float],
    local_scores: Callable[[], Host],
) -> WideScale:
    """Put the sums together. ``location`` is the mean and variance, bar the mean of the slopes.

    ``columns`` has the coordinates, then two free columns for the slopes, then the spread.
    """
    columns[:, -3:-1], factors = _two_digits(slopes)
    linear = np.concatenate([np.zeros(len(squared)), factors, [0.0]])
    means = np.zeros(columns.shape[1])
    for units in spans(len(columns), _ROWS_AT_ONCE):
        means += (columns[units] * strata.share[units, None]).sum(axis=0)
    spread = columns[:, -1].astype(np.int64)
    scatter = strata.sums(spread * spread) - strata.sums(spread) ** 2.0 / strata.sizes
    spread_variance = (strata.of["variance"] * scatter)[scatter > 0.25].sum()
    return WideScale(
        WideSums(pairs, columns, means, np.append(squared, np.zeros(3)), linear),
        (location[0] + float((linear * means).sum()), float(means[-1])),
        (float(np.sqrt(location[1])), float(np.sqrt(spread_variance))),
        None,
        local_scores,
    )


def _centred(distances: Host, strata: _Strata) -> Host:
    """Take out each unit's effect on its distances into each stratum.

    Within a stratum this is the U-centring of Székely and Rizzo (2014), which leaves out the
    diagonal. Three units or fewer then have nothing left.
    """
    sizes, stratum = strata.sizes.astype(np.float64), strata.stratum
    reach = strata.sums(distances, axis=1)
    same = np.eye(len(sizes))
    others = np.maximum(sizes - 2 * same, 1)
    overall = strata.sums(reach) / (others * np.maximum(sizes[:, None] - same, 1))
    effects = np.repeat(reach / others[stratum] - overall[stratum] / 2, strata.sizes, axis=1)
    centred = effects + effects.T
    centred -= distances
    if (sizes <= 3).any():
        centred[(stratum[:, None] == stratum) & (sizes[stratum] <= 3)] = 0
    np.fill_diagonal(centred, 0)
    return centred


def dense_scale(lengths: Host, design: Design) -> WideScale:
    """Return the wide scale of a whole matrix of lengths."""
    strata = _Strata(design)
    distances = np.rint(lengths / (lengths.max() or 1) * _DISTANCE_STEPS).astype(np.int64)
    columns = np.zeros((design.n_units, 3), np.int16)
    columns[:, -1:] = _spread_column(distances.sum(axis=1), design)
    np.fill_diagonal(distances := _unit_means(_unit_means(distances, design).T, design), 0)
    weights = _centred(np.maximum(distances, distances.T), strata)
    largest = np.abs(weights).max()
    weights *= LARGEST_ENTRY / largest if largest > 4 else 0  # rounding alone can leave 4
    np.rint(weights, out=weights)

    # Rounding leaves the weights not quite centred. The slopes make up for that.
    pull = (strata.sums(weights, axis=1) * strata.of["share"]).sum(axis=1)
    squares = strata.sums(weights * weights, axis=1)
    of_strata, variance = strata.sums(squares), strata.of["variance"]
    factors = np.where(np.eye(len(variance)), strata.of["split"], np.outer(variance, variance))
    mean = (strata.share * pull).sum() - (
        variance / np.maximum(strata.sizes, 1) * strata.sums(strata.sums(weights), 1).diagonal()
    ).sum()
    excess = weights.sum(axis=1, where=strata.labels) - pull
    scores = partial(strata.scores, excess, (squares * variance).sum(axis=1))
    location = float(mean / 2), float((factors * of_strata).sum() / 2)
    pairs = np.tril(weights.astype(np.int16))
    return _scale(strata, pairs, columns, np.zeros(0), -pull, location, scores)


class _Coordinates:
    """The units' coordinates less their stratum's mean, which are made a few rows at a time."""

    def __init__(self, steps: Host, step_sizes: Host, strata: _Strata) -> None:
        self._steps, self._step_sizes, self._strata = steps, step_sizes, strata
        self._means = strata.sums(steps) / strata.sizes[:, None]
        self.squares, self.gram = np.empty(len(steps)), np.zeros((steps.shape[1],) * 2)
        """Each unit's squared length, and the covariance of the coordinates' sum over sample 1."""
        for units, block in self._blocks(0, len(steps)):
            self.squares[units] = (block * block).sum(axis=1)
            block *= np.sqrt(strata.variance[units, None])
            self.gram += block.T @ block

    def _take(self, units: Host | slice) -> Host:
        return (self._steps[units] - self._means[self._strata.stratum[units]]) * self._step_sizes

    def _blocks(self, start: int, size: int) -> Iterator[tuple[slice, Host]]:
        for span in spans(size, _ROWS_AT_ONCE):
            units = slice(start + span.start, start + span.stop)
            yield units, self._take(units)

    def within_strata(self) -> Host:
        """Return the sum of each stratum's squared inner products."""
        strata, found = self._strata, np.empty(len(self._strata.sizes))
        if len(found) == 1:
            return np.square(self.gram / strata.of["variance"]).sum()[None]
        for size, alike in groups_of(strata.sizes):
            if size > len(self.gram):
                for stratum in alike:
                    blocks = self._blocks(strata.starts[stratum], size)
                    found[stratum] = np.square(sum(b.T @ b for _, b in blocks)).sum()
                continue
            for span in spans(len(alike), _ROWS_AT_ONCE // size):
                block = self._take(strata.starts[alike[span], None] + np.arange(size))
                found[alike[span]] = np.square(block @ block.mT).sum(axis=(1, 2))
        return found

    def local_scores(self) -> Host:
        strata, size = self._strata, len(self.squares)
        centred = strata.labels - strata.share
        total = sum(centred[units] @ block for units, block in self._blocks(0, size))
        excess, variances = -centred * self.squares, -strata.variance * self.squares**2
        for units, block in self._blocks(0, size):
            excess[units] += block @ total
            variances[units] += ((block @ self.gram) * block).sum(axis=1)
        return strata.scores(excess, variances)


@dataclass(frozen=True)
class _Rounding:
    """Turns lengths to the landmarks into columns of small integers, and mean lengths."""

    embedding: Embedding

    @property
    def step_sizes(self) -> Host:
        return 4 * self.embedding.reach / LARGEST_ENTRY

    def __call__(self, lengths: Host) -> tuple[Host, Host]:
        steps = np.rint(self.embedding(lengths) / self.step_sizes)
        columns = np.zeros((len(steps), steps.shape[1] + 3), np.int16)
        columns[:, :-3] = steps.clip(-LARGEST_ENTRY, LARGEST_ENTRY)
        return columns, (lengths / self.embedding.unit).sum(axis=1)


def landmark_scale(search: Search, design: Design, key: np.uint64) -> WideScale:
    """Return the wide scale from each row's distances to some random rows."""
    number = min(max(_FEWEST_LANDMARKS, _LANDMARK_ENTRIES // search.n), MOST_LANDMARKS)
    landmarks = shuffled(key, search.n)[:number]
    rounding = _Rounding(Embedding.fit(search.among(landmarks), squared=False))
    columns, remoteness = search.to_landmarks(landmarks, rounding)
    columns, strata = _unit_means(columns, design), _Strata(design)
    columns[:, -1:] = _spread_column(remoteness, design)

    # The squared length of the sum over sample 1 also pairs each unit with itself. The slopes take
    # that out, and what remains has the variance of U-centred weights.
    points = _Coordinates(columns[:, :-3], rounding.step_sizes, strata)
    sizes, of = strata.sizes.astype(np.float64), strata.of
    itself = np.where(sizes > 2, sizes * (1 - 2 * of["share"]) / np.maximum(sizes - 2, 1), 0)
    traces, diagonals = strata.sums(points.squares), strata.sums(points.squares**2)
    within, everything = points.within_strata(), np.square(points.gram).sum()
    rest = within - diagonals - 2 * (diagonals - traces**2 / sizes) / np.maximum(sizes - 2, 1)
    rest -= traces**2 / np.maximum(sizes * (sizes - 1), 1)
    variance = 2 * (everything + (of["split"] * rest - of["variance"] ** 2 * within).sum())
    location = float((of["variance"] * traces).sum()), variance * (variance > 1e-10 * everything)
    slopes = -itself[strata.stratum] * points.squares
    squared = rounding.step_sizes**2
    scale = _scale(strata, None, columns, squared, slopes, location, points.local_scores)
    return replace(scale, landmarks=len(landmarks))
