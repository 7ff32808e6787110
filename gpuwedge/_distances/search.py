"""What graph algorithms may ask about the observations, and the answers of one process."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np

from gpuwedge._backends.portable.neighbours import merge_entries
from gpuwedge._backends.protocol import Backend, Side, Term, TreeQuery
from gpuwedge._core.arrays import Array, Host, Index, is_foreign, namespace, positions, to_host
from gpuwedge._core.order import not_after
from gpuwedge._core.threads import run_tasks
from gpuwedge._distances.bounds import (
    AbsoluteBounds,
    Gaps,
    LowerBounds,
    has_absolute_bounds,
    has_gaps,
    has_lower_bounds,
)
from gpuwedge._distances.candidates import LAST_HASH, Candidates, Lists, exact_lists
from gpuwedge._distances.counts import CountTiles
from gpuwedge._distances.host import HostTiles
from gpuwedge._distances.metrics import Metric
from gpuwedge._distances.points import Points
from gpuwedge._distances.screen import Screen, improve, screen_of
from gpuwedge._distances.sparse import SparseBounds, SparsePoints
from gpuwedge._distances.tiles import (
    Converter,
    Nodes,
    Tiles,
    converted,
    gpu_matrix,
    host_matrix,
    top_k,
    unconverted,
)

_LONG_ROW = 256  # features from which finding mutual pairs costs less than summing them twice
# From so many dimensions the screen beats a k-d tree, until its pairs of tiles grow too many.
_SCREENED_FROM, _MOST_SCREENED = 5, 500_000
_STAYING_BYTES = 4  # for each row and landmark: its converted lengths, and a copy in another order
SPARE = 2
"""Listed beyond the neighbours that are needed, so that a bound's margin seldom hides the last."""


class Search(Protocol):
    """Observations with a metric and a tie-breaking key."""

    n: int
    key: np.uint64
    costly: bool
    """Each distance is so slow that none should be computed twice."""

    def nearest(
        self, rows: Host | None, width: int, groups: Host, tier: int, limits: Host | None = None
    ) -> Candidates:
        """List the nearest in other groups, of some rows or of all. See `Candidates`.

        A higher tier is slower, and its bounds are tighter. At tier 2 they are the lists' ends.
        ``limits`` has a length for every row. Its list and its bound may stop just beyond that.
        """

    def gaps(self, groups: Host) -> Host | None:
        """Return a length for each row within which no row of another group lies, if that is cheap.

        Groups count from 0. From one call to the next they may only merge.
        """

    def improve(self, lists: Lists, blocks: Sequence[Host]) -> None:
        """Let the rows within each block meet. A block is some of the lists' places, rising.

        Blocks share no row. Each list ends up with exactly the nearest that its row has ever met.
        """

    def matrix(self, budget: float = math.inf, stay: bool = False) -> Array:
        """Return all lengths. Beyond a ``budget`` of bytes, they are mapped to a file.

        ``stay``: they may stay on a GPU.
        """

    def among(self, rows: Host) -> Host:
        """Return the lengths among a few rows."""

    def to_landmarks(
        self, landmarks: Host, convert: Converter, stay: bool = False
    ) -> tuple[Array, ...]:
        """Convert each row's lengths to a few rows, a block of rows at a time.

        ``stay``: the results may stay on a GPU.
        """

    @property
    def report(self) -> Callable[[Array], Array]:
        """Converts lengths to the metric's own units. It may outlive the search."""


def prefers_tree(n: int, d: int) -> bool:
    """Tell whether a k-d tree beats tiles. The crossover was measured on Gaussian data."""
    return d <= 16 and n >= 48 * 3**d


def has_tree(metric: Metric, n: int, d: int) -> bool:
    """Tell whether a k-d tree can search under this metric, and should."""
    plain = metric.term <= Term.LARGEST and not (metric.relative or metric.of_sets)
    return plain and prefers_tree(n, d)


def _bounds_for(points: Points) -> list[Tiles]:
    """Return the tiers of lower bounds that a built-in metric has."""
    if isinstance(points, SparsePoints):
        return [SparseBounds(points)] if has_lower_bounds(points) else []
    if has_lower_bounds(points):
        return [LowerBounds(points, "float32"), LowerBounds(points, "float64")]
    return [AbsoluteBounds(points)] if has_absolute_bounds(points) else []


def _lengths_on_device(points: Points, lists: Side) -> Host:
    """Measure lists whose ids are places among the points. An empty entry gets any length."""
    second = cast(Array, lists.neighbours).clip(0)
    first = namespace(second).repeat(lists.ids, second.shape[1])
    return points.pair_lengths(first, second.ravel()).reshape(second.shape)


class LocalSearch:
    """A `Search` on one back end. ``bounds`` are for a metric that is not built in."""

    def __init__(
        self,
        exact: Points | HostTiles | CountTiles,
        n: int,
        report: Callable[[Array], Array],
        key: np.uint64,
        backend: Backend,
        progress: bool | None,
        costly: bool = False,
        bounds: Sequence[Tiles] = (),
    ) -> None:
        self.n, self.key, self.costly, self.exact = n, key, costly, exact
        self.report, self.backend, self._progress = report, backend, progress
        self._given_bounds = bounds
        self.on_host: Callable[[], LocalSearch] | None = None
        """Where this search is on a GPU: gives the same one on the host."""
        self._gaps: Gaps | None = None
        self._screens: list[Screen | None] = []  # the first search makes the one that all use

    @cached_property
    def _bounds(self) -> Sequence[Tiles]:
        return _bounds_for(self.exact) if isinstance(self.exact, Points) else self._given_bounds

    @property
    def _quickest(self) -> Tiles:
        """Of whole numbers, sparse or under an absolute term, the bounds are exact and quicker."""
        bounds = self._bounds[0] if self._bounds else None
        if isinstance(bounds, SparseBounds | AbsoluteBounds) and bounds.exact:
            return bounds
        return self.exact

    def matrix(self, budget: float = math.inf, stay: bool = False) -> Array:
        if stay and self.backend.is_gpu:
            return gpu_matrix(self.exact, self.n, self.backend, self._progress)
        everyone = slice(0, self.n)
        return host_matrix(self._quickest, everyone, everyone, self.backend, self._progress, budget)

    def _converted(
        self, rows: Index, few: Host, convert: Converter, *how: Any
    ) -> tuple[Array, ...]:
        tiles = self._quickest
        if tiles is self.exact:
            return converted(tiles, rows, few, convert, *how)
        return converted(tiles, rows, few, lambda a: convert(tiles.lengths(a)), *how)

    def among(self, rows: Host) -> Host:
        return self._converted(rows, rows, unconverted, self.backend, False)[0]

    def to_landmarks(
        self, landmarks: Host, convert: Converter, stay: bool = False
    ) -> tuple[Array, ...]:
        everyone, backend = slice(0, self.n), self.backend
        stay = stay and backend.reserve(_STAYING_BYTES * self.n * len(landmarks))
        return self._converted(everyone, landmarks, convert, backend, self._progress, stay)

    @cached_property
    def _tree(self) -> TreeQuery | None:
        points = self.exact
        if not isinstance(points, Points) or not has_tree(points.metric, points.n, points.d):
            return None
        if points.scaling.whole and (points.scaling.extent + 1) ** points.d < points.n / 256:
            return None  # a tree must visit every one of many duplicates
        if points.d >= _SCREENED_FROM and points.n <= _MOST_SCREENED and self._screen(1, 0):
            return None

        def coordinates() -> Host:
            return to_host(points.block(slice(0, self.n))).astype(np.float64, copy=False)

        return self.backend.tree(coordinates, points.metric.term, points.metric.rooted, self.key)

    def nearest(
        self, rows: Host | None, width: int, groups: Host, tier: int, limits: Host | None = None
    ) -> Candidates:
        everyone = np.arange(self.n, dtype=np.int32)
        if self._tree is not None:
            rows = everyone if rows is None else rows
            return exact_lists(*self._tree(rows, width, groups, self._progress), self.key)
        columns = Nodes(slice(0, self.n), everyone, groups)
        many = rows is None or len(rows) >= self.n // 16
        if many and self._screen(width, tier) is None and (np.diff(groups) < 0).any():
            order = np.argsort(groups, kind="stable").astype(np.int32)  # whole tiles then drop out
            columns = Nodes(order, order, groups[order])
        if rows is None:
            return self.between(columns, columns, width, tier, reused=True, limits=limits)
        rows = rows[np.argsort(groups[rows], kind="stable")].astype(np.int32)
        return self.between(
            Nodes(rows, rows, groups[rows]), columns, width, tier, reused=True, limits=limits
        )

    def gaps(self, groups: Host) -> Host | None:
        points = self._dense_points
        if self._gaps is None and points is not None and self._tree is None:
            self._gaps = Gaps(points, groups) if has_gaps(points, int(groups.max()) + 1) else None
        return None if self._gaps is None else self._gaps.to_other_groups(groups)

    def between(
        self,
        rows: Nodes,
        columns: Nodes,
        width: int,
        tier: int,
        both: bool = False,
        reused: bool = False,
        limits: Host | None = None,
    ) -> Candidates:
        """List for ``rows`` their nearest ``columns``; with ``both``, the reverse as well."""
        if (screen := self._screen(width, tier)) is not None:
            owners, ids, *bounds = screen.least(
                rows, columns, width, both, limits, self.key, self._progress
            )
            return Candidates(owners, self._lengths(owners, ids, rows, columns), ids, *bounds)
        tiles = self._tiles(tier, len(rows.ids), reused)
        return self._candidates(tiles, rows, columns, width, both, self._progress)

    @property
    def _dense_points(self) -> Points | None:
        points = self.exact
        return (
            points if isinstance(points, Points) and not isinstance(points, SparsePoints) else None
        )

    def _screen(self, width: int, tier: int) -> Screen | None:
        """Return the screen, where it can stand for the first tier."""
        if tier or (points := self._dense_points) is None:
            return None
        self._screens = self._screens or [screen_of(points, width)]
        return self._screens[0]

    def _candidates(
        self,
        tiles: Tiles,
        rows: Nodes,
        columns: Nodes,
        width: int,
        both: bool,
        progress: bool | None,
    ) -> Candidates:
        blocks = top_k(tiles, rows, columns, width, both, self.key, self.backend, progress)
        ids = np.concatenate([to_host(block.neighbours) for block in blocks])
        sides = [rows, columns] if len(ids) > len(rows.ids) else [rows]
        owners, kept = np.concatenate([side.ids for side in sides]), width if tiles.exact else 1
        values = np.concatenate([to_host(cast(Array, block.values)[:, :kept]) for block in blocks])
        candidates = exact_lists(owners, tiles.lengths(values), ids, self.key)
        if tiles.exact:
            return candidates
        # Only at zero does the order of the bounds' ties say anything about the lengths'.
        candidates.bound_hash[candidates.bound > 0] = LAST_HASH
        points = self.exact
        by_place = all((side.ids == positions(side.index)).all() for side in (rows, columns))
        if not (isinstance(points, Points) and points.takes_pairs_on_device and by_place):
            return candidates._replace(lengths=self._lengths(owners, ids, rows, columns))
        lengths = np.concatenate([_lengths_on_device(points, block) for block in blocks])
        lengths[ids < 0] = np.inf
        return candidates._replace(lengths=lengths)

    def _lengths(self, owners: Host, ids: Host, rows: Nodes, columns: Nodes) -> Host:
        """Return the exact length of each entry of some lists."""
        place = np.empty(max(int(rows.ids.max()), int(columns.ids.max())) + 1, np.int32)
        for side in (rows, columns):
            place[side.ids] = positions(side.index)
        listed = ids >= 0
        first = np.repeat(place[owners], listed.sum(axis=1))
        lengths = np.full(ids.shape, np.inf)
        lengths[listed] = self._pair_lengths(first, place[ids[listed]])
        return lengths

    def improve(self, lists: Lists, blocks: Sequence[Host], in_order: bool = False) -> None:
        """``in_order``: the lists belong to this search's rows in turn, whatever their numbers."""
        if self.on_host is not None:  # blocks are too small to keep a GPU busy
            self.on_host().improve(lists, blocks, in_order)
            return

        def meet(block: Host) -> None:
            block_lists = lists.take(block)
            self._meet(block_lists, block if in_order else block_lists.rows)
            lists.put(block, block_lists)

        for _ in run_tasks(meet, blocks, self.exact.threads):
            pass

    def _meet(self, lists: Lists, index: Host) -> None:
        """Offer all pairs of some rows to their lists."""
        points = self._dense_points
        if points is not None and improve(points, index, lists, self.key):
            return
        everyone = rows = Nodes(index, lists.rows, lists.groups)
        waiting, width = np.arange(len(index)), lists.ids.shape[1] + SPARE
        for tiles in [*self._bounds, self.exact]:
            candidates = self._candidates(tiles, rows, everyone, width, False, False).of(rows.ids)
            owner, slot = np.nonzero(candidates.ids >= 0)
            entries = waiting[owner], candidates.lengths[owner, slot], candidates.ids[owner, slot]
            merge_entries(lists.lengths, lists.ids, lists.rows, *entries, self.key)
            ends = exact_lists(lists.rows, lists.lengths, lists.ids, self.key).take(waiting)
            waiting = waiting[
                ~not_after(ends.bound, ends.bound_hash, candidates.bound, candidates.bound_hash)
            ]
            if not waiting.size:
                return
            rows = Nodes(index[waiting], lists.rows[waiting], lists.groups[waiting])

    def _tiles(self, tier: int, rows: int, reused: bool) -> Tiles:
        """Return the tiles of a tier, or of a tighter one. There is room to prepare only one."""
        if tier >= len(self._bounds):
            return self.exact
        bounds, other = self._bounds[tier], self._bounds[tier - 1]
        if not (isinstance(bounds, LowerBounds) and isinstance(other, LowerBounds)):
            return bounds
        if tier == 0 and other.holds_matrix:
            return other
        if other.holds_matrix and 4 * rows < self.n:
            return bounds
        other.release()
        if reused or rows > self.backend.tile_edge:
            bounds.prepare(reused, self._progress)
        return bounds

    def _pair_lengths(self, first: Host, second: Host) -> Host:
        points = self.exact
        if not isinstance(points, Points) or points.d < _LONG_ROW:
            return points.pair_lengths(first, second)
        codes = np.minimum(first, second).astype(np.int64) * self.n + np.maximum(first, second)
        codes, inverse = np.unique(codes, return_inverse=True)
        return points.pair_lengths(*np.divmod(codes, self.n))[inverse]


def matrix_search(
    lengths: Array, key: np.uint64, backend: Backend, report: Callable[[Array], Array]
) -> LocalSearch:
    """Search lengths that are computed already, where they are."""
    backend = backend if is_foreign(lengths) else backend.host
    tiles = HostTiles(lambda rows, columns: lengths[rows][:, columns], backend.threads)
    return LocalSearch(tiles, len(lengths), report, key, backend, False)
