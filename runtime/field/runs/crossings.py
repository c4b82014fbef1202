"""The first time within a step at which an event fires.

A condition may turn true and false again between the ends of a step. So its level, which is
positive where it holds, is read at five points of the step's polynomial. A stretch is passed only
if the level is further from 0 at all of them than it varies between them, and is halved otherwise.
The same halving locates a crossing, to the rounding of the time.
"""

import math
from typing import NamedTuple

import numpy as np

from popc.runtime.arrays import Flags, Floats
from popc.runtime.field.runs.evaluation import Equations, Past, call, complete, value_at
from popc.runtime.native.jit import helper, inlined
from popc.runtime.native.numba_internals import by_reference

# The rows of `readings`.
CONDITION, LEVEL, SIZE = range(3)
# Relative to the size of its terms: by how much rounding can make a level waver.
SLACK = 1e-13
# Unevenly spaced, so that no period divides all their distances.
_NODES = np.array([0.0, 0.19, 0.47, 0.76, 1.0])
# Relative to the time: a few units in the last place.
_RESOLUTION = 1e-15
# In one step. A level that is only rounding would ask for any number.
_MOST_HALVINGS = 4096


@by_reference
class Watch(NamedTuple):
    """Its arrays are by event."""

    # The address of the kernel that gives the `readings`, or 0 if there are no events.
    conditions: int
    readings: Floats
    # Whether the condition has held since the event last fired, or since the start.
    holds: Flags
    # While it holds: the level above which the event fires all the same.
    bars: Floats
    # The least and the largest level in a stretch.
    extremes: Floats
    # One number: when an event has fired.
    time: Floats


def watch_for(conditions: int, count: int) -> Watch:
    holds, bars = np.zeros(count, dtype=np.bool_), np.full(count, np.inf)
    return Watch(conditions, np.zeros((3, count)), holds, bars, np.zeros((2, count)), np.zeros(1))


@helper
def find_firing(w: Watch, e: Equations, past: Past, segment: int, margin: float) -> bool:
    """If an event fires, `e.values` and the readings are left as they are at its time."""
    t, h = past.starts[segment], past.spans[segment]
    start, width, halvings = t, h, 0
    while True:
        end = min(start + width, t + h)
        is_resolved = end - start <= _RESOLUTION * (abs(t) + h)
        when, has_changed = start, False
        for node in range(len(_NODES)):
            when = start + _NODES[node] * (end - start)
            for u in range(e.size):
                e.values[u] = value_at(past, segment, u, (when - t) / h)
            complete(e, past, segment, when, min(max(when, t + margin), t + h - margin))
            call(e, w.conditions, when, w.readings, 0)
            has_changed = _note_readings(w, node == 0)
            if has_changed:
                break
        if has_changed and (is_resolved or when == start):
            if _settle(w):
                w.time[0] = when
                return True
            start = when
        elif has_changed:
            width = (when - start) / 2
        elif not is_resolved and halvings < _MOST_HALVINGS and _is_near(w):
            width, halvings = (end - start) / 2, halvings + 1
        elif end == t + h:
            return False
        else:
            start, width = end, 2 * width


@inlined
def _fires(w: Watch, event: int) -> bool:
    if w.holds[event]:
        return bool(w.readings[LEVEL, event] > w.bars[event])
    return bool(w.readings[CONDITION, event] > 0)


@inlined
def _lapses(w: Watch, event: int) -> bool:
    """Only beyond rounding, or one crossing could fire several times."""
    is_clear = not w.readings[LEVEL, event] > -SLACK * w.readings[SIZE, event]
    return bool(w.holds[event] and w.readings[CONDITION, event] == 0 and is_clear)


@inlined
def _note_readings(w: Watch, is_first: bool) -> bool:
    """Whether any event fires or lapses here."""
    has_changed = False
    for event in range(len(w.holds)):
        level = w.readings[LEVEL, event]
        w.extremes[0, event] = level if is_first else min(level, w.extremes[0, event])
        w.extremes[1, event] = level if is_first else max(level, w.extremes[1, event])
        has_changed |= _fires(w, event) or _lapses(w, event)
    return has_changed


@inlined
def _settle(w: Watch) -> bool:
    """Take note of the conditions that lapse here. Whether any event fires."""
    fires = False
    for event in range(len(w.holds)):
        if _lapses(w, event):
            w.holds[event], w.bars[event] = False, math.inf
        fires |= _fires(w, event)
    return fires


@inlined
def _is_near(w: Watch) -> bool:
    is_near = False
    for event in range(len(w.holds)):
        low, high = w.extremes[0, event], w.extremes[1, event]
        is_near |= high - low > max(low, -high, SLACK * w.readings[SIZE, event])
    return is_near
