"""SplitMix64 and the pair hash for kernels. See `gpuwedge._core.order` and `.order`."""

from typing import Any

import numpy as np

from gpuwedge._backends.cpu.jit import inline
from gpuwedge._core.order import FIRST_MULTIPLIER, GAMMA, SECOND_MULTIPLIER


@inline
def word(key: Any, counter: int) -> Any:
    """Return one word of a stream, or of eight streams where ``key`` is a vector."""
    z = key + np.uint64(counter) * GAMMA
    z = (z ^ (z >> np.uint64(30))) * FIRST_MULTIPLIER
    z = (z ^ (z >> np.uint64(27))) * SECOND_MULTIPLIER
    return z ^ (z >> np.uint64(31))


@inline
def pair_hash(key: np.uint64, first: int, second: int) -> Any:
    """Return the tie-breaking hash of an unordered pair."""
    low, high = (first, second) if first < second else (second, first)
    return word(key, (np.int64(low) << 32) | high)


@inline
def scaled(random: np.uint64, choices: int) -> Any:
    """Return ``random * choices // 2**64``, for fewer than 2**32 choices."""
    half = np.uint64(32)
    low = (random & np.uint64(0xFFFFFFFF)) * np.uint64(choices)
    return np.int64(((random >> half) * np.uint64(choices) + (low >> half)) >> half)
