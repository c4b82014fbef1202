"""The firings of a predicted step, until the step itself bears them out.

The averages at a step's end hold the predicted jumps, and are interpolated across the step. A unit
thus feels its own jump before it fires, which may keep it from firing, step after step. So:

- A unit that was predicted to jump, and then fires no event, takes the step again with the
  coefficients of its motion as they are at the start. That errs by O(h²), once for a firing. Its
  conditions still read those of both ends, so nothing fires whose condition does not hold.
- If it has not jumped even then, it is overdue. No further jump of it enters a prediction until it
  has made one. So it is held back once at most, by a time of O(h).

The row before a block's first holds single floats: a mark for each unit, and then the number and
the list of those that the present step's prediction has marked.
"""

from typing import Any

from popc.runtime.firing import tables as at
from popc.runtime.firing.unit import Unit
from popc.runtime.native.intrinsics import as_singles, moved
from popc.runtime.native.jit import jitable
from popc.runtime.native.scalar import ROW

_UNMARKED, _EXPECTED, _OVERDUE = 0.0, 1.0, 2.0


@jitable
def marks_of(units: Any) -> Any:
    return as_singles(moved(units, -ROW))


@jitable
def call_up_expected(marks: Any, margins: Any) -> None:
    """Give them a closer look, however far from firing the sweep has left them."""
    listed = moved(marks, ROW)
    for index in range(int(listed[0])):
        i = int(listed[1 + index])
        if margins[i] > -1:
            margins[i] = -1.0
    listed[0] = 0.0


@jitable
def note_prediction(u: Unit, marks: Any, i: int, before: Any) -> None:
    """An overdue unit that would jump stays as it was `before`, since it may run away otherwise."""
    if not _has_fired(u, True):
        return
    if marks[i] == _UNMARKED:
        listed = moved(marks, ROW)
        listed[0] += 1
        marks[i], listed[int(listed[0])] = _EXPECTED, i
    else:
        for row in range(u.variables):
            u.state[row] = before[row * ROW]


@jitable
def note_step(u: Unit, marks: Any, i: int) -> bool:
    """Returns whether the unit has to take the step again."""
    is_expected = marks[i] == _EXPECTED
    if _has_fired(u, True):
        marks[i] = _UNMARKED
    elif is_expected:
        marks[i] = _OVERDUE
    return bool(is_expected and not _has_fired(u, False))


@jitable
def _has_fired(u: Unit, must_jump: bool) -> bool:
    for event in range(u.events):
        has_jumps = u.event_table[at.ENTRIES * event + at.HAS_JUMPS] != 0
        if u.firings[event] >= 0 and (has_jumps or not must_jump):
            return True
    return False
