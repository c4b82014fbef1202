"""Interval arithmetic on arrays: bounds on a function from bounds on its arguments.

Results are widened by a few roundings, so they enclose the exact ones. A function is bounded over
the part of its arguments on which it is defined. A lower bound is never +∞, nor an upper one −∞.
Callers silence numpy's warnings.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from popc.runtime.arrays import Flags

ROUNDING = 2e-15
HUGE, _TINY = float(np.finfo(np.float64).max), np.finfo(np.float64).tiny


class Interval(NamedTuple):
    """Each bound is a number or an array."""

    low: Any
    high: Any

    @property
    def is_empty(self) -> Flags:
        return np.asarray(self.low > self.high)

    @property
    def holds_zero(self) -> Flags:
        return np.asarray((self.low <= 0) & (self.high >= 0))


def widened(low: Any, high: Any) -> Interval:
    low, high = np.minimum(low, HUGE), np.maximum(high, -HUGE)
    return Interval(low - ROUNDING * np.abs(low), high + ROUNDING * np.abs(high))


def intersection(a: Interval, b: Interval) -> Interval:
    """A bound that is NaN is no bound."""
    return Interval(np.fmax(a.low, b.low), np.fmin(a.high, b.high))


def hull(a: Interval, b: Interval) -> Interval:
    """The smallest interval around both. An empty one adds nothing."""
    low = np.minimum(np.where(a.is_empty, np.inf, a.low), np.where(b.is_empty, np.inf, b.low))
    high = np.maximum(np.where(a.is_empty, -np.inf, a.high), np.where(b.is_empty, -np.inf, b.high))
    return Interval(low, high)


def chosen(condition: Any, then: Interval, otherwise: Interval) -> Interval:
    return Interval(*(np.where(condition, x, y) for x, y in zip(then, otherwise, strict=True)))


def negative(a: Interval) -> Interval:
    return Interval(-a.high, -a.low)


def add(a: Interval, b: Interval) -> Interval:
    return widened(a.low + b.low, a.high + b.high)


def multiply(a: Interval, b: Interval) -> Interval:
    """An infinite bound is never reached, so 0 times it is 0."""
    w, x, y, z = a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high
    low, high = np.fmin(np.fmin(w, x), np.fmin(y, z)), np.fmax(np.fmax(w, x), np.fmax(y, z))
    is_zero = np.isnan(low)
    return widened(np.where(is_zero, 0.0, low), np.where(is_zero, 0.0, high))


def reciprocal(a: Interval) -> Interval:
    is_across = (a.low < 0) & (a.high > 0)
    low = np.where(is_across | (a.high == 0), -np.inf, np.divide(1.0, a.high))
    return widened(low, np.where(is_across | (a.low == 0), np.inf, np.divide(1.0, a.low)))


def absolute(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def rising(function: Callable[[Any], Any], a: Interval) -> Interval:
    """The bounds of a function that never falls."""
    return widened(function(a.low), function(a.high))


def nonnegative(a: Interval) -> Interval:
    return Interval(np.maximum(a.low, 0.0), np.maximum(a.high, 0.0))


def power(a: Interval, exponent: float) -> Interval:
    if exponent < 0:
        return reciprocal(power(a, -exponent))
    base = a if exponent % 2 == 1 else absolute(a) if exponent % 2 == 0 else nonnegative(a)
    low, high = rising(lambda x: np.power(x, exponent), base)
    # What underflows is not 0, and has lost its digits.
    low = np.where(np.abs(low) < _TINY, -_TINY * (base.low < 0), low)
    return Interval(low, np.where(np.abs(high) < _TINY, _TINY * (base.high > 0), high))


def exp(a: Interval) -> Interval:
    low, high = rising(np.exp, a)
    return Interval(low, high + _TINY)


def log(a: Interval) -> Interval:
    return rising(np.log, nonnegative(a))


def _reaches(a: Interval, angle: float, period: float) -> Any:
    """Whether it may hold angle + k·period, for a whole k."""
    first, last = widened((a.low - angle) / period, (a.high - angle) / period)
    return np.floor(last + ROUNDING) >= first - ROUNDING


def _wave(function: Callable[[Any], Any], peak: float, a: Interval) -> Interval:
    ends = function(a.low), function(a.high)
    low, high = widened(np.minimum(*ends), np.maximum(*ends))
    has_trough, has_peak = _reaches(a, peak - np.pi, 2 * np.pi), _reaches(a, peak, 2 * np.pi)
    return Interval(np.where(has_trough, -1.0, low), np.where(has_peak, 1.0, high))


def sin(a: Interval) -> Interval:
    return _wave(np.sin, np.pi / 2, a)


def cos(a: Interval) -> Interval:
    return _wave(np.cos, 0.0, a)


def tan(a: Interval) -> Interval:
    return chosen(_reaches(a, np.pi / 2, np.pi), Interval(-np.inf, np.inf), rising(np.tan, a))


def cosh(a: Interval) -> Interval:
    return rising(np.cosh, absolute(a))


def base_within(base: Interval, exponent: float, value: Interval) -> Interval:
    """The part of a base whose power can be in the value."""
    if exponent <= 0:
        return base_within(base, -exponent, reciprocal(value)) if exponent else base
    # The rounding of 1/exponent is multiplied by the logarithm of the value.
    low, high = (np.sign(x) * np.abs(x) ** (1 / exponent) for x in value)
    roots = Interval(low - 1e-13 * np.abs(low), high + 1e-13 * np.abs(high))
    if exponent % 2 == 1:
        return intersection(base, roots)
    roots = Interval(np.maximum(roots.low, 0.0), roots.high)
    above = intersection(base, roots)
    return hull(above, intersection(base, negative(roots))) if exponent % 2 == 0 else above
