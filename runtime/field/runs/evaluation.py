"""A mean field's values in compiled code: delayed ones from the past, algebraic by Newton."""

import math
from typing import NamedTuple

import numpy as np

from popc.runtime.arrays import Floats, Integers
from popc.runtime.field.runs.linear import solve_in_place
from popc.runtime.native.intrinsics import call_point, pointer
from popc.runtime.native.jit import helper, inlined
from popc.runtime.native.numba_internals import by_reference

# Of the polynomial that describes a step.
DEGREE = 4
# Takes values at θ = 0, ¼, ½, ¾, 1 to the coefficients of the quartic through them.
FIT = np.linalg.inv(np.vander(np.linspace(0, 1, DEGREE + 1), increasing=True)).copy()
_NEWTON_STEPS = 30


@by_reference
class Past(NamedTuple):
    """The solution as polynomial segments: u(start + θ·span) = Σ_j coefficients[·, u, j] θʲ."""

    starts: Floats
    spans: Floats
    coefficients: Floats
    # For each delay, and last for the present: the segment that was read last.
    cursors: Integers


@by_reference
class Equations(NamedTuple):
    rates: int
    jacobian: int
    report: int
    limiters: int
    size: int
    differential: int
    parameters: Floats
    delays: Floats
    delayed_unknowns: Integers
    delay_indices: Integers
    values: Floats
    out: Floats
    # For Newton's method on the algebraic variables.
    slopes: Floats
    system: Floats


@inlined
def find_segment(past: Past, cursor: int, last: int, t: float) -> int:
    segment = min(past.cursors[cursor], last)
    while segment > 0 and past.starts[segment] > t:
        segment -= 1
    while segment < last and past.starts[segment + 1] <= t:
        segment += 1
    past.cursors[cursor] = segment
    return int(segment)


@inlined
def value_at(past: Past, segment: int, unknown: int, theta: float) -> float:
    value = past.coefficients[segment, unknown, DEGREE]
    for power in range(DEGREE - 1, -1, -1):
        value = value * theta + past.coefficients[segment, unknown, power]
    return float(value)


@inlined
def read_delayed(e: Equations, past: Past, last: int, t: float, inner: float) -> None:
    """`inner` is t moved slightly into the present step: it picks the side where the past jumps."""
    for index in range(len(e.delayed_unknowns)):
        unknown, delay = e.delayed_unknowns[index], e.delays[e.delay_indices[index]]
        if delay == 0:
            e.values[e.size + index] = e.values[unknown]
        else:
            segment = find_segment(past, e.delay_indices[index], last, inner - delay)
            theta = (t - delay - past.starts[segment]) / past.spans[segment]
            e.values[e.size + index] = value_at(past, segment, unknown, theta)


@inlined
def call(e: Equations, kernel: int, t: float, out: Floats, at: int) -> None:
    call_point(kernel, t, pointer(e.values, 0), pointer(e.parameters, 0), pointer(out, at))


@inlined
def complete(e: Equations, past: Past, last: int, t: float, inner: float) -> bool:
    """Given the differential variables, fill in the rest of the values. False if that fails."""
    read_delayed(e, past, last, t, inner)
    return e.size == e.differential or _complete_algebraic(e, past, last, t, inner)


@helper
def _complete_algebraic(e: Equations, past: Past, last: int, t: float, inner: float) -> bool:
    is_solved = _solve_algebraic(e, inner)
    read_delayed(e, past, last, t, inner)
    return is_solved


@inlined
def rates_at(
    e: Equations, past: Past, last: int, t: float, latest: float, out: Floats, at: int
) -> bool:
    """The rates for the differential variables in `e.values`, into out[at:]. False on failure."""
    inner = min(t, latest)
    if not complete(e, past, last, t, inner):
        return False
    call(e, e.rates, inner, out, at)
    return True


@helper
def fit_algebraic(e: Equations, past: Past, segment: int, margin: float) -> bool:
    """The quartic through the algebraic variables at five points, the step's end being last."""
    t, h, polynomial = past.starts[segment], past.spans[segment], past.coefficients[segment]
    for u in range(e.differential, e.size):
        e.values[u] = polynomial[u, 0]
    for node in range(1, DEGREE + 1):
        for u in range(e.differential):
            e.values[u] = value_at(past, segment, u, node / DEGREE)
        when = t + h * node / DEGREE
        if not complete(e, past, segment, when, min(when, t + h - margin)):
            return False
        for u in range(e.differential, e.size):
            e.out[node * e.size + u] = e.values[u] - polynomial[u, 0]
    for u in range(e.differential, e.size):
        for power in range(1, DEGREE + 1):
            polynomial[u, power] = 0.0
            for node in range(1, DEGREE + 1):
                polynomial[u, power] += FIT[power, node] * e.out[node * e.size + u]
    return True


@helper
def _solve_algebraic(e: Equations, t: float) -> bool:
    """Newton's method from the present values. It must contract, so that it keeps to its branch.

    A stable branch has det(−J) > 0, which a fold turns over.
    """
    first, count = e.differential, e.size - e.differential
    previous = math.inf
    for _ in range(_NEWTON_STEPS):
        call(e, e.rates, t, e.out, 0)
        call(e, e.jacobian, t, e.slopes, 0)
        is_exact = True
        for row in range(count):
            for column in range(count):
                e.system[row, column] = -e.slopes[first + row, first + column]
            e.system[row, count] = e.out[first + row]
            is_exact &= e.out[first + row] == 0
        sign = solve_in_place(e.system)
        if is_exact:
            return sign >= 0
        change, size = 0.0, 0.0
        for row in range(count):
            e.values[first + row] += e.system[row, count]
            change += abs(e.system[row, count])
            size += abs(e.values[first + row])
        is_stalled = not change < 0.75 * previous
        if change <= (1e-8 if is_stalled else 1e-11) * size or change < 1e-30:
            return sign > 0
        if is_stalled:
            return False
        previous = change
    return False
