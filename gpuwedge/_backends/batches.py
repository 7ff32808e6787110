"""Sums of columns over each group, under a batch of labellings, on any back end.

A *column* has one small integer for each unit. Its sum over a group is a product with that group's
labels, written as zeros and ones. No entry passes 2**11, and no product sums more than 2**13 terms.
So float32 and TF32 round nothing, in any order, and every back end gets the same bits.

Of two groups only the first is summed, since the second has the rest. G is 1 then, and else K.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuwedge._backends.jobs import CountJob, TableJob
from gpuwedge._backends.labelling import BLOCK
from gpuwedge._backends.multiscale import LARGEST_ENTRY, zeros_and_ones
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array, Host, asarray_like, cast, is_sparse, namespace, spans
from gpuwedge._core.threads import checkpoint

_MOST_TERMS = 2**13
_FLOAT32_UNITS = 2**16  # up to which sums of bytes are whole float32 numbers
_MANY_GROUPS = 32  # from which a sparse product with the labels is the faster
_DIGITS = 4
LARGEST_VALUE = LARGEST_ENTRY**_DIGITS // 2**4
"""Of the values that `Batch.own_sums` takes. Their sums must stay below 2**53."""


class Batch:
    """Some labellings on a device. ``within`` has the graph's summed weights in each group."""

    def __init__(self, labels: Array, within: Array, groups: int, backend: Backend) -> None:
        self._labels, self.within, self.backend = labels, within, backend
        self.groups, self.units = groups, labels.shape[0]
        self.size = labels.shape[1] * (8 if groups == 1 else 1)
        self._room = backend.memory // (3 * backend.threads)
        self._step = max(64, min(_MOST_TERMS, self._room // (8 * groups * self.size)))
        self.dtype = "float32" if self.units <= _FLOAT32_UNITS else "float64"
        sums = min(backend.tile_edge**2, self._room // 64) // (groups * self.size)
        self.block = max(16, min(sums, self._room // (4 * min(self.units, self._step))))
        """The columns to take at a time."""

    def take(self, labellings: slice) -> "Batch":
        """Return some of the labellings, from a multiple of 8 on. It has no ``within``."""
        per_column = 8 if self.groups == 1 else 1
        stop = min(-(-labellings.stop // per_column), self._labels.shape[1])
        labels = self._labels[:, labellings.start // per_column : stop]
        return Batch(labels, None, self.groups, self.backend)

    def _written(self, labels: Array) -> Array:
        if self.groups == 1:
            return zeros_and_ones(labels)
        own = (
            labels[:, None, :]
            == asarray_like(np.arange(self.groups, dtype=np.int32), labels)[:, None]
        )
        return namespace(labels).reshape(cast(own, "float32"), (labels.shape[0], -1))

    @cached_property
    def _whole(self) -> Array | None:
        fits = 5 * self.units * self.groups * self.size <= 2 * self._room
        return self._written(self._labels) if fits else None

    def indicators(self, units: slice) -> Array:
        """Return the zeros and ones of some units, with a column for each group and labelling."""
        return (
            self._written(self._labels[units, :]) if self._whole is None else self._whole[units, :]
        )

    @cached_property
    def _members(self) -> Any:
        from scipy import sparse

        rows = (self._labels * self.size + np.arange(self.size, dtype=np.int32)).ravel()
        starts, shape = np.arange(self.units + 1) * self.size, (self.groups * self.size, self.units)
        return sparse.csc_array((np.ones(len(rows), self.dtype), rows, starts), shape)

    def totals(self, columns: Any, dtype: str | None = None) -> Array:
        """Return the sums of (c, units) columns, as (c, G, labellings).

        Sparse columns are on the host. Dense ones may leave out the last units. The result may be
        changed in place, and the next call may overwrite it.
        """
        dtype, size = dtype or self.dtype, columns.shape[1]
        on_host = isinstance(self._labels, np.ndarray)
        if is_sparse(columns):
            total = self._of_sparse(columns) if on_host else self._of_sparse_on_device(columns)
        elif on_host and self.groups > _MANY_GROUPS:
            members = self._members if size == self.units else self._members[:, :size]
            total = (members @ columns.T.astype(dtype, order="C")).T
        else:
            total = None
            for units in spans(size, self._step):
                checkpoint()
                block = cast(columns[:, units], "float32")
                product = self.backend.product(block, self.indicators(units).T)
                if total is None:
                    total = product if units.stop == size else cast(product, dtype) + 0.0
                else:
                    total += cast(product, dtype)
        shape = columns.shape[0], self.groups, self.size
        return namespace(self._labels).reshape(cast(total, dtype), shape)

    def _of_sparse(self, columns: Any) -> Host:
        if self._whole is not None and self.dtype == "float32":
            return columns @ self._whole
        used, places = np.unique(columns.indices, return_inverse=True)
        narrow = type(columns)(
            (columns.data, places, columns.indptr), (columns.shape[0], len(used))
        )
        narrow, total = narrow.tocsc(), np.zeros((columns.shape[0], self.groups * self.size))
        for span in spans(len(used), self._step):
            checkpoint()
            total += narrow[:, span] @ self._written(self._labels[used[span]])
        return total

    def _of_sparse_on_device(self, columns: Any) -> Array:
        """The standard has no sparse product. Read running sums where the columns end."""
        xp, put = namespace(self._labels), self.backend.put
        total = put(np.zeros((columns.shape[0], 1)))
        for span in spans(columns.nnz, max(64, self._room // (32 * self.groups * self.size))):
            checkpoint()
            labels = xp.take(self._labels, put(columns.indices[span].astype(np.int64)), axis=0)
            terms = cast(self._written(labels) * put(columns.data[span, None]), "float64")
            running = xp.cumulative_sum(terms, axis=0, include_initial=True)
            ends = put((columns.indptr.astype(np.int64) - span.start).clip(0, terms.shape[0]))
            at_ends = xp.take(running, ends, axis=0)
            total = total + (at_ends[1:, :] - at_ends[:-1, :])
        return total + put(np.zeros((1, self.groups * self.size)))

    def own_sums(self, values: Array) -> Array:
        """Sum for each labelling each unit's value for its own group. See `own_values`."""
        xp = namespace(values)
        if self.groups == 1:
            digits = self.totals(values, "float64")[:, 0, :]
            places = asarray_like(float(LARGEST_ENTRY) ** np.arange(_DIGITS)[:, None], digits)
            return xp.sum(digits * places, axis=0)
        total: Array = 0.0
        for units in spans(self.units, self._room // (32 * self.size)):
            starts = asarray_like(np.arange(units.start, units.stop)[:, None] * self.groups, values)
            places = cast(self._labels[units, :], "int64") + starts
            own = xp.reshape(xp.take(values, xp.reshape(places, (-1,))), places.shape)
            total = xp.sum(own, axis=0) + total
        return total


def own_values(values: Host) -> tuple[Host, float]:
    """Round a table of (units, G) for `Batch.own_sums`. Return it, and what its 1 stands for."""
    largest = min(LARGEST_VALUE, 2**52 // len(values))
    step = 2.0 ** int(np.frexp(np.abs(values).max() / largest)[1])
    whole = np.rint(values / step)
    if values.shape[1] > 1:
        return whole.ravel(), step
    sizes = np.abs(whole[:, 0]).astype(np.int64)
    digits = [sizes // LARGEST_ENTRY**at % LARGEST_ENTRY for at in range(_DIGITS)]
    return (np.array(digits) * np.sign(whole[:, 0])).astype(np.int16), step


@dataclass(frozen=True)
class BatchJob:
    """Its output is a `Batch`. ``edges`` draws the labellings, and sums a graph under them."""

    edges: CountJob | TableJob
    steps: int
    needs_float64 = True

    @property
    def n_units(self) -> int:
        return self.edges.n_units

    def counter(self, backend: Backend) -> "BatchCounter":
        return BatchCounter(self.edges, backend)


class BatchCounter:
    def __init__(self, job: CountJob | TableJob, backend: Backend) -> None:
        self._backend, self._edges = backend, job.counter(backend)
        self._groups = job.n_groups if isinstance(job, TableJob) else 1
        self.threads = self._edges.threads
        least = BLOCK if self._groups == 1 else 32
        fitting = backend.memory // (8 * self.threads * job.n_units)
        # A batch costs a GPU the same launches whatever its size, so there many groups get room.
        widest = backend.tile_edge * (min(self._groups, 32) if backend.name == "cupy" else 1)
        wanted = min(widest, fitting, self._edges.batch * self._groups) // self._groups
        self.batch = least * max(1, wanted // least)

    def drawn(self, start: int, stop: int) -> Batch:
        return self.given(self._edges.draw(start, stop))

    def given(self, labels: Array) -> Batch:
        put, sums = self._backend.put, self._edges.given(labels)
        if self._groups == 1:
            within, labels = sums[0, :1, :], put(labels.view(np.uint8))
        else:
            within, labels = sums[: self._groups, : labels.shape[1]], put(labels.astype(np.int32))
        return Batch(labels, cast(put(within), "float64"), self._groups, self._backend)
