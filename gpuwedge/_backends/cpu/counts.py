"""Bit-sliced permutations and edge counts, 512 permutations at a time.

A unit's labels are eight words: one vector, and one cache line. An edge costs an AND and a NOR of
two such vectors. Bit columns are summed into *planes*, where plane p holds binary digit p of all
512 totals. `gpuwedge._backends.permutations` defines the permutations.

Counting the permutations whose sums lie in regions, 32 at a time
-----------------------------------------------------------------
The kernel sets one bit for each permutation in two bitmasks of each event: where the event surely
holds, and where it may hold.
"""

import threading
from typing import Any

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.cpu.splitmix import word
from gpuwedge._backends.jobs import ROW, STOP, WEIGHT, CountJob
from gpuwedge._backends.permutations import (
    BLOCK,
    DEPTH,
    MAX_DEPTH,
    NUMERATOR,
    SIZE,
    START,
    TARGET,
    BitSampling,
)
from gpuwedge._backends.regions import Membership, Regions
from gpuwedge._core.arrays import Host

_WORDS = BLOCK // 64
_PLANES = 32
_STAGE = 128  # edges gathered before they are summed
_AHEAD = 24  # edges between a prefetch and its use
_ONES = np.uint64(2**64 - 1)
_ONE, _HALF, _LOW = np.uint64(1), np.uint64(32), np.uint64(2**32 - 1)
_BATCH_WORK = 2**22  # units and edges, times blocks, in a call: some tens of milliseconds


@inline
def _full_adder(a: Any, b: Any, c: Any) -> tuple[Any, Any]:
    odd = a ^ b
    return odd ^ c, (a & b) | (odd & c)


@inline
def _add_four(ones: Any, twos: Any, words: Host, at: int) -> tuple[Any, Any, Any]:
    ones, a = _full_adder(ones, simd.load8(words, at), simd.load8(words, at + _WORDS))
    ones, b = _full_adder(ones, simd.load8(words, at + 16), simd.load8(words, at + 16 + _WORDS))
    twos, carry = _full_adder(twos, a, b)
    return ones, twos, carry


@inline
def _ripple(planes: Host, start: int, depth: int, carry: Any) -> None:
    for at in range(_WORDS * start, _WORDS * depth, _WORDS):
        plane = simd.load8(planes, at)
        simd.store(planes, at, plane ^ carry)
        carry = plane & carry


@kernel
def _accumulate(words: Host, start: int, size: int, planes: Host, depth: int) -> None:
    """Add vectors to the planes: carry-save adders first, one ripple for each sixteen."""
    ones, twos = simd.load8(planes, 0), simd.load8(planes, 8)
    fours, eights = simd.load8(planes, 16), simd.load8(planes, 24)
    whole = start + size - size % 16
    for at in range(_WORDS * start, _WORDS * whole, 16 * _WORDS):
        ones, twos, a = _add_four(ones, twos, words, at)
        ones, twos, b = _add_four(ones, twos, words, at + 32)
        fours, early = _full_adder(fours, a, b)
        ones, twos, a = _add_four(ones, twos, words, at + 64)
        ones, twos, b = _add_four(ones, twos, words, at + 96)
        fours, late = _full_adder(fours, a, b)
        eights, carry = _full_adder(eights, early, late)
        _ripple(planes, 4, depth, carry)
    simd.store(planes, 0, ones)
    simd.store(planes, 8, twos)
    simd.store(planes, 16, fours)
    simd.store(planes, 24, eights)
    for row in range(whole, start + size):
        _ripple(planes, 0, depth, simd.load8(words, _WORDS * row))


@inline
def _start_sum(planes: Host, most: int) -> int:
    """Clear the planes that totals up to ``most`` need, and return their number."""
    depth = 4
    while most >> depth:
        depth += 1
    for at in range(_WORDS * depth):
        planes[at] = 0
    return depth


@inline
def _read_byte(planes: Host, w: int, low: int, depth: int) -> Any:
    """Return eight binary digits of 64 totals. Bytes put four times as many in a register."""
    digits = simd.spread(np.uint64(0))
    for plane in range(min(low + 8, depth) - 1, low - 1, -1):
        digits = digits + digits - simd.spread(planes[np.uint64(_WORDS * plane + w)])
    return simd.extend(digits, np.int32(0))


@kernel
def _read_totals(planes: Host, depth: int, out: Host, at: int) -> None:
    for w in range(_WORDS):
        totals = _read_byte(planes, w, 0, depth)
        for low in range(8, depth, 8):
            totals = totals | _read_byte(planes, w, low, depth) << low
        simd.store(out, at + 64 * w, totals)


@kernel
def _repair(
    labels: Host, stratum: int, start: int, size: int, target: int, ones: Host, keys: Host
) -> None:
    """Flip units until each permutation has ``target`` ones. The step has no branch to miss."""
    units = np.uint64(size)
    unfair = (_ONE << _HALF) % units
    for column in range(BLOCK):
        surplus = ones[column] - target
        left, key, bit = np.uint64(abs(surplus)), keys[column], np.uint64(column & 63)
        scarce = np.uint64(surplus < 0)
        base = np.uint64(_WORDS * start + (column >> 6))
        counter = stratum << 32
        while left:
            scaled = (word(key, counter) >> _HALF) * units
            at = base + (scaled >> _HALF) * np.uint64(_WORDS)
            flip = ((labels[at] >> bit) ^ scarce) & np.uint64((scaled & _LOW) >= unfair)
            labels[at] ^= flip << bit
            left -= flip
            counter += 1


@kernel
def draw_block(
    strata: Host, draw_key: np.uint64, repair_key: np.uint64, block: int, labels: Host
) -> None:
    """Fill ``labels`` with the permutations from number ``512 * block``."""
    keys, planes = np.empty(BLOCK, np.uint64), np.empty(_WORDS * _PLANES, np.uint64)
    ones = np.empty(BLOCK, np.int32)
    for w in range(_WORDS):
        keys[w] = word(draw_key, _WORDS * block + w)
    streams = simd.load8(keys, 0)
    for column in range(BLOCK):
        keys[column] = word(repair_key, BLOCK * block + column)
    for stratum in range(len(strata)):
        start, size, target = strata[stratum, START], strata[stratum, SIZE], strata[stratum, TARGET]
        digits, numerator = strata[stratum, DEPTH], strata[stratum, NUMERATOR]
        if size == 2 and target == 1:
            bits = word(streams, MAX_DEPTH * start)
            simd.store(labels, _WORDS * start, bits)
            simd.store(labels, _WORDS * (start + 1), bits ^ _ONES)
            continue
        depth = _start_sum(planes, size)
        for first in range(start, start + size, _STAGE):
            last = min(first + _STAGE, start + size)
            for unit in range(first, last):
                bits = simd.splat8(_ONES * np.uint64(numerator >> digits))
                for digit in range(digits):
                    random = word(streams, MAX_DEPTH * unit + digit)
                    bits = bits | random if (numerator >> digit) & 1 else bits & random
                simd.store(labels, _WORDS * unit, bits)
            _accumulate(labels, first, last - first, planes, depth)
        if 0 < target < size:
            _read_totals(planes, depth, ones, 0)
            _repair(labels, stratum, start, size, target, ones, keys)


@kernel
def _add_totals(planes: Host, depth: int, weight: int, totals: Host, out: Host) -> None:
    _read_totals(planes, depth, totals, 0)
    factor = out.dtype.type(weight)
    for column in range(BLOCK):
        out[column] += factor * totals[column]


@kernel
def count_block(
    first: Host, second: Host, runs: Host, labels: Host, scratch: Host, out: Host, column: int
) -> None:
    """Add to 512 columns of ``out``, of shape (rows, 2, permutations), from ``column`` on."""
    staged = scratch[: 2 * _WORDS * _STAGE]
    within_first = scratch[len(staged) : len(staged) + _WORDS * _PLANES]
    within_second = scratch[len(staged) + _WORDS * _PLANES :]
    totals = staged.view(np.int32)  # it is free whenever totals are read
    done = np.int64(0)
    for run in range(len(runs)):
        stop, weight, row = runs[run, STOP], runs[run, WEIGHT], runs[run, ROW]
        depth = _start_sum(within_first, stop - done)
        _start_sum(within_second, stop - done)
        for start in range(done, stop, _STAGE):
            size = min(_STAGE, stop - start)
            for slot in range(size):
                edge = np.uint64(start + slot)
                soon = np.uint64(min(start + slot + _AHEAD, len(first) - 1))
                simd.prefetch(labels, _WORDS * second[soon])
                a = simd.load8(labels, _WORDS * first[edge])
                b = simd.load8(labels, _WORDS * second[edge])
                simd.store(staged, _WORDS * slot, a & b)
                simd.store(staged, _WORDS * (_STAGE + slot), (a | b) ^ _ONES)
            while size % 16:  # zeros to fill the last adders cost less than ripples do
                simd.store(staged, _WORDS * size, simd.splat8(_ONE) ^ _ONE)
                simd.store(staged, _WORDS * (_STAGE + size), simd.splat8(_ONE) ^ _ONE)
                size += 1
            _accumulate(staged, np.int64(0), size, within_first, depth)
            _accumulate(staged, np.int64(_STAGE), size, within_second, depth)
        done = stop
        _add_totals(within_first, depth, weight, totals, out[row, 0, column:])
        _add_totals(within_second, depth, weight, totals, out[row, 1, column:])


@kernel
def _draw_and_count(
    strata: Host,
    draw_key: np.uint64,
    repair_key: np.uint64,
    first_block: int,
    edges: tuple[Host, Host, Host],
    labels: Host,
    scratch: Host,
    out: Host,
) -> None:
    for block in range(out.shape[2] // BLOCK):
        draw_block(strata, draw_key, repair_key, first_block + block, labels)
        count_block(edges[0], edges[1], edges[2], labels, scratch, out, BLOCK * block)


def draw_bits(plan: BitSampling, start: int, stop: int) -> Host:
    """Return the permutations with these numbers, in whole blocks."""
    blocks = range(start // BLOCK, -(-stop // BLOCK))
    labels = np.empty((plan.n_units, len(blocks), _WORDS), np.uint64)
    scratch = simd.aligned(plan.n_units * _WORDS)
    for at, block in enumerate(blocks):
        draw_block(plan.strata, plan.draw_key, plan.repair_key, block, scratch)
        labels[:, at] = scratch.reshape(-1, _WORDS)
    return labels.reshape(plan.n_units, -1)


class CpuCounter:
    """Counts with one block of labels for each thread."""

    def __init__(self, job: CountJob, memory: int, threads: int) -> None:
        self._job, self._plan = job, job.sampling
        self._edges = job.first, job.second, job.runs
        self._local = threading.local()
        units = self._plan.n_units
        per_block = 8 * _WORDS * units + 16 * BLOCK * job.n_rows
        self.threads = max(1, min(threads, memory // per_block))
        room = memory // (self.threads * BLOCK * 64 * job.n_rows)
        self.batch = BLOCK * max(1, min(128, room, _BATCH_WORK // (units + len(job.first))))

    def _buffers(self) -> tuple[Host, Host]:
        if not hasattr(self._local, "buffers"):
            scratch = simd.aligned(2 * _WORDS * (_STAGE + _PLANES))
            self._local.buffers = simd.aligned(_WORDS * self._plan.n_units), scratch
        return self._local.buffers

    def _output(self, size: int) -> Host:
        return np.zeros((self._job.n_rows, 2, size), self._job.dtype)

    def drawn(self, start: int, stop: int) -> Host:
        plan = self._plan
        out = self._output(-((start - stop) // BLOCK) * BLOCK)
        draw = plan.strata, plan.draw_key, plan.repair_key, start // BLOCK
        _draw_and_count(*draw, self._edges, *self._buffers(), out)
        return self._job.accumulated(out)

    def given(self, labels: Host, size: int) -> Host:
        block, scratch = self._buffers()
        out = self._output(64 * labels.shape[1])
        for w in range(0, labels.shape[1], _WORDS):
            block.reshape(-1, _WORDS)[:] = labels[:, w : w + _WORDS]
            count_block(*self._edges, block, scratch, out, 64 * w)
        return self._job.accumulated(out)


_STEP = 64  # words of a bitmask at a time: their sums stay in the cache for the next region


@inline
def _load(sums: Host, row: int, column: int) -> tuple[Any, Any]:
    at = 2 * sums.shape[2] * row + 32 * column
    return simd.widen(simd.load32(sums, at)), simd.widen(simd.load32(sums, at + sums.shape[2]))


@inline
def _mark_line(sums: Host, line: Host, sure: Host, possible: Host, begin: int, end: int) -> None:
    event, row, low, high = np.uint64(line[0]), np.int64(line[1]), line[2], line[3]
    a, b = line[4], line[5]
    for at in range(begin, end):
        first, second = _load(sums, row, at)
        values = first * a + second * b
        sure[event, np.uint64(at)] |= simd.at_most(simd.splat32(high), values)
        if low < high:
            possible[event, np.uint64(at)] |= simd.at_most(simd.splat32(low), values)


@inline
def _mark_ellipse(sums: Host, line: Host, sure: Host, possible: Host, begin: int, end: int) -> None:
    event, row, low, high = np.uint64(line[0]), np.int64(line[1]), line[2], line[3]
    first_whole, first_rest, whole, rest = line[4], line[5], line[6], line[7]
    slope, weight, residual_weight = line[8], line[9], line[10]
    for at in range(begin, end):
        first, second = _load(sums, row, at)
        difference = ((first - second) - whole) - rest
        residual = ((first - first_whole) - first_rest) - difference * slope
        values = residual * residual * residual_weight + difference * difference * weight
        sure[event, np.uint64(at)] |= simd.at_most(simd.splat32(high), values)
        possible[event, np.uint64(at)] |= simd.at_most(simd.splat32(low), values)


@kernel
def _mark(sums: Host, lines: Host, ellipses: Host, sure: Host, possible: Host) -> None:
    for begin in range(0, sure.shape[1], _STEP):
        end = min(begin + _STEP, sure.shape[1])
        for number in range(len(lines)):
            _mark_line(sums, lines[number], sure, possible, begin, end)
        for number in range(len(ellipses)):
            _mark_ellipse(sums, ellipses[number], sure, possible, begin, end)


def compare(sums: Host, size: int, regions: Regions) -> Membership:
    """Do `Backend.compare`."""
    bitmasks = np.zeros((2, regions.n_events, -(-size // 32)), np.uint32)
    sure, possible = bitmasks
    _mark(sums, regions.lines, regions.ellipses, sure, possible)
    bitmasks[:, :, -1] &= np.uint32(2 ** (size % 32 or 32) - 1)
    undecided = (possible & ~sure).ravel()
    words = np.flatnonzero(undecided != 0)
    bits = np.unpackbits(undecided[words].view(np.uint8), bitorder="little")
    entry, bit = np.divmod(np.flatnonzero(bits), 32)
    events, at = np.divmod(words[entry], sure.shape[1])
    return Membership(np.bitwise_count(sure).sum(axis=1, dtype=np.int64), events, 32 * at + bit)
