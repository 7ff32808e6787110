"""Kernels for exact distances and their bounds, of dense and of sparse rows.

Bounds on absolute differences, in float32
------------------------------------------
Rows are rounded to float32 and laid out in *panels* of 32, feature by feature. Two rows then meet a
whole panel in registers. With unit roundoff u, two things can raise a result:

- Rounding the values. That error is measured for each row, and taken off.
- The subtraction and the sum of a chunk of 256 features, by a factor of at most 1 + 257 u. The
  chunks are added in float64, whose own errors 3 u more cover, and those of the exact sum.

Sparse rows, with the bits of dense ones
----------------------------------------
A sum merges the two rows' lists of features. Any other feature mostly adds 0, which changes no bit.
Where rows are centred, each adds one and the same term, and `_add_repeatedly` takes a whole run of
those at once. Where features are standardized too, each adds its own, so the rows are written out.
"""

import math
from typing import Any

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.ordered import LANES
from gpuwedge._backends.protocol import ABSOLUTE_CHUNK, SparseRows, Term
from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.threads import checkpoint

SQUARE, ABSOLUTE, LARGEST = int(Term.SQUARE), int(Term.ABSOLUTE), int(Term.LARGEST)
UNEQUAL, PRESENT = int(Term.UNEQUAL), int(Term.PRESENT)


@inline
def _add(lanes: Any, difference: Any, term: int) -> Any:
    if term == SQUARE:
        return lanes + difference * difference
    size = simd.magnitude(difference)
    if term == ABSOLUTE:
        return lanes + size
    if term == LARGEST:
        return simd.larger(lanes, size)
    if term == UNEQUAL:
        return lanes + simd.nonzero(difference)
    zeros = simd.splat32(0.0)
    if term == PRESENT:
        return lanes + simd.nonzero(simd.larger(size + 1.0, zeros))
    return lanes - simd.larger(zeros - simd.larger(size, zeros), zeros - 1.0)


@inline
def _add_features(lanes: Any, left: Host, a: int, right: Host, b: int, size: int, term: int) -> Any:
    """Add whole vectors of features, which start at the offsets a and b."""
    for f in range(0, size, LANES):
        difference = simd.widen(simd.load32(left, a + f)) - simd.widen(simd.load32(right, b + f))
        lanes = _add(lanes, difference, term)
    return lanes


@inline
def _finished(lanes: Any, left: Host, i: int, right: Host, j: int, term: int, tail: Host) -> float:
    """Add the features that fill no whole vector, and fold the lanes."""
    d = left.shape[1]
    a, b = i * d, j * d
    whole = d - d % LANES
    if whole < d:
        room = a + whole + LANES <= left.size and b + whole + LANES <= right.size
        if room and term != PRESENT:
            # Read on into the next row, and multiply what is not ours by zero.
            ours = simd.load32(tail, 0)
            difference = simd.widen(simd.load32(left, a + whole)) * ours
            difference = difference - simd.widen(simd.load32(right, b + whole)) * ours
        else:
            for f in range(whole, d):
                tail[LANES + f - whole] = np.float64(left[i, f]) - np.float64(right[j, f])
            difference = simd.load32(tail, LANES)
        if term == PRESENT:
            lanes = lanes + simd.load32(tail, 0) - 1.0  # the zeros beyond the last feature
        lanes = _add(lanes, difference, term)
    return simd.fold_max(lanes) if term == LARGEST else simd.fold_sum(lanes)


@inline
def _sum(left: Host, i: int, right: Host, j: int, term: int, tail: Host) -> float:
    d = left.shape[1]
    lanes = _add_features(simd.splat32(0.0), left, i * d, right, j * d, d - d % LANES, term)
    return _finished(lanes, left, i, right, j, term, tail)


@inline
def exact_sum(left: Host, i: int, right: Host, j: int, term: int, tail: Host) -> float:
    """Sum over row i of ``left`` and row j of ``right``. ``tail`` comes from `new_tail`."""
    if term == SQUARE:  # the commonest term gets a copy without the others' branches
        return _sum(left, i, right, j, np.int64(SQUARE), tail)
    return _sum(left, i, right, j, term, tail)


def new_tail(d: int) -> Host:
    """Return a mask of the features in the last, partial vector, and scratch space after it."""
    return (np.arange(2 * LANES) < d % LANES).astype(np.float64)


@kernel
def pair_sums(left: Host, right: Host, i: Host, j: Host, term: int, tail: Host, out: Host) -> None:
    """Write the sum for each listed pair of rows."""
    d = right.shape[1]
    line = 64 // right.itemsize
    for pair in range(len(out)):
        if pair + 2 < len(out):
            for f in range(0, min(d, 16 * line), line):
                simd.prefetch(right, j[pair + 2] * d + f)
        out[pair] = exact_sum(left, i[pair], right, j[pair], term, tail)


@kernel
def tile_sums(left: Host, right: Host, term: int, tail: Host, out: Host) -> None:
    """Write the sum for every pair of rows, taking as much of ``right`` as stays in the cache."""
    step = max(1, 24_000 // (right.shape[1] * right.itemsize))
    for start in range(0, len(right), step):
        for i in range(len(left)):
            for j in range(start, min(start + step, len(right))):
                out[i, j] = exact_sum(left, i, right, j, term, tail)


LONG_ROW = 2048
"""From so many features, too few whole rows fit the cache."""
LONG_ROWS_AT_ONCE = 32
_CHUNK = 512  # features


@kernel
def long_tile_sums(left: Host, right: Host, term: int, tail: Host) -> Host:
    """Return the sum for every pair of a few long rows. All take one chunk of features in turn."""
    d = left.shape[1]
    whole = d - d % LANES
    all_lanes = np.zeros((len(left), len(right), LANES))
    for start in range(0, whole, _CHUNK):
        size = min(_CHUNK, whole - start)
        for i in range(len(left)):
            for j in range(len(right)):
                at = (i * len(right) + j) * LANES
                a, b = i * d + start, j * d + start
                lanes = simd.load32(all_lanes, at)
                if term == SQUARE:
                    lanes = _add_features(lanes, left, a, right, b, size, np.int64(SQUARE))
                else:
                    lanes = _add_features(lanes, left, a, right, b, size, term)
                simd.store(all_lanes, at, lanes)
    out = np.empty((len(left), len(right)))
    for i in range(len(left)):
        for j in range(len(right)):
            lanes = simd.load32(all_lanes, (i * len(right) + j) * LANES)
            out[i, j] = _finished(lanes, left, i, right, j, term, tail)
    return out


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
            row_values, place = left[row // _PANEL], np.uint64(row % _PANEL)
            upper = lower = simd.splat32(np.float32(0))
            if largest:
                for f in range(size):
                    others = simd.load32(columns, _PANEL * f)
                    upper = simd.larger(upper, simd.magnitude(others - row_values[f, place]))
                    lower = simd.larger(
                        lower, simd.magnitude(others - row_values[f, place + np.uint64(1)])
                    )
            else:
                for f in range(size):
                    others = simd.load32(columns, _PANEL * f)
                    upper = upper + simd.magnitude(others - row_values[f, place])
                    lower = lower + simd.magnitude(others - row_values[f, place + np.uint64(1)])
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


_SHORT_RUN = 24  # additions that cost less than working out their result


@kernel
def _add_repeatedly(total: float, term: float, times: int) -> float:
    """Return what adding a positive term so many times gives, rounding after each addition.

    Between two powers of two, floats are evenly spaced. One addition there settles any rounding to
    even, and each further one moves the total by the same step.
    """
    while times > _SHORT_RUN:
        once = total + term
        twice = once + term
        ceiling = math.ldexp(1.0, math.frexp(total)[1])
        if twice == once:
            return twice
        step, jumps = twice - once, 0
        if total > 0 and twice < ceiling:
            jumps = max(0, int(min((ceiling - twice) / step - 2, times - 2)))
        total, times = twice + jumps * step, times - 2 - jumps
    for _ in range(times):
        total += term
    return total


@inline
def _term(difference: float, term: int) -> float:
    if term == SQUARE:
        return difference * difference
    return 1.0 * (difference != 0) if term == UNEQUAL else abs(difference)


@kernel
def _merged_sums(rows: SparseRows, first: Host, second: Host, term: int, out: Host) -> None:
    indptr, indices, values, zeros, shifts, divisors, d = rows
    lanes, passed = np.empty(LANES), np.empty(LANES, np.int64)  # the features each lane has added
    for pair in range(len(out)):
        i, j = first[pair], second[pair]
        a, a_stop, b, b_stop = indptr[i], indptr[i + 1], indptr[j], indptr[j + 1]
        background, other = (0.0 - shifts[i]) / divisors[i], (0.0 - shifts[j]) / divisors[j]
        elsewhere, merged = _term(background - other, term), 0
        lanes[:], passed[:] = 0.0, 0
        while a < a_stop or b < b_stop:
            f = indices[np.uint64(a)] if a < a_stop else d
            g = indices[np.uint64(b)] if b < b_stop else d
            feature = np.uint64(min(f, g))
            if len(zeros):
                background = other = zeros[feature]
            x, y = values[np.uint64(a)], values[np.uint64(b)]  # one more value ends the array
            added = _term((x if f <= g else background) - (y if g <= f else other), term)
            a, b, merged = a + (f <= g), b + (g <= f), merged + 1
            lane, turn = feature % np.uint64(LANES), np.int64(feature // np.uint64(LANES))
            if term == LARGEST:
                lanes[lane] = max(lanes[lane], added)
            elif elsewhere:
                lanes[lane] = _add_repeatedly(lanes[lane], elsewhere, turn - passed[lane]) + added
                passed[lane] = turn + 1
            else:
                lanes[lane] += added
        if term == LARGEST:
            out[pair] = max(simd.fold_max(simd.load32(lanes, 0)), elsewhere if merged < d else 0.0)
            continue
        for at in range(LANES if elsewhere else 0):
            turns = (d - at + LANES - 1) // LANES
            lanes[at] = _add_repeatedly(lanes[at], elsewhere, turns - passed[at])
        out[pair] = simd.fold_sum(simd.load32(lanes, 0))


@kernel
def _written_sums(
    rows: SparseRows, first: Host, second: Host, term: int, tail: Host, out: Host
) -> None:
    indptr, indices, values, zeros, shifts, divisors, d = rows
    both, held = np.empty((2, d)), np.full(2, -1)
    for pair in range(len(out)):
        for side in range(2):
            row, written = second[pair] if side else first[pair], both[side]
            if row != held[side]:
                held[side], shift, divisor = row, shifts[row], divisors[row]
                for f in range(d):
                    written[f] = (zeros[f] - shift) / divisor
                for at in range(indptr[row], indptr[row + 1]):
                    written[indices[at]] = values[at]
        out[pair] = exact_sum(both, 0, both, 1, term, tail)


@kernel
def _add_product(left: tuple[Host, Host, Host], right: tuple[Host, Host, Host], out: Host) -> None:
    (starts, features, values), (right_starts, columns, right_values) = left, right
    for row in range(len(out)):
        totals = out[row]
        for at in range(starts[row], starts[row + 1]):
            feature, value = features[at], values[at]
            for entry in range(right_starts[feature], right_starts[feature + np.uint64(1)]):
                totals[columns[entry]] += value * right_values[entry]


def add_product(left: Any, right: Any, out: Host) -> None:
    """Do `Shortcuts.add_product`."""
    arrays = [
        (x.indptr.astype(np.uint64), x.indices.astype(np.uint64), x.data) for x in (left, right)
    ]
    _add_product(*arrays, out)


def sparse_sums(rows: SparseRows, i: Host, j: Host, term: Term) -> Host:
    """Do `Shortcuts.sparse_sums`."""
    out, pairs = np.empty(len(i)), (i.astype(np.int64), j.astype(np.int64))
    if len(rows.zeros) and any(
        rows.shifts[end].any() or (rows.divisors[end] != 1).any() for end in pairs
    ):
        _written_sums(rows, *pairs, int(term), new_tail(rows.d), out)
    else:
        _merged_sums(rows, *pairs, int(term), out)
    return out
