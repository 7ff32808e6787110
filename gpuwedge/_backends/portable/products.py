"""The sums of `batches` as matrix products, in Array API code. They are the reference.

The regressors are written out in float32. No entry of a column passes 2**11, and no product sums to
more than 2**24. So float32 and TF32 round nothing, in any order.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from gpuwedge._backends.batches import (
    LARGEST_ENTRY,
    Batch,
    Coding,
    PairWeights,
    RankedColumns,
    scores_of,
)
from gpuwedge._backends.jobs import CountJob, TableJob
from gpuwedge._backends.launch import sparse_sums
from gpuwedge._backends.permutations import BLOCK, PermutationScheme
from gpuwedge._backends.portable.counts import unpack
from gpuwedge._backends.protocol import Backend, Counter
from gpuwedge._core.arrays import (
    Array,
    Host,
    asarray_like,
    cast,
    count,
    is_sparse,
    namespace,
    spans,
    to_host,
)
from gpuwedge._core.threads import checkpoint

_MOST_TERMS = 2**13
_MANY_GROUPS = 32  # from which a sparse product with the labels is the faster
_DIGITS = 4  # of a value in `own_sums`, to the base `LARGEST_ENTRY`


def zeros_and_ones(packed: Array) -> Array:
    """Return one float32 for each bit of some bytes."""
    if isinstance(packed, np.ndarray):
        return unpack(packed).astype(np.float32)
    bits = packed[:, :, None] & asarray_like(1 << np.arange(8, dtype=np.uint8), packed)
    return namespace(packed).reshape(cast(bits != 0, "float32"), (packed.shape[0], -1))


class WrittenBatch:
    """A batch on a device, as a matrix with a column for each regressor and permutation."""

    def __init__(self, batch: Batch, backend: Backend) -> None:
        # The batch holds this object, which must not hold the batch: both are large.
        self._coding, self._backend = batch.coding, backend
        self.n_units, self.shape = batch.n_units, (batch.n_regressors, batch.size)
        labels, self._width = batch.labels, batch.n_regressors * batch.size
        if batch.coding is Coding.BITS:
            self.labels = backend.put(labels.view(np.uint8)[:, : -(-batch.size // 8)])
        else:
            labels = labels[..., : batch.size]
            self.labels = backend.put(labels if backend.is_gpu else labels.astype(np.int32))
        self._factors = None if batch.factors is None else backend.put(batch.factors)
        self.room = backend.memory // (3 * backend.threads)
        fitting = max(64, self.room // (8 * self._width))
        self._step = min(_MOST_TERMS // batch.largest, fitting)
        sums = min(backend.tile_edge**2, self.room // 64) // self._width
        written = min(self.room // 4, 4 * backend.tile_edge**2) // min(self.n_units, self._step)
        self.block = max(16, min(sums, written))
        """The columns to take at a time."""

    @classmethod
    def of(cls, batch: Batch, backend: Backend) -> "WrittenBatch":
        return batch.cached(f"on {backend.name}", partial(cls, batch, backend))

    def _written(self, labels: Array) -> Array:
        if self._coding is Coding.BITS:
            return zeros_and_ones(labels)[:, : self._width]
        if self._coding is Coding.GROUPS:
            groups = asarray_like(np.arange(self.shape[0], dtype=np.int32), labels)
            labels = labels[:, None, :] == groups[:, None]
        return namespace(labels).reshape(cast(labels, "float32"), (labels.shape[0], -1))

    @cached_property
    def _whole(self) -> Array | None:
        fits = 5 * self.n_units * self._width <= 2 * self.room
        return self._written(self.labels) if fits else None

    def rows(self, units: slice) -> Array:
        """Return the matrix's rows for some units."""
        if self._whole is None:
            return self._written(self.labels[units, ...])
        return self._whole[units, :]

    @cached_property
    def _members(self) -> Any:
        from scipy import sparse

        size = self.shape[1]
        rows = (self.labels * size + np.arange(size, dtype=np.int32)).ravel()
        starts, shape = np.arange(self.n_units + 1) * size, (self._width, self.n_units)
        return sparse.csc_array((np.ones(len(rows), np.float32), rows, starts), shape)

    @cached_property
    def _contiguous_labels(self) -> Array:
        dtypes = {Coding.BITS: np.uint8, Coding.GROUPS: np.uint16, Coding.NUMBERS: np.int8}
        return self.labels.astype(dtypes[self._coding], order="C")

    def sums(self, columns: Any, dtype: str) -> Array:
        """Return the sums of some columns, as (columns, regressors, permutations).

        Sparse columns are on the host. Dense ones may leave out the last units. The result may be
        changed in place, and the next call may overwrite it.
        """
        on_host, n_units = isinstance(self.labels, np.ndarray), columns.shape[1]
        if is_sparse(columns) and self._backend.is_gpu:
            coding = list(Coding).index(self._coding)
            total = sparse_sums(columns, self._contiguous_labels, coding, self.shape)
        elif is_sparse(columns):
            total = self._of_sparse(columns, dtype) if on_host else self._of_sparse_there(columns)
        elif on_host and self._coding is Coding.GROUPS and self.shape[0] > _MANY_GROUPS:
            members = self._members if n_units == self.n_units else self._members[:, :n_units]
            exact = "float32" if n_units <= _MOST_TERMS else dtype
            total = (members @ columns.T.astype(exact, order="C")).T
        else:
            total = None
            for units in spans(n_units, self._step):
                checkpoint()
                product = self._backend.whole_product(columns[:, units], self.rows(units))
                if total is None:
                    total = product if units.stop == n_units else cast(product, dtype) + 0.0
                else:
                    total += cast(product, dtype)
        return namespace(self.labels).reshape(cast(total, dtype), (columns.shape[0], *self.shape))

    def scaled_sums(self, columns: Any, dtype: str) -> Array:
        """Return the `sums`, multiplied by any factors of the batch."""
        sums = self.sums(columns, dtype)
        if self._factors is not None:
            sums *= self._factors
        return sums

    def _of_sparse(self, columns: Any, dtype: str) -> Host:
        if self._whole is not None and dtype == "float32":
            return columns @ self._whole
        used, places = np.unique(columns.indices, return_inverse=True)
        shape = columns.shape[0], len(used)
        narrow = type(columns)((columns.data, places, columns.indptr), shape).tocsc()
        total = np.zeros((columns.shape[0], self._width))
        for span in spans(len(used), self._step):
            checkpoint()
            total += narrow[:, span] @ self._written(self.labels[used[span]])
        return total

    def _of_sparse_there(self, columns: Any) -> Array:
        """The standard has no sparse product. Read running sums where the columns end."""
        xp, put = namespace(self.labels), self._backend.put
        total = put(np.zeros((columns.shape[0], self._width)))
        for span in spans(columns.nnz, max(64, self.room // (32 * self._width))):
            checkpoint()
            labels = xp.take(self.labels, put(columns.indices[span].astype(np.int64)), axis=0)
            values = put(columns.data[span, None].astype(np.float32))
            terms = cast(self._written(labels) * values, "float64")
            running = xp.cumulative_sum(terms, axis=0, include_initial=True)
            ends = put((columns.indptr.astype(np.int64) - span.start).clip(0, terms.shape[0]))
            at_ends = xp.take(running, ends, axis=0)
            total = total + (at_ends[1:, :] - at_ends[:-1, :])
        return total


def on_device(columns: Any, backend: Backend) -> Callable[[slice], Any]:
    """Return a function for some of the columns. They stay on the device if there is room."""
    if is_sparse(columns):
        return lambda span: columns[span]
    fits = backend.holds(columns) or columns.nbytes <= backend.memory // 8
    if backend.host is backend or not fits:
        return lambda span: backend.put(columns[span])
    held = backend.put(columns)
    return lambda span: held[span, :]


def batch_size(backend: Backend, scheme: PermutationScheme) -> int:
    """Do `Backend.batch_size`."""
    least, regressors = (BLOCK, 1) if scheme.n_groups == 2 else (32, scheme.n_groups)
    fitting = backend.memory // (8 * backend.threads * scheme.n_units)
    # A batch costs a GPU the same launches whatever its size, so there many groups get room.
    widest = backend.tile_edge * (min(regressors, 32) if backend.is_gpu else 1)
    return least * max(1, min(widest, fitting) // (regressors * least))


def column_sums(backend: Backend, columns: Array) -> Callable[[Batch, slice], Array]:
    """Do `Backend.column_sums`."""
    columns_of = on_device(columns, backend)
    return lambda batch, span: WrittenBatch.of(batch, backend).sums(columns_of(span), "float64")


def quadratic_form(backend: Backend, weights: PairWeights) -> Callable[[Batch], Array]:
    """Do `Backend.quadratic_form`."""
    if isinstance(weights, CountJob | TableJob):
        return partial(_within_groups, weights.counter(backend), backend)
    rows_of = on_device(weights, backend)

    def of_pairs(batch: Batch) -> Array:
        regressors = WrittenBatch.of(batch, backend)
        small = batch.n_units * batch.largest**2 <= _MOST_TERMS
        total: Array = 0.0
        for span in spans(batch.n_units, max(regressors.block // 2, 1)):
            rows = rows_of(span)
            rows = rows if is_sparse(rows) else rows[:, : span.stop]
            sums = regressors.sums(rows, "float32" if small else "float64")
            xp = namespace(sums)
            sums *= xp.reshape(regressors.rows(span), sums.shape)
            total = xp.sum(sums, axis=0, dtype=xp.float64) + total
        return total

    return of_pairs


def _within_groups(counter: Counter, backend: Backend, batch: Batch) -> Array:
    sums = counter.given(batch.labels, batch.size)
    within = sums[0, :1, :] if batch.coding is Coding.BITS else sums[: batch.n_regressors, :]
    return cast(backend.put(within[:, : batch.size]), "float64")


def own_sums(backend: Backend, table: Host) -> Callable[[Batch], Array]:
    """Do `Backend.own_sums`."""

    @cache
    def digits() -> Callable[[Batch, slice], Array]:
        sizes = np.abs(table[:, 0]).astype(np.int64)
        columns = [sizes // LARGEST_ENTRY**at % LARGEST_ENTRY for at in range(_DIGITS)]
        return backend.column_sums((np.array(columns) * np.sign(table[:, 0])).astype(np.int16))

    values = cache(lambda: backend.put(table))
    places = backend.put(float(LARGEST_ENTRY) ** np.arange(_DIGITS)[:, None])
    xp = namespace(places)

    def sums(batch: Batch) -> Array:
        if batch.coding is Coding.BITS:
            return xp.sum(digits()(batch, slice(0, _DIGITS))[:, 0, :] * places, axis=0)
        regressors = WrittenBatch.of(batch, backend)
        total: Array = 0.0
        looked_up = batch.coding is Coding.GROUPS
        width = batch.size * (1 if looked_up else batch.n_regressors)
        for units in spans(batch.n_units, regressors.room // (32 * width)):
            if looked_up:
                starts = np.arange(count(units))[:, None] * batch.n_regressors
                at = cast(regressors.labels[units, :], "int64") + backend.put(starts)
                terms = xp.take(xp.reshape(values()[units, :], (-1,)), xp.reshape(at, (-1,)))
            else:
                z = cast(regressors.labels[units, ...], "float64")
                terms = z * z * values()[units, :, None]
            total = xp.sum(xp.reshape(terms, (-1, batch.size)), axis=0) + total
        return total

    return sums


def _running_maxima(values: Array) -> Array:
    """Return those along the first axis. The standard has no such function."""
    xp, shift = namespace(values), 1
    while shift < values.shape[0]:
        later = xp.maximum(values[shift:, :], values[:-shift, :])
        values, shift = xp.concat([values[:shift, :], later], axis=0), 2 * shift
    return values


def step_down(
    blocks: Iterable[tuple[slice, Array]], thresholds: Host, first_pooled: int
) -> tuple[Array, Host]:
    """Return the maxima and the exceedances of scores that come from the weakest column on."""
    individual, familywise, pooled = exceedances = np.zeros((3, len(thresholds)), np.int64)
    maxima = None  # of each permutation, over the blocks so far
    for span, scores in blocks:
        xp, put = namespace(scores), partial(asarray_like, like=scores)
        levels = thresholds[span]
        individual[span] = to_host(xp.count_nonzero(scores >= put(levels[:, None]), axis=1))
        largest = xp.max(scores, axis=0)
        maxima = largest * 0.0 if maxima is None else maxima
        before, here = to_host(xp.stack([maxima, largest]))
        # A permutation's running maximum matters only where it changes among these thresholds.
        changing = (here > before) & (before < levels[-1]) & (here >= levels[0])
        steady = np.sort(before[~changing])
        familywise[span] = len(steady) - np.searchsorted(steady, levels)
        if changing.any():
            chosen = put(np.flatnonzero(changing))
            running = _running_maxima(xp.take(scores, chosen, axis=1))
            reached = xp.maximum(running, xp.take(maxima, chosen)) >= put(levels[:, None])
            familywise[span] += to_host(xp.count_nonzero(reached, axis=1))
        if 0 < (least := float(thresholds[first_pooled])) <= here.max():
            high = xp.sort(scores[scores >= least], stable=False)
            below = xp.searchsorted(high, put(thresholds[first_pooled:]))
            pooled[first_pooled:] += np.diff(to_host(below), append=high.shape[0])
        maxima = xp.maximum(maxima, largest)
    return maxima, exceedances


def max_t(backend: Backend, ranked: RankedColumns) -> Callable[[Batch], tuple[Array, Array]]:
    """Do `Backend.max_t`."""
    columns_of, dtype = on_device(ranked.columns, backend), ranked.thresholds.dtype.name
    means, scales, weights = map(backend.put, (ranked.means, ranked.scales, ranked.weights))

    def blocks(batch: Batch) -> Iterator[tuple[slice, Array]]:
        regressors = WrittenBatch.of(batch, backend)
        for span in spans(len(ranked.scales), regressors.block):
            sums = regressors.scaled_sums(columns_of(span), dtype)
            yield span, scores_of(sums, means[span, :], scales[span], weights)

    return lambda batch: step_down(blocks(batch), ranked.thresholds, ranked.first_pooled)
