"""The protocol of a characteristic matrix.

A small perturbation v e^(λt) of an equilibrium solves the equations where Δ(λ) v = 0. Root finding,
counting, Hopf points, their curves and their normal form know a system only through Δ, so they need
no explicit matrices. Δ is analytic right of `abscissa` but for its `poles`, and real on the real
axis. The characteristic roots are the zeros of det Δ(λ) · Π (λ − pole).
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from popc.runtime.arrays import Complexes, Floats

_MOST_NEWTON_STEPS = 40


class Mode(NamedTuple):
    """The perturbation vector · e^(exponent · t)."""

    vector: Complexes
    exponent: complex


class CharacteristicMatrix(Protocol):
    """An implementation inherits from this class, and replaces a default where it knows better."""

    # From this real part leftwards lie a branch cut, or poles that are not listed.
    abscissa: float = -math.inf
    # Whether so many roots turn det Δ that its speed changes far less than its phase.
    turns_evenly: bool = False

    @property
    @abstractmethod
    def rate(self) -> float:
        """The order of magnitude of the fastest motion, which sets what counts as 0."""

    @property
    @abstractmethod
    def memory_time(self) -> float:
        """The longest delay, or a kernel's length. Δ changes little while Im λ moves by 1/this."""

    @abstractmethod
    def at(self, points: Complexes | complex) -> Complexes:
        """Δ, with the axes of the points first."""

    @abstractmethod
    def slope(self, points: Complexes | complex) -> Complexes:
        """dΔ/dλ."""

    @abstractmethod
    def guesses(self, effort: int) -> Iterator[tuple[Complexes, float]]:
        """Starts for Newton's method, batch by batch up the imaginary axis.

        Each batch comes with the frequency that has then been covered. `effort` is 1, or 2 if the
        roots that were found have disagreed with their count.
        """

    @abstractmethod
    def frequency_bound(self, sigma: float) -> float:
        """No root with Re λ ≥ σ has a larger |Im λ|."""

    @abstractmethod
    def phase_past_bound(self, point: complex) -> float:
        """arg det Δ at a point above the frequency bound, continued from 0 at λ = +∞."""

    @abstractmethod
    def gradient(self, left: Complexes, right: Mode) -> tuple[Complexes, Complexes]:
        """Of left · Δ(right.exponent) · right.vector, by the state and by the parameters."""

    @abstractmethod
    def nonlinear_term(self, *modes: Mode) -> Complexes:
        """The second or third derivative of the equations along two or three modes, at t = 0."""

    @property
    def poles(self) -> Complexes:
        """Both of a pair, with multiplicity. One that det Δ does not have is thereby a root."""
        return np.empty(0, dtype=np.complex128)

    @property
    def leftmost_line(self) -> float:
        """Right of this real part the roots are finitely many, and can be counted."""
        return self.abscissa

    @property
    def factors(self) -> "Sequence[CharacteristicMatrix]":
        """Smaller matrices that have the same roots between them, which are sought in each."""
        return [self]

    @property
    def turning_rate(self) -> float:
        """About how fast det Δ can turn as Im λ grows, away from its zeros and poles."""
        return self.memory_time * max(2, len(self.at(1j * self.rate)))

    @property
    def cost(self) -> float:
        """Of its spectrum, where that limits a search: 1 for a dense network of a hundred nodes."""
        return 0.0

    def leading_guesses(self, effort: int, stable: int) -> Iterator[tuple[Complexes, float]]:
        """Where each guess is dear to follow: only for the unstable roots and so many more."""
        return self.guesses(effort)

    def all_roots(self) -> Complexes | None:
        """If there are finitely many, and they can be had without a search."""
        return None

    def trusted(self, roots: Complexes) -> Complexes:
        """Of roots that are sorted rightmost first, those whose small moves are no artefact."""
        return roots

    def norm(self, vector: Complexes) -> float:
        """The length by which an eigenvector is normalised."""
        return float(np.linalg.norm(vector))

    @np.errstate(all="ignore")
    def determinants(self, points: Complexes) -> tuple[Complexes, Complexes]:
        """det Δ/|det Δ|, and d ln det Δ/dλ."""
        value = self.at(points).astype(np.complex128)
        return np.linalg.slogdet(value).sign, logarithmic_derivative(value, self.slope(points))

    @np.errstate(all="ignore")
    def newton(self, guesses: Complexes) -> tuple[Complexes, Floats]:
        """Where Newton's method for matrices leads, and the relative size of each last step.

        λ moves by the smallest eigenvalue of Δ′⁻¹Δ. Unlike Newton's method on the determinant, that
        converges fast to the multiple roots of a symmetric system too.
        """
        roots, last = guesses.astype(np.complex128), np.full(len(guesses), np.inf)
        for _ in range(_MOST_NEWTON_STEPS):
            active = np.flatnonzero((last > 1e-11) & (roots.real > self.abscissa))
            if not active.size:
                break
            steps = _smallest_shifts(self.at(roots[active]), self.slope(roots[active]))
            roots[active] -= steps
            last[active] = np.abs(steps) / (np.abs(roots[active]) + 1e-3 * self.rate)
        return roots, last

    def singular_vectors(self, root: complex) -> tuple[Complexes, Complexes]:
        """A row and a column that Δ takes closest to 0."""
        left, _, right = np.linalg.svd(self.at(root))
        return left[:, -1].conj(), right[-1].conj()

    def null_vectors(self, root: complex) -> tuple[Complexes, Complexes]:
        """p and q with pΔ = 0 = Δq, norm(q) = 1 and pΔ′q = 1."""
        if root not in self._null_vectors:
            p, q = self.singular_vectors(root)
            q = q / self.norm(q)
            with np.errstate(all="ignore"):
                self._null_vectors[root] = p / (p @ self.slope(root) @ q), q
        return self._null_vectors[root]

    @cached_property
    def _null_vectors(self) -> dict[complex, tuple[Complexes, Complexes]]:
        return {}


def dominated_phase(value: Complexes, diagonal: Complexes) -> float:
    """`phase_past_bound`, where Δ = diag(d)(1 − K) past the bound, with K's eigenvalues below 1.

    Each d has to keep off the negative real axis there, as λ − a and 1 do.
    """
    rest = np.linalg.eigvals(value / diagonal[:, None])
    return float(np.angle(diagonal).sum() + np.angle(rest).sum())


def logarithmic_derivative(value: Complexes, slope: Complexes) -> Complexes:
    """d ln det Δ/dλ = tr(Δ⁻¹Δ′), which is infinite at a root."""
    result = np.full(value.shape[:-2], np.inf, dtype=np.complex128)
    is_regular = np.linalg.slogdet(value).sign != 0
    result[is_regular] = np.einsum("...ii", np.linalg.solve(value[is_regular], slope[is_regular]))
    return result


def _smallest_shifts(value: Complexes, slope: Complexes) -> Complexes:
    """0 where Δ is singular, and NaN where it is not finite."""
    is_regular = np.linalg.slogdet(value).sign != 0
    ratios = np.linalg.solve(value[is_regular], slope[is_regular])
    inverses = np.linalg.eigvals(np.nan_to_num(ratios, posinf=0, neginf=0))
    shifts = np.zeros(len(value), dtype=np.complex128)
    shifts[is_regular] = 1 / inverses[np.arange(len(ratios)), np.abs(inverses).argmax(axis=1)]
    return np.where(np.isfinite(shifts) & np.isfinite(value).all(axis=(1, 2)), shifts, np.nan)
