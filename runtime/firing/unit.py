"""One unit that gets a closer look within a step, and its motion between events.

Times are shares of the step. The step's own increments of noise are kept: a part of the step takes
its share of them, and a deviation from the Brownian bridge.
"""

import math
from typing import Any, NamedTuple

from popc.runtime import abi
from popc.runtime.abi.events import DIRECTION, STEEPEST
from popc.runtime.firing import tables as at
from popc.runtime.native.intrinsics import as_integers, call_point, moved
from popc.runtime.native.jit import jitable
from popc.runtime.random.splitmix import normal

# A variable that runs away is followed down to this share of the step. By then it is all but at
# any threshold, however far away that is.
_SHORTEST_RUNAWAY = 2.0**-10


class Unit(NamedTuple):
    table: Any
    event_table: Any
    term_table: Any
    variables: int
    events: int
    sources: int
    terms: int
    # The step's length, and the weight of the drift at its start.
    h: float
    early_weight: float
    # What the point kernels read.
    coefficients: Any
    rows: Any
    # The variables now, Euler's and Heun's values at the end of a segment, and values within it.
    state: Any
    guess: Any
    end: Any
    within: Any
    # What the kernels give at the segment's two ends, and within it.
    early_slopes: Any
    late_slopes: Any
    early_levels: Any
    late_levels: Any
    levels: Any
    jumps: Any
    # For each source: the increment of the rest of the step, that of the segment, and a deviation.
    remaining: Any
    increment: Any
    deviation: Any
    # For each event: when its refractory time ends, when it last fired, and when the segment
    # crosses its level. That is a share of the segment, and negative if it is due to fire now.
    releases: Any
    firings: Any
    crossings: Any
    # Its random numbers, and the block's sums for each event.
    stream: Any
    tallies: Any


@jitable
def unit_in(table: Any, room: Any, weights: Any) -> Unit:
    """The vectors lie one after the other in `room`."""
    width, events = table[at.WIDTH], table[at.EVENTS]
    return Unit(
        table,
        moved(table, at.HEADER),
        moved(table, at.HEADER + at.ENTRIES * events),
        table[at.VARIABLES],
        events,
        table[at.SOURCES],
        table[at.TERMS],
        weights[abi.DRIFT],
        weights[abi.KEPT_DRIFT] / weights[abi.DRIFT],
        room,
        moved(room, width),
        moved(room, 2 * width),
        moved(room, 3 * width),
        moved(room, 4 * width),
        moved(room, 5 * width),
        moved(room, 6 * width),
        moved(room, 7 * width),
        moved(room, 8 * width),
        moved(room, 9 * width),
        moved(room, 10 * width),
        moved(room, 11 * width),
        moved(room, 12 * width),
        moved(room, 13 * width),
        moved(room, 14 * width),
        moved(room, 15 * width),
        moved(room, 16 * width),
        moved(room, 17 * width),
        as_integers(moved(room, 18 * width)),
        moved(room, 19 * width),
    )


@jitable
def evaluate(u: Unit, kernel: int, time: float, state: Any, out: Any) -> None:
    copy(u.rows, state, u.variables)
    call_point(u.table[kernel], time, u.rows, u.coefficients, out)


@jitable
def copy(target: Any, source: Any, count: int) -> None:
    for index in range(count):
        target[index] = source[index]


@jitable
def of_event(u: Unit, levels: Any, event: int) -> Any:
    return moved(levels, event * (DIRECTION + u.sources))


@jitable
def take_segment(u: Unit, start: float, span: float, is_frozen: bool) -> float:
    """Heun's step from the state, over `span` or over less where the drift is steep.

    Returns the span that it took. If it `is_frozen`, the coefficients stay as at the step's start.
    """
    evaluate(u, at.SLOPES, 0.0 if is_frozen else start, u.state, u.early_slopes)
    steepness, weight = _steepest(u, u.early_slopes) * u.h, u.early_weight
    if abs(steepness) * span > STEEPEST:
        least = _SHORTEST_RUNAWAY if steepness > 0 else 0.0
        span, weight = min(span, max(STEEPEST / abs(steepness), least)), 0.5
    whole = 1 - start
    copy(u.increment, u.remaining, u.sources)
    while True:
        if span < whole:
            part = span / whole
            for source in range(u.sources):
                deviation = math.sqrt(span * (1 - part) * u.h) * normal(u.stream)
                u.increment[source] = part * u.increment[source] + deviation
        for i in range(u.variables):
            u.guess[i] = u.state[i] + span * u.h * u.early_slopes[i]
        shake(u, u.guess, u.increment)
        evaluate(u, at.SLOPES, 0.0 if is_frozen else start + span, u.guess, u.late_slopes)
        if abs(_steepest(u, u.late_slopes)) * u.h * span <= 2 * STEEPEST:
            _correct(u, span * u.h * (1 - weight))
            return span
        if span <= _SHORTEST_RUNAWAY:
            copy(u.end, u.guess, u.variables)
            return span
        whole, span, weight = span, span / 2, 0.5


@jitable
def _steepest(u: Unit, slopes: Any) -> float:
    """With its sign. One that is not a number counts as infinite."""
    found = 0.0
    for i in range(u.variables, 2 * u.variables):
        if not abs(slopes[i]) <= abs(found):
            found = math.inf if math.isnan(slopes[i]) else slopes[i]
    return found


@jitable
def _correct(u: Unit, late_weight: float) -> None:
    for i in range(u.variables):
        u.end[i] = u.guess[i] + late_weight * (u.late_slopes[i] - u.early_slopes[i])
    for index in range(u.terms):
        term, place = moved(u.term_table, at.ENTRIES * index), 2 * u.variables + index
        if term[at.TAKES_TRAPEZOID]:
            change = u.late_slopes[place] - u.early_slopes[place]
            u.end[term[at.VARIABLE]] += change / 2 * u.increment[term[at.SOURCE]]


@jitable
def shake(u: Unit, state: Any, increments: Any) -> None:
    """Add what some increments of the noise do, with its strengths at the segment's start."""
    for index in range(u.terms):
        term = moved(u.term_table, at.ENTRIES * index)
        strength = u.early_slopes[2 * u.variables + index]
        state[term[at.VARIABLE]] += strength * increments[term[at.SOURCE]]
