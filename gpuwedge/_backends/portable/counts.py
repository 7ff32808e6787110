"""Bit-sliced edge counts in Array API code. Labels are drawn on the host."""

from collections.abc import Callable

import numpy as np

from gpuwedge._backends.jobs import CountJob
from gpuwedge._backends.permutations import BLOCK, Labelling
from gpuwedge._backends.portable.labels import draw_labels, unpack
from gpuwedge._core.arrays import Array, Host, count, namespace, spans, to_host
from gpuwedge._core.threads import checkpoint

_BATCH_BYTES = 2**23  # of unpacked labels: more gains nothing and delays Ctrl-C
_CHUNK_BYTES = 2**20


def _column_sums(rows: Array) -> Host:
    """Count the ones in each bit column of uint8 rows, with a tree of ripple adders."""
    xp = namespace(rows)
    planes = [rows]  # binary digits of one number for each row and bit column
    while (size := planes[0].shape[0]) > 1:
        if size % 2:
            planes = [xp.concat([plane, plane[:1, :] & 0], axis=0) for plane in planes]
        half = (size + 1) // 2
        carry = None
        for digit, plane in enumerate(planes):
            a, b = plane[:half, :], plane[half:, :]
            odd = a ^ b
            planes[digit] = odd if carry is None else odd ^ carry
            carry = a & b if carry is None else (a & b) | (odd & carry)
        planes.append(carry)
    digits = unpack(np.ascontiguousarray(to_host(xp.concat(planes, axis=0))))
    return (digits << np.arange(len(planes), dtype=np.int32)[:, None]).sum(axis=0, dtype=np.int32)


def draw_bits(plan: Labelling, room: int, start: int, stop: int) -> Host:
    """Draw the labellings with these numbers, in steps that take at most so many bytes."""
    pieces = []
    for words in spans(-(-(stop - start) // 64), min(_BATCH_BYTES, room) // (64 * plan.n_units)):
        checkpoint()
        pieces.append(draw_labels(plan, start // 64 + words.start, count(words)))
    return np.concatenate(pieces, axis=1)


class PortableCounter:
    """Counts on whatever device ``put`` leads to."""

    def __init__(
        self, job: CountJob, put: Callable[[Host], Array], memory: int, threads: int
    ) -> None:
        self._job = job
        self._put = put
        self._first, self._second = put(job.first), put(job.second)
        units = job.labelling.n_units
        self._room = memory // (4 * threads)
        words = min(_BATCH_BYTES, self._room) // (64 * (units + 16 * job.n_rows))
        self.batch = BLOCK * max(1, min(256, words) // 8)
        self.threads = threads

    def drawn(self, start: int, stop: int) -> Host:
        return self.given(draw_bits(self._job.labelling, self._room, start, stop), stop - start)

    def given(self, labels: Host, size: int) -> Host:
        labels = np.ascontiguousarray(labels[:, : -(-size // 64)])
        words = self._put(labels.view(np.uint8))
        xp = namespace(words)
        sums = np.zeros((self._job.n_rows, 2, 64 * labels.shape[1]), self._job.dtype)
        start = 0
        for stop, weight, row in self._job.runs.tolist():
            first, second = self._first[start:stop], self._second[start:stop]
            for span in spans(stop - start, _CHUNK_BYTES // words.shape[1]):
                checkpoint()
                a, b = xp.take(words, first[span], axis=0), xp.take(words, second[span], axis=0)
                counts = _column_sums(xp.concat([a & b, ~(a | b)], axis=1)).reshape(2, -1)
                sums[row] += weight * counts.astype(sums.dtype, copy=False)
            start = stop
        return self._job.accumulated(sums)
