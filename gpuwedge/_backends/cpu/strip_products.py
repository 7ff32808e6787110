"""A strip's sums under numbers, by multiplication. `picks` packs them in pairs or in quads."""

from typing import Any

import numpy as np

from gpuwedge._backends.batches import LARGEST_REGRESSOR
from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.cpu.picks import DIGITS, Picks
from gpuwedge._backends.cpu.strips import PANEL, STRIP, Columns, Scratch, stage
from gpuwedge._core.arrays import Host

_RUN = 8  # quads whose products are added in int16. Each half of a lane then has 16 of them.
_RAISED_ZEROS = LARGEST_REGRESSOR * 0x01010101  # a quad of numbers that are 0
_ONES = 0x00010001  # a pair of them

_splat16 = simd.splatter(16)


@inline
def _place_of(word: int, batch: Picks) -> int:
    """Return where the sums of a word of a row go: to the slot in its regressor's first plane."""
    return STRIP * (word // batch.width * DIGITS * batch.width + word % batch.width)


@inline
def _clear(batch: Picks, sums: Host) -> None:
    for regressor in range(batch.n_regressors):
        start = _place_of(regressor * batch.width, batch)
        for at in range(start, start + STRIP * batch.width, STRIP):
            simd.store(sums, at, simd.splat32(np.int32(0)))


@inline
def _fill_with_pairs(columns: Columns, first: int, start: int, stop: int, scratch: Scratch) -> None:
    for unit in range(start, stop, 8):
        stage(columns, first, unit, stop, scratch.rows)
        for pair in range(4):
            even = simd.extend(simd.load32(scratch.rows, STRIP * 2 * pair), np.int32(0))
            odd = simd.extend(simd.load32(scratch.rows, STRIP * (2 * pair + 1)), np.int32(0))
            at = STRIP * ((unit - start) // 2 + pair)
            simd.store(scratch.panel, at, (even & 0xFFFF) | (odd << 16))


@kernel
def multiply_pairs(
    columns: Columns, first: int, start: int, stop: int, batch: Picks, scratch: Scratch
) -> None:
    """Multiply a panel with four slots at a time. Meanwhile, fetch the next panel's numbers."""
    pairs, sums, stride = batch.words, scratch.sums, batch.words.shape[1]
    _clear(batch, sums)
    for unit in range(start, stop, PANEL):
        end = min(unit + PANEL, stop)
        _fill_with_pairs(columns, first, unit, end, scratch)
        ahead = (unit + PANEL) // 2 * stride
        for slot in range(0, batch.n_regressors * batch.width, 4):
            to = _place_of(slot, batch)
            a, b = simd.load32(sums, to), simd.load32(sums, to + STRIP)
            c, d = simd.load32(sums, to + 2 * STRIP), simd.load32(sums, to + 3 * STRIP)
            at = unit // 2 * stride + slot
            for pair in range((end - unit + 1) // 2):
                values = simd.load32(scratch.panel, STRIP * pair)
                a = a + simd.pair_products(values, simd.splat32(simd.item(pairs, at)))
                b = b + simd.pair_products(values, simd.splat32(simd.item(pairs, at + 1)))
                c = c + simd.pair_products(values, simd.splat32(simd.item(pairs, at + 2)))
                d = d + simd.pair_products(values, simd.splat32(simd.item(pairs, at + 3)))
                simd.prefetch(pairs, ahead)
                at += stride
                ahead += 4
            simd.store(sums, to, a)
            simd.store(sums, to + STRIP, b)
            simd.store(sums, to + 2 * STRIP, c)
            simd.store(sums, to + 3 * STRIP, d)


@inline
def _fill_with_quads(columns: Columns, first: int, start: int, stop: int, scratch: Scratch) -> None:
    """Fill half of the panel. The other half gets each run's products with `_RAISED_ZEROS`."""
    panel = scratch.panel
    for unit in range(start, stop, 8):
        stage(columns, first, unit, stop, scratch.rows)
        for half in range(2):
            values = simd.splat32(np.int32(0))
            for row in range(4):
                shorts = simd.load32(scratch.rows, STRIP * (4 * half + row))
                values = values | ((simd.extend(shorts, np.int32(0)) & 255) << (8 * row))
            quad = (unit - start) // 4 + half
            simd.store(panel, STRIP * quad, values)

            at = STRIP * (PANEL // 4 + quad // _RUN)
            before = simd.load32(panel, at) if quad % _RUN else simd.splat32(np.int32(0))
            zeros = simd.splat32(np.int32(_RAISED_ZEROS))
            simd.store(panel, at, simd.add_byte_products(before, zeros, values))


@inline
def _add_run(sums: Host, at: int, halves: Any) -> None:
    total = simd.pair_products(halves, _splat16(np.int32(_ONES)))
    simd.store(sums, at, simd.load16(sums, at) + total)


@kernel
def multiply_quads(
    columns: Columns, first: int, start: int, stop: int, batch: Picks, scratch: Scratch
) -> None:
    """Multiply half a strip with four slots at a time.

    A run starts from minus what the raising adds. It may wrap around, but it ends within int16.
    """
    quads, sums, panel = batch.words, scratch.sums, scratch.panel
    stride = quads.shape[1]
    _clear(batch, sums)
    for unit in range(start, stop, PANEL):
        end = min(unit + PANEL, stop)
        n_quads = (end - unit + 3) // 4
        _fill_with_quads(columns, first, unit, end, scratch)
        for slot in range(0, batch.n_regressors * batch.width, 4):
            to = _place_of(slot, batch)
            for lane in range(0, STRIP, 16):
                at = unit // 4 * stride + slot
                for run in range(0, n_quads, _RUN):
                    raising = simd.load16(panel, STRIP * (PANEL // 4 + run // _RUN) + lane)
                    a = b = c = d = simd.negated_halves(raising)
                    for quad in range(run, min(run + _RUN, n_quads)):
                        values = simd.load16(panel, STRIP * quad + lane)
                        a = simd.add_byte_products(a, _splat16(simd.item(quads, at)), values)
                        b = simd.add_byte_products(b, _splat16(simd.item(quads, at + 1)), values)
                        c = simd.add_byte_products(c, _splat16(simd.item(quads, at + 2)), values)
                        d = simd.add_byte_products(d, _splat16(simd.item(quads, at + 3)), values)
                        at += stride
                    _add_run(sums, to + lane, a)
                    _add_run(sums, to + lane + STRIP, b)
                    _add_run(sums, to + lane + 2 * STRIP, c)
                    _add_run(sums, to + lane + 3 * STRIP, d)
