"""Runge–Kutta steps of a mean field, and samples of the stored solution.

A step longer than a delay reads its own polynomial, and is repeated until that settles.
"""

import math
from typing import NamedTuple

from popc.runtime.arrays import Flags, Floats, Integers
from popc.runtime.field.runs.evaluation import (
    Equations,
    Past,
    call,
    complete,
    find_segment,
    value_at,
)
from popc.runtime.field.runs.runge_kutta import DEGREE, FIT, Tableau
from popc.runtime.native.jit import Driver, helper, spliced
from popc.runtime.stepping.fixed_step import MOST_SQUARE

# Entries of `clock`, of `counters`, and the outcomes of `integrate`.
NOW, STEP, PEAK = range(3)
SEGMENTS, NEXT_STOP, CULPRIT, NEEDS_RESTART = range(4)
PAUSED, ARRIVED, NOT_FINITE, STEP_VANISHED, BRANCH_LOST = range(5)

_MOST_REPEATS = 8
# Relative to the time: a few units in the last place.
_HAIR = 4e-15
# How far a step may move an angle, and the arsinh of another gate.
_MOST_TURN, _MOST_APPROACH = 0.4, 1.5
# Relative to the longest step. A gate that still moves too far in one this short has jumped.
_JUMP = 1e-5


class Stepper(NamedTuple):
    # 0 for fixed steps, which run from stop to stop.
    rtol: float
    longest: float
    shortest_delay: float
    # The largest magnitude of a time, which sets the resolution of all.
    horizon: float
    clock: Floats
    counters: Integers
    state: Floats
    stages: Floats
    # For each variable, the sums of (k₂ − k₁)² and of k².
    roughness: Floats
    # The arguments that a step may not leap over, at its start and its end. Angles come first.
    angles: int
    gates: Floats


class Stops(NamedTuple):
    """Times that no step passes."""

    times: Floats
    # Whether the rates may jump there.
    is_jump: Flags
    # The common noises' values on the way to each.
    noise: Floats


@Driver
def integrate(e: Equations, past: Past, s: Stepper, method: Tableau, stops: Stops) -> int:
    """Step until the last stop, or until the store of segments is full."""
    hair, last_stage = _HAIR * s.horizon, len(method.nodes) - 1
    may_grow = True
    while s.counters[NEXT_STOP] < len(stops.times):
        segment, stop = s.counters[SEGMENTS], s.counters[NEXT_STOP]
        if segment == len(past.starts):
            return PAUSED
        t, h = s.clock[NOW], min(s.clock[STEP], s.longest)
        arrives = s.rtol == 0 or t + 1.01 * h >= stops.times[stop]
        h = (stops.times[stop] if arrives else t + h) - t
        for source in range(stops.noise.shape[1]):
            slot = len(e.parameters) - 2 * (stops.noise.shape[1] - source)
            e.parameters[slot] = stops.noise[stop, source]
        error = _attempt(e, past, s, method, segment, t, h, min(hair, h / 4))
        if not 0 <= error <= 1:
            if s.rtol == 0 or h <= max(1e-3 * hair, _HAIR * abs(t)):
                return BRANCH_LOST if error < 0 else STEP_VANISHED if error < 1e300 else NOT_FINITE
            s.clock[STEP] = h * (max(0.2, 0.9 * error**-0.2) if 0 < error < 1e300 else 0.25)
            may_grow = False
            continue
        for u in range(e.size):
            s.state[u] = e.values[u]
            s.clock[PEAK] = max(s.clock[PEAK], abs(s.state[u]))
            first, second = s.stages[0, u], s.stages[1, u]
            size = (first**2 + second**2) / 2 + (1e-10 * s.state[u] / h) ** 2
            if size < MOST_SQUARE:
                s.roughness[u, 0] += (second - first) ** 2
                s.roughness[u, 1] += size
            s.stages[0, u] = s.stages[last_stage, u]
        for gate in range(s.gates.shape[1]):
            s.gates[0, gate] = s.gates[1, gate]
        proposal = h * min(5.0 if may_grow else 1.0, 0.9 * (error + 1e-30) ** -0.2)
        s.clock[STEP] = max(proposal, s.clock[STEP]) if arrives and error < 0.5 else proposal
        s.clock[NOW], may_grow = stops.times[stop] if arrives else t + h, True
        s.counters[SEGMENTS] += 1
        s.counters[NEXT_STOP] += arrives
        s.counters[NEEDS_RESTART] = arrives and stops.is_jump[stop]
    return ARRIVED


@spliced
def _attempt(
    e: Equations,
    past: Past,
    s: Stepper,
    method: Tableau,
    segment: int,
    t: float,
    h: float,
    hair: float,
) -> float:
    """Write the segment of one step. Returns its error in tolerances, or −1 if a branch is lost."""
    past.starts[segment], past.spans[segment] = t, h
    polynomial = past.coefficients[segment]
    for u in range(e.size):
        e.values[u] = polynomial[u, 0] = s.state[u]
        for power in range(1, DEGREE + 1):
            polynomial[u, power] = 0.0
    if s.counters[NEEDS_RESTART]:
        if not complete(e, past, segment, t, t + hair):
            return -1.0
        call(e, e.rates, t + hair, s.stages, 0)
        if e.gates:
            call(e, e.gates, t + hair, s.gates, 0)
        for u in range(e.differential, e.size):
            s.state[u] = polynomial[u, 0] = e.values[u]
        s.counters[NEEDS_RESTART] = 0
    for u in range(e.differential):
        polynomial[u, 1] = h * s.stages[0, u]
    floor = max(1e-6 * s.rtol, 1e-15) * s.clock[PEAK] + 1e-100
    for _ in range(_MOST_REPEATS):
        for stage in range(1, len(method.nodes)):
            for u in range(e.differential):
                slope = 0.0
                for earlier in range(stage):
                    slope += method.weights[stage, earlier] * s.stages[earlier, u]
                e.values[u] = s.state[u] + h * slope
            when = t + method.nodes[stage] * h
            inner = min(when, t + h - hair)
            if not complete(e, past, segment, when, inner):
                return -1.0
            call(e, e.rates, inner, s.stages, stage * e.size)
        error, change = 0.0, 0.0
        for u in range(e.differential):
            if not (math.isfinite(e.values[u]) and math.isfinite(s.stages[-1, u])):
                s.counters[CULPRIT] = u
                return math.inf
            scale = h / (s.rtol * max(abs(s.state[u]), abs(e.values[u])) + floor)
            estimate, moved = 0.0, 0.0
            for stage in range(len(method.nodes)):
                estimate += method.errors[stage] * s.stages[stage, u]
            for power in range(DEGREE):
                coefficient = 0.0
                for stage in range(len(method.nodes)):
                    coefficient += method.dense[stage, power] * s.stages[stage, u]
                moved = moved * 2 + coefficient * h - polynomial[u, power + 1]
                polynomial[u, power + 1] = coefficient * h
            if abs(estimate) * scale > error:
                error, s.counters[CULPRIT] = abs(estimate) * scale, u
            change = max(change, abs(moved) / 2**DEGREE * scale / h)
        if e.gates:
            call(e, e.gates, t + h - hair, s.gates, s.gates.shape[1])
            error = max(error, _leap(s) ** 5 if h > _JUMP * s.longest else 0.0)
        if e.size > e.differential and not _fit_held(e, past, segment, hair):
            return -1.0
        if s.rtol == 0 or h <= s.shortest_delay or change < 0.05:
            return error
    return max(error, 30.0)


@spliced
def _leap(s: Stepper) -> float:
    """The largest move of a gate within the step, over what is allowed."""
    largest = 0.0
    for gate in range(s.gates.shape[1]):
        before, after = s.gates[0, gate], s.gates[1, gate]
        if gate < s.angles:
            move = abs(after - before) / _MOST_TURN
        else:
            move = abs(math.asinh(after) - math.asinh(before)) / _MOST_APPROACH
        if largest < move < math.inf:
            largest = move
    return min(largest, 100.0)


@helper
def _fit_held(e: Equations, past: Past, segment: int, hair: float) -> bool:
    """The quartic through the held variables' values at five points, the step's end being last."""
    t, h, polynomial = past.starts[segment], past.spans[segment], past.coefficients[segment]
    for u in range(e.differential, e.size):
        e.values[u] = polynomial[u, 0]
    for node in range(1, DEGREE + 1):
        for u in range(e.differential):
            e.values[u] = value_at(past, segment, u, node / DEGREE)
        when = t + h * node / DEGREE
        if not complete(e, past, segment, when, min(when, t + h - hair)):
            return False
        for u in range(e.differential, e.size):
            e.out[node * e.size + u] = e.values[u] - polynomial[u, 0]
    for u in range(e.differential, e.size):
        for power in range(1, DEGREE + 1):
            polynomial[u, power] = 0.0
            for node in range(1, DEGREE + 1):
                polynomial[u, power] += FIT[power, node] * e.out[node * e.size + u]
    return True


@Driver
def sample(
    e: Equations, past: Past, last: int, times: Floats, values: Floats, quantities: Floats
) -> None:
    """Fill a row of `values` and of `quantities` for each time."""
    for row in range(len(times)):
        t = times[row]
        segment = find_segment(past, len(e.delays), last, t)
        theta = (t - past.starts[segment]) / past.spans[segment]
        for u in range(e.size):
            e.values[u] = value_at(past, segment, u, theta)
        if not complete(e, past, last, t, t):
            for u in range(e.differential, e.size):
                e.values[u] = value_at(past, segment, u, theta)
        call(e, e.report, t, quantities, row * quantities.shape[1])
        for index in range(values.shape[1]):
            values[row, index] = e.values[index]
