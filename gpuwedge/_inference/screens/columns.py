"""What the parts sum of each row. It is fitted to rows that are set aside, and then fixed."""

from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.subsets import LINE, WORD, RowTable
from gpuwedge._backends.whole import Coordinates, squared_lengths
from gpuwedge._core.arrays import Host, densified
from gpuwedge._distances.landmarks import MOST_LANDMARKS, Embedding, far_rows, from_centre
from gpuwedge._inference.measure.geometry import closeness_weights, middle_size
from gpuwedge._inference.measure.scores import tie_spans

LOCATION, SPREAD, WHITENED, MIDDLE, WIDE = range(5)
"""The blocks of columns."""
REMOTENESS, OWN_WHITENED, OWN_MIDDLE, OWN_WIDE = range(4)
"""The values: a score of the mean distance, and the squared lengths within three blocks."""

_KNOTS = 512
_STEPS = 24  # of a byte, in one standard deviation
_FEWEST_LANDMARKS = 128
_MOST_WHITENED = 1024
_FAR = 10  # times the typical distance, beyond which a distance is limited


class _Scores(NamedTuple):
    """Normal scores of each column's place among some knots, which are sorted rows."""

    knots: Host
    """Each column's end with infinity."""
    ties: Host
    """The knots that equal each one."""
    table: Host

    @classmethod
    def fit(cls, values: Host) -> "_Scores":
        from scipy.special import ndtri

        size = min(_KNOTS, len(values))
        chosen = (2 * np.arange(size) + 1) * len(values) // (2 * size)
        knots = np.full((values.shape[1], size + 1), np.inf, values.dtype)
        knots[:, :size] = np.sort(values, axis=0)[chosen].T
        starts, stops = tie_spans(knots)
        shares = (np.arange(2 * size + 1) + 1) / (2 * size + 2)
        return cls(knots, (stops - starts).astype(np.int16), np.rint(ndtri(shares) * _STEPS))

    def __call__(self, values: Host) -> Host:
        places = np.empty(values.shape[::-1], np.intp)
        for of_column, knots, column in zip(places, self.knots, values.T.copy(), strict=True):
            of_column[:] = knots.searchsorted(column)

        # A tie lies in the middle of its equals.
        at = places.T + np.arange(len(places)) * self.knots.shape[1]
        ties = self.ties.take(at) * (self.knots.take(at) == values)
        return self.table[2 * places.T + ties]


class _Rounding(NamedTuple):
    """Centres a block, and rounds it to bytes."""

    means: Host
    factors: Host | float

    @classmethod
    def fit(cls, block: Host, equalized: bool = False) -> "_Rounding":
        """``equalized``: all but the faintest columns count alike."""
        variances = block.var(axis=0)
        if equalized:
            return cls(block.mean(axis=0), _STEPS / np.sqrt(variances + np.median(variances) + 1))
        return cls(block.mean(axis=0), _STEPS / (np.sqrt(variances.max(initial=0)) or 1))

    def __call__(self, block: Host) -> Host:
        width = WORD * max(1, -(-block.shape[1] // WORD))
        rounded = np.zeros((len(block), width), np.int8)
        rounded[:, : block.shape[1]] = np.rint((block - self.means) * self.factors).clip(-127, 127)
        return rounded


def _whitening(scores: Host) -> Host:
    """Return whole numbers that turn scores into uncorrelated columns.

    The ridge grows with the features, since few rows give the quiet directions too little variance.
    """
    from scipy.linalg import solve_triangular

    n_rows, size = scores.shape
    if size > _MOST_WHITENED:
        return np.zeros((size, 0))
    covariance = np.atleast_2d(np.cov(scores.T))
    ridge = max(size / n_rows, 1e-3) * (covariance.trace() / size or 1)
    root = np.linalg.cholesky(covariance + ridge * np.eye(size))
    whitening = solve_triangular(root, np.eye(size), lower=True).T
    return np.rint(whitening * (2**16 / np.abs(whitening).max()))


def _for_ranks(values: Any) -> Host:
    """Drop the last digits. Ranks would turn them into a sign of how a row was scaled."""
    return densified(values).clip(-1e38, 1e38).astype(np.float32)


class Columns:
    """Turns rows into a `RowTable`. ``values`` and ``coordinates`` are those of a `Space`."""

    def __init__(self, values: Host, coordinates: Coordinates, n_controls: int) -> None:
        self._scores = _Scores.fit(_for_ranks(values))
        self._whitening = _whitening(self._scores(_for_ranks(values)))

        # More features need more landmarks to span them.
        wanted = min(max(_FEWEST_LANDMARKS, 2 * values.shape[1]), MOST_LANDMARKS)
        n_landmarks = min(wanted, len(values) // 2)
        landmarks = coordinates.take(slice(0, n_landmarks))
        among = np.sqrt(squared_lengths(landmarks, landmarks))
        kept = np.delete(np.arange(n_landmarks), far_rows(from_centre(among), _FAR))
        self._landmarks = landmarks.take(kept)
        self._embedding = Embedding.fit(among[kept][:, kept], squared=False)
        self._n_nearest = max(3, len(kept) * middle_size(n_controls) // n_controls)

        # A landmark is unlike any later row, so the others give the means and the scales.
        others = slice(n_landmarks, len(values))
        blocks, remoteness = self._unrounded(values[others], coordinates.take(others))
        self._roundings = [_Rounding.fit(block, at == MIDDLE) for at, block in enumerate(blocks)]
        self._remoteness = _Scores.fit(remoteness)

    @property
    def whitened_block(self) -> int:
        """Very many features are only standardized."""
        return WHITENED if self._whitening.size else LOCATION

    def _unrounded(self, values: Any, coordinates: Coordinates) -> tuple[list[Host], Host]:
        scores = self._scores(_for_ranks(values))
        lengths = np.rint(np.sqrt(squared_lengths(coordinates, self._landmarks)))
        middle = closeness_weights(lengths, self._n_nearest) * 1.0
        wide = self._embedding(np.minimum(lengths, _FAR * self._embedding.unit))
        blocks = [scores, scores * scores, scores @ self._whitening, middle, wide]
        return blocks, lengths.sum(axis=1, keepdims=True)

    def __call__(self, values: Any, coordinates: Coordinates) -> RowTable:
        unrounded, remoteness = self._unrounded(values, coordinates)
        blocks = [rounded(block) for rounded, block in zip(self._roundings, unrounded, strict=True)]
        of_rows = [self._remoteness(remoteness)[:, 0].astype(np.int64)]
        for at in self.whitened_block, MIDDLE, WIDE:
            of_rows.append(np.einsum("ij,ij->i", blocks[at], blocks[at], dtype=np.int64))
        width = sum(block.shape[1] for block in blocks)
        blocks[-1] = np.hstack([blocks[-1], np.zeros((len(of_rows[0]), -width % LINE), np.int8)])
        starts = np.cumsum([0, *(block.shape[1] for block in blocks)], dtype=np.int64)
        return RowTable(np.hstack(blocks), np.column_stack(of_rows), starts)
