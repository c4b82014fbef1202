"""Guesses for the rightmost roots of a large system of delay equations.

About a centre s, the generator of the equations is collocated as in `collocation.py`. Its inverse
costs one solve with Δ(s), and Arnoldi's method on that inverse finds the roots nearest to s first
(compare Jarlebring, Meerbergen and Michiels 2010, SIAM J. Sci. Comput. 32, 3278). The centres tile
the region where roots can lie: closely along the imaginary axis, and ever more widely to its right.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from popc.runtime.arrays import Complexes
from popc.runtime.errors import ComputationError
from popc.runtime.spectrum.collocation import chebyshev, lagrange_weights
from popc.runtime.spectrum.matrix import CharacteristicMatrix
from popc.runtime.spectrum.sparse_terms import SparseTerms

_ORDER = 14
# Times the delay: half the side of a tile on the axis, or left of it.
_HALF_HEIGHT = 3.0
# A term whose factor e^(−sτ) is below e to minus this counts as if its delay ended there.
_FORGOTTEN = 12.0
_FIRST_VECTORS, _CONVERGED = 20, 1e-8
# Tiles along the axis: for each stable root that is to be listed, and in all.
_OPTIONAL_TILES, _MOST_TILES = 6, 2000
_MOST_COLUMNS = 12
# With more of its entries filled, a matrix multiplies faster as a full one.
_FULL_SHARE = 0.25

# From λ to the sparse LU factors of Δ(λ), or None where it is singular.
Factorise = Callable[[complex], Any]


class Operator(NamedTuple):
    """Its eigenvalues are about 1/(λ − centre), for the roots near a centre."""

    apply: Callable[[Complexes], Complexes]
    # Of its vectors, and how many of their entries are unknowns.
    length: int
    unknowns: int


# From a centre to that operator, or None where the centre is a root.
Inverse = Callable[[complex], Operator | None]


def leading_guesses(
    matrix: CharacteristicMatrix, right: float, inverse: Inverse, effort: int, stable: int
) -> tuple[Complexes, float]:
    """All unstable roots and some `stable` ones, with Im λ ≥ 0, and the frequency covered. No root
    has a real part above `right`.
    """
    delay, frequency = matrix.memory_time, matrix.frequency_bound
    axis = min(right, 0.0)
    top = frequency(axis - 0.0025 / delay)
    half = min(_HALF_HEIGHT / delay, max(top, 0.2 * matrix.rate) / 4) / effort
    if top > 2 * half * _MOST_TILES:
        raise ComputationError(
            f"the delay {delay:g} spans {top * delay / (2 * np.pi):.0f} periods of the fastest "
            "possible oscillation, which leaves too many roots to examine. Shorten it."
        )
    search = _Search(matrix.rate, inverse, effort, stable)
    left, width = axis + half, 2 * half
    while left < right:
        for height in np.arange(0, frequency(left) + width / 2, width):
            search.tile(complex(left + width / 2, height), width / 2, left, left + width)
        left, width = left + width, 2 * width
    covered, tiles, width = 0.0, _OPTIONAL_TILES * stable, 2 * _HALF_HEIGHT / delay
    # A centre that is itself a root, as 0 is under a symmetry, would drown all others.
    centre, right = axis + half / 7.3, axis + half
    # The guesses that stand for a branch cut crowd at its end.
    leftmost = axis + 0.9 * (matrix.abscissa - axis)
    for column in range(_MOST_COLUMNS):
        left, height = max(axis - (column + 0.5) * width, leftmost), -half
        while height < top * (not column) or (
            tiles > 0 and height < frequency(max(search.line, left) - 0.25 / delay)
        ):
            search.tile(complex(centre, height + half), half, left, right)
            height += 2 * half
            tiles -= height > top or column > 0
        covered = max(covered, height)
        if search.line > left or tiles <= 0 or left == leftmost:
            break
        centre, right = max(left - width / 2, (left + leftmost) / 2), left
    return search.found[search.found.real >= search.line], covered


class _Search:
    def __init__(self, rate: float, inverse: Inverse, effort: int, stable: int) -> None:
        self._rate, self._inverse, self._effort, self._wanted = rate, inverse, effort, stable + 4
        self.found: Complexes = np.empty(0, dtype=np.complex128)

    @property
    def line(self) -> float:
        return self._line_with(self.found[:0])

    def _line_with(self, more: Complexes) -> float:
        """The real part of the last stable root that is wanted."""
        roots = np.append(self.found, more)
        parts = np.append(roots, roots[roots.imag > 1e-6 * np.abs(roots)]).real
        parts = np.sort(parts[parts < -1e-9 * self._rate])[::-1]
        return float(parts[self._wanted - 1]) if len(parts) >= self._wanted else -np.inf

    def tile(self, centre: complex, half: float, left: float, right: float) -> None:
        """The space grows until all that it shows of the tile, right of the line, has converged."""
        if (operator := self._inverse(centre)) is None:
            self.found = np.append(self.found, centre)
            return
        apply, length, unknowns = operator
        most = min(length, self._effort * (unknowns + 60), 400 * self._effort)
        space = Krylov(apply, length, most)
        size = min(most, _FIRST_VECTORS * self._effort**2)
        while True:
            inverses, residuals = space.ritz_values(size)
            with np.errstate(all="ignore"):
                roots, errors = centre + 1 / inverses, residuals / np.abs(inverses)
            is_own = (np.abs(roots.imag - centre.imag) < 1.02 * half) & (roots.imag > -1e-6 * half)
            is_own &= (roots.real > left - 0.02 * half) & (roots.real < right + 0.02 * half)
            # What is far from converged may still be on its way to the right.
            reach = roots.real + np.minimum(errors, 0.3) * np.abs(roots - centre)
            is_wanted = is_own & (reach >= self._line_with(roots[is_own]))
            if size == most or space.is_closed or (errors[is_wanted] < _CONVERGED).all():
                break
            size = min(most, size + size // 2)
        new = roots[is_wanted]
        is_known = (np.abs(new[:, None] - self.found) < 1e-6 * half).any(axis=1)
        self.found = np.append(self.found, new[~is_known])


class CollocatedInverse:
    """Of the generator less the centre, on the present and then the past at each node."""

    def __init__(self, terms: SparseTerms, factorise: Factorise) -> None:
        self._terms, self._factorise, self._late = terms, factorise, terms.where(terms.delays > 0)
        self._readings: dict[float, Any] = {}

    def __call__(self, centre: complex) -> Operator | None:
        from scipy.sparse import csr_array

        if (factors := self._factorise(centre)) is None:
            return None
        terms, late, read = self._terms, self._late, self._terms.read_late
        memory = min(terms.longest_delay, _FORGOTTEN / max(centre.real, 1e-300))
        integral = np.linalg.inv(chebyshev(_ORDER)[2][1:, 1:]) * memory
        if memory not in self._readings:
            values = lagrange_weights(np.minimum(late.delays / memory, 1.0), _ORDER)[:, 1:]
            places = np.searchsorted(read, late.columns)[:, None] + len(read) * np.arange(_ORDER)
            starts = _ORDER * np.searchsorted(late.rows, np.arange(terms.size + 1))
            self._readings[memory] = values, places.ravel(), starts
        values, places, starts = self._readings[memory]
        entries = (late.values * np.exp(-centre * late.delays))[:, None] * values
        readers = np.flatnonzero(np.diff(starts))
        shape = len(readers), _ORDER * len(read)
        reading: Any = csr_array((entries.ravel(), places, np.unique(starts)), shape)
        if entries.size > _FULL_SHARE * shape[0] * shape[1]:
            reading = reading.toarray()

        def apply(vector: Complexes) -> Complexes:
            past = integral @ vector[terms.size :].reshape(_ORDER, -1)
            forcing = -vector[: terms.size]
            forcing[readers] += reading @ past.ravel()
            present = factors.solve(forcing)
            return np.concatenate([present, (past + present[read]).ravel()])

        return Operator(apply, terms.size + _ORDER * len(read), terms.size)


class Krylov:
    def __init__(self, apply: Callable[[Complexes], Complexes], length: int, most: int) -> None:
        self._apply, self._size, self.is_closed = apply, 0, False
        self._basis = np.empty((most + 1, length), dtype=np.complex128)
        self._hessenberg = np.zeros((most + 1, most), dtype=np.complex128)
        # Two steps take a random start away from the collocation's own false modes.
        start = apply(apply(np.random.default_rng(0).normal(size=length).astype(np.complex128)))
        self._basis[0] = start / np.linalg.norm(start)

    def ritz_values(self, size: int) -> tuple[Complexes, Any]:
        """In a space of this size, with the residual of each."""
        while self._size < size and not self.is_closed:
            self._grow()
        size = self._size
        values, vectors = np.linalg.eig(self._hessenberg[:size, :size])
        return values, np.abs(self._hessenberg[size, size - 1] * vectors[-1])

    def _grow(self) -> None:
        index = self._size
        basis, vector = self._basis[: index + 1], self._apply(self._basis[index])
        for _ in range(2):
            parts = (basis @ vector.conj()).conj()
            vector = vector - parts @ basis
            self._hessenberg[: index + 1, index] += parts
        length = self._hessenberg[index + 1, index] = np.linalg.norm(vector)
        self.is_closed = bool(length <= 1e-15 * np.abs(self._hessenberg[:, index]).max())
        self._basis[index + 1], self._size = vector / (length or 1.0), index + 1
