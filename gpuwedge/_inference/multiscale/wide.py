"""The wide scale of the multiscale test, at which every pair of units weighs minus its distance.

Its location part is the energy statistic: the summed weights within sample 1, once each unit's own
tendency to be far from all others is taken out. That tendency makes the spread part. It is each
row's mean distance as a normal score, so that a few outliers cannot drown it. A subject stands for
the mean of its rows.

Up to `MOST_DENSE` rows, the weights are held as a matrix. Beyond, they are the inner products of
coordinates from `_distances.landmarks`. Either way they are rounded to small integers. That costs
no validity, because any weights will do that are blind to the labels.

The formulas
------------
Let X_u be 1 where unit u is in sample 1, and W the centred weights. In a stratum s of n_s units:

share      p_s = P(X_u = 1)
variance   v_s = P(X_u = 1, X_w = 0) for two of its units
split      q_s = P(two given units are in sample 1, and two others are not)

Each row of W sums to 0 within every stratum. So the location sum, over the pairs u < w, has

    Var sum W_uw X_u X_w = 1/2 sum over strata s, t of c_st S_st.

S_st is the sum of W² between the two strata, and c_st is q_s where s = t, and else v_s v_t.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpuwedge._backends.batches import LARGEST_ENTRY, Batch
from gpuwedge._backends.ordered import ordered_sum, row_sums, segment_sums
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import (
    Array,
    Host,
    asarray_like,
    groups_of,
    is_foreign,
    namespace,
    spans,
    take_rows,
    to_host,
)
from gpuwedge._core.files import roomy_empty
from gpuwedge._distances.landmarks import Embedding, cap, far_rows, from_centre
from gpuwedge._distances.search import Search
from gpuwedge._formulas.moments import float_coefficients
from gpuwedge._inference.measure.geometry import choose_landmarks, coordinates_stay_on_gpu
from gpuwedge._inputs.design import Design

_DISTANCE_STEPS = 2.0**38  # the sum of all distances then fits in int64, whatever their order
_ROWS_AT_ONCE = 2048
_ROWS_ON_A_GPU = 2**14
_MATRIX_ROWS = 64  # of the whole matrix at a time
_FAR, _OFF_SCALE = 100, 1e6  # times the typical distance from the centre

# The columns that follow the coordinates: two digits of the slopes, and then the spread.
_SLOPES = slice(-3, -1)
_SPREAD = slice(-1, None)
_EXTRA = 3


@dataclass(frozen=True)
class WideSums:
    """Two functions of the labels X. Let t = ``columns``' X, with one entry for each column.

    location    X' ``pairs`` X + sum(``squared`` (t - ``means``)²) + sum(``linear`` t)
    spread      the last entry of t

    ``pairs`` is lower triangular, or None. It and ``columns`` are int16, with a row for each unit.
    ``columns`` may be on a GPU.
    """

    pairs: Host | None
    columns: Array
    means: Host
    squared: Host
    linear: Host

    def combine(self, of_pairs: Array, totals: Array) -> tuple[Array, Array]:
        """Return (location, spread), given X' pairs X, and t in each column of ``totals``."""
        means, squared, linear = (
            asarray_like(vector[:, None], totals)
            for vector in (self.means, self.squared, self.linear)
        )
        gaps = totals - means
        return ordered_sum(gaps * gaps * squared + totals * linear) + of_pairs, totals[-1, :]

    def of_labels(self, labels: Host) -> tuple[float, float]:
        """Return (location, spread) for one permutation of the units, in integer arithmetic."""
        chosen = np.flatnonzero(labels)
        blocks = (
            take_rows(self.columns, chosen[span]) for span in spans(len(chosen), _ROWS_AT_ONCE)
        )
        totals = to_host(sum(block.sum(axis=0, dtype=np.int64) for block in blocks))
        of_pairs = 0 if self.pairs is None else self.pairs[labels][:, labels].sum(dtype=np.int64)
        location, spread = self.combine(float(of_pairs), totals[:, None].astype(np.float64))
        return float(location[0]), float(spread[0])

    @property
    def entries(self) -> int:
        """The products that one permutation takes."""
        return self.columns.size + (0 if self.pairs is None else self.pairs.size // 2)

    def bind(self, backend: Backend) -> Callable[[Batch], tuple[Array, Array]]:
        """Return the function from a batch to its (location, spread)."""
        column_sums = backend.column_sums(self.columns.T)
        everything = slice(0, len(self.means))
        form = None if self.pairs is None else backend.quadratic_form(self.pairs)

        def sums(batch: Batch) -> tuple[Array, Array]:
            of_pairs = 0.0 if form is None else form(batch)[0, :]
            return self.combine(of_pairs, column_sums(batch, everything)[:, 0, :])

        return sums


@dataclass(frozen=True)
class WideScale:
    """The two sums, their means and standard deviations under the null, and the local scores.

    A standard deviation is 0 where the sum is constant.
    """

    sums: WideSums
    observed: tuple[float, float]
    means: tuple[float, float]
    sds: tuple[float, float]
    landmarks: int | None
    local_scores: Callable[[], Host]
    """For each unit, how much closer it is to its own sample than to the other, as a z-score."""
    far: tuple[int, ...] = ()
    """The rows that lie very far from all others."""


class _Strata:
    """Units are numbered stratum by stratum. ``of`` has the `coefficients` of each stratum."""

    def __init__(self, design: Design) -> None:
        self.sizes = design.sizes
        self.stratum = design.stratum_of
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.of = float_coefficients(design)
        self.share, self.variance = (self.of[name][self.stratum] for name in ("share", "variance"))
        self.labels = design.group_of_unit == 0

    def sums(self, values: Array, axis: int = 0) -> Host:
        if is_foreign(values):
            return segment_sums(values, self.sizes)
        dtype = np.int64 if values.dtype.kind == "i" else np.float64
        return np.add.reduceat(values, self.starts, axis, dtype)

    def scores(self, excess: Host, variances: Host) -> Host:
        sds = np.sqrt(np.maximum(variances, 0))
        z = np.divide(excess, sds, out=np.zeros(len(sds)), where=sds > 0)
        return np.where(self.labels, z, -z)


def _unit_means(values: Array, design: Design) -> Array:
    """Return the rounded mean of each unit's rows of integers."""
    order = np.argsort(design.unit_of, kind="stable")
    rows = np.bincount(design.unit_of)
    if not design.has_subjects:
        return take_rows(values, order) if design.restricted else values
    if is_foreign(values):
        sums = segment_sums(take_rows(values, order), rows)
    else:
        sums = np.add.reduceat(values[order], np.cumsum(rows) - rows, 0, np.int64)
    return np.rint(sums / rows[:, None]).astype(values.dtype)


def _spread_column(mean_distances: Host, design: Design) -> Host:
    """Return the normal score of each unit's mean distance. Central units are positive."""
    from scipy.special import ndtri

    _, value, ties = np.unique(mean_distances, return_inverse=True, return_counts=True)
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
    columns: Array,
    squared: Host,
    slopes: Host,
    location: tuple[float, float],
    local_scores: Callable[[], Host],
) -> WideScale:
    """Put the sums together. ``location`` is the mean and variance, bar the mean of the slopes."""
    digits, factors = _two_digits(slopes)
    columns[:, _SLOPES] = asarray_like(digits, columns)
    linear = np.concatenate([np.zeros(len(squared)), factors, [0.0]])
    if is_foreign(columns):
        means = strata.of["share"] @ strata.sums(columns)
    else:
        means = np.zeros(columns.shape[1])
        for units in spans(len(columns), _ROWS_AT_ONCE):
            means += (columns[units] * strata.share[units, None]).sum(axis=0)
    spread = to_host(columns[:, -1]).astype(np.int64)
    scatter = strata.sums(spread * spread) - strata.sums(spread) ** 2.0 / strata.sizes
    spread_variance = (strata.of["variance"] * scatter)[scatter > 0.25].sum()
    sums = WideSums(pairs, columns, means, np.append(squared, np.zeros(_EXTRA)), linear)
    return WideScale(
        sums,
        sums.of_labels(strata.labels),
        (location[0] + float((linear * means).sum()), float(means[-1])),
        (float(np.sqrt(location[1])), float(np.sqrt(spread_variance))),
        None,
        local_scores,
    )


class _UnitDistances:
    """The distances between units as integers, which are made a few rows at a time."""

    def __init__(self, lengths: Host, design: Design) -> None:
        self._lengths = lengths
        self._largest = lengths.max() or 1
        self._order = np.argsort(design.unit_of, kind="stable")
        rows = list(spans(len(lengths), _MATRIX_ROWS))
        self.mean_distances = np.concatenate([self._steps(span).sum(axis=1) for span in rows])
        """Each row's summed distances."""
        self._of_subjects: Host | None = None
        if design.has_subjects:
            means = np.empty((design.n_units, design.n_units), np.int64)
            sizes = np.bincount(design.unit_of)
            starts = np.cumsum(sizes) - sizes
            for unit, members in groups_of(design.unit_of):
                total = sum(
                    self._steps(members[s]).sum(0) for s in spans(len(members), _MATRIX_ROWS)
                )
                to_rows = np.rint(total / len(members)).astype(np.int64)
                means[unit] = np.rint(np.add.reduceat(to_rows[self._order], starts) / sizes)
            np.fill_diagonal(means, 0)
            self._of_subjects = np.maximum(means, means.T)

    def _steps(self, rows: Host | slice) -> Host:
        return np.rint(self._lengths[rows] / self._largest * _DISTANCE_STEPS).astype(np.int64)

    def __getitem__(self, units: slice) -> Host:
        if self._of_subjects is not None:
            return self._of_subjects[units]
        return self._steps(self._order[units])[:, self._order]


def _centred(distances: _UnitDistances, strata: _Strata) -> Callable[[slice], Host]:
    """Take out each unit's effect on its distances into each stratum. Return W by its rows.

    Within a stratum this is the U-centring of Székely and Rizzo (2014), which leaves out the
    diagonal. Three units or fewer then have nothing left.
    """
    sizes = strata.sizes.astype(np.float64)
    stratum = strata.stratum
    blocks = spans(len(stratum), _MATRIX_ROWS)
    totals = np.concatenate([strata.sums(distances[units], axis=1) for units in blocks])
    same = np.eye(len(sizes))
    others = np.maximum(sizes - 2 * same, 1)
    overall = strata.sums(totals) / (others * np.maximum(sizes[:, None] - same, 1))
    effects = totals / others[stratum] - overall[stratum] / 2

    def rows_of(units: slice) -> Host:
        centred = effects[units][:, stratum] + effects[:, stratum[units]].T - distances[units]
        centred[(stratum[units, None] == stratum) & (sizes[stratum] <= 3)] = 0
        np.fill_diagonal(centred[:, units], 0)
        return centred

    return rows_of


def dense_scale(lengths: Host, design: Design, budget: float) -> WideScale:
    """Return the wide scale of a whole matrix of lengths, which it may change."""
    mean_distances = from_centre(lengths)
    far = far_rows(mean_distances, _FAR)
    if len(far) > 1 or len(far_rows(mean_distances, _OFF_SCALE)):  # centring deals with a lone one
        cap(lengths, far)
    strata = _Strata(design)
    distances = _UnitDistances(lengths, design)
    size = design.n_units
    columns = np.zeros((size, _EXTRA), np.int16)
    columns[:, _SPREAD] = _spread_column(distances.mean_distances, design)
    centred = _centred(distances, strata)
    blocks = list(spans(size, _MATRIX_ROWS))
    largest = max(np.abs(centred(units)).max() for units in blocks)
    factor = LARGEST_ENTRY / largest if largest > 4 else 0  # rounding alone can leave 4

    pairs = roomy_empty((size, size), np.int16, budget)
    into_first = np.empty(size)
    sums, squares = np.empty((2, size, len(strata.sizes)))  # of W and W², into each stratum
    for units in blocks:
        weights = np.rint(centred(units) * factor)
        sums[units] = strata.sums(weights, 1)
        squares[units] = strata.sums(weights * weights, 1)
        into_first[units] = weights.sum(axis=1, where=strata.labels)
        pairs[units] = np.tril(weights, units.start)

    # Rounding leaves the weights not quite centred. The slopes make up for that.
    v = strata.of["variance"]
    q = strata.of["split"]
    pull = (sums * strata.of["share"]).sum(axis=1)
    independent = (strata.share * pull).sum()
    within = (v / np.maximum(strata.sizes, 1) * strata.sums(sums).diagonal()).sum()
    mean = (independent - within) / 2
    c = np.where(np.eye(len(v)), q, np.outer(v, v))
    variance = (c * strata.sums(squares)).sum() / 2
    scores = partial(strata.scores, into_first - pull, (squares * v).sum(axis=1))
    location = float(mean), float(variance)
    scale = _scale(strata, pairs, columns, np.zeros(0), -pull, location, scores)
    return replace(scale, far=tuple(far.tolist()))


class _Coordinates:
    """The units' coordinates less their stratum's mean, which are made a few rows at a time.

    They may be on a GPU. Its products are summed in another order, which can change the last bits
    of the variance and of the local scores.
    """

    def __init__(self, steps: Array, step_sizes: Host, strata: _Strata) -> None:
        self._steps = steps
        self._strata = strata
        self._put = partial(asarray_like, like=steps)
        self._means = self._put(strata.sums(steps) / strata.sizes[:, None])
        self._step_sizes = self._put(step_sizes)
        self._stratum = self._put(strata.stratum)
        self.squares = np.empty(len(steps))
        gram = self._put(np.zeros((steps.shape[1],) * 2))
        """Each unit's squared length."""
        roots = self._put(np.sqrt(strata.of["variance"]))
        for units, block in self._blocks(0, len(steps)):
            self.squares[units] = to_host(row_sums(block * block))
            block *= roots[self._stratum[units], None]
            gram += block.T @ block
        self.gram = to_host(gram)
        """The covariance of the coordinates' sum over sample 1."""

    def _take(self, units: Host | slice) -> Array:
        return (self._steps[units] - self._means[self._stratum[units]]) * self._step_sizes

    def _blocks(self, start: int, size: int) -> Iterator[tuple[slice, Array]]:
        for span in spans(size, _ROWS_ON_A_GPU if is_foreign(self._steps) else _ROWS_AT_ONCE):
            units = slice(start + span.start, start + span.stop)
            yield units, self._take(units)

    def within_strata(self) -> Host:
        """Return the sum of each stratum's squared inner products."""
        strata = self._strata
        squares = np.empty(len(self._strata.sizes))
        if len(squares) == 1:
            return np.square(self.gram / strata.of["variance"]).sum()[None]
        for size, alike in groups_of(strata.sizes):
            if size > len(self.gram):
                for stratum in alike:
                    blocks = self._blocks(strata.starts[stratum], size)
                    squares[stratum] = float(np.square(sum(b.T @ b for _, b in blocks)).sum())
                continue
            for span in spans(len(alike), _ROWS_AT_ONCE // size):
                block = to_host(self._take(strata.starts[alike[span], None] + np.arange(size)))
                squares[alike[span]] = np.square(block @ block.mT).sum(axis=(1, 2))
        return squares

    def local_scores(self) -> Host:
        strata = self._strata
        size = len(self.squares)
        centred = strata.labels - strata.share
        gram = self._put(self.gram)
        total = sum(self._put(centred[units]) @ block for units, block in self._blocks(0, size))
        excess = -centred * self.squares
        variances = -strata.variance * self.squares**2
        for units, block in self._blocks(0, size):
            excess[units] += to_host(block @ total)
            variances[units] += to_host(((block @ gram) * block).sum(axis=1))
        return strata.scores(excess, variances)


@dataclass(frozen=True)
class _Rounding:
    """Turns lengths to the landmarks into columns of small integers, and mean lengths."""

    embedding: Embedding
    step_sizes: Host

    def __call__(self, lengths: Array) -> tuple[Array, Array]:
        # Far enough out, the differences of a row's lengths are only rounding.
        lengths = np.minimum(lengths, _OFF_SCALE**2 * self.embedding.unit)
        steps = np.rint(self.embedding(lengths) / self.step_sizes)
        columns = namespace(steps).zeros((len(steps), steps.shape[1] + _EXTRA), dtype=np.int16)
        columns[:, :-_EXTRA] = steps.clip(-LARGEST_ENTRY, LARGEST_ENTRY)
        return columns, row_sums(lengths / self.embedding.unit)


def _variance(points: _Coordinates, strata: _Strata) -> float:
    """Return the location sum's variance, from G, the inner products of the centred coordinates.

    Between strata W is 2 G. Within one it is 2 G after U-centring, whose squares sum to 4 times

        sum G² - sum G_uu² - 2 (sum G_uu² - trace² / n) / (n - 2) - trace² / (n (n - 1)).
    """
    n = strata.sizes.astype(np.float64)
    v = strata.of["variance"]
    q = strata.of["split"]
    trace = strata.sums(points.squares)
    diagonal = strata.sums(points.squares**2)
    within = points.within_strata()
    u_centred = within - diagonal - 2 * (diagonal - trace**2 / n) / np.maximum(n - 2, 1)
    u_centred -= trace**2 / np.maximum(n * (n - 1), 1)
    as_if_apart = np.square(points.gram).sum()  # takes c_st as v_s v_t where s = t too
    variance = 2 * (as_if_apart + (q * u_centred - v**2 * within).sum())
    return float(variance) if variance > 1e-10 * as_if_apart else 0.0


def landmark_scale(search: Search, design: Design, key: np.uint64) -> WideScale:
    """Return the wide scale from each row's distances to some random rows."""
    landmarks, embedding = choose_landmarks(search, key, _FAR)
    rounding = _Rounding(embedding, 4 * embedding.extents / LARGEST_ENTRY)
    columns, mean_distances = search.to_landmarks(
        landmarks, rounding, coordinates_stay_on_gpu(design)
    )
    columns = _unit_means(columns, design)
    mean_distances = to_host(mean_distances)
    strata = _Strata(design)
    columns[:, _SPREAD] = asarray_like(_spread_column(mean_distances, design), columns)
    points = _Coordinates(columns[:, :-_EXTRA], rounding.step_sizes, strata)

    # The squared length of the sum over sample 1 also pairs each unit with itself. The slopes take
    # that out, and what remains has the variance of U-centred weights.
    n = strata.sizes.astype(np.float64)
    share = strata.of["share"]
    itself = np.where(n > 2, n * (1 - 2 * share) / np.maximum(n - 2, 1), 0)
    slopes = -itself[strata.stratum] * points.squares
    mean = float((strata.of["variance"] * strata.sums(points.squares)).sum())
    location = (mean, _variance(points, strata))
    squared = rounding.step_sizes**2
    # Later, a GPU's stream would no longer be at hand.
    scores = points.local_scores().copy if is_foreign(columns) else points.local_scores
    scale = _scale(strata, None, columns, squared, slopes, location, scores)
    far = tuple(far_rows(mean_distances, _FAR).tolist())
    return replace(scale, landmarks=len(landmarks), far=far)
