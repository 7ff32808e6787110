"""One pass over tiles that keeps each row's least entries, and nothing else."""

import threading
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from gpuwedge._backends.protocol import Backend, Side
from gpuwedge._core.arrays import Host, Index, count, narrow, spans
from gpuwedge._core.progress import progress_bar
from gpuwedge._core.threads import checkpoint, run_tasks
from gpuwedge._distances.tiles import Tiles, tile_edge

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
    own = blocks(rows, height, width)
    others = own if rows is columns else blocks(columns, length, width if both else None)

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
        step = max(1, min(_TILES_PER_TASK, len(own) * len(others) // (16 * tiles.threads)))
        for offset in range(0, len(others), step):
            for a, block in enumerate(own):
                start = offset + a if others is own else offset
                if start < len(others):
                    yield block, others[start : start + step][:: -1 if a % 2 else 1]

    total = len(rows.ids) * len(columns.ids)
    if others is own:
        total = (total + sum(block.size**2 for block in own)) // 2
    with progress_bar(progress, "distances", total) as advance:
        for done in run_tasks(work, tasks(), tiles.threads):
            advance(done)
    return [block.side for block in (own + others if both and others is not own else own)]
