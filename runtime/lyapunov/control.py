"""Tangent vectors follow a stored solution, with steps of their own, and are kept orthonormal.

No step spans two of the solution's, so the vectors meet every pulse and jump that it has met. At an
equilibrium, where its steps are long, theirs follow their own error.

With delays, a vector is a stretch of history. The inner product is then that of the present values
plus Σ_u weight_u ∫ v_u w_u ds, over the time for which the unknown u can still be read.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from popc.runtime.arrays import Floats, Integers
from popc.runtime.field.runs.control import margin_at
from popc.runtime.field.runs.evaluation import (
    DEGREE,
    Equations,
    Past,
    find_segment,
    polynomial_of,
    value_at,
)
from popc.runtime.lyapunov.collocation import (
    BASIS,
    CONTRACTION,
    Slopes,
    Work,
    iterate,
    linearise,
    solve_directly,
)
from popc.runtime.native.jit import Driver, helper, inlined
from popc.runtime.native.numba_internals import by_reference

# Entries of `clock`. The time is the sum of the first two, whose rounding may exceed a step.
BEGUN, OFFSET, STEP = range(3)
# Entries of `counters`, and the outcomes of `follow`.
SEGMENTS, STEPS, RECORDS, NEXT_MARK, WAITED, INTERVAL, NOISE_ROW = range(7)
ARRIVED, PAUSED, NO_DERIVATIVE, COLLAPSED = range(4)

_GAUSS = (np.polynomial.legendre.leggauss(3)[0] + 1) / 2
_GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)[1] / 2
# Relative to a step of the solution.
_SHORTEST = 1e-16
# The logarithm of the factor by which a vector may change between two orthonormalisations.
_MOST_CHANGE = 2.0
# A vector of which less than this share is independent of those before it is only rounding.
_ROUNDING = 1e-14


@by_reference
class Control(NamedTuple):
    longest: float
    longest_delay: float
    horizon: float
    clock: Floats
    counters: Integers
    # By slot: the unknown whose past is kept, for how long, and its weight in the inner product.
    kept: Integers
    reaches: Floats
    weights: Floats
    # Orthonormal rows: the totals that no vector may change.
    laws: Floats
    # By vector: the logarithm of its growth so far. It is recorded just after each of the marks.
    growth: Floats
    # By vector, for its rises and for its falls: how far it is from the extreme that it has left,
    # and the sum of e to that power along the way.
    swings: Floats
    magnified: Floats
    marks: Floats
    times: Floats
    records: Floats


@partial(Driver, has_short_loops=True)
def follow(
    w: Work,
    slopes: Slopes,
    c: Control,
    e: Equations,
    run: Past,
    last: int,
    until: float,
    noise_times: Floats,
    noise: Floats,
    most_steps: int,
) -> int:
    """Along the segments of a `run` up to the `last`. The common noises have the values `noise` on
    the way to each of their times.
    """
    for _ in range(most_steps):
        if c.clock[BEGUN] >= until:
            return ARRIVED
        segment = find_segment(run, len(e.delays), last, c.clock[BEGUN])
        start = run.starts[segment]
        end = min(until, run.starts[segment + 1]) if segment < last else until
        offset, length = c.clock[BEGUN] - start + c.clock[OFFSET], end - start
        pieces = np.ceil((length - offset) / min(c.clock[STEP], c.longest) / 1.05)
        h = (length - offset) / pieces
        _set_noise(slopes, c, noise_times, noise, start + length / 2)
        margin = min(margin_at(abs(end) + c.longest_delay, c.horizon), length / 4)
        place = segment, last, c.counters[SEGMENTS] - 1
        linearise(w, slopes, e, run, place, offset, h, (start + margin, end - margin))
        error, rate = iterate(w, slopes, e, h) if w.dearness > 1 else (-1.0, math.inf)
        # The iteration would need about so many steps for one of the solution's.
        if error < 0 and length / h * rate / CONTRACTION > w.dearness:
            error, rate = solve_directly(w, slopes, e, h), 0.0
        factor = 0.9 * (error + 1e-30) ** -0.2 if error >= 0 else 1.0
        factor = max(min(factor, CONTRACTION / (rate + 1e-30), 5.0), 0.1)
        if not 0 <= error <= 1:
            if h < _SHORTEST * length:
                return NO_DERIVATIVE
            c.clock[STEP] = h * min(factor, 0.8)
            continue
        is_cut_short = pieces == 1 and factor > 1
        c.clock[STEP] = max(h * factor, c.clock[STEP]) if is_cut_short else h * factor
        _accept(w, c, start + offset, h)
        c.clock[BEGUN], c.clock[OFFSET] = (end, 0.0) if pieces == 1 else (start, offset + h)
        if not _keep_account(w, c, e, c.clock[BEGUN] + c.clock[OFFSET]):
            return COLLAPSED
    return PAUSED


@inlined
def _set_noise(slopes: Slopes, c: Control, times: Floats, noise: Floats, t: float) -> None:
    while c.counters[NOISE_ROW] + 1 < len(noise) and times[c.counters[NOISE_ROW]] < t:
        c.counters[NOISE_ROW] += 1
    for source in range(noise.shape[1]):
        slot = len(slopes.parameters) - 2 * (noise.shape[1] - source)
        slopes.parameters[slot] = noise[c.counters[NOISE_ROW], source]


@inlined
def _accept(w: Work, c: Control, t: float, h: float) -> None:
    count, segment = len(w.nodes), c.counters[SEGMENTS]
    w.past.starts[segment], w.past.spans[segment] = t, h
    for vector in range(count):
        for slot in range(len(c.kept)):
            polynomial, u = polynomial_of(w.past, segment, slot * count + vector), c.kept[slot]
            polynomial[0] = w.nodes[vector, 0, u]
            for power in range(1, DEGREE + 1):
                coefficient = 0.0
                for node in range(1, DEGREE + 1):
                    coefficient += BASIS[power, node] * (w.nodes[vector, node, u] - polynomial[0])
                polynomial[power] = coefficient
        for u in range(w.nodes.shape[2]):
            w.nodes[vector, 0, u] = w.nodes[vector, DEGREE, u]
    c.counters[SEGMENTS] += 1
    c.counters[STEPS] += 1


@inlined
def _keep_account(w: Work, c: Control, e: Equations, t: float) -> bool:
    """Orthonormalises and records, where either is due. False if a vector has collapsed."""
    counters = c.counters
    counters[WAITED] += 1
    is_at_mark = t >= c.marks[counters[NEXT_MARK]]
    if counters[WAITED] < counters[INTERVAL] and not is_at_mark:
        return True
    first = counters[SEGMENTS] - 1
    while first > 0 and w.past.starts[first] > t - c.longest_delay:
        first -= 1
    change = _orthonormalise(w, c, e, first, t)
    # A long history is dear to go through, and slow to change.
    most = (4 if len(w.nodes) > 1 else 16) + (counters[SEGMENTS] - first) // 2
    if change > _MOST_CHANGE:
        counters[INTERVAL] = counters[WAITED] // 2
    elif change < _MOST_CHANGE / 2:
        counters[INTERVAL] = min(max(2 * counters[WAITED], counters[INTERVAL]), most)
    counters[WAITED] = 0
    if is_at_mark:
        c.times[counters[RECORDS]] = t
        for vector in range(len(w.nodes)):
            c.records[counters[RECORDS], vector] = c.growth[vector]
        counters[RECORDS] += 1
        while t >= c.marks[counters[NEXT_MARK]]:
            counters[NEXT_MARK] += 1
    return change < math.inf


@inlined
def _orthonormalise(w: Work, c: Control, e: Equations, first: int, t: float) -> float:
    """Gram and Schmidt's method, from the segment `first` on. Returns the logarithm of the largest
    factor by which a vector or its independent part has changed.
    """
    change = 0.0
    for vector in range(len(w.nodes)):
        for law in range(len(c.laws)):
            total = 0.0
            for u in range(e.size):
                total += c.laws[law, u] * w.nodes[vector, 0, u]
            for u in range(e.size):
                w.nodes[vector, 0, u] -= total * c.laws[law, u]
        removed = 0.0
        for other in range(vector + 1):
            part = _inner(w, c, e, first, t, vector, other)
            if other < vector:
                removed += part * part
                _combine(w, c, first, vector, other, 1.0, -part)
            elif _ROUNDING**2 * removed < part < math.inf:
                _combine(w, c, first, vector, other, 1 / math.sqrt(part), 0.0)
                growth = math.log(part) / 2
                _note_growth(c, vector, growth)
                change = max(change, abs(growth), math.log1p(removed / part) / 2)
            else:
                return math.inf
    return change


@inlined
def _note_growth(c: Control, vector: int, growth: float) -> None:
    c.growth[vector] += growth
    for side in range(2):
        move = -growth if side else growth
        c.swings[vector, side] = max(c.swings[vector, side] + move, 0.0)
        if move > 0:
            c.magnified[vector, side] += move * math.exp(min(c.swings[vector, side], 200.0))


@helper
def _inner(w: Work, c: Control, e: Equations, first: int, t: float, one: int, other: int) -> float:
    total, count = 0.0, len(w.nodes)
    for u in range(e.differential):
        total += w.nodes[one, 0, u] * w.nodes[other, 0, u]
    for segment in range(first, c.counters[SEGMENTS]):
        start, span = w.past.starts[segment], w.past.spans[segment]
        for slot in range(len(c.kept)):
            low = max((t - c.reaches[slot] - start) / span, 0.0)
            for point in range(len(_GAUSS) if low < 1 else 0):
                theta = low + (1 - low) * _GAUSS[point]
                product = value_at(w.past, segment, slot * count + one, theta)
                product *= value_at(w.past, segment, slot * count + other, theta)
                total += c.weights[slot] * span * (1 - low) * _GAUSS_WEIGHTS[point] * product
    return total


@helper
def _combine(w: Work, c: Control, first: int, one: int, other: int, a: float, b: float) -> None:
    """Puts a·one + b·other in the place of one."""
    count = len(w.nodes)
    for u in range(w.nodes.shape[2]):
        w.nodes[one, 0, u] = a * w.nodes[one, 0, u] + b * w.nodes[other, 0, u]
    for segment in range(first, c.counters[SEGMENTS]):
        for slot in range(len(c.kept)):
            own = polynomial_of(w.past, segment, slot * count + one)
            added = polynomial_of(w.past, segment, slot * count + other)
            for power in range(DEGREE + 1):
                own[power] = a * own[power] + b * added[power]
