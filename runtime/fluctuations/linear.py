"""The protocol of a stable state that the units' own noise drives.

To the first order in 1/√N, the Fourier transforms of the unknowns u and of the quantities q obey

    Δ(iω) u = B η,    q = C u + D η,

where Δ is the characteristic matrix. The sources η are what the units would add to the mean field
if their inputs stood still. Their cross-spectra Σ fall as 1/N, and are 0 between populations.
"""

from abc import abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from popc.runtime.arrays import Complexes, Flags, Floats

# The entries of the matrices that are held at a time.
_MOST_ENTRIES = 10**6


class Terms(NamedTuple):
    """Δ, B, C, D and Σ, with the frequencies along a first axis where they depend on them."""

    matrix: Complexes
    forcing: Complexes
    outputs: Complexes
    direct: Complexes
    sources: Complexes


class LinearNoise(Protocol):
    """An implementation inherits from this class. Its Δ is that of the system's `characteristic`,
    but for any totals that the system holds fixed. Spectra are two-sided, in the model's units.
    """

    # Those that ripple its spectra.
    delays: Floats
    # For each quantity: whether it counts spikes, so that its spectrum does not fall to 0.
    is_counted: Flags
    # The largest dimension of its matrices, and about how many seconds one frequency takes.
    width: int
    cost: float

    @abstractmethod
    def terms(self, omegas: Floats) -> Terms:
        """A row of C is NaN where that quantity has no derivative."""

    @np.errstate(all="ignore")
    def spectra(self, omegas: Floats) -> Floats:
        """By frequency and quantity."""
        found = []
        for part in np.array_split(omegas, 1 + len(omegas) * self.width**2 // _MOST_ENTRIES):
            if len(part):
                matrix, forcing, outputs, direct, sources = self.terms(part)
                forcing = np.broadcast_to(forcing, (len(part), *forcing.shape[-2:]))
                gains = outputs @ np.linalg.solve(matrix, forcing) + direct
                found.append(((gains @ sources) * gains.conj()).sum(axis=-1).real)
        return np.concatenate(found)

    def intensity(self, left: Complexes, omega: float) -> float:
        """The spectrum of left · B η, which drives the mode with this left null vector."""
        terms = self.terms(np.array([omega]))
        gains = (left @ terms.forcing).ravel()
        return float((gains @ terms.sources @ gains.conj()).real.item())


def matrix_cost(width: int) -> float:
    """In seconds, for the algebra at one frequency."""
    return 2e-6 + 5e-8 * width**2 + 1e-9 * width**3
