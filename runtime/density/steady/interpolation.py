"""A space in which a susceptibility is exact at chosen frequencies (rational Krylov).

A firing rate answers up to frequencies that are hundreds of times the slowest mode's, which an
expansion at λ = 0 reaches only with most of the grid. So the space holds the answers
(iω − L)⁻¹ B themselves, and each new ω is where the projected equation is met worst (Druskin and
Simoncini 2011, Systems Control Lett. 60, 546).
"""

from typing import NamedTuple

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.density.stationary import Stationary
from popc.runtime.density.steady.projection import (
    MOST_STATES,
    Projection,
    are_alike,
    roots_of_weights,
    too_many_modes,
)

# Shares of the highest frequency: those that the space starts with, and those that are tried.
_FIRST = np.array([1.0, 0.4, 0.1])
_TRIED = np.union1d(np.geomspace(1e-4, 1, 50), np.linspace(0.02, 1, 50))
# Relative: what is left of a vector that the others span, and the least error that is aimed at.
_DEPENDENT, _LEAST_ERROR = 1e-11, 1e-9
# The relative change of the coefficients up to which the same frequencies serve.
_SAME_FREQUENCIES = 0.02


class _Space:
    """Vectors are kept times `roots`, in which form they are orthonormal."""

    def __init__(self, found: Stationary, forcing: Floats, bodies: Floats, roots: Floats) -> None:
        self._found, self._forcing, self.roots = found, forcing, roots
        self._rows = (bodies * found.mesh.weights[:, None]).reshape(len(bodies), -1) / roots
        self.starts = self._flat(found.solved(0, forcing)).real
        # With M times each of its vectors.
        self.basis, self._images = np.empty((2, 0, len(roots)))
        # Where χ has been made exact.
        self.frequencies: list[float] = []

    def _flat(self, masses: Complexes) -> Complexes:
        return np.asarray(masses.reshape(len(masses), len(self.roots)) * self.roots)

    def add(self, vectors: Floats) -> None:
        basis = self.basis
        for vector in vectors:
            length = np.sqrt(vector @ vector)
            for _ in range(2):
                vector = vector - (basis @ vector) @ basis
            if (rest := np.sqrt(vector @ vector)) > _DEPENDENT * length:
                basis = np.vstack([basis, vector / rest])
        masses = (basis[len(self.basis) :] / self.roots).reshape(-1, *self._found.masses.shape)
        self._images = np.vstack([self._images, self._flat(self._found.solved(0, masses)).real])
        self.basis = basis

    def expand(self, blocks: int) -> None:
        """By M B and further powers of M, which bring out the slowest modes."""
        vectors = self.starts
        for _ in range(1 + blocks):
            first = len(self.basis)
            self.add(vectors)
            vectors = self._images[first:]

    def match(self, omega: float) -> Complexes:
        """Makes χ exact at this frequency, and gives it."""
        self.frequencies.append(omega)
        moves = self._flat(self._found.solved(1j * omega, self._forcing))
        self.add(np.concatenate([moves.real, moves.imag]))
        return np.asarray(self._rows @ moves.T)

    def sharpen(self, count: int, top: float) -> None:
        """By a step of inverse iteration for each of the slowest modes."""
        poles = -1 / np.linalg.eigvals(self.projection().memory)
        poles = poles[(poles.imag >= 0) & (poles.real < 0) & (np.abs(poles) < top)]
        for pole in poles[np.argsort(-poles.real)][:count].tolist():
            # At a pole that is right to the last digit, the solution would be all rounding.
            moves = self._flat(self._found.solved(complex(pole) * (1 + 1e-6), self._forcing))
            self.add(np.concatenate([moves.real, moves.imag]))

    def projection(self) -> Projection:
        basis, memory = self.basis, self.basis @ self._images.T
        remainder = np.linalg.qr(self._images.T - basis.T @ memory).R
        return Projection(memory, basis @ self.starts.T, self._rows @ basis.T, remainder)

    def grow(self, top: float, tolerance: float) -> float:
        """Until χ is within the tolerance up to the frequency `top`. It gives the last error.

        That is relative to each entry's largest modulus, but to no less than a small part of what
        its forcing could do.
        """
        for omega in top * _FIRST:
            self.match(omega)
        scales = np.ones(len(self._rows))
        scales[: len(self._found.deviations)] = self._found.deviations
        errors, least = [np.inf], 1e-3 * np.outer(scales, np.linalg.norm(self.starts, axis=1))
        while max(errors[-2:]) > tolerance and (size := len(self.basis)) < MOST_STATES:
            memory, inputs, outputs, remainder = self.projection()
            times, vectors = np.linalg.eig(memory)
            peaks = (-1 / times).imag
            omegas = np.append(top * _TRIED, peaks[(peaks > 0) & (peaks < top)])
            weights = 1 / (1 + 1j * omegas[:, None, None] * times[:, None])
            states = vectors @ (weights * np.linalg.solve(vectors, inputs))
            misses = omegas[:, None] * np.linalg.norm(remainder @ states, axis=1)
            worst = omegas[(misses / (np.linalg.norm(states, axis=1) + 1e-300)).max(1).argmax()]
            guess = outputs @ np.linalg.solve(np.eye(size) + 1j * worst * memory, inputs)
            sizes = np.abs(outputs @ states).max(axis=0) + least + 1e-300
            errors.append((np.abs(self.match(worst) - guess) / sizes).max())
            if len(self.basis) == size:
                return errors[-1]
        return max(errors[-2:])


class _Made(NamedTuple):
    """A space, and what it was made for."""

    top: float
    coefficients: Floats
    space: _Space

    def serves(self, found: Stationary, forcing: Floats, top: float) -> bool:
        is_same = (self.top, len(self.space.starts)) == (top, len(forcing))
        tables = [found.tables.coefficients]
        return is_same and are_alike(tables, [self.coefficients], found, _SAME_FREQUENCIES)


class Interpolator:
    """For the states of one population. Those nearby share their frequencies, which saves time.

    They cannot share the space itself. A change of the state leads out of it at first order, so
    a root would move at a wrong velocity, however small the change.
    """

    def __init__(self) -> None:
        self._searched: _Made | None = None

    def __call__(
        self,
        found: Stationary,
        forcing: Floats,
        bodies: Floats,
        top: float,
        tolerance: float,
        further: int,
    ) -> Projection:
        """Accurate up to the frequency `top`, and with `further` vectors for the slowest modes."""
        searched = self._searched
        space = _Space(found, forcing, bodies, roots_of_weights(found))
        space.expand(further // 2)
        if searched and searched.serves(found, forcing, top):
            for omega in searched.space.frequencies:
                space.match(omega)
        elif space.grow(top, max(tolerance, _LEAST_ERROR)) > 1e3 * tolerance:
            raise too_many_modes(found)
        else:
            self._searched = _Made(top, found.tables.coefficients, space)
        if further > 1:
            space.sharpen(1 + further // 5, top)
        return space.projection()
