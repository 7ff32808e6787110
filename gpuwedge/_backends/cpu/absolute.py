"""Lower bounds on sums and maxima of absolute differences, in float32.

Rows are rounded to float32 and laid out in *panels* of 32, feature by feature. Two rows then meet a
whole panel in registers. With unit roundoff u, two things can raise a result:

- Rounding the values. That error is measured for each row, and taken off.
- The subtraction and the sum of a chunk of 256 features, by a factor of at most 1 + 257 u. The
  chunks are added in float64, whose own errors 3 u more cover, and those of the exact sum.
"""

from typing import Any

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.protocol import ABSOLUTE_CHUNK, Term
from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.threads import checkpoint

_PANEL = 32
_KEPT = 1 - (ABSOLUTE_CHUNK + 4) * 2.0**-24


@kernel
def _lay_out(block: Host, start: int, stop: int, largest: bool, panels: Host, errors: Host) -> None:
    for row in range(len(block)):
        panel, place, error = panels[row // _PANEL], row % _PANEL, 0.0
        for f in range(stop - start):
            value = np.float64(block[row, np.uint64(start + f)])
            panel[f, place] = value
            lost = abs(value - np.float32(value))
            if lost:
                error = max(error, lost) if largest else error + lost
        errors[row] = error * (1 + 2.0**-20)


@inline
def _finish(out: Host, at: int, lanes: Any, errors: Any, kept: float, largest: bool) -> None:
    bounds, before = simd.widen(lanes) * kept - errors, simd.load32(out, at)
    simd.store(out, at, simd.larger(before, bounds) if largest else before + bounds)


@kernel
def _add_chunk(
    left: Host,
    left_errors: Host,
    right: Host,
    right_errors: Host,
    size: int,
    largest: bool,
    kept: float,
    out: Host,
) -> None:
    for panel in range(len(right)):
        columns, errors = right[panel], simd.load32(right_errors, _PANEL * panel)
        for row in range(0, len(out), 2):
            own, place = left[row // _PANEL], np.uint64(row % _PANEL)
            upper = lower = simd.splat32(np.float32(0))
            if largest:
                for f in range(size):
                    others = simd.load32(columns, _PANEL * f)
                    upper = simd.larger(upper, simd.magnitude(others - own[f, place]))
                    lower = simd.larger(
                        lower, simd.magnitude(others - own[f, place + np.uint64(1)])
                    )
            else:
                for f in range(size):
                    others = simd.load32(columns, _PANEL * f)
                    upper = upper + simd.magnitude(others - own[f, place])
                    lower = lower + simd.magnitude(others - own[f, place + np.uint64(1)])
            at = row * out.shape[1] + _PANEL * panel
            _finish(out, at, upper, errors + left_errors[row], kept, largest)
            _finish(out, at + out.shape[1], lower, errors + left_errors[row + 1], kept, largest)


def absolute_bounds(left: Host, right: Host, term: Term, exact: bool) -> Host:
    """Do `Shortcuts.absolute_bounds`."""
    largest, d, sides = term == Term.LARGEST, left.shape[1], []
    for block in (left, right):
        panels = -(-len(block) // _PANEL)
        shape = panels, min(d, ABSOLUTE_CHUNK), _PANEL
        sides.append((np.zeros(shape, np.float32), np.zeros(panels * _PANEL)))
    out = np.zeros((len(left) + len(left) % 2, len(sides[1][1])))
    for chunk in spans(d, ABSOLUTE_CHUNK):
        checkpoint()
        for block, side in zip((left, right), sides, strict=True):
            _lay_out(block, chunk.start, chunk.stop, largest, *side)
        size, kept = chunk.stop - chunk.start, 1.0 if exact else _KEPT
        _add_chunk(*sides[0], *sides[1], size, largest, kept, out)
    return out[: len(left), : len(right)]
