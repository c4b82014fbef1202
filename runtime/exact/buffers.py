"""Delay buffers, of the population averages and of the units' own variables.

With τ = (lag + φ)·dt, the reader at step n + lag gets (1 − φ)·xₙ + φ·xₙ₋₁. A buffer has lag + 1
slots, indexed by the reader's step, and one more that carries φ·xₙ₋₁. Steps count from the first.
"""

from popc.runtime.arrays import Floats, Integers
from popc.runtime.exact import workspace as at
from popc.runtime.native.intrinsics import multiply_add
from popc.runtime.native.jit import jitable


@jitable
def slots(buffers: Integers, index: int, step: int) -> tuple[int, int, int]:
    """Where these begin: the slot that `step` reads, the one before it, and the carried one.

    The one before it is also where the values at `step` go.
    """
    lag, width, start = buffers[index, at.LAG], buffers[index, at.WIDTH], buffers[index, at.START]
    slot = step % (lag + 1)
    read = start + slot * width
    return read, read - width if slot else start + lag * width, start + (lag + 1) * width


@jitable
def delayed(
    past: Floats,
    read: int,
    before: int,
    carried: int,
    has_lag: bool,
    fraction: float,
    progress: float,
    present: float,
) -> float:
    """The delayed value at a step's end, before the `present` one is stored.

    Short of its end, the value lies on the line from the one at the step's start.
    """
    if progress < 1:
        weight = progress if has_lag else progress / (progress + fraction)
        ahead = past[read] if has_lag else present
        return float(multiply_add(weight, ahead, (1 - weight) * past[before]))
    return float(past[read] if has_lag else multiply_add(1 - fraction, present, past[carried]))


@jitable
def store(past: Floats, before: int, carried: int, fraction: float, present: float) -> None:
    past[before] = multiply_add(1 - fraction, present, past[carried])
    past[carried] = fraction * present
