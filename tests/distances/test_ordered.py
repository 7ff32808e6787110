"""Sums whose order is fixed, against NumPy's."""

import numpy as np
import pytest

from gpuwedge._backends.ordered import row_sums, segment_sums
from gpuwedge._core.arrays import to_host


@pytest.mark.parametrize("length", [1, 7, 8, 61, 128, 129, 700])
def test_row_sums_have_numpys_bits(place, rng, length):
    values = rng.normal(size=(5, length)) * 10.0 ** rng.integers(-8, 8, (5, length))
    assert np.array_equal(to_host(row_sums(place.put(values))), values.sum(axis=1))


def test_segment_sums(place, rng, monkeypatch):
    monkeypatch.setattr("gpuwedge._backends.ordered._RUNNING_ENTRIES", 12)
    sizes, values = np.array([4, 1, 9, 2]), rng.integers(9, size=(16, 3)) * 1.0
    expected = [part.sum(axis=0) for part in np.split(values, np.cumsum(sizes)[:-1])]
    assert np.array_equal(segment_sums(place.put(values), sizes), expected)
