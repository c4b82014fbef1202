"""Compiled loops over the characteristic matrix Δ(λ) = λ − Σ A_k e^(−λτ_k), at many points.

The matrices are small or mostly 0, so a call to LAPACK for each would cost far more than its work.
"""

import cmath
import math

import numpy as np

from popc.runtime.arrays import Complexes, Floats, Integers
from popc.runtime.native.jit import Driver, helper, inlined
from popc.runtime.native.pivots import pivot_of
from popc.runtime.spectrum.delay_terms import DelayTerms

_MOST_STEPS, _MOST_POWERS = 40, 12


def newton(terms: DelayTerms, guesses: Complexes) -> tuple[Complexes, Floats]:
    """The protocol's method, with the smallest eigenvalue of Δ′⁻¹Δ found by inverse iteration."""
    roots, last = guesses.astype(np.complex128), np.full(len(guesses), np.inf, dtype=np.complex128)
    _eliminate(*_workspace(terms), roots, last, 1e-3 * terms.rate)
    return roots, last.real


def determinants(terms: DelayTerms, points: Complexes) -> tuple[Complexes, Complexes]:
    """det Δ/|det Δ|, and d ln det Δ/dλ = tr Δ⁻¹Δ′."""
    phases, slopes = points.astype(np.complex128), np.empty(len(points), dtype=np.complex128)
    _eliminate(*_workspace(terms), phases, slopes, -1.0)
    return phases, slopes


def _workspace(terms: DelayTerms) -> tuple[Floats, Integers, Floats, Complexes, Integers]:
    size = terms.size
    work = np.empty((2 * size + 2, size), dtype=np.complex128)
    return np.ascontiguousarray(terms.delays), *terms.entries, work, np.empty(size, dtype=np.int64)


@Driver
def _eliminate(
    delays: Floats,
    places: Integers,
    entries: Floats,
    work: Complexes,
    pivots: Integers,
    points: Complexes,
    out: Complexes,
    floor: float,
) -> None:
    """`work` holds the rows of Δ and of Δ′, and two vectors. A `floor` below 0 asks for phases."""
    size = len(pivots)
    vector = 2 * size
    for index in range(len(points)):
        root = points[index]
        for i in range(size):
            work[vector, i] = complex(math.cos(1.0 + 2.3 * i * i), math.sin(0.4 + 1.7 * i))
        for _ in range(1 if floor < 0 else _MOST_STEPS):
            phase = _factorise(delays, places, entries, work, pivots, root)
            if floor < 0:
                root, out[index] = phase, _trace(work, pivots) if phase != 0 else complex(math.inf)
                break
            step = _smallest_shift(work, pivots) if phase != 0 else 0j
            root -= step
            out[index] = abs(step) / (abs(root) + floor)
            if not out[index].real > 1e-11:
                break
        points[index] = root


@helper
def _factorise(
    delays: Floats,
    places: Integers,
    entries: Floats,
    work: Complexes,
    pivots: Integers,
    root: complex,
) -> complex:
    """Δ = LU in place, with U's diagonal inverted. Returns the determinant's phase, or 0."""
    size = len(pivots)
    for i in range(size):
        for j in range(size):
            work[i, j] = work[size + i, j] = 0
        work[i, i], work[size + i, i] = root, 1.0
    k, factor = 0, 1 + 0j
    for index in range(len(entries)):
        if places[index, 0] != k:
            k = places[index, 0]
            factor = cmath.exp(-root * delays[k])
        i, j, term = places[index, 1], places[index, 2], factor * entries[index]
        work[i, j] -= term
        work[size + i, j] += term * delays[k]
    phase = 1 + 0j
    for j in range(size):
        best, largest = pivot_of(work, j, size)
        if largest == 0:
            return 0j
        pivots[j] = best
        for column in range(size):
            work[j, column], work[best, column] = work[best, column], work[j, column]
        shrink = 1 / abs(work[j, j])
        phase *= work[j, j] * (shrink if best == j else -shrink)
        work[j, j] = work[j, j].conjugate() * shrink * shrink
        end = size
        while end > j + 1 and work[j, end - 1] == 0:
            end -= 1
        for i in range(j + 1, size):
            multiple = work[i, j] * work[j, j]
            work[i, j] = multiple
            for column in range(j + 1, end if multiple != 0 else 0):
                work[i, column] -= multiple * work[j, column]
    return phase


@helper
def _trace(work: Complexes, pivots: Integers) -> complex:
    """tr Δ⁻¹Δ′. Row by row, Δ′ gives way to the lower triangle of Δ⁻¹Δ′."""
    size, trace = len(pivots), 0j
    for i in range(size):
        own, other = size + i, size + pivots[i]
        for column in range(size):
            work[own, column], work[other, column] = work[other, column], work[own, column]
        for j in range(i):
            _subtract(work, own, size + j, work[i, j], size)
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            _subtract(work, size + i, size + j, work[i, j], i + 1)
        for column in range(i + 1):
            work[size + i, column] *= work[i, i]
        trace += work[size + i, i]
    return trace


@inlined
def _subtract(work: Complexes, row: int, other: int, multiple: complex, count: int) -> None:
    for column in range(count if multiple != 0 else 0):
        work[row, column] -= multiple * work[other, column]


@inlined
def _product(work: Complexes, row: int, other: int, start: int, end: int) -> complex:
    total = 0j
    for column in range(start, end):
        if work[row, column] != 0:
            total += work[row, column] * work[other, column]
    return total


@helper
def _solve(work: Complexes, pivots: Integers) -> None:
    """In place, on the last row of `work`."""
    size = len(pivots)
    last = 2 * size + 1
    for i in range(size):
        work[last, i], work[last, pivots[i]] = work[last, pivots[i]], work[last, i]
    for i in range(size):
        work[last, i] -= _product(work, i, last, 0, i)
    for i in range(size - 1, -1, -1):
        work[last, i] = (work[last, i] - _product(work, i, last, i + 1, size)) * work[i, i]


@helper
def _smallest_shift(work: Complexes, pivots: Integers) -> complex:
    size = len(pivots)
    vector, image, shift = 2 * size, 2 * size + 1, 0j
    for _ in range(_MOST_POWERS):
        for i in range(size):
            work[image, i] = _product(work, size + i, vector, 0, size)
        _solve(work, pivots)
        overlap, square = 0j, 0.0
        for i in range(size):
            overlap += work[image, i].conjugate() * work[vector, i]
            square += work[image, i].real ** 2 + work[image, i].imag ** 2
        if square == math.inf:
            return 0j
        before, shift = shift, overlap * (1 / square)
        for i in range(size):
            work[vector, i] = work[image, i] * (1 / math.sqrt(square))
        if not abs(shift - before) > 1e-3 * abs(shift):
            break
    return shift
