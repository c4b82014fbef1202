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

    Where angles turn, a sum of their whole multiples is 0. Otherwise a weighted sum of one
    harmonic's parts is real and positive. The weights have no pattern, so that sum vanishes only
    with all its terms. It serves the waves that have no lower harmonic.
    """

    def __init__(self, rotation: Rotation, harmonic: int) -> None:
        self.rotation, self.harmonic = rotation, harmonic
        self.has_angle = bool(rotation.drift.any())
        if self.has_angle:
            multiples = _slowest_combination(rotation.drift)
            self.harmonic, self._weights = int(multiples @ rotation.drift), 1j * multiples
        else:
            projector = rotation.projectors[harmonic]
            ranks = np.cumsum(projector.any(axis=1))
            weights = (np.exp(0.37j * ranks**2) / np.maximum(ranks, 1) ** 1.3) @ projector
            self._weights = weights * np.sqrt(2) / np.linalg.norm(weights)
        # The gradients of the `gap` and of the `amplitude`.
        self.normal, self.outward = self._weights.imag, self._weights.real

    def gap(self, states: Floats) -> Floats:
        """It is 0 on the section."""
        gaps = np.asarray((states - self.rotation.centre) @ self.normal)
        return gaps - 2 * np.pi * np.round(gaps / (2 * np.pi)) if self.has_angle else gaps

    def amplitude(self, states: Floats) -> Floats:
        """On the section. It is negative on the far side of the centre, and 1 for an angle."""
        return np.asarray((states - self.rotation.centre) @ self.outward + self.has_angle)

    def onto(self, states: Floats) -> Floats:
        gaps = self.gap(states)
        angles = gaps if self.has_angle else np.arctan2(gaps, self.amplitude(states))
        return self.rotation.turned(states, -angles / self.harmonic)

    def angle_to_standard(self, state: Floats) -> float:
        return self.rotation.angle_to_standard(state, self.harmonic)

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


def _slowest_combination(speeds: Floats) -> Floats:
    """Whole multiples of some angles whose sum turns as slowly as any, by Euclid's algorithm."""
    rows = list(np.eye(len(speeds))[speeds != 0])
    best = rows.pop(0)
    for other in rows:
        while other @ speeds:
            other = other - (other @ speeds) // (best @ speeds) * best
            best, other = (other, best) if other @ speeds else (best, other)
    return np.asarray(best * np.sign(best @ speeds))


def sections_of(rotation: Rotation, harmonics: list[int]) -> list[Section]:
    """Between them they hold each wave whose lowest harmonic is one of these."""
    return [Section(rotation, each) for each in ([1] if rotation.drift.any() else harmonics)]
