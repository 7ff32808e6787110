"""Integers summed by key, for nested graphs at once."""

from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host


def run_starts(keys: Host) -> Host:
    """Return where each run of equal keys begins."""
    new = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=new[1:])
    return np.flatnonzero(new)


def sum_by(keys: Host, values: Host | None = None) -> tuple[Host, Host]:
    """Return the distinct keys, and the sum of each one's positive values: by default, ones."""
    if keys.size and (top := int(keys.max())) < 2 * len(keys):
        if values is None:
            sums = np.bincount(keys)
        else:
            sums = np.zeros(top + 1, np.int64)
            np.add.at(sums, keys, values)
        distinct = np.flatnonzero(sums != 0)
        return distinct, sums[distinct]
    if values is None:
        keys = np.sort(keys.astype(np.int32) if keys.size and top < 2**31 else keys)
        starts = run_starts(keys)
        return keys[starts].astype(np.int64), np.diff(starts, append=len(keys))
    order = np.argsort(keys)
    starts = run_starts(keys[order])
    return keys[order[starts]], np.add.reduceat(values[order], starts)


class Cells(NamedTuple):
    """What each level adds to the number of times that (x, y) occurs, and to its square."""

    x: Host
    y: Host
    level: Host
    added: Host
    squared: Host

    @classmethod
    def of(cls, x: Host, y: Host, level: Host, y_limit: int, levels: int) -> "Cells":
        y_bits, level_bits = (y_limit - 1).bit_length(), (levels - 1).bit_length()
        codes, added = sum_by((x << y_bits | y) << level_bits | level)
        pair, before = codes >> level_bits, 0
        if levels > 1:
            before, starts = np.cumsum(added) - added, run_starts(pair)
            before -= np.repeat(before[starts], np.diff(starts, append=len(pair)))
        x, y, level = pair >> y_bits, pair & (2**y_bits - 1), codes & (2**level_bits - 1)
        return cls(x, y, level, added, added * (2 * before + added))
