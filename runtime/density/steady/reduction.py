"""A susceptibility as a small linear system, whose roots can be had and counted.

With M = (−L)⁻¹, χ(λ) = C (1 + λM)⁻¹ M B. The small system is M projected onto a space that holds
M B, so it is exact at λ = 0. The space grows until χ has stopped changing up to some frequency.
"""

from typing import NamedTuple, cast

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.density.stationary import Stationary
from popc.runtime.density.steady.expansion import expanded
from popc.runtime.density.steady.interpolation import Interpolator
from popc.runtime.density.steady.projection import are_alike

# A grid of at most this many cells is not reduced. It then keeps all its multiple roots.
_FEW_CELLS = 45
# Relative: the residual from which on a mode of the projection is none of the grid's.
_UNSETTLED = 1e-3
# Relative to rtol: the error of χ, and by the number of variables the part of χ that such a
# mode may carry.
_TOLERANCE, _NEGLIGIBLE = 1e-2, {1: 0.1, 2: 1e-3}


class Reduced(NamedTuple):
    """H z′ = −z + inputs · δv, and the averages move by outputs · z."""

    memory: Floats
    inputs: Floats
    outputs: Floats
    # χ(λ) = Σ residue / (λ − pole), with residues by pole, average and value.
    poles: Complexes
    residues: Complexes
    # The poles that stand for many of the grid's, and move erratically.
    unsettled: Complexes


def _further_functions(found: Stationary) -> list[Floats]:
    """Some whose averages move in the slow modes that no coupling excites."""
    mesh, parts = found.mesh, []
    marginals = mesh.marginals(np.abs(found.masses))
    for axis, x, shares in zip(mesh.axes, mesh.x, marginals, strict=False):
        if axis.stretch:
            centre = shares @ axis.nodes / shares.sum()
            z = np.tanh((x - centre) / (4 * shares @ np.abs(axis.nodes - centre) + 1e-300))
            parts.append([z + 2 * z * z])
        else:
            parts.append([sum(wave(k * x) / k for k in range(1, 6)) for wave in (np.cos, np.sin)])
    functions = parts[0] if len(parts) == 1 else [(1 + parts[0][0]) * (1 + parts[1][0])]
    return list(mesh.table(functions).real)


class Reducer:
    """For the states of one population, which mostly come in the order of a branch.

    With `further` blocks more, a reduction also has the slowest modes that the averages do not
    take part in.
    """

    def __init__(self, rtol: float, further: int) -> None:
        self._rtol, self._further = rtol, further
        self._last: tuple[float, list[Floats], Reduced] | None = None
        self._interpolated = Interpolator()
        # The frequency that the last state needed, which the next one is likely to need too.
        self.needed = 0.0

    def __call__(self, found: Stationary, top: float) -> Reduced:
        """Accurate up to the frequency `top`."""
        if top not in found.reductions:
            forcing = found.forcing[: len(found.population.reads)]
            sizes = np.abs(forcing).max(axis=(1, 2))
            sizes[sizes == 0] = 1.0
            own = self._of_unit_forcing(found, forcing / sizes[:, None, None], top)
            found.reductions[top] = own._replace(
                inputs=own.inputs * sizes, residues=own.residues * sizes
            )
        return cast(Reduced, found.reductions[top])

    def _of_unit_forcing(self, found: Stationary, forcing: Floats, top: float) -> Reduced:
        """Along a symmetric branch, the strength of a coupling changes only the size of B."""
        tables = [*found.tables.coefficients, *found.tables.bodies, *forcing]
        if self._last and self._last[0] == top and are_alike(tables, self._last[1], found, 1e-13):
            return self._last[2]
        self._last = top, tables, self._reduced(found, forcing, top)
        return self._last[2]

    def _reduced(self, found: Stationary, forcing: Floats, top: float) -> Reduced:
        mesh, masses, reads, bodies = found.mesh, found.masses, len(forcing), found.tables.bodies
        if masses.size <= _FEW_CELLS and mesh.is_spectral and not mesh.unit.spreads:
            # Differences between neighbouring cells, made orthonormal, span all that has no mass.
            basis = np.linalg.qr(np.diff(np.eye(masses.size), axis=1)).Q.T
            memory = basis @ found.solved(0, basis[:, None]).real[:, 0].T
            inputs, outputs = memory @ basis @ forcing[:, 0].T, bodies[:, 0] @ basis.T
            return _stable(memory, inputs, outputs, memory[:0], 0.0, False)
        # A firing rate takes part in every mode.
        if (self._further and not (mesh.unit.spreads or mesh.unit.threshold)) or not forcing.any():
            bodies = np.concatenate([bodies, _further_functions(found)])
            extra = bodies[len(found.averages) :] * masses
            forcing = np.concatenate([forcing, extra - extra.sum(axis=-1, keepdims=True) * masses])
        bodies = bodies - (bodies * masses).sum(axis=-1, keepdims=True)
        tolerance = max(_TOLERANCE * self._rtol, 1e-11)
        project = self._interpolated if mesh.unit.threshold else expanded
        memory, inputs, outputs, remainder = project(
            found, forcing, bodies, top, tolerance, self._further
        )
        inputs, outputs = inputs[:, :reads], outputs[: len(found.averages)]
        sizes = np.outer(found.deviations, np.linalg.norm(inputs, axis=0))
        negligible = self._rtol * _NEGLIGIBLE[len(mesh.axes)] * sizes
        is_real = len(mesh.axes) == 1 and not (mesh.is_spectral or mesh.unit.threshold)
        return _stable(memory, inputs, outputs, remainder, negligible, is_real)


def _stable(
    memory: Floats,
    inputs: Floats,
    outputs: Floats,
    remainder: Floats,
    negligible: Floats | float,
    is_real: bool,
) -> Reduced:
    """The projection has modes of its own, which would pass for roots. Those whose part in χ is
    `negligible` are made fast. L has no unstable mode, so any such is reflected. On a line with no
    reset all its modes are real, which `is_real` says.
    """
    times, vectors = np.linalg.eig(memory)
    inverse = np.linalg.inv(vectors)
    parts = np.einsum("kj,jd->jkd", outputs @ vectors, inverse @ inputs)
    is_unsettled = np.linalg.norm(remainder @ vectors, axis=0) > _UNSETTLED * np.abs(times)
    is_own = is_unsettled | (times.real <= 0) | (is_real & (times.imag != 0))
    is_own &= (np.abs(parts) <= negligible).all(axis=(1, 2))
    real = np.maximum(np.abs(times.real), 1e-12 * np.abs(times).max(initial=0))
    moved = np.where(is_own, 0.02 * (np.abs(times) + 1j * times.imag), real + 1j * times.imag)
    memory = memory + (vectors * (moved - times) @ inverse).real
    poles, residues = -1 / moved, parts / moved[:, None, None]
    return Reduced(memory, inputs, outputs, poles, residues, poles[is_unsettled])
