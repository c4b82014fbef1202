"""A space in which a susceptibility is exact at chosen frequencies (rational Krylov).

A firing rate answers up to frequencies that are hundreds of times the slowest mode's, which an
expansion at λ = 0 reaches only with most of the grid. So the space holds the answers
(iω − L)⁻¹ B themselves, and each new ω is where the projected equation is met worst (Druskin and
Simoncini 2011, Systems Control Lett. 60, 546).
"""

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.density.stationary import Stationary

# Shares of the highest frequency: those that the space starts with, and those that are tried.
_FIRST = np.array([1.0, 0.4, 0.1])
_TRIED = np.union1d(np.geomspace(1e-4, 1, 50), np.linspace(0.02, 1, 50))
# Relative: what is left of a vector that the others span.
_DEPENDENT = 1e-11


class Interpolation:
    """With M = (−L)⁻¹. Vectors are kept times `roots`, in which form they are orthonormal."""

    def __init__(self, found: Stationary, forcing: Floats, bodies: Floats, roots: Floats) -> None:
        self._found, self._forcing, self._roots = found, forcing, roots
        self._rows = (bodies * found.mesh.weights[:, None]).reshape(len(bodies), -1) / roots
        # The basis, and M times each of its vectors.
        self._basis, self._images = np.empty((2, 0, len(roots)))
        self._starts = self._flat(found.solved(0, forcing)).real
        self._add(self._starts)
        # Where χ has been made exact.
        self.frequencies: list[float] = []

    @property
    def size(self) -> int:
        return len(self._basis)

    def _flat(self, masses: Complexes) -> Complexes:
        return np.asarray(masses.reshape(len(masses), len(self._roots)) * self._roots)

    def _add(self, vectors: Floats) -> None:
        first = self.size
        for vector in vectors:
            length = np.sqrt(vector @ vector)
            for _ in range(2):
                vector = vector - (self._basis @ vector) @ self._basis
            if (rest := np.sqrt(vector @ vector)) > _DEPENDENT * length:
                self._basis = np.vstack([self._basis, vector / rest])
        new = (self._basis[first:] / self._roots).reshape(-1, *self._found.masses.shape)
        self._images = np.vstack([self._images, self._flat(self._found.solved(0, new)).real])

    def system(self) -> tuple[Floats, Floats, Floats]:
        """The projections of M, of M B and of the averaged functions."""
        basis = self._basis
        return basis @ self._images.T, basis @ self._starts.T, self._rows @ basis.T

    def remainder(self) -> Floats:
        """The part of M that leaves the space, as a square matrix that gives the same lengths."""
        outside = self._images - self._images @ self._basis.T @ self._basis
        return np.asarray(np.linalg.qr(outside.T, mode="r"))

    def match(self, omega: float) -> Complexes:
        """Makes χ exact at this frequency, and gives it."""
        self.frequencies.append(omega)
        moves = self._flat(self._found.solved(1j * omega, self._forcing))
        self._add(np.concatenate([moves.real, moves.imag]))
        return np.asarray(self._rows @ moves.T)

    def expand(self, blocks: int) -> None:
        """By powers of M, which bring out the slowest modes."""
        first = 0
        for _ in range(blocks):
            first, images = self.size, self._images[first:]
            self._add(images)

    def grow(self, top: float, tolerance: float, most: int) -> float:
        """Until χ is within the tolerance up to the frequency `top`. It gives the last error.

        That is relative to each entry's largest modulus, but to no less than a small part of what
        its forcing could do.
        """
        for omega in top * _FIRST:
            self.match(omega)
        scales = np.ones(len(self._rows))
        scales[: len(self._found.deviations)] = self._found.deviations
        errors, lengths = [np.inf, np.inf], np.linalg.norm(self._starts, axis=1)
        while max(errors[-2:]) > tolerance and self.size < most:
            (memory, inputs, outputs), size = self.system(), self.size
            times, vectors = np.linalg.eig(memory)
            peaks = (-1 / times).imag
            omegas = np.append(top * _TRIED, peaks[(peaks > 0) & (peaks < top)])
            weights = 1 / (1 + 1j * omegas[:, None, None] * times[:, None])
            states = vectors @ (weights * np.linalg.solve(vectors, inputs))
            misses = omegas[:, None] * np.linalg.norm(self.remainder() @ states, axis=1)
            worst = int((misses / (np.linalg.norm(states, axis=1) + 1e-300)).max(axis=1).argmax())
            sizes = np.abs(outputs @ states).max(axis=0) + 1e-3 * np.outer(scales, lengths)
            guess = outputs @ np.linalg.solve(np.eye(size) + 1j * omegas[worst] * memory, inputs)
            errors.append((np.abs(self.match(omegas[worst]) - guess) / (sizes + 1e-300)).max())
            if self.size == size:
                return errors[-1]
        return max(errors[-2:])
