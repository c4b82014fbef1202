"""The average of a steep function, or one with kinks and jumps, by Clenshaw–Curtis panels."""

import math
from typing import Any

from popc.runtime.abi import POINTS
from popc.runtime.arrays import Floats
from popc.runtime.native.jit import helper
from popc.runtime.native.rows import greatest, least
from popc.runtime.quadrature.layout import (
    FAILURES,
    HERMITE,
    HIGH,
    LOW,
    MOST_PANELS,
    PANEL,
    PLACES,
    REACH,
    REFERENCE,
    SAMPLES,
    SINGULAR,
    TOLERANCE,
    VARIABLE,
    VARIANCE,
    Z,
    fill,
    row_at,
)
from popc.runtime.quadrature.sampling import (
    CHEBYSHEV_NODES,
    WEIGHTS,
    add_rule,
    sample_weighted,
    unresolved,
)

# In standard deviations.
_FURTHEST = 36.0


@helper
def by_panels(
    job: Floats, constants: Any, level: int, mean: float, rows: Floats, spare: Floats, out: Floats
) -> None:
    spread, width = math.sqrt(job[VARIANCE + level]), out.shape[2]
    found, scales, errors = spare[: 2 * width], spare[2 * width :], spare[3 * width :]
    lefts, rights = spare[4 * width :], spare[4 * width + MOST_PANELS :]
    variable = int(job[VARIABLE + level])
    first, last = job[LOW + variable], job[HIGH + variable]
    low, high = max((first - mean) / spread, -_FURTHEST), min((last - mean) / spread, _FURTHEST)
    # A sigmoid is steepest where its argument is 0, and a narrow peak could hide there.
    anchor = -mean / spread if abs(mean) < REACH * spread else 0.0
    if job[SINGULAR]:
        anchor += 0.47 * PANEL
    lower, upper = max(low, min(-REACH, high - PANEL)), min(high, max(REACH, low + PANEL))
    count, done, start, beyond = 0, 0, lower, 0.0
    while start < upper:
        following = anchor + PANEL * (math.floor((start - anchor) / PANEL + 1e-9) + 1)
        lefts[count], rights[count] = start, min(following, upper)
        count, start = count + 1, following
    fill(out, 0.0)
    for column in range(width):
        scales[column] = 0.0
    while count:
        count, done = count - 1, done + 1
        left, right = lefts[count], rights[count]
        centre, half = (left + right) / 2, (right - left) / 2
        for node in range(POINTS):
            z = centre + half * CHEBYSHEV_NODES[node]
            rows[Z, node], rows[HERMITE, node] = z, half * WEIGHTS[node]
            rows[PLACES, node] = min(max(mean + spread * z, first), last)
        sample_weighted(job, constants, level, mean, rows, found)
        is_resolved, position = True, (abs(mean) / spread + abs(centre)) / half
        for column in range(width):
            values = row_at(rows, SAMPLES + column)
            scales[column] = max(scales[column], greatest(values), -least(values))
            tail, noise, own_noise = unresolved(rows, column, position)
            is_resolved &= not (tail > noise and tail * half > 1e-14 * scales[column])
            errors[column] = (tail + own_noise) * half
        if not is_resolved and half > 1e-15 and done + count < MOST_PANELS - 2:
            rights[count] = lefts[count + 1] = centre
            rights[count + 1], count = right, count + 2
            continue
        add_rule(rows, errors, spread, out)
        # A function that grows fast carries weight beyond the usual reach.
        if left == lower and abs(rows[SAMPLES, 0]) > 1e-14 * scales[0]:
            if abs(left) == _FURTHEST:
                beyond = max(beyond, abs(rows[SAMPLES, 0]))
            elif left != low:
                lower = max(left - PANEL, low)
                lefts[count], rights[count], count = lower, left, count + 1
        if right == upper and abs(rows[SAMPLES, POINTS - 1]) > 1e-14 * scales[0]:
            if abs(right) == _FURTHEST:
                beyond = max(beyond, abs(rows[SAMPLES, POINTS - 1]))
            elif right != high:
                upper = min(right + PANEL, high)
                lefts[count], rights[count], count = right, upper, count + 1
    # A slab that lies far out in the tail may be cut off there too, but then all of it is nothing.
    if beyond > 1e-14 * job[REFERENCE]:
        out[1, 0, 0] = math.inf
    job[FAILURES] += out[1, 0, 0] > TOLERANCE * (scales[0] + job[REFERENCE])
