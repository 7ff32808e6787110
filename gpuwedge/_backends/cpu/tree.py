"""A k-d tree for few dimensions.

Unlike SciPy's, it skips whole subtrees of the asking row's own group, and it ranks by the exact
distance and the pair hash. The tree is complete: node t has children 2t and 2t + 1, the root is 1,
and all leaves have one size, because a few points are repeated under the id -1.
"""

import numpy as np

from gpuwedge._backends.cpu.distances import LARGEST, SQUARE, exact_sum, new_tail
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.cpu.lists import offer
from gpuwedge._backends.protocol import Term
from gpuwedge._core.arrays import Host, count, spans
from gpuwedge._core.messages import progress_bar
from gpuwedge._core.threads import run_tasks

_LEAF = 24
_SLACK = 1 + 2.0**-40  # far above what the order of a short sum, or a square root, can change


@inline
def _grow(total: float, gap: float, term: int) -> float:
    if term == SQUARE:
        return total + gap * gap
    return max(total, abs(gap)) if term == LARGEST else total + abs(gap)


@inline
def _to_box(points: Host, place: int, boxes: Host, node: int, term: int) -> float:
    total = 0.0
    for f in range(points.shape[1]):
        x = points[place, f]
        total = _grow(total, max(boxes[node, 0, f] - x, x - boxes[node, 1, f], 0.0), term)
    return total


@kernel
def _query(
    points: Host,
    ids: Host,
    boxes: Host,
    groups: Host,
    places: Host,
    term: int,
    rooted: bool,
    key: np.uint64,
    tail: Host,
    values: Host,
    lists: Host,
) -> None:
    """Search for the points at ``places``. ``groups`` is by node (-1 if mixed), then by place."""
    nodes = len(boxes)
    leaf = len(points) // (nodes // 2)
    stack, gaps = np.empty(64, np.int64), np.empty(64)
    for slot in range(len(places)):
        place = places[slot]
        group, bar = groups[nodes + place], np.inf
        stack[0], gaps[0], top = 1, 0.0, 1
        while top:
            top -= 1
            node = stack[top]
            if gaps[top] > bar or groups[node] == group:
                continue
            if 2 * node < nodes:
                a = _to_box(points, place, boxes, 2 * node, term)
                b = _to_box(points, place, boxes, 2 * node + 1, term)
                stack[top], gaps[top] = 2 * node + (a <= b), max(a, b)
                stack[top + 1], gaps[top + 1] = 2 * node + (a > b), min(a, b)
                top += 2
                continue
            for other in range((node - nodes // 2) * leaf, (node - nodes // 2 + 1) * leaf):
                total = 0.0
                for f in range(points.shape[1]):
                    total = _grow(total, points[place, f] - points[other, f], term)
                if total <= bar and ids[other] >= 0 and groups[nodes + other] != group:
                    if points.shape[1] > 2:  # two terms have only one order
                        total = exact_sum(points, place, points, other, term, tail)
                    value = np.sqrt(total) if rooted else total
                    if value <= values[slot, 0]:
                        offer(values, lists, slot, ids[place], value, ids[other], key)
                        bar = values[slot, 0] * (values[slot, 0] if rooted else 1.0) * _SLACK


class Tree:
    """Exact nearest neighbours among the rows of other groups."""

    def __init__(
        self, points: Host, term: Term, rooted: bool, key: np.uint64, threads: int
    ) -> None:
        self._settings = int(term), rooted, key
        self._threads = threads
        n, d = points.shape
        depth = ((n - 1) // _LEAF).bit_length()
        size = -(-n // 2**depth) << depth
        source = np.concatenate([np.arange(n), np.linspace(0, n - 1, size - n).astype(np.intp)])
        order = np.arange(size)
        columns = np.ascontiguousarray(points[source].T)
        self._boxes = np.zeros((2 << depth, 2, d))
        for level in range(depth + 1):
            nodes = 1 << level
            cells = columns.reshape(d, nodes, -1)
            low, high = cells.min(axis=2).T, cells.max(axis=2).T
            self._boxes[nodes : 2 * nodes] = np.stack([low, high], axis=1)
            if level < depth:
                along = cells[(high - low).argmax(axis=1), np.arange(nodes)]
                moves = np.argpartition(along, along.shape[1] // 2, axis=1)
                moves = (moves + np.arange(0, size, along.shape[1])[:, None]).ravel()
                columns, order = columns.take(moves, axis=1), order[moves]
        self._points = np.ascontiguousarray(columns.T)
        self._source = source[order]
        self._ids = np.where(order < n, order, -1).astype(np.int32)
        self._place = np.empty(size, np.int64)
        self._place[order] = np.arange(size)

    def __call__(
        self, rows: Host, width: int, groups: Host, progress: bool | None
    ) -> tuple[Host, Host, Host]:
        by_place = groups[self._source]
        leaves = by_place.reshape(len(self._boxes) // 2, -1)
        levels = [np.where((leaves == leaves[:, :1]).all(axis=1), leaves[:, 0], -1)]
        while len(last := levels[-1]) > 1:
            levels.append(np.where(last[::2] == last[1::2], last[::2], -1))
        labels = np.concatenate([[-1], *levels[::-1], by_place]).astype(np.int32)
        places = np.sort(self._place[rows])  # neighbouring queries walk the same nodes
        values, lists = np.empty((len(rows), width)), np.empty((len(rows), width), np.int32)

        def search(span: slice) -> int:
            values[span], lists[span] = np.inf, -1
            tree = self._points, self._ids, self._boxes, labels
            tail = new_tail(self._points.shape[1])
            _query(*tree, places[span], *self._settings, tail, values[span], lists[span])
            return count(span)

        with progress_bar(progress, "neighbours", len(rows)) as advance:
            for done in run_tasks(search, spans(len(rows), 16_384 // width), self._threads):
                advance(done)
        return self._ids[places], values, lists
