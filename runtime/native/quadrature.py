"""Gaussian averages of any function of up to three variables, with their derivatives by the means.

Only the function itself is evaluated. The variables are averaged one inside the other, each in one
of two ways:

- Where one Chebyshev series holds the function over nine standard deviations, the series is
  averaged and differentiated exactly. This covers small variances, and 0.
- Otherwise, adaptive Clenshaw–Curtis panels integrate it against the density's derivatives,
  Heₖ(z) φ(z)/σᵏ. This covers steep functions, kinks and jumps.

Every value comes with an estimate of its error, which tells the next level what is only noise.
"""

import ctypes
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding
import numba
import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.errors import warn
from popc.runtime.native.intrinsics import address_of, atomic_add, call_point, counter_at, pointer
from popc.runtime.native.jit import POINT, Kernel, allocating, numba_kernel

TOLERANCE = 1e-8

# A job's entries. Those from POSITION on have room for three variables.
INTEGRAND, ITSELF, DIMENSION, ORDER, REFERENCE, SINGULAR = range(6)
POSITION, MEAN, LOW, HIGH, VARIABLE, VARIANCE, INNOVATION = range(6, 27, 3)
COVARIANCE, SLOPES, JOB_SIZE = 27, 36, 45

# An even number, so that no node falls on a mean, where a rate like u/(1 − e⁻ᵘ) may be 0/0.
_POINTS = 32
_REACH, _FURTHEST, _PANEL = 9.0, 36.0, 4.5
_MOST_PANELS = 600
# The most that an inner variable may move for each unit of an outer one.
_STEEPEST = 100.0

_NODES = -np.cos(np.pi * np.arange(_POINTS) / (_POINTS - 1))
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, _POINTS - 1)).copy()
_WEIGHTS = np.array([2 / (1 - n * n) if n % 2 == 0 else 0 for n in range(_POINTS)]) @ _TO_SERIES
_TO_POWERS = np.zeros((_POINTS, _POINTS))
for _degree in range(_POINTS):
    _TO_POWERS[_degree, : _degree + 1] = np.polynomial.chebyshev.cheb2poly(np.eye(_POINTS)[_degree])

_failures = ctypes.c_int64(0)
llvmlite.binding.add_symbol("popc.quadrature_failures", ctypes.addressof(_failures))
_failures_address = address_of("popc.quadrature_failures")


@contextmanager
def checking_quadrature() -> Iterator[None]:
    before = _failures.value
    yield
    if _failures.value != before:
        warn(
            f"a Gaussian average missed its tolerance of {TOLERANCE:g}, so the result may be less "
            "accurate. The function is singular, or oscillates too fast for the spread of the "
            "units. closure cumulants(1) needs no average."
        )


@allocating
def _evaluate(job: Floats, constants: Any, level: int, mean: float, x: float, out: Floats) -> None:
    """What the levels inside this one give at x: values, then as many errors."""
    slot = POSITION + int(job[VARIABLE + level])
    job[slot], job[INNOVATION + level] = x, x - mean
    if level + 1 < job[DIMENSION]:
        call_point(int(job[ITSELF]), level + 1.0, pointer(job, 0), constants, pointer(out, 0))
        return
    for attempt in range(3):
        call_point(int(job[INTEGRAND]), 0.0, pointer(job, POSITION), constants, pointer(out, 0))
        if math.isfinite(out[0]):
            break
        job[slot] = x + (1 - 2 * attempt) * 1e-14 * (abs(x) + 1e-3)
    out[1] = 1e-15 * (abs(out[0]) + job[REFERENCE])


@allocating
def _unresolved(samples: Floats, column: int, position: float) -> tuple[float, float]:
    """The size of a series' last terms, and the size at which they would be noise."""
    width = samples.shape[1] // 2
    earlier, tail, noise, low, high = 0.0, 0.0, 0.0, math.inf, -math.inf
    for degree in (19, 20, 28, 29, 30, 31):
        term = 0.0
        for node in range(_POINTS):
            term += _TO_SERIES[degree, node] * samples[node, column]
        earlier, tail = (earlier + abs(term), tail) if degree < 28 else (earlier, tail + abs(term))
    for node in range(_POINTS):
        noise = max(noise, samples[node, width + column])
        low, high = min(low, samples[node, column]), max(high, samples[node, column])
    noise = 2 * noise + 1e-15 * (high - low) * (1 + position)
    # Terms that are small and no longer fall are the rounding errors of a function that cancels.
    is_level = earlier < 4 * tail < 1e-9 * max(high, -low)
    return tail, max(noise, tail) if is_level else noise


@allocating
def _holds_at_zero(
    job: Floats, constants: Any, level: int, mean: float, place: float, samples: Floats
) -> bool:
    """Whether the series predicts the value at 0, where a peak between its nodes would be."""
    found, width = np.empty(samples.shape[1]), samples.shape[1] // 2
    _evaluate(job, constants, level, mean, 0.0, found)
    total, weights, size = 0.0, 0.0, abs(samples[0, width]) * 1e6
    for node in range(_POINTS):
        weight = (-1) ** node / (place - _NODES[node]) / (1 + (node in (0, _POINTS - 1)))
        total, weights = total + weight * samples[node, 0], weights + weight
        size = max(size, 1e-9 * abs(samples[node, 0]))
    return not abs(total / weights - found[0]) > size


@allocating
def _by_series(
    job: Floats, constants: Any, level: int, mean: float, samples: Floats, out: Floats
) -> bool:
    """The widest series that resolves the function gives the most accurate derivatives."""
    variance, order, width = job[VARIANCE + level], int(job[ORDER]), samples.shape[1] // 2
    least = _REACH * math.sqrt(variance)
    reach = max(least, 1.0 if order else 1e-6)
    series, is_found, has_shrunk = np.empty((2, _POINTS)), False, False
    for _ in range(16):
        for node in range(_POINTS):
            _evaluate(job, constants, level, mean, mean + reach * _NODES[node], samples[node])
        is_resolved = True
        for column in range(width):
            tail, noise = _unresolved(samples, column, abs(mean) / reach)
            is_resolved &= tail <= noise < math.inf
        if is_resolved and abs(mean) < reach and not job[SINGULAR]:
            is_resolved = _holds_at_zero(job, constants, level, mean, -mean / reach, samples)
        if not is_resolved:
            if is_found or reach <= least:
                break
            reach, has_shrunk = max(reach / 3, least), True
            continue
        is_found, highest = True, 0
        for column in range(width):
            noise = _unresolved(samples, column, abs(mean) / reach)[1]
            series[:] = 0
            for degree in range(_POINTS - 1, -1, -1):
                term = 0.0
                for node in range(_POINTS):
                    term += _TO_SERIES[degree, node] * samples[node, column]
                if abs(term) > noise / 8 or series[1, 0] or degree == 0:
                    series[1, 0], highest = 1.0, max(highest, degree)
                    for power in range(degree % 2, degree + 1, 2):
                        series[0, power] += term * _TO_POWERS[degree, power]
            for k in range(order + 1):
                total, moment = 0.0, 1.0
                for power in range(0, _POINTS - k, 2):
                    total += series[0, power] * moment
                    moment *= (power + 1) * variance / reach**2
                out[0, k, column], out[1, k, column] = total, noise * (16 / reach) ** k
                for power in range(_POINTS - 1 - k):
                    series[0, power] = series[0, power + 1] * (power + 1) / reach
        if has_shrunk or not order or not 0 < highest < 13 or reach > 200:
            break
        reach *= 4
    return is_found


@allocating
def _by_panels(
    job: Floats, constants: Any, level: int, mean: float, samples: Floats, out: Floats
) -> None:
    spread, order, width = math.sqrt(job[VARIANCE + level]), int(job[ORDER]), out.shape[2]
    variable = int(job[VARIABLE + level])
    low = max((job[LOW + variable] - mean) / spread, -_FURTHEST)
    high = min((job[HIGH + variable] - mean) / spread, _FURTHEST)
    # A sigmoid is steepest where its argument is 0, and a narrow peak could hide there.
    anchor = -mean / spread if abs(mean) < _REACH * spread else 0.0
    if job[SINGULAR]:
        anchor += 0.47 * _PANEL
    densities, waiting = np.empty(_POINTS), np.empty((_MOST_PANELS, 2))
    edges = np.array([max(low, min(-_REACH, high - _PANEL)), min(high, max(_REACH, low + _PANEL))])
    count, start = 0, edges[0]
    while start < edges[1]:
        following = anchor + _PANEL * (math.floor((start - anchor) / _PANEL + 1e-9) + 1)
        waiting[count, 0], waiting[count, 1] = start, min(following, edges[1])
        count, start = count + 1, following
    out[:] = 0
    scales, done = np.zeros(width), 0
    while count:
        count, done = count - 1, done + 1
        left, right = waiting[count]
        centre, half = (left + right) / 2, (right - left) / 2
        for node in range(_POINTS):
            z = centre + half * _NODES[node]
            x = min(max(mean + spread * z, job[LOW + variable]), job[HIGH + variable])
            _evaluate(job, constants, level, mean, x, samples[node])
            densities[node] = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
            for column in range(2 * width):
                samples[node, column] *= densities[node]
            for column in range(width):
                scales[column] = max(scales[column], abs(samples[node, column]))
        is_resolved, position = True, (abs(mean) / spread + abs(centre)) / half
        for column in range(width):
            tail, noise = _unresolved(samples, column, position)
            is_resolved &= not (tail > noise and tail * half > 1e-14 * scales[column])
        if not is_resolved and half > 1e-15 and done + count < _MOST_PANELS - 2:
            waiting[count, 1] = waiting[count + 1, 0] = centre
            waiting[count + 1, 1], count = right, count + 2
            continue
        for column in range(width):
            tail, noise = _unresolved(samples, column, 0.0)
            for k in range(order + 1):
                out[1, k, column] += (tail + noise) * half * (3 / spread) ** k
            for node in range(_POINTS):
                z, term = (
                    centre + half * _NODES[node],
                    half * _WEIGHTS[node] * samples[node, column],
                )
                previous, hermite = 0.0, 1.0
                for k in range(order + 1):
                    out[0, k, column] += term * hermite
                    previous, hermite = hermite, (z * hermite - k * previous / spread) / spread
        # A function that grows fast carries weight beyond the usual reach.
        for side, end, limit in ((0, left, low), (1, right, high)):
            is_heavy = abs(samples[side * (_POINTS - 1), 0]) > 1e-14 * scales[0]
            if end == edges[side] and is_heavy and abs(end) == _FURTHEST:
                out[1, 0, 0] = math.inf
            elif end == edges[side] and is_heavy and end != limit:
                edges[side] = min(end + _PANEL, high) if side else max(end - _PANEL, low)
                waiting[count, side], waiting[count, 1 - side] = edges[side], end
                count += 1
    if out[1, 0, 0] > TOLERANCE * (scales[0] + job[REFERENCE]):
        atomic_add(counter_at(_failures_address()), 1)


@allocating
def _decorrelate(job: Floats) -> None:
    """C = L D Lᵀ, with the largest variance first, so that the entries of L stay small.

    A variable that reaches one of its limits is favoured. It needs many panels there, which an
    inner level would pay for at every node of the outer ones.
    """
    dimension, covariance = int(job[DIMENSION]), job[COVARIANCE:SLOPES].reshape(3, 3)
    slopes, taken = job[SLOPES:JOB_SIZE].reshape(3, 3), 0
    for level in range(dimension):
        best, most = -1, 0.0
        for i in range(dimension):
            room = min(job[MEAN + i] - job[LOW + i], job[HIGH + i] - job[MEAN + i])
            is_cut = room < _REACH * math.sqrt(max(covariance[i, i], 0.0))
            claim = covariance[i, i] * (_STEEPEST**2 if is_cut else 1.0)
            if not taken >> i & 1 and (best < 0 or claim > most):
                best, most = i, claim
        taken |= 1 << best
        variance = job[VARIANCE + level] = max(covariance[best, best], 0.0)
        job[VARIABLE + level] = best
        for i in range(dimension):
            is_later = not taken >> i & 1 and variance > 0
            slope = covariance[i, best] / variance if is_later else 0.0
            slopes[i, level] = min(max(slope, -_STEEPEST), _STEEPEST)
        for i in range(dimension):
            for j in range(dimension):
                covariance[i, j] -= slopes[i, level] * slopes[j, level] * variance


@allocating
def _by_variables(job: Floats, table: Floats, out: Floats) -> None:
    """From derivatives along the levels to those by each variable's mean.

    Level a differentiates along ∂_a + Σ L_ia ∂_i, so each ∂ is found from those of later levels.
    """
    dimension, base = int(job[DIMENSION]), int(job[ORDER]) + 1
    for first in range(dimension - 1, -1, -1):
        for later in range(first + 1, dimension):
            slope = job[SLOPES + 3 * int(job[VARIABLE + later]) + first]
            stride, other = base ** (dimension - 1 - first), base ** (dimension - 1 - later)
            for done in range(1, base):
                for index in range(len(table) - 1, -1, -1):
                    if index // stride % base >= done and index // other % base + 1 < base:
                        out[index] = slope * table[index - stride + other]
                    else:
                        out[index] = 0
                for index in range(len(table)):
                    table[index] -= out[index]
    for index in range(len(table)):
        target = 0
        for level in range(dimension):
            digit = index // base ** (dimension - 1 - level) % base
            target += digit * base ** (dimension - 1 - int(job[VARIABLE + level]))
        out[target] = table[index]


@numba_kernel(POINT)
def smooth(depth: float, job_data: Any, constants: Any, result: Any) -> None:
    """One level's values and errors; or, at depth −1, the whole table of derivatives."""
    job, level = numba.carray(job_data, JOB_SIZE), int(depth)
    dimension, base = int(job[DIMENSION]), int(job[ORDER]) + 1
    if level < 0:
        table = np.empty(2 * base**dimension)
        _decorrelate(job)
        # A sum like 1 + tanh u has the rounding error of its terms, however small it is itself.
        job[POSITION : POSITION + 3] = 0.3
        call_point(int(job[INTEGRAND]), 0.0, pointer(job, POSITION), constants, pointer(table, 0))
        job[REFERENCE] = min(abs(table[0]), 1.0) if math.isfinite(table[0]) else 0.0
        # Where the function is 0/0, its values close by have lost their digits.
        job[POSITION : POSITION + 3] = 0.0
        call_point(int(job[INTEGRAND]), 0.0, pointer(job, POSITION), constants, pointer(table, 0))
        job[SINGULAR] = not math.isfinite(table[0])
        call_point(int(job[ITSELF]), 0.0, job_data, constants, pointer(table, 0))
        _by_variables(job, table[: base**dimension], numba.carray(result, base**dimension))
        return
    width, variable = base ** (dimension - level - 1), int(job[VARIABLE + level])
    out, samples = numba.carray(result, (2, base, width)), np.empty((_POINTS, 2 * width))
    mean, margin = job[MEAN + variable], _REACH * math.sqrt(job[VARIANCE + level])
    for earlier in range(level):
        mean += job[SLOPES + 3 * variable + earlier] * job[INNOVATION + earlier]
    out[:] = 0.0 if math.isfinite(mean + margin) else math.nan
    is_inside = job[LOW + variable] <= mean - margin and mean + margin <= job[HIGH + variable]
    if not math.isfinite(mean + margin):
        return
    if is_inside and (margin or base > 1) and _by_series(job, constants, level, mean, samples, out):
        return
    if margin > 1e-14 * abs(mean):
        _by_panels(job, constants, level, mean, samples, out)
    elif is_inside:
        # No derivative is found. Right on a kink there is none; anywhere else that is a failure.
        if base > 1 and abs(mean) > 1e-6 and abs(mean - 1) > 1e-6:
            atomic_add(counter_at(_failures_address()), 1)
        _evaluate(job, constants, level, mean, mean, samples[0])
        for column in range(width):
            out[0, 0, column], out[1, 0, column] = samples[0, column], samples[0, width + column]


_smooth_address = address_of(smooth.symbol)


def averager(integrand: Kernel, limits: list[tuple[float, float]]) -> Callable[..., Floats]:
    """A function for kernels that list `smooth` and `integrand` among those that they call.

    It takes the highest order of derivative, and a tuple of the means, the covariances of the upper
    triangle and the integrand's constants. It returns the derivatives as a flat table.
    """
    integrand_address, dimension = address_of(integrand.symbol), len(limits)
    lows, highs = (tuple(map(float, side)) for side in zip(*limits, strict=True))

    @allocating
    def average(order: int, arguments: tuple[float, ...]) -> Floats:
        size = (order + 1) ** dimension
        data = np.zeros(size + JOB_SIZE + len(arguments))
        job = data[size:]
        job[INTEGRAND], job[ITSELF] = integrand_address(), _smooth_address()
        job[DIMENSION], job[ORDER], read = dimension, order, dimension
        for i in range(dimension):
            job[MEAN + i], job[LOW + i], job[HIGH + i] = arguments[i], lows[i], highs[i]
            for j in range(i, dimension):
                job[COVARIANCE + 3 * i + j] = job[COVARIANCE + 3 * j + i] = arguments[read]
                read += 1
        for index in range(read, len(arguments)):
            job[JOB_SIZE + index - read] = arguments[index]
        call_point(
            _smooth_address(), -1.0, pointer(job, 0), pointer(job, JOB_SIZE), pointer(data, 0)
        )
        # Returning the whole array keeps the job alive during the call.
        return data

    return average
