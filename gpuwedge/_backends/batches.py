"""What `compare` and `multiscale_test` ask of a back end: sums under a batch of permutations.

A permutation gives each unit a value of some *regressors* z. For groups those are their indicators:
1 for a member and 0 for the others. Of two groups only the first has one, since the second has the
rest. A continuous outcome has small whole numbers instead.

A *column* has one whole number for each unit. Columns come as (columns, units): a SciPy CSR array,
or a dense array of any library. The CPU's kernels are fastest where a dense one is column-major.

All sums are of whole numbers, and exact. So every back end gets the same bits, in any order.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from gpuwedge._backends.jobs import CountJob, TableJob
from gpuwedge._backends.ordered import ordered_sum
from gpuwedge._backends.permutations import BLOCK, PermutationScheme
from gpuwedge._core.arrays import Array, Host, count, namespace, spans

FEW_EXCEEDANCES = 2
LARGEST_ENTRY = 2**11
"""Of a column, or of a pair's weight. TF32 holds such numbers."""

LARGEST_REGRESSOR = 15

LARGEST_OWN_VALUE = 2**40
"""In the table of `Backend.own_sums`, whose sums must also stay below 2**53."""

_FLOAT32_UNITS = 2**16  # up to which sums of bytes are whole float32 numbers
_LOOKED_UP = 2**16  # labels at a time

Draw = Callable[[int, int], Array]
"""(start, stop) -> the labels of the random permutations with these numbers. See `Batch`."""

Cached = TypeVar("Cached")


class Coding(Enum):
    """How a `Batch` holds its regressors."""

    BITS = "two groups, bit-sliced as in `permutations`: uint64 of (units, words)"
    GROUPS = "group numbers, of (units, permutations)"
    NUMBERS = "int8 of (units, regressors, permutations)"


@dataclass(frozen=True)
class Batch:
    """The regressors under ``size`` permutations. ``labels`` may hold more, which do not count."""

    coding: Coding
    labels: Array
    n_regressors: int
    size: int
    factors: Host | None = None
    """One for each permutation, of `score_dtype`. `Backend.max_t` multiplies its sums by them."""
    _cache: dict[str, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of_groups(cls, labels: Array, n_groups: int, size: int) -> "Batch":
        """Take labels as a scheme of so many groups draws them."""
        if n_groups == 2:
            return cls(Coding.BITS, labels, 1, size)
        return cls(Coding.GROUPS, labels, n_groups, size)

    @classmethod
    def observed(cls, groups: Host, n_groups: int) -> "Batch":
        """Take one permutation, as each unit's group."""
        if n_groups > 2:
            return cls.of_groups(groups[:, None].astype(np.uint16), n_groups, 1)
        words = np.zeros((len(groups), BLOCK // 64), np.uint64)
        words[:, 0] = groups == 0
        return cls.of_groups(words, 2, 1)

    @property
    def n_units(self) -> int:
        return int(self.labels.shape[0])

    @property
    def largest(self) -> int:
        """No regressor's value is further from 0."""
        return LARGEST_REGRESSOR if self.coding is Coding.NUMBERS else 1

    @property
    def score_dtype(self) -> str:
        """The smaller float type that holds the sums of a column of bytes."""
        return "float32" if self.n_units * self.largest <= _FLOAT32_UNITS else "float64"

    def cached(self, name: str, make: Callable[[], Cached]) -> Cached:
        """Return another layout of the labels, which all the batch's statistics share."""
        if name not in self._cache:
            self._cache[name] = make()
        return self._cache[name]

    def take(self, span: slice) -> "Batch":
        """Return some of the permutations, from a multiple of 64 on."""
        words = slice(span.start // 64, -(-span.stop // 64))
        labels = self.labels[..., words if self.coding is Coding.BITS else span]
        factors = None if self.factors is None else self.factors[span]
        return Batch(self.coding, labels, self.n_regressors, count(span), factors)


@dataclass(frozen=True, eq=False)
class Recoding:
    """Makes other regressors of the groups that a scheme draws.

    ``table`` has for each of those another group's number, or a row of numbers.
    """

    table: Host

    def __call__(self, batch: Batch, put: Callable[[Host], Array]) -> Batch:
        """``put`` leads to where the labels are, whose arrays take NumPy's functions."""
        labels = batch.labels
        if batch.coding is Coding.BITS:
            bits = labels.view(np.uint8)[:, :, None] >> put(np.arange(8, dtype=np.uint8))
            labels = (~bits & 1).reshape(len(labels), -1)  # a set bit is group 0
        labels = labels[:, : batch.size]
        if self.table.ndim == 1:
            groups = _looked_up(put(self.table), labels)
            return Batch(Coding.GROUPS, groups, int(self.table.max()) + 1, batch.size)
        numbers = [_looked_up(put(column), labels) for column in self.table.T]
        return Batch(Coding.NUMBERS, np.stack(numbers, axis=1), len(numbers), batch.size)


def _looked_up(values: Array, labels: Array) -> Array:
    """Return ``values[labels]``. NumPy widens labels eightfold, so it gets a few at a time."""
    if not isinstance(labels, np.ndarray):
        return values[labels]
    found = np.empty(labels.shape, values.dtype)
    for units in spans(len(labels), _LOOKED_UP // labels.shape[1]):
        found[units] = values.take(labels[units])
    return found


PairWeights: TypeAlias = Host | CountJob | TableJob | Any
"""Each pair of units once: a lower triangle, dense in int16 or sparse; or else a graph's job."""


class RankedColumns(NamedTuple):
    """Columns of bytes, in rising order of their observed scores.

    With sums t against the regressors, a column's *score* is scale * sum(weights * (t - means)²).
    `scores_of` fixes the order of those operations. The sums are first multiplied by any
    `Batch.factors`.

    `Backend.max_t` gives three rows of *exceedances*, each with a count for each column:

    own         the permutations in which it reaches its threshold
    familywise  the permutations in which it, or any column before it, does
    pooled      from ``first_pooled`` on: all scores whose last threshold is this column's

    A back end may stop pooling up to the first column with at most `FEW_EXCEEDANCES` of its own.
    """

    columns: Array
    means: Host
    scales: Host
    weights: Host
    thresholds: Host
    first_pooled: int


def scores_of(
    sums: Array, means: Array, scales: Array, weights: Array, root: bool = False
) -> Array:
    """Score the sums of some columns, which are changed. All arrays have one float type.

    ``root``: give z-scores. Of one regressor they have a sign, and ``scales`` must be roots too.
    """
    xp = namespace(sums)
    sums -= means[:, :, None]
    if sums.shape[1] > 1:
        scores = ordered_sum(xp.permute_dims(sums * sums * weights[:, None], (1, 0, 2)))
        return xp.sqrt(scores * scales[:, None]) if root else scores * scales[:, None]
    scores = sums[:, 0, :]
    if not root:
        scores *= scores
    scores *= scales[:, None]
    return scores


@dataclass(frozen=True)
class BatchJob:
    """A job whose output is the permutations themselves.

    ``steps`` is the work that each leads to.
    """

    scheme: PermutationScheme
    steps: int
    is_recoded: bool = False
    """Other regressors are made of the labels. Those take a byte where a label may take a bit."""
    needs_float64 = True

    @property
    def n_units(self) -> int:
        return self.scheme.n_units

    def counter(self, backend: Any) -> "_BatchSource":
        return _BatchSource(self.scheme, backend, self.is_recoded)


class _BatchSource:
    def __init__(self, scheme: PermutationScheme, backend: Any, is_recoded: bool) -> None:
        self._n_groups, self._draw = scheme.n_groups, backend.permutations(scheme)
        self._put = backend.put if backend.is_gpu else np.asarray
        self.threads, self.batch = backend.threads, backend.batch_size(scheme)
        if is_recoded and not backend.is_gpu:
            self.batch = min(self.batch, BLOCK)

    def drawn(self, start: int, stop: int) -> Batch:
        return Batch.of_groups(self._draw(start, stop), self._n_groups, stop - start)

    def given(self, labels: Host, size: int) -> Batch:
        return Batch.of_groups(self._put(labels), self._n_groups, size)
