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
import numpy as np

from popc.runtime.abi import POINTS
from popc.runtime.arrays import Floats
from popc.runtime.native import elementary
from popc.runtime.native.intrinsics import call_point, pointer
from popc.runtime.native.jit import POINT, helper, inlined, numba_kernel
from popc.runtime.native.rows import add_multiple, copy, dot, greatest, least, multiply

TOLERANCE = 1e-8
# In standard deviations.
REACH, _FURTHEST, _PANEL = 9.0, 36.0, 4.5
_MOST_PANELS = 600

# A job's entries. Those from MEAN on have room for three variables, and from POSITION on each has
# a row of nodes. The levels' own rooms follow the job, and ROOM says where each starts.
INTEGRAND, ITSELF, DIMENSION, ORDER, REFERENCE, SINGULAR, SUITS_GRID = range(7)
NODES, MOST_NODES, FAILURES = range(7, 10)
MEAN, LOW, HIGH, VARIABLE, VARIANCE, INNOVATION, ROOM, _TOOK_GRID = range(10, 34, 3)
COVARIANCE, SLOPES, POSITION = 34, 43, 56
JOB_SIZE = POSITION + 3 * POINTS

# The rows of a level's work. After them come the samples: values, then as many errors.
_PLACES, _Z, _DENSITY, _PREVIOUS, _HERMITE, _POWERS, _MOMENTS, _SAMPLES = range(8)

_NODES = -np.cos(np.pi * np.arange(POINTS) / (POINTS - 1))
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, POINTS - 1)).copy()
_WEIGHTS = np.array([2 / (1 - n * n) if n % 2 == 0 else 0 for n in range(POINTS)]) @ _TO_SERIES
_TO_POWERS = np.zeros((POINTS, POINTS))
for _degree in range(POINTS):
    _TO_POWERS[_degree, : _degree + 1] = np.polynomial.chebyshev.cheb2poly(np.eye(POINTS)[_degree])

# The trapezoid rule is made of combs with this pitch. Each new set falls between those before it.
_PITCH, _MOST_COMBS = 2 * REACH / (POINTS - 1), 16
_OFFSETS = np.array([int(f"{comb:04b}"[::-1], 2) / _MOST_COMBS for comb in range(_MOST_COMBS)])
# In cycles for each pitch: how far below the Nyquist frequency the spectrum is tested.
_DETUNINGS = np.array([1 / 16, 3 / 16])
_PHASES = -2 * np.pi * np.outer(_DETUNINGS, np.arange(POINTS))
_COSINES, _SINES = np.cos(_PHASES), np.sin(_PHASES)
# By half the number of combs, the detuning and the comb: the phase of its first node.
_TURNS = np.exp(
    2j * np.pi * (np.arange(_MOST_COMBS // 2 + 1)[:, None] - _DETUNINGS)[..., None] * _OFFSETS
)
_NEGLIGIBLE_SPECTRUM = 1e-10


@inlined
def room_for(width: int) -> int:
    """The numbers that a level works in, if each of its samples has this many values."""
    return (_SAMPLES + 2 * width) * POINTS + (4 + 4 * _MOST_COMBS) * width + 2 * _MOST_PANELS


@inlined
def _row(rows: Floats, index: int) -> Any:
    return pointer(rows, index * POINTS)


@helper
def _evaluate(job: Floats, constants: Any, level: int, mean: float, x: float, out: Floats) -> None:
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
def _sample(
    job: Floats, constants: Any, level: int, mean: float, rows: Floats, found: Floats
) -> None:
    """At each of the places. The innermost level has most of the nodes, and a loop of its own."""
    if level + 1 == job[DIMENSION]:
        job[NODES] += POINTS
        integrand, slot = int(job[INTEGRAND]), POSITION + POINTS * int(job[VARIABLE + level])
        if level:
            copy(pointer(job, slot), _row(rows, _PLACES))
            call_point(integrand, POINTS, pointer(job, POSITION), constants, _row(rows, _SAMPLES))
        else:
            for node in range(POINTS):
                place, value = _PLACES * POINTS + node, _SAMPLES * POINTS + node
                call_point(integrand, 1.0, pointer(rows, place), constants, pointer(rows, value))
        reference = job[REFERENCE]
        for node in range(POINTS):
            rows[_SAMPLES + 1, node] = 1e-15 * (abs(rows[_SAMPLES, node]) + reference)
        if math.isfinite(dot(_row(rows, _SAMPLES), pointer(_WEIGHTS, 0))):
            return
    for node in range(POINTS):
        _evaluate(job, constants, level, mean, rows[_PLACES, node], found)
        for column in range(len(found)):
            rows[_SAMPLES + column, node] = found[column]


@helper
def _sample_weighted(
    job: Floats, constants: Any, level: int, mean: float, rows: Floats, found: Floats
) -> None:
    """The same, times the standard normal density at the row _Z."""
    for node in range(POINTS):
        z = rows[_Z, node]
        rows[_DENSITY, node] = elementary.exp(-z * z / 2) * (1 / math.sqrt(2 * math.pi))
    _sample(job, constants, level, mean, rows, found)
    for column in range(len(found)):
        multiply(_row(rows, _SAMPLES + column), _row(rows, _DENSITY))


@helper
def _unresolved(rows: Floats, column: int, position: float) -> tuple[float, float, float]:
    """The size of a series' last terms, and the size at which they would be noise: with and
    without the rounding of nodes that lie `position` half-widths from 0.
    """
    values, width = _row(rows, _SAMPLES + column), (len(rows) - _SAMPLES) // 2
    earlier, tail = 0.0, 0.0
    for degree in (19, 20):
        earlier += abs(dot(_row(_TO_SERIES, degree), values))
    for degree in range(28, POINTS):
        tail += abs(dot(_row(_TO_SERIES, degree), values))
    low, high = least(values), greatest(values)
    noise = 2 * greatest(_row(rows, _SAMPLES + width + column)) + 1e-15 * (high - low)
    # Terms that are small and no longer fall are the rounding errors of a function that cancels.
    floor = tail if earlier < 4 * tail < 1e-9 * max(high, -low) else 0.0
    return tail, max(noise + 1e-15 * (high - low) * position, floor), max(noise, floor)


@helper
def _holds_at_zero(
    job: Floats, constants: Any, level: int, mean: float, place: float, rows: Floats, found: Floats
) -> bool:
    """Whether the series predicts the value at 0, where a peak between its nodes would be."""
    _evaluate(job, constants, level, mean, 0.0, found)
    total, weights, values = 0.0, 0.0, _row(rows, _SAMPLES)
    for node in range(POINTS):
        weight = (1 - 2 * (node % 2)) / (place - _NODES[node]) / (1 + (node in (0, POINTS - 1)))
        total, weights = total + weight * values[node], weights + weight
    size = abs(rows[_SAMPLES + len(found) // 2, 0]) * 1e6
    size = max(size, 1e-9 * max(greatest(values), -least(values)))
    return not abs(total / weights - found[0]) > size


@helper
def _by_series(
    job: Floats, constants: Any, level: int, mean: float, rows: Floats, spare: Floats, out: Floats
) -> bool:
    """The widest series that resolves the function gives the most accurate derivatives."""
    variance, order, width = job[VARIANCE + level], int(job[ORDER]), out.shape[2]
    found, noises = spare[: 2 * width], spare[2 * width :]
    shortest = REACH * math.sqrt(variance)
    reach, is_found, has_shrunk = max(shortest, 1.0 if order else 1e-6), False, False
    for _ in range(16):
        for node in range(POINTS):
            rows[_PLACES, node] = mean + reach * _NODES[node]
        _sample(job, constants, level, mean, rows, found)
        is_resolved = True
        for column in range(width):
            tail, noises[column], _ = _unresolved(rows, column, abs(mean) / reach)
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
def _average_series(
    rows: Floats, noises: Floats, variance: float, reach: float, out: Floats
) -> int:
    """Term by term, as powers. Returns the highest degree that is more than noise."""
    moment, ratio, highest = 1.0, variance / reach**2, 0
    for power in range(0, POINTS, 2):
        rows[_MOMENTS, power], rows[_MOMENTS, power + 1] = moment, 0.0
        moment *= (power + 1) * ratio
    powers, inverse = _row(rows, _POWERS), 1 / reach
    for column in range(out.shape[2]):
        error, has_begun = noises[column], False
        for power in range(POINTS):
            powers[power] = 0.0
        for degree in range(POINTS - 1, -1, -1):
            term = dot(_row(_TO_SERIES, degree), _row(rows, _SAMPLES + column))
            if has_begun or abs(term) > error / 8 or degree == 0:
                has_begun, highest = True, max(highest, degree)
                add_multiple(powers, term, _row(_TO_POWERS, degree))
        for k in range(out.shape[1]):
            out[0, k, column], out[1, k, column] = dot(powers, _row(rows, _MOMENTS)), error
            error *= 16 * inverse
            for power in range(POINTS - 1):
                powers[power] = powers[power + 1] * ((power + 1) * inverse)
            powers[POINTS - 1] = 0.0
    return highest


@helper
def _by_grid(
    job: Floats, constants: Any, level: int, mean: float, rows: Floats, spare: Floats, out: Floats
) -> bool:
    """The trapezoid rule's error is the spectrum at twice the Nyquist frequency. For an analytic
    function that falls exponentially, so it is about the square of what is found just below the
    Nyquist frequency. The nodes are doubled until that is negligible itself.
    """
    spread, width = math.sqrt(job[VARIANCE + level]), out.shape[2]
    found, scales, errors = spare[: 2 * width], spare[2 * width :], spare[3 * width :]
    sums, variable = spare[4 * width :], int(job[VARIABLE + level])
    # One node falls where the function's argument is 0, since a narrow peak could hide there.
    anchor = -mean / spread if abs(mean) < 2 * REACH * spread else 0.0
    anchor += 0.47 * _PITCH * job[SINGULAR]
    centre, start, comb, has_moved = 0.0, 0.0, 0, False
    while True:
        if not comb:
            start = anchor + _PITCH * math.floor((centre - REACH - anchor) / _PITCH + 0.5)
            ends = mean + spread * start, mean + spread * (start + _PITCH * POINTS)
            if ends[0] < job[LOW + variable] or ends[1] > job[HIGH + variable]:
                return False
            _fill(out, 0.0)
            _fill(scales[:width], 0.0)
        for node in range(POINTS):
            z = start + _PITCH * (node + _OFFSETS[comb])
            rows[_Z, node], rows[_PLACES, node] = z, mean + spread * z
            rows[_HERMITE, node] = _PITCH
        _sample_weighted(job, constants, level, mean, rows, found)
        _note_comb(rows, comb, scales, errors, sums)
        if max(abs(rows[_SAMPLES, 0]), abs(rows[_SAMPLES, POINTS - 1])) > 1e-14 * scales[0]:
            # A function that grows exponentially moves the weight away from the mean.
            if has_moved or comb:
                return False
            for node in range(POINTS):
                centre = rows[_Z, node] if abs(rows[_SAMPLES, node]) == scales[0] else centre
            has_moved = True
            continue
        _add_rule(rows, errors, spread, out)
        comb += 1
        if comb == 1 or comb & (comb - 1):
            continue
        spectrum = _spectrum(comb, scales, sums, out)
        if spectrum <= _NEGLIGIBLE_SPECTRUM:
            break
        # A function that is too steep for the most combs is left to the panels early.
        if comb == _MOST_COMBS or not spectrum ** (_MOST_COMBS // comb) < 1e-8:
            return False
    entries = pointer(out, 0)
    for index in range(out.size):
        entries[index] *= 1 / comb
    job[FAILURES] += out[1, 0, 0] > TOLERANCE * (scales[0] + job[REFERENCE])
    return True


@helper
def _note_comb(rows: Floats, comb: int, scales: Floats, errors: Floats, sums: Floats) -> None:
    """Each column's size and noise, and its Fourier sums at the detunings."""
    width = (len(rows) - _SAMPLES) // 2
    for column in range(width):
        values = _row(rows, _SAMPLES + column)
        scales[column] = max(scales[column], greatest(values), -least(values))
        noise = greatest(_row(rows, _SAMPLES + width + column))
        errors[column] = _PANEL * (2 * noise + 1e-15 * scales[column])
        for each in range(2):
            index = 4 * (column * _MOST_COMBS + comb) + 2 * each
            sums[index] = dot(_row(_COSINES, each), values)
            sums[index + 1] = dot(_row(_SINES, each), values)


@helper
def _spectrum(combs: int, scales: Floats, sums: Floats, out: Floats) -> float:
    """The most by which a column's spectrum exceeds its noise, over its size. It may be NaN."""
    most = 0.0
    for column in range(out.shape[2]):
        size = 0.0
        for each in range(2):
            total = 0j
            for comb in range(combs):
                index = 4 * (column * _MOST_COMBS + comb) + 2 * each
                total += _TURNS[combs // 2, each, comb] * complex(sums[index], sums[index + 1])
            size += abs(total.real) + abs(total.imag)
        excess = (size * _PITCH - out[1, 0, column]) / combs
        if not math.isfinite(excess):
            return math.nan
        most = max(most, excess / (scales[column] + 1e-300))
    return most


@helper
def _by_panels(
    job: Floats, constants: Any, level: int, mean: float, rows: Floats, spare: Floats, out: Floats
) -> None:
    spread, width = math.sqrt(job[VARIANCE + level]), out.shape[2]
    found, scales, errors = spare[: 2 * width], spare[2 * width :], spare[3 * width :]
    lefts, rights = spare[4 * width :], spare[4 * width + _MOST_PANELS :]
    variable = int(job[VARIABLE + level])
    first, last = job[LOW + variable], job[HIGH + variable]
    low, high = max((first - mean) / spread, -_FURTHEST), min((last - mean) / spread, _FURTHEST)
    # A sigmoid is steepest where its argument is 0, and a narrow peak could hide there.
    anchor = -mean / spread if abs(mean) < REACH * spread else 0.0
    if job[SINGULAR]:
        anchor += 0.47 * _PANEL
    lower, upper = max(low, min(-REACH, high - _PANEL)), min(high, max(REACH, low + _PANEL))
    count, done, start, beyond = 0, 0, lower, 0.0
    while start < upper:
        following = anchor + _PANEL * (math.floor((start - anchor) / _PANEL + 1e-9) + 1)
        lefts[count], rights[count] = start, min(following, upper)
        count, start = count + 1, following
    _fill(out, 0.0)
    for column in range(width):
        scales[column] = 0.0
    while count:
        count, done = count - 1, done + 1
        left, right = lefts[count], rights[count]
        centre, half = (left + right) / 2, (right - left) / 2
        for node in range(POINTS):
            z = centre + half * _NODES[node]
            rows[_Z, node], rows[_HERMITE, node] = z, half * _WEIGHTS[node]
            rows[_PLACES, node] = min(max(mean + spread * z, first), last)
        _sample_weighted(job, constants, level, mean, rows, found)
        is_resolved, position = True, (abs(mean) / spread + abs(centre)) / half
        for column in range(width):
            values = _row(rows, _SAMPLES + column)
            scales[column] = max(scales[column], greatest(values), -least(values))
            tail, noise, own_noise = _unresolved(rows, column, position)
            is_resolved &= not (tail > noise and tail * half > 1e-14 * scales[column])
            errors[column] = (tail + own_noise) * half
        if not is_resolved and half > 1e-15 and done + count < _MOST_PANELS - 2:
            rights[count] = lefts[count + 1] = centre
            rights[count + 1], count = right, count + 2
            continue
        _add_rule(rows, errors, spread, out)
        # A function that grows fast carries weight beyond the usual reach.
        if left == lower and abs(rows[_SAMPLES, 0]) > 1e-14 * scales[0]:
            if abs(left) == _FURTHEST:
                beyond = max(beyond, abs(rows[_SAMPLES, 0]))
            elif left != low:
                lower = max(left - _PANEL, low)
                lefts[count], rights[count], count = lower, left, count + 1
        if right == upper and abs(rows[_SAMPLES, POINTS - 1]) > 1e-14 * scales[0]:
            if abs(right) == _FURTHEST:
                beyond = max(beyond, abs(rows[_SAMPLES, POINTS - 1]))
            elif right != high:
                upper = min(right + _PANEL, high)
                lefts[count], rights[count], count = right, upper, count + 1
    # A slab that lies far out in the tail may be cut off there too, but then all of it is nothing.
    if beyond > 1e-14 * job[REFERENCE]:
        out[1, 0, 0] = math.inf
    job[FAILURES] += out[1, 0, 0] > TOLERANCE * (scales[0] + job[REFERENCE])


@helper
def _add_rule(rows: Floats, errors: Floats, spread: float, out: Floats) -> None:
    """The row _HERMITE comes with the rule's weights."""
    inverse, growth = 1 / spread, 1.0
    for node in range(POINTS):
        rows[_PREVIOUS, node] = 0.0
    for k in range(out.shape[1]):
        for node in range(POINTS if k else 0):
            z, own = rows[_Z, node], rows[_HERMITE, node]
            rows[_HERMITE, node] = (z * own - (k - 1) * inverse * rows[_PREVIOUS, node]) * inverse
            rows[_PREVIOUS, node] = own
        for column in range(out.shape[2]):
            out[0, k, column] += dot(_row(rows, _HERMITE), _row(rows, _SAMPLES + column))
            out[1, k, column] += errors[column] * growth
        growth *= 3 * inverse


@inlined
def _fill(table: Floats, value: float) -> None:
    entries = pointer(table, 0)
    for index in range(table.size):
        entries[index] = value


@numba_kernel(POINT)
def smooth(depth: float, job_data: Any, constants: Any, result: Any) -> None:
    """One level's values and errors, given the variables of the levels outside it."""
    job, level = numba.carray(job_data, JOB_SIZE), int(depth)
    dimension, base = int(job[DIMENSION]), int(job[ORDER]) + 1
    width, variable = base ** (dimension - level - 1), int(job[VARIABLE + level])
    rows = numba.carray(pointer(job, int(job[ROOM + level])), (_SAMPLES + 2 * width, POINTS))
    spare = numba.carray(pointer(rows, rows.size), room_for(width) - rows.size)
    out = numba.carray(result, (2, base, width))
    mean, margin = job[MEAN + variable], REACH * math.sqrt(job[VARIANCE + level])
    for earlier in range(level):
        mean += job[SLOPES + 3 * variable + earlier] * job[INNOVATION + earlier]
    if not math.isfinite(mean + margin) or job[NODES] > job[MOST_NODES]:
        _fill(out, math.nan)
        return
    is_inside = job[LOW + variable] <= mean - margin and mean + margin <= job[HIGH + variable]
    suits_series = is_inside and (margin > 0 or base > 1)
    # What was too wide for a series at the last node of the outer level mostly is at this one too.
    took_grid = job[_TOOK_GRID + level] > 0
    if took_grid and _by_grid(job, constants, level, mean, rows, spare, out):
        return
    job[_TOOK_GRID + level] = False
    if suits_series and _by_series(job, constants, level, mean, rows, spare, out):
        return
    if margin > 1e-14 * abs(mean):
        may_take_grid = job[SUITS_GRID] > 0 and not took_grid
        if may_take_grid and _by_grid(job, constants, level, mean, rows, spare, out):
            job[_TOOK_GRID + level] = True
            return
        _by_panels(job, constants, level, mean, rows, spare, out)
        return
    _fill(out, 0.0)
    if is_inside:
        # No derivative is found. Right on a kink there is none; anywhere else that is a failure.
        job[FAILURES] += base > 1 and abs(mean) > 1e-6 and abs(mean - 1) > 1e-6
        _evaluate(job, constants, level, mean, mean, spare)
        for column in range(width):
            out[0, 0, column], out[1, 0, column] = spare[column], spare[width + column]
