"""The characteristic matrix of linear equations with discrete delays."""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.spectrum import collocation, delay_terms, elimination
from popc.runtime.spectrum.delay_terms import DelayTerms
from popc.runtime.spectrum.matrix import CharacteristicMatrix, Mode, dominated_phase


@cache
def _mass_matrix(size: int, differential: int) -> Floats:
    return np.diag(np.arange(size) < differential).astype(np.float64)


class DelayMatrix(CharacteristicMatrix):
    """Δ(λ) = λM − Σ_k A_k e^(−λτ_k), with τ₀ = 0. M is the identity, but for 0 in algebraic rows.

    The equations are linear and their coefficients fixed. A subclass that linearises others gives
    their `gradient` and `nonlinear_term`.
    """

    def __init__(
        self, delays: Floats, matrices: Floats, algebraic: int = 0, typical_rate: float = 1.0
    ) -> None:
        """The last `algebraic` equations have no derivative on their left."""
        self.delays, self.matrices, self.typical_rate = delays, matrices, typical_rate
        self.differential = matrices.shape[1] - algebraic
        self._mass = _mass_matrix(matrices.shape[1], self.differential)

    def at(self, points: Complexes | complex) -> Complexes:
        column = np.asarray(points)[..., None]
        factors = np.exp(-column * self.delays)
        return np.asarray(column[..., None] * self._mass - self._weighted_sum(factors))

    def slope(self, points: Complexes | complex) -> Complexes:
        factors = self.delays * np.exp(-np.asarray(points)[..., None] * self.delays)
        return self._mass + self._weighted_sum(factors)

    def _weighted_sum(self, factors: Complexes) -> Complexes:
        return np.asarray(np.add.reduce(factors[..., None, None] * self.matrices, axis=-3))

    @cached_property
    def terms(self) -> DelayTerms:
        """Equations with the same roots and M = 1, in which they are sought and counted."""
        return self.explicit_terms()

    def explicit_terms(self) -> DelayTerms:
        """The algebraic variables are solved for, which adds delays up."""
        delays, matrices, n = self.delays, self.matrices, self.differential
        if n == matrices.shape[1]:
            return DelayTerms.of(delays, matrices, self.typical_rate)
        followers = -np.linalg.solve(matrices[0, n:, n:], matrices[:, n:, :n])
        through = (matrices[:, None, :n, n:] @ followers).reshape(-1, n, n)
        sums = np.append(delays, np.add.outer(delays, delays))
        return DelayTerms.of(
            sums, np.concatenate([matrices[:, :n, :n], through]), self.typical_rate
        )

    @cached_property
    def factors(self) -> Sequence[CharacteristicMatrix]:
        blocks = self.terms.blocks
        if len(blocks) == 1:
            return [self]
        return [DelayMatrix(x.delays, x.matrices, typical_rate=x.typical_rate) for x in blocks]

    @property
    def rate(self) -> float:
        return self.terms.rate

    @property
    def memory_time(self) -> float:
        return self.terms.longest_delay

    @property
    def turning_rate(self) -> float:
        return self.memory_time * max(2, int(self.terms.matrices[1:].any(axis=(0, 1)).sum()))

    def all_roots(self) -> Complexes | None:
        return None if self.memory_time else np.linalg.eigvals(self.terms.matrices[0])

    def guesses(self, effort: int) -> Iterator[tuple[Complexes, float]]:
        return collocation.guesses(self.terms, effort)

    def newton(self, guesses: Complexes) -> tuple[Complexes, Floats]:
        return elimination.newton(self.terms, guesses)

    def determinants(self, points: Complexes) -> tuple[Complexes, Complexes]:
        return elimination.determinants(self.terms, points)

    def frequency_bound(self, sigma: float) -> float:
        return delay_terms.frequency_bound(self.terms, sigma)

    def phase_past_bound(self, point: complex) -> float:
        explicit = DelayMatrix(self.terms.delays, self.terms.matrices)
        return dominated_phase(explicit.at(point), point - np.diag(explicit.matrices[0]))

    def norm(self, vector: Complexes) -> float:
        return float(np.linalg.norm(vector[: self.differential]))

    def gradient(self, left: Complexes, right: Mode) -> tuple[Complexes, Complexes]:
        return np.zeros(len(left)), np.zeros(0)

    def nonlinear_term(self, *modes: Mode) -> Complexes:
        return np.zeros(self.matrices.shape[1])
