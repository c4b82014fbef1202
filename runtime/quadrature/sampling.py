"""What the three rules share: the values at a row of nodes, their resolution and their sums."""

import math
from typing import Any

import numpy as np

from popc.runtime.abi import POINTS
from popc.runtime.arrays import Floats
from popc.runtime.native import elementary
from popc.runtime.native.intrinsics import call_point, pointer
from popc.runtime.native.jit import helper
from popc.runtime.native.rows import copy, dot, greatest, least, multiply
from popc.runtime.quadrature.layout import (
    DENSITY,
    DIMENSION,
    HERMITE,
    INNOVATION,
    INTEGRAND,
    ITSELF,
    NODES,
    PLACES,
    POSITION,
    PREVIOUS,
    REFERENCE,
    SAMPLES,
    VARIABLE,
    Z,
    row_at,
)

CHEBYSHEV_NODES = -np.cos(np.pi * np.arange(POINTS) / (POINTS - 1))
TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(CHEBYSHEV_NODES, POINTS - 1)).copy()
WEIGHTS = np.array([2 / (1 - n * n) if n % 2 == 0 else 0 for n in range(POINTS)]) @ TO_SERIES


@helper
def evaluate(job: Floats, constants: Any, level: int, mean: float, x: float, out: Floats) -> None:
    """What the levels inside this one give at x: values, then as many errors."""
    slot = POSITION + POINTS * int(job[VARIABLE + level])
    job[slot], job[INNOVATION + level] = x, x - mean
    if level + 1 < job[DIMENSION]:
        for node in range(POINTS):
            job[slot + node] = x
        call_point(int(job[ITSELF]), level + 1.0, pointer(job, 0), constants, pointer(out, 0))
        return
    for attempt in range(3):
        call_point(int(job[INTEGRAND]), 1.0, pointer(job, POSITION), constants, pointer(out, 0))
        if math.isfinite(out[0]):
            break
        job[slot] = x + (1 - 2 * attempt) * 1e-14 * (abs(x) + 1e-3)
    out[1] = 1e-15 * (abs(out[0]) + job[REFERENCE])


@helper
def sample(
    job: Floats, constants: Any, level: int, mean: float, rows: Floats, found: Floats
) -> None:
    """At each of the places. The innermost level has most of the nodes, and a loop of its own."""
    if level + 1 == job[DIMENSION]:
        job[NODES] += POINTS
        integrand, slot = int(job[INTEGRAND]), POSITION + POINTS * int(job[VARIABLE + level])
        if level:
            copy(pointer(job, slot), row_at(rows, PLACES))
            call_point(integrand, POINTS, pointer(job, POSITION), constants, row_at(rows, SAMPLES))
        else:
            for node in range(POINTS):
                place, value = PLACES * POINTS + node, SAMPLES * POINTS + node
                call_point(integrand, 1.0, pointer(rows, place), constants, pointer(rows, value))
        reference = job[REFERENCE]
        for node in range(POINTS):
            rows[SAMPLES + 1, node] = 1e-15 * (abs(rows[SAMPLES, node]) + reference)
        if math.isfinite(dot(row_at(rows, SAMPLES), pointer(WEIGHTS, 0))):
            return
    for node in range(POINTS):
        evaluate(job, constants, level, mean, rows[PLACES, node], found)
        for column in range(len(found)):
            rows[SAMPLES + column, node] = found[column]


@helper
def sample_weighted(
    job: Floats, constants: Any, level: int, mean: float, rows: Floats, found: Floats
) -> None:
    """The same, times the standard normal density at the row Z."""
    for node in range(POINTS):
        z = rows[Z, node]
        rows[DENSITY, node] = elementary.exp(-z * z / 2) * (1 / math.sqrt(2 * math.pi))
    sample(job, constants, level, mean, rows, found)
    for column in range(len(found)):
        multiply(row_at(rows, SAMPLES + column), row_at(rows, DENSITY))


@helper
def unresolved(rows: Floats, column: int, position: float) -> tuple[float, float, float]:
    """The size of a series' last terms, and the size at which they would be noise: with and
    without the rounding of nodes that lie `position` half-widths from 0.
    """
    values, width = row_at(rows, SAMPLES + column), (len(rows) - SAMPLES) // 2
    earlier, tail = 0.0, 0.0
    for degree in (19, 20):
        earlier += abs(dot(row_at(TO_SERIES, degree), values))
    for degree in range(28, POINTS):
        tail += abs(dot(row_at(TO_SERIES, degree), values))
    low, high = least(values), greatest(values)
    noise = 2 * greatest(row_at(rows, SAMPLES + width + column)) + 1e-15 * (high - low)
    # Terms that are small and no longer fall are the rounding errors of a function that cancels.
    floor = tail if earlier < 4 * tail < 1e-9 * max(high, -low) else 0.0
    return tail, max(noise + 1e-15 * (high - low) * position, floor), max(noise, floor)


@helper
def add_rule(rows: Floats, errors: Floats, spread: float, out: Floats) -> None:
    """The row HERMITE comes with the rule's weights."""
    inverse, growth = 1 / spread, 1.0
    for node in range(POINTS):
        rows[PREVIOUS, node] = 0.0
    for k in range(out.shape[1]):
        for node in range(POINTS if k else 0):
            z, own = rows[Z, node], rows[HERMITE, node]
            rows[HERMITE, node] = (z * own - (k - 1) * inverse * rows[PREVIOUS, node]) * inverse
            rows[PREVIOUS, node] = own
        for column in range(out.shape[2]):
            out[0, k, column] += dot(row_at(rows, HERMITE), row_at(rows, SAMPLES + column))
            out[1, k, column] += errors[column] * growth
        growth *= 3 * inverse
