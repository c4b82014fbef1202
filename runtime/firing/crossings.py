"""Whether and when a unit crosses the level of an event, within a segment of a step.

Where white noise moves the level, its path between the segment's ends is a Brownian bridge. That
may touch the level although both ends are short of it, and the time at which it first does so is
drawn from its exact law. Any other level is crossed at a root along Heun's own parabola.
"""

import math

from popc.runtime.abi.events import DIRECTION, DISTANCE, HOLDS, IS_NOISY, LEVEL, NEVER, SAME_TIME
from popc.runtime.firing import tables as at
from popc.runtime.firing.unit import Unit, copy, evaluate, of_event, shake
from popc.runtime.native.intrinsics import doubles_at, either
from popc.runtime.native.jit import jitable
from popc.runtime.random.splitmix import TABLE_SIZE, normal, uniform

DUE = -1.0
# A level that moves by so many standard deviations of its noise in a segment has none to speak of.
_QUIET = 1e3
_ROOT_TOLERANCE, _MOST_ROOT_STEPS = 1e-10, 150


@jitable
def may_fire(u: Unit, event: int, time: float) -> bool:
    """Whether it is past its refractory time, and does not wait for its condition to turn false."""
    memory = u.event_table[at.ENTRIES * event + at.MEMORY]
    return bool(u.releases[event] <= time + SAME_TIME and (memory < 0 or u.rows[memory] == 0))


@jitable
def move_to_crossing(u: Unit, start: float, span: float, reach: float) -> float:
    """Move the state to the first crossing in the segment just taken, or else to its end.

    Returns the share of the segment that it has moved, and leaves the `levels` there. The events
    that cross there are then due. All take the same random numbers, of which `reach` is one, so
    that two with one condition fire together.
    """
    evaluate(u, at.LEVELS, start + span, u.end, u.late_levels)
    first, noisy, drawn, furthest = NEVER, -1, u.stream[1], u.stream[1]
    for event in range(u.events):
        share = NEVER
        is_noisy = is_bridge(u, event, span)
        if may_fire(u, event, start):
            if is_noisy:
                u.stream[1] = drawn
                share = passage(u, event, span, reach)
                furthest = max(furthest, u.stream[1])
            elif of_event(u, u.late_levels, event)[HOLDS]:
                share = _root(u, event, start, span)
        u.crossings[event] = share
        if share < first:
            first, noisy = share, event if is_noisy else -1
    u.stream[1] = furthest
    if first == NEVER:
        copy(u.state, u.end, u.variables)
        copy(u.levels, u.late_levels, u.events * (DIRECTION + u.sources))
        for source in range(u.sources):
            u.remaining[source] -= u.increment[source]
        return 1.0
    for event in range(u.events):
        u.crossings[event] = DUE if u.crossings[event] <= first * (1 + SAME_TIME) else NEVER
    _move_within(u, start, span, first, noisy)
    return first


@jitable
def is_bridge(u: Unit, event: int, span: float) -> bool:
    """Whether white noise has a part in the level's path between its early and its late value."""
    early, late = of_event(u, u.early_levels, event), of_event(u, u.late_levels, event)
    move = late[DISTANCE] - early[DISTANCE]
    return bool(early[IS_NOISY] * late[IS_NOISY] * _QUIET**2 * span * u.h > move * move)


@jitable
def passage(u: Unit, event: int, span: float, reach: float) -> float:
    """The share s of the segment at which that bridge first reaches the level, or NEVER.

    With its ends at the distances a and b from the level, s/(1 − s) is inverse Gaussian with the
    mean a/b and the shape a²/h, for a segment of the length h. It is drawn as by Michael, Schucany
    and Haas (1976), in a form that allows either distance to be 0.
    """
    early, late = of_event(u, u.early_levels, event), of_event(u, u.late_levels, event)
    a, b, h = max(-early[DISTANCE], 0.0), abs(late[DISTANCE]), span * u.h
    if (late[HOLDS] == 0) & (2 * a * b > reach * h):
        return NEVER
    # The whole part chooses from the table, and the fraction is a uniform number of its own.
    drawn = TABLE_SIZE * uniform(u.stream)
    spread = h / 2 * doubles_at(u.table[at.SQUARED_NORMALS])[int(drawn)]
    root = a * b + spread + math.sqrt(spread * (spread + 2 * a * b))
    is_early = (drawn - int(drawn)) * (root + a * b) <= root
    part, rest = either(is_early, a * a, root), either(is_early, root, b * b)
    return float(part / (part + rest))


@jitable
def _root(u: Unit, event: int, start: float, span: float) -> float:
    """The share of the segment from which the condition holds, by false position.

    Every third step bisects, since a level may have kinks and jumps.
    """
    below = of_event(u, u.early_levels, event)[LEVEL]
    above = of_event(u, u.late_levels, event)[LEVEL]
    if below >= 0 or above == math.inf:
        return 0.0
    low, high, found = 0.0, 1.0, of_event(u, u.levels, event)
    for step in range(_MOST_ROOT_STEPS):
        part = below / (below - above)
        share = low + (high - low) * (part if step % 3 < 2 and 0 <= part <= 1 else 0.5)
        tolerance = _ROOT_TOLERANCE * share
        if high - low <= 2 * tolerance:
            break
        share = min(max(share, low + tolerance), high - tolerance)
        _interpolate(u, share, share * share)
        evaluate(u, at.LEVELS, start + share * span, u.within, u.levels)
        if found[HOLDS]:
            high, above = share, found[LEVEL]
        else:
            low, below = share, found[LEVEL]
    return high


@jitable
def _interpolate(u: Unit, share: float, share_of_correction: float) -> None:
    """An end that has overflowed leaves the start as it is."""
    for i in range(u.variables):
        move = share * (u.guess[i] - u.state[i]) + share_of_correction * (u.end[i] - u.guess[i])
        u.within[i] = u.state[i] + (move if share > 0 else 0.0)


@jitable
def _move_within(u: Unit, start: float, span: float, share: float, noisy: int) -> None:
    """The noise up to there is drawn from its bridge, given that it has taken the unit just to the
    level of the event `noisy`. That is −1 if noise has no part in the crossing.
    """
    time, spread = start + share * span, math.sqrt(share * (1 - share) * span * u.h)
    _interpolate(u, share, share * share if noisy < 0 else share)
    for source in range(u.sources):
        is_determined = noisy >= 0 and u.sources == 1
        u.deviation[source] = 0.0 if is_determined else spread * normal(u.stream)
        u.remaining[source] -= share * u.increment[source] + u.deviation[source]
    shake(u, u.within, u.deviation)
    if noisy >= 0:
        evaluate(u, at.LEVELS, time, u.within, u.levels)
        found = of_event(u, u.levels, noisy)
        for source in range(u.sources):
            u.deviation[source] = -found[DISTANCE] * found[DIRECTION + source]
            u.remaining[source] -= u.deviation[source]
        shake(u, u.within, u.deviation)
    copy(u.state, u.within, u.variables)
    if u.events > 1:
        evaluate(u, at.LEVELS, time, u.state, u.levels)
