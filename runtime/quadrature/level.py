"""A Gaussian average over one variable, with its derivatives by the mean.

What is averaged is the integrand, or the table that the levels inside this one give. Only its
values are used, in one of three ways:

- Where one Chebyshev series holds the function over nine standard deviations, the series is
  averaged and differentiated exactly. This covers small variances, and 0.
- An analytic function of several variables is integrated against the density's derivatives,
  Heₖ(z) φ(z)/σᵏ, by the trapezoid rule, which takes several times fewer nodes than the next way.
- Otherwise, adaptive Clenshaw–Curtis panels integrate it against the same. This covers steep
  functions, kinks and jumps.

Every value comes with an estimate of its error, which tells the next level what is only noise.
"""

import math
from typing import Any

import numba

from popc.runtime.abi import POINTS
from popc.runtime.native.intrinsics import pointer
from popc.runtime.native.jit import POINT, numba_kernel
from popc.runtime.quadrature.grid import by_grid
from popc.runtime.quadrature.layout import (
    DIMENSION,
    FAILURES,
    HIGH,
    INNOVATION,
    JOB_SIZE,
    LOW,
    MEAN,
    MOST_NODES,
    NODES,
    ORDER,
    REACH,
    ROOM,
    SAMPLES,
    SLOPES,
    SUITS_GRID,
    TOOK_GRID,
    VARIABLE,
    VARIANCE,
    fill,
    room_for,
)
from popc.runtime.quadrature.panels import by_panels
from popc.runtime.quadrature.sampling import evaluate
from popc.runtime.quadrature.series import by_series


@numba_kernel(POINT)
def smooth(depth: float, job_data: Any, constants: Any, result: Any) -> None:
    """One level's values and errors, given the variables of the levels outside it."""
    job, level = numba.carray(job_data, JOB_SIZE), int(depth)
    dimension, base = int(job[DIMENSION]), int(job[ORDER]) + 1
    width, variable = base ** (dimension - level - 1), int(job[VARIABLE + level])
    rows = numba.carray(pointer(job, int(job[ROOM + level])), (SAMPLES + 2 * width, POINTS))
    spare = numba.carray(pointer(rows, rows.size), room_for(width) - rows.size)
    out = numba.carray(result, (2, base, width))
    mean, margin = job[MEAN + variable], REACH * math.sqrt(job[VARIANCE + level])
    for earlier in range(level):
        mean += job[SLOPES + 3 * variable + earlier] * job[INNOVATION + earlier]
    if not math.isfinite(mean + margin) or job[NODES] > job[MOST_NODES]:
        fill(out, math.nan)
        return
    is_inside = job[LOW + variable] <= mean - margin and mean + margin <= job[HIGH + variable]
    suits_series = is_inside and (margin > 0 or base > 1)
    # What was too wide for a series at the last node of the outer level mostly is at this one too.
    took_grid = job[TOOK_GRID + level] > 0
    if took_grid and by_grid(job, constants, level, mean, rows, spare, out):
        return
    job[TOOK_GRID + level] = False
    if suits_series and by_series(job, constants, level, mean, rows, spare, out):
        return
    if margin > 1e-14 * abs(mean):
        may_take_grid = job[SUITS_GRID] > 0 and not took_grid
        if may_take_grid and by_grid(job, constants, level, mean, rows, spare, out):
            job[TOOK_GRID + level] = True
            return
        by_panels(job, constants, level, mean, rows, spare, out)
        return
    fill(out, 0.0)
    if is_inside:
        # No derivative is found. Right on a kink there is none; anywhere else that is a failure.
        job[FAILURES] += base > 1 and abs(mean) > 1e-6 and abs(mean - 1) > 1e-6
        evaluate(job, constants, level, mean, mean, spare)
        for column in range(width):
            out[0, 0, column], out[1, 0, column] = spare[column], spare[width + column]
