"""The few random numbers that a unit needs near a threshold, from SplitMix64.

The generator (Steele, Lea and Flood 2014) adds a constant to its state and scrambles the sum. Here
the state is a hash of the seed, the population, the step and the unit, so no number depends on
threads or chunks, or on which other units have drawn any.

Stored runs are repeated from these numbers, so no rounding here may change.
"""

import math
from typing import Any

import numpy as np

from popc.runtime.native import elementary
from popc.runtime.native.jit import jitable

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@jitable
def hashed(state: int, number: int) -> int:
    """The word of this number in the stream that starts from a state."""
    word = np.uint64(state) + np.uint64(number) * _INCREMENT
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return np.int64(word ^ (word >> np.uint64(31)))  # type: ignore[return-value]


@jitable
def as_uniform(word: int) -> float:
    """Strictly between 0 and 1."""
    return ((word & (2**52 - 1)) + 0.5) * 2.0**-52


@jitable
def uniform(stream: Any) -> float:
    """`stream` holds a state, and the count of the words that have been drawn from it."""
    stream[1] += 1
    return as_uniform(hashed(stream[0], stream[1]))


@jitable
def normal(stream: Any) -> float:
    """By the transform of Box and Muller."""
    radius = math.sqrt(-2 * elementary.log(uniform(stream)))
    return radius * elementary.cos(math.pi * uniform(stream))
