"""The characteristic matrix in all unknowns, its derivatives, and the Hopf normal form."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.field.higher_derivatives import Form
from popc.runtime.field.system import FieldSystem
from popc.runtime.spectrum.counting import logarithmic_derivative


class CharacteristicMatrix:
    """Δ(λ) = λM − Σ A_k e^(−λτ_k) at a constant state, with M zero in the algebraic rows."""

    def __init__(self, system: FieldSystem, state: Floats, parameters: Floats) -> None:
        self.system, self.parameters, self.values = system, parameters, state[system.sources]
        self.jacobian = system.jacobian(self.values, parameters)
        self._lags = system.lags(parameters)
        self._null_vectors: dict[complex, tuple[Complexes, Complexes]] = {}

    def at(self, root: complex) -> Complexes:
        delayed = self.jacobian * np.exp(-root * self._lags)
        return np.asarray(root * self.system.mass - delayed @ self.system.gather)

    def slope(self, root: complex) -> Complexes:
        delayed = self.jacobian * (self._lags * np.exp(-root * self._lags))
        return np.asarray(self.system.mass + delayed @ self.system.gather)

    def lifted(self, vector: Complexes, root: complex) -> Complexes:
        """The values of the solution vector · e^(λt), at t = 0."""
        return np.asarray(vector[self.system.sources] * np.exp(-root * self._lags))

    @cached_property
    def second(self) -> Form:
        return self.system.curvature.form("second", self.values, self.parameters)

    def gradient(
        self, left: Complexes, right: Complexes, root: complex
    ) -> tuple[Complexes, Complexes]:
        """Of left · Δ(λ) · right, by the state and by the parameters."""
        system, lifted = self.system, self.lifted(right, root)
        slopes = -self.second.gradient(left, lifted)
        by_values, by_parameters = slopes[: len(lifted)], slopes[len(lifted) :]
        through_delays = (left @ self.jacobian * lifted) @ system.curvature.lag_slopes(
            self.parameters
        )
        return by_values @ system.gather, by_parameters + root * through_delays

    def null_vectors(self, root: complex) -> tuple[Complexes, Complexes]:
        """p and q with pΔ = 0 = Δq, |q| = 1 over the differential variables, and pΔ′q = 1."""
        if root not in self._null_vectors:
            left, _, right = np.linalg.svd(self.at(root))
            p, q = left[:, -1].conj(), right[-1].conj()
            q = q / np.linalg.norm(q[: self.system.differential])
            with np.errstate(all="ignore"):
                self._null_vectors[root] = p / (p @ self.slope(root) @ q), q
        return self._null_vectors[root]

    def solve(self, root: complex, right: Complexes, freedom: int) -> Complexes:
        """Δ(λ)⁻¹ · right, leaving out the `freedom` directions in which Δ is singular."""
        if not freedom:
            with suppress(np.linalg.LinAlgError):
                return np.linalg.solve(self.at(root), right)
        left, values, vectors = np.linalg.svd(self.at(root))
        rank = len(values) - freedom
        with np.errstate(all="ignore"):
            parts = (left[:, :rank].conj() / values[:rank]).T @ right
            return np.asarray(vectors[:rank].conj().T @ parts)


def first_lyapunov(matrix: CharacteristicMatrix, omega: float, freedom: int = 0) -> float:
    """l1 = Re c₁/ω at a simple Hopf point; exactly 0 where it is lost in rounding.

    It is NaN where 0 or 2iω is a root as well, and this normal form does not apply.

    With φ = q e^(iωt), and B and C the second and third derivatives of the rates,
    c₁ = ½ p·[B(φ̄, h₂₀) + 2 B(φ, h₁₁) + C(φ, φ, φ̄)], where h₂₀ = Δ(2iω)⁻¹ B(φ, φ) e^(2iωt) and
    h₁₁ = Δ(0)⁻¹ B(φ, φ̄).
    """
    root, second = 1j * omega, matrix.second
    third = matrix.system.curvature.form("third", matrix.values, matrix.parameters)
    p, q = matrix.null_vectors(root)
    if _is_root(matrix, 2 * root, omega) or (not freedom and _is_root(matrix, 0, omega)):
        return np.nan
    mode = matrix.lifted(q, root)
    doubled = matrix.lifted(matrix.solve(2 * root, second(mode, mode), 0), 2 * root)
    steady = matrix.lifted(matrix.solve(0, second(mode, mode.conj()), freedom), 0)
    with np.errstate(all="ignore"):
        parts = [
            second(mode.conj(), doubled),
            2 * second(mode, steady),
            third(mode, mode, mode.conj()),
        ]
        terms = np.array(parts) * p
    total = float(terms.sum().real)
    return 0.0 if abs(total) <= 1e-12 * np.abs(terms).sum() else total / (2 * omega)


def _is_root(matrix: CharacteristicMatrix, point: complex, omega: float) -> bool:
    """By the length of a Newton step on det Δ, beside the frequency."""
    speed = logarithmic_derivative(matrix.at(point)[None], matrix.slope(point)[None])[0]
    return bool(abs(speed) * omega > 1e9)


def crossing_speeds(matrix: CharacteristicMatrix, omega: float, freedom: int = 0) -> Floats:
    """d Re λ/dp for every parameter, as the equilibrium moves with it."""
    p, q = matrix.null_vectors(1j * omega)
    by_state, by_parameters = matrix.gradient(p, q, 1j * omega)
    moves = matrix.solve(0, matrix.system.sensitivity(matrix.values, matrix.parameters), freedom)
    with np.errstate(all="ignore"):
        return np.asarray(-(by_parameters + by_state @ moves).real)
