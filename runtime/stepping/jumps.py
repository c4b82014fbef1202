"""Where a history or a drive jumps: the zeros of its switching functions."""

from collections.abc import Callable

import numpy as np

from popc.runtime.abi import Function, Timing
from popc.runtime.arrays import Floats, stacked

# From times to a table with one row for each switching function.
Switches = Callable[[Floats], Floats]

_SEARCH_POINTS = 2**16


def switches_of(function: Function, parameters: Floats) -> Switches | None:
    """None if nothing switches."""

    def evaluate(times: Floats) -> Floats:
        return stacked(function(times, parameters), times.shape)

    return evaluate if len(evaluate(np.zeros(1))) else None


def jumps_between(switches: Switches | None, times: Floats) -> Floats:
    """The times, to rounding, at which a sign changes between two neighbours on a grid."""
    if switches is None:
        return np.empty(0)
    signs = np.nan_to_num(np.sign(switches(times)), nan=2)
    rows, cells = np.nonzero(signs[:, 1:] != signs[:, :-1])
    low, high = times[cells], times[cells + 1]
    for _ in range(64 if cells.size else 0):
        middle = (low + high) / 2
        found = np.nan_to_num(np.sign(switches(middle)), nan=2)[rows, np.arange(rows.size)]
        is_before = found == signs[rows, cells]
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return np.sort(high)


def jumps_within(switches: Switches | None, start: float, end: float) -> Floats:
    """The distinct jumps in an interval, as far as a fine grid shows them."""
    if switches is None or end <= start:
        return np.empty(0)
    found = jumps_between(switches, np.linspace(start, end, _SEARCH_POINTS + 1))
    return found[np.diff(found, prepend=-np.inf) > 1e-12 * max(abs(start), abs(end))]


def shortest_stretch(
    timing: Timing, parameters: Floats, longest_delay: float, time: float
) -> float:
    """The least time between two jumps of the history, or of the drives."""
    history = jumps_within(switches_of(timing.history_switches, parameters), -longest_delay, 0)
    drive = jumps_within(switches_of(timing.drive_switches, parameters), 0, time)
    edges = np.append(history, [0.0] if history.size else [])
    gaps = np.concatenate([np.diff(edges), np.diff(drive)])
    return float(gaps[gaps > 1e-9 * time].min(initial=np.inf))
