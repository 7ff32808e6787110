"""The int16 screen never hides a pair, and gives the graph that exact distances give."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuwedge as gw
from gpuwedge._backends import protocol
from gpuwedge._backends.choose import choose
from gpuwedge._core.order import not_after, pair_hash
from gpuwedge._core.run import Run
from gpuwedge._distances import screen
from gpuwedge._distances.data import Data
from tests.conftest import need

need("numba")
KEY = np.uint64(5)


def low_rank(rng, n, d):
    return rng.normal(size=(n, 3)) @ rng.normal(size=(3, d)) + 0.02 * rng.normal(size=(n, d))


def with_rows(data, rows, factor):
    data[rows] *= factor
    return data


KINDS = {
    "noise": lambda rng, n, d: rng.normal(size=(n, d)),
    "low rank": low_rank,
    "outliers": lambda rng, n, d: with_rows(low_rank(rng, n, d), [0, 1], [[1e30], [1e4]]),
    "offset": lambda rng, n, d: 1e12 + low_rank(rng, n, d),
    "far twins": lambda rng, n, d: (
        low_rank(rng, n, d)[np.arange(n) // 6] + 1e-6 * rng.random((n, d))
    ),
    "duplicates": lambda rng, n, d: low_rank(rng, 5, d)[rng.integers(5, size=n)],
    "constant columns": lambda rng, n, d: rng.normal(size=(n, d)) * (np.arange(d) % 3 == 0) + 7,
    "opposite": lambda rng, n, d: rng.choice([-1, 1], (n, 1)) * (1 + 1e-4 * rng.random((n, d))),
    "clusters": lambda rng, n, d: (
        9 * rng.normal(size=(3, d))[np.arange(n) % 3] + rng.random((n, d))
    ),
    "binary": lambda rng, n, d: rng.integers(2, size=(n, d)) + 1,
    "bytes": lambda rng, n, d: (128 + 20 * low_rank(rng, n, d)).clip(1, 255).astype(np.uint8),
    "tiny": lambda rng, n, d: (2.0**-130 * low_rank(rng, n, d)).astype(np.float32),
}


def searched(data, metric):
    backend = choose(Run("numba"), None, 0)
    return Data({"data": data}, metric, False).search(KEY, backend, Run())


@pytest.fixture(autouse=True)
def _at_the_costs_of_x86(monkeypatch):
    """At its own costs, Arm would leave long rows to BLAS, and not to the kernel under test."""
    monkeypatch.setattr("gpuwedge._backends.cpu.simd.PAIR_PRODUCT_STEPS", 1)


@pytest.fixture
def _always_project(monkeypatch):
    """Let a hundred rows be projected, whatever it costs."""
    for name, value in {"_FITTED": 30, "_PROBED": 40, "_QUERIES": 8, "_SIZES": (2, 3)}.items():
        monkeypatch.setattr(screen, name, value)
    monkeypatch.setattr(screen, "_is_noise", lambda _: False)
    choose = screen.choose_projection
    monkeypatch.setattr(screen, "choose_projection", lambda a, b, *_: choose(a, b, np.inf, 1))


CASES = given(
    st.integers(0, 10**6),
    st.sampled_from(list(KINDS)),
    st.sampled_from([20, 96, 97, 250, 700]),
    st.sampled_from([6, 7, 33, 200]),
    st.sampled_from(["euclidean", "sqeuclidean", "cosine"]),
    st.sampled_from([3, 16, 150]),
    st.sampled_from(["all", "some", "groups", "limits"]),
)


def assert_complete(seed, kind, n, d, metric, width, asked):
    """Every pair within a row's bound must be in its list, at its exact length."""
    rng = np.random.default_rng(seed)
    search, everyone = searched(KINDS[kind](rng, n, d), metric), np.arange(n, dtype=np.int32)
    groups = everyone if asked == "all" else everyone % (3 if asked == "groups" else n // 2)
    exact = search.matrix()
    limits = np.quantile(exact, 0.01, axis=1) if asked == "limits" else None
    lists = search.nearest(everyone[::7] if asked == "some" else None, width, groups, 0, limits)
    assert search._screens[0] is not None
    exact, hashes = exact[lists.rows], pair_hash(KEY, lists.rows[:, None], everyone)
    within = not_after(exact, hashes, lists.bound[:, None], lists.bound_hash[:, None])
    owner, slot = np.nonzero(lists.ids >= 0)
    assert np.array_equal(lists.lengths[owner, slot], exact[owner, lists.ids[owner, slot]])
    within[owner, lists.ids[owner, slot]] = False
    assert not (within & (groups[lists.rows, None] != groups)).any()
    if kind in ("noise", "low rank", "binary", "bytes") and asked == "all" and width == 16:
        assert lists.proven(lists.hashes(KEY)).sum(axis=1).mean() > (
            8 if metric == "cosine" else 12
        )


@settings(max_examples=200)
@CASES
def test_no_pair_within_a_bound_is_hidden(seed, kind, n, d, metric, width, asked):
    assert_complete(seed, kind, n, d, metric, width, asked)


@pytest.mark.usefixtures("_always_project")
@settings(max_examples=200)
@CASES
def test_nor_after_a_projection(seed, kind, n, d, metric, width, asked):
    assert_complete(seed, kind, n, d, metric, width, asked)


@pytest.mark.usefixtures("_always_project")
@given(st.integers(0, 10**6), st.sampled_from(list(KINDS)), st.sampled_from([9, 500]))
def test_no_projected_distance_exceeds_the_true_one(seed, kind, d):
    rows = KINDS[kind](np.random.default_rng(seed), 80, d).astype(np.float32).clip(-1e9, 1e9)
    if (found := screen.choose_projection(rows, 5, np.inf)) is not None:
        slack = (found.error + 2.0**-23) * np.linalg.norm(rows.astype(float), axis=1)
        bounds = gw.pairwise_distances(found(rows, 1)) - slack - slack[:, None]
        assert (bounds <= gw.pairwise_distances(rows)).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_graph_is_that_of_exact_distances(kind, rng):
    data = KINDS[kind](rng, 500, 24)
    assert gw.build_graph(data, backend="numba", algorithm="boruvka", rng=1) == gw.build_graph(
        data, algorithm="prim", rng=1
    )


@pytest.mark.parametrize("kind", ["outliers", "offset", "far twins", "binary", "tiny"])
@pytest.mark.slow
def test_approximate_blocks_agree_with_the_float32_path(kind, monkeypatch, rng):
    monkeypatch.setattr("gpuwedge._graphs.approximate.BLOCK", 100)
    data = KINDS[kind](rng, 900, 9)
    found, plain = (
        gw.build_graph(data, "knn", approximate=True, backend=name, rng=1)
        for name in ("numba", "numpy")
    )
    assert found == plain


@pytest.mark.slow
def test_images_are_projected_and_noise_is_not(rng):
    for data, narrow in [(low_rank(rng, 2000, 300), True), (rng.normal(size=(2000, 300)), False)]:
        search = searched(data, "euclidean")
        assert (search._screen(16, 0)._coordinates.shape[1] < 300) == narrow


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs x86")
def test_the_kernel_is_right_for_plain_sse2(tmp_path):
    code = """if True:
        import numpy as np, gpuwedge as gw
        from gpuwedge._backends.cpu import screen
        data = np.random.default_rng(0).normal(size=(900, 21)) + np.arange(900)[:, None] % 3 * 9
        found, plain = (gw.build_graph(data, "knn", backend=a, rng=1) for a in ("numba", "numpy"))
        print(found == plain, screen.PANEL, len(screen.scan.signatures))
    """
    cpu = {
        "NUMBA_CPU_NAME": "x86-64",
        "NUMBA_CPU_FEATURES": "+sse2",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | cpu, capture_output=True, text=True
    )
    assert done.stdout.split() == ["True", "8", "1"], done.stderr


@pytest.mark.parametrize(("file", "name"), [("screen", "scan"), ("lists", "take_edges")])
def test_a_kernel_that_does_not_compile_gives_way_with_a_warning(file, name, monkeypatch, rng):
    from gpuwedge._backends.cpu.jit import kernel

    def broken(*arguments):
        return arguments.no_such_thing

    broken.__module__ = f"gpuwedge._backends.cpu.{file}"
    data = rng.normal(size=(3000, 12))
    expected = gw.build_graph(data, rng=1, backend="numba")
    monkeypatch.setattr(f"{broken.__module__}.{name}", kernel(broken))
    try:
        with pytest.warns(gw.PerformanceWarning, match="does not compile"):
            assert gw.build_graph(data, rng=1) == expected
    finally:
        protocol.failed_kernels.clear()


def test_with_the_costs_of_arm_images_are_projected_and_long_noise_is_left_to_blas(monkeypatch):
    monkeypatch.setattr("gpuwedge._backends.cpu.simd.PAIR_PRODUCT_STEPS", 3)
    rng = np.random.default_rng(0)
    images, noise = low_rank(rng, 2000, 300), rng.normal(size=(2000, 300))
    assert screen.screen_of(searched(images, "euclidean").exact, 16)._coordinates.shape[1] < 100
    assert screen.screen_of(searched(noise, "euclidean").exact, 16) is None
    ours, plain = (gw.build_graph(images, k=1, rng=0, backend=a) for a in ("numba", "numpy"))
    assert ours == plain
