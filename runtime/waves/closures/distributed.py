"""A closure with distributed delays in a frame that turns.

A delay variable is y = ∫ g(s) b(t − s) ds. In the frame, the past of b is read turned by −Ωs, so
the law's transform G(λ) becomes the matrix G(λ + ΩJ). That is G(λ + ikΩ) on the harmonic k.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from popc.runtime.arrays import Complexes, Floats, Integers
from popc.runtime.delay_laws import RowLaws
from popc.runtime.field.steady.system import SteadyField
from popc.runtime.spectrum.delay_matrix import DelayMatrix
from popc.runtime.spectrum.law_factors import bodies_of
from popc.runtime.spectrum.law_matrix import LawMatrix, leftmost_line
from popc.runtime.spectrum.law_pencils import window_guesses
from popc.runtime.spectrum.matrix import CharacteristicMatrix, Mode, dominated_phase
from popc.runtime.spectrum.sparse_terms import SparseTerms
from popc.runtime.waves.closures.frame import TurningField
from popc.runtime.waves.rotation import Rotation


class DistributedField(TurningField):
    """A delay variable's equation is ρ (G(ΩJ) b − y) = 0, with the field's typical rate ρ."""

    def __init__(self, field: SteadyField, rotation: Rotation) -> None:
        super().__init__(field, rotation)
        self.has_law = field.delay_variables.has_law
        self.mass = self.mass * ~self.has_law
        own = np.outer(self.has_law, self.has_law)
        parts = {0: np.eye(field.size) - rotation.turning_part + 0j, **rotation.projectors}
        parts |= {-k: each.conj() for k, each in rotation.projectors.items()}
        # For each harmonic of either sign: its projector among the delay variables.
        self.parts = {k: each * own for k, each in parts.items() if (each * own).any()}

    def memory(self, parameters: Floats) -> float:
        return super().memory(parameters) + self.system.delay_variables.at(parameters).memory_time

    def summed(
        self,
        function: Callable[[Complexes], Complexes],
        points: Complexes | complex,
        frequencies: Floats | float,
        by_frequency: bool = False,
    ) -> Complexes:
        """ρ f(λ + ΩJ) among the delay variables, and for its derivative by Ω that times J."""
        terms = (
            function(np.asarray(points + 1j * k * frequencies))[..., None]
            * (1j * k) ** by_frequency
            * x
            for k, x in self.parts.items()
        )
        return np.asarray(self.system.typical_rate * sum(terms))

    def weights(
        self, laws: RowLaws, points: Complexes | complex, frequencies: Floats | float
    ) -> Complexes:
        """What the generated rates are multiplied by, once the −y is taken out of them."""
        return self.summed(laws.transforms, points, frequencies) + np.diag(~self.has_law)

    def law_gradient(
        self, left: Complexes, mode: Mode, frequency: float, parameters: Floats
    ) -> Complexes:
        """Of left · weights · vector, by the parameters."""
        gradient, (vector, point) = self.system.delay_variables.gradient, mode
        terms = (
            gradient(left * (each @ vector), point + 1j * k * frequency, parameters)
            for k, each in self.parts.items()
        )
        return np.asarray(self.system.typical_rate * sum(terms))

    def _offsets(self, xs: Floats) -> Floats:
        return np.asarray((xs[..., :-1] - self.rotation.centre) * self.has_law)

    def residual(self, xs: Floats, parameters: Floats) -> Floats:
        return self.linearised(xs, parameters)[0]

    def linearised(
        self, xs: Floats, parameters: Floats, lagging: Floats | None = None
    ) -> tuple[Floats, Floats]:
        (rates, slopes), field = super().linearised(xs, parameters, lagging), self.system
        laws, own = (
            field.delay_variables.at(parameters),
            np.eye(*slopes.shape[-2:]) * self.has_law[:, None],
        )
        weights, bodies = (
            self.weights(laws, 0, xs[..., -1] if lagging is None else lagging).real,
            (rates + self._offsets(xs))[..., None],
        )
        slopes = weights @ (slopes + own) - field.typical_rate * own
        if lagging is None:
            slopes[..., -1:] += self.summed(laws.slopes, 0, xs[..., -1], True).real @ bodies
        return (weights @ bodies)[..., 0] - field.typical_rate * self._offsets(xs), slopes

    def parameter_slopes(self, x: Floats, parameters: Floats) -> Floats:
        laws = self.system.delay_variables.at(parameters)
        found = self.weights(laws, 0, x[-1]).real @ super().parameter_slopes(x, parameters)
        bodies = Mode(super().residual(x, parameters) + self._offsets(x) + 0j, 0j)
        for row in np.flatnonzero(self.has_law):
            own = self.law_gradient(np.eye(len(found))[row] + 0j, bodies, x[-1], parameters)
            found[row] += own.real[: len(parameters)]
        return np.asarray(found)

    def completed(self, xs: Floats, parameters: Floats) -> Floats:
        for _ in range(2):
            gaps = self.residual(xs, parameters) * self.has_law / self.system.typical_rate
            xs = xs + np.pad(gaps, ((0, 0), (0, 1)))
        return xs

    def characteristic(self, x: Floats, parameters: Floats) -> CharacteristicMatrix:
        ordinary = super().characteristic(x, parameters)
        assert isinstance(ordinary, DelayMatrix)
        return _DistributedMatrix(self, ordinary, float(x[-1]), parameters)


class _DistributedMatrix(CharacteristicMatrix):
    def __init__(
        self, frame: DistributedField, ordinary: DelayMatrix, frequency: float, parameters: Floats
    ) -> None:
        """The `ordinary` matrix is that of the generated rates, with no turn of a left side y′."""
        self._frame, self._ordinary, self._frequency = frame, ordinary, frequency
        self._parameters, self._laws = parameters, frame.system.delay_variables.at(parameters)
        self._own = np.diag(frame.has_law)
        self._shift = abs(frequency) * max(frame.parts)
        self.abscissa = self._laws.abscissa

    def _weights(self, points: Complexes | complex) -> Complexes:
        return self._frame.weights(self._laws, points, self._frequency)

    def _rest(self, points: Complexes | complex) -> Complexes:
        """In a delay variable's row, the negative of its body."""
        return np.asarray(self._ordinary.at(points) * ~self._own)

    @np.errstate(all="ignore")
    def at(self, points: Complexes | complex) -> Complexes:
        pace = self._frame.system.typical_rate
        return np.asarray(self._weights(points) @ self._rest(points) + pace * self._own)

    @np.errstate(all="ignore")
    def slope(self, points: Complexes | complex) -> Complexes:
        own = self._frame.summed(self._laws.slopes, points, self._frequency) @ self._rest(points)
        return np.asarray(own + self._weights(points) @ (self._ordinary.slope(points) * ~self._own))

    def gradient(self, left: Complexes, right: Mode) -> tuple[Complexes, Complexes]:
        frame, point, frequency = self._frame, right.exponent, self._frequency
        by_state, by_parameters = self._ordinary.gradient(left @ self._weights(point), right)
        bodies = Mode(self._rest(point) @ right.vector, point)
        own = frame.law_gradient(left, bodies, frequency, self._parameters)
        by_frequency = (
            left @ frame.summed(self._laws.slopes, point, frequency, True) @ bodies.vector
        )
        return by_state, by_parameters + np.append(own[: len(self._parameters)], by_frequency)

    def nonlinear_term(self, *modes: Mode) -> Complexes:
        weights = self._weights(sum(each.exponent for each in modes))
        return np.asarray(weights @ self._ordinary.nonlinear_term(*modes))

    def norm(self, vector: Complexes) -> float:
        """Of the model's own variables."""
        return self._ordinary.norm(vector * ~self._frame.has_law)

    @cached_property
    def _bodies(self) -> tuple[SparseTerms, RowLaws, Integers]:
        """With no algebraic unknown, and with delay variables that have one harmonic each: the
        terms, the laws, and by unknown that harmonic.
        """
        terms, laws = self._ordinary.terms, self._laws.among(slice(self._ordinary.differential))
        real, own = bodies_of(SparseTerms.of(terms), laws).by_delay(), np.flatnonzero(laws.has_law)
        basis, harmonics = np.eye(terms.size, dtype=np.complex128), np.zeros(terms.size, np.int64)
        for law in dict.fromkeys(each for each, _ in laws):
            rows = own[[laws.laws[x] == law for x in laws.indices[own]]]
            left = rows
            for k, each in self._frame.parts.items():
                vectors, values, _ = np.linalg.svd(each[np.ix_(rows, rows)])
                taken, left = np.split(left, [int((values > 0.5).sum())])
                basis[np.ix_(rows, taken)], harmonics[taken] = vectors[:, : len(taken)], k
        # Only the terms of the delay variables are complex, which their bounds and guesses allow.
        turned = cast(Floats, np.linalg.solve(basis, real.matrices @ basis))
        return SparseTerms.of(replace(real, matrices=turned)), laws, harmonics

    @cached_property
    def _unturned(self) -> LawMatrix:
        """With the laws as they are at rest. Its bounds hold from the frame's frequencies on."""
        return LawMatrix(*self._bodies[:2], self.rate)

    @cached_property
    def rate(self) -> float:
        moduli = np.abs(self._ordinary.matrices).sum(axis=0)
        among = self._frame.system.delay_variables.passed_through(moduli)
        return max(
            float(np.abs(np.linalg.eigvals(among)).max()), 1e-3 * self._ordinary.typical_rate
        )

    @cached_property
    def memory_time(self) -> float:
        return max(self._ordinary.memory_time + self._laws.memory_time, 1e-6 / self.rate)

    @property
    def turning_rate(self) -> float:
        return self._unturned.turning_rate

    @property
    def leftmost_line(self) -> float:
        return leftmost_line(self._laws)

    @property
    def factors(self) -> Sequence[CharacteristicMatrix]:
        return [self]

    def frequency_bound(self, sigma: float) -> float:
        return self._unturned.frequency_bound(sigma) + self._shift

    def phase_past_bound(self, point: complex) -> float:
        value, count = self.at(point), self._ordinary.differential
        own, rest = slice(count), slice(count, None)
        value = value[own, own] - value[own, rest] @ np.linalg.solve(
            value[rest, rest], value[rest, own]
        )
        diagonal = point - np.diag(self._ordinary.terms.matrices[0])
        pace = self._frame.system.typical_rate
        return dominated_phase(value, np.where(self._frame.has_law[own], pace, diagonal))

    @np.errstate(all="ignore")
    def determinants(self, points: Complexes) -> tuple[Complexes, Complexes]:
        """Less the constant factor of the algebraic equations."""
        (phases, slopes), count = super().determinants(points), self._ordinary.differential
        return phases * np.linalg.slogdet(-self._ordinary.matrices[0, count:, count:]).sign, slopes

    def guesses(self, effort: int) -> Iterator[tuple[Complexes, float]]:
        terms, laws, harmonics = self._bodies
        return window_guesses(terms, laws, self.rate, effort, self._frequency * harmonics)

    def leading_guesses(self, effort: int, stable: int) -> Iterator[tuple[Complexes, float]]:
        for batch, covered in self.guesses(effort):
            most = int((batch.real >= 0).sum()) + effort**3 * (stable + 3)
            yield batch[np.argsort(-batch.real)[:most]], covered
