"""Linear equations with delay variables, in which roots are sought and counted.

An ordinary row of Δ is λu − Σ a e^(−λτ) u, and a delay variable's is y − G(λ) Σ a e^(−λτ) u. Split
Δ = diag(d)(1 − K), where d is λ less the diagonal of the undelayed terms, or 1. Where the bounds on
|G| and on the other moduli give |K| a Perron root below 1, there is no root.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from popc.runtime.arrays import Complexes, Floats, summed
from popc.runtime.delay_laws import Gamma, RowLaws
from popc.runtime.spectrum import arnoldi
from popc.runtime.spectrum.law_pencils import pencil_of, window_guesses
from popc.runtime.spectrum.matrix import CharacteristicMatrix, dominated_phase
from popc.runtime.spectrum.sparse_bounds import sparse_dominated_phase
from popc.runtime.spectrum.sparse_matrix import SparseDelayMatrix
from popc.runtime.spectrum.sparse_terms import SparseTerms, perron_bounds

# Full matrices serve up to so many unknowns, of which so many need a past or a filter.
_MOST_FULL, _MOST_FILTERED = 60, 10
# Of the filters in a large system.
_ORDER = 14
# Relative: the count keeps so far from a singularity.
_CLEARANCE = 1e-6
_ENTRIES_AT_ONCE = 2**21


def leftmost_line(laws: RowLaws) -> float:
    return laws.abscissa * (1 - _CLEARANCE)


def turning_time(laws: RowLaws, top: float) -> float:
    """The delay that turns as much as the transforms do up to this frequency. A gamma law turns by
    only π/2 times its shape in all, and fastest at 0, where a count refines its samples by itself.
    """
    return max(
        (
            min(x.mean, 8 * max(x.shape, 1.0) / top) if isinstance(x, Gamma) else x.high
            for x, _ in laws
        ),
        default=0.0,
    )


class LawMatrix(SparseDelayMatrix):
    def __init__(self, bodies: SparseTerms, laws: RowLaws, rate: float, algebraic: int = 0) -> None:
        """In the tidy terms `bodies`, a delay variable's row holds its body. `rate` is that of the
        equations with the delays left out.
        """
        own = np.flatnonzero(laws.has_law)
        entries = own, own, np.zeros(len(own)), -np.ones(len(own))
        super().__init__(bodies.joined(SparseTerms(bodies.size, *entries, 1.0)), algebraic)
        self._bodies, self._laws, self._rate, self.abscissa = bodies, laws, rate, laws.abscissa
        self._mass[laws.has_law] = 0.0
        self._of_terms = laws.among(bodies.rows).padded(len(self.terms.rows))
        self._filtered = len(own) + len(bodies.read_late)
        self._is_small = bodies.size <= _MOST_FULL and self._filtered <= _MOST_FILTERED
        self.turns_evenly = not self._is_small
        self._frequencies: dict[float, float] = {}

    @property
    def rate(self) -> float:
        return self._rate

    @cached_property
    def memory_time(self) -> float:
        return max(self.terms.longest_delay + self._laws.memory_time, 1e-6 / self.rate)

    @property
    def leftmost_line(self) -> float:
        return leftmost_line(self._laws)

    @cached_property
    def turning_rate(self) -> float:
        time = self.terms.longest_delay + turning_time(self._laws, self.frequency_bound(0.0))
        return time * (max(2, self._filtered) if self._is_small else 1)

    @property
    def cost(self) -> float:
        return 0.0 if self._is_small else super().cost

    def _felt(self, point: Any) -> Complexes:
        """By point and term."""
        return np.asarray(self._delayed(point) * self._of_terms.transforms(point))

    def _delayed(self, points: Any) -> Complexes:
        terms = self.terms
        if not terms.longest_delay:
            return terms.values
        return np.asarray(terms.values * np.exp(-np.asarray(points)[..., None] * terms.delays))

    def _falling(self, point: Any, felt: Complexes) -> Complexes:
        own = self._delayed(point) * self._of_terms.slopes(point)
        return np.asarray(felt * self.terms.delays - own)

    def _full(self, entries: Complexes, diagonal: Complexes) -> Complexes:
        size, count = self.terms.size, diagonal.size
        places = self.terms.rows * size + self.terms.columns + size**2 * np.arange(count)[:, None]
        found = summed(places, entries, count * size**2).reshape(*diagonal.shape, size, size)
        return np.asarray(found + diagonal[..., None, None] * np.diag(self._mass))

    def at(self, points: Complexes | complex) -> Complexes:
        return self._full(-self._felt(points), np.asarray(points))

    def slope(self, points: Complexes | complex) -> Complexes:
        return self._full(self._falling(points, self._felt(points)), np.ones(np.shape(points)))

    @np.errstate(all="ignore")
    def determinants(self, points: Complexes) -> tuple[Complexes, Complexes]:
        if self.terms.size > _MOST_FULL:
            return self._sparse_determinants(points)
        parts = np.array_split(points, 1 + len(points) * self.terms.size**2 // _ENTRIES_AT_ONCE)
        found = (CharacteristicMatrix.determinants(self, each) for each in parts)
        phases, slopes = map(np.concatenate, zip(*found, strict=True))
        return phases, slopes

    @np.errstate(all="ignore")
    def newton(self, guesses: Complexes) -> tuple[Complexes, Floats]:
        if self.terms.size > _MOST_FULL:
            return self._sparse_newton(guesses)
        return CharacteristicMatrix.newton(self, guesses)

    def all_roots(self) -> None:
        return None

    def leading_guesses(self, effort: int, stable: int) -> Iterator[tuple[Complexes, float]]:
        if not self._is_small:
            yield arnoldi.leading_guesses(self, self._growth(), self._inverse, effort, stable)
            return
        for batch, covered in window_guesses(self._bodies, self._laws, self.rate, effort):
            most = int((batch.real >= 0).sum()) + effort**3 * (stable + 3)
            yield batch[np.argsort(-batch.real)[:most]], covered

    def _inverse(self, centre: complex) -> arnoldi.Operator | None:
        from scipy.sparse.linalg import splu

        whole, mass = pencil_of(self._bodies, self._laws, centre, _ORDER).sparse()
        try:
            solve = splu(whole, "NATURAL", diag_pivot_thresh=1e-8).solve
        except RuntimeError:
            return None
        return arnoldi.Operator(lambda x: solve(mass @ x), whole.shape[0], self.terms.size)

    @cached_property
    def _split(self) -> tuple[Floats, SparseTerms]:
        """The diagonal of the undelayed terms, and the other terms."""
        terms = self._bodies
        is_own = (terms.rows == terms.columns) & (terms.delays == 0)
        return summed(terms.rows, terms.values * is_own, terms.size).real, terms.where(~is_own)

    @np.errstate(all="ignore")
    def _is_free(self, sigma: float, omegas: Floats) -> Any:
        """For each ω, whether the bounds leave no root with Re λ ≥ σ and |Im λ| ≥ ω."""
        (diagonal, others), size = self._split, self.terms.size
        moduli = np.abs(others.values) * np.exp(np.minimum(-sigma * others.delays, 600))
        if size > _MOST_FULL:
            bound = others.sparse(moduli)
        else:
            bound = summed(others.rows * size + others.columns, moduli, size**2).reshape(size, -1)
        distances = np.hypot(np.maximum(sigma - diagonal, 0), omegas[:, None])
        gains = np.where(self._laws.has_law, self._laws.bounds(sigma, omegas), 1 / distances).T
        return perron_bounds(lambda x: gains * (bound @ x), size, len(omegas)) < 0.999

    def frequency_bound(self, sigma: float) -> float:
        if sigma not in self._frequencies:
            least = min(self.rate, 1 / self.memory_time)
            coarse = least * 4.0 ** np.arange(-8, 40)
            high = float(coarse[self._is_free(sigma, coarse)].min(initial=math.inf))
            fine = high * 0.9 ** np.arange(1, 14)
            self._frequencies[sigma] = float(fine[self._is_free(sigma, fine)].min(initial=high))
        return self._frequencies[sigma]

    def _growth(self) -> float:
        """No root lies further right."""
        sigma = min(self.rate, 1 / self.memory_time) / 20
        while not self._is_free(sigma, np.zeros(1))[0] and sigma < 1e9 * self.rate:
            sigma *= 1.5
        return sigma

    def phase_past_bound(self, point: complex) -> float:
        diagonal = np.where(self._laws.has_law, 1.0, point - self._split[0])
        if self.terms.size > _MOST_FULL:
            return sparse_dominated_phase(self._sparse(-self._felt(point), point), diagonal)
        return dominated_phase(self.at(point), diagonal)
