"""The one total order of edges: by length, then by a seeded hash of the pair.

Breaking ties by row number would let the graph see the labels, since x comes before y. Hashing
nodes rather than pairs would turn each set of duplicates into a hub. The hash is a bijection of
the pair's 64-bit code, so two different pairs never tie.
"""

from collections.abc import Callable

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.splitmix import word


def pair_hash(key: np.uint64, first: Host, second: Host) -> Host:
    """Return the tie-breaking hash of unordered pairs of nodes."""
    low = np.minimum(first, second).astype(np.uint64)
    low <<= np.uint64(32)
    low |= np.maximum(first, second).astype(np.uint64)
    return word(key, low)


def not_after(length: Host, hashed: Host, limit: Host, limit_hash: Host) -> Host:
    """Compare ``(length, hashed) <= (limit, limit_hash)`` elementwise."""
    return (length < limit) | ((length == limit) & (hashed <= limit_hash))


def sort_edges(lengths: Host, hashes_at: Callable[[Host], Host]) -> Host:
    """Sort by length, from 0 up, then by the hashes that a function gives for some positions.

    Such floats sort as their bit patterns do. Sorting plain words that hold those leading bits
    and the position settles most edges. The rest are sorted again, on the length's rank and the
    hash's leading bits, and the slow sort sees only what is tied even then.
    """
    bits = (lengths.astype(np.float64, copy=False) + 0.0).view(np.uint64)
    order, tied = _sort_leading(bits)
    if tied.size:
        members = order[tied]
        inner = np.argsort(lengths[members])
        members = members[inner]
        ordered = lengths[members]
        rank = np.concatenate(([0], np.cumsum(ordered[1:] != ordered[:-1]))).astype(np.uint64)
        width = max(1, int(rank[-1]).bit_length())
        inner, still = _sort_leading((rank << (64 - width)) | (hashes_at(members) >> width))
        members = members[inner]
        rest = members[still]
        members[still] = rest[np.lexsort((rest, hashes_at(rest), lengths[rest]))]
        order[tied] = members
    return order


def roughly_sorted(values: Host) -> Host:
    """Return an order of non-negative integers or floats that is right in their leading bits."""
    return _sort_leading(values.view(np.uint64).copy())[0]


def _sort_leading(words: Host) -> tuple[Host, Host]:
    """Sort by leading bits, using up ``words``. Return the order, and its unsettled positions."""
    if not words.size:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    spare = len(words).bit_length()
    words -= words.min()
    words >>= max(0, int(words.max()).bit_length() + spare - 64)
    words <<= spare
    words |= np.arange(len(words), dtype=np.uint64)
    words.sort()
    same = (words[1:] ^ words[:-1]) < 2**spare
    words &= 2**spare - 1
    return words.view(np.int64), np.flatnonzero(np.append(same, False) | np.append(False, same))
