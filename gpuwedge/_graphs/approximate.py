"""Approximate k-NN graphs and k-MSTs, in near-linear time.

In each of a few *rounds*, the rows are cut into blocks, and the rows of each block meet. Every row
keeps the nearest that it has met. The k-MST is the k successive forests of those pairs, each joined
up into one tree. The graph is blind to the labels, so a test on it is as valid as on the exact one.

Cutting the rows into blocks that lie close together, at random
---------------------------------------------------------------
The cuts are made in a *sketch*: up to 63 coordinates for each row, which come from its distances
to 64 random rows. So they work under any metric, and never read the data again. A set of rows
is cut by two k-means steps on a sample of it, and each cell that is still too large is cut again.

Coordinates are whole numbers whose products float64 holds, so all machines cut alike. Rows are
picked by random words, never by their place, so that the blocks know nothing of the labels.
"""

from dataclasses import dataclass

import numpy as np

from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Host, groups_of, spans
from gpuwedge._core.messages import progress_bar
from gpuwedge._core.order import pair_hash, shuffled, sort_edges, word
from gpuwedge._core.threads import map_tasks
from gpuwedge._distances.candidates import Lists, exact_lists
from gpuwedge._distances.landmarks import Embedding
from gpuwedge._distances.search import Search
from gpuwedge._graphs.knn import neighbour_edges
from gpuwedge._graphs.known import Edges, KnownEdges

BLOCK = 1250
_ROUNDS = 8
_SETTLED = 0.7  # the share of lists that a round must change, for another to follow
_FEW_BLOCKS = 4  # up to which the exact graph costs no more
_MEMBERS = 4  # rows that stand for each component when a forest is joined up


def _sizes(kind: str, k: int) -> tuple[int, int]:
    """Return the length of the lists, and the size of the blocks."""
    width = k if kind == "knn" else 2 * k + 2
    return width, max(BLOCK, 16 * width)


def is_worthwhile(kind: str, k: int, n: int) -> bool:
    """Tell whether there are enough rows to gain from approximating."""
    return n > _FEW_BLOCKS * _sizes(kind, k)[1]


def _components(first: Host, second: Host, n: int) -> tuple[int, Host]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(first)), (first, second)), shape=(n, n))
    return connected_components(links, directed=False)


class Approximation:
    """One graph's sketch and random keys. ``squared`` is as for `sketch`."""

    def __init__(
        self, search: Search, kind: str, k: int, squared: bool, key: np.uint64, backend: Backend
    ) -> None:
        self._search, self._kind, self._k, self._backend = search, kind, k, backend.host
        self._width, self._size = _sizes(kind, k)
        self._key, self._keys_used = key, 0
        self._coordinates = sketch(search, squared, self._next_key())

    def _next_key(self) -> np.uint64:
        self._keys_used += 1
        return word(self._key, np.array([self._keys_used]))[0]

    def _blocks(self, coordinates: Host) -> list[Host]:
        return blocks_of(coordinates, self._size, self._next_key(), self._backend.threads)

    def _lists(self, progress: bool | None) -> Lists:
        everyone = np.arange(self._search.n)
        lists = Lists.empty(everyone, everyone, self._width)
        with progress_bar(progress, "rounds", _ROUNDS) as advance:
            for done in range(_ROUNDS):
                last = lists.ids[:, 0].copy()
                self._search.improve(lists, self._blocks(self._coordinates))
                settled = np.mean(lists.ids[:, 0] != last) < _SETTLED
                advance(_ROUNDS - done if settled else 1)
                if settled:
                    break
        return lists

    def edges(self, progress: bool | None) -> Edges:
        """Build the graph."""
        search, lists = self._search, self._lists(progress)
        if self._kind == "knn":
            return self._neighbours(lists)
        known = KnownEdges(search, self._backend)
        known.add(exact_lists(lists.rows, lists.lengths, lists.ids, search.key))
        del lists
        edges = known.forests(self._k)
        for layer in range(1, self._k + 1):
            if np.count_nonzero(edges.layers == layer) < search.n - 1:
                edges = self._joined_up(edges, layer)
        return edges

    def _neighbours(self, lists: Lists) -> Edges:
        def sort(span: slice) -> None:
            lengths, ids = lists.lengths[span], lists.ids[span]
            order = np.lexsort((pair_hash(self._search.key, lists.rows[span, None], ids), lengths))
            lengths[:], ids[:] = (np.take_along_axis(part, order, 1) for part in (lengths, ids))

        map_tasks(sort, spans(len(lists.rows), 2**13), self._backend.threads)
        return neighbour_edges(lists.ids, lists.lengths)

    def _sample(self, groups: Host, count: int, members: int) -> Host:
        """Return about so many rows of each component, at least one, and some rows at large."""
        chance = word(self._next_key(), np.arange(len(groups))) / 2.0**64
        least = np.ones(count)
        np.minimum.at(least, groups, chance)
        at_large = (members * count + self._size // 2) / len(groups)
        wanted = np.maximum(members / np.bincount(groups) + at_large, least)
        return np.flatnonzero(chance <= wanted[groups])

    def _joined_up(self, edges: Edges, layer: int) -> Edges:
        """Add edges to one layer until it spans all rows, or no pair is left that could."""
        search, n, in_layer = self._search, self._search.n, edges.layers == layer
        count, groups = _components(edges.first[in_layer], edges.second[in_layer], n)
        # Only an edge between this layer's components could be proposed a second time.
        leaving = groups[edges.first] != groups[edges.second]
        taken = np.sort(pair_hash(search.key, edges.first[leaving], edges.second[leaving]))
        parts, stalls = [edges[:4]], 0
        while count > 1:
            rows = self._sample(groups, count, _MEMBERS << 2 * stalls)
            lists = Lists.empty(rows, groups[rows], self._width << min(stalls, 3))
            exhaustive = stalls > 2 and len(rows) == n
            search.improve(
                lists, [np.arange(n)] if exhaustive else self._blocks(self._coordinates[rows])
            )
            owner, slot = np.nonzero(lists.ids >= 0)
            first, second, lengths = (
                lists.rows[owner],
                lists.ids[owner, slot],
                lists.lengths[owner, slot],
            )
            hashes = pair_hash(search.key, first, second)
            order = sort_edges(lengths, hashes.take)
            order = order[~np.isin(hashes[order], taken)]
            links = np.column_stack([groups[first[order]], groups[second[order]]])
            joins = np.flatnonzero(self._backend.forests(links, count, 1))
            if not joins.size and exhaustive:
                break
            new, stalls = order[joins], 0 if joins.size else stalls + 1
            parts.append(
                (first[new], second[new], lengths[new], np.full(len(new), layer, np.int32))
            )
            count, merged = _components(links[joins, 0], links[joins, 1], count)
            groups = merged[groups]
        return Edges(*map(np.concatenate, zip(*parts, strict=True)))


_LANDMARKS = 64
_TYPICAL, _LARGEST = 2.0**16, 2.0**22  # a typical distance in the sketch, and its limit
_MOST_CENTRES = 32
_SAMPLE = 24  # rows for each centre
_STEPS = 2
_DEEPEST = 16  # cuts after which the rest is cut blindly
_AT_ONCE = 1024  # rows that are assigned to centres at a time


@dataclass(frozen=True)
class _Sketcher:
    embedding: Embedding
    scale: float

    def __call__(self, lengths: Host) -> tuple[Host]:
        coordinates = np.rint(self.embedding(lengths) * self.scale)
        return (coordinates.clip(-_LARGEST, _LARGEST, out=coordinates).astype(np.float32),)


def sketch(search: Search, squared: bool, key: np.uint64) -> Host:
    """Return each row's coordinates. ``squared``: the lengths' squares are like sums of squares."""
    landmarks = shuffled(key, search.n)[:_LANDMARKS]
    embedding = Embedding.fit(search.among(landmarks), squared)
    scale = _TYPICAL / np.sqrt(np.median(embedding.anchor_lengths) or 1.0)
    used, embedding = embedding.pruned()
    return search.to_landmarks(landmarks[used], _Sketcher(embedding, scale))[0]


def _nearest(points: Host, centres: Host) -> Host:
    closeness = points.astype(np.float64, copy=False) @ centres.T
    closeness -= np.vecdot(centres, centres) / 2
    return closeness.argmax(axis=1)


def _centres(sample: Host, number: int) -> Host:
    centres = sample[:number]
    for _ in range(_STEPS):
        members = 1.0 * (_nearest(sample, centres) == np.arange(len(centres))[:, None])
        sizes = members.sum(axis=1)
        centres = np.rint((members @ sample)[sizes > 0] / sizes[sizes > 0, None])
    return centres


def _cut(
    coordinates: Host, rows: Host, size: int, key: np.uint64, threads: int, depth: int = 0
) -> list[Host]:
    if len(rows) <= size:
        return [rows]
    number = min(_MOST_CENTRES, -(-2 * len(rows) // size))
    keys = word(key, np.arange(number * (1 + _SAMPLE)))  # one for each cell, then the sample's
    sample = rows[keys[number:] % np.uint64(len(rows))]
    centres = _centres(coordinates[sample].astype(np.float64), number)
    if len(centres) == 1 or depth == _DEEPEST:  # as for many equal rows
        return np.array_split(rows[shuffled(keys[0], len(rows))], -(-len(rows) // size))

    def assign(span: slice) -> Host:
        pieces = (rows[span][part] for part in spans(span.stop - span.start, _AT_ONCE))
        return np.concatenate(
            [_nearest(coordinates.take(piece, axis=0), centres) for piece in pieces]
        )

    def cut_cell(cell: tuple[int, Host]) -> list[Host]:
        return _cut(coordinates, rows[cell[1]], size, keys[cell[0]], 1, depth + 1)

    cells = groups_of(np.concatenate(map_tasks(assign, spans(len(rows), 8 * _AT_ONCE), threads)))
    return [block for blocks in map_tasks(cut_cell, cells, threads) for block in blocks]


def blocks_of(coordinates: Host, size: int, key: np.uint64, threads: int) -> list[Host]:
    """Return sorted blocks of about ``size`` rows at most, and an eighth of that at least."""
    blocks: list[Host] = []
    for cell in _cut(coordinates, np.arange(len(coordinates), dtype=np.int32), size, key, threads):
        if blocks and min(len(blocks[-1]), len(cell)) < size // 8 and len(blocks[-1]) < size:
            cell = np.append(blocks.pop(), cell)
        blocks.append(cell)
    if len(blocks) > 1 and len(blocks[-1]) < size // 8:
        blocks[-2:] = [np.append(*blocks[-2:])]
    return [np.sort(block) for block in blocks]
