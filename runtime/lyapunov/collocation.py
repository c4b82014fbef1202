"""One step of the tangent equations along a stored solution, by Radau collocation.

The equations are linear: v′ = Σ_d J_d(t) v(t − τ_d), with 0 for v′ in an algebraic row. A step is
the quartic that obeys them at the four nodes of Radau IIA, which is of order 7 and L-stable. So
the Jacobians are evaluated once for all vectors. The nodes' values come from Picard's iteration,
which needs only sparse products, or from one factorisation where that is cheaper, as it is for
stiff equations. The error is estimated from the quartic's defect at the start.
"""

import math
from typing import NamedTuple

import numpy as np

from popc.runtime.arrays import Floats, Integers
from popc.runtime.field.runs.evaluation import (
    DEGREE,
    Equations,
    Past,
    complete,
    find_segment,
    value_at,
)
from popc.runtime.field.runs.linear import factorise, solve_factorised
from popc.runtime.native.intrinsics import call_point, pointer
from popc.runtime.native.jit import helper, inlined
from popc.runtime.native.numba_internals import by_reference

# The start of a step, and the zeros of P₄ − P₃ on [0, 1].
NODES = np.append(0.0, (np.polynomial.legendre.legroots([0, 0, 0, -1, 1]) + 1) / 2)
NODES[DEGREE] = 1.0
_POWERS = np.arange(DEGREE + 1)
# By power and node: the Lagrange polynomials. By two nodes: their slopes.
BASIS = np.linalg.inv(NODES[:, None] ** _POWERS).copy()
_SLOPES = (_POWERS * NODES[:, None] ** np.maximum(_POWERS - 1, 0)) @ BASIS
# The method's Butcher matrix.
_WEIGHTS = np.linalg.inv(_SLOPES[1:, 1:]).copy()
# Over h times the defect at the start. The quartic's largest error is 0.06. But the step's end and
# the quartic's mean, which are what the growth depends on, are of a higher order.
_ERROR = 0.02
# In tolerances: what the iteration may leave undone. It is given up at this rate of contraction.
_SETTLED, _TOO_SLOW, _MOST_SWEEPS = 0.01, 0.6, 40
# The rate of contraction that a step aims at.
CONTRACTION = 0.4
# Relative to a vector's norm: the least size that its present values count as.
_LEAST_SIZE = 1e-8


@by_reference
class Slopes(NamedTuple):
    """A sparse Jacobian by the values. Entry i is factors[i] times out[places[i]]."""

    kernel: int
    parameters: Floats
    out: Floats
    places: Integers
    rows: Integers
    columns: Integers
    factors: Floats
    # By node and entry.
    entries: Floats


@by_reference
class Work(NamedTuple):
    tolerance: float
    # How many iterated steps cost as much as a factorised one.
    dearness: float
    # By vector, node and unknown. Node 0 holds the present values.
    nodes: Floats
    # The vectors' past, in which vector k of the unknown with the slot s has the index s·K + k.
    past: Past
    # By delayed value.
    slots: Integers
    # By node and delayed value: the segment that is read, or −1 for this step, and the place in it.
    segments: Integers
    thetas: Floats
    values: Floats
    # By node and unknown.
    rates: Floats
    # The index 4u + s stands for the unknown u at the node s + 1.
    matrix: Floats
    swaps: Integers
    right: Floats
    # By node and block: the slopes of the algebraic equations by their own unknowns.
    blocks: Floats
    block_swaps: Integers
    block_right: Floats


def work_for(
    e: Equations, entries: int, count: int, past: Past, slots: Integers, tolerance: float
) -> Work:
    """With no room for a matrix that would take too long to factorise."""
    order, delayed, block = DEGREE * e.size, len(slots), len(e.system)
    factorised = order**3 / 3 + 2 * count * order**2 if order <= 2400 else math.inf
    iterated = 6 * count * DEGREE * (entries + len(e.values) + DEGREE * e.size)
    order *= factorised < math.inf
    return Work(
        tolerance=float(tolerance),
        dearness=factorised / iterated,
        nodes=np.zeros((count, DEGREE + 1, e.size)),
        past=past,
        slots=slots,
        segments=np.zeros((DEGREE + 1, delayed), dtype=np.int64),
        thetas=np.zeros((DEGREE + 1, delayed)),
        values=np.zeros(len(e.values)),
        rates=np.zeros((DEGREE + 1, e.size)),
        matrix=np.zeros((order, order)),
        swaps=np.zeros(order, dtype=np.int64),
        right=np.zeros(order),
        blocks=np.zeros((DEGREE, e.blocks, block, block)),
        block_swaps=np.zeros((DEGREE, e.blocks, block), dtype=np.int64),
        block_right=np.zeros(block),
    )


@inlined
def linearise(
    w: Work,
    slopes: Slopes,
    e: Equations,
    run: Past,
    place: tuple[int, int, int],
    offset: float,
    h: float,
    inside: tuple[float, float],
) -> None:
    """At the nodes of a step that begins `offset` into a segment of the run.

    `place` has that segment, the run's last one, and the vectors' last one. Times are moved
    `inside` the segment, at whose ends the equations may jump.
    """
    segment, last, last_own = place
    start = run.starts[segment]
    for node in range(DEGREE + 1):
        elapsed = offset + NODES[node] * h
        t = start + elapsed
        inner = min(max(t, inside[0]), inside[1])
        for u in range(e.size):
            e.values[u] = value_at(run, segment, u, elapsed / run.spans[segment])
        complete(e, run, last, t, inner)
        values, parameters = pointer(e.values, 0), pointer(slopes.parameters, 0)
        call_point(slopes.kernel, inner, values, parameters, pointer(slopes.out, 0))
        for entry in range(len(slopes.places)):
            slopes.entries[node, entry] = slopes.factors[entry] * slopes.out[slopes.places[entry]]
        for index in range(len(w.slots)):
            cursor = e.delay_indices[index]
            delay = e.delays[cursor]
            read, theta = -1, NODES[node] - delay / h
            if theta < 0:
                read = find_segment(w.past, cursor, last_own, inner - delay)
                theta = (t - delay - w.past.starts[read]) / w.past.spans[read]
            w.segments[node, index], w.thetas[node, index] = read, min(max(theta, 0.0), 1.0)


@inlined
def _basis_at(node: int, theta: float) -> float:
    value = 0.0
    for power in range(DEGREE, -1, -1):
        value = value * theta + BASIS[power, node]
    return value


@helper
def _find_rates(w: Work, slopes: Slopes, e: Equations, vector: int, node: int) -> None:
    for u in range(e.size):
        w.values[u], w.rates[node, u] = w.nodes[vector, node, u], 0.0
    for index in range(len(w.slots)):
        segment, theta, value = w.segments[node, index], w.thetas[node, index], 0.0
        if segment >= 0:
            value = value_at(w.past, segment, w.slots[index] * len(w.nodes) + vector, theta)
        else:
            for other in range(DEGREE + 1):
                value += _basis_at(other, theta) * w.nodes[vector, other, e.delayed_unknowns[index]]
        w.values[e.size + index] = value
    for entry in range(len(slopes.rows)):
        # The past of a vector that decays fast may have overflowed, where nothing reads it.
        slope, row = slopes.entries[node, entry], slopes.rows[entry]
        if slope != 0:
            w.rates[node, row] += slope * w.values[slopes.columns[entry]]


@inlined
def _allowed(w: Work, e: Equations, vector: int) -> float:
    size = _LEAST_SIZE
    for u in range(e.differential):
        size = max(size, abs(w.nodes[vector, 0, u]), abs(w.nodes[vector, DEGREE, u]))
    return w.tolerance * size


@inlined
def _defect(w: Work, vector: int, u: int, h: float) -> float:
    slope, first = 0.0, w.nodes[vector, 0, u]
    for node in range(1, DEGREE + 1):
        slope += _SLOPES[0, node] * (w.nodes[vector, node, u] - first)
    return float(w.rates[0, u] - slope / h)


@inlined
def iterate(w: Work, slopes: Slopes, e: Equations, h: float) -> tuple[float, float]:
    """The error in tolerances, or −1 if the iteration fails, and the rate at which it contracts."""
    _factorise_blocks(w, slopes, e)
    error, slowest = 0.0, 0.0
    for vector in range(len(w.nodes)):
        before, earlier = math.inf, math.inf
        for sweep in range(_MOST_SWEEPS):
            change = _sweep(w, slopes, e, vector, h, sweep == 0)
            if sweep and change <= _SETTLED * _allowed(w, e, vector):
                break
            # The first sweeps sum a Taylor series, and a pair of modes may shrink every other time.
            rate = math.sqrt(change / earlier) if sweep > 4 else 0.0
            slowest = max(slowest, rate)
            if not (rate < _TOO_SLOW and change < math.inf) or sweep + 1 == _MOST_SWEEPS:
                return -1.0, max(slowest, _TOO_SLOW)
            before, earlier = change, before
        scale = _ERROR * h / _allowed(w, e, vector)
        for u in range(e.differential):
            error = max(error, scale * abs(_defect(w, vector, u, h)))
    return error, slowest


@inlined
def _sweep(w: Work, slopes: Slopes, e: Equations, vector: int, h: float, is_first: bool) -> float:
    """The first is Euler's step. Returns the sum of the changes' moduli."""
    for node in range(0 if is_first else 1, 1 if is_first else DEGREE + 1):
        _find_rates(w, slopes, e, vector, node)
        if node and e.size > e.differential:
            _solve_algebraic(w, e, vector, node)
            _find_rates(w, slopes, e, vector, node)
    change = 0.0
    for u in range(e.size if is_first else e.differential):
        for node in range(1, DEGREE + 1):
            rate = NODES[node] * w.rates[0, u] if is_first and u < e.differential else 0.0
            for other in range(0 if is_first else DEGREE):
                rate += _WEIGHTS[node - 1, other] * w.rates[other + 1, u]
            value = w.nodes[vector, 0, u] + h * rate
            change += abs(value - w.nodes[vector, node, u])
            w.nodes[vector, node, u] = value
    return 0.0 if is_first else change / DEGREE


@inlined
def _factorise_blocks(w: Work, slopes: Slopes, e: Equations) -> None:
    first, count = e.differential, len(w.block_right)
    for node in range(DEGREE if count else 0):
        for index in range(e.blocks * count * count):
            w.blocks[node, index // count // count, index // count % count, index % count] = 0.0
        for entry in range(len(slopes.rows)):
            row, column = slopes.rows[entry] - first, slopes.columns[entry] - first
            if row >= 0 and 0 <= column < e.size - first:
                slope = slopes.entries[node + 1, entry]
                w.blocks[node, row % e.blocks, row // e.blocks, column // e.blocks] -= slope
        for block in range(e.blocks):
            factorise(w.blocks[node, block], w.block_swaps[node, block])


@inlined
def _solve_algebraic(w: Work, e: Equations, vector: int, node: int) -> None:
    right = w.block_right
    for block in range(e.blocks):
        for row in range(len(right)):
            right[row] = w.rates[node, e.differential + row * e.blocks + block]
        solve_factorised(w.blocks[node - 1, block], w.block_swaps[node - 1, block], right)
        for row in range(len(right)):
            w.nodes[vector, node, e.differential + row * e.blocks + block] += right[row]


@inlined
def solve_directly(w: Work, slopes: Slopes, e: Equations, h: float) -> float:
    """The error in tolerances. It is the step's response to the defect, which a stiff variable
    damps.
    """
    _fill_matrix(w, slopes, e, h)
    factorise(w.matrix, w.swaps)
    error = 0.0
    for vector in range(len(w.nodes)):
        for node in range(1, DEGREE + 1):
            for u in range(e.size):
                w.nodes[vector, node, u] = w.nodes[vector, 0, u]
        for node in range(DEGREE + 1):
            _find_rates(w, slopes, e, vector, node)
        for index in range(len(w.right)):
            w.right[index] = w.rates[index % DEGREE + 1, index // DEGREE]
        solve_factorised(w.matrix, w.swaps, w.right)
        for u in range(e.size):
            for node in range(DEGREE):
                w.nodes[vector, node + 1, u] += w.right[DEGREE * u + node]
            defect = _defect(w, vector, u, h) if u < e.differential else 0.0
            for node in range(DEGREE):
                w.right[DEGREE * u + node] = defect
        solve_factorised(w.matrix, w.swaps, w.right)
        scale = _ERROR / _allowed(w, e, vector)
        for index in range(DEGREE * e.differential):
            size = scale * abs(w.right[index])
            error = max(error, size) if size < math.inf else math.inf
    return error


@inlined
def _fill_matrix(w: Work, slopes: Slopes, e: Equations, h: float) -> None:
    for row in range(len(w.matrix)):
        for column in range(len(w.matrix)):
            w.matrix[row, column] = 0.0
    for node in range(DEGREE):
        for u in range(e.differential):
            for other in range(DEGREE):
                w.matrix[DEGREE * u + node, DEGREE * u + other] = _SLOPES[node + 1, other + 1] / h
        for entry in range(len(slopes.rows)):
            row, column = DEGREE * slopes.rows[entry] + node, slopes.columns[entry]
            slope, index = slopes.entries[node + 1, entry], column - e.size
            if index < 0:
                w.matrix[row, DEGREE * column + node] -= slope
            elif w.segments[node + 1, index] < 0:
                for other in range(DEGREE):
                    weight = _basis_at(other + 1, w.thetas[node + 1, index])
                    w.matrix[row, DEGREE * e.delayed_unknowns[index] + other] -= weight * slope
