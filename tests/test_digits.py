"""Sums in short digits, against Python's integers."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuwedge._inference import digits

# A number of all ones has the largest digit in every place, however it is cut.
MAGNITUDES = st.integers(0, 2**300) | st.integers(0, 300).map(lambda bits: 2**bits - 1)
WEIGHTS = st.lists(MAGNITUDES | MAGNITUDES.map(int.__neg__), min_size=1, max_size=4)


def draw_terms(rng, size, rows, columns, count_bits):
    row, column = np.sort(rng.integers(rows, size=size)), rng.integers(columns, size=size)
    return digits.Terms(row, column, rng.integers(1, 2**count_bits, size, endpoint=True))


def plain_sums(terms, rows, weights):
    sums = np.zeros(rows, object)
    for row, column, count in zip(*(each.tolist() for each in terms), strict=True):
        sums[row] += count * weights[column]
    return sums


@pytest.mark.parametrize("many", [-(10**9), 10**9], ids=["digits", "integers"])
@given(
    seed=st.integers(0, 2**32),
    weights=WEIGHTS,
    size=st.integers(0, 20),
    rows=st.integers(1, 4),
    count_bits=st.integers(0, 57),
)
def test_row_sums_are_exact(many, seed, weights, size, rows, count_bits):
    terms = draw_terms(np.random.default_rng(seed), size, rows, len(weights), count_bits)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(digits, "MANY", many)
        found = digits.row_sums(terms, rows, np.array(weights, object))
    assert found.tolist() == plain_sums(terms, rows, weights).tolist()


@given(
    seed=st.integers(0, 2**32),
    weights=WEIGHTS,
    size=st.integers(0, 20),
    levels=st.integers(1, 3),
    sizes=st.lists(st.integers(1, 4), min_size=1, max_size=3),
    count_bits=st.integers(0, 13),
)
def test_products_are_exact(seed, weights, size, levels, sizes, count_bits):
    rng, units, bounds = np.random.default_rng(seed), sum(sizes), np.cumsum([0, *sizes])
    terms = draw_terms(rng, size, units * levels, len(weights), count_bits)
    small = rng.integers(1, 3, len(weights))
    g, h = (
        plain_sums(terms, units * levels, each).reshape(units, levels).cumsum(axis=1)
        for each in (weights, small.tolist())
    )
    bits = digits.bits_for_products(h[:, -1].astype(np.int64), bounds[:-1])
    unit, level = np.divmod(terms.row, levels)
    by_unit, weights = terms._replace(row=unit), np.array(weights, object)
    found = digits.products(by_unit, level, levels, bounds, weights, small, bits)
    for sums, product in zip(found, (g * g, g * h, h * h), strict=True):
        assert sums.T.tolist() == [product[a:b].sum(axis=0).tolist() for a, b in pairwise(bounds)]
