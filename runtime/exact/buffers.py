"""Delay buffers, of the population averages and of the units' own variables.

With τ = (lag + φ)·dt, the reader at step n + lag gets (1 − φ)·xₙ + φ·xₙ₋₁. A buffer is a ring of at
least lag + 1 slots, indexed by the reader's step, and one more slot that carries φ·xₙ₋₁. Steps
count from the run's first.
"""

from typing import Any

from popc.runtime.exact import workspace as at
from popc.runtime.native.intrinsics import multiply_add
from popc.runtime.native.jit import jitable


@jitable
def _slot(buffer: Any, step: int) -> int:
    length = buffer[at.LENGTH]
    index = step % length if length & (length - 1) else step & (length - 1)
    return int(buffer[at.START] + index * buffer[at.WIDTH])


@jitable
def slots(buffer: Any, step: int) -> tuple[int, int, int, int]:
    """Where slots begin: those that `step` and the one before it read, and those it writes."""
    carried = buffer[at.START] + buffer[at.LENGTH] * buffer[at.WIDTH]
    written = _slot(buffer, step + buffer[at.LAG])
    return _slot(buffer, step), _slot(buffer, step - 1), written, carried


@jitable
def delayed(
    early: float,
    late: float,
    carried: float,
    present: float,
    has_lag: bool,
    fraction: float,
    progress: float,
) -> float:
    """The delayed value within a step, from its slots, before the `present` value is stored.

    Short of the step's end, it lies on the line from the value at its start.
    """
    if progress < 1:
        weight = progress if has_lag else progress / (progress + fraction)
        return float(multiply_add(weight, late if has_lag else present, (1 - weight) * early))
    return float(late if has_lag else multiply_add(1 - fraction, present, carried))


@jitable
def store(past: Any, written: int, carried: int, fraction: float, present: float) -> None:
    past[written] = multiply_add(1 - fraction, present, past[carried])
    past[carried] = fraction * present
