"""Compiled loops over the characteristic matrix Δ(λ) = λ − Σ A_k e^(−λτ_k), at many points.

The matrices are small or mostly 0, so a call to LAPACK for each would cost far more than its work.
"""

import cmath
import math
from functools import partial
from typing import Protocol

import numpy as np

from popc.runtime.arrays import Complexes, Floats, Integers
from popc.runtime.native.jit import Driver, helper, inlined
from popc.runtime.native.pivots import pivot_of

_MOST_STEPS, _MOST_POWERS = 40, 12


class Listed(Protocol):
    """Terms as `DelayTerms` lists them."""

    @property
    def size(self) -> int: ...

    @property
    def rate(self) -> float: ...

    @property
    def delays(self) -> Floats: ...

    @property
    def entries(self) -> tuple[Integers, Floats]: ...


def newton(terms: Listed, guesses: Complexes) -> tuple[Complexes, Floats]:
    """The protocol's method, with the smallest eigenvalue of Δ′⁻¹Δ found by inverse iteration."""
    roots, last = guesses.astype(np.complex128), np.full(len(guesses), np.inf, dtype=np.complex128)
    _eliminate(*_workspace(terms), roots, last, 1e-3 * terms.rate)
    return roots, last.real


def determinants(terms: Listed, points: Complexes) -> tuple[Complexes, Complexes]:
    """det Δ/|det Δ|, and d ln det Δ/dλ = tr Δ⁻¹Δ′."""
    phases, slopes = points.astype(np.complex128), np.empty(len(points), dtype=np.complex128)
    _eliminate(*_workspace(terms), phases, slopes, -1.0)
    return phases, slopes


def _workspace(terms: Listed) -> tuple[Floats, Integers, Floats, Complexes, Integers]:
    size = terms.size
    work = np.empty((2 * size + 2, size), dtype=np.complex128)
    return np.ascontiguousarray(terms.delays), *terms.entries, work, np.empty(size, dtype=np.int64)


@partial(Driver, has_short_loops=True)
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
    vector, wants_phases = 2 * size, floor < 0
    for index in range(len(points)):
        root = points[index]
        for i in range(0 if wants_phases else size):
            work[vector, i] = complex(math.cos(1.0 + 2.3 * i * i), math.sin(0.4 + 1.7 * i))
        for _ in range(_MOST_STEPS):
            _fill(delays, places, entries, work, root)
            phase = _factorise(work, pivots, wants_phases)
            if wants_phases:
                slope = 0j
                for j in range(size):
                    slope += work[size + j, j] * work[j, j]
                root, out[index] = phase, slope if phase != 0 else complex(math.inf)
                break
            step = _smallest_shift(work, pivots) if phase != 0 else 0j
            root -= step
            out[index] = abs(step) / (abs(root) + floor)
            if not out[index].real > 1e-11:
                break
        points[index] = root


@helper
def _fill(
    delays: Floats, places: Integers, entries: Floats, work: Complexes, root: complex
) -> None:
    size = work.shape[1]
    for i in range(size):
        for j in range(size):
            work[i, j] = work[size + i, j] = 0
        work[i, i], work[size + i, i] = root, 1
    k, factor = 0, 1 + 0j
    for index in range(len(entries)):
        if places[index, 0] != k:
            k = places[index, 0]
            factor = cmath.exp(-root * delays[k])
        i, j, term = places[index, 1], places[index, 2], factor * entries[index]
        work[i, j] -= term
        work[size + i, j] += term * delays[k]


@helper
def _factorise(work: Complexes, pivots: Integers, with_slopes: bool) -> complex:
    """Δ = LU in place, with U's diagonal inverted. Returns the determinant's phase, or 0.

    `with_slopes`, each operation is differentiated by λ, which turns the upper triangle of Δ′ into
    U′. Then d ln det Δ/dλ = Σ U′_jj/U_jj, and the zeros of a sparse network cost nothing.
    """
    size, phase = len(pivots), 1 + 0j
    for j in range(size):
        best, largest = pivot_of(work, j, size)
        if largest == 0:
            return 0j
        pivots[j] = best
        for first in range(0, (1 + with_slopes) * size if best != j else 0, size):
            one, other = first + j, first + best
            for column in range(size):
                work[one, column], work[other, column] = work[other, column], work[one, column]
        shrink = 1 / abs(work[j, j])
        phase *= work[j, j] * (shrink if best == j else -shrink)
        work[j, j] = inverse = work[j, j].conjugate() * shrink * shrink
        for i in range(j + 1, size):
            if work[i, j] == 0 and not (with_slopes and work[size + i, j] != 0):
                continue
            work[i, j] = multiple = work[i, j] * inverse
            for column in range(j + 1, size):
                work[i, column] -= multiple * work[j, column]
            if with_slopes:
                slope = (work[size + i, j] - multiple * work[size + j, j]) * inverse
                for column in range(j + 1, size):
                    change = slope * work[j, column] + multiple * work[size + j, column]
                    work[size + i, column] -= change
    return phase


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
            square += (work[image, i].conjugate() * work[image, i]).real
        if square == math.inf:
            return 0j
        before, shift = shift, overlap * (1 / square)
        for i in range(size):
            work[vector, i] = work[image, i] * (1 / math.sqrt(square))
        if not abs(shift - before) > 1e-3 * abs(shift):
            break
    return shift
