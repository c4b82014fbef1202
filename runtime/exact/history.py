"""The delay buffers at the start of a run, filled with the history."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from popc.runtime.arrays import Floats, Integers
from popc.runtime.errors import ArgumentError
from popc.runtime.exact.ensemble import Ensemble, in_steps

MOST_DELAY_BYTES = 4 * 2**30

_ELEMENTS_AT_ONCE = 2**21


def filled_buffers(
    ensemble: Ensemble, dt: float, origin: int, steps: int
) -> tuple[Integers, Floats, Floats]:
    """The table of the buffers, each delay's fraction of a step, and the history in their slots."""
    delayed: list[tuple[int, float, int, Callable[[Floats], Any]]] = [
        (average, ensemble.delays[delay], 1, partial(ensemble.average_history, average))
        for average, delay in ensemble.layout.delayed
    ]
    for index, (kind, size) in enumerate(zip(ensemble.populations, ensemble.sizes, strict=True)):
        delayed += [
            (
                variable,
                ensemble.delays[delay],
                size,
                partial(ensemble.unit_history, index, variable),
            )
            for variable, delay in kind.delayed
        ]
    buffers, fractions = np.zeros((len(delayed), 5), dtype=np.int64), np.zeros(len(delayed))
    length = needed = 0
    for buffer, (source, delay, width, _) in enumerate(delayed):
        # What is written more than a whole run ahead is never read.
        lag, fractions[buffer] = in_steps(min(delay, (steps + 1) * dt), dt)
        # A power of 2 spares the divisions, which would count for one number a step.
        ring = 1 << lag.bit_length() if buffer < len(ensemble.layout.delayed) else lag + 1
        buffers[buffer] = source, lag, length, width, ring
        length, needed = length + (ring + 1) * width, needed + 8 * (lag + 2) * width
        if needed > MOST_DELAY_BYTES:
            raise ArgumentError(
                f"at dt = {dt:g} the delay {delay:g} needs {needed / 2**30:.3g} GiB of "
                f"history, and the limit is {MOST_DELAY_BYTES // 2**30} GiB. Raise dt, or "
                "use fewer units."
            )
    past = np.zeros(length)
    for row, fraction, (_, delay, _, history) in zip(buffers, fractions, delayed, strict=True):
        _, lag, start, width, ring = row
        slots = past[start : start + (ring + 1) * width].reshape(ring + 1, width)
        times = ensemble.history_times(origin + np.arange(lag + 1), delay, dt)
        _tabulate(history, np.append(times, 0.0), slots[: lag + 2], max(ensemble.sizes))
        slots[-1] = fraction * slots[lag + 1]
    return buffers, fractions, past


def _tabulate(history: Callable[[Floats], Any], times: Floats, table: Floats, units: int) -> None:
    at_start = history(np.zeros((1, 1)))
    if np.ndim(at_start) < 2:
        table[:] = at_start
        return
    rows = max(1, _ELEMENTS_AT_ONCE // units)
    for first in range(0, len(times), rows):
        table[first : first + rows] = history(times[first : first + rows, None])
