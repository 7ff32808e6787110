"""The regressors of `batches`, laid out for the CPU's kernels.

Take the units eight at a time. A permutation *picks* one of their 256 subsets, which is a byte.

For that, every regressor is written in zeros and ones. A group's indicator is one such *plane*, and
a number has one for each of its binary digits. ``picks[t, v]`` is the subset of the t-th eight
units in *slot* v. Slots run over the permutations, then over the planes, then over the regressors.

Where the CPU multiplies numbers, they are also packed into int32 words: with AVX-512 in *pairs* of
units, and with AVX2 in *quads* of four. A quad's numbers are raised by `LARGEST_REGRESSOR`, so that
they lose their signs.
"""

from typing import NamedTuple

import numpy as np

from gpuwedge._backends.batches import LARGEST_REGRESSOR, Batch, Coding
from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import kernel
from gpuwedge._backends.cpu.strips import STRIP
from gpuwedge._core.arrays import Host

DIGITS = 5  # of a regressor, in two's complement
PADDING = 64  # bytes after each row of picks, which keep the rows out of one set of the cache
PAIRS = 2
QUADS = 4
_PACKING = {64: PAIRS, 32: QUADS}.get(simd.REGISTER_BYTES, 0)


class Picks(NamedTuple):
    picks: Host
    n_regressors: int
    n_planes: int
    width: int
    """The slots of one plane: the permutations, and others up to a multiple of 64."""
    n_summed: int
    """The slots that are summed. Any others are those of the last group."""
    packing: int
    """The units in a word: `PAIRS`, `QUADS`, or 0 where nothing is multiplied."""
    words: Host
    """A row for each pair or quad. Its words run over the permutations, then the regressors."""


def as_bytes(batch: Batch) -> Host:
    return batch.cached(
        "bytes", lambda: np.ascontiguousarray(batch.labels[..., : batch.size], np.int8)
    )


@kernel
def _pick_bits(labels: Host, width: int, picks: Host) -> None:
    for table in range((len(labels) + 7) // 8):
        for at in range(width // 64):
            subsets = simd.spread(np.uint64(0))
            for unit in range(8 * table, min(8 * table + 8, len(labels))):
                subsets = subsets | (simd.spread(labels[unit, at]) & (1 << (unit & 7)))
            simd.store(picks, table * picks.shape[1] + 64 * at, subsets)


@kernel
def _pick_bytes(labels: Host, are_groups: bool, n_planes: int, width: int, picks: Host) -> None:
    """``labels`` is (units, regressors, permutations). Groups count as one regressor's planes."""
    for unit in range(len(labels)):
        bit = np.uint8(1 << (unit & 7))
        for regressor in range(labels.shape[1]):
            values = labels[unit, regressor]
            for plane in range(n_planes):
                out = picks[unit >> 3, (regressor * n_planes + plane) * width :]
                mask = np.uint8(255 if are_groups else 1 << plane)
                wanted = np.uint8(plane if are_groups else 1 << plane)
                for at in range(len(values)):
                    out[at] |= bit if values[at] & mask == wanted else np.uint8(0)


@kernel
def _pack(labels: Host, packing: int, width: int, words: Host) -> None:
    bits = 32 // packing
    mask = np.int32((1 << bits) - 1)
    raised_by = np.int32(LARGEST_REGRESSOR if packing == QUADS else 0)
    for unit in range(len(labels)):
        shift = np.int32(bits * (unit % packing))
        for regressor in range(labels.shape[1]):
            values, out = labels[unit, regressor], words[unit // packing, regressor * width :]
            for at in range(len(values)):
                out[at] |= np.int32(((np.int32(values[at]) + raised_by) & mask) << shift)


def _words_of(batch: Batch, width: int) -> tuple[int, Host]:
    """Return `Picks.packing` and `Picks.words`."""
    if batch.coding is not Coding.NUMBERS or not _PACKING:
        return 0, np.empty((0, 0), np.int32)
    shape = -(-batch.n_units // 8) * 8 // _PACKING, batch.n_regressors * width + PADDING // 4
    words = np.zeros(shape, np.int32)
    _pack(as_bytes(batch), _PACKING, width, words)
    return _PACKING, words


def picks_of(batch: Batch) -> Picks:
    width, n_planes = -(-batch.size // 64) * 64, DIGITS if batch.coding is Coding.NUMBERS else 1
    n_tables = -(-batch.n_units // STRIP) * STRIP // 8
    picks = np.zeros((n_tables, batch.n_regressors * n_planes * width + PADDING), np.uint8)
    if batch.coding is Coding.BITS:
        _pick_bits(np.ascontiguousarray(batch.labels), width, picks)
    else:
        are_groups = batch.coding is Coding.GROUPS
        labels = as_bytes(batch).view(np.uint8).reshape(batch.n_units, -1, batch.size)
        _pick_bytes(
            labels, are_groups, batch.n_regressors if are_groups else n_planes, width, picks
        )
    n_summed = (batch.n_regressors * n_planes - (batch.coding is Coding.GROUPS)) * width
    return Picks(picks, batch.n_regressors, n_planes, width, n_summed, *_words_of(batch, width))
