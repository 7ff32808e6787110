"""The CUDA files on the host, one operation at a time, against the portable code."""

import subprocess
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from gpuwedge._backends import cuda
from gpuwedge._backends import launch as kernels
from gpuwedge._backends.cuda import counts
from gpuwedge._backends.jobs import CountJob, TableJob
from gpuwedge._backends.ordered import ordered_product, ordered_sum
from gpuwedge._backends.permutations import BitSampling, Shuffling
from gpuwedge._backends.portable import PortableBackend
from gpuwedge._backends.protocol import Side, Term
from gpuwedge._core.arrays import to_host
from gpuwedge._core.order import Keys
from gpuwedge._core.run import Run
from tests.conftest import need, skip
from tests.cuda import host_kernels
from tests.cuda.gpus import editing, gpu, source_of

KEYS = Keys.from_seed(1)


pytestmark = [pytest.mark.gpu, pytest.mark.simulator]


def sums(backend, rng):
    for rows, columns, d in [(1, 1, 1), (17, 33, 31), (16, 5, 97)]:
        left = backend.put(rng.normal(size=(rows, d)).round(1))
        right = backend.put(rng.integers(-2, 3, size=(columns, d), dtype=np.int8))
        i, j = rng.integers(rows, size=9), np.append(rng.integers(columns, size=8), columns - 1)
        for term in Term:
            yield to_host(backend.tile_sums(left, right, term))
            yield backend.pair_sums(left, right, i, j, term)


def empty_lists(backend, size, width, dtype="f4"):
    return backend.new_lists((size, width), dtype)


def lists(backend, rng):
    for rows, columns, width, dtype in [(1, 1, 1, "f4"), (261, 33, 6, "f4"), (131, 130, 40, "f8")]:
        sides = [empty_lists(backend, size, width, dtype) for size in (rows, columns)]
        for start in (0, 1000):  # the second tile meets lists that are full
            ids = np.arange(start, start + rows + columns, dtype=np.int32)
            own, other = np.split(ids, [rows])
            pair = [(own - start, other), (own, other - start)]
            tile = backend.put(rng.integers(-2, 9 + 9 * width, size=(rows, columns)).astype(dtype))
            first, second = (
                [Side(backend.put(x), backend.put(x % 5), None, None) for x in p] for p in pair
            )
            backend.select(
                tile,
                first[0]._replace(values=sides[0][0], neighbours=sides[0][1]),
                first[1],
                KEYS.ties,
            )
            scratch = empty_lists(backend, rows, 1, dtype)
            backend.select(
                tile, Side(*second[0][:2], *scratch), Side(*second[1][:2], *sides[1]), KEYS.ties
            )
        for values, neighbours in sides:
            yield np.sort(to_host(values), axis=1)
            yield np.sort(to_host(neighbours), axis=1)
            yield to_host(neighbours)[:, 0]


def excluded(backend, rng):
    """The least entries of each column are in its own group, so they must not set its limit."""
    tile, ids = 1 + rng.random((128, 32), np.float32), np.arange(160, dtype=np.int32)
    tile[:32] = 0
    groups = np.where((ids < 32) | (ids >= 128), 0, ids)
    rows = Side(backend.put(ids[:128]), backend.put(groups[:128]), *empty_lists(backend, 128, 1))
    columns = Side(backend.put(ids[128:]), backend.put(groups[128:]), *empty_lists(backend, 32, 6))
    backend.select(backend.put(tile), rows, columns, KEYS.ties)
    yield np.sort(to_host(columns.neighbours), axis=1)


def permutations(backend, rng):
    for sizes, targets, size in [([4], [2], 1), ([33, 2, 1, 32, 300], [3, 1, 1, 30, 131], 4500)]:
        plan = BitSampling.plan(np.array(sizes), np.array(targets), KEYS)
        first, second = rng.integers(sum(sizes), size=(2, size), dtype=np.int32)
        runs = np.array([[0, 1, 0], [size // 40, 2**30 + 1, 1], [size, 3, 1]])
        counter = backend.counter(CountJob(first, second, runs, plan, nested=True))
        yield to_host(counter.drawn(2**40, 2**40 + 513))[:, :, :513]
        most = np.full((sum(sizes), 8), 2**64 - 2, np.uint64)  # the largest totals
        yield to_host(counter.given(most, 64 * most.shape[1]))


def groups(backend, rng):
    for counts_, size in [([[1, 1, 1]], 1), ([[3, 0, 9, 1], [0, 1, 0, 0], [40, 2, 5, 7]], 600)]:
        plan = Shuffling.plan(np.array(counts_), KEYS)
        first, second = rng.integers(len(plan.groups), size=(2, size), dtype=np.int32)
        job = TableJob(first, second, np.arange(size) << 25, plan, len(counts_[0]))
        yield to_host(backend.table_counter(job).drawn(2**40, 2**40 + 33))[:, :33]


def ordered(backend, rng):
    for shape, dtype in [((65, 3), "f8"), ((200, 2, 7), "f4")]:
        yield to_host(ordered_sum(backend.put(rng.normal(size=shape).astype(dtype))))
    yield to_host(ordered_product(rng.normal(size=(5, 41)), backend.put(rng.normal(size=(41, 7)))))


OPERATIONS = [sums, lists, excluded, permutations, groups, ordered]


def compare(operation, order=2, sanitize=False, edit=str):
    def emulated(_, file, name):
        return host_kernels.launcher(edit(source_of(file)), name, order, sanitize)

    reference = PortableBackend(Run())
    with gpu(), mock.patch.object(kernels, "_kernel", emulated):
        backend = cuda.open_backend(Run(), None, reference)
        both = (operation(each, np.random.default_rng(0)) for each in (backend, reference))
        for found, expected in zip(*both, strict=True):
            np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("order", [0, 1, 2, 3])
@pytest.mark.parametrize("operation", OPERATIONS)
def test_kernels_equal_the_portable_code_in_any_thread_order(operation, order):
    compare(operation, order=order)


def test_the_longest_segment_does_not_overflow(monkeypatch):
    monkeypatch.setattr(counts, "_FULL_GRID", 1)
    compare(permutations)


def test_permutations_are_shuffled_a_few_at_a_time(monkeypatch):
    monkeypatch.setattr(counts, "_LINK_BYTES", 3000)
    compare(groups)


def sanitized(code):
    """Run code under AddressSanitizer, which must be loaded before Python starts."""
    from tests.test_process import python

    found = subprocess.run(["g++", "-print-file-name=libasan.so"], capture_output=True, text=True)
    if "/" not in found.stdout:
        skip("g++ has no AddressSanitizer")
    code = f"import os; del os.environ['LD_PRELOAD']\nfrom tests.cuda.test_kernels import *\n{code}"
    # The sanitizer wraps dlopen, so NVRTC no longer finds the library that lies beside it.
    nvrtc = Path(need("cuda.pathfinder").load_nvidia_dynamic_lib("nvrtc").abs_path).parent
    return python(
        code,
        LD_PRELOAD=found.stdout.strip(),
        LD_LIBRARY_PATH=str(nvrtc),
        ASAN_OPTIONS="detect_leaks=0",
    )


def test_kernels_stay_within_their_arrays():
    done = sanitized("for job in OPERATIONS: compare(job, sanitize=True); print('clean')")
    assert done.stdout.split() == ["clean"] * len(OPERATIONS)


def first_tile(backend, rng):
    """Each of three rows, and then each of three columns, takes the 16 least of 4,000 entries."""
    tile, ids = rng.random((3, 4000), np.float32), np.arange(4003, dtype=np.int32)
    for turned in (False, True):
        few, many = (
            Side(backend.put(own), backend.put(own), *empty_lists(backend, len(own), width))
            for own, width in [(ids[:3], 16), (ids[3:], 1)]
        )
        if turned:
            backend.select(backend.put(tile.T), many, few, KEYS.ties)
        else:
            backend.select(backend.put(tile), few, many._replace(values=None), KEYS.ties)
        yield np.sort(to_host(few.neighbours), axis=1)


def test_few_entries_of_the_first_tile_reach_the_inserting_lane():
    rationed = "if (lane == 0 && ++turns <= 40) insert"  # without the filter a list takes over 100

    def ration(source):
        source = source.replace("if (lane == 0) insert", rationed)
        return source.replace("    T limit;", "    int turns;\n    T limit;")

    compare(first_tile, edit=ration)
    with pytest.raises(AssertionError, match="not equal"):
        compare(first_tile, edit=lambda source: ration(source).replace(">= 128", ">= 9999"))


@pytest.mark.parametrize(
    ("operation", "which"),
    [(sums, 0), (sums, 1), (excluded, 0), (excluded, 1), (lists, 2), (lists, 3)],
)
def test_a_dropped_barrier_is_caught(operation, which):
    with pytest.raises(AssertionError, match="not equal"):
        compare(operation, edit=editing("__syncthreads();", "", which))


def test_a_bound_off_by_one_is_caught():
    with pytest.raises(AssertionError, match="heap-buffer-overflow"):
        sanitized("compare(sums, sanitize=True, edit=editing('pair >= pairs', 'pair > pairs'))")


def test_a_wrong_argument_type_is_caught():
    with pytest.raises(TypeError, match="pairs is int64, not int32"):
        compare(sums, edit=editing("long long pairs", "int pairs"))
