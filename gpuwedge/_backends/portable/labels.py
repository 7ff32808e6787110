"""The random labellings of `gpuwedge._backends.permutations`, in plain NumPy."""

import numpy as np

from gpuwedge._backends.permutations import MAX_DEPTH, Labelling
from gpuwedge._core.arrays import Host
from gpuwedge._core.splitmix import word

_HALF = np.uint64(32)


def unpack(words: Host) -> Host:
    """Return one byte for each bit of the last axis."""
    return np.unpackbits(words.view(np.uint8), axis=-1, bitorder="little")


def pack(bits: Host) -> Host:
    """Return the words that `unpack` turns into these bits."""
    return np.packbits(bits, axis=-1, bitorder="little").view(np.uint64)


def draw_labels(plan: Labelling, first_word: int, n_words: int) -> Host:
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


def _repair(bits: Host, plan: Labelling, first_number: int) -> None:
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
