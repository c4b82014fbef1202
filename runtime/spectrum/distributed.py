"""The characteristic matrix of equations with distributed delays.

A delay variable y = ∫ g(s) b(t − s) ds is generated with the rate b − y, where b does not hold y.
Only its row differs from that ordinary equation's: it is ρ (y − G(λ) δb), with the law's transform
G. The pace ρ gives the row the unit of a rate, and the equations of an equilibrium have it too.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.delay_laws import DelayVariables
from popc.runtime.spectrum.matrix import CharacteristicMatrix, Mode


class DistributedMatrix(CharacteristicMatrix):
    def __init__(
        self,
        ordinary: CharacteristicMatrix,
        variables: DelayVariables,
        parameters: Floats,
        pace: float,
    ) -> None:
        """The `ordinary` matrix is that of the generated rates, but its `factors` have the laws."""
        self.ordinary, self._variables, self._parameters = ordinary, variables, parameters
        self._laws, self._rows = variables.at(parameters), np.flatnonzero(variables.has_law)
        self._paces, self._pace = variables.paces(pace), pace

    def _weights(self, points: Complexes | complex) -> Complexes:
        """What each of the ordinary rows is multiplied by."""
        return np.asarray(self._laws.transforms(points) * self._paces)

    def _with_diagonal(self, matrix: Complexes, value: float) -> Complexes:
        matrix[..., self._rows, self._rows] = value
        return matrix

    @np.errstate(all="ignore")
    def at(self, points: Complexes | complex) -> Complexes:
        value = self._weights(points)[..., None] * self.ordinary.at(points)
        return self._with_diagonal(value, self._pace)

    @np.errstate(all="ignore")
    def slope(self, points: Complexes | complex) -> Complexes:
        own = (self._laws.slopes(points) * self._pace)[..., None] * self.ordinary.at(points)
        slope = own + self._weights(points)[..., None] * self.ordinary.slope(points)
        return self._with_diagonal(slope, 0.0)

    def gradient(self, left: Complexes, right: Mode) -> tuple[Complexes, Complexes]:
        point = right.exponent
        by_state, by_parameters = self.ordinary.gradient(left * self._weights(point), right)
        bodies = self._with_diagonal(self.ordinary.at(point).copy(), 0.0) @ right.vector
        own = self._variables.gradient(self._pace * left * bodies, point, self._parameters)
        return by_state, by_parameters + own[: len(by_parameters)]

    def nonlinear_term(self, *modes: Mode) -> Complexes:
        weights = self._weights(sum(each.exponent for each in modes))
        return np.asarray(weights * self.ordinary.nonlinear_term(*modes))

    def norm(self, vector: Complexes) -> float:
        """Of the model's own variables."""
        return self.ordinary.norm(vector * ~self._laws.has_law)

    @property
    def factors(self) -> Sequence[CharacteristicMatrix]:
        return self.ordinary.factors

    @cached_property
    def rate(self) -> float:
        return max(each.rate for each in self.factors)

    @cached_property
    def memory_time(self) -> float:
        return max(each.memory_time for each in self.factors)

    @cached_property
    def abscissa(self) -> float:  # type: ignore[override]
        return max(each.abscissa for each in self.factors)

    @property
    def cost(self) -> float:
        return self.ordinary.cost

    def trusted(self, roots: Complexes) -> Complexes:
        return self.ordinary.trusted(roots)

    def guesses(self, effort: int) -> Iterator[tuple[Complexes, float]]:
        return chain.from_iterable(each.guesses(effort) for each in self.factors)

    def frequency_bound(self, sigma: float) -> float:
        return max(each.frequency_bound(sigma) for each in self.factors)

    def phase_past_bound(self, point: complex) -> float:
        return sum(each.phase_past_bound(point) for each in self.factors)
