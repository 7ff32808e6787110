"""The CUDA files on the host, one operation at a time, against the portable code."""

import subprocess
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from gpuwedge._backends import cuda
from gpuwedge._backends import launch as kernels
from gpuwedge._backends.cuda import counts
from gpuwedge._backends.portable import PortableBackend
from gpuwedge._backends.protocol import Side
from gpuwedge._core.arrays import to_host
from gpuwedge._core.run import Run
from tests.conftest import need, skip
from tests.cuda import host_kernels, operations
from tests.cuda.gpus import editing, gpu, source_of
from tests.cuda.operations import (
    KEYS,
    OPERATIONS,
    empty_lists,
    excluded,
    groups,
    lists,
    permutations,
    sums,
)

pytestmark = [pytest.mark.gpu, pytest.mark.simulator]


def compare(operation, order=2, sanitize=False, edit=str):
    def emulated(_, file, name):
        return host_kernels.launcher(edit(source_of(file)), name, order, sanitize)

    reference = PortableBackend(Run())
    with gpu(), mock.patch.object(kernels, "_kernel", emulated):
        operations.compare(operation, cuda.open_backend(Run(), None, reference), reference)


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
