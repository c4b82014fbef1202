"""What generated kernels call for a table. `runtime/tables.py` says what a handle is."""

import math
from typing import Any

from llvmlite import ir
from numba import types

from popc.runtime.native.intrinsics import intrinsic
from popc.runtime.native.jit import jitable
from popc.runtime.native.scalar import normal_step
from popc.runtime.tables import VALUES, VARIATIONS

# In standard deviations: how far an average reaches, and the gap between two rows that is so short
# that a difference across it would lose more digits than its midpoint does.
_REACH, _NARROW = 9.0, 3e-5


@intrinsic
def _rows_of(typing: Any, handle: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = builder.fptosi(arguments[0], ir.IntType(64))
        return builder.load(builder.inttoptr(word, ir.DoubleType().as_pointer().as_pointer()))

    return types.CPointer(types.float64)(types.float64), generate


@jitable
def _rows_up_to(rows: Any, x: float) -> int:
    """The arguments are the entries from 1 on. Evenly spaced ones need no search."""
    low, high = 1, int(rows[0])
    if not x >= rows[low]:
        return 0
    if x >= rows[high]:
        return high
    guess = max(
        low, min(low + int((x - rows[low]) / (rows[high] - rows[low]) * (high - 1)), high - 1)
    )
    if rows[guess] <= x < rows[guess + 1]:
        return guess
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if rows[middle] <= x else (low, middle)
    return low


@jitable
def _column_at(rows: Any, column: int, x: float) -> float:
    count, row = int(rows[0]), _rows_up_to(rows, x)
    value: float = rows[column * count + max(row, 1)]
    if 0 < row < count:
        slope = (rows[column * count + row + 1] - value) / (rows[row + 1] - rows[row])
        value += slope * (x - rows[row])
    return value if x == x else x


@jitable
def interpolated(handle: float, x: float) -> float:
    return _column_at(_rows_of(handle), VALUES, x)


@jitable
def table_variation(handle: float, x: float) -> float:
    return _column_at(_rows_of(handle), VARIATIONS, x)


@jitable
def table_slope(handle: float, x: float) -> float:
    rows = _rows_of(handle)
    count, row = int(rows[0]), _rows_up_to(rows, x)
    if not 0 < row < count:
        return 0.0
    return float((rows[count + row + 1] - rows[count + row]) / (rows[row + 1] - rows[row]))


@jitable
def _ramp_average(order: float, mean: float, variance: float) -> float:
    """That of max(u, 0) for a normal u, differentiated by the mean."""
    if order > 0:
        return normal_step(order - 1, mean, variance)
    return mean * normal_step(0.0, mean, variance) + variance * normal_step(1.0, mean, variance)


@jitable
def table_average(handle: float, order: float, mean: float, variance: float) -> float:
    """Over a normal argument, differentiated by its mean. Each gap between rows is two ramps."""
    if not (variance > 0 and abs(mean) < math.inf):
        return (
            interpolated(handle, mean) if order == 0 else (order == 1) * table_slope(handle, mean)
        )
    rows, spread = _rows_of(handle), math.sqrt(variance)
    count, first = int(rows[0]), max(_rows_up_to(rows, mean - _REACH * spread), 1)
    total: float = rows[count + first] if order == 0 else 0.0
    before = _ramp_average(order, mean - rows[first], variance)
    for row in range(first, min(_rows_up_to(rows, mean + _REACH * spread) + 1, count)):
        gap, rise = rows[row + 1] - rows[row], rows[count + row + 1] - rows[count + row]
        after = _ramp_average(order, mean - rows[row + 1], variance)
        if gap > _NARROW * spread:
            total += rise * (before - after) / gap
        else:
            total += rise * normal_step(order, mean - rows[row] - gap / 2, variance)
        before = after
    return total
