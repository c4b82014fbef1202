"""The control of a mean field's steps, for any method, and samples of the stored solution.

A step longer than a delay reads its own polynomial, and is repeated until that settles.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from popc.runtime.arrays import Flags, Floats, Integers
from popc.runtime.field.runs import evaluation
from popc.runtime.field.runs.crossings import Watch, find_firing
from popc.runtime.field.runs.evaluation import (
    DEGREE,
    Equations,
    Past,
    call,
    complete,
    fit_algebraic,
    polynomial_of,
    value_at,
)
from popc.runtime.field.runs.stepper import Attempt, Step, allowed_error
from popc.runtime.native.intrinsics import entries, pointer, prefetch, row
from popc.runtime.native.jit import Driver, inlined, jitable
from popc.runtime.native.numba_internals import by_reference
from popc.runtime.native.scalar import CACHE_LINE
from popc.runtime.stepping.fixed_step import MOST_SQUARE

# Entries of `clock`, of `counters`, and the outcomes of `take_steps`.
NOW, STEP, PEAK, RESTARTED = range(4)
SEGMENTS, NEXT_STOP, CULPRIT, NEEDS_RESTART, STRAINED_STEPS = range(5)
PAUSED, ARRIVED, NOT_FINITE, STEP_VANISHED, BRANCH_LOST, FIRED = range(6)

_MOST_REPEATS = 8
# While sampling: how many segments ahead, and how many lines there, are fetched into the cache.
_READ_AHEAD = 16
# Relative to the time: a few units in the last place.
_MARGIN = 4e-15
# Relative to the time: the shortest step. In margins: the time that counts as just after a jump.
_SHORTEST, _JUST_AFTER = 1e-15, 1e4
# How far a step may move an angle, and the arsinh of another limiter.
_MOST_TURN, _MOST_APPROACH = 0.4, 1.5
# Relative to the longest step. A limiter that still moves too far in one this short has jumped.
_JUMP = 1e-5
# In tolerances. A step with a smaller error, and no failure before it, was kept short by a limit.
_STRAINED = 0.02
# In tolerances, times 2^DEGREE: how far the middle of a repeated step may still move.
_SETTLED = 0.05 * 2**DEGREE


@by_reference
class Control(NamedTuple):
    # 0 for fixed steps, which run from stop to stop.
    rtol: float
    error_order: int
    longest: float
    shortest_delay: float
    longest_delay: float
    # If not 0: how many earlier steps one step may read through a delay.
    most_read: int
    # The largest magnitude of a time.
    horizon: float
    clock: Floats
    counters: Integers
    # For each variable, the sums over fixed steps of the rate's squared change, and of its square.
    rate_change: Floats
    # For each variable, its largest magnitude, and the largest error of a step.
    peaks: Floats
    errors: Floats
    # The arguments that a step may not leap over, at its start and its end. Angles come first.
    angles: int
    limiters: Floats
    watch: Watch


@by_reference
class Stops(NamedTuple):
    """Times that no step passes."""

    times: Floats
    # Whether the rates may jump there.
    is_jump: Flags
    # The common noises' values on the way to each.
    noise: Floats


def driver_for(attempt: Attempt, has_short_loops: bool = False) -> Callable[..., int]:
    """The control, compiled around one method. Only a system with events pays for their search."""
    plain, watching = (Driver(_control(attempt, x), has_short_loops) for x in (False, True))

    def take_steps(own: Any, e: Equations, past: Past, step: Step, c: Control, stops: Stops) -> int:
        return (watching if c.watch.conditions else plain)(own, e, past, step, c, stops)

    return take_steps


def _control(attempt: Attempt, has_events: bool) -> Callable[..., int]:
    def take_steps(own: Any, e: Equations, past: Past, step: Step, c: Control, stops: Stops) -> int:
        """Step until the last stop or an event, or until the store of segments is full."""
        exponent = -1 / c.error_order if c.error_order else 0.0
        may_grow = True
        while c.counters[NEXT_STOP] < len(stops.times):
            segment, stop = c.counters[SEGMENTS], c.counters[NEXT_STOP]
            if segment == len(past.starts):
                return PAUSED
            t, h = c.clock[NOW], min(c.clock[STEP], c.longest)
            if c.most_read:
                h = min(h, _reach_of_reading(e, past, segment, t, c.most_read))
            arrives = c.rtol == 0 or t + 1.01 * h >= stops.times[stop]
            h = (stops.times[stop] if arrives else t + h) - t
            for source in range(stops.noise.shape[1]):
                slot = len(e.parameters) - 2 * (stops.noise.shape[1] - source)
                e.parameters[slot] = stops.noise[stop, source]
            margin = margin_at(abs(t) + h + c.longest_delay, c.horizon)
            error = _try_step(attempt, own, e, past, step, c, segment, t, h, min(margin, h / 4))
            factor = 0.9 * _rough_power(error, exponent)
            if not 0 <= error <= 1:
                if c.rtol == 0 or h <= max(1e-3 * margin, _SHORTEST * abs(t), 1e-60 * c.horizon):
                    return (
                        BRANCH_LOST if error < 0 else STEP_VANISHED if error < 1e300 else NOT_FINITE
                    )
                c.clock[STEP] = h * (max(0.2, factor) if 0 < error < 1e300 else 0.25)
                may_grow = False
                continue
            is_strained, peak = not may_grow, c.clock[PEAK]
            for u in range(e.size):
                value, made = e.values[u], h * abs(step.error[u])
                is_strained |= made > _STRAINED * allowed_error(step, u, value)
                c.errors[u], c.peaks[u] = max(c.errors[u], made), max(c.peaks[u], abs(value))
                peak = max(peak, abs(value))
                if c.rtol == 0:
                    _add_rate_change(step, c, u, value, t, h)
                step.state[u], step.rate[u] = value, step.end_rate[u]
            c.clock[PEAK] = peak
            for index in range(c.limiters.shape[1]):
                c.limiters[0, index] = c.limiters[1, index]
            proposal = h * min(5.0 if may_grow else 1.0, factor)
            c.clock[STEP] = max(proposal, c.clock[STEP]) if arrives and error < 0.5 else proposal
            c.clock[NOW], may_grow = stops.times[stop] if arrives else t + h, True
            c.counters[SEGMENTS] += 1
            c.counters[STRAINED_STEPS] += is_strained
            c.counters[NEXT_STOP] += arrives
            c.counters[NEEDS_RESTART] = arrives and stops.is_jump[stop]
            if has_events and find_firing(c.watch, e, past, segment, min(margin, h / 4)):
                return FIRED
        return ARRIVED

    return take_steps


@jitable
def margin_at(time: float, horizon: float) -> float:
    """The first steps of a long run may be far shorter than the rounding of its end."""
    return _MARGIN * min(horizon, 1e3 * time)


@inlined
def _rough_power(error: float, exponent: float) -> float:
    """Single precision is quicker, and the next step has to wait for this."""
    return float(np.float32(min(error + 1e-30, 1e30)) ** np.float32(exponent))


@inlined
def _add_rate_change(step: Step, c: Control, u: int, value: float, t: float, h: float) -> None:
    # A piece of a fixed step counts by its length, and one across a jump not at all.
    share = h / c.longest if h > 1e-13 * (abs(t) + c.longest) else 0.0
    first, second, least = step.rate[u], step.predicted_rate[u], 1e-10 * value / h
    size = (first * first + second * second) / 2 + least * least
    if size < MOST_SQUARE:
        c.rate_change[u, 0] += share * share * ((second - first) * (second - first))
        c.rate_change[u, 1] += share * share * size


@jitable
def floor_below(peak: Any, rtol: float) -> Any:
    """The error that is negligible in a variable which has been as large as `peak`."""
    return max(1e-6 * rtol, 1e-15) * peak + 1e-100


@inlined
def _try_step(
    attempt: Attempt,
    own: Any,
    e: Equations,
    past: Past,
    step: Step,
    c: Control,
    segment: int,
    t: float,
    h: float,
    margin: float,
) -> float:
    """Write the segment of one step. Returns its error in tolerances, or −1 if a branch is lost."""
    entries(past.starts)[segment], entries(past.spans)[segment] = t, h
    values, state = entries(e.values), entries(step.state)
    rate, end_rate = entries(step.rate), entries(step.end_rate)
    for u in range(e.size):
        polynomial = polynomial_of(past, segment, u)
        values[u] = polynomial[0] = state[u]
        polynomial[1] = polynomial[2] = polynomial[3] = polynomial[DEGREE] = 0.0
    if c.counters[NEEDS_RESTART]:
        # The rate is kept if the step has to shrink, so its time must not depend on h.
        after = t + min(margin, _MARGIN * (1e3 * (abs(t) + c.longest_delay) + 1e-12 * c.horizon))
        if not complete(e, past, segment, t, after):
            return -1.0
        call(e, e.rates, after, step.rate, 0)
        if e.limiters:
            call(e, e.limiters, after, c.limiters, 0)
        for u in range(e.differential, e.size):
            state[u] = values[u]
            polynomial_of(past, segment, u)[0] = values[u]
        c.counters[NEEDS_RESTART], c.clock[RESTARTED] = 0, t
    is_after_jump = t - c.clock[RESTARTED] < _JUST_AFTER * margin
    step.tolerance.lateness[0] = margin if is_after_jump or c.clock[PEAK] == 0 else 0.0
    for u in range(e.differential):
        polynomial_of(past, segment, u)[1] = h * rate[u]
    step.tolerance.shared_floor[0] = floor_below(c.clock[PEAK], c.rtol)
    for _ in range(_MOST_REPEATS):
        if not attempt(own, e, past, step, segment, h, margin):
            return -1.0
        if c.clock[PEAK] == 0:
            # A state of zeros has no scale but that of the step which leaves it.
            reached = 0.0
            for u in range(e.differential):
                reached = max(reached, abs(values[u]))
            step.tolerance.shared_floor[0] = floor_below(reached, c.rtol)
        error, change, worst = 0.0, 0.0, c.counters[CULPRIT]
        for u in range(e.differential):
            if not (math.isfinite(values[u]) and math.isfinite(end_rate[u])):
                c.counters[CULPRIT] = u
                return math.inf
            allowed = allowed_error(step, u, values[u])
            # A rate that sets in at a kink is known only as well as the time since then. One that
            # points back is a stiff variable's, which has overshot.
            if h < _JUST_AFTER * margin and (values[u] > state[u]) == (end_rate[u] > 0):
                rise = max(abs(end_rate[u]) - abs(rate[u]), 0.0)
                allowed += step.tolerance.lateness[0] * rise
            scale = h / allowed
            estimate = abs(entries(step.error)[u]) * scale
            worst = u if estimate > error else worst
            error = estimate if estimate > error else error
            moved = _rewrite(polynomial_of(past, segment, u), row(step.dense, u), h)
            change = max(change, abs(moved) * scale)
        if c.rtol > 0:
            c.counters[CULPRIT] = worst
        else:
            error = 0.0
        if e.limiters:
            call(e, e.limiters, t + h - margin, c.limiters, c.limiters.shape[1])
            error = max(error, _leap(c) ** float(c.error_order) if h > _JUMP * c.longest else 0.0)
        if e.size > e.differential and not fit_algebraic(e, past, segment, margin):
            return -1.0
        if c.rtol == 0 or h <= c.shortest_delay or change < _SETTLED * h:
            return error
    return max(error, 30.0)


@inlined
def _rewrite(polynomial: Any, dense: Any, h: float) -> float:
    """Returns how far its value at θ = ½ has moved, times 2^DEGREE."""
    first, second, third, fourth = dense[0] * h, dense[1] * h, dense[2] * h, dense[3] * h
    moved = 8 * (first - polynomial[1]) + 4 * (second - polynomial[2])
    moved += 2 * (third - polynomial[3]) + (fourth - polynomial[DEGREE])
    polynomial[1], polynomial[2], polynomial[3], polynomial[DEGREE] = first, second, third, fourth
    return float(moved)


@inlined
def _reach_of_reading(e: Equations, past: Past, segment: int, t: float, most_read: int) -> float:
    """The longest step that cannot leap over the echo of a brief event, which took many steps."""
    reach = math.inf
    for index in range(len(e.delays)):
        last_read = (
            evaluation.find_segment(past, index, segment - 1, t - e.delays[index]) + most_read
        )
        if last_read < segment:
            reach = min(reach, past.starts[last_read] + e.delays[index] - t)
    return max(reach, 100 * _MARGIN * abs(t))


@inlined
def _leap(c: Control) -> float:
    """The largest move of a limiter within the step, over what is allowed."""
    largest = 0.0
    for index in range(c.limiters.shape[1]):
        before, after = c.limiters[0, index], c.limiters[1, index]
        if index < c.angles:
            move = abs(after - before) / _MOST_TURN
        else:
            move = abs(math.asinh(after) - math.asinh(before)) / _MOST_APPROACH
        if largest < move < math.inf:
            largest = move
    return min(largest, 100.0)


@partial(Driver, has_short_loops=True)
def sample(
    e: Equations, past: Past, last: int, times: Floats, values: Floats, quantities: Floats
) -> None:
    """Fill a row of `values` and of `quantities` for each time."""
    for place in range(len(times)):
        t = times[place]
        segment = evaluation.find_segment(past, len(e.delays), last, t)
        # The steps were stored long ago, and the processor cannot guess how far ahead to read.
        ahead = (segment + _READ_AHEAD) * e.size * (DEGREE + 1)
        for offset in range(0, _READ_AHEAD * CACHE_LINE, CACHE_LINE):
            prefetch(pointer(past.coefficients, ahead + offset))
        theta = (t - past.starts[segment]) / past.spans[segment]
        for u in range(e.size):
            e.values[u] = value_at(past, segment, u, theta)
        if not complete(e, past, last, t, t):
            for u in range(e.differential, e.size):
                e.values[u] = value_at(past, segment, u, theta)
        call(e, e.report, t, quantities, place * quantities.shape[1])
        for index in range(values.shape[1]):
            values[place, index] = e.values[index]
