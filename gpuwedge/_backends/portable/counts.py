"""Drawing permutations and counting edges under them, in Array API code and plain NumPy."""

from collections.abc import Callable, Iterator

import numpy as np

from gpuwedge._backends.jobs import CountJob, TableJob, pair_numbers
from gpuwedge._backends.permutations import BLOCK, MAX_DEPTH, BitSampling, Shuffling
from gpuwedge._backends.regions import Ellipse, Membership, Regions
from gpuwedge._core.arrays import Array, Host, cast, count, namespace, spans, to_host
from gpuwedge._core.order import word
from gpuwedge._core.threads import checkpoint

_HALF = np.uint64(32)


def unpack(words: Host) -> Host:
    """Return one byte for each bit of the last axis."""
    return np.unpackbits(words.view(np.uint8), axis=-1, bitorder="little")


def pack(bits: Host) -> Host:
    """Return the words that `unpack` turns into these bits."""
    return np.packbits(bits, axis=-1, bitorder="little").view(np.uint64)


def draw_labels(plan: BitSampling, first_word: int, n_words: int) -> Host:
    """Return bit-sliced labels of shape (units, n_words)."""
    start, size, target, depth, numerator = plan.strata.T
    keys = word(plan.draw_key, np.arange(first_word, first_word + n_words))
    depth, numerator = np.repeat(depth, size), np.repeat(numerator, size)
    words = np.zeros((plan.n_units, n_words), np.uint64)
    words[numerator >> depth == 1] = ~np.uint64(0)
    for digit in range(int(depth.max())):
        for value, combine in enumerate((np.bitwise_and, np.bitwise_or)):
            units = np.flatnonzero((digit < depth) & ((numerator >> digit) & 1 == value))
            words[units] = combine(words[units], word(keys, MAX_DEPTH * units[:, None] + digit))
    paired = start[(size == 2) & (target == 1)]
    words[paired + 1] = ~words[paired]
    bits = unpack(words)
    _repair(bits, plan, 64 * first_word)
    return pack(bits)


def _repair(bits: Host, plan: BitSampling, first_number: int) -> None:
    start, size, target, _, _ = plan.strata.T
    if len(start) == 1:
        ones = bits.sum(axis=0, dtype=np.int32)[None]
    else:
        ones = np.add.reduceat(bits, start, axis=0, dtype=np.int32)
    surplus = ones - target[:, None].astype(np.int32)
    stratum, column = np.nonzero(surplus)
    surplus = surplus[stratum, column]
    left, crowded = np.abs(surplus), (surplus > 0).view(np.uint8)
    keys = word(plan.repair_key, column + first_number)
    flat = bits.reshape(-1)
    step = 0
    while left.size:
        units = size[stratum].astype(np.uint64)
        scaled = (word(keys, (stratum << 32) + step) >> _HALF) * units
        fair = scaled.astype(np.uint32) >= (2**32 % size)[stratum]
        place = (start[stratum] + (scaled >> _HALF).astype(np.int64)) * bits.shape[1] + column
        flip = fair & (flat[place] == crowded)
        flat[place] ^= flip
        left -= flip
        busy = np.flatnonzero(left)
        stratum, column, left, crowded, keys = (
            array[busy] for array in (stratum, column, left, crowded, keys)
        )
        step += 1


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


def draw_bits(plan: BitSampling, room: int, start: int, stop: int) -> Host:
    """Draw the permutations with these numbers, in steps that take at most so many bytes."""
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
        units = job.sampling.n_units
        self._room = memory // (4 * threads)
        words = min(_BATCH_BYTES, self._room) // (64 * (units + 16 * job.n_rows))
        self.batch = BLOCK * max(1, min(256, words) // 8)
        self.threads = threads

    def drawn(self, start: int, stop: int) -> Host:
        return self.given(draw_bits(self._job.sampling, self._room, start, stop), stop - start)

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


_HALF, _LOW = np.uint64(32), np.uint64(2**32 - 1)


def shuffle_labels(plan: Shuffling, start: int, stop: int) -> Host:
    """Return the permutations with these numbers, one in each column."""
    keys, columns = word(plan.key, np.arange(start, stop)), np.arange(stop - start)
    labels = np.zeros((len(plan.groups), len(keys)), plan.groups.dtype)
    starts, sizes = plan.starts[:-1], np.diff(plan.starts)
    for place in range(sizes.max()):
        checkpoint()
        starts, sizes = starts[sizes > place], sizes[sizes > place]
        units, choices = starts + place, np.uint64(place + 1)
        random = word(keys, units[:, None])
        picked = ((random >> _HALF) * choices + ((random & _LOW) * choices >> _HALF)) >> _HALF
        picked = starts[:, None] + picked.astype(np.int64)
        labels[units] = labels[picked, columns]
        labels[picked, columns] = plan.groups[units, None]
    return labels


class PortableTableCounter:
    """Counts one permutation at a time."""

    def __init__(self, job: TableJob, memory: int, threads: int) -> None:
        self._job, self._numbers = job, pair_numbers(job.n_groups)
        room = memory // (4 * threads * (2 * job.n_units + 8 * job.n_rows))
        self.batch, self.threads = 32 * max(1, min(128, room // 32)), threads

    def drawn(self, start: int, stop: int) -> Host:
        return self.given(shuffle_labels(self._job.shuffling, start, stop), stop - start)

    def given(self, labels: Host, size: int) -> Host:
        job = self._job
        sums = np.empty((job.n_rows, labels.shape[1]), job.dtype)
        for column, groups in enumerate(np.ascontiguousarray(labels.T)):
            checkpoint()
            pairs = self._numbers[groups[job.first], groups[job.second]]
            sums[:, column] = np.bincount(pairs, job.weights, job.n_rows)  # exact below 2**53
        return sums


_STEP = 2**14  # permutations compared at a time on the host: their temporaries stay in the cache


def _values(sums: Array, regions: Regions) -> Iterator[tuple[int, float, float, Array]]:
    for event, row, low, high, a, b in regions.lines.tolist():
        yield int(event), low, high, sums[int(row), 0, :] * a + sums[int(row), 1, :] * b
    for event, row, low, high, *ellipse in regions.ellipses.tolist():
        values = Ellipse(*ellipse).values(sums[int(row), 0, :], sums[int(row), 1, :])
        yield int(event), low, high, values


def compare(sums: Array, size: int, regions: Regions) -> Membership:
    """Do `Backend.compare`."""
    xp = namespace(sums)
    exceedances, events, permutations = np.zeros(regions.n_events, np.int64), [], []
    for span in spans(size, _STEP if xp is np else size):
        part = cast(sums[:, :, span], "float64")
        never = part[0, 0, :] < 0
        sure, possible = [never] * regions.n_events, [never] * regions.n_events
        for event, low, high, values in _values(part, regions):
            sure[event] = sure[event] | (values >= high)
            if low < high:
                possible[event] = possible[event] | (values >= low)
        inside = xp.stack(sure)
        exceedances += to_host(xp.count_nonzero(inside, axis=1))
        undecided = xp.reshape(xp.stack(possible) & ~inside, (-1,))
        event_numbers, columns = np.divmod(to_host(xp.nonzero(undecided)[0]), part.shape[2])
        events.append(event_numbers)
        permutations.append(span.start + columns)
    return Membership(exceedances, np.concatenate(events), np.concatenate(permutations))
