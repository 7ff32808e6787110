"""The *screen*: each row's nearest candidates on the CPU, for less than a float32 product costs.

Every step below gives a distance that is no larger than the one before, up to a known error.

1. The rows are centred, scaled by a power of two, limited to ±2**40 and rounded to float32. Each
   moves by at most 2**-23 of its length.
2. They may be *projected* on a few directions: see below.
3. They are scaled so that nearly all lie in a ball of radius 32,700. The others are *shrunk* to its
   surface. Moving points to their nearest place in a convex set never takes two of them apart.
4. They are rounded to int16. With p coordinates, each row moves by at most √p / 2.

The rounded rows are shorter than 2**15, so half a squared distance is below 2**31, and is exact in
int32. By the triangle inequality, its length less both rows' movements is a lower bound.

A pair whose bound is beyond the last entry of both rows' lists is passed over. Any other is listed
by that bound, if it is close. If not, as after projecting, it is listed by its float32 differences,
whose sum errs by at most (d / 32 + 16) 2**-24 of itself.

Small whole numbers are not rounded by any of this, so their lists are exact, ties included.

The projection
--------------
Take orthonormal directions P. Split a row y into z = P'y and a remainder of length r. Two
remainders are at least |r_i - r_j| apart, so the points (z, r) are no farther apart than the rows.
Real images and embeddings have a few strong directions, and there the bound is close.

Rounding. With d features, p directions and unit roundoff u, float64 gives z to within d u √p |y|.
P itself is orthonormal only to some δ, which is measured. So r² = |y|² - |z|² errs by at most c
|y|², with c = 4 (d + p) √p u + 2 δ, and the whole point by at most 2 √c |y|.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.protocol import TILE, Least, Rounded, Rule
from gpuwedge._core.arrays import Host, positions, spans
from gpuwedge._core.messages import progress_bar
from gpuwedge._core.threads import checkpoint, map_tasks, run_tasks
from gpuwedge._distances.bounds import has_lower_bounds
from gpuwedge._distances.candidates import LAST_HASH, Lists
from gpuwedge._distances.points import Points
from gpuwedge._distances.tiles import Nodes

_SIZES = 31, 63, 127, 255  # with the remainder, an even number of coordinates
_FITTED, _PROBED, _QUERIES = 800, 1024, 96  # rows of the samples
# Costs for each pair, in products of two int16 values on x86.
_OF_SELECTING = 128  # the least entries of a float32 product
_OF_A_FEATURE, _OF_A_HIT = 16, 600  # where a hit is decided by float32 differences


class Projection(NamedTuple):
    directions: Host
    error: float
    """How far a point may be from its true place, as a share of the row's length."""

    def __call__(self, rows: Host, threads: int) -> Host:
        """Return the point of each row."""
        points = np.empty((len(rows), self.directions.shape[1] + 1), np.float32)

        def project(span: slice) -> None:
            block = rows[span].astype(np.float64)
            points[span, :-1] = along = block @ self.directions
            points[span, -1] = np.sqrt(
                np.maximum(np.vecdot(block, block) - np.vecdot(along, along), 0)
            )

        map_tasks(project, spans(len(rows), 256), threads)
        return points


def _squared_distances(points: Host) -> Host:
    """Return those from the first few points to the others."""
    norms = np.vecdot(points, points)
    return norms[:_QUERIES, None] + norms[_QUERIES:] - 2 * points[:_QUERIES] @ points[_QUERIES:].T


def _leading(sample: Host, number: int) -> Host:
    """Return the strongest directions of a sample, in rows of nearly unit length."""
    sample = sample / (np.linalg.norm(sample, axis=1, keepdims=True) + 1e-30)  # no outlier leads
    values, vectors = np.linalg.eigh(sample @ sample.T)
    strong = np.flatnonzero(values > 1e-6 * values[-1])[::-1][:number]
    return (vectors[:, strong] / np.sqrt(values[strong])).T @ sample


def choose_projection(rows: Host, width: int, without: float, steps: int) -> Projection | None:
    """Return the cheapest projection, judged on a sample, if it costs less than ``without``.

    ``width`` is the length of the lists that are searched for. ``steps`` is what a product of
    coordinates costs on this CPU.
    """
    n, d = rows.shape
    sizes = [size for size in _SIZES if 3 * size <= d]
    if not sizes or n < _FITTED + _PROBED:
        return None
    chosen = np.random.default_rng(0).choice(n, _FITTED + _PROBED, replace=False)
    fitted, probed = rows[chosen[:_FITTED]], rows[chosen[_FITTED:]]
    if _is_noise(probed[: 2 * _QUERIES]):
        return None
    leading = _leading(fitted, sizes[-1])
    along, norms = probed @ leading.T, np.vecdot(probed, probed)
    rank = min(_PROBED * width // n, _PROBED // 2)
    bars = np.partition(_squared_distances(probed), rank, axis=1)[:, rank, None]
    costs = {}
    for size in sizes:
        rest = np.sqrt(np.maximum(norms - np.vecdot(along[:, :size], along[:, :size]), 0))
        hits = np.mean(_squared_distances(np.column_stack([along[:, :size], rest])) <= bars)
        costs[size] = size * (steps + 16 * d / n) + hits * (_OF_A_FEATURE * d + _OF_A_HIT)
    size = min(costs, key=costs.__getitem__)
    if costs[size] >= without or not len(leading):
        return None
    directions = np.linalg.qr(leading[:size].T.astype(np.float64))[0]
    size = directions.shape[1]
    skew = float(np.linalg.norm(directions.T @ directions - np.eye(size)))
    return Projection(directions, 2 * (4 * (d + size) * size**0.5 * 2.0**-53 + 2 * skew) ** 0.5)


def _is_noise(sample: Host) -> bool:
    """Tell at little cost that rows spread over too many directions for a few to help."""
    unit = sample / (np.linalg.norm(sample, axis=1, keepdims=True) + 1e-30)
    cosines = unit[:_QUERIES] @ unit[_QUERIES:].T
    return bool(np.square(cosines - cosines.mean()).mean() * sample.shape[1] < 2)


_RADIUS = 32_700
_LONGEST = 4096  # coordinates, whose rounding then keeps every row shorter than 2**15
_FAR = 4  # a row is shrunk beyond this times the length that 99% stay within
_LARGEST_FACTOR = 2.0**300  # the exact sums of rows that are smaller still may underflow
_CENTRE_ROWS = 33
_TILE_MEAN = np.full(TILE, 1 / TILE, np.float32)
_ENTRIES = 2**17  # that are converted at a time
_TASK = 3 * 10**8  # products: a few milliseconds
_CELL, _MOST_CELLS, _CELL_FEATURES = 128, 1024, 128


def can_screen(points: Points) -> bool:
    """Tell whether the lengths are plain sums of squares, and the back end has the kernels."""
    kernels = points.backend.shortcuts
    plain = has_lower_bounds(points) and points.norms is None
    return plain and kernels is not None and kernels.screen is not None


def _centre(sample: Host) -> tuple[Host, float]:
    """Return a median of some rows, and a power of two that brings them to about length 1."""
    centre = np.sort(sample, axis=0)[len(sample) // 2]
    extents = np.abs(sample - centre.astype(np.float64)).max(axis=1)
    extents = np.sort(extents[extents > 0])
    typical = extents[len(extents) // 2] if extents.size else 1.0
    return centre, 2.0 ** -max(math.frexp(typical)[1], -1000)


def _centred(block: Host, centre: Host, factor: float, out: Host) -> None:
    with np.errstate(over="ignore"):
        short = block.dtype == centre.dtype and np.can_cast(block.dtype, np.float32)
        if short and 2.0**-40 < factor < 2.0**40:
            np.subtract(block, centre, out=out, dtype=np.float32)
            out *= np.float32(factor)
        else:
            np.multiply(np.subtract(block, centre, dtype=np.float64), factor, out=out)
    out.clip(-(2.0**40), 2.0**40, out=out)


def _spaced(size: int) -> Host:
    return np.arange(0, size, -(-size // _CENTRE_ROWS))


def _filled(values: Host) -> Host:
    """Repeat the last value to fill its tile. For a small block, np.pad costs far more."""
    return np.concatenate([values, values[-1:].repeat(-len(values) % TILE)])


class _Rounding:
    """Steps 3 and 4. ``exact``: the scale must keep whole numbers whole."""

    def __init__(self, values: Host, exact: bool = False) -> None:
        self._values, squares = values, np.vecdot(values, values)
        # A float32 sum of squares may be short by this share, or vanish.
        self.lengths = (
            np.sqrt(squares, dtype=np.float64) * (1 + values.shape[1] * 2.0**-23) + 2.0**-60
        )
        usual = np.partition(self.lengths, rank := 99 * len(values) // 100)[rank]
        self.scale = _RADIUS / (
            self.lengths.max() if exact else min(self.lengths.max(), _FAR * usual)
        )
        if exact:
            self.scale = 2.0 ** (math.frexp(self.scale)[1] - 1)
        self.shrunk = self.lengths * self.scale > _RADIUS + 1e-6
        self._factors = np.full(len(values), self.scale, np.float32)
        far = values[self.shrunk].astype(np.float64)
        self._factors[self.shrunk] = _RADIUS / np.sqrt(np.vecdot(far, far))
        self._factors = np.minimum(self._factors, np.float32(self.scale))
        self.error = math.sqrt(values.shape[1]) + 1
        """Of a distance. The 1 is for float32, which moves a row by under 0.02."""

    def of(self, order: Host, ids: Host, groups: Host, panel: int, threads: int) -> Rounded:
        """Round some rows. The last one is repeated to fill its tile."""
        size, d = len(order), self._values.shape[1]
        places = _filled(order).astype(np.int64)
        whole, halves = (
            np.zeros((len(places), d + d % 2), np.int16),
            np.empty(len(places), np.int32),
        )
        pairs = whole.view(np.int32)
        panels = np.empty((len(places) // panel, pairs.shape[1], panel), np.int32)
        centres = np.zeros((len(places) // TILE, whole.shape[1]), np.int16)

        def convert(span: slice) -> None:
            block = self._values.take(places[span], axis=0)
            block *= self._factors[places[span], None]
            whole[span, :d] = np.rint(block, out=block)
            halves[span] = np.einsum("ij,ij->i", whole[span], whole[span], dtype=np.int32) >> 1
            negated = (-whole[span]).view(np.int32).reshape(-1, panel, pairs.shape[1])
            panels[span.start // panel : span.stop // panel] = negated.transpose(0, 2, 1)
            tiles = block.reshape(-1, TILE, d)
            centres[span.start // TILE : span.stop // TILE, :d] = _TILE_MEAN @ tiles

        map_tasks(convert, spans(len(places), TILE * max(1, _ENTRIES // (TILE * d))), threads)
        arrays = pairs, panels.ravel(), halves, centres.view(np.int32), places, self.shrunk[places]
        return Rounded(size, *arrays, ids, *_with_tiles(groups))


def _with_tiles(groups: Host) -> tuple[Host, Host]:
    """Return the rows' groups, and each tile's group, or -1 where it has several."""
    groups = groups.astype(np.int32)
    tiles = _filled(groups).reshape(-1, TILE)
    return groups, np.where((tiles == tiles[:, :1]).all(axis=1), tiles[:, 0], np.int32(-1))


def _nearby_ranks(points: Host, threads: int) -> Host:
    """Number the rows so that near ones are side by side: by their nearest of some random rows."""
    points, n = points[:, :_CELL_FEATURES], len(points)
    centres = points[np.random.default_rng(0).choice(n, min(n // _CELL + 1, _MOST_CELLS), False)]
    halves = np.vecdot(centres, centres) / 2
    closeness, chain = centres @ centres.T - halves, [0]
    for _ in range(len(centres) - 1):  # each centre is followed by the nearest that is left
        closeness[:, chain[-1]] = -np.inf
        chain.append(int(closeness[chain[-1]].argmax()))
    turned, halves = centres[chain].T.copy(), halves[chain]

    def assign(span: slice) -> Host:
        return (points[span] @ turned - halves).argmax(axis=1).astype(np.int16)

    cells = np.concatenate(map_tasks(assign, spans(n, 2 * _ENTRIES // len(centres)), threads))
    ranks = np.empty(n, np.int64)
    ranks[np.argsort(cells, kind="stable")] = np.arange(n)
    return ranks


class Screen:
    """All rows of some points, ready to be searched. Make one with `screen_of`."""

    def __init__(self, points: Points, full: Host, factor: float, projected: Any) -> None:
        kernels = points.backend.shortcuts
        assert kernels is not None
        self._points, self._kernels, self._full, self._factor = points, kernels.screen, full, factor
        scaling, d = points.scaling, points.d
        whole = scaling.whole and not points.metric.unit_rows
        self.exact = whole and 4 * scaling.extent**2 * d <= 2**24
        self._coordinates = full[:, :d] if projected is None else projected(full, points.threads)
        self._rounding = rounding = _Rounding(self._coordinates, self.exact and projected is None)
        if projected is not None:
            error, trusted = rounding.error + 4 * projected.error * _RADIUS, math.inf
        elif self.exact:
            error, trusted = 0.0, 0.0
        else:  # neighbours' distances differ by about 1 / √d of themselves
            error, trusted = rounding.error, (20 * math.sqrt(d) * rounding.error) ** 2 / 2
        kept = 1.0 if self.exact else 1 - (d / 32 + 16) * 2.0**-24
        self._rule = Rule(rounding.scale, rounding.scale**-2, error, trusted, kept)
        self._ranks = _nearby_ranks(self._coordinates, points.threads)

    def _rounded(self, order: Host, ids: Host, groups: Host) -> Rounded:
        return self._rounding.of(order, ids, groups, self._kernels.PANEL, self._points.threads)

    @cached_property
    def _everyone(self) -> Rounded:
        order = np.argsort(self._ranks)
        return self._rounded(order, order.astype(np.int32), order)

    def _side(self, nodes: Nodes, by_group: bool) -> Rounded:
        """Round some rows in nearby order; ``by_group``, so that whole tiles can drop out."""
        places = positions(nodes.index)
        if len(places) == self._points.n and isinstance(nodes.index, slice) and not by_group:
            order = self._everyone.places[: len(places)]
            groups, tiles = _with_tiles(nodes.groups[order])
            return self._everyone._replace(ids=nodes.ids[order], groups=groups, tile_groups=tiles)
        groups = nodes.groups.astype(np.int64) * by_group
        order = np.argsort(groups * self._points.n + self._ranks[places])
        return self._rounded(places[order], nodes.ids[order], nodes.groups[order])

    def least(
        self,
        rows: Nodes,
        columns: Nodes,
        width: int,
        both: bool,
        limits: Host | None,
        key: np.uint64,
        progress: bool | None,
    ) -> tuple[Host, Host, Host, Host]:
        """Return the owners of some lists, their entries, their bounds and the bounds' hashes."""
        kernels, mirrored = self._kernels, rows is columns
        sizes = np.bincount(columns.groups)
        within = float(sizes[rows.groups[rows.groups < len(sizes)]].sum())  # pairs in one group
        by_group = within > 400 * len(columns.ids)
        left = self._side(rows, by_group)
        right = left if mirrored else self._side(columns, by_group)
        row_lists = theirs = self._lists(left, width, limits)
        if not mirrored:
            theirs = self._lists(right, width if both else 0, None)
        steps, shared = left.pairs.shape[1], mirrored or both

        def work(task: tuple[Host, Any, Any]) -> int:
            tiles, first, second = task
            checkpoint()
            with first, second:
                sides = left, row_lists, right, theirs, mirrored
                kernels.scan(tiles, *sides, self._full, self._rule, key, kernels.scratch(steps))
            return len(tiles)

        heights = len(left.centres), len(right.centres)
        total = heights[0] * (heights[0] + 1) // 2 if mirrored else math.prod(heights)
        most = max(1, _TASK // (TILE * TILE * (2 * steps + 20)))  # tiles in a task
        threads = self._points.threads
        tasks = (
            _blocks(*heights, mirrored, most, threads)
            if shared
            else _strips(left, right, most, threads)
        )
        with progress_bar(progress, "distances", total) as advance:
            for done in run_tasks(work, tasks, threads):
                advance(done)
        sides = [(left, row_lists), (right, theirs)][: 2 if both and not mirrored else 1]
        of_sides = (
            (side.ids, lists.ids[:, :width], *self._bounds(side, lists)) for side, lists in sides
        )
        return tuple(map(np.concatenate, zip(*of_sides, strict=True)))  # type: ignore[return-value]

    def _lists(self, side: Rounded, width: int, limits: Host | None) -> Least:
        """Return empty lists. ``limits`` has a length for each id, beyond which none is needed."""
        values = np.full(side.size, np.inf, np.float32)
        if limits is not None:
            lengths = limits[side.ids] if self._points.metric.rooted else np.sqrt(limits[side.ids])
            with np.errstate(over="ignore"):
                values[:] = np.square(lengths * self._factor * 1.001)
        return self._kernels.new_least(values, width, self._rule)

    def _bounds(self, side: Rounded, lists: Least) -> tuple[Host, Host]:
        """Return the length and hash up to which each list is complete."""
        values, hashes = self._kernels.last_entries(lists)
        sums, rooted = values.astype(np.float64), self._points.metric.rooted
        if not self.exact:
            # Undo step 1. A pair's other row is no longer than this one and their distance.
            row_lengths = self._rounding.lengths[side.places[: side.size]]
            lengths = np.maximum(
                np.sqrt(sums) * (1 - 2.0**-20) - 2.0**-21 * row_lengths - 2.0**-55, 0
            )
            with np.errstate(over="ignore"):
                lengths = lengths / self._factor
                squares = lengths * lengths
            lengths = np.where(squares < 2.0**-900, 0.0, lengths if rooted else squares)
        else:
            sums /= self._factor**2
            lengths = np.sqrt(sums) if rooted else sums
        # Only exact values, and zero, keep the order of their ties. Others prove what lies below.
        ordered = (values < np.inf) & (hashes > 0) & (self.exact | (values == 0))
        below = np.where(values < np.inf, np.nextafter(lengths, -1.0), np.inf)
        return np.where(ordered, lengths, below), np.where(
            ordered, hashes - np.uint64(1), LAST_HASH
        )


def _blocks(
    height: int, length: int, mirrored: bool, most: int, threads: int
) -> Iterator[tuple[Host, Any, Any]]:
    """Yield square blocks of tiles with both sides' locks, those near the diagonal first."""
    edge = max(1, min(math.isqrt(most), max(height, length) // (4 * threads)))
    rows, columns = list(spans(height, edge)), list(spans(length, edge))
    locks = [threading.Lock() for _ in rows]
    other_locks = locks if mirrored else [threading.Lock() for _ in columns]
    grid = np.indices((edge, edge)).reshape(2, -1).T
    upper = grid[grid[:, 0] <= grid[:, 1]]
    upper = upper[np.argsort(upper[:, 1] - upper[:, 0], kind="stable")]
    for gap in range(0 if mirrored else 1 - len(rows), len(columns)):
        starts = range(max(0, -gap), min(len(rows), len(columns) - gap))
        for a in sorted(starts, key=lambda a: a // max(gap, 1) % 2):  # neighbours share no lock
            on_diagonal = mirrored and not gap
            tiles = (upper if on_diagonal else grid) + np.array([a * edge, (a + gap) * edge])
            tiles = tiles[(tiles[:, 0] < height) & (tiles[:, 1] < length)]
            yield tiles, locks[a], nullcontext() if on_diagonal else other_locks[a + gap]


def _strips(
    rows: Rounded, columns: Rounded, most: int, threads: int
) -> Iterator[tuple[Host, Any, Any]]:
    """Yield each tile of rows with all tiles of columns, the nearest first."""
    row_centres, theirs = (
        side.centres.view(np.int16).astype(np.float32) for side in (rows, columns)
    )
    halves = np.vecdot(theirs, theirs) / 2
    for span in spans(
        len(row_centres), min(most // len(theirs), len(row_centres) // (4 * threads))
    ):
        order = np.argsort(halves - row_centres[span] @ theirs.T, axis=1)
        tiles = np.column_stack([np.repeat(positions(span), len(theirs)), order.ravel()])
        yield tiles, nullcontext(), nullcontext()


def screen_of(points: Points, width: int) -> Screen | None:
    """Return the screen of some points, if they fit the budget and it pays."""
    n, d, room = points.n, points.d, points.backend.memory * 3 // 4
    if not can_screen(points) or 4 * n * (d + min(d, _LONGEST // 16)) > room:
        return None
    centre, factor = _centre(points.block(_spaced(n)))
    if factor > _LARGEST_FACTOR:
        return None
    full = np.zeros((n, -(-d // 8) * 8), np.float32)

    def convert(span: slice) -> None:
        _centred(points.block(span), centre, factor, full[span, :d])

    map_tasks(convert, spans(n, _ENTRIES // d), points.threads)
    assert points.backend.shortcuts is not None
    steps = points.backend.shortcuts.screen.simd.PAIR_PRODUCT_STEPS
    by_screen, by_blas = steps * d, 2 * d + _OF_SELECTING
    unprojected = d <= _LONGEST and 8 * n * d <= room and by_screen < by_blas
    projected = choose_projection(full, width, by_screen if unprojected else 2 * d, steps)
    return Screen(points, full, factor, projected) if projected or unprojected else None


def improve(points: Points, index: Host, lists: Lists, key: np.uint64) -> bool:
    """Offer all pairs of some rows to their lists of exact lengths, if it can. Say if it did."""
    fits = 2 * len(index) * points.row_bytes <= points.backend.memory // points.threads
    if not (can_screen(points) and fits and points.d <= _LONGEST):
        return False
    assert points.backend.shortcuts is not None
    kernels, block = points.backend.shortcuts.screen, points.block(index)
    centre, factor = _centre(block[_spaced(len(block))])
    if factor > _LARGEST_FACTOR:
        return False
    _centred(block, centre, factor, values := np.empty(block.shape, np.float32))
    rounding = _Rounding(values)
    rows = rounding.of(np.arange(len(block)), lists.rows, lists.groups, kernels.PANEL, 1)
    rule = Rule(rounding.scale * factor, 0.0, rounding.error, 0.0, 1.0)
    kernels.improve_block(rows, block, lists.lengths, lists.ids, points.metric.rooted, rule, key)
    return True
