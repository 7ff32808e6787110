"""What the maps do with their sums on the device. Only counts and maxima go to the host."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gpuwedge._backends.launch import WARP, launch, sparse_pattern
from gpuwedge._core.arrays import Array, Host, count

_FULL_GRID = 2**18  # threads that fill a large GPU
_SHORTEST_SEGMENT = 16  # columns


def _rows_and_pitch(cupy: Any, array: Array) -> tuple[Array, int]:
    """Return an array's memory, and the step from row to row. Padded rows are not copied."""
    if not array[:1].flags.c_contiguous:
        array = cupy.ascontiguousarray(array)
    pitch = array.strides[0] // array.itemsize
    size = pitch * (len(array) - 1) + array[0].size
    return cupy.ndarray((size,), array.dtype, array.data), pitch


def step_down(
    blocks: Iterable[tuple[slice, Array]],
    n_permutations: int,
    thresholds: Array,
    first_pooled: int,
    scoring: Sequence[Array] = (),
) -> tuple[Array, Array]:
    """Do `portable.products.step_down`. Nothing waits for the host.

    With the means, scales and weights of `RankedColumns` as ``scoring``, the blocks are sums.
    """
    cupy = sys.modules["cupy"]
    dtype = thresholds.dtype.name
    n_regressors = len(scoring[2]) if scoring else 0
    constants = scoring or [thresholds] * 3  # which are then not read
    maxima = cupy.zeros(n_permutations, dtype)
    exceedances = cupy.zeros((3, len(thresholds)), np.uint64)
    pooled = np.int64(first_pooled), np.int64(len(thresholds))
    width = -(-n_permutations // WARP) * WARP

    for span, values in blocks:
        segment = max(_SHORTEST_SEGMENT, count(span) * width // _FULL_GRID)
        n_segments = -(-count(span) // segment)
        largest = cupy.empty((n_segments, n_permutations), dtype)
        memory, pitch = _rows_and_pitch(cupy, values)
        sizes = pitch, span.start, span.stop, segment, n_regressors, n_permutations
        block = memory, *constants, *map(np.int64, sizes), largest

        launch(cupy, f"max_t.segment_maxima_{dtype}", n_segments * width, block)
        carried = largest, *map(np.int64, largest.shape), maxima
        launch(cupy, f"max_t.carry_maxima_{dtype}", n_permutations, carried)
        counted = *block, thresholds, *pooled, exceedances
        launch(cupy, f"max_t.count_scores_{dtype}", n_segments * width, counted)
    return maxima, exceedances.view(np.int64)


class Neighbours:
    """Which features touch, as a CSR array of `Adjacency` gives it, and each one's area."""

    def __init__(self, links: Any, areas: Host | None) -> None:
        self._cupy = sys.modules["cupy"]
        self._pattern = sparse_pattern(links)
        n_features, n_places = links.shape
        self._n_hubs = n_places - n_features
        self._areas = self._cupy.asarray(np.ones(n_features) if areas is None else areas)

    def largest_masses(self, z: Array, threshold: float) -> Array:
        """Return the largest mass of a cluster in each map. ``z`` is (features, maps)."""
        cupy = self._cupy
        n_features, n_maps = z.shape
        in_its_precision = np.float64(z.dtype.type(threshold))
        z = cupy.ascontiguousarray(z, np.float64)
        maps = z, np.int64(n_features), np.int64(n_maps), in_its_precision

        parents = cupy.empty((n_features + 2 * self._n_hubs, n_maps), np.int32)
        parents[...] = cupy.arange(len(parents), dtype=np.int32)[:, None]
        launch(cupy, "clusters.join_members", z.size, (*maps, *self._pattern, parents))

        largest = cupy.empty(n_maps)
        summed = *maps, self._areas, parents, cupy.empty_like(z), largest
        launch(cupy, "clusters.largest_mass", n_maps, summed, WARP)
        return largest

    def enhanced(self, z: Array, is_rooted: bool) -> Array:
        """Return the TFCE of (features, maps), in float64. ``is_rooted``: E is 0.5, and not 1."""
        cupy = self._cupy
        z = cupy.ascontiguousarray(z.T, np.float64)
        orders = cupy.ascontiguousarray(cupy.argsort(-abs(z), axis=1))
        n_maps, n_features = z.shape
        out = cupy.empty_like(z)
        scratch = (
            cupy.full(z.shape, -1, np.int32),
            cupy.empty(z.shape, np.int32),
            cupy.empty(z.shape),
        )
        maps = z, orders, np.int64(n_features), np.int64(n_maps)
        arguments = *maps, *self._pattern, self._areas, np.int32(is_rooted), *scratch, out
        launch(cupy, "clusters.enhance", n_maps, arguments, WARP)  # small blocks reach all cores
        return out.T
