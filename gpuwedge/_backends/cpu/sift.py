"""Picking from neighbour lists the edges that are proven and new. See `_graphs/known.py`.

A row's *bound* is a length and a hash. An edge is within it if it does not come after it in the
order of edges.
"""

from typing import Any

import numpy as np

from gpuwedge._backends.cpu import simd
from gpuwedge._backends.cpu.jit import inline, kernel
from gpuwedge._backends.cpu.splitmix import pair_hash
from gpuwedge._backends.protocol import Bounds
from gpuwedge._core.arrays import Host

_AHEAD = 2  # lists between a prefetch and its use


@inline
def _within(length: float, hashed: np.uint64, bound: float, bound_hash: np.uint64) -> Any:
    return (length < bound) | ((length == bound) & (hashed <= bound_hash))


@kernel
def sift(
    rows: Host,
    lengths: Host,
    ids: Host,
    own: Bounds,
    now: Bounds,
    before: Bounds,
    key: np.uint64,
    pairs: Host,
    found: Host,
    unproven: Host,
) -> int:
    """Write the new edges' ``pairs`` and lengths, and each list's number of unproven entries."""
    (own_length, own_hash), (now_length, now_hash), (old_length, old_hash) = own, now, before
    size = 0
    for row in range(len(rows)):
        i, unproven[row] = rows[row], 0
        for slot in range(ids.shape[1]):
            j, length = ids[row, slot], lengths[row, slot]
            simd.prefetch(now_length, max(ids[min(row + _AHEAD, len(rows) - 1), slot], 0))
            if j < 0:
                continue
            hashed = pair_hash(key, i, j)
            proven = _within(length, hashed, own_length[row], own_hash[row])
            unproven[row] += not proven
            beyond = length > now_length[j]
            if length == now_length[j]:  # only now is the hash worth a cache miss
                beyond = hashed > now_hash[j]
            new = proven & ((i < j) | beyond)
            if len(old_length):
                new &= not _within(length, hashed, old_length[i], old_hash[i])
                new &= not _within(length, hashed, old_length[j], old_hash[j])
            # Writing always, and keeping sometimes, spares a branch that cannot be predicted.
            pairs[size, 0], pairs[size, 1], found[size] = i, j, length
            size += new
    return size
