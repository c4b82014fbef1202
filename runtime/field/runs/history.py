"""The times at which a history or a solution is not smooth."""

import math

import numpy as np

from popc.runtime.abi import TimeFunctions
from popc.runtime.arrays import Floats
from popc.runtime.stepping.inputs import find_inputs
from popc.runtime.stepping.segments import FIRST_PIECES

_MOST_BREAKPOINTS = 20_000
# Each passage through a delay smooths a jump by one order. Past this, the method cannot tell.
_FELT_PASSAGES = 5


def history_edges(functions: TimeFunctions, parameters: Floats, length: float) -> Floats:
    """The times before 0 that no polynomial of a history may span, lest it miss something."""
    inputs = find_inputs(functions, parameters, -length, 0.0)
    return distinct(np.append(inputs.jumps, inputs.edges(length / FIRST_PIECES)), -length, 0)


def breakpoints(
    kinks: Floats, delays: Floats, start: float, end: float, most: int = _MOST_BREAKPOINTS
) -> Floats:
    """The times in (start, end) that the `kinks` reach through the delays, and those given.

    Passages after the first are left out where they would make many more than `most`.
    """
    delays = delays[delays > 0]
    longest, most = delays.max(initial=0), max(most, 8 * kinks.size)
    found = level = kinks
    for passage in range(_FELT_PASSAGES):
        if passage and found.size + level.size * delays.size > most:
            break
        level = distinct(np.add.outer(level, delays).ravel(), start, end, longest)
        found = np.append(found, level)
    return distinct(found, start, end, longest)


def distinct(times: Floats, start: float, end: float, longest_delay: float = math.inf) -> Floats:
    """Sorted, inside (start, end), and apart by more than rounding, which is less close to 0."""
    times = np.sort(times)
    margins = 1e-13 * np.minimum(max(abs(start), abs(end)), 1e3 * (np.abs(times) + longest_delay))
    is_inside = (times > start + margins) & (times < end - margins)
    times, margins = times[is_inside], margins[is_inside]
    return times[np.diff(times, prepend=-np.inf) > margins]
