"""Cutting the rows into blocks of rows that lie close together, at random.

The cuts are made in a *sketch*: up to 63 coordinates for each row, which come from its distances
to 64 random rows. So they work under any metric, and never read the data again. A set of rows
is cut by two k-means steps on a sample of it, and each cell that is still too large is cut again.

Coordinates are whole numbers whose products float64 holds, so all machines cut alike. Rows are
picked by random words, never by their place, so that the blocks know nothing of the labels.
"""

from dataclasses import dataclass

import numpy as np

from gpuwedge._core.arrays import Host, groups_of, spans
from gpuwedge._core.splitmix import shuffled, word
from gpuwedge._core.threads import map_tasks
from gpuwedge._distances.landmarks import Embedding
from gpuwedge._distances.search import Search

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
