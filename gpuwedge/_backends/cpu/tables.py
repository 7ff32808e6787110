"""The sums for each pair of groups, 32 permutations at a time.

A unit's 32 labels lie side by side, as one vector. With few groups, an edge's two vectors make one
vector of pair codes, which is compared with each pair's code in turn. With many groups, or many
weights, adding each edge to a table costs less. `_backends.permutations` defines the shuffle.
"""

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import kernel
from gpuwedge._backends.cpu.splitmix import word
from gpuwedge._backends.jobs import TableJob, group_pairs
from gpuwedge._backends.permutations import Shuffling
from gpuwedge._core.arrays import Host

_LANES = 32
_STAGE = 252  # edges whose codes are gathered at a time: their counts must fit in a byte
_FEW_GROUPS, _LONG_RUN = 12, 64
_HALF, _LOW = np.uint64(32), np.uint64(2**32 - 1)
_BATCH_WORK = 2**25  # units, edges and pairs, times permutations, in a call


@kernel
def _shuffle(starts: Host, groups: Host, key: np.uint64, number: int, labels: Host) -> None:
    """Fill ``labels`` with the 32 permutations from this number on."""
    keys, picks = np.empty(_LANES, np.uint64), np.empty(_LANES, np.uint64)
    for lane in range(_LANES):
        keys[lane] = word(key, number + lane)
    for stratum in range(len(starts) - 1):
        start, stop = starts[stratum], starts[stratum + 1]
        mixed = start  # until a second label comes, no pick changes anything
        while mixed < stop and groups[mixed] == groups[start]:
            simd.store(labels, _LANES * mixed, simd.splat32(groups[start]))
            mixed += 1
        for unit in range(mixed, stop):
            choices = np.uint64(unit - start + 1) & _LOW
            for lane in range(0, _LANES, 8):
                random = word(simd.load8(keys, lane), unit)
                picked = (
                    (random >> _HALF) * choices + ((random & _LOW) * choices >> _HALF)
                ) >> _HALF
                simd.store(picks, lane, (picked + start) * _LANES)
            unit_start, group = np.uint64(_LANES * unit), groups[unit]
            for lane in range(_LANES):
                at = picks[lane] + np.uint64(lane)
                labels[unit_start + np.uint64(lane)] = labels[at]
                labels[at] = group


@kernel
def _compare_codes(
    first: Host, second: Host, weights: Host, pairs: Host, labels: Host, out: Host, column: int
) -> None:
    staged, counts = np.empty(_LANES * _STAGE, np.uint8), np.empty(_LANES, np.uint8)
    zeros, start = simd.splat32(np.uint8(0)), 0
    while start < len(first):
        size = min(_STAGE, len(first) - start)
        while weights[start + size - 1] != weights[start]:
            size -= 1
        for slot in range(size):
            a = simd.load32(labels, _LANES * first[np.uint64(start + slot)])
            b = simd.load32(labels, _LANES * second[np.uint64(start + slot)])
            higher = simd.larger(a, b)
            simd.store(staged, _LANES * slot, (a + b - higher) << 4 | higher)
        for slot in range(size, _STAGE):
            simd.store(staged, _LANES * slot, zeros - 1)  # no pair has this code
        for row in range(len(pairs)):
            code, even, odd = zeros + (pairs[row, 0] << 4 | pairs[row, 1]), zeros, zeros
            for at in range(0, _LANES * _STAGE, 2 * _LANES):
                even = even - simd.equal(simd.load32(staged, at), code)
                odd = odd - simd.equal(simd.load32(staged, at + _LANES), code)
            simd.store(counts, 0, even + odd)
            weight, at = out.dtype.type(weights[start]), row * out.shape[1] + column
            added = simd.extend(simd.load32(counts, 0), weight) * weight
            simd.store(out, at, simd.load32(out, at) + added)
        start += size


@kernel
def _fill_tables(
    first: Host, second: Host, weights: Host, pairs: Host, labels: Host, out: Host, column: int
) -> None:
    size = np.uint64(pairs[:, 1].max() + 1)
    table, lane_labels = (
        np.empty(size * size, out.dtype),
        np.empty(len(labels) // _LANES, labels.dtype),
    )
    for lane in range(_LANES):
        table[:] = 0
        for unit in range(len(lane_labels)):
            lane_labels[unit] = labels[_LANES * unit + lane]
        for edge in range(len(first)):
            a, b = lane_labels[np.uint32(first[edge])], lane_labels[np.uint32(second[edge])]
            table[np.uint64(a) * size + np.uint64(b)] += weights[edge]
        for row in range(len(pairs)):
            a, b = np.uint64(pairs[row, 0]), np.uint64(pairs[row, 1])
            out[row, column + lane] = table[a * size + b] + (table[b * size + a] if a != b else 0)


def shuffle_labels(plan: Shuffling, start: int, stop: int) -> Host:
    """Return the permutations with these numbers, and others up to a multiple of 32."""
    blocks, n_units = range(start, stop, _LANES), len(plan.groups)
    labels = np.empty((n_units, len(blocks), _LANES), plan.groups.dtype)
    scratch = np.zeros(n_units * _LANES, plan.groups.dtype)
    for at, first in enumerate(blocks):
        _shuffle(plan.starts, plan.groups, plan.key, first, scratch)
        labels[:, at] = scratch.reshape(-1, _LANES)
    return labels.reshape(n_units, -1)


class CpuTableCounter:
    """Counts with one block of labels for each thread."""

    def __init__(self, job: TableJob, memory: int, threads: int) -> None:
        self._job = job
        pairs = np.column_stack(group_pairs(job.n_groups))
        self._edges = job.first, job.second, job.weights.astype(job.dtype), pairs
        long_runs = _LONG_RUN * np.count_nonzero(np.diff(job.weights)) <= len(job.weights)
        self._count = _compare_codes if job.n_groups <= _FEW_GROUPS and long_runs else _fill_tables
        per_block = _LANES * (2 * job.n_units + 16 * job.n_rows)
        self.threads = max(1, min(threads, memory // per_block))
        room = memory // (self.threads * _LANES * 32 * job.n_rows)
        work = _LANES * (job.n_units + len(job.first) + job.n_rows)
        self.batch = _LANES * max(1, min(room, _BATCH_WORK // work, 1024))

    def _output(self, size: int) -> tuple[Host, Host]:
        job = self._job
        labels = np.zeros(_LANES * job.n_units, job.shuffling.groups.dtype)
        return labels, np.zeros((job.n_rows, -(-size // _LANES) * _LANES), job.dtype)

    def drawn(self, start: int, stop: int) -> Host:
        plan, (labels, out) = self._job.shuffling, self._output(stop - start)
        for column in range(0, stop - start, _LANES):
            _shuffle(plan.starts, plan.groups, plan.key, start + column, labels)
            self._count(*self._edges, labels, out, column)
        return out

    def given(self, labels: Host, size: int) -> Host:
        block, out = self._output(labels.shape[1])
        for column in range(0, labels.shape[1], _LANES):
            part = labels[:, column : column + _LANES]
            block.reshape(-1, _LANES)[:, : part.shape[1]] = part
            self._count(*self._edges, block, out, column)
        return out
