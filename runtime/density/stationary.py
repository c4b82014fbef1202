"""One population's stationary density for fixed inputs, and how it answers changes of them.

A change δ e^(λt) of an input moves the masses by (λ − L)⁻¹ B δ, where B is the change of L m. The
averages are C m, so they move by χ(λ) δ with the susceptibility χ(λ) = C (λ − L)⁻¹ B + G. Here G
is how the averaged functions themselves depend on the input.
"""

import copy
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.density.equations import Tables, usual_sizes
from popc.runtime.density.grids.mesh import Mesh
from popc.runtime.density.grids.resolvents import Resolvent
from popc.runtime.density.grids.thresholds import SILENT, SLOW
from popc.runtime.density.inputs import Inputs

T = TypeVar("T")
# The cells, summed over what is kept: of factorised operators, and of stationary states.
_FACTORISED_CELLS, _KEPT_CELLS = 50_000, 8_000_000


class Recent(Generic[T]):
    """The results that were last asked for."""

    def __init__(self, most: int) -> None:
        self._most, self._kept = most, OrderedDict[Hashable, T]()

    def clear(self) -> None:
        self._kept.clear()

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = compute()
            if len(self._kept) > self._most:
                self._kept.popitem(last=False)
        self._kept.move_to_end(key)
        return self._kept[key]


def sizes_of(mesh: Mesh, bodies: Floats, masses: Floats) -> Floats:
    """The mean moduli, to which the errors of averages are relative. One that lies far out in a
    tail cannot be had to many digits, so it counts as a small part of its function.
    """
    own = np.abs(mesh.averages(np.abs(bodies), masses))
    return np.maximum(own, 1e-6 * usual_sizes(bodies)) if len(bodies) else own


class Population:
    """A mesh, with the directions in which derivatives are taken: the values that the population
    reads, and then some parameters.
    """

    def __init__(
        self,
        mesh: Mesh,
        dissipation: Floats | None = None,
        varied: Sequence[int] = (),
        nodes: int = 1,
    ) -> None:
        """With no `dissipation`, each state has its own. It may serve so many `nodes`."""
        self.mesh, self.unit, self._dissipation = mesh, mesh.unit, dissipation
        self.reads = list(mesh.unit.reads)
        self.varied = [each for each in varied if each in mesh.unit.parameters]
        cells = mesh.shape[0] * mesh.size
        most = int(
            np.clip(_FACTORISED_CELLS / (cells * (mesh.size / 8 if mesh.is_spectral else 1)), 3, 40)
        )
        most = max(most, 3 * nodes)
        self.resolvents, self.tables = Recent[Resolvent](most), Recent[Tables](most)
        self._states = Recent[Stationary](max(min(_KEPT_CELLS // cells, 2000), nodes))

    def shared_with(self, mesh: Mesh) -> "Population":
        """For a twin on the same grid, which then takes its states from this one's."""
        twin = copy.copy(self)
        twin.mesh, twin.unit = mesh, mesh.unit
        return twin

    def tables_at(self, inputs: Inputs) -> Tables:
        return Tables.of(self.mesh, inputs, self.varied, self._dissipation)

    def forget(self) -> None:
        """Frees the factorisations, which the states that refer back here would keep alive."""
        self.resolvents.clear()
        self.tables.clear()

    def stationary(self, inputs: Inputs) -> "Stationary":
        read = np.append(inputs.values[self.reads], inputs.parameters[list(self.unit.parameters)])
        found = self._states.get((read + 0.0).tobytes(), lambda: Stationary(self, inputs))
        if found.population is not self:
            found = copy.copy(found)
            found.population, found.mesh = self, self.mesh
        return found


class Stationary:
    """Where a coefficient is not finite, all its numbers are NaN."""

    @np.errstate(all="ignore")
    def __init__(self, population: Population, inputs: Inputs) -> None:
        self.population, self.mesh, self.inputs = population, population.mesh, inputs
        # In the population's caches. With itself as the key, neither would be freed at once.
        self._key = object()
        self._susceptibilities: dict[tuple[complex, bool], Complexes] = {}
        # By the frequency that each reaches.
        self.reductions: dict[float, Any] = {}
        mesh, tables = self.mesh, self.tables
        if np.isfinite(tables.coefficients).all():
            resolvent = self._resolvent(0j)
        else:
            resolvent = Resolvent(lambda rows, _: rows * np.nan, tables.coefficients[0])
        self.masses = masses = resolvent.null_vector()
        self.averages = mesh.averages(tables.bodies, masses).real
        self.sizes = sizes_of(mesh, tables.bodies, masses)
        self.direct = mesh.averages(tables.body_slopes, masses).real.T

        def centred(table: Floats) -> Floats:
            return np.asarray(table - (table * masses).sum(axis=-1, keepdims=True))

        spread = tables.bodies - self.averages[:, None, None]
        # What is averaged may be all but constant, or 0, wherever the mass lies.
        self.deviations = np.abs(mesh.averages(np.abs(spread), masses)) + 1e-6 * self.sizes
        if threshold := mesh.unit.threshold:
            firing = abs(self.averages[threshold.rate])
            self.sizes[threshold.rate] = max(firing, SILENT * self.rate)
            self.deviations[threshold.rate] = firing + SLOW * self.rate
        # What a unit of mass in each cell adds to each average, over all the time that it lasts.
        influence = centred(resolvent(centred(tables.bodies), is_transposed=True).real)
        influence = (influence * mesh.weights[:, None]).reshape(len(influence), -1)
        forcing = self.forcing.reshape(-1, masses.size)
        # The rounding of the averages. It is large where units hop between wells very rarely.
        flows = (resolvent.sizes * np.abs(masses)).ravel()
        self.rounding = 2e-16 * (np.abs(influence) @ flows + 4 * self.sizes)
        slopes = influence @ forcing.T + self.direct
        terms = np.abs(influence) @ np.abs(forcing).T + np.abs(self.direct)
        # What a symmetry makes 0 has to be 0, or a branch would swerve at a branch point.
        self.slopes = np.where(np.abs(slopes) < 1e-12 * terms, 0.0, slopes)

    @property
    def identity(self) -> int:
        """The same for the copies that twins have of it."""
        return id(self._key)

    @property
    def tables(self) -> Tables:
        return self.population.tables.get(self._key, lambda: self.population.tables_at(self.inputs))

    @property
    def forcing(self) -> Floats:
        """B, by direction."""
        return self.mesh.carried(self.tables.coefficient_slopes * self.masses).real

    def _resolvent(self, point: complex) -> Resolvent:
        def factorised() -> Resolvent:
            return self.mesh.resolvent(self.tables.coefficients, self.tables.dissipation, point)

        return self.population.resolvents.get((self._key, point), factorised)

    def solved(self, point: complex, right: Complexes) -> Complexes:
        """(λ − L)⁻¹ · right, where both have no mass."""
        if point.imag < 0:
            return self.solved(point.conjugate(), right.conj()).conj()
        found = self._resolvent(complex(point))(right)
        return np.asarray(found - found.sum(axis=-1, keepdims=True) * self.masses)

    @np.errstate(all="ignore")
    def susceptibility(self, point: complex, is_slope: bool = False) -> Complexes:
        """χ − G, or dχ/dλ, by average and by value that is read."""
        count = len(self.population.reads)
        if not (point or is_slope) or not self.is_defined:
            return np.asarray(self.slopes - self.direct)[:, :count]
        if (point, is_slope) not in self._susceptibilities:
            moves = self.solved(point, self.forcing[:count])
            for each in (False, True):
                found = self.mesh.averages(self.tables.bodies, moves).T
                self._susceptibilities[point, each] = found
                moves = moves if each else -self.solved(point, moves)
        return self._susceptibilities[point, is_slope]

    def error_sources(self) -> list[Floats]:
        """For each variable and cell: about how much it adds to the averages' relative errors.

        That is the flux through the cell, times how rough the influence of mass on the averages is
        there. It is large where units part, as along a threshold, however few they are at a time.
        """
        mesh, tables, found = self.mesh, self.tables, list[Floats]()
        scales = self.deviations[:, None, None] + 1e-300
        bodies = (tables.bodies - self.averages[:, None, None]) / scales
        influence = self._resolvent(1j * self.rate)(bodies, is_transposed=True)
        for index, axis in enumerate(mesh.axes):
            flux = np.abs(tables.coefficients[index] * self.masses)
            sources = flux * mesh.roughness(influence, index).max(axis=0)
            found.append((mesh.marginals(sources)[index] / axis.widths)[: axis.free])
        return found

    @property
    def is_defined(self) -> bool:
        return bool(np.isfinite(self.averages).all())

    @cached_property
    def rate(self) -> float:
        """How fast the slower variable crosses the width of its distribution."""
        mesh, masses, count = self.mesh, np.abs(self.masses), len(self.mesh.axes)
        means = mesh.averages(np.abs(self.tables.coefficients), masses).real
        noises, rates = dict(zip(mesh.unit.diffusion, means[count:], strict=False)), []
        for index, (axis, shares) in enumerate(zip(mesh.axes, mesh.marginals(masses), strict=True)):
            centre = np.average(axis.nodes, weights=shares)
            width = np.average(np.abs(axis.nodes - centre), weights=shares) if axis.stretch else 1
            rates.append(max(means[index] / width, noises.get((index, index), 0) / width**2))
        slowest = min((each for each in rates if each > 1e-6 * max(rates)), default=0.0)
        return float(max(slowest, means[-1] if mesh.unit.has_pole else 0.0))
