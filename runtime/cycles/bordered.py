"""Sparse matrices with a few dense rows and columns, and their solution."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from popc.runtime.arrays import Floats, Integers

# (The size that dense rows are scaled to, the threshold for pivoting, the order of the columns.)
# The first is the fastest: dense rows are the last to be chosen as pivots, and cause no fill. But
# elimination along an orbit can amplify rounding as the flow does (Wright 1993), so it is checked.
# Cyclic reduction takes every second stretch first, and never follows the flow for long.
_CYCLIC = "NATURAL"
_STRATEGIES = ((2.0**-20, 0.1, "COLAMD"), (2.0**-20, 1.0, _CYCLIC), (1.0, 1.0, _CYCLIC))
_STRETCH = 24


@dataclass(frozen=True)
class Variation:
    """The derivatives by the profile. Columns are numbered on through the earlier periods."""

    rows: Integers
    columns: Integers
    entries: Floats


@dataclass(frozen=True)
class Bordered:
    """A sparse square matrix, with dense columns to its right and dense rows below."""

    core: Variation
    columns: Floats
    rows: Floats
    # The typical sizes of the last unknowns, where those are not of order one.
    widths: Floats = field(default_factory=lambda: np.empty(0))

    def with_rows(self, *more: Floats) -> "Bordered":
        return replace(self, rows=np.vstack([self.rows, *more]))

    def times(self, vector: Floats) -> Floats:
        size, core = len(self.columns), self.core
        top = np.bincount(core.rows, core.entries * vector[self._wrapped], size)
        return np.concatenate([top + self.columns @ vector[size:], self.rows @ vector])

    @cached_property
    def _wrapped(self) -> Integers:
        return self.core.columns % len(self.columns)

    def matrix(self, row_factors: Floats | float = 1.0) -> Any:
        size, core = len(self.columns), self.core
        right, below = np.indices(self.columns.shape), np.indices(self.rows.shape)
        rows = [core.rows, right[0].ravel(), size + below[0].ravel()]
        columns = [self._wrapped, size + right[1].ravel(), below[1].ravel()]
        entries = [core.entries, self.columns.ravel(), (self.rows.T * row_factors).T.ravel()]
        places = np.concatenate(rows), np.concatenate(columns)
        shape = size + len(self.rows), self.rows.shape[1]
        return sparse.csc_array((np.concatenate(entries), places), shape=shape)

    @property
    def units(self) -> Floats:
        return np.append(np.ones(self.rows.shape[1] - len(self.widths)), self.widths)

    def without_units(self) -> "Bordered":
        """For the unknowns divided by `units`."""
        units = self.units
        return Bordered(self.core, self.columns * units[len(self.columns) :], self.rows * units)

    def solver(self) -> Callable[..., Floats] | None:
        """solve(right, transposed=False), or None if the matrix is singular."""
        units, solve = self.units, self.without_units()._best_solver()
        if solve is None:
            return None
        return lambda right, transposed=False: (
            solve(units * right, True) if transposed else units * solve(right)
        )

    def null_vector(self) -> Floats | None:
        """Of a nearly singular matrix A, by inverse iteration on AᵀA."""
        solve, start = self.without_units().solver(), np.cos(np.arange(self.rows.shape[1]))
        if solve is None:
            return None
        vector = start
        for _ in range(2):
            left = solve(vector / np.linalg.norm(vector), True)
            vector = solve(left / np.linalg.norm(left))
        return np.asarray(self.units * vector / np.linalg.norm(vector))

    def _best_solver(self) -> Callable[..., Floats] | None:
        right = self.times(np.cos(np.arange(self.rows.shape[1])))
        sizes = np.append(np.ones(len(self.columns)), np.abs(self.rows).max(axis=1))
        best, least = None, np.inf
        with np.errstate(all="ignore"):
            for strategy in _STRATEGIES:
                if (solve := self._factorised(*strategy)) is None:
                    break
                misses = np.abs((self.times(solve(right)) - right) / sizes)
                if (error := misses.max() / np.abs(right / sizes).max()) < least:
                    best, least = solve, error
                if least < 1e-9:
                    break
        return best

    def _factorised(
        self, size: float, threshold: float, order: Any
    ) -> Callable[..., Floats] | None:
        factors = size / np.abs(self.rows).max(axis=1)
        matrix = self.matrix(factors)
        if not np.isfinite(matrix.data).all():
            return None
        columns = np.arange(matrix.shape[1])
        if order == _CYCLIC:
            stretches = columns[: len(self.columns)] // _STRETCH + 1
            columns[: len(stretches)] = np.argsort(stretches & -stretches, kind="stable")
            matrix = matrix[:, columns]
        try:
            lu: Any = splu(matrix, order, threshold, panel_size=4, relax=1)
        except RuntimeError:
            return None
        weights, back = np.append(np.ones(len(self.columns)), factors), np.argsort(columns)

        def solve(right: Floats, transposed: bool = False) -> Floats:
            if transposed:
                return np.asarray(lu.solve(right[columns], "T") * weights)
            return np.asarray(lu.solve(right * weights)[back])

        return solve


class ReusingSolver:
    """Solves the matrices of one Newton iteration with the first's factors, while they serve."""

    def __init__(self) -> None:
        self._solve: Callable[[Floats], Floats] | None = None
        self._scale: Floats | None = None
        self._factorised: Bordered | None = None

    def prepared(self, matrix: Bordered, scale: Floats) -> Callable[[Floats], Floats]:
        """The solution is NaN if the matrix is singular."""

        def solve(right: Floats) -> Floats:
            if self._solve is not None and self._scale is scale:
                if matrix is self._factorised:
                    return self._solve(right)
                found, last = self._solve(right), np.inf
                for _ in range(8):
                    change = self._solve(right - matrix.times(found))
                    found = found + change
                    size = float(np.linalg.norm(change / scale) / np.linalg.norm(found / scale))
                    if size < 1e-4:
                        return found
                    if not size < min(0.1, 0.2 * last):
                        break
                    last = size
            self._solve, self._scale, self._factorised = matrix.solver(), scale, matrix
            return right * np.nan if self._solve is None else self._solve(right)

        return solve
