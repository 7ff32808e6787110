"""Products of sparse rows, and exact sums with the bits that the dense rows would give.

A sum merges the two rows' lists of features. Any other feature mostly adds 0, which changes no bit.
Where rows are centred, each adds one and the same term, and `_add_repeatedly` takes a whole run of
those at once. Where features are standardized too, each adds its own, so the rows are written out.
"""

import math
from typing import Any

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.cpu.sums import LARGEST, SQUARE, UNEQUAL, exact_sum, new_tail
from gpuwedge._backends.ordered import LANES
from gpuwedge._backends.protocol import SparseRows, Term
from gpuwedge._core.arrays import Host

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
        own, other = (0.0 - shifts[i]) / divisors[i], (0.0 - shifts[j]) / divisors[j]
        elsewhere, merged = _term(own - other, term), 0
        lanes[:], passed[:] = 0.0, 0
        while a < a_stop or b < b_stop:
            f = indices[np.uint64(a)] if a < a_stop else d
            g = indices[np.uint64(b)] if b < b_stop else d
            feature = np.uint64(min(f, g))
            if len(zeros):
                own = other = zeros[feature]
            x, y = values[np.uint64(a)], values[np.uint64(b)]  # one more value ends the array
            added = _term((x if f <= g else own) - (y if g <= f else other), term)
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
        own = out[row]
        for at in range(starts[row], starts[row + 1]):
            feature, value = features[at], values[at]
            for entry in range(right_starts[feature], right_starts[feature + np.uint64(1)]):
                own[columns[entry]] += value * right_values[entry]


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
