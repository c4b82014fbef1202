"""A mean field near an equilibrium: u′ = Σ_k A_k u(t − τ_k), with Δ(λ) = λ − Σ_k A_k e^(−λτ_k)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.errors import ComputationError
from popc.runtime.field.system import FieldSystem


@dataclass(frozen=True, eq=False)
class Linearisation:
    # The first is 0. The others are positive and distinct, and have matrices that are not 0.
    delays: Floats
    matrices: Floats

    @staticmethod
    def of(delays: Floats, matrices: Floats) -> "Linearisation":
        total = {0.0: np.zeros_like(matrices[0])}
        for delay, matrix in zip(delays.tolist(), matrices, strict=True):
            total[delay] = total.get(delay, 0) + matrix
        kept = [delay for delay, matrix in total.items() if delay == 0 or matrix.any()]
        return Linearisation(np.array(kept), np.array([total[delay] for delay in kept]))

    @property
    def size(self) -> int:
        return int(self.matrices.shape[1])

    @cached_property
    def longest_delay(self) -> float:
        return float(self.delays.max())

    def at(self, roots: Complexes) -> tuple[Complexes, Complexes]:
        """Δ and its derivative at each of some points."""
        shape = (*roots.shape, self.size, self.size)
        flat, identity = self.matrices.reshape(len(self.delays), -1), np.eye(self.size)
        factors = np.exp(-roots[..., None] * self.delays)
        value = roots[..., None, None] * identity - (factors @ flat).reshape(shape)
        return value, identity + ((factors * self.delays) @ flat).reshape(shape)

    @cached_property
    def blocks(self) -> list["Linearisation"]:
        """The strongly connected parts, whose determinants multiply to the whole one.

        Identical populations that are not coupled both ways have multiple roots, but their parts
        do not.
        """
        reach = self.matrices.any(axis=0) | np.eye(self.size, dtype=bool)
        for _ in range(self.size.bit_length()):
            reach = (reach.astype(np.float64) @ reach) > 0
        leaders = (reach & reach.T).argmax(axis=1)
        if not leaders.any():
            return [self]
        groups = [np.flatnonzero(leaders == leader) for leader in sorted(set(leaders.tolist()))]
        return [Linearisation.of(self.delays, self.matrices[:, g[:, None], g]) for g in groups]

    @cached_property
    def rate(self) -> float:
        """The order of magnitude of the fastest motion, which sets what counts as 0."""
        radius = np.abs(np.linalg.eigvals(np.abs(self.matrices).sum(axis=0))).max()
        return max(float(radius), 1e-3 / (self.longest_delay or 1.0))


def delay_matrices(system: FieldSystem, jacobian: Floats, delay_count: int) -> Floats:
    """The Jacobian by the values, as one matrix for the present and one for each delay."""
    matrices = np.zeros((*jacobian.shape[:-2], 1 + delay_count, system.size, system.size))
    matrices[..., 0, :, :] = jacobian[..., : system.size]
    for tap, (unknown, delay) in enumerate(system.layout["taps"]):
        matrices[..., 1 + delay, :, unknown] = jacobian[..., system.size + tap]
    return matrices


def linearise(system: FieldSystem, state: Floats, parameters: Floats) -> Linearisation:
    """In the differential variables. The algebraic ones are solved for, which adds delays up."""
    delays = np.append(0.0, system.delays(parameters))
    jacobian = system.jacobian(state[system.sources], parameters)
    if not np.isfinite(jacobian).all():
        raise ComputationError(
            "the equations have no derivative at this equilibrium, so it has no characteristic "
            "roots. Move a parameter slightly."
        )
    matrices, n = delay_matrices(system, jacobian, len(delays) - 1), system.differential
    if len(system.conserved):
        # Every matrix maps into the plane of fixed totals, which has all roots but their zeros.
        plane = np.linalg.svd(system.conserved)[2][len(system.conserved) :]
        return Linearisation.of(delays, plane @ matrices @ plane.T)
    if n == system.size:
        return Linearisation.of(delays, matrices)
    try:
        followers = -np.linalg.solve(matrices[0, n:, n:], matrices[:, n:, :n])
    except np.linalg.LinAlgError:
        raise ComputationError(
            "the held variables do not relax at this equilibrium. Use the moments system."
        ) from None
    through = (matrices[:, None, :n, n:] @ followers).reshape(-1, n, n)
    sums = np.add.outer(delays, delays).ravel()
    return Linearisation.of(np.append(delays, sums), np.concatenate([matrices[:, :n, :n], through]))
