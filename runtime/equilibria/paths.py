"""Compiled loops that follow the paths of a polynomial homotopy, in ln s.

A path takes some hundred solves of a small system, for each of which a call to numpy would cost far
more than its work.
"""

import math
from typing import NamedTuple

import numpy as np

from popc.runtime.arrays import Complexes, Floats, Integers
from popc.runtime.native.jit import Driver, helper, merged
from popc.runtime.native.pivots import pivot_of

# A path that stalls past the first mark nears a singular end.
NEAR_THE_END, END = math.log(1e-6), math.log(1e-13)
_MOST_STEPS = 400
# The rows of a path's vectors.
_POINT, _VELOCITY, _EARLIER, _TRIAL = range(4)


class Ends(NamedTuple):
    """A row for each path: where it has stopped, and where it was half way to the first mark."""

    points: Complexes
    earlier: Complexes
    logs: Floats
    velocities: Complexes


def follow_paths(powers: Integers, coefficients: Complexes, starts: Complexes) -> Ends | None:
    """From s = 1. None if the equations are singular on the way.

    `powers` has a row for each monomial. `coefficients` are by monomial, system (that at s = 0,
    then that at s = 1), equation, and column (the slopes, then the value).
    """
    count, size = starts.shape
    paths, logs = np.zeros((count, 4, size), dtype=np.complex128), np.zeros(count)
    paths[:, _POINT] = paths[:, _EARLIER] = starts
    terms = np.ascontiguousarray(np.argwhere(coefficients))
    monomials = np.empty(len(powers), dtype=np.complex128)
    work = np.empty((size, size + 2), dtype=np.complex128)
    if not _follow(powers, terms, coefficients[coefficients != 0], monomials, work, paths, logs):
        return None
    return Ends(paths[:, _POINT], paths[:, _EARLIER], logs, paths[:, _VELOCITY])


@Driver
def _follow(
    powers: Integers,
    terms: Integers,
    coefficients: Complexes,
    monomials: Complexes,
    work: Complexes,
    paths: Complexes,
    logs: Floats,
) -> bool:
    size = len(work)
    for path in range(len(paths)):
        # A first step of no length gives the velocity.
        step = 0.0
        for _ in range(1 + _MOST_STEPS):
            # Near a regular end a path is linear in s itself.
            lead, s, is_good = math.expm1(-step), math.exp(logs[path] - step), True
            for i in range(size):
                paths[path, _TRIAL, i] = paths[path, _POINT, i] + paths[path, _VELOCITY, i] * lead
            for iteration in range(3):
                _linearise(powers, terms, coefficients, monomials, work, paths, path, s)
                if not _solve(work):
                    return False
                for i in range(size):
                    paths[path, _TRIAL, i] -= work[i, size]
                    if iteration != 1:
                        is_good &= _square(work[i, size]) < (1e-6 if iteration else 0.03) ** 2
            if is_good:
                logs[path] -= step
                _accept(work, paths, path, logs[path] > NEAR_THE_END / 2)
            step = min(step * (1.4 if is_good else 0.4), 2.0) if step else 0.05
            if logs[path] <= END or step <= (0.02 if logs[path] < NEAR_THE_END else 1e-7):
                break
    return True


@helper
def _square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@merged
def _accept(work: Complexes, paths: Complexes, path: int, is_early: bool) -> None:
    size, square = len(work), 0.0
    for i in range(size):
        square += _square(paths[path, _TRIAL, i])
    shrink = 1 / math.sqrt(square)
    for i in range(size):
        paths[path, _POINT, i] = paths[path, _TRIAL, i] * shrink
        paths[path, _VELOCITY, i] = work[i, size + 1] * -shrink
        if is_early:
            paths[path, _EARLIER, i] = paths[path, _POINT, i]


@merged
def _linearise(
    powers: Integers,
    terms: Integers,
    coefficients: Complexes,
    monomials: Complexes,
    work: Complexes,
    paths: Complexes,
    path: int,
    s: float,
) -> None:
    """The slopes at the trial point, then H and dH/d ln s. The last row keeps both the correction
    and the velocity orthogonal to the point.
    """
    size = len(work)
    for index in range(len(powers)):
        monomial = 1 + 0j
        for i in range(size):
            for _ in range(powers[index, i]):
                monomial *= paths[path, _TRIAL, i]
        monomials[index] = monomial
    for i in range(size):
        for j in range(size + 2):
            work[i, j] = 0
        work[i, i] = 1e-150
    for index in range(len(terms)):
        term = coefficients[index] * monomials[terms[index, 0]]
        is_start, row, column = terms[index, 1], terms[index, 2], terms[index, 3]
        work[row, column] += term * (s if is_start else 1 - s)
        if column == size:
            work[row, size + 1] += term * (s if is_start else -s)
    for i in range(size):
        work[size - 1, i] += paths[path, _TRIAL, i].conjugate()


@merged
def _solve(work: Complexes) -> bool:
    """In place, for the last two columns. False if the matrix is singular."""
    size = len(work)
    for j in range(size):
        best, largest = pivot_of(work, j, size)
        if largest == 0:
            return False
        pivot = work[best, j] * (1 / largest)
        inverse = pivot.conjugate() * (1 / (_square(pivot) * largest))
        for column in range(j, size + 2):
            scaled = work[best, column] * inverse
            work[best, column] = work[j, column]
            work[j, column] = scaled
        for i in range(j + 1, size):
            for column in range(j + 1, size + 2):
                work[i, column] -= work[i, j] * work[j, column]
    for j in range(size - 1, 0, -1):
        for i in range(j):
            for column in range(size, size + 2):
                work[i, column] -= work[i, j] * work[j, column]
    return True
