"""The normal form at a Hopf point, and the speed at which its roots cross."""

from contextlib import suppress

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.spectrum.matrix import CharacteristicMatrix, Mode, logarithmic_derivative


def first_lyapunov(matrix: CharacteristicMatrix, omega: float, freedom: int = 0) -> float:
    """l1 = Re c₁/ω at a simple Hopf point; exactly 0 where it is lost in rounding.

    It is NaN where 0 or 2iω is a root as well, and this normal form does not apply.

    With φ = q e^(iωt), and B and C the second and third derivatives of the rates,
    c₁ = ½ p·[B(φ̄, h₂₀) + 2 B(φ, h₁₁) + C(φ, φ, φ̄)], where h₂₀ = Δ(2iω)⁻¹ B(φ, φ) e^(2iωt) and
    h₁₁ = Δ(0)⁻¹ B(φ, φ̄).
    """
    root, term = 1j * omega, matrix.nonlinear_term
    p, q = matrix.null_vectors(root)
    if _is_root(matrix, 2 * root, omega) or (not freedom and _is_root(matrix, 0, omega)):
        return np.nan
    mode, conjugate = Mode(q, root), Mode(q.conj(), -root)
    doubled = Mode(_solve(matrix, 2 * root, term(mode, mode), 0), 2 * root)
    steady = Mode(_solve(matrix, 0, term(mode, conjugate), freedom), 0)
    with np.errstate(all="ignore"):
        parts = [term(conjugate, doubled), 2 * term(mode, steady), term(mode, mode, conjugate)]
        terms = np.array(parts) * p
    total = float(terms.sum().real)
    return 0.0 if abs(total) <= 1e-12 * np.abs(terms).sum() else total / (2 * omega)


@np.errstate(all="ignore")
def _is_root(matrix: CharacteristicMatrix, point: complex, omega: float) -> bool:
    """By the length of a Newton step on det Δ, beside the frequency."""
    speed = logarithmic_derivative(matrix.at(point)[None], matrix.slope(point)[None])[0]
    return bool(abs(speed) * omega > 1e9)


def crossing_speeds(
    matrix: CharacteristicMatrix, omega: float, slopes: Floats, freedom: int = 0
) -> Floats:
    """d Re λ/dp for every parameter, as the equilibrium moves with it.

    `slopes` are the derivatives of the equilibrium's equations by the parameters.
    """
    p, q = matrix.null_vectors(1j * omega)
    by_state, by_parameters = matrix.gradient(p, Mode(q, 1j * omega))
    moves = _solve(matrix, 0, slopes, freedom)
    with np.errstate(all="ignore"):
        return np.asarray(-(by_parameters + by_state @ moves).real)


def _solve(
    matrix: CharacteristicMatrix, point: complex, right: Complexes, freedom: int
) -> Complexes:
    """Δ(λ)⁻¹ · right, leaving out the `freedom` directions in which Δ is singular."""
    if not freedom:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.solve(matrix.at(point), right)
    left, values, vectors = np.linalg.svd(matrix.at(point))
    rank = len(values) - freedom
    with np.errstate(all="ignore"):
        parts = (left[:, :rank].conj() / values[:rank]).T @ right
        return np.asarray(vectors[:rank].conj().T @ parts)
