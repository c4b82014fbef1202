"""A susceptibility as a small linear system, whose roots can be had and counted.

With M = (−L)⁻¹, χ(λ) = C (1 + λM)⁻¹ M B. Arnoldi's method projects M onto the Krylov space of M B
(Grimme 1997, Krylov projection methods for model reduction). The result is exact at λ = 0, and the
space grows until χ has stopped changing up to some frequency. The inner product is Σ u v / m, in
which every Fokker–Planck operator with the stationary masses m is dissipative. Units with a
threshold get their space from `interpolation` instead.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.density.stationary import Stationary
from popc.runtime.density.steady.interpolation import Interpolation
from popc.runtime.errors import ComputationError

_MOST_STATES, _FIRST_BLOCKS = 400, 6
# By the number of variables: the share of the largest mass below which one is only noise.
_LEAST_MASS = {1: 1e-10, 2: 1e-3}
# A grid of at most this many cells is not reduced. It then keeps all its multiple roots.
_FEW_CELLS = 45
# Relative: what is left of a vector that the others span.
_DEPENDENT = 1e-8
# Relative: the residual from which on a mode of the projection is none of the grid's.
_UNSETTLED = 1e-3
# Relative: the change of the coefficients up to which the same frequencies serve.
_NEAR = 0.02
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
    # With a threshold: those at which it is exact.
    frequencies: Sequence[float] = ()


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


def _roots_of_weights(found: Stationary) -> Floats:
    """Those of the inner product."""
    masses = np.abs(found.masses)
    floor = _LEAST_MASS[len(found.mesh.axes)] * masses.max(axis=1, keepdims=True)
    return np.asarray(np.sqrt(found.mesh.weights[:, None] / (masses + floor)).ravel())


class _Arnoldi:
    def __init__(self, found: Stationary, starts: Floats) -> None:
        masses, self._roots = found.masses, _roots_of_weights(found)
        self._found, self._shape = found, masses.shape
        most = min(_MOST_STATES, masses.size) + 2 * len(starts)
        # The vectors are kept times those roots, so that they are orthonormal as they stand.
        self._basis, self._count, self.size = np.empty((most, masses.size)), 0, 0
        self._projected = np.zeros((most, most))
        self._starts = self._added(starts)

    def _added(self, vectors: Floats) -> Floats:
        """Their coordinates, as columns."""
        columns = np.zeros((len(self._basis), len(vectors)))
        for index, vector in enumerate(vectors.reshape(len(vectors), -1) * self._roots):
            basis, length = self._basis[: self._count], np.sqrt(vector @ vector)
            for _ in range(2):
                parts = basis @ vector
                vector = vector - parts @ basis
                columns[: self._count, index] += parts
            rest = np.sqrt(vector @ vector)
            if rest > _DEPENDENT * length and self._count < len(self._basis):
                self._basis[self._count], columns[self._count, index] = vector / rest, rest
                self._count += 1
        return columns

    @property
    def is_exhausted(self) -> bool:
        return self.size == self._count

    def grow(self, blocks: int) -> None:
        """A whole block at a time, which keeps the symmetries of its starts."""
        for _ in range(blocks):
            if self.is_exhausted or self.size >= _MOST_STATES:
                return
            first, self.size = self.size, self._count
            block = (self._basis[first : self.size] / self._roots).reshape(-1, *self._shape)
            self._projected[:, first : self.size] = self._added(self._found.solved(0, block).real)

    def remainder(self) -> Floats:
        """The rows of the projected M that lie outside the space."""
        return self._projected[self.size : self._count, : self.size]

    def system(self, bodies: Floats) -> tuple[Floats, Floats, Floats]:
        rows = (bodies * self._found.mesh.weights[:, None]).reshape(len(bodies), -1) / self._roots
        size = self.size
        return self._projected[:size, :size], self._starts[:size], rows @ self._basis[:size].T


class Reducer:
    """For the states of one population, which mostly come in the order of a branch.

    With `further` blocks more, a reduction also has the slowest modes that the averages do not
    take part in.
    """

    def __init__(self, rtol: float, further: int) -> None:
        self._rtol, self._further = rtol, further
        self._last: tuple[float, list[Floats], Reduced] | None = None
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
        accuracy = top, self._rtol, self._further
        if self._last and self._last[0] == top:
            pairs, last = list(zip(tables, self._last[1], strict=True)), self._last[2]
            if all(_is_alike(x, y, found.masses, 1e-13) for x, y in pairs):
                return last
            near = pairs[: len(found.tables.coefficients)]
            if last.frequencies and all(_is_alike(x, y, found.masses, _NEAR) for x, y in near):
                return _reduce(found, forcing, *accuracy, last.frequencies)
        self._last = top, tables, _reduce(found, forcing, *accuracy)
        return self._last[2]


def _is_alike(table: Floats, other: Floats, masses: Floats, share: float) -> bool:
    """To within a share of its values where the mass is. Far out they may be huge."""
    usual = np.abs(table * masses).sum(axis=-1, keepdims=True)
    return bool((np.abs(table - other) <= share * (np.abs(table) + usual)).all())


def _reduce(
    found: Stationary,
    forcing: Floats,
    top: float,
    rtol: float,
    further: int,
    frequencies: Sequence[float] = (),
) -> Reduced:
    """`frequencies` are those that a state nearby has been made exact at."""
    mesh, masses, reads = found.mesh, found.masses, len(forcing)
    tolerance, bodies = max(_TOLERANCE * rtol, 1e-11), found.tables.bodies
    if masses.size <= _FEW_CELLS and mesh.is_spectral and not mesh.unit.spreads:
        # Differences between neighbouring cells, made orthonormal, span all that has no mass.
        basis = np.linalg.qr(np.diff(np.eye(masses.size), axis=1)).Q.T
        memory = basis @ found.solved(0, basis[:, None]).real[:, 0].T
        inputs, outputs = memory @ basis @ forcing[:, 0].T, bodies[:, 0] @ basis.T
        return _stable(memory, inputs, outputs, memory[:0], 0.0, False)
    # A firing rate takes part in every mode.
    if (further and not (mesh.unit.spreads or mesh.unit.threshold)) or not forcing.any():
        bodies = np.concatenate([bodies, _further_functions(found)])
        extra = bodies[len(found.averages) :] * masses
        forcing = np.concatenate([forcing, extra - extra.sum(axis=-1, keepdims=True) * masses])
    bodies = bodies - (bodies * masses).sum(axis=-1, keepdims=True)
    space: _Arnoldi | Interpolation
    if mesh.unit.threshold:
        space = Interpolation(found, forcing, bodies, _roots_of_weights(found))
        space.expand(further // 2)
        for omega in frequencies:
            space.match(omega)
        if (
            not frequencies
            and space.grow(top, max(tolerance, 1e-9), _MOST_STATES) > 1e3 * tolerance
        ):
            raise _too_many_modes(found)
        (memory, inputs, outputs), frequencies = space.system(), space.frequencies
    else:
        space = _expanded(found, forcing, bodies, top, tolerance)
        space.grow(further)
        memory, inputs, outputs = space.system(bodies)
    inputs, outputs = inputs[:, :reads], outputs[: len(found.averages)]
    sizes = np.outer(found.deviations, np.linalg.norm(inputs, axis=0))
    negligible = rtol * _NEGLIGIBLE[len(mesh.axes)] * sizes
    is_real = len(mesh.axes) == 1 and not (mesh.is_spectral or mesh.unit.threshold)
    reduced = _stable(memory, inputs, outputs, space.remainder(), negligible, is_real)
    return reduced._replace(frequencies=frequencies)


def _too_many_modes(found: Stationary) -> ComputationError:
    unit = found.mesh.unit
    better = "a run of the exact system" if unit.threshold else "--system moments"
    return ComputationError(
        f"the density of {unit.name} has too many weakly damped modes for its roots to be found. "
        f"That comes of weak noise, for which {better} is the better tool."
    )


def _expanded(
    found: Stationary, forcing: Floats, bodies: Floats, top: float, tolerance: float
) -> _Arnoldi:
    space, before, change = _Arnoldi(found, found.solved(0, forcing).real), None, np.inf
    points = 1j * top * np.array([0.0, 0.06, 0.15, 0.3, 0.45, 0.6, 0.8, 1.0])[:, None, None]
    space.grow(_FIRST_BLOCKS)
    while change > tolerance and not space.is_exhausted and space.size < _MOST_STATES:
        memory, inputs, outputs = space.system(bodies)
        values = outputs @ np.linalg.solve(np.eye(space.size) + points * memory, inputs[None])
        sizes = np.outer(np.linalg.norm(outputs, axis=1), np.linalg.norm(inputs, axis=0))
        sizes = np.abs(values).max(axis=0) + 1e-3 * sizes + 1e-300
        change = np.inf if before is None else (np.abs(values - before) / sizes).max(initial=0)
        before = values
        space.grow(0 if change <= tolerance else 3 + space.size // (6 * len(forcing)))
    if change > 1e3 * tolerance and not space.is_exhausted:
        raise _too_many_modes(found)
    return space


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
