"""The CPU's look-up kernels give the bits of the portable reference."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from gpuwedge._backends.batches import Batch, Coding, RankedColumns, scores_of
from gpuwedge._backends.choose import choose
from gpuwedge._core.run import Run
from tests.conftest import need

need("numba")
KERNELS, REFERENCE = (choose(Run(name), None, 0) for name in ("numba", "numpy"))
WAYS = {  # each has a coding, and the units that are packed in a word
    "bits": (Coding.BITS, 0),
    "groups": (Coding.GROUPS, 0),
    "digits": (Coding.NUMBERS, 0),
    "pairs": (Coding.NUMBERS, 2),
    "quads": (Coding.NUMBERS, 4),
}
CASES = given(
    st.integers(0, 10**6),
    st.sampled_from([2, 8, 33, 230, 301]),
    st.sampled_from([1, 31, 70]),
    st.sampled_from([2, 64, 130]),
    st.sampled_from([np.ascontiguousarray, np.asfortranarray, sparse.csr_array]),
)


def drawn(rng, coding, n_units, size):
    """Return a batch, and its regressors as (units, regressors, permutations)."""
    if coding is Coding.NUMBERS:
        z = rng.integers(-15, 16, (n_units, 2, size), np.int8)
        return Batch(coding, z, 2, size), z
    if coding is Coding.GROUPS:
        groups = rng.integers(3, size=(n_units, size), dtype=np.uint16)
        return Batch(coding, groups, 3, size), groups[:, None] == np.arange(3)[:, None]
    bits = rng.integers(2, size=(n_units, 512), dtype=np.uint8)
    words = np.packbits(bits, axis=1, bitorder="little").view(np.uint64)
    return Batch(coding, words, 1, size), bits[:, None, :size]


def extreme(rng, shape, largest, dtype):
    """Mostly the largest entries, whose sums would overflow first."""
    return rng.choice([largest, largest, largest, -largest, 0, 1], shape).astype(dtype)


@pytest.fixture(params=WAYS, scope="module")
def coding(request):
    """Sum it in one way, whatever this CPU would choose."""
    coding, packing = WAYS[request.param]
    with mock.patch("gpuwedge._backends.cpu.picks._PACKING", packing):
        yield coding


@settings(max_examples=20)
@CASES
def test_sums_and_forms(coding, seed, n_units, n_columns, size, layout):
    rng = np.random.default_rng(seed)
    (batch, z), columns = (
        drawn(rng, coding, n_units, size),
        extreme(rng, (n_columns, n_units), 127, "i1"),
    )
    lower, z = np.tril(extreme(rng, (n_units, n_units), 2**11, "i2"), -1), z * 1.0
    for backend in KERNELS, REFERENCE:
        sums = backend.column_sums(layout(columns))(batch, slice(0, n_columns))
        assert np.array_equal(sums, np.einsum("cu,urp->crp", columns, z))
        form = backend.quadratic_form(lower)(batch)
        assert np.array_equal(form, (np.einsum("uv,vrp->urp", lower, z) * z).sum(axis=0))


@pytest.mark.parametrize("coding", ["digits", "pairs", "quads"], indirect=True)
def test_the_largest_numbers_against_the_largest_bytes(coding):
    z = np.tile(np.array([15, -15], np.int8), (300, 1, 1))
    columns = np.tile(np.array([[127], [-128]], np.int8), 300)
    sums = KERNELS.column_sums(columns)(Batch(coding, z, 1, 2), slice(0, 2))
    assert np.array_equal(sums[:, 0], 300 * np.outer([127, -128], [15, -15]))


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray])
def test_dense_columns_that_are_mostly_zeros(coding, layout, rng, monkeypatch):
    monkeypatch.setattr("gpuwedge._backends.cpu.lookup._ENTRIES", 1000)
    monkeypatch.setattr("gpuwedge._backends.cpu.lookup._SEGMENT", 128)
    batch, z = drawn(rng, coding, 301, 130)
    columns = extreme(rng, (70, 301), 127, "i1") * (rng.random((70, 301)) < 0.03)
    sums = KERNELS.column_sums(layout(columns))(batch, slice(5, 70))
    assert np.array_equal(sums, np.einsum("cu,urp->crp", columns[5:], z * 1.0))


@settings(max_examples=20)
@CASES
def test_max_t(coding, seed, n_units, n_columns, size, layout):
    rng = np.random.default_rng(seed)
    (batch, z), columns = (
        drawn(rng, coding, n_units, size),
        rng.integers(-9, 9, (n_columns, n_units), "i1"),
    )
    means, scales, weights = (
        rng.random(a, "f4") for a in ((n_columns, z.shape[1]), n_columns, z.shape[1])
    )
    scores = scores_of(
        np.einsum("cu,urp->crp", columns, z * 1.0).astype("f4"), means, scales, weights
    )
    levels, first = np.sort(scores[:, 0]), n_columns // 2
    ranked = RankedColumns(layout(columns), means, scales, weights, levels, first)
    for backend in KERNELS, REFERENCE:
        maxima, (own, familywise, pooled) = backend.max_t(ranked)(batch)
        assert np.array_equal(maxima, scores.max(axis=0))
        assert np.array_equal(own, (scores >= levels[:, None]).sum(axis=1))
        assert np.array_equal(
            familywise, (np.maximum.accumulate(scores) >= levels[:, None]).sum(axis=1)
        )
        reaching = [(scores >= level).sum() for level in np.append(levels[first:], np.inf)]
        assert np.array_equal(pooled[first:], -np.diff(reaching))
