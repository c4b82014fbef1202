"""Solutions of (λ − L) x = b for a Fokker–Planck operator L, with one block for each spread node.

L conserves mass, so λ − L is singular at λ = 0. Every b here has no mass, and then there is a
solution all the same. It is fixed only up to a multiple of the stationary masses, which the caller
takes off.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from popc.runtime.arrays import Complexes, Floats, Integers

# From rows of right sides by spread node and cell, and whether the matrix is transposed.
_Solve = Callable[[Complexes, bool], Complexes]


class Resolvent:
    def __init__(self, solve: _Solve, diagonal: Complexes, is_deflated: bool = False) -> None:
        self._solve, self._is_real, self._is_deflated = solve, np.isrealobj(diagonal), is_deflated
        # The size of each column's entries.
        self.sizes = np.abs(diagonal)

    def __call__(self, right: Complexes, is_transposed: bool = False) -> Complexes:
        rows = right.reshape(-1, *self.sizes.shape)
        if not len(rows):
            return right
        if self._is_real and np.iscomplexobj(rows):
            both = self._solve(np.concatenate([rows.real, rows.imag]), is_transposed)
            return (both[: len(rows)] + 1j * both[len(rows) :]).reshape(right.shape)
        rows = rows if self._is_real else rows.astype(np.complex128)
        return self._solve(rows, is_transposed).reshape(right.shape)

    def null_vector(self) -> Floats:
        """At λ = 0: the stationary masses, by inverse iteration."""
        masses = self(np.ones(self.sizes.shape))
        if not self._is_deflated:
            masses = self(self.sizes * masses / masses.sum(axis=1, keepdims=True))
        return np.asarray(masses.real / masses.real.sum(axis=1, keepdims=True))


class Storage(ABC):
    """How a block's entries are laid out in a row of numbers, and factorised."""

    length: int
    # The index in that row of each entry that the constructor was given, and of the diagonal.
    places: Integers
    diagonal: Integers
    # At λ = 0 the diagonal is raised by this share of itself, so that no pivot is exactly 0.
    _raised = 1e-14

    @abstractmethod
    def __init__(self, rows: Integers, columns: Integers, size: int) -> None: ...

    def resolvent(self, entries: Floats, shift: complex) -> Resolvent:
        """Of L with these entries, by spread node."""
        matrix = np.negative(entries, dtype=complex if shift.imag else float, order="C")
        diagonal = matrix[:, self.diagonal] + (shift if shift.imag else shift.real)
        matrix[:, self.diagonal] = diagonal * (1 + self._raised * (not shift))
        return self._factorised(matrix, diagonal)

    @abstractmethod
    def _factorised(self, matrix: Complexes, diagonal: Complexes) -> Resolvent: ...


class Banded(Storage):
    """For a line. The blocks follow each other in one band."""

    def __init__(self, rows: Integers, columns: Integers, size: int) -> None:
        self._reach = reach = int(np.abs(rows - columns).max())
        width = 3 * reach + 1
        self.length, self.places = size * width, columns * width + 2 * reach + rows - columns
        self.diagonal = np.arange(size) * width + 2 * reach

    def _factorised(self, matrix: Complexes, diagonal: Complexes) -> Resolvent:
        reach = self._reach
        routines: Any = get_lapack_funcs(("gbtrf", "gbtrs"), (matrix,))
        factorise, substitute = routines
        band = matrix.reshape(-1, 3 * reach + 1).T
        factors, pivots, _ = factorise(band, reach, reach, overwrite_ab=True)

        def solve(rows: Complexes, is_transposed: bool) -> Complexes:
            columns = rows.reshape(len(rows), -1).T
            found = substitute(factors, reach, reach, columns, pivots, trans=int(is_transposed))
            return np.asarray(found[0].T.reshape(rows.shape))

        return Resolvent(solve, diagonal)


class Ring(Banded):
    """For a line whose threshold leads back to the reset. In another order it is a band too."""

    def __init__(self, rows: Integers, columns: Integers, size: int) -> None:
        pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        self._order = reverse_cuthill_mckee(pattern + pattern.T, symmetric_mode=True)
        self._ranks = np.argsort(self._order)
        super().__init__(self._ranks[rows], self._ranks[columns], size)
        self.diagonal = self.diagonal[self._ranks]

    def _factorised(self, matrix: Complexes, diagonal: Complexes) -> Resolvent:
        ordered = super()._factorised(matrix, diagonal)

        def solve(rows: Complexes, is_transposed: bool) -> Complexes:
            return ordered(rows[..., self._order], is_transposed)[..., self._ranks]

        return Resolvent(solve, diagonal)


class Dense(Storage):
    """For spectral derivatives. A constant is added to all entries, which moves the eigenvalue 0
    away, and changes nothing where there is no mass.
    """

    _raised = 0.0

    def __init__(self, rows: Integers, columns: Integers, size: int) -> None:
        self._size, self.length, self.places = size, size * size, rows * size + columns
        self.diagonal = np.arange(size) * (size + 1)

    def _factorised(self, matrix: Complexes, diagonal: Complexes) -> Resolvent:
        size = self._size
        scale = np.abs(matrix).max(axis=1, keepdims=True)
        try:
            inverses = np.linalg.inv((matrix + scale / size).reshape(-1, size, size))
        except np.linalg.LinAlgError:
            inverses = np.full((len(matrix), size, size), np.nan)

        def solve(rows: Complexes, is_transposed: bool) -> Complexes:
            chosen = inverses if is_transposed else inverses.swapaxes(1, 2)
            return (rows.swapaxes(0, 1) @ chosen).swapaxes(0, 1)

        return Resolvent(solve, scale + 0 * diagonal, is_deflated=True)


class Sparse(Storage):
    """For two variables."""

    def __init__(self, rows: Integers, columns: Integers, size: int) -> None:
        keys, self.places = np.unique(columns * size + rows, return_inverse=True)
        self._size, self.length, self._rows = size, len(keys), (keys % size).astype(np.int32)
        self._starts = np.searchsorted(keys, np.arange(size + 1) * size).astype(np.int32)
        self.diagonal = np.searchsorted(keys, np.arange(size) * (size + 1))

    def _factors(self, entries: Complexes) -> Any:
        block = sparse.csc_array((entries, self._rows, self._starts), shape=(self._size,) * 2)
        # The pattern is symmetric. Pivoting would spoil its ordering, at five times the cost.
        options = {"SymmetricMode": True}
        try:
            return splu(block, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-6, options=options)
        except RuntimeError:
            return None

    def _factorised(self, matrix: Complexes, diagonal: Complexes) -> Resolvent:
        blocks = [self._factors(each) for each in matrix]

        def solve(rows: Complexes, is_transposed: bool) -> Complexes:
            found = np.full(rows.shape, np.nan, dtype=rows.dtype)
            for index, block in enumerate(blocks):
                if block is not None:
                    found[:, index] = block.solve(rows[:, index].T, "NT"[is_transposed]).T
            return found

        return Resolvent(solve, diagonal)
