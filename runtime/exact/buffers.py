"""Delay buffers, of the population averages and of the units' own variables.

With τ = (lag + φ)·dt, the reader at step n + lag gets (1 − φ)·xₙ + φ·xₙ₋₁. A buffer is a ring of at
least lag + 1 slots, indexed by the reader's step, and one more slot that carries φ·xₙ₋₁. Steps
count from the run's first.
"""

from typing import Any

from popc.runtime.exact import workspace as at
from popc.runtime.exact.workspace import Blocks, Workspace
from popc.runtime.native.intrinsics import entries, multiply_add, row
from popc.runtime.native.jit import jitable
from popc.runtime.native.scalar import ROW


@jitable
def _average_slot(buffer: Any, step: int) -> int:
    """The one that `step` reads. An average's ring has a power of 2 of them."""
    return int(buffer[at.START] + (step & (buffer[at.LENGTH] - 1)))


@jitable
def _unit_slot(buffer: Any, step: int) -> int:
    """Where the one begins that `step` reads. It has an entry for each unit."""
    return int(buffer[at.START] + step % buffer[at.LENGTH] * buffer[at.WIDTH])


@jitable
def _delayed(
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
def _store(past: Any, written: int, carried: int, fraction: float, present: float) -> None:
    past[written] = multiply_add(1 - fraction, present, past[carried])
    past[carried] = fraction * present


@jitable
def read_averages(
    w: Workspace, b: Blocks, step: int, progress: float, is_stored: bool, values: Any
) -> None:
    """Put the delayed averages after the present `values`, which may not yet be stored."""
    past = entries(b.past)
    for index in range(w.average_buffers):
        buffer = row(b.buffers, index)
        has_lag = is_stored or buffer[at.LAG] > 0
        value = past[_average_slot(buffer, step)]
        if not (has_lag and progress == 1):
            early = past[_average_slot(buffer, step - 1)]
            carried, present = past[buffer[at.START] + buffer[at.LENGTH]], values[buffer[at.SOURCE]]
            fraction = entries(b.fractions)[index]
            value = _delayed(early, value, carried, present, has_lag, fraction, progress)
        values[w.averages + index] = value


@jitable
def store_averages(w: Workspace, b: Blocks, step: int, values: Any) -> None:
    for index in range(w.average_buffers):
        buffer, fraction = row(b.buffers, index), entries(b.fractions)[index]
        written = _average_slot(buffer, step + buffer[at.LAG])
        carried = buffer[at.START] + buffer[at.LENGTH]
        _store(entries(b.past), written, carried, fraction, values[buffer[at.SOURCE]])


@jitable
def feed(b: Blocks, block: Any, kind: Any, step: int, progress: float, commit: bool) -> None:
    """Read the units' own delayed variables, and store the present ones if the step is complete."""
    units, past, first = entries(b.units), entries(b.past), block[at.FIRST_UNIT]
    for index in range(kind[at.BUFFERS]):
        number = kind[at.FIRST_BUFFER] + index
        buffer, fraction = row(b.buffers, number), entries(b.fractions)[number]
        source = (buffer[at.SOURCE] + (0 if commit else kind[at.MOVING])) * ROW
        target = (kind[at.ROWS] - kind[at.BUFFERS] + index) * ROW
        late, early = _unit_slot(buffer, step), _unit_slot(buffer, step - 1)
        written = _unit_slot(buffer, step + buffer[at.LAG])
        carried = buffer[at.START] + buffer[at.LENGTH] * buffer[at.WIDTH]
        has_lag, offset = buffer[at.LAG] > 0, block[at.OFFSET] - first
        for i in range(first, first + block[at.COUNT]):
            present = units[offset + source + i]
            units[offset + target + i] = _delayed(
                past[early + i],
                past[late + i],
                past[carried + i],
                present,
                has_lag,
                fraction,
                progress,
            )
            if commit and progress == 1:
                _store(past, written + i, carried + i, fraction, present)
