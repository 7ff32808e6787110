"""The screen's kernels: int16 products that are compared with bars as they leave the registers.

Layout
------
Two neighbouring int16 coordinates are one int32 *pair*. `Rounded.pairs` has each row's pairs in
turn. `Rounded.panels` has their negatives for `PANEL` rows at a time, pair by pair, so that one
vector holds one pair of each. One instruction then multiplies it by a pair of another row.

Each row has a *bar*. Two rows are a *hit* if half their squared distance is at most the larger of
their bars. Nothing is rounded here, and no such half leaves int32: see `_distances.screen`.
"""

from typing import Any

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.distances import SQUARE, exact_sum, new_tail
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.cpu.lists import offer
from gpuwedge._backends.cpu.splitmix import pair_hash
from gpuwedge._backends.protocol import TILE, Least, Rounded, Rule
from gpuwedge._core.arrays import Host, read_only

PANEL = simd.REGISTER_BYTES // 2  # two registers of int32
_MASK = np.dtype(f"u{PANEL // 8}")
_HEIGHT = 6  # rows that meet a panel at a time: their sums fill 12 registers
_LONG_LIST = 100  # entries from which a heap costs less than sliding them all
_LARGEST = 2**31 - 1
_NOT_SUBNORMAL = 2**20  # added to a value's bits, so that its key is a normal float64
_load, _splat = simd.loader(PANEL), simd.splatter(PANEL)


def scratch(steps: int) -> tuple[Host, Host, Host, Host]:
    """Return room for a strip's halves, for its masks as such and as words, and for a direction."""
    masks = np.zeros(TILE, _MASK)
    halves = simd.aligned(TILE * PANEL // 2).view(np.int32)
    return halves, masks, masks.view(np.uint64), np.empty(steps, np.int32)


@inline
def _strip(
    rows: Rounded, top: int, columns: Rounded, left: int, bars: Host, theirs: Host, room: Any
) -> None:
    """Write half the squared distances from a tile's rows to one panel, and masks of the hits."""
    close_pairs, masks = room[0], room[1]
    pairs, panels, steps = rows.pairs, columns.panels, rows.pairs.shape[1]
    halves, their_bars = _load(columns.halves, left), _load(theirs, left)
    flat, height = rows.halves, min(TILE, rows.size - top)
    masks[height:] = 0
    for r in range(0, height, _HEIGHT):
        at, row_place = (top + r) * steps, np.uint64(top + r)
        a = b = c = d = e = f = halves
        for step in range(steps):
            panel = _load(panels, left * steps + step * PANEL)
            a = a + simd.pair_products(panel, _splat(simd.item(pairs, at + step)))
            b = b + simd.pair_products(panel, _splat(simd.item(pairs, at + steps + step)))
            c = c + simd.pair_products(panel, _splat(simd.item(pairs, at + 2 * steps + step)))
            d = d + simd.pair_products(panel, _splat(simd.item(pairs, at + 3 * steps + step)))
            e = e + simd.pair_products(panel, _splat(simd.item(pairs, at + 4 * steps + step)))
            f = f + simd.pair_products(panel, _splat(simd.item(pairs, at + 5 * steps + step)))
        _compare(a, their_bars, flat, bars, row_place, r, 0, close_pairs, masks)
        _compare(b, their_bars, flat, bars, row_place, r, 1, close_pairs, masks)
        _compare(c, their_bars, flat, bars, row_place, r, 2, close_pairs, masks)
        _compare(d, their_bars, flat, bars, row_place, r, 3, close_pairs, masks)
        _compare(e, their_bars, flat, bars, row_place, r, 4, close_pairs, masks)
        _compare(f, their_bars, flat, bars, row_place, r, 5, close_pairs, masks)


@inline
def _compare(
    sums: Any,
    their_bars: Any,
    halves: Host,
    bars: Host,
    row_number: int,
    r: int,
    plus: int,
    close_pairs: Host,
    masks: Host,
) -> None:
    """The panels are negated, so ``sums`` lacks only the row's own half."""
    row = row_number + np.uint64(plus)
    half = sums + halves[row]
    simd.store(close_pairs, (r + plus) * PANEL, half)
    masks[np.uint64(r + plus)] = simd.at_most(half, simd.larger(their_bars, _splat(bars[row])))


@inline
def _extent(side: Rounded, top: int, direction: Host, sign: int) -> int:
    """Return the largest product of a tile's rows with a direction, or with its opposite."""
    steps, largest = len(direction), -_LARGEST
    for left in range(top, top + TILE, PANEL):
        sums = _splat(np.int32(0))
        for step in range(steps):
            panel = _load(side.panels, left * steps + step * PANEL)
            sums = sums + simd.pair_products(panel, _splat(simd.item(direction, step)))
        largest = max(largest, simd.fold_max(sums * -sign))
    return largest


@inline
def _are_apart(rows: Rounded, a: int, columns: Rounded, b: int, bar: int, direction: Host) -> bool:
    """Tell whether two tiles' projections on the line through their centres rule out every hit."""
    squares = 0
    for step in range(len(direction)):
        row_centre, other = rows.centres[a, step], columns.centres[b, step]
        low = (np.int64(np.int16(other)) - np.int16(row_centre)) >> 1  # halved, so that it fits
        high = ((other >> 16) - (row_centre >> 16)) >> 1
        direction[step], squares = high << 16 | low & 0xFFFF, squares + low * low + high * high
    if 2 * squares <= bar:
        return False
    gap = -float(_extent(columns, b * TILE, direction, -1)) - _extent(rows, a * TILE, direction, 1)
    return gap > 0 and gap * gap > 2.000001 * (bar + 2.0) * squares


@inline
def _largest_bar(bars: Host, top: int) -> int:
    largest = _load(bars, top)
    for left in range(top + PANEL, top + TILE, PANEL):
        largest = simd.larger(largest, _load(bars, left))
    return simd.fold_max(largest)


@inline
def _bar(length: float, rule: Rule) -> int:
    """Return the bar that lets every pair up to this length through."""
    units = length * rule.scale + rule.error
    return np.int64(min(0.500001 * units * units + 1, _LARGEST))  # type: ignore[return-value]


@inline
def _squares(full: Host, i: int, j: int) -> float:
    """Sum the squared differences of two rows in float32. They are padded to whole vectors."""
    d, lanes = full.shape[1], simd.splat32(np.float32(0))
    for f in range(0, d - 31, 32):
        difference = simd.load32(full, i * d + f) - simd.load32(full, j * d + f)
        lanes = lanes + difference * difference
    rest = simd.splat8(np.float32(0))
    for f in range(d - d % 32, d, 8):
        last = simd.load8(full, i * d + f) - simd.load8(full, j * d + f)
        rest = rest + last * last
    return simd.fold_sum(lanes) + simd.fold_sum(rest)


@inline
def _slide(keys: Host, ids: Host, start: int, key: float, other: int) -> None:
    """Put an entry in a falling list, with no branch. The entries before it move up."""
    new_key, new_id = simd.splat8(key), simd.splat8(other)
    for at in range(start, start + keys.shape[1] - 1, 8):
        entries, after = simd.load8(keys, at), simd.load8(keys, at + 1)
        kept = simd.where_above(entries, new_key, new_id, simd.load8(ids, at))
        simd.store(ids, at, simd.where_above(after, new_key, simd.load8(ids, at + 1), kept))
        simd.store(
            keys, at, simd.larger(after, simd.where_above(entries, new_key, new_key, entries))
        )


@inline
def _sift(keys: Host, ids: Host, row: int, key: float, other: int) -> None:
    """Put an entry in place of a max-heap's root. The zeros that follow the heap stay put."""
    hole, child = 0, 1
    while child < keys.shape[1] - 1:
        child += keys[row, np.uint64(child + 1)] > keys[row, np.uint64(child)]
        if keys[row, np.uint64(child)] <= key:
            break
        keys[row, hole], ids[row, hole] = keys[row, np.uint64(child)], ids[row, np.uint64(child)]
        hole, child = child, 2 * child + 1
    keys[row, hole], ids[row, hole] = key, other


@inline
def _insert(least: Least, row: int, key: float, other: int, rule: Rule) -> None:
    """Put an entry in a list, if it belongs there, and lower the row's bar."""
    keys, start = least.keys, row * least.keys.shape[1]
    if key < simd.item(keys, start):
        if keys.shape[1] < _LONG_LIST:
            _slide(keys, least.ids, start, key, other)
        else:
            _sift(keys, least.ids, row, key, other)
        bits = np.int32((np.float64(simd.item(keys, start)).view(np.int64) >> 32) - _NOT_SUBNORMAL)
        least.bars[np.uint64(row)] = _bar(
            np.sqrt(np.float64(np.int32(bits).view(np.float32))), rule
        )


def new_least(limits: Host, width: int, rule: Rule) -> Least:
    """Return empty lists that take values below some float32 limits. A width of 0 takes none."""
    size, stride = len(limits), -(-width // 8) * 8 + 1
    keys, bars = np.zeros((size, stride)), np.full(-(-size // TILE) * TILE, -_LARGEST, np.int32)
    if width:
        bits = limits.view(np.int32).astype(np.int64) + _NOT_SUBNORMAL
        keys.view(np.int64)[:, :width] = bits[:, None] << 32
        units = np.sqrt(limits, dtype=np.float64) * rule.scale + rule.error
        bars[:size] = np.minimum(0.500001 * units * units + 1, _LARGEST)
    return Least(keys, np.full((size, stride), -1, np.int32), bars)


def last_entries(least: Least) -> tuple[Host, Host]:
    """Return the value of each list's last entry, and the leading 32 bits of its hash."""
    bits = least.keys[:, 0].copy().view(np.uint64)
    values = ((bits >> np.uint64(32)) - np.uint64(_NOT_SUBNORMAL)).astype(np.uint32)
    return values.view(np.float32), bits << np.uint64(32)


@kernel
def scan(
    tiles: Host,
    rows: Rounded,
    row_lists: Least,
    columns: Rounded,
    theirs: Least,
    mirrored: bool,
    full: Host,
    rule: Rule,
    key: np.uint64,
    room: Any,
) -> None:
    """Offer the hits of some tiles to both sides' lists. ``mirrored``: the sides are the same.

    A list's key is a float32 value in the upper half of a word, and the pair's hash in the lower.
    """
    close_pairs, words, direction = room[0], room[2], room[3]
    for tile in range(len(tiles)):
        a, b = tiles[tile, 0], tiles[tile, 1]
        if rows.tile_groups[a] >= 0 and rows.tile_groups[a] == columns.tile_groups[b]:
            continue
        bar = max(_largest_bar(row_lists.bars, a * TILE), _largest_bar(theirs.bars, b * TILE))
        if _are_apart(rows, a, columns, b, bar, direction):
            continue
        for left in range(b * TILE, min(b * TILE + TILE, columns.size), PANEL):
            _strip(rows, a * TILE, columns, left, row_lists.bars, theirs.bars, room)
            for word in range(len(words)):
                hits = words[word]
                while hits:
                    at = np.uint64(64 * word) + simd.lowest_bit(hits)
                    hits &= hits - np.uint64(1)
                    i = np.uint64(a * TILE) + at // np.uint64(PANEL)
                    j = np.uint64(left) + at % np.uint64(PANEL)
                    half = close_pairs[at]
                    beyond = i >= np.uint64(rows.size) or j >= np.uint64(columns.size)
                    if beyond or (mirrored and j <= i) or rows.groups[i] == columns.groups[j]:
                        continue
                    for_row, for_column = half <= row_lists.bars[i], half <= theirs.bars[j]
                    if not (for_row or for_column):  # a bar has fallen since
                        continue
                    if half >= rule.trusted and not (rows.shrunk[i] or columns.shrunk[j]):
                        value = 2.0 * half
                        if rule.error:
                            value = (np.sqrt(value) - rule.error) ** 2
                        value *= rule.unit
                    else:
                        value = _squares(full, rows.places[i], columns.places[j]) * rule.kept
                    first, second = rows.ids[i], columns.ids[j]
                    bits = np.int64(np.float32(value).view(np.int32) + _NOT_SUBNORMAL) << 32
                    bits |= np.int64(pair_hash(key, first, second) >> np.uint64(32))
                    entry = np.int64(bits).view(np.float64)
                    if for_row:
                        _insert(row_lists, np.int64(i), entry, second, rule)
                    if for_column:
                        _insert(theirs, np.int64(j), entry, first, rule)


@inline
def _holds(lists: Host, row: int, other: int) -> bool:
    any_close = False
    for at in range(lists.shape[1]):
        any_close |= lists[row, at] == other
    return any_close


@kernel
def _improve(
    rows: Rounded,
    points: Host,
    lengths: Host,
    lists: Host,
    rooted: bool,
    rule: Rule,
    tail: Host,
    key: np.uint64,
    room: Any,
) -> None:
    """Offer all pairs of a block to its heaps of exact lengths. Only hits are summed exactly."""
    close_pairs, words, ids = room[0], room[2], rows.ids
    bars = np.full(len(rows.halves), -_LARGEST, np.int32)
    for i in range(rows.size):
        bars[i] = _bar(lengths[i, 0] if rooted else np.sqrt(lengths[i, 0]), rule)
    for top in range(0, rows.size, TILE):
        for left in range(top, rows.size, PANEL):
            _strip(rows, top, rows, left, bars, bars, room)
            for word in range(len(words)):
                hits = words[word]
                while hits:
                    at = np.uint64(64 * word) + simd.lowest_bit(hits)
                    hits &= hits - np.uint64(1)
                    i = np.uint64(top) + at // np.uint64(PANEL)
                    j = np.uint64(left) + at % np.uint64(PANEL)
                    if j <= i or j >= np.uint64(rows.size) or rows.groups[i] == rows.groups[j]:
                        continue
                    if close_pairs[at] > max(bars[i], bars[j]):
                        continue
                    if _holds(lists, i, ids[j]) or _holds(lists, j, ids[i]):
                        continue  # they have met before, and both were offered the pair then
                    total = exact_sum(points, np.int64(i), points, np.int64(j), SQUARE, tail)
                    length = np.sqrt(total) if rooted else total
                    for one, other in ((i, j), (j, i)):
                        if length <= lengths[one, 0]:
                            offer(lengths, lists, one, ids[one], length, ids[other], key)
                            last = lengths[one, 0]
                            bars[one] = _bar(last if rooted else np.sqrt(last), rule)


def improve_block(
    rows: Rounded, points: Host, lengths: Host, ids: Host, rooted: bool, rule: Rule, key: np.uint64
) -> None:
    """Run `_improve` on one block."""
    tail, room = new_tail(points.shape[1]), scratch(rows.pairs.shape[1])
    _improve(
        rows, read_only(np.ascontiguousarray(points)), lengths, ids, rooted, rule, tail, key, room
    )
