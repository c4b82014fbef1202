"""The delay buffers at the start of a run, filled with the history."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from popc.runtime.arrays import Floats, Integers
from popc.runtime.errors import ArgumentError
from popc.runtime.exact import arrivals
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
    for index, (kind, (nodes, size)) in enumerate(
        zip(ensemble.populations, ensemble.shapes, strict=True)
    ):
        delayed += [
            (
                variable,
                ensemble.delay_at(delay, node),
                size,
                partial(ensemble.unit_history, index, node, variable),
            )
            for node in range(nodes if kind.delayed else 0)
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
        require_room(needed, delay, dt)
    past = np.zeros(length)
    for row, fraction, (_, delay, _, history) in zip(buffers, fractions, delayed, strict=True):
        _, lag, start, width, ring = row
        slots = past[start : start + (ring + 1) * width].reshape(ring + 1, width)
        times = ensemble.history_times(origin + np.arange(lag + 1), delay, dt)
        _tabulate(history, np.append(times, 0.0), slots[: lag + 2], max(ensemble.node_sizes))
        slots[-1] = fraction * slots[lag + 1]
    return buffers, fractions, past


def empty_arrivals(ensemble: Ensemble, dt: float, steps: int) -> tuple[Integers, Floats, Floats]:
    """The same for the rates. No spike is on its way at the start."""
    layout, length = ensemble.layout, 0
    read, events = layout.rates.arrivals if layout.rates else (), layout.events
    table, fractions = (
        np.zeros((len(read), arrivals.LENGTH + 1), dtype=np.int64),
        np.zeros(len(read)),
    )
    for index, (source, number) in enumerate(read):
        event, delay = events[source], ensemble.delays[number]
        # What is sent more than a whole run ahead never arrives.
        lag, fractions[index] = in_steps(min(delay, (steps + 1) * dt), dt)
        ring = 1 << (lag + 2).bit_length()
        table[index] = event.first_tally, ensemble.sizes[event.population], lag, length, ring
        length += ring
        require_room(8 * arrivals.SLOT * length, delay, dt)
    return table, fractions, np.zeros((length, arrivals.SLOT))


def require_room(needed: float, delay: float, dt: float) -> None:
    if needed > MOST_DELAY_BYTES:
        raise ArgumentError(
            f"at dt = {dt:g} the delay {delay:g} needs {needed / 2**30:.3g} GiB of history, and "
            f"the limit is {MOST_DELAY_BYTES // 2**30} GiB. Raise dt, or use fewer units."
        )


def _tabulate(history: Callable[[Floats], Any], times: Floats, table: Floats, units: int) -> None:
    at_start = history(np.zeros((1, 1)))
    if np.ndim(at_start) < 2:
        table[:] = at_start
        return
    rows = max(1, _ELEMENTS_AT_ONCE // units)
    for first in range(0, len(times), rows):
        table[first : first + rows] = history(times[first : first + rows, None])
