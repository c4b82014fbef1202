"""The two arithmetics that generated functions of time are run in: of values, and of bounds."""

import math
from collections.abc import Callable
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any

import numpy as np

from popc.runtime import intervals
from popc.runtime.intervals import Interval
from popc.runtime.tables import table_at

# Bounds this close, relative to their size, differ only by rounding.
_ROUNDING = 1e-14
# What underflows has no reliable sign.
_UNDERFLOW = 1e-290

_erf = np.vectorize(math.erf, otypes=[float])


def _sign(value: Any) -> Any:
    return np.sign(value) * (np.abs(value) > _UNDERFLOW)


def _in_step(function: Callable[..., Any]) -> Callable[..., Interval]:
    """For a function that is exact in floating point, and falls with none of its arguments."""
    return lambda *operands: Interval(*map(function, *operands))


def _where(condition: Interval, then: Interval, otherwise: Interval) -> Interval:
    either = intervals.chosen(condition.high <= 0, otherwise, intervals.hull(then, otherwise))
    return intervals.chosen(condition.low > 0, then, either)


def _atan2(y: Interval, x: Interval) -> Interval:
    corners = np.broadcast_arrays(*(np.arctan2(a, b) for a in y for b in x))
    has_cut = (x.low <= 0) & (y.low < 0) & (y.high >= 0)
    within = Interval(np.min(corners, axis=0), np.max(corners, axis=0))
    return intervals.chosen(has_cut, Interval(-np.pi, np.pi), within)


_RISING: dict[str, Callable[[Any], Any]] = {
    "atan": np.arctan,
    "sinh": np.sinh,
    "tanh": np.tanh,
    "erf": _erf,
}
# By name: the operation on values, and on bounds.
_OPERATIONS: dict[str, tuple[Callable[..., Any], Callable[..., Interval]]] = {
    "add": (lambda *x: reduce(np.add, x), lambda *x: reduce(intervals.add, x)),
    "multiply": (lambda *x: reduce(np.multiply, x), lambda *x: reduce(intervals.multiply, x)),
    "divide": (np.divide, lambda a, b: intervals.multiply(a, intervals.reciprocal(b))),
    "power": (np.power, lambda base, exponent: intervals.power(base, float(exponent.low))),
    "where": (np.where, _where),
    "atan2": (np.arctan2, _atan2),
    "table": (lambda handle, x: table_at(handle)(x), lambda h, x: table_at(h.low).bounds(x)),
    "sign": (_sign, _in_step(_sign)),
    **{x: (getattr(np, x), _in_step(getattr(np, x))) for x in ("floor", "minimum", "maximum")},
    **{name: (each, partial(intervals.rising, each)) for name, each in _RISING.items()},
    **{
        name: (getattr(np, name), getattr(intervals, name))
        for name in ("absolute", "exp", "log", "sin", "cos", "tan", "cosh")
    },
}


def _without_rounding(
    on_values: Callable[..., Any], on_bounds: Callable[..., Interval]
) -> Callable[..., Interval]:
    """A function that is constant in floating point gets that very value as both bounds.

    Otherwise floor(t) == 3, or a sigmoid that has reached 1 compared with 1, would stay undecided.
    """

    def operation(*operands: Interval) -> Interval:
        bounds = on_bounds(*operands)
        size = np.minimum(np.abs(bounds.low), np.abs(bounds.high))
        is_constant = (bounds.high - bounds.low <= _ROUNDING * size + _UNDERFLOW) & (size < np.inf)
        if not np.any(is_constant):
            return bounds
        value = on_values(*(each.low for each in operands))
        return intervals.chosen(is_constant & ~np.isnan(value), Interval(value, value), bounds)

    return operation


VALUES = SimpleNamespace(
    constant=np.float64,
    repeated=lambda value, like: np.broadcast_arrays(value, like)[0],
    **{name: pair[0] for name, pair in _OPERATIONS.items()},
)
BOUNDS = SimpleNamespace(
    constant=lambda value: Interval(np.float64(value), np.float64(value)),
    **{name: _without_rounding(*pair) for name, pair in _OPERATIONS.items()},
)
