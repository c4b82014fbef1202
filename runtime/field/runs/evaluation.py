"""A mean field's values in compiled code: delayed ones from the past, algebraic by Newton."""

import math
from typing import Any, NamedTuple

from popc.runtime.arrays import Floats, Integers
from popc.runtime.field.runs.linear import solve_in_place
from popc.runtime.native.intrinsics import call_point, entries, pointer
from popc.runtime.native.jit import helper, inlined
from popc.runtime.native.numba_internals import by_reference
from popc.runtime.stepping.segments import DEGREE as DEGREE
from popc.runtime.stepping.segments import FIT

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
    # Room for the Jacobian, if the method needs it.
    slopes: Floats
    # For Newton's method on the algebraic variables, as a system's Constraints have it.
    constraints: int
    blocks: int
    first_slope: int
    stride: int
    constraint_slopes: Floats
    system: Floats


@inlined
def find_segment(past: Past, cursor: int, last: int, t: float) -> int:
    starts, cursors = entries(past.starts), entries(past.cursors)
    segment = min(cursors[cursor], last)
    while segment > 0 and starts[segment] > t:
        segment -= 1
    while segment < last and starts[segment + 1] <= t:
        segment += 1
    cursors[cursor] = segment
    return int(segment)


@inlined
def polynomial_of(past: Past, segment: int, unknown: int) -> Any:
    """The address of its coefficients."""
    place = segment * past.coefficients.shape[1] + unknown
    return pointer(past.coefficients, place * (DEGREE + 1))


@inlined
def value_at(past: Past, segment: int, unknown: int, theta: float) -> float:
    c = polynomial_of(past, segment, unknown)
    return float(c[0] + theta * (c[1] + theta * (c[2] + theta * (c[3] + theta * c[DEGREE]))))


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
    first, count = e.differential, len(e.system)
    previous = math.inf
    for _ in range(_NEWTON_STEPS):
        call(e, e.rates, t, e.out, 0)
        call(e, e.constraints, t, e.constraint_slopes, 0)
        is_exact, is_stable, change, size = True, True, 0.0, 0.0
        for block in range(e.blocks):
            is_solved = True
            for row in range(count):
                start = e.first_slope + row * e.stride + block
                for column in range(count):
                    e.system[row, column] = -e.constraint_slopes[start + column * e.blocks]
                e.system[row, count] = e.out[first + row * e.blocks + block]
                is_solved &= e.system[row, count] == 0
            sign = solve_in_place(e.system)
            is_exact &= is_solved
            is_stable &= sign > 0 or (is_solved and sign == 0)
            for row in range(0 if is_solved else count):
                e.values[first + row * e.blocks + block] += e.system[row, count]
                change += abs(e.system[row, count])
                size += abs(e.values[first + row * e.blocks + block])
        if is_exact:
            return is_stable
        is_stalled = not change < 0.75 * previous
        if change <= (1e-8 if is_stalled else 1e-11) * size or change < 1e-30:
            return is_stable
        if is_stalled:
            return False
        previous = change
    return False
