"""The Krylov space of M B, by Arnoldi's method, in which χ is expanded about λ = 0.

See Grimme 1997, Krylov projection methods for model reduction.
"""

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.density.stationary import Stationary
from popc.runtime.density.steady.projection import (
    MOST_STATES,
    Projection,
    roots_of_weights,
    too_many_modes,
)

_FIRST_BLOCKS = 6
# Relative: what is left of a vector that the others span.
_DEPENDENT = 1e-8


class _Arnoldi:
    def __init__(self, found: Stationary, starts: Floats) -> None:
        masses, self._roots = found.masses, roots_of_weights(found)
        self._found, self._shape = found, masses.shape
        most = min(MOST_STATES, masses.size) + 2 * len(starts)
        # The vectors are kept times those roots, so that they are orthonormal as they stand.
        self._basis, self._count, self.size = np.empty((most, masses.size)), 0, 0
        self._projected = np.zeros((most, most))
        self._starts = self._added(starts)

    def _added(self, vectors: Floats) -> Floats:
        """Their coordinates, as columns."""
        columns = np.zeros((len(self._basis), len(vectors)))
        for index, vector in enumerate(vectors.reshape(len(vectors), -1) * self._roots):
            basis, length = self._basis[: self._count], np.sqrt(vector @ vector)
            for _ in range(2):
                parts = basis @ vector
                vector = vector - parts @ basis
                columns[: self._count, index] += parts
            rest = np.sqrt(vector @ vector)
            if rest > _DEPENDENT * length and self._count < len(self._basis):
                self._basis[self._count], columns[self._count, index] = vector / rest, rest
                self._count += 1
        return columns

    @property
    def is_exhausted(self) -> bool:
        return self.size == self._count

    def grow(self, blocks: int) -> None:
        """A whole block at a time, which keeps the symmetries of its starts."""
        for _ in range(blocks):
            if self.is_exhausted or self.size >= MOST_STATES:
                return
            first, self.size = self.size, self._count
            block = (self._basis[first : self.size] / self._roots).reshape(-1, *self._shape)
            self._projected[:, first : self.size] = self._added(self._found.solved(0, block).real)

    def remainder(self) -> Floats:
        """The rows of the projected M that lie outside the space."""
        return self._projected[self.size : self._count, : self.size]

    def system(self, bodies: Floats) -> tuple[Floats, Floats, Floats]:
        rows = (bodies * self._found.mesh.weights[:, None]).reshape(len(bodies), -1) / self._roots
        size = self.size
        return self._projected[:size, :size], self._starts[:size], rows @ self._basis[:size].T


def expanded(
    found: Stationary, forcing: Floats, bodies: Floats, top: float, tolerance: float, further: int
) -> Projection:
    """Accurate up to the frequency `top`, and then with `further` blocks more."""
    space, before, change = _Arnoldi(found, found.solved(0, forcing).real), None, np.inf
    points = 1j * top * np.array([0.0, 0.06, 0.15, 0.3, 0.45, 0.6, 0.8, 1.0])[:, None, None]
    space.grow(_FIRST_BLOCKS)
    while change > tolerance and not space.is_exhausted and space.size < MOST_STATES:
        memory, inputs, outputs = space.system(bodies)
        values = outputs @ np.linalg.solve(np.eye(space.size) + points * memory, inputs[None])
        sizes = np.outer(np.linalg.norm(outputs, axis=1), np.linalg.norm(inputs, axis=0))
        sizes = np.abs(values).max(axis=0) + 1e-3 * sizes + 1e-300
        change = np.inf if before is None else (np.abs(values - before) / sizes).max(initial=0)
        before = values
        space.grow(0 if change <= tolerance else 3 + space.size // (6 * len(forcing)))
    if change > 1e3 * tolerance and not space.is_exhausted:
        raise too_many_modes(found)
    space.grow(further)
    return Projection(*space.system(bodies), space.remainder())
