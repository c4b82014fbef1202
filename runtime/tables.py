"""A table as a function: its values, its bounds, and the places that a step has to respect.

Generated code knows a table by a handle among the parameters. That is the address of a word which
holds the address of the rows. The word is never freed, so no two tables share a handle, and one
that has outlived its table gives NaN.
"""

import ctypes
import math
import weakref
from functools import cached_property
from typing import Any

import numpy as np

from popc.runtime import intervals
from popc.runtime.arrays import Floats, Integers
from popc.runtime.intervals import Interval

# What kernels read: the number of rows, and then one of these columns after the other.
ARGUMENTS, VALUES, VARIATIONS = range(3)
_UNDEFINED = np.array([1, 0, np.nan, np.nan])
_words: list[ctypes.c_int64] = []
_living: "weakref.WeakValueDictionary[float, Interpolant]" = weakref.WeakValueDictionary()

# Relative to their argument: two rows this close are a jump, since no step could part them.
_SAME_ARGUMENT = 1e-12
# Relative to the table's typical deviation: what a rough list of kinks may leave out.
_ROUGHNESS = 1e-4
# A move across the whole range is cut into this many pieces, unless that adds too many in all.
_PIECES_OF_RANGE, _MOST_PIECES = 32, 2**14
# Of the range: a lower pulse has no width of its own.
_LOWEST_PULSE = 1 / 32


def table_at(handle: Any) -> "Interpolant":
    """The handle may have been repeated for each node."""
    return _living[handle if isinstance(handle, float) else float(np.ravel(handle)[0])]


def is_handle(value: float) -> bool:
    return value in _living


class Interpolant:
    """Linear between the rows, constant outside them, and at a jump equal to the later row."""

    def __init__(self, arguments: Floats, values: Floats) -> None:
        self._range = float(np.ptp(values))
        variations = np.cumsum(np.abs(np.diff(values, prepend=values[0]))) / (self._range or 1.0)
        self._packed = np.concatenate([[len(values)], arguments, values, variations])
        self.arguments, self.values, _ = self._packed[1:].reshape(3, -1)
        word = ctypes.c_int64(self._packed.ctypes.data)
        _words.append(word)
        weakref.finalize(self, setattr, word, "value", _UNDEFINED.ctypes.data).atexit = False
        self.handle = float(ctypes.addressof(word))
        _living[self.handle] = self

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy gets a handle of its own."""
        return Interpolant, (self.arguments, self.values)

    def rows_up_to(self, x: Any) -> Any:
        return np.searchsorted(self.arguments, x, side="right")

    @cached_property
    def _slopes(self) -> Floats:
        """By the number of rows up to the argument. A jump has the slope 0."""
        gaps = np.diff(self.arguments)
        return np.pad(np.diff(self.values) / np.where(gaps > 0, gaps, np.inf), 1)

    def __call__(self, x: Any) -> Any:
        count = self.rows_up_to(x)
        row, inside = np.maximum(count - 1, 0), np.clip(x, *self.arguments[[0, -1]])
        return self.values[row] + self._slopes[count] * (inside - self.arguments[row])

    def slope(self, x: Any) -> Any:
        return self._slopes[self.rows_up_to(x)]

    def integral(self, x: Any) -> Any:
        """From the first row."""
        row, inside = np.maximum(self.rows_up_to(x) - 1, 0), np.clip(x, *self.arguments[[0, -1]])
        value = self(x)
        within = (inside - self.arguments[row]) * (self.values[row] + value) / 2
        return self._integrals[row] + within + (x - inside) * value

    @cached_property
    def _integrals(self) -> Floats:
        areas = np.diff(self.arguments) * (self.values[1:] + self.values[:-1]) / 2
        return np.append(0.0, np.cumsum(areas))

    def bounds(self, x: Interval) -> Interval:
        ends = self(x.low), self(x.high)
        low, high = self._value_extremes(*map(self.rows_up_to, x))
        low, high = np.minimum(np.minimum(*ends), low), np.maximum(np.maximum(*ends), high)
        # A value near 0 is the sum of two that are not.
        rows = (self.values[np.maximum(self.rows_up_to(each) - 1, 0)] for each in x)
        rounding = intervals.ROUNDING * np.maximum(*map(np.abs, rows))
        return intervals.widened(low - rounding, high + rounding)

    def slope_bounds(self, x: Interval) -> Interval:
        """There are none across a jump."""
        first, last = map(self.rows_up_to, x)
        return intervals.widened(*self._slope_extremes(first, last + 1))

    @cached_property
    def _value_extremes(self) -> "_Extremes":
        return _Extremes(self.values, self.values)

    @cached_property
    def _slope_extremes(self) -> "_Extremes":
        is_jump = np.pad((np.diff(self.arguments) == 0) & (np.diff(self.values) != 0), 1)
        return _Extremes(*(np.where(is_jump, x, self._slopes) for x in (-np.inf, np.inf)))

    @cached_property
    def jumps(self) -> Floats:
        is_close = np.diff(self.arguments) <= _SAME_ARGUMENT * np.abs(self.arguments[1:])
        return np.compress(is_close & (np.diff(self.values) != 0), self.arguments[1:])

    @cached_property
    def kinks(self) -> Floats:
        """The arguments at which the slope changes."""
        return np.unique(self.arguments[self._slopes[:-1] != self._slopes[1:]])

    @cached_property
    def rough_kinks(self) -> Floats:
        """For methods of low order or dear steps: fewer where it is smooth, more where it is steep.

        Between two of them, the table is nearly a straight line.
        """
        x, y = self.arguments, self.values
        allowed = _ROUGHNESS * np.median(np.abs(y - np.median(y)))
        is_row = np.isin(x, self.kinks)
        is_kept = np.isin(x, [x[0], x[-1], *x[1:][np.diff(x) == 0]])
        while True:
            kept = np.flatnonzero(is_kept)
            is_off = is_row & ~is_kept & (np.abs(np.interp(x, x[kept], y[kept]) - y) > allowed)
            if not is_off.any():
                break
            after = np.unique(np.searchsorted(kept, np.flatnonzero(is_off)))
            is_kept[(kept[after - 1] + kept[after]) // 2] = True
        counts = np.floor(_PIECES_OF_RANGE * np.abs(np.diff(y)) / (self._range or 1.0)).astype(int)
        steep = np.flatnonzero(counts * (np.diff(x) > 0) * (counts.sum() <= _MOST_PIECES))
        pieces = (np.linspace(x[i], x[i + 1], counts[i] + 2) for i in steep)
        return np.unique(np.concatenate([x[is_kept & is_row], *pieces]))

    @cached_property
    def flanks(self) -> Floats:
        """The arguments at which it is halfway through each rise and each fall.

        So the distance between two is the width of a pulse. A smaller turn ends no rise.
        """
        x, y, least = self.arguments, self.values, _LOWEST_PULSE * self._range
        moves = np.diff(y)
        candidates = np.flatnonzero(np.append(np.diff(np.sign(moves), prepend=0), 1) != 0).tolist()
        heights, turns, low, high, direction = y.tolist(), list[int](), 0, 0, 0
        for row in candidates if least else ():
            low = row if heights[row] <= heights[low] else low
            high = row if heights[row] >= heights[high] else high
            if direction <= 0 and heights[row] - heights[low] > least:
                turns.append(low)
                direction, high = 1, row
            elif direction >= 0 and heights[high] - heights[row] > least:
                turns.append(high)
                direction, low = -1, row
        if not turns:
            return np.empty(0)
        ends = np.array([*turns, high if direction > 0 else low])
        before, after, middle = ends[:-1], ends[1:], (y[ends[:-1]] + y[ends[1:]]) / 2
        is_rising = y[after] > y[before]
        while (after - before > 1).any():
            row = (before + after) // 2
            is_past = (y[row] > middle) == is_rising
            before, after = np.where(is_past, before, row), np.where(is_past, row, after)
        return np.asarray(x[before] + (middle - y[before]) / moves[before] * np.diff(x)[before])


class _Extremes:
    """The least of some entries of one array and the largest of another's, from binary trees."""

    def __init__(self, lows: Floats, highs: Floats) -> None:
        self._levels = [(lows, highs)]
        while len(lows) > 1:
            pairs = np.arange(0, len(lows), 2)
            lows, highs = np.minimum.reduceat(lows, pairs), np.maximum.reduceat(highs, pairs)
            self._levels.append((lows, highs))

    def __call__(self, first: Integers, end: Integers) -> tuple[Any, Any]:
        low: Any = math.inf
        high: Any = -math.inf
        for lows, highs in self._levels:
            if not np.any(is_open := first < end):
                break
            for index in (np.minimum(first, len(lows) - 1), np.clip(end - 1, 0, len(lows) - 1)):
                low = np.where(is_open, np.minimum(low, lows[index]), low)
                high = np.where(is_open, np.maximum(high, highs[index]), high)
            first, end = (first + 1) // 2, end // 2
        return low, high
