"""Random numbers that depend only on the seed, the owner's name, the purpose and a counter.

Draw k is SplitMix64 (Steele, Lea and Flood, 2014) at position k. With no state to carry, skipping
a draw shifts no other, and compiled code gets the same numbers from the same two functions.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

_BLOCK = 64
_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_MIX = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))


def stream_key(seed: int, name: str, purpose: str) -> np.uint64:
    digest = hashlib.blake2b(f"{seed}\0{name}\0{purpose}".encode(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


def uniform(key: np.uint64, counter: Any) -> Any:
    """In [0, 1), for unsigned 64-bit counters: an array of them, or one in compiled code."""
    z = key + (counter + np.uint64(1)) * _GAMMA
    z = (z ^ (z >> np.uint64(30))) * _MIX[0]
    z = (z ^ (z >> np.uint64(27))) * _MIX[1]
    return ((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


def normal(key: np.uint64, counter: Any) -> Any:
    """Standard normal, by Box and Muller's transform."""
    first = counter * np.uint64(2)
    radius = np.sqrt(-2 * np.log(1 - uniform(key, first)))
    return radius * np.cos(2 * np.pi * uniform(key, first + np.uint64(1)))


class Stream:
    """Indexed like an endless list. Draws come in blocks, which is much faster in NumPy."""

    def __init__(
        self, seed: int, name: str, purpose: str, law: Callable[[np.uint64, Any], Any] = uniform
    ) -> None:
        self._key = stream_key(seed, name, purpose)
        self._law = law
        self._start = -_BLOCK
        self._draws: list[float] = []

    def __getitem__(self, counter: int) -> float:
        if not 0 <= counter - self._start < _BLOCK:
            self._start = counter
            counters = np.arange(counter, counter + _BLOCK, dtype=np.uint64)
            self._draws = self._law(self._key, counters).tolist()
        return self._draws[counter - self._start]
