"""What generated kernels call."""

import math

import numpy as np

from popc.runtime.native.jit import jitable

# Units in a block: few enough that its state and its noise stay in the first-level cache.
BLOCK_SIZE = 512
# The distance between a block's rows. Rows a multiple of 4096 bytes apart would make the processor
# take each store for a conflict with the loads that follow it.
ROW = BLOCK_SIZE + 24
# In doubles.
CACHE_LINE = 8


@jitable
def floor(x: float) -> float:
    """math.floor would give an integer, which holds no NaN and nothing above 2⁶³."""
    return float(np.floor(x))


@jitable
def ceil(x: float) -> float:
    return float(np.ceil(x))


@jitable
def mod(a: float, b: float) -> float:
    """It jumps just where floor(a/b) does, and rounding never takes it past 0."""
    rest = a - b * floor(a / b)
    return 0.0 if rest * b < 0 else rest


@jitable
def quadratic_root(a: float, k: float, d: float) -> float:
    """The root (R − k)/(2a) of a s² + k s − d, R = √(k² + 4ad), in a form that does not cancel."""
    radical = math.sqrt(k * k + 4 * a * d)
    return 2 * d / (radical + k) if k > 0 else (radical - k) / (2 * a)


@jitable
def complex_power(x: float, y: float, n: float) -> complex:
    result, base, remaining = 1 + 0j, complex(x, y), int(n)
    while remaining:
        if remaining & 1:
            result *= base
        base, remaining = base * base, remaining >> 1
    return result


@jitable
def normal_step(order: float, mean: float, variance: float) -> float:
    """The probability that a normal number is 0 or more, differentiated by its mean."""
    if variance <= 0:
        return 1.0 if order == 0 and mean >= 0 else 0.0
    spread = math.sqrt(variance)
    z = mean / spread
    if order == 0:
        return math.erfc(-z / math.sqrt(2)) / 2
    previous, value = 0.0, math.exp(-z * z / 2) / math.sqrt(2 * math.pi) / spread
    for k in range(int(order) - 1 if value else 0):
        previous, value = value, -(mean * value + k * previous) / variance
    return value


@jitable
def wrapped_pulse(order: float, by_r: float, mean: float, variance: float, r: float) -> float:
    """The normal average of pulse(θ, r), differentiated by the mean and by r.

    It is (1 + 2 Σ rⁿ e^(−n²v/2) cos nμ)/2π. At r = 1 that is a wrapped normal density, whose images
    converge fast where the series does not.
    """
    angle = mean - 2 * math.pi * math.floor(mean / (2 * math.pi) + 0.5)
    if r == 1 and by_r == 0 and variance < 0.1:
        total = 0.0
        for image in range(-1, 2):
            total += normal_step(order + 1, angle + 2 * math.pi * image, variance)
        return total
    total = 0.5 if order + by_r == 0 else 0.0
    for n in range(max(1, int(by_r)), 10**7):
        size = n**order * r ** (n - by_r) * math.exp(-n * n * max(variance, 0.0) / 2)
        for k in range(int(by_r)):
            size *= n - k
        total += size * math.cos(n * angle + order * math.pi / 2)
        if abs(size) < 1e-18:
            return float(total / math.pi)
    return math.nan
