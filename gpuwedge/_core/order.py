"""Seeded random words, and the one total order of edges.

The words are those of SplitMix64 (Steele, Lea and Flood, 2014), as a counter-based generator.
Word ``c`` of the stream with key ``s`` is ``mix(s + c * GAMMA)``. It depends on nothing else,
so any back end can compute any word, in any order. The CPU and CUDA kernels restate `word`.

Edges are ordered by length, then by a seeded hash of the pair.
Breaking ties by row number would let the graph see the labels, since x comes before y. Hashing
nodes rather than pairs would turn each set of duplicates into a hub. The hash is a bijection of
the pair's 64-bit code, so two different pairs never tie.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.threads import map_tasks

GAMMA = np.uint64(0x9E3779B97F4A7C15)
FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)


def word(key: Host | np.uint64, counter: Host) -> Host:
    """Return the words at the given counters of the streams with the given keys."""
    z = key + counter.astype(np.uint64, copy=False) * GAMMA
    z ^= z >> np.uint64(30)
    z *= FIRST_MULTIPLIER
    z ^= z >> np.uint64(27)
    z *= SECOND_MULTIPLIER
    z ^= z >> np.uint64(31)
    return z


class Keys(NamedTuple):
    """The keys of the independent streams that one seed drives."""

    ties: np.uint64
    draw: np.uint64
    repair: np.uint64
    thinning: np.uint64
    landmarks: np.uint64
    pilot: np.uint64
    blocks: np.uint64

    @classmethod
    def from_seed(cls, seed: int) -> "Keys":
        return cls(*np.random.SeedSequence(seed).generate_state(len(cls._fields), np.uint64))

    @classmethod
    def from_key(cls, key: np.uint64) -> "Keys":
        """Return another set, which is independent of the one that holds this key."""
        return cls(*word(key, np.arange(len(cls._fields))))


def shuffled(key: np.uint64, size: int) -> Host:
    """Return ``range(size)`` in a random order. The words of one stream never tie."""
    return np.argsort(word(key, np.arange(size)))


def shuffles_within(keys: Host, strata: Host) -> Host:
    """Return for each key a random order of some places, which keeps each in its stratum.

    The ``strata`` must rise. Each word is a place's stratum, then random bits, and then the place.
    """
    place_bits = np.uint64(len(strata).bit_length())
    stratum_bits = np.uint64(int(strata[-1]).bit_length() + 1)
    places = np.arange(len(strata), dtype=np.uint64)
    words = word(keys[:, None], places)
    words >>= stratum_bits + place_bits
    words <<= place_bits
    words |= strata.astype(np.uint64) << (np.uint64(64) - stratum_bits) | places
    words.sort(axis=1)
    words &= (np.uint64(1) << place_bits) - np.uint64(1)
    return words.view(np.int64)


_PIECE = 2**17  # entries for one task


def pair_hash(key: np.uint64, first: Host, second: Host) -> Host:
    """Return the tie-breaking hash of unordered pairs of nodes."""
    low = np.minimum(first, second).astype(np.uint64)
    low <<= np.uint64(32)
    low |= np.maximum(first, second).astype(np.uint64)
    return word(key, low)


def not_after(length: Host, hashed: Host, limit: Host, limit_hash: Host) -> Host:
    """Compare ``(length, hashed) <= (limit, limit_hash)`` elementwise."""
    return (length < limit) | ((length == limit) & (hashed <= limit_hash))


def sort_edges(lengths: Host, hashes_at: Callable[[Host], Host], threads: int = 1) -> Host:
    """Sort by length, from 0 up, then by the hashes that a function gives for some positions.

    Such floats sort as their bit patterns do. Sorting plain words that hold those leading bits
    and the position settles most edges. The rest are sorted again, on the length's rank and the
    hash's leading bits, and the slow sort sees only what is tied even then.
    """
    bits = (lengths.astype(np.float64, copy=False) + 0.0).view(np.uint64)
    order, tied = _sort_leading(bits, threads)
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


def roughly_sorted(values: Host, threads: int) -> Host:
    """Return an order of non-negative integers or floats that is right in their leading bits."""
    return _sort_leading(values.view(np.uint64), threads)[0]


def _sort_leading(values: Host, threads: int = 1) -> tuple[Host, Host]:
    """Sort unsigned integers by their leading bits. Return the order, and its unsettled positions.

    Each word holds a value's leading bits above its position. Sorting such words is several times
    as fast as `argsort`.
    """
    size = len(values)
    if not size:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    least, position_bits = values.min(), size.bit_length()
    dropped = max(0, int(values.max() - least).bit_length() + position_bits - 64)
    words, order = np.empty(size, np.uint64), np.empty(size, np.int64)
    same_as_last = np.zeros(size + 1, bool)

    def pack(span: slice) -> None:
        leading = (values[span] - least) >> dropped
        words[span] = (leading << position_bits) | np.arange(span.start, span.stop, dtype=np.uint64)

    def unpack(span: slice) -> None:
        order[span] = words[span] & (2**position_bits - 1)
        leading = words[span.start : span.stop + 1] >> position_bits
        same_as_last[span.start + 1 : span.start + len(leading)] = leading[1:] == leading[:-1]

    map_tasks(pack, spans(size, _PIECE), threads)
    if threads > 1 and size > _PIECE:
        words.partition(size // 2)
        map_tasks(np.ndarray.sort, np.split(words, [size // 2]), threads)
    else:
        words.sort()
    map_tasks(unpack, spans(size, _PIECE), threads)
    return order, np.flatnonzero(same_as_last[:-1] | same_as_last[1:])


def gather(values: Host, order: Host, threads: int) -> Host:
    """Return ``values[order]`` on all threads: on a large graph each entry is a cache miss."""
    out = np.empty((len(order), *values.shape[1:]), values.dtype)

    def take(span: slice) -> None:
        values.take(order[span], axis=0, out=out[span], mode="clip")

    map_tasks(take, spans(len(order), _PIECE), threads)
    return out
