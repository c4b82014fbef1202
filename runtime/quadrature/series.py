"""The average of one Chebyshev series that holds the function over nine standard deviations."""

import math
from typing import Any

import numpy as np

from popc.runtime.abi import POINTS
from popc.runtime.arrays import Floats
from popc.runtime.native.jit import helper
from popc.runtime.native.rows import add_multiple, dot, greatest, least
from popc.runtime.quadrature.layout import (
    MOMENTS,
    ORDER,
    PLACES,
    POWERS,
    REACH,
    SAMPLES,
    SINGULAR,
    VARIANCE,
    row_at,
)
from popc.runtime.quadrature.sampling import (
    CHEBYSHEV_NODES,
    TO_SERIES,
    evaluate,
    sample,
    unresolved,
)

_TO_POWERS = np.zeros((POINTS, POINTS))
for _degree in range(POINTS):
    _TO_POWERS[_degree, : _degree + 1] = np.polynomial.chebyshev.cheb2poly(np.eye(POINTS)[_degree])


@helper
def by_series(
    job: Floats, constants: Any, level: int, mean: float, rows: Floats, spare: Floats, out: Floats
) -> bool:
    """The widest series that resolves the function gives the most accurate derivatives."""
    variance, order, width = job[VARIANCE + level], int(job[ORDER]), out.shape[2]
    found, noises = spare[: 2 * width], spare[2 * width :]
    shortest = REACH * math.sqrt(variance)
    reach, is_found, has_shrunk = max(shortest, 1.0 if order else 1e-6), False, False
    for _ in range(16):
        for node in range(POINTS):
            rows[PLACES, node] = mean + reach * CHEBYSHEV_NODES[node]
        sample(job, constants, level, mean, rows, found)
        is_resolved = True
        for column in range(width):
            tail, noises[column], _ = unresolved(rows, column, abs(mean) / reach)
            is_resolved &= tail <= noises[column] < math.inf
        if is_resolved and abs(mean) < reach and not job[SINGULAR]:
            is_resolved = _holds_at_zero(job, constants, level, mean, -mean / reach, rows, found)
        if not is_resolved:
            if is_found or reach <= shortest:
                break
            reach, has_shrunk = max(reach / 3, shortest), True
            continue
        is_found, highest = True, _average_series(rows, noises, variance, reach, out)
        if has_shrunk or not order or not 0 < highest < 13 or reach > 200:
            break
        reach *= 4
    return is_found


@helper
def _holds_at_zero(
    job: Floats, constants: Any, level: int, mean: float, place: float, rows: Floats, found: Floats
) -> bool:
    """Whether the series predicts the value at 0, where a peak between its nodes would be."""
    evaluate(job, constants, level, mean, 0.0, found)
    total, weights, values = 0.0, 0.0, row_at(rows, SAMPLES)
    for node in range(POINTS):
        weight = (
            (1 - 2 * (node % 2)) / (place - CHEBYSHEV_NODES[node]) / (1 + (node in (0, POINTS - 1)))
        )
        total, weights = total + weight * values[node], weights + weight
    size = abs(rows[SAMPLES + len(found) // 2, 0]) * 1e6
    size = max(size, 1e-9 * max(greatest(values), -least(values)))
    return not abs(total / weights - found[0]) > size


@helper
def _average_series(
    rows: Floats, noises: Floats, variance: float, reach: float, out: Floats
) -> int:
    """Term by term, as powers. Returns the highest degree that is more than noise."""
    moment, ratio, highest = 1.0, variance / reach**2, 0
    for power in range(0, POINTS, 2):
        rows[MOMENTS, power], rows[MOMENTS, power + 1] = moment, 0.0
        moment *= (power + 1) * ratio
    powers, inverse = row_at(rows, POWERS), 1 / reach
    for column in range(out.shape[2]):
        error, has_begun = noises[column], False
        for power in range(POINTS):
            powers[power] = 0.0
        for degree in range(POINTS - 1, -1, -1):
            term = dot(row_at(TO_SERIES, degree), row_at(rows, SAMPLES + column))
            if has_begun or abs(term) > error / 8 or degree == 0:
                has_begun, highest = True, max(highest, degree)
                add_multiple(powers, term, row_at(_TO_POWERS, degree))
        for k in range(out.shape[1]):
            out[0, k, column], out[1, k, column] = dot(powers, row_at(rows, MOMENTS)), error
            error *= 16 * inverse
            for power in range(POINTS - 1):
                powers[power] = powers[power + 1] * ((power + 1) * inverse)
            powers[POINTS - 1] = 0.0
    return highest
