"""The linear noise about a stationary density.

With their inputs held still, the units are independent. The covariance of an average of g with an
earlier one of h then has the Laplace transform K = g · (λ − L)⁻¹ (h − E h) m / N, and their
cross-spectrum is K + Kᴴ at λ = iω. That is the noise of Dean and Kawasaki, seen through averages.

For h a train of spikes, the masses h m are those of the units that have just fired. Each spike also
meets itself, which gives the rate r the white floor r/N.

Every unit keeps its spread arguments, so E h is taken among the units that share theirs.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.density.inputs import Inputs
from popc.runtime.density.loop import Loop
from popc.runtime.density.stationary import Stationary
from popc.runtime.density.steady.response import Linearisation
from popc.runtime.density.steady.system import DensitySystem
from popc.runtime.fluctuations.interpolation import Interpolated
from popc.runtime.fluctuations.linear import LinearNoise, Terms, matrix_cost
from popc.runtime.fluctuations.lorentzian import LorentzianPhases

# Relative: how far on either side the derivatives are compared, and by how much they may differ.
_BESIDE, _KINK = 1e-9, 1e-3


class _FreeUnits:
    """Of one density. Its functions are those that the equations read, and then the recorded."""

    def __init__(self, density: Stationary, recorded: Floats) -> None:
        mesh, tables, masses = density.mesh, density.tables, density.masses
        self._density, self._count = density, len(density.population.reads)
        bodies = np.concatenate([tables.bodies, recorded])
        self._bodies = bodies - (bodies * masses).sum(axis=-1, keepdims=True)
        self._floor, sources = np.zeros((len(bodies), len(bodies))), self._bodies * masses
        if threshold := mesh.unit.threshold:
            fired = self._fired()
            sources[threshold.rate] = fired - fired.sum(axis=-1, keepdims=True) * masses
            self._floor[threshold.rate, threshold.rate] = max(density.averages[threshold.rate], 0)
        self._phases = list(self._with_pole(bodies)) if mesh.unit.has_pole else []
        self._right = np.concatenate([density.forcing[: self._count], sources])
        sizes = np.sqrt(np.abs(mesh.averages(self._bodies**2, masses)))
        if threshold:
            sizes[threshold.rate] = density.deviations[threshold.rate]
        self._table = Interpolated(self._solved, density.rate, sizes)
        # Two variables are too costly for the many frequencies at which interpolation pays.
        self.cost = 2e-6 if len(mesh.axes) == 1 else 2e-7 * masses.size**1.5

    def _fired(self) -> Floats:
        """The rate at which each cell gains units that come through the threshold."""
        mesh, tables = self._density.mesh, self._density.tables
        rows = np.repeat(np.arange(mesh.shape[1]), mesh.shape[2]) - mesh.axes[0].free
        fluxes = np.concatenate([tables.coefficients, tables.dissipation]) * self._density.masses
        return np.asarray(mesh.carried(fluxes * (rows < 0)).real * (rows == 0))

    def _with_pole(self, bodies: Floats) -> list[LorentzianPhases]:
        """For each node of the other spread arguments. Where the angle starts does not matter."""
        table = np.concatenate([self._density.tables.coefficients, bodies])
        series = np.fft.rfft(table, norm="forward").swapaxes(0, 1)
        return [LorentzianPhases(x[0], x[2], 2 * x[1], x[3:]) for x in series]

    def _solved(self, omegas: Floats) -> Complexes:
        density, mesh = self._density, self._density.mesh
        moves = (density.solved(1j * omega, self._right) for omega in omegas.tolist())
        table = np.array([mesh.averages(self._bodies, each).T for each in moves], dtype=complex)
        transforms = table[..., self._count :]
        transforms[:] = transforms + transforms.conj().swapaxes(1, 2) + self._floor
        return table

    def at(self, omegas: Floats) -> tuple[Complexes, Complexes]:
        """By frequency and function: the susceptibility to each value that is read, and the
        cross-spectra of one unit.
        """
        gains, spectra = np.split(self._table(omegas), [self._count], axis=-1)
        if self._phases:
            by_node = [each.spectra(omegas) for each in self._phases]
            spectra = np.tensordot(self._density.mesh.weights, by_node, 1)
        return gains, spectra


class _Outputs(Linearisation):
    """How the quantities follow the values, before any recorded average has read another."""

    def __init__(self, loop: Loop, inputs: Inputs, densities: Sequence[Stationary]) -> None:
        super().__init__(loop, inputs, densities, len(inputs.parameters) - 1)
        self.recorded, self.lags = self._bodies, self._lags
        self.slopes = reported = self._reported[:, :-1]
        for _ in range(loop.equations.layout.levels[1]):
            self.slopes = reported + self.slopes @ self._nested[:, :-1]


class DensityNoise(LinearNoise):
    """Its sources are the free fluctuations of each site's averages."""

    def __init__(
        self, system: DensitySystem, state: Floats, parameters: Floats, sizes: dict[str, int]
    ) -> None:
        """`sizes` are those of the populations."""
        self._equations = equations = system.equations
        self._inputs, densities = system.densities(state, parameters)
        inputs, sites = self._inputs, equations.sites
        meshes, masses = [x.mesh for x in densities], [x.masses for x in densities]
        equations.record(meshes, masses, 0.0, inputs.values, inputs.parameters, sites)
        self._loop = system.characteristic(state, parameters).loop
        self._outputs = _Outputs(self._loop, inputs, densities)
        self._measured = system.measured(state, parameters)
        # Nodes in one state share their density, and so their spectra.
        known: dict[tuple[int, bytes], _FreeUnits] = {}
        self._free = []
        for each, recorded in zip(densities, self._outputs.recorded, strict=True):
            if (key := (each.identity, recorded.astype(np.float32).tobytes())) not in known:
                known[key] = _FreeUnits(each, recorded)
            self._free.append(known[key])
        self._sizes = [sizes[each.unit.name] for each in sites]
        self._sources = np.concatenate([np.append(x.averages, x.recorded) for x in sites])
        self._sources = self._sources.astype(np.int64)
        self.delays = np.unique(equations.all_lags(inputs.parameters))
        counted = equations.layout.counted
        self.is_counted = np.array([each.at(None) in counted for each in system.quantities])
        self.width = max(equations.total, len(system.quantities))
        self.cost = matrix_cost(self.width) + sum(each.cost for each in self._free)

    @cached_property
    @np.errstate(all="ignore")
    def _slopes(self) -> Floats:
        """Of the quantities by the values. They are NaN at a kink or a jump."""
        equations, inputs, (values, sizes) = self._equations, self._inputs, self._measured
        own = np.abs(inputs.values)
        own[: equations.size] += self._loop.units
        step = _BESIDE * own * np.cos(1.0 + np.arange(len(own)))
        sides = (inputs._replace(values=inputs.values + each) for each in (step, -step))
        (first, above), (second, below) = (
            equations.linearised(equations.layout.report, x, equations.total) for x in sides
        )
        own = own[: equations.total]
        usual = np.abs(above + below) @ own
        is_smooth = np.abs(above - below) @ own <= _KINK * usual + 1e-6 * sizes
        is_smooth &= np.abs(first - second) <= 1e3 * _BESIDE * (usual + sizes)
        return np.where((is_smooth & np.isfinite(values))[:, None], self._outputs.slopes, np.nan)

    def terms(self, omegas: Floats) -> Terms:
        equations, loop, points = self._equations, self._loop, 1j * omegas
        found = {each: each.at(omegas) for each in dict.fromkeys(self._free)}
        read = np.tile(self._slopes[:, : equations.count] + 0j, (len(omegas), 1, 1))
        sources = np.zeros((len(omegas), *self._sources.shape * 2), dtype=np.complex128)
        susceptibilities, first = [], 0
        for site, free, size in zip(equations.sites, self._free, self._sizes, strict=True):
            (gains, spectra), count = found[free], len(site.averages)
            susceptibilities.append(gains[:, :count])
            read[..., site.reads] += self._slopes[:, site.recorded] @ gains[:, count:]
            own, first = slice(first, first + gains.shape[1]), first + gains.shape[1]
            sources[:, own, own] = spectra / size
        is_read = self._sources == np.arange(equations.size)[:, None]
        read *= np.exp(-points[:, None, None] * self._outputs.lags)
        return Terms(
            loop.value(points, loop.slopes(susceptibilities)),
            is_read * (loop.rate / loop.units)[:, None],
            read @ equations.gather * loop.units,
            self._slopes[:, self._sources] * ~is_read.any(axis=0),
            sources,
        )
