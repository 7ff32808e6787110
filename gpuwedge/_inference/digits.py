"""Exact sums of many small multiples of a few large integers.

The large integers are cut into digits so short that no sum of their products overflows or rounds.
Matrix products then work on the digits, and only the results become Python integers again.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, count, spans
from gpuwedge._core.threads import serial_blas
from gpuwedge._inference.cells import sum_by

LEAST_BITS = 8  # Python's integers are faster than shorter digits
MANY = 2**14  # below this many products, the set-up and the import of scipy.sparse outweigh digits
_AT_ONCE = 2**18  # digits at a time


class Terms(NamedTuple):
    """Each adds the weight of its column to the sum of its row, a positive number of times."""

    row: Host
    column: Host
    times: Host


def _length(numbers: Host, bits: int) -> int:
    return max(1, -(-int(abs(numbers).max()).bit_length() // bits))


def _split(numbers: Host, bits: int) -> Host:
    """Return a row of digits for each number, the lowest first, all with its sign."""
    shifts = bits * np.arange(_length(numbers, bits)).astype(object)
    digits = (abs(numbers)[:, None] >> shifts & 2**bits - 1).astype(np.int64)
    return np.where(numbers[:, None] < 0, -digits, digits)


def _join(digits: Host, bits: int) -> Host:
    """Return the numbers whose digits, of any size, lie along the last axis."""
    return digits.astype(object) @ (1 << bits * np.arange(digits.shape[-1]).astype(object))


def _sum_digits(terms: Terms, rows: int, digits: Host) -> Host:
    from scipy.sparse import coo_array

    counts = terms.times.astype(digits.dtype, copy=False)
    return np.asarray(coo_array((counts, terms[:2]), shape=(rows, len(digits))) @ digits)


def row_sums(terms: Terms, rows: int, weights: Host) -> Host:
    """Return the sum of each row, as Python integers."""
    bits = 63 - int(terms.times.sum()).bit_length()
    distinct = min(len(terms.row), rows * len(weights))
    if bits >= LEAST_BITS and distinct > MANY + rows * _length(weights, bits):
        return _join(_sum_digits(terms, rows, _split(weights, bits)), bits)
    codes, counts = sum_by(terms.row * len(weights) + terms.column, terms.times)
    row, column = np.divmod(codes, len(weights))
    sums = np.zeros(rows, object)
    np.add.at(sums, row, weights[column] * counts)
    return sums


def bits_for_products(h: Host, starts: Host) -> int:
    """Return the longest digits for which `products` is exact in float64, given its last h."""
    return (53 - int(np.add.reduceat(h * h, starts).max()).bit_length()) // 2


def products(
    terms: Terms, level: Host, levels: int, bounds: Host, weights: Host, small: Host, bits: int
) -> Host:
    """Return the sums of gg, gh and hh at each level, over the units between each two bounds.

    Each term adds to the unit in its row from its ``level`` on. A unit's g is its sum with the
    ``weights``, and its h that with the positive ``small`` ones. Terms come in order of unit.
    """
    digits = np.column_stack([_split(weights, bits), small]).astype(np.float64)
    length = digits.shape[1] - 1
    step, found = _AT_ONCE // (levels * length), []
    with serial_blas():
        for start, stop in pairwise(bounds.tolist()):
            gram = np.zeros((levels, length + 1, length + 1))
            for span in spans(stop - start, step):
                low, size = start + span.start, count(span)
                ours = slice(*np.searchsorted(terms.row, [low, low + size]))
                unit, column, times = (each[ours] for each in terms)
                by_level = Terms(level[ours] * size + (unit - low), column, times)
                table = _sum_digits(by_level, levels * size, digits).reshape(levels, size, -1)
                for below, above in pairwise(table):
                    above += below
                gram += table.mT @ table
            found.append(_join_products(gram.astype(np.int64), bits))
    return np.stack(found, axis=-1)


def _join_products(gram: Host, bits: int) -> Host:
    """Return gg, gh and hh from the products of each two digits, where h is the last."""
    levels, length = len(gram), gram.shape[1] - 1
    # Digits i and j meet in place i + j. Each product is below 2**53, so 2**10 of them fit.
    places = np.zeros((levels, 2 * length - 1), np.int64 if length <= 2**10 else object)
    for i in range(length):
        places[:, i : i + length] += gram[:, i, :length]
    return np.array([_join(x, bits) for x in (places, gram[:, -1, :-1], gram[:, -1, -1:])])
