"""The sums of the multiscale test under each labelling, on any back end.

The near scale is a graph, which the back end counts. The wide scale joins all pairs, so its sums
are matrix products with the labels, written as zeros and ones. The matrices hold integers up to
2**11, and no product sums more than 2**13 terms. Float32 and TF32 round nothing, in any order.
"""

from dataclasses import dataclass

import numpy as np

from gpuwedge._backends.jobs import CountJob
from gpuwedge._backends.labelling import BLOCK
from gpuwedge._backends.ordered import ordered_sum
from gpuwedge._backends.portable.labels import unpack
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import (
    Array,
    Host,
    asarray_like,
    cast,
    namespace,
    spans,
    take_rows,
    to_host,
)
from gpuwedge._core.threads import checkpoint

LARGEST_ENTRY = 2**11
_MOST_TERMS = 2**13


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
        """Return (location, spread) for one labelling of the units, in integer arithmetic."""
        chosen = np.flatnonzero(labels)
        blocks = (take_rows(self.columns, chosen[span]) for span in spans(len(chosen), _MOST_TERMS))
        totals = to_host(sum(block.sum(axis=0, dtype=np.int64) for block in blocks))
        of_pairs = 0 if self.pairs is None else self.pairs[labels][:, labels].sum(dtype=np.int64)
        location, spread = self.combine(float(of_pairs), totals[:, None].astype(np.float64))
        return float(location[0]), float(spread[0])


@dataclass(frozen=True)
class MultiscaleJob:
    """Its output is float64, with the rows R1, R2, location and spread."""

    near: CountJob
    wide: WideSums
    needs_float64 = True

    @property
    def n_units(self) -> int:
        return self.near.n_units

    @property
    def steps(self) -> int:
        pairs = 0 if self.wide.pairs is None else self.wide.pairs.size // 2
        return self.near.steps + self.wide.columns.size + pairs

    def counter(self, backend: Backend) -> "MultiscaleCounter":
        return MultiscaleCounter(self, backend)


def zeros_and_ones(packed: Array) -> Array:
    """Return one float32 for each bit of some bytes."""
    if isinstance(packed, np.ndarray):
        return unpack(packed).astype(np.float32)
    bits = packed[:, :, None] & asarray_like(1 << np.arange(8, dtype=np.uint8), packed)
    return namespace(packed).reshape(cast(bits != 0, "float32"), (packed.shape[0], -1))


class MultiscaleCounter:
    """Takes both scales' sums on the same labellings, and leaves them on the device."""

    def __init__(self, job: MultiscaleJob, backend: Backend) -> None:
        self._backend, self._wide, self._near = backend, job.wide, backend.counter(job.near)
        self._columns = backend.put(job.wide.columns)
        self._pairs = None if job.wide.pairs is None else backend.put(job.wide.pairs)
        self.threads = self._near.threads
        room = backend.memory // self.threads
        for_a_labelling = 64 * job.wide.columns.shape[1] + 16 * min(job.n_units, _MOST_TERMS)
        most = min(self._near.batch, backend.tile_edge, room // for_a_labelling)
        self.batch = BLOCK * max(1, most // BLOCK)
        self._step = max(64, min(_MOST_TERMS, 4 * backend.tile_edge, room // (32 * self.batch)))

    def drawn(self, start: int, stop: int) -> Array:
        return self.given(self._near.draw(start, stop))

    def given(self, labels: Array) -> Array:
        packed = self._backend.put(labels.view(np.uint8))
        near = cast(self._backend.put(self._near.given(labels)), "float64")
        wide = self._wide.combine(self._sum_pairs(packed), self._sum_columns(packed))
        return namespace(near).stack([near[0, 0, :], near[0, 1, :], *wide])

    def _sum_columns(self, packed: Array) -> Array:
        totals: Array = 0.0
        for units in spans(packed.shape[0], self._step):
            checkpoint()
            columns = cast(self._columns[units, :], "float32")
            product = self._backend.product(columns.T, zeros_and_ones(packed[units, :]).T)
            totals = cast(product, "float64") + totals
        return totals

    def _sum_pairs(self, packed: Array) -> Array:
        total: Array = 0.0
        if self._pairs is None:
            return total
        labels, xp = zeros_and_ones(packed), namespace(packed)
        for units in spans(packed.shape[0], self._step // 8):
            checkpoint()
            pairs = cast(self._pairs[units, : units.stop], "float32")
            product = self._backend.product(pairs, labels[: units.stop, :].T)
            total = xp.sum(product * labels[units, :], axis=0, dtype=xp.float64) + total
        return total
