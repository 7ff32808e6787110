"""The one total order of edges: by length, then by a seeded hash of the pair.

Breaking ties by row number would let the graph see the labels, since x comes before y. Hashing
nodes rather than pairs would turn each set of duplicates into a hub. The hash is a bijection of
the pair's 64-bit code, so two different pairs never tie.
"""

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


def sort_edges(lengths: Host, hashes: Host) -> Host:
    """Return ``np.lexsort((hashes, lengths))``, several times faster.

    One vectorised sort settles distinct lengths. A second, on the length's rank and the hash's
    leading bits packed into a word, settles nearly all ties. The slow sort sees only the rest.
    """
    order = np.argsort(lengths)
    ordered = lengths[order]
    fresh = ordered[1:] != ordered[:-1]
    if fresh.all():
        return order
    tied = _in_runs(fresh)
    members = order[tied]
    rank = np.concatenate(([0], np.cumsum(fresh)))[tied].astype(np.uint64)
    bits = max(1, int(rank[-1]).bit_length())
    packed = (rank << np.uint64(64 - bits)) | (hashes[members] >> np.uint64(bits))
    inner = np.argsort(packed)
    members, packed = members[inner], packed[inner]
    still = _in_runs(packed[1:] != packed[:-1])
    rest = members[still]
    members[still] = rest[np.lexsort((rest, hashes[rest], packed[still]))]
    order[tied] = members
    return order


def _in_runs(fresh: Host) -> Host:
    """Return the positions equal to a neighbour, given where sorted values change."""
    return np.flatnonzero(~(np.concatenate(([True], fresh)) & np.concatenate((fresh, [True]))))
