"""The vector kernels give the bits that x86 gave. `make test-arm` runs this under QEMU."""

import hashlib
import os
import platform
import re
from unittest import mock

import numpy as np
import pytest

import gpuwedge as gw
from tests.conftest import need

numba = need("numba")
DATA = np.random.default_rng(0).integers(-(2**20), 2**20, (400, 20)) / 999
IS_ARM = platform.machine() in ("aarch64", "arm64")


def digest(*arrays):
    return hashlib.sha256(b"".join(np.float64(a).tobytes() for a in arrays)).hexdigest()[:16]


def test_the_screen():
    from gpuwedge._backends.cpu import screen

    with mock.patch.object(screen, "scan", wraps=screen.scan) as scan:
        graph = gw.build_graph(DATA, "knn", rng=0, backend="numba")
    assert scan.called
    assert digest(graph.edges, graph.lengths) == "832e4c9b564d43c4"


def test_the_tables():
    parts = ["middle", "wide_location", "feature_location"]
    result = gw.compare(DATA, np.arange(400) % 3, parts=parts, rng=0, backend="numba")
    maps = result.features.pvalue, result.observations.pvalue_adjusted
    assert digest([part.pvalue for part in result.parts.values()], *maps) == "9da8aa47204bb9fe"


@pytest.mark.skipif(not IS_ARM and os.getenv("GPUWEDGE_EMULATOR") != "qemu", reason="needs Arm")
def test_the_vectors_become_arms_own_instructions():
    from gpuwedge._backends.cpu import simd

    @numba.njit
    def multiply_and_add(pairs, shorts):
        simd.store(pairs, 0, simd.pair_products(simd.load16(pairs, 0), simd.load16(pairs, 16)))
        simd.store(shorts, 0, simd.load32(shorts, 0) + simd.load32(shorts, 32))

    multiply_and_add(np.zeros(32, np.int32), np.zeros(64, np.int16))
    (assembly,) = multiply_and_add.inspect_asm().values()
    assert "smull" in assembly
    assert re.search(r"add\.8h|add\s+v\d+\.8h", assembly)
