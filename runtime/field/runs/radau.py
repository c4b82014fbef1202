"""The implicit method for stiff equations: Radau IIA with three stages, of order 5 and L-stable.

A step is the cubic u(t + θh) = u(t) + Σ_s ℓ_s(θ) Z_s that obeys the equations at three nodes
(Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8). Newton's method
finds the increments Z_s. Its matrix holds each stage's own Jacobian, and the way that a value with
a delay shorter than the step depends on the cubic itself.

Delays and samples read the cubic between the nodes, where a stiff variable can be far less accurate
than at them. So the error that is controlled is the cubic's, which falls as h⁴. Where it misses the
equations by the defect d, that is (γ/h − J)⁻¹ d: about h·d/γ for a slow variable, and the distance
to the slow manifold for a fast one.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from popc.runtime.arrays import Floats, Integers
from popc.runtime.field.runs.control import driver_for
from popc.runtime.field.runs.evaluation import (
    DEGREE,
    Equations,
    Past,
    call,
    fit_algebraic,
    rates_at,
    value_at,
)
from popc.runtime.field.runs.linear import factorise, solve_factorised, solve_in_place
from popc.runtime.field.runs.stepper import Step, allowed_error, error_floor
from popc.runtime.native.jit import helper, inlined, jitable, merged
from popc.runtime.stepping.methods import Method

_STAGES = 3
_NODES = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0])
_POWERS = np.arange(1, _STAGES + 1)
# ℓ_s(θ) = Σ_j _BASIS[j, s] θ^(j+1), and its slope at each node.
_BASIS = np.linalg.inv(_NODES[:, None] ** _POWERS).copy()
_SLOPES = (_POWERS * _NODES[:, None] ** (_POWERS - 1)) @ _BASIS

# Where a stiff variable's cubic is furthest off, and the γ with which the defect there gives a slow
# variable's largest error. The defect at θ = 0 is five times as large for the same error.
_PROBE, _GAMMA, _START_WEIGHT = 0.86, 3.0, 0.2
_MOST_ITERATIONS = 10
# In tolerances: what Newton's method may leave undone.
_NEWTON_TOLERANCE = 1e-3
# In tolerances: the error reported if it does not converge, which about halves the step.
_UNSOLVED = 16.0


class _Work(NamedTuple):
    """The index 3u + s stands for stage s of the differential variable u."""

    increments: Floats
    corrections: Floats
    matrix: Floats
    swaps: Integers
    # γ/h − J, and what it is solved for.
    error_matrix: Floats
    error_swaps: Integers
    defect: Floats
    rates: Floats
    # The derivatives of the rates by the values, and room to eliminate the algebraic unknowns.
    slopes: Floats
    constraints: Floats


@jitable
def _attempt(
    work: _Work, e: Equations, past: Past, step: Step, segment: int, h: float, margin: float
) -> bool:
    t, count = past.starts[segment], e.differential
    reads_algebraic = False
    for index in range(len(e.delayed_unknowns)):
        is_within = 0 < e.delays[e.delay_indices[index]] < h
        reads_algebraic |= is_within and e.delayed_unknowns[index] >= count
    _guess(work, past, segment, count)
    change, is_solved = math.inf, False
    for iteration in range(_MOST_ITERATIONS + 1):
        _write_cubic(work, past, segment, count)
        if reads_algebraic and not fit_algebraic(e, past, segment, margin):
            return False
        if is_solved or iteration == _MOST_ITERATIONS:
            break
        for stage in range(_STAGES):
            if not _find_defect(work, e, past, segment, _NODES[stage], margin):
                return False
            for u in range(count):
                work.corrections[_STAGES * u + stage] = work.defect[u]
            if iteration == 0:
                _linearise(work, e, min(t + _NODES[stage] * h, t + h - margin))
                _fill_rows(work, e, stage, h)
        if iteration == 0:
            factorise(work.matrix, work.swaps)
        solve_factorised(work.matrix, work.swaps, work.corrections)
        before, change = change, _correct(work, step)
        # A variable that starts at 0 may be moved for the first time by a later iteration.
        if not change < (before if iteration > 2 else math.inf):
            break
        is_contracting = iteration > 0 and change**2 < _NEWTON_TOLERANCE * (before - change)
        is_solved = change == 0 or is_contracting
    _factorise_error_matrix(work, e, h)
    for u in range(count):
        step.error[u] = 0.0
    # The end comes last, since the control takes the new values from `e`.
    for theta in (_PROBE, 1.0):
        if not _find_defect(work, e, past, segment, theta, margin):
            return False
        if theta == 1:
            for u in range(count):
                start_slope = past.coefficients[segment, u, 1] / h
                work.defect[u] = _START_WEIGHT * (step.rate[u] - start_slope)
        solve_factorised(work.error_matrix, work.error_swaps, work.defect)
        for u in range(count):
            is_known = math.isfinite(work.defect[u])
            step.error[u] = max(step.error[u], abs(work.defect[u]) / h) if is_known else math.inf
    for u in range(count):
        # No step can do better than to shift the solution by the rounding of the time.
        shift = margin * abs(work.increments[_STAGES * (u + 1) - 1]) / h**2
        step.error[u] = max(step.error[u] - shift, 0.0)
        if not is_solved:
            step.error[u] = max(step.error[u], _UNSOLVED * allowed_error(step, u, e.values[u]) / h)
        step.end_rate[u] = step.predicted_rate[u] = work.rates[u]
        for power in range(DEGREE):
            step.dense[u, power] = past.coefficients[segment, u, power + 1] / h
    return True


@merged
def _guess(work: _Work, past: Past, segment: int, count: int) -> None:
    """The last step's polynomial, carried on unless it is much shorter than this one."""
    ratio = past.spans[segment] / past.spans[segment - 1]
    for u in range(count):
        for stage in range(_STAGES):
            ahead = value_at(past, segment - 1, u, 1 + _NODES[stage] * ratio)
            increment = ahead - value_at(past, segment - 1, u, 1.0)
            work.increments[_STAGES * u + stage] = increment if ratio < 6 else 0.0


@merged
def _write_cubic(work: _Work, past: Past, segment: int, count: int) -> None:
    for u in range(count):
        for power in range(_STAGES):
            coefficient = 0.0
            for stage in range(_STAGES):
                coefficient += _BASIS[power, stage] * work.increments[_STAGES * u + stage]
            past.coefficients[segment, u, power + 1] = coefficient


@helper
def _find_defect(
    work: _Work, e: Equations, past: Past, segment: int, theta: float, margin: float
) -> bool:
    """The rates on the cubic at θ, less its own slope. False if they cannot be had."""
    t, h, cubic = past.starts[segment], past.spans[segment], past.coefficients[segment]
    for u in range(e.differential):
        e.values[u] = value_at(past, segment, u, theta)
    if not rates_at(e, past, segment, t + theta * h, t + h - margin, work.rates, 0):
        return False
    for u in range(e.differential):
        slope = cubic[u, 1] + theta * (2 * cubic[u, 2] + 3 * theta * cubic[u, 3])
        work.defect[u] = work.rates[u] - slope / h
    return True


@helper
def _linearise(work: _Work, e: Equations, t: float) -> None:
    """The Jacobian at `e.values`, with the algebraic unknowns following the others."""
    call(e, e.jacobian, t, e.slopes, 0)
    slopes, constraints, width = work.slopes, work.constraints, len(e.values)
    for row in range(e.size):
        for column in range(width):
            # An infinite slope, as of a root at 0, would freeze the variable.
            slope = e.slopes[row, column]
            slopes[row, column] = slope if math.isfinite(slope) else 0.0
        for index in range(len(e.delayed_unknowns)):
            if e.delays[e.delay_indices[index]] == 0:
                slopes[row, e.delayed_unknowns[index]] += slopes[row, e.size + index]
                slopes[row, e.size + index] = 0.0
    first, count = e.differential, e.size - e.differential
    for row in range(count):
        for column in range(count):
            constraints[row, column] = slopes[first + row, first + column]
        for column in range(width):
            constraints[row, count + column] = slopes[first + row, column]
    if count == 0 or solve_in_place(constraints) == 0:
        return
    for row in range(first):
        for algebraic in range(count):
            weight = slopes[row, first + algebraic]
            for column in range(width if weight != 0 else 0):
                if not first <= column < e.size:
                    slopes[row, column] -= weight * constraints[algebraic, count + column]


@merged
def _fill_rows(work: _Work, e: Equations, stage: int, h: float) -> None:
    """One stage's rows of Newton's matrix: minus the derivatives of its defects."""
    for u in range(e.differential):
        row = _STAGES * u + stage
        for column in range(len(work.matrix)):
            work.matrix[row, column] = 0.0
        for other in range(_STAGES):
            work.matrix[row, _STAGES * u + other] = _SLOPES[stage, other] / h
        for source in range(e.differential):
            work.matrix[row, _STAGES * source + stage] -= work.slopes[u, source]
    for index in range(len(e.delayed_unknowns)):
        source = e.delayed_unknowns[index]
        theta = _NODES[stage] - e.delays[e.delay_indices[index]] / h
        for other in range(_STAGES if theta > 0 and source < e.differential else 0):
            weight = _basis_at(other, theta)
            for u in range(e.differential):
                slope = work.slopes[u, e.size + index]
                work.matrix[_STAGES * u + stage, _STAGES * source + other] -= weight * slope


@inlined
def _basis_at(stage: int, theta: float) -> float:
    return float(theta * (_BASIS[0, stage] + theta * (_BASIS[1, stage] + theta * _BASIS[2, stage])))


@merged
def _correct(work: _Work, step: Step) -> float:
    """Apply Newton's corrections. Returns the largest that is more than rounding, in tolerances."""
    largest = 0.0
    for index in range(len(work.increments)):
        u, correction = index // _STAGES, work.corrections[index]
        work.increments[index] += correction
        value = step.state[u] + work.increments[index]
        rounding = 1e-15 * max(abs(value), abs(step.state[u])) + 0.1 * error_floor(step, u)
        size = (abs(correction) - rounding) / allowed_error(step, u, value)
        largest = max(largest, size) if math.isfinite(size) else math.inf
    return largest


@merged
def _factorise_error_matrix(work: _Work, e: Equations, h: float) -> None:
    """A delayed value counts as a present one to the extent that it lies within the step."""
    for u in range(e.differential):
        for source in range(e.differential):
            work.error_matrix[u, source] = -work.slopes[u, source]
        work.error_matrix[u, u] += _GAMMA / h
        for index in range(len(e.delayed_unknowns)):
            source, share = e.delayed_unknowns[index], 1 - e.delays[e.delay_indices[index]] / h
            if source < e.differential and share > 0:
                work.error_matrix[u, source] -= share * work.slopes[u, e.size + index]
    factorise(work.error_matrix, work.error_swaps)


_take_steps = driver_for(_attempt)


def _work_for(e: Equations) -> _Work:
    count, algebraic = e.differential, e.size - e.differential
    return _Work(
        increments=np.zeros(_STAGES * count),
        corrections=np.zeros(_STAGES * count),
        matrix=np.zeros((_STAGES * count, _STAGES * count)),
        swaps=np.zeros(_STAGES * count, dtype=np.int64),
        error_matrix=np.zeros((count, count)),
        error_swaps=np.zeros(count, dtype=np.int64),
        defect=np.zeros(count),
        rates=np.zeros(e.size),
        slopes=np.zeros(e.slopes.shape),
        constraints=np.zeros((algebraic, algebraic + len(e.values))),
    )


class Radau(NamedTuple):
    method: Method

    def driver(self, equations: Equations) -> Callable[..., int]:
        return partial(_take_steps, _work_for(equations))


RADAU = Radau(Method("radau", error_order=4, needs_jacobian=True))
