"""The characteristic matrix of a network: many unknowns, and perhaps a delay for each edge."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from popc.runtime.arrays import Complexes, Floats, Integers, summed
from popc.runtime.errors import warn
from popc.runtime.spectrum import arnoldi, elimination
from popc.runtime.spectrum.delay_matrix import DelayMatrix
from popc.runtime.spectrum.eigenvalues import eigenvalues
from popc.runtime.spectrum.matrix import CharacteristicMatrix, Mode
from popc.runtime.spectrum.node_modes import separated
from popc.runtime.spectrum.sparse_bounds import RootBounds
from popc.runtime.spectrum.sparse_terms import SparseTerms

# Full matrices serve up to so many unknowns, of which so many are read with a delay.
_MOST_FULL, _MOST_READ_LATE = 48, 8
# Without delays no count checks the eigenvalues, and a longer chain can make them sensitive.
_MOST_UNDELAYED = 4
# So many of the rightmost roots have to be sure, besides all that may be on the axis.
_LEADING = 20
# Up to so many unknowns, the compiled loops are quicker than a call to SuperLU for each point.
_MOST_COMPILED = 120
_MOST_STEPS, _MOST_POWERS = 15, 20
# Relative: the step of the difference that gives the slope of ln det Δ.
_DIFFERENCE = 1e-9


class _Listed(NamedTuple):
    size: int
    rate: float
    delays: Floats
    entries: tuple[Integers, Floats]


def factors_of(terms: SparseTerms, nodes: int = 0) -> Sequence[CharacteristicMatrix]:
    """For tidy terms. If all unknowns are copies at so many `nodes`, their modes may separate."""
    if nodes > 1 and (modes := separated(terms, nodes)):
        own = ((DelayMatrix(x.delays, x.matrices, 0, x.typical_rate), n) for x, n in modes)
        return [factor for matrix, count in own for factor in list(matrix.factors) * count]
    found: list[CharacteristicMatrix] = []
    for block in [terms] if _is_small(terms) else terms.blocks():
        if _is_small(block):
            full = block.by_delay()
            found += DelayMatrix(full.delays, full.matrices, 0, full.typical_rate).factors
        else:
            found.append(SparseDelayMatrix(block))
    return found


def _is_small(terms: SparseTerms) -> bool:
    most = _MOST_FULL if terms.longest_delay else _MOST_UNDELAYED
    return terms.size <= most and len(terms.read_late) <= _MOST_READ_LATE


class SparseDelayMatrix(CharacteristicMatrix):
    """Δ(λ) = λM − Σ a e^(−λτ), over the terms. M is the identity, but for 0 in algebraic rows.

    The roots are sought only where there are no such rows, and the terms are tidy. A subclass that
    linearises other equations gives `factors` of that kind, a `gradient` and a `nonlinear_term`.
    """

    turns_evenly = True

    def __init__(self, terms: SparseTerms, algebraic: int = 0) -> None:
        self.terms, self.differential = terms, terms.size - algebraic
        self._mass = (np.arange(terms.size) < self.differential).astype(np.float64)

    @property
    def rate(self) -> float:
        return self.terms.rate

    @property
    def memory_time(self) -> float:
        return self.terms.longest_delay

    @property
    def turning_rate(self) -> float:
        return self.memory_time

    @property
    def cost(self) -> float:
        size = self.terms.size
        return min(size / 160 if self.memory_time else (size / 400) ** 2, 1.0)

    @cached_property
    def _bounds(self) -> RootBounds:
        return RootBounds(self.terms)

    def frequency_bound(self, sigma: float) -> float:
        return self._bounds.frequency(sigma)

    def at(self, points: Complexes | complex) -> Complexes:
        terms = self.terms
        return self._each(points, lambda x: (x, -np.exp(-x * terms.delays)))

    def slope(self, points: Complexes | complex) -> Complexes:
        terms = self.terms
        return self._each(points, lambda x: (1, terms.delays * np.exp(-x * terms.delays)))

    def _each(self, points: Complexes | complex, parts: Any) -> Complexes:
        """`parts` gives the factor of M, and that of each term."""
        pairs = map(parts, np.ravel(points).tolist())
        found = [np.diag(own * self._mass) + self.terms.full_matrix(x) for own, x in pairs]
        return np.reshape(found, (*np.shape(points), self.terms.size, self.terms.size))

    @cached_property
    def _pattern(self) -> tuple[Integers, Any]:
        """Where each term and then each diagonal entry is stored, and a matrix that stores them."""
        from scipy.sparse import csc_array

        terms, size = self.terms, self.terms.size
        keys = np.append(terms.columns * size + terms.rows, np.arange(size) * (size + 1))
        stored, places = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(stored, size * np.arange(size + 1)).astype(np.int32)
        entries = np.zeros(len(stored), dtype=np.complex128), (stored % size).astype(np.int32)
        return places, csc_array((*entries, starts), shape=(size, size))

    def _sparse(self, entries: Complexes, diagonal: complex) -> Any:
        """It holds until the next call."""
        places, matrix = self._pattern
        matrix.data[:] = summed(places, np.append(entries, diagonal * self._mass), matrix.nnz)
        return matrix

    def _felt(self, point: complex) -> Complexes:
        return np.asarray(self.terms.values * np.exp(-complex(point) * self.terms.delays))

    def _falling(self, point: complex, felt: Complexes) -> Complexes:
        """Minus the derivative by λ of what is `felt` at this point."""
        return np.asarray(felt * self.terms.delays)

    def factorised(self, point: complex, felt: Complexes | None = None) -> Any:
        """The sparse LU factors of Δ, or None where it is singular or not finite."""
        from scipy.sparse.linalg import splu

        matrix = self._sparse(-(self._felt(point) if felt is None else felt), point)
        try:
            is_finite = np.isfinite(matrix.data).all()
            return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.1) if is_finite else None
        except RuntimeError:
            return None

    @cached_property
    def _listed(self) -> _Listed:
        """The unknowns that are read late come last, since eliminating those fills the matrix."""
        terms, late = self.terms, self.terms.read_late
        terms = terms.among(np.append(np.setdiff1d(np.arange(terms.size), late), late))
        terms = terms.where(np.argsort(terms.delays, kind="stable"))
        delays, which = np.unique(np.append(0.0, terms.delays), return_inverse=True)
        places = np.column_stack([which[1:], terms.rows, terms.columns])
        return _Listed(terms.size, self.rate, delays, (places, terms.values))

    def all_roots(self) -> Complexes | None:
        if self.memory_time:
            return None
        roots, errors, reach = eigenvalues(-self.at(0.0).real)
        matters = roots.real >= np.sort(roots.real)[-_LEADING:][0]
        if (errors[matters | (10 * errors > np.abs(roots.real))] > 1e-6 * reach).any():
            warn(
                "the network's roots are so sensitive that rounding changes their first six "
                "digits, and perhaps their signs. Check the stability by a run."
            )
        return roots

    def guesses(self, effort: int) -> Iterator[tuple[Complexes, float]]:
        return self.leading_guesses(effort, 10)

    def leading_guesses(self, effort: int, stable: int) -> Iterator[tuple[Complexes, float]]:
        inverse = arnoldi.CollocatedInverse(self.terms, self.factorised)
        yield arnoldi.leading_guesses(self, self._bounds.growth(), inverse, effort, stable)

    def phase_past_bound(self, point: complex) -> float:
        return self._bounds.phase(point, self._sparse(-self._felt(point), point))

    @np.errstate(all="ignore")
    def determinants(self, points: Complexes) -> tuple[Complexes, Complexes]:
        if self.terms.size <= _MOST_COMPILED:
            return elimination.determinants(self._listed, points)
        return self._sparse_determinants(points)

    def _sparse_determinants(self, points: Complexes) -> tuple[Complexes, Complexes]:
        phases, slopes = np.zeros(len(points), complex), np.full(len(points), np.inf, complex)
        for index, point in enumerate(points.tolist()):
            step, felt = _DIFFERENCE * (abs(point) + 1e-2 * self.rate), self._felt(point)
            here = _logarithm(self.factorised(point, felt))
            beside = felt - step * self._falling(point, felt)
            there = _logarithm(self.factorised(point + step, beside))
            if np.isfinite(here) and np.isfinite(there):
                phases[index] = np.exp(1j * here.imag)
                slopes[index] = np.log(np.exp(there - here)) / step
        return phases, slopes

    @np.errstate(all="ignore")
    def newton(self, guesses: Complexes) -> tuple[Complexes, Floats]:
        """The protocol's method, with the smallest eigenvalue of Δ′⁻¹Δ by inverse iteration."""
        if self.terms.size <= _MOST_COMPILED:
            return elimination.newton(self._listed, guesses)
        return self._sparse_newton(guesses)

    def _sparse_newton(self, guesses: Complexes) -> tuple[Complexes, Floats]:
        found = [self._polished(each) for each in guesses.astype(np.complex128).tolist()]
        return np.array([x for x, _ in found], complex), np.array([x for _, x in found])

    def _polished(self, root: complex) -> tuple[complex, float]:
        vector, last = self._start, math.inf
        for _ in range(_MOST_STEPS):
            felt = self._felt(root)
            if (factors := self.factorised(root, felt)) is None:
                return root, 0.0 if np.isfinite(felt).all() and np.isfinite(root) else math.inf
            slope, shift, change = self._sparse(self._falling(root, felt), 1), 0j, math.inf
            for _ in range(_MOST_POWERS):
                image = factors.solve(slope @ vector)
                length = np.linalg.norm(image)
                before, shift = shift, np.vdot(image, vector) / length**2
                vector, change = image / length, abs(shift - before)
                if not change > 1e-4 * abs(shift):
                    break
            root, size = root - shift, abs(root - shift) + 1e-3 * self.rate
            # What is left is the iteration's error, and that of taking Δ to be linear in λ.
            last = min(abs(shift), 1e3 * (change + abs(shift) ** 2 * self.memory_time)) / size
            if not last > 1e-11:
                break
        return root, last

    @cached_property
    def _start(self) -> Complexes:
        vector = np.random.default_rng(0).normal(size=(self.terms.size, 2)) @ np.array([1, 1j])
        return np.asarray(vector / np.linalg.norm(vector))

    def singular_vectors(self, root: complex) -> tuple[Complexes, Complexes]:
        """By inverse iteration just beside the root, which for a large matrix is far cheaper."""
        beside = root + 1e-13 * (abs(root) + self.rate)
        if self.terms.size <= _MOST_FULL or (factors := self.factorised(beside)) is None:
            return super().singular_vectors(root)
        right = self._start
        for _ in range(3):
            left = factors.solve(right, "H")
            right = factors.solve(left / np.linalg.norm(left))
            right /= np.linalg.norm(right)
        return left.conj() / np.linalg.norm(left), right

    def norm(self, vector: Complexes) -> float:
        return float(np.linalg.norm(vector[: self.differential]))

    def gradient(self, left: Complexes, right: Mode) -> tuple[Complexes, Complexes]:
        return np.zeros(len(left)), np.zeros(0)

    def nonlinear_term(self, *modes: Mode) -> Complexes:
        return np.zeros(self.terms.size)


def _logarithm(factors: Any) -> complex:
    """Of the determinant."""
    if factors is None:
        return complex(-math.inf)
    # Rows and columns are mostly permuted alike.
    order = np.empty_like(factors.perm_r)
    order[factors.perm_c] = factors.perm_r
    swaps = 0
    for index in np.flatnonzero(order != np.arange(len(order))).tolist():
        while (other := order[index]) != index:
            order[index], order[other], swaps = order[other], other, swaps + 1
    return complex(np.log(factors.U.diagonal()).sum()) + 1j * math.pi * (swaps % 2)
