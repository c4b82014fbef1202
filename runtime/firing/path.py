"""One unit's path through a step: from event to event, in segments.

An event whose jump changes its own level fires whenever its condition holds and it is not
refractory. Any other has a memory, and fires only when the condition turns true.
"""

import math
from typing import Any

from popc.runtime.abi import events as abi
from popc.runtime.abi.events import DISTANCE, HOLDS, IS_NOISY, LEVEL, NEVER, SAME_TIME
from popc.runtime.firing import tables as at
from popc.runtime.firing.crossings import DUE, is_bridge, may_fire, move_to_crossing, passage
from popc.runtime.firing.unit import Unit, copy, evaluate, of_event, take_segment
from popc.runtime.native.intrinsics import atomic_add, counter_at, doubles_at, moved
from popc.runtime.native.jit import jitable
from popc.runtime.random.splitmix import exponential, normal

# Past these, firing is taken to be endless: a unit's segments in a step, its firings at one time,
# and an event's firings in a step of the whole block.
_MOST_SEGMENTS, _MOST_AT_ONCE, _MOST_IN_A_BLOCK = 200_000, 1000, 50_000
# A jump may leave the unit on the level, as a bounce does. A segment this short then shows whether
# it moves away. Bounces that come closer than the second share would soon be too short to be seen.
_LEAVING, _CLOSEST_BOUNCES = 2.0**-14, 2.0**-7
# Relative to the noise of a step.
_ROUNDING = 1e-6


@jitable
def follow(u: Unit, instant: float, reach: float, logged_as: int, is_frozen: bool) -> bool:
    """Take the state through the step, with an impulse at the share `instant`.

    False if it fires without end. The exponential random number `reach` serves its first segment.
    Its firing times are kept unless `logged_as` is negative. If it `is_frozen`, its drift and its
    noise have the coefficients of the step's start throughout.
    """
    time, last_firing, at_once = 0.0, -1.0, 0
    if u.table[at.IS_RENEWED] and instant == NEVER and u.releases[0] <= 0 and not is_frozen:
        time = _renew(u, reach, logged_as)
        if time == 1:
            return True
        reach = exponential(u.stream) if u.firings[0] >= 0 else reach
    instant = min(instant, 1 - SAME_TIME) if instant < NEVER else NEVER
    for _ in range(_MOST_SEGMENTS):
        end = _note_holds(u, time)
        if instant <= time:
            _jump(u, u.events, time)
            instant = NEVER
        evaluate(u, at.LEVELS, time, u.state, u.early_levels)
        if not _finds_due(u, time):
            end = min(end, instant, time + _LEAVING if _is_on_level(u, time) else 1.0)
            span = take_segment(u, time, end - time, is_frozen)
            taken = span * move_to_crossing(u, time, span, reach)
            reach = exponential(u.stream)
            _remember(u, time)
            time = end if taken == end - time else time + taken
        for event in range(u.events):
            if u.crossings[event] == DUE:
                at_once = at_once + 1 if time - last_firing <= SAME_TIME else 0
                is_many = u.tallies[abi.TALLIES * event + abi.FIRINGS] > _MOST_IN_A_BLOCK
                if at_once > _MOST_AT_ONCE or is_many or _bounces_too_soon(u, event, time):
                    return False
                last_firing = time
                _fire(u, event, time, logged_as)
        # What a firing at the very end sets off still belongs to this step.
        if last_firing > 1 - SAME_TIME:
            time = last_firing = 1 - SAME_TIME
        elif time >= 1 or not _is_finite(u):
            return True
    return False


@jitable
def _renew(u: Unit, reach: float, logged_as: int) -> float:
    """A quicker way to a firing that leaves nothing of the state, from the `end` of the sweep.

    Returns the share of the step that is done. The noise after a first passage is independent of
    that before it, so it is drawn anew.
    """
    _note_holds(u, 0.0)
    evaluate(u, at.LEVELS, 0.0, u.state, u.early_levels)
    evaluate(u, at.LEVELS, 1.0, u.end, u.late_levels)
    if u.early_levels[HOLDS] or not is_bridge(u, 0, 1.0):
        return 0.0
    share = passage(u, 0, 1.0, reach)
    if share == NEVER:
        copy(u.state, u.end, u.variables)
        return 1.0
    _fire(u, 0, share, logged_as)
    if u.releases[0] >= 1:
        return 1.0
    for source in range(u.sources):
        u.remaining[source] = math.sqrt((1 - u.firings[0]) * u.h) * normal(u.stream)
    return float(u.firings[0])


@jitable
def _is_finite(u: Unit) -> bool:
    total = 0.0
    for i in range(u.variables):
        total += u.state[i]
    return math.isfinite(total)


@jitable
def _note_holds(u: Unit, time: float) -> float:
    """Tell the kernels which events are refractory. Returns when that next changes, or 1."""
    end = 1.0
    for event in range(u.events):
        clock = u.event_table[at.ENTRIES * event + at.CLOCK]
        if clock >= 0:
            is_free = u.releases[event] <= time + SAME_TIME
            u.rows[clock], end = is_free, end if is_free else min(end, u.releases[event])
    return end


@jitable
def _finds_due(u: Unit, time: float) -> bool:
    """Mark the events that fire before any more time passes."""
    is_any = False
    for event in range(u.events):
        found = of_event(u, u.early_levels, event)
        memory = u.event_table[at.ENTRIES * event + at.MEMORY]
        if memory >= 0 and 0 < u.rows[memory] < 1:
            u.rows[memory] = found[HOLDS]
        elif memory >= 0 and _has_jumped_back(u, found, time):
            u.rows[memory] = 0.0
        is_left_on_level = u.firings[event] == time and found[LEVEL] <= 0
        is_due = found[HOLDS] > 0 and may_fire(u, event, time) and not is_left_on_level
        u.crossings[event], is_any = DUE if is_due else NEVER, is_any or is_due
        if memory >= 0 and found[HOLDS]:
            u.rows[memory] = 1.0
    return is_any


@jitable
def _has_jumped_back(u: Unit, found: Any, time: float) -> bool:
    """Whether a condition is false within the step, and by more than the rounding of a crossing."""
    is_away = found[LEVEL] < 0 and found[DISTANCE] < -_ROUNDING * math.sqrt(u.h)
    return bool(is_away and not found[HOLDS] and 0 < time < 1 - SAME_TIME)


@jitable
def _is_on_level(u: Unit, time: float) -> bool:
    """Whether a jump has just left the unit on a level that no noise moves."""
    for event in range(u.events):
        found = of_event(u, u.early_levels, event)
        entry = moved(u.event_table, at.ENTRIES * event)
        has_jumped = u.firings[event] == time and entry[at.HAS_JUMPS] and not found[IS_NOISY]
        if has_jumped and (entry[at.MEMORY] >= 0 or found[LEVEL] == 0):
            return True
    return False


@jitable
def _bounces_too_soon(u: Unit, event: int, time: float) -> bool:
    entry = moved(u.event_table, at.ENTRIES * event)
    is_bounce = entry[at.MEMORY] >= 0 and entry[at.HAS_JUMPS]
    return bool(is_bounce and SAME_TIME < time - u.firings[event] < _CLOSEST_BOUNCES)


@jitable
def _remember(u: Unit, start: float) -> None:
    """Note the conditions where a segment has ended. Those that have turned true are due too."""
    for event in range(u.events):
        found = of_event(u, u.levels, event)
        if found[HOLDS] and may_fire(u, event, start):
            u.crossings[event] = DUE
        memory = u.event_table[at.ENTRIES * event + at.MEMORY]
        if memory >= 0:
            holds = found[HOLDS] > 0 or u.crossings[event] == DUE
            is_free = u.releases[event] <= start + SAME_TIME
            if u.rows[memory] and not holds and is_free and found[IS_NOISY]:
                u.tallies[abi.TALLIES * event + abi.RETURNS] += 1
            u.rows[memory] = holds


@jitable
def _jump(u: Unit, event: int, time: float) -> float:
    """Returns the event's refractory time. The number after the last event's is the impulse's."""
    evaluate(u, at.JUMPS, time, u.state, u.jumps)
    after = moved(u.jumps, event * (u.variables + 1))
    copy(u.state, after, u.variables)
    return float(after[u.variables])


@jitable
def _fire(u: Unit, event: int, time: float, logged_as: int) -> None:
    refractory, time = _jump(u, event, time), min(time, 1 - SAME_TIME)
    u.firings[event], u.releases[event] = time, time + max(refractory, 0.0) / u.h
    tallies = moved(u.tallies, abi.TALLIES * event)
    tallies[abi.FIRINGS] += 1
    tallies[abi.SHARES] += time
    tallies[abi.SQUARED_SHARES] += time * time
    if logged_as >= 0:
        place = atomic_add(counter_at(u.table[at.LOGGED]), 1)
        if place < u.table[at.LOG_SIZE]:
            entry = moved(doubles_at(u.table[at.LOG]), 3 * place)
            entry[0], entry[1] = u.table[at.FIRST_EVENT] + event, logged_as
            entry[2] = u.coefficients[2 * u.table[at.TIME]] + time * u.h
