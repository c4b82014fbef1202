"""Interval sums and products over rows of boxes, compiled.

Ruling out boxes is mostly these, and numpy takes from ten to a hundred passes for each. Sums and
products are those of `runtime/intervals.py`, whose conventions hold here too.
"""

import math

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.intervals import HUGE, ROUNDING, Interval
from popc.runtime.native.jit import Driver, inlined

_SUM, _PRODUCT, _FACTOR = range(3)

Pair = tuple[float, float]


def add(a: Interval, b: Interval) -> Interval:
    return _applied(_SUM, *a, *b)


def multiply(a: Interval, b: Interval) -> Interval:
    return _applied(_PRODUCT, *a, *b)


def factor_within(factor: Interval, other: Interval, product: Interval) -> Interval:
    """The part of a factor that the other one can multiply into the product."""
    return _applied(_FACTOR, *factor, *other, *product)


def _applied(operation: int, *ends: Floats | float) -> Interval:
    count = np.broadcast(*ends).size
    table, low, high = np.empty((len(ends), count)), np.empty(count), np.empty(count)
    for row, end in enumerate(ends):
        table[row] = end
    _apply(operation, table, low, high)
    return Interval(low, high)


@Driver
def _apply(operation: int, ends: Floats, low: Floats, high: Floats) -> None:
    if operation == _SUM:
        for i in range(len(low)):
            low[i], high[i] = _widened(ends[0, i] + ends[2, i], ends[1, i] + ends[3, i])
    elif operation == _PRODUCT:
        for i in range(len(low)):
            low[i], high[i] = _product((ends[0, i], ends[1, i]), (ends[2, i], ends[3, i]))
    else:
        for i in range(len(low)):
            low[i], high[i] = _factor(
                (ends[0, i], ends[1, i]), (ends[2, i], ends[3, i]), (ends[4, i], ends[5, i])
            )


@inlined
def _smaller(a: float, b: float) -> float:
    """NaN only if both are."""
    return a if (a < b) | (b != b) else b


@inlined
def _larger(a: float, b: float) -> float:
    return a if (a > b) | (b != b) else b


@inlined
def _widened(low: float, high: float) -> Pair:
    low, high = HUGE if low > HUGE else low, -HUGE if high < -HUGE else high
    return low - ROUNDING * abs(low), high + ROUNDING * abs(high)


@inlined
def _product(a: Pair, b: Pair) -> Pair:
    w, x, y, z = a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]
    low, high = _smaller(_smaller(w, x), _smaller(y, z)), _larger(_larger(w, x), _larger(y, z))
    return _widened(low if low == low else 0.0, high if low == low else 0.0)


@inlined
def _factor(factor: Pair, other: Pair, product: Pair) -> Pair:
    above = _quotient_within(factor, 0.0 if other[0] < 0 else other[0], other[1], product)
    below = _quotient_within(factor, other[0], 0.0 if other[1] > 0 else other[1], product)
    is_free = (other[0] <= 0) & (other[1] >= 0) & (product[0] <= 0) & (product[1] >= 0)
    return factor if is_free else (_smaller(above[0], below[0]), _larger(above[1], below[1]))


@inlined
def _quotient_within(factor: Pair, least: float, most: float, product: Pair) -> Pair:
    """For a divisor of one sign. An empty result is (∞, −∞), which adds nothing to a hull."""
    inverse = _widened(-math.inf if most == 0 else 1 / most, math.inf if least == 0 else 1 / least)
    quotient = _product(product, inverse)
    low, high = _larger(factor[0], quotient[0]), _smaller(factor[1], quotient[1])
    return (math.inf, -math.inf) if (least > most) | (low > high) else (low, high)
