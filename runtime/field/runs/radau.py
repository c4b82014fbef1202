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
from popc.runtime.native.jit import helper, inlined, jitable
from popc.runtime.native.numba_internals import by_reference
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
_EARLY_ITERATIONS, _MOST_ITERATIONS = 3, 10
# In tolerances: what Newton's method may leave undone.
_NEWTON_TOLERANCE = 1e-3
# In tolerances: the error reported if it does not converge, which about halves the step.
_UNSOLVED = 16.0


@by_reference
class _Work(NamedTuple):
    """The index 3u + s stands for stage s of the differential variable u."""

    increments: Floats
    corrections: Floats
    matrix: Floats
    swaps: Integers
    # γ/h − J, and what it is solved for.
    error_matrix: Floats
    error_swaps: Integers
    defects: Floats
    # At the point that was evaluated last.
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
    change, own_change, is_solved = math.inf, math.inf, False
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
        before, own_before = change, own_change
        change, own_change = _correct(work, step)
        # A fast variable far below its floor may still drive the others, so it must converge too.
        # One that is only rounding never does.
        is_late = iteration >= _EARLY_ITERATIONS
        is_solved = _has_converged(own_change, own_before)
        is_solved |= is_late and _has_converged(change, before)
        # A variable that starts at 0 may be moved for the first time by an early iteration.
        if not (is_solved or change < (before if is_late else math.inf)):
            break
    if not _estimate_error(work, e, past, step, segment, margin):
        return False
    for u in range(count):
        if not is_solved:
            step.error[u] = max(step.error[u], _UNSOLVED * allowed_error(step, u, e.values[u]) / h)
        step.end_rate[u] = step.predicted_rate[u] = work.rates[u]
        for power in range(DEGREE):
            step.dense[u, power] = past.coefficients[segment, u, power + 1] / h
    return True


@inlined
def _guess(work: _Work, past: Past, segment: int, count: int) -> None:
    """The last step's polynomial, carried on unless it is much shorter than this one."""
    ratio = past.spans[segment] / past.spans[segment - 1]
    for u in range(count):
        for stage in range(_STAGES):
            ahead = value_at(past, segment - 1, u, 1 + _NODES[stage] * ratio)
            increment = ahead - value_at(past, segment - 1, u, 1.0)
            work.increments[_STAGES * u + stage] = increment if ratio < 6 else 0.0


@inlined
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


@inlined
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


@inlined
def _correct(work: _Work, step: Step) -> tuple[float, float]:
    """Apply Newton's corrections. Returns the largest in tolerances, with floors and without."""
    largest, largest_own = 0.0, 0.0
    for index in range(len(work.increments)):
        u, correction = index // _STAGES, work.corrections[index]
        work.increments[index] += correction
        value = step.state[u] + work.increments[index]
        if not math.isfinite(value):
            return math.inf, math.inf
        size = max(abs(value), abs(step.state[u]))
        beyond_rounding = abs(correction) - 1e-15 * size
        beyond_floor = beyond_rounding - 0.1 * error_floor(step, u)
        largest = max(largest, beyond_floor / allowed_error(step, u, value))
        largest_own = max(largest_own, beyond_rounding / (step.tolerance.rtol * size + 1e-300))
    return largest, largest_own


@inlined
def _has_converged(change: float, before: float) -> bool:
    """Whether the corrections to come are negligible, if they keep shrinking by one factor."""
    return change == 0 or change**2 < _NEWTON_TOLERANCE * (before - change) < math.inf


@inlined
def _estimate_error(
    work: _Work, e: Equations, past: Past, step: Step, segment: int, margin: float
) -> bool:
    """From the defects at the probe, the end and the start. Leaves the end's values in `e`.

    The end has a defect where Newton's method has crossed a kink, beyond which its matrix is too
    stiff and its corrections only seem small. So J is taken anew there.
    """
    t, h, count = past.starts[segment], past.spans[segment], e.differential
    for row in range(2):
        if not _find_defect(work, e, past, segment, 1.0 if row else _PROBE, margin):
            return False
        for u in range(count):
            work.defects[row, u] = work.defect[u]
    _linearise(work, e, t + h - margin)
    _factorise_error_matrix(work, e, h)
    for u in range(count):
        work.defects[2, u] = _START_WEIGHT * (step.rate[u] - past.coefficients[segment, u, 1] / h)
    for row in range(3):
        solve_factorised(work.error_matrix, work.error_swaps, work.defects[row])
    for u in range(count):
        error = 0.0
        for row in range(3):
            size = abs(work.defects[row, u])
            error = max(error, size) if math.isfinite(size) else math.inf
        speed = abs(e.values[u] - step.state[u]) / h
        step.error[u] = max(error - step.tolerance.lateness[0] * speed, 0.0) / h
    return True


@inlined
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
        defects=np.zeros((3, count)),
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
