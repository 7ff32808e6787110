"""SplitMix64 (Steele, Lea and Flood, 2014) as a counter-based generator.

Word ``c`` of the stream with key ``s`` is ``mix(s + c * GAMMA)``. It depends on nothing else,
so any back end can compute any word, in any order. The CPU and CUDA kernels restate `word`.
"""

from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host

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
