"""The few random numbers that a unit needs near a threshold, from SplitMix64.

The generator (Steele, Lea and Flood 2014) adds a constant to its state and scrambles the sum. Here
the state is a hash of the seed, the population and the step, and each unit has words of its own in
that stream. So no number depends on threads or chunks, or on which other units have drawn any.

Stored runs are repeated from these numbers, so no rounding here may change.
"""

import math
from functools import cache
from statistics import NormalDist
from typing import Any

import numpy as np

from popc.runtime.arrays import Floats, Singles
from popc.runtime.native import elementary
from popc.runtime.native.jit import jitable
from popc.runtime.native.scalar import BLOCK_SIZE

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_MOST_UNITS = 2**36
TABLE_SIZE = 2048


@jitable
def hashed(state: int, number: int) -> int:
    """The word of this number in the stream that starts from a state."""
    word = np.uint64(state) + np.uint64(number) * _INCREMENT
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return np.int64(word ^ (word >> np.uint64(31)))  # type: ignore[return-value]


@jitable
def uniform(stream: Any) -> float:
    """Strictly between 0 and 1.

    `stream` holds a state and the number of the next word, which is at first the unit's own.
    """
    word = hashed(stream[0], stream[1])
    stream[1] += _MOST_UNITS
    return ((word & (2**52 - 1)) + 0.5) * 2.0**-52


@jitable
def exponential(stream: Any) -> float:
    return -elementary.log(uniform(stream))


@jitable
def normal(stream: Any) -> float:
    """By the transform of Box and Muller."""
    return math.sqrt(2 * exponential(stream)) * elementary.cos(math.pi * uniform(stream))


@cache
def exponentials() -> Singles:
    """The quantiles of the exponential distribution, shuffled, and then the first ones again.

    A block of units that reads it from a random place on gets a number for each at no cost. Each
    has the right distribution to within 1/4096, and those of two steps are independent.
    """
    # Unlike numpy's newer generators, this one promises never to change.
    ranks = np.random.RandomState(0).permutation(TABLE_SIZE)
    return np.resize(-np.log((ranks + 0.5) / TABLE_SIZE), TABLE_SIZE + BLOCK_SIZE).astype(
        np.float32
    )


@cache
def squared_normals() -> Floats:
    """The quantiles of a normal number's square, for where the same accuracy will do."""
    levels = 0.5 + (np.arange(TABLE_SIZE) + 0.5) / (2 * TABLE_SIZE)
    return np.array([NormalDist().inv_cdf(each) ** 2 for each in levels])
