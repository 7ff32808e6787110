"""Distances a tile at a time, and one pass over them that keeps each row's least entries."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, is_dataclass
from typing import Protocol

import numpy as np

from gpuwedge._backends.protocol import Backend, Side
from gpuwedge._core.arrays import (
    Array,
    Host,
    Index,
    count,
    moved,
    namespace,
    narrow,
    spans,
    to_host,
)
from gpuwedge._core.files import roomy_empty
from gpuwedge._core.messages import progress_bar
from gpuwedge._core.threads import checkpoint, run_tasks

_LEAST_EDGE = 16
_LEAST_SHARE = 128  # a product of fewer rows is slow
_BYTES_PER_ENTRY = 32  # a float64 tile and its temporaries

Strip = Callable[[Index], Array]
"""Returns the tile of some fixed rows with the given columns."""

Converter = Callable[[Array], tuple[Array, ...]]
"""Turns a block of lengths into some arrays, each with one entry or row for each of its rows.

One that is a dataclass also takes CuPy's arrays, once its own are `moved` to the GPU.
"""


class Tiles(Protocol):
    """One way to make tiles: of exact lengths, or of lower bounds."""

    dtype: str
    exact: bool
    """Entries order pairs just as their lengths do."""
    row_bytes: int
    """The scratch memory that each row and column of a tile needs."""
    threads: int
    """The tiles that may be made at once."""

    @property
    def prepared(self) -> bool:
        """Whether a slice of columns is at hand, at no cost in time or memory."""

    def strip(self, rows: Index) -> Strip:
        """Prepare the tiles of these rows, on the back end's device."""

    def lengths(self, entries: Host) -> Host:
        """Turn entries into lengths or, if not `exact`, into values below their lengths."""


def tile_edge(tiles: Tiles, backend: Backend) -> int:
    """Return the side of the tiles that the budget allows."""
    room = backend.memory // (2 * tiles.threads)
    most = min(math.isqrt(room // (2 * _BYTES_PER_ENTRY)), room // (4 * tiles.row_bytes))
    return min(backend.tile_edge, max(most, _LEAST_EDGE if tiles.row_bytes < 2**20 else 1))


def fill(
    write: Callable[[slice, slice, Array], None],
    tiles: Tiles,
    rows: slice,
    columns: slice,
    backend: Backend,
    progress: bool | None,
) -> None:
    """Pass all tiles to ``write``, placed relative to the first row and column."""
    share = -(-max(count(rows), count(columns)) // tiles.threads)  # few long rows are much work too
    edge = min(tile_edge(tiles, backend), max(share, _LEAST_SHARE))
    mirrored = rows == columns

    def make(task: tuple[slice, slice]) -> int:
        a, b = task
        tile = tiles.strip(narrow(rows, a))(narrow(columns, b))
        write(a, b, tile)
        if mirrored and a != b:
            write(b, a, tile.T)
            return 2 * count(a) * count(b)
        return count(a) * count(b)

    tasks = (
        (a, b)
        for a in spans(count(rows), edge)
        for b in spans(count(columns), edge)
        if not mirrored or b.start >= a.start
    )
    with progress_bar(progress, "distances", count(rows) * count(columns)) as advance:
        for done in run_tasks(make, tasks, tiles.threads):
            advance(done)


def host_matrix(
    tiles: Tiles,
    rows: slice,
    columns: slice,
    backend: Backend,
    progress: bool | None,
    budget: float = math.inf,
) -> Host:
    """Return exact tiles as one matrix on the host. Beyond the ``budget``, it is in a file."""
    shape = count(rows), count(columns)
    out = np.empty(shape) if budget == math.inf else roomy_empty(shape, np.float64, budget)

    def write(a: slice, b: slice, tile: Array) -> None:
        out[a, b] = tiles.lengths(to_host(tile))

    fill(write, tiles, rows, columns, backend, progress)
    return out


def gpu_matrix(tiles: Tiles, n: int, backend: Backend, progress: bool | None) -> Array:
    """Return the lengths among n rows as one matrix, which stays on the GPU."""
    out = namespace(backend.put(np.empty(0))).empty((n, n))

    def write(a: slice, b: slice, tile: Array) -> None:
        out[a, b] = tile

    fill(write, tiles, slice(0, n), slice(0, n), backend, progress)
    return out


def unconverted(lengths: Host) -> tuple[Host]:
    """The `Converter` that keeps the lengths."""
    return (lengths,)


def stacked(pieces: Iterable[tuple[slice, tuple[Host, ...]]], size: int) -> tuple[Host, ...]:
    """Put together the converted blocks of so many rows, which may come in any order."""
    wholes: list[Host] = []
    for span, parts in pieces:
        wholes = wholes or [namespace(a).empty((size, *a.shape[1:]), dtype=a.dtype) for a in parts]
        for whole, part in zip(wholes, parts, strict=True):
            whole[span] = part
    return tuple(wholes)


def converted(
    tiles: Tiles,
    rows: Index,
    columns: Index,
    convert: Converter,
    backend: Backend,
    progress: bool | None,
    stay: bool = False,
) -> tuple[Array, ...]:
    """Convert the lengths from many rows to a few columns, without holding them all."""
    on_gpu = backend.is_gpu and is_dataclass(convert)
    convert = moved(convert, backend.put) if on_gpu else convert
    edge = tile_edge(tiles, backend)
    height = edge * max(1, edge // (2 * count(columns))) if tiles.row_bytes < 2**13 else edge

    def make(span: slice) -> tuple[slice, tuple[Host, ...]]:
        strip = tiles.strip(narrow(rows, span))
        parts = [strip(narrow(columns, part)) for part in spans(count(columns), edge)]
        if not on_gpu:
            return span, convert(np.ascontiguousarray(np.hstack(list(map(to_host, parts)))))
        converted_block = convert(np.hstack(parts))
        return span, converted_block if stay else tuple(map(to_host, converted_block))

    def pieces() -> Iterator[tuple[slice, tuple[Host, ...]]]:
        with progress_bar(progress, "landmarks", count(rows)) as advance:
            for piece in run_tasks(make, spans(count(rows), min(height, 2**14)), tiles.threads):
                advance(count(piece[0]))
                yield piece

    return stacked(pieces(), count(rows))


_TILES_PER_TASK = 32
_MOST_STRETCH = 8


@dataclass(frozen=True)
class Nodes:
    """Some rows, with the ids that break their ties and the groups within which none is listed."""

    index: Index
    ids: Host
    groups: Host


class _Block:
    """One side of many tiles."""

    def __init__(
        self, nodes: Nodes, span: slice, width: int | None, dtype: str, backend: Backend
    ) -> None:
        self.index = narrow(nodes.index, span)
        self.size = count(span)
        groups = nodes.groups[span]
        self.group = int(groups[0]) if (groups == groups[0]).all() else None
        self.lock = threading.Lock()
        self.bare = Side(backend.put(nodes.ids[span]), backend.put(groups), None, None)
        self.side = self.bare
        if width is not None:
            lists = backend.new_lists((self.size, width), dtype)
            self.side = Side(self.bare.ids, self.bare.groups, *lists)


def top_k(
    tiles: Tiles,
    rows: Nodes,
    columns: Nodes,
    width: int,
    both: bool,
    key: np.uint64,
    backend: Backend,
    progress: bool | None,
) -> list[Side]:
    """Return the ``width`` least entries of each row, block by block and on the device.

    Column 0 holds the greatest; short lists are padded with (inf, -1). With ``both``, the lists of
    the columns follow. Where ``rows is columns``, only the upper triangle is computed.
    """
    edge = tile_edge(tiles, backend)

    def blocks(nodes: Nodes, step: int, keep: int | None) -> list[_Block]:
        return [_Block(nodes, s, keep, tiles.dtype, backend) for s in spans(len(nodes.ids), step)]

    height, length = edge, edge
    if rows is not columns and not both and tiles.prepared:
        # Few rows: give each thread its own lists, and make up for it with longer tiles.
        height = min(edge, -(-len(rows.ids) // tiles.threads))
        length = edge * min(edge // height, _MOST_STRETCH)
    row_blocks = blocks(rows, height, width)
    others = row_blocks if rows is columns else blocks(columns, length, width if both else None)

    def work(task: tuple[_Block, list[_Block]]) -> int:
        block, partners = task
        wanted = [other for other in partners if block.group is None or other.group != block.group]
        if wanted:
            strip = tiles.strip(block.index)
            for other in wanted:
                checkpoint()
                tile = strip(other.index)
                side = other.bare if other is block else other.side
                # Locks are always taken row first, and a row never comes after its column.
                with block.lock, nullcontext() if side.values is None else other.lock:
                    backend.select(tile, block.side, side, key)
        return sum(block.size * other.size for other in partners)

    def tasks() -> Iterator[tuple[_Block, list[_Block]]]:
        # Band by band. Neighbouring tasks walk in opposite directions, so they seldom wait.
        step = max(1, min(_TILES_PER_TASK, len(row_blocks) * len(others) // (16 * tiles.threads)))
        for offset in range(0, len(others), step):
            for a, block in enumerate(row_blocks):
                start = offset + a if others is row_blocks else offset
                if start < len(others):
                    yield block, others[start : start + step][:: -1 if a % 2 else 1]

    total = len(rows.ids) * len(columns.ids)
    if others is row_blocks:
        total = (total + sum(block.size**2 for block in row_blocks)) // 2
    with progress_bar(progress, "distances", total) as advance:
        for done in run_tasks(work, tasks(), tiles.threads):
            advance(done)
    return [
        block.side
        for block in (row_blocks + others if both and others is not row_blocks else row_blocks)
    ]
