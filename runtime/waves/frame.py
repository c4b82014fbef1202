"""The protocol of a symmetric system, as it is seen from a frame that turns."""

from abc import abstractmethod
from typing import Protocol

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.equilibria.system import SteadySystem
from popc.runtime.spectrum.matrix import CharacteristicMatrix
from popc.runtime.waves.rotation import Rotation


class Frame(Protocol):
    """With u(t) the turn of v(t) by Ωt, the equations of v do not hold t. A wave is a v that rests.

    An `x` holds the unknowns of v and then Ω, in the model's unit of time.
    """

    # It names the unknowns and the quantities, and knows which of those are physical.
    system: SteadySystem
    rotation: Rotation
    # The harmonics that can be the lowest one of a wave.
    harmonics: list[int]

    @abstractmethod
    def linearised(self, xs: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """F and ∂F/∂x, at one x or at each row."""

    @abstractmethod
    def parameter_slopes(self, x: Floats, parameters: Floats) -> Floats:
        """∂F/∂p."""

    @abstractmethod
    def characteristic(self, x: Floats, parameters: Floats) -> CharacteristicMatrix:
        """At a fixed Ω, which its gradient takes for one more parameter, after the others."""

    @abstractmethod
    def quantities_at(self, x: Floats, parameters: Floats) -> Floats: ...

    @abstractmethod
    def why_spurious(self, x: Floats, parameters: Floats) -> str | None: ...

    @abstractmethod
    def warn_if_doubtful(self, x: Floats, parameters: Floats) -> None: ...


class Section:
    """Of the states that turns make of one wave, it picks one by a linear condition.

    Where angles turn, the slowest of them is 0. Otherwise a weighted sum of one harmonic's parts is
    real and positive. The weights have no pattern, so that sum vanishes only with all its terms,
    whichever population falls out of step. It serves the waves that have no lower harmonic.
    """

    def __init__(self, rotation: Rotation, harmonic: int) -> None:
        self.rotation, self.harmonic, size = rotation, harmonic, len(rotation.drift)
        self.has_angle = bool(rotation.drift.any())
        if self.has_angle:
            speeds = np.where(rotation.drift, np.abs(rotation.drift), np.inf)
            self.harmonic = int(rotation.drift[speeds.argmin()])
            self._weights = 1j * np.eye(size)[speeds.argmin()]
        else:
            projector = rotation.projectors[harmonic]
            ranks = np.cumsum(projector.any(axis=1))
            weights = (np.exp(0.37j * ranks**2) / np.maximum(ranks, 1) ** 1.3) @ projector
            self._weights = weights * np.sqrt(2) / np.linalg.norm(weights)
        # The gradients of the `gap` and of the `amplitude`.
        self.normal, self.outward = self._weights.imag, self._weights.real

    def gap(self, states: Floats) -> Floats:
        """It is 0 on the section."""
        return np.asarray((states - self.rotation.centre) @ self.normal)

    def amplitude(self, states: Floats) -> Floats:
        """On the section. It is negative on the far side of the centre, and 1 for an angle."""
        return np.asarray((states - self.rotation.centre) @ self.outward + self.has_angle)

    def onto(self, states: Floats) -> Floats:
        gaps = self.gap(states)
        angles = gaps if self.has_angle else np.arctan2(gaps, self.amplitude(states))
        return self.rotation.turned(states, -angles / self.harmonic)

    def without_lower(self, states: Floats) -> Floats:
        """With only the multiples of its harmonic, which the equations keep that way."""
        for k, each in () if self.has_angle else self.rotation.projectors.items():
            if k % self.harmonic:
                states = states - 2 * (states - self.rotation.centre) @ each.real.T
        return states

    def largest_lower(self, state: Floats) -> float:
        """The amplitude of the harmonics below its own."""
        lower = (k for k in self.rotation.projectors if k < self.harmonic and not self.has_angle)
        return max((self.rotation.amplitude(state, k) for k in lower), default=0.0)


def sections_of(rotation: Rotation, harmonics: list[int]) -> list[Section]:
    """Between them they hold each wave whose lowest harmonic is one of these."""
    return [Section(rotation, each) for each in ([1] if rotation.drift.any() else harmonics)]
