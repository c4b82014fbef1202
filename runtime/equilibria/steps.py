"""The linear algebra of Newton's method, for many small systems at once."""

import numpy as np

from popc.runtime.arrays import Flags, Floats
from popc.runtime.native.jit import Driver, inlined
from popc.runtime.spectrum.eigenvalues import ORTHOGONAL, small_eigenvalues

# Relative. A smaller singular value counts as 0.
_RANK = 1e-13
# A row that is only rounding, as that of a free phase, must not be scaled up to an equation.
_ONLY_ROUNDING = 1e-15
# From this many unknowns on, LAPACK's factors are cheaper than the compiled loop's inverse.
_LARGE = 64


def shortest_steps(jacobians: Floats, rates: Floats, is_network: bool = False) -> Floats:
    """−J⁺f, with the rows of J scaled to order one. A regular J is solved by elimination."""
    if jacobians.ndim == 2:
        return _by_singular_values(jacobians, rates)
    count, size = rates.shape
    steps, is_open = np.negative(rates, order="C"), np.empty(count, dtype=bool)
    if size < _LARGE:
        _by_elimination(np.ascontiguousarray(jacobians), np.empty((size, size + 1)), steps, is_open)
    else:
        is_open[:] = [not _by_factors(*each) for each in zip(jacobians, steps, strict=True)]
    for index in np.flatnonzero(is_open) if is_network else ():
        if (step := _along_chain(jacobians[index], rates[index])) is not None:
            steps[index], is_open[index] = step, False
    if is_open.any():
        steps[is_open] = _by_singular_values(jacobians[is_open], rates[is_open])
    return steps


def _by_singular_values(jacobians: Floats, rates: Floats) -> Floats:
    rows = np.abs(jacobians).max(axis=-1, keepdims=True)
    fastest = np.abs(np.diagonal(jacobians, axis1=-2, axis2=-1)).max(axis=-1)[..., None, None]
    rows = np.where(rows > _ONLY_ROUNDING * fastest, rows, np.inf)
    return -(np.linalg.pinv(jacobians / rows, rcond=_RANK) @ (rates[..., None] / rows))[..., 0]


def _along_chain(jacobian: Floats, rates: Floats) -> Floats | None:
    """Newton's own step, if the Jacobian only looks singular because it amplifies."""
    from scipy.linalg import lapack

    factors, pivots, _ = lapack.dgetrf(jacobian)
    start = np.cos(1.0 + np.arange(len(rates)))
    right, left = (lapack.dgetrs(factors, pivots, start, trans=x)[0] for x in (0, 1))
    with np.errstate(all="ignore"):
        overlap = abs((left / np.abs(left).max()) @ (right / np.abs(right).max()))
    if overlap < ORTHOGONAL and not small_eigenvalues(jacobian):
        return np.asarray(lapack.dgetrs(factors, pivots, -rates)[0])
    return None


def _by_factors(matrix: Floats, right: Floats) -> bool:
    """Solves in place, unless the system is nearly singular."""
    from scipy.linalg import lapack

    rows = np.maximum(matrix.max(axis=1), -matrix.min(axis=1))
    if not rows.min() > _ONLY_ROUNDING * np.abs(matrix.diagonal()).max():
        return False
    factors, pivots, _ = lapack.dgetrf(np.divide(matrix, rows[:, None], order="F"), overwrite_a=1)
    # Given a norm of 1, this estimates the reciprocal of the inverse's norm.
    if not lapack.dgecon(factors, 1.0)[0] > 100 * len(rows) * _RANK:
        return False
    right[:] = lapack.dgetrs(factors, pivots, right / rows)[0]
    return True


@Driver
def _by_elimination(matrices: Floats, work: Floats, right: Floats, is_open: Flags) -> None:
    """Solves in place. A system that is nearly singular is left open."""
    size = len(work)
    for index in range(len(matrices)):
        fastest, is_regular = 0.0, True
        for i in range(size):
            fastest = max(fastest, abs(matrices[index, i, i]))
        for i in range(size):
            largest = 0.0
            for j in range(size):
                largest = max(largest, abs(matrices[index, i, j]))
            is_regular &= largest > _ONLY_ROUNDING * fastest
            for j in range(size):
                work[i, j] = matrices[index, i, j] / largest
            work[i, size] = right[index, i] / largest
        _invert(work)
        for i in range(size):
            right[index, i] = work[i, size]
            for j in range(size):
                is_regular &= abs(work[i, j]) < 0.01 / (size * _RANK)
        is_open[index] = not is_regular


@inlined
def _invert(work: Floats) -> None:
    """Gauss and Jordan's method. It leaves the inverse's columns in some order, then the solution.

    A pivot of 0 leaves entries that are not finite.
    """
    size = len(work)
    for j in range(size):
        best = j
        for i in range(j, size):
            if abs(work[i, j]) > abs(work[best, j]):
                best = i
        inverse = 1 / work[best, j]
        work[best, j] = 1.0
        for column in range(size + 1):
            scaled = work[best, column] * inverse
            work[best, column] = work[j, column]
            work[j, column] = scaled
        for i in range(size):
            multiple = work[i, j]
            if i != j and multiple != 0:
                work[i, j] = 0.0
                for column in range(size + 1):
                    work[i, column] -= multiple * work[j, column]
