"""The choice of grids for an analysis, which is repeated on better ones until it is accurate.

A survey finds the stationary states across the ranges. The grids are fitted to those, and each axis
is refined until their averages and susceptibilities have settled. The analysis then has its own
results checked on finer grids.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from popc.runtime.abi import DensityLayout, Kind
from popc.runtime.arrays import Complexes, Floats
from popc.runtime.density.equations import Equations
from popc.runtime.density.grids import fitting
from popc.runtime.density.grids.fitting import FINER, ORDER, TooWeakError
from popc.runtime.density.grids.mesh import Grid, Mesh
from popc.runtime.density.grids.profiles import last_harmonics
from popc.runtime.density.inputs import coupled
from popc.runtime.density.steady.errors import Check
from popc.runtime.density.steady.matrix import Setting
from popc.runtime.density.steady.rough import plane_profiles
from popc.runtime.density.steady.stationary import Population, Stationary
from popc.runtime.density.steady.survey import Sample, Survey
from popc.runtime.density.steady.system import DensitySystem, OutgrownError, refuse_lost_in_rounding
from popc.runtime.errors import ArgumentError, ComputationError, collecting_warnings, warn
from popc.runtime.runs.grid_options import Discretisation, GridOptions
from popc.runtime.runs.stages import stage

T = TypeVar("T")
# The rest is by the number of variables. The share of rtol that an axis aims at beforehand, and the
# states that are tried for it.
_AIM, _TRIED = {1: 0.05, 2: 0.5}, {1: 16, 2: 3}
# Rotation is a symmetry of the grid only as far as its last harmonics vanish.
_LAST_HARMONICS = 1e-7
_MOST_REFINEMENTS, _MOST_REFITS = 3, 3


class Discretiser:
    def __init__(
        self,
        layout: DensityLayout,
        options: GridOptions,
        rows: Floats,
        varied: Sequence[int],
        effort: int,
        roots: int = 0,
    ) -> None:
        """`rows` are the parameters that are surveyed, the most typical first. With `roots`, the
        grids and the reduction are made to hold about that many stable ones.
        """
        if layout.timing.is_driven:
            raise ArgumentError(
                "the equations depend on time itself, so there are no stationary densities. "
                "Replace the drive by a parameter."
            )
        fitting.check_names(layout, options)
        self._equations, self._options, self._varied = Equations(layout), options, list(varied)
        self._units, self._roots, self._is_plane = layout.populations, roots, len(varied) > 1
        self.rtol = fitting.tolerance_of(layout, options)
        with stage("searching for stationary densities"):
            self._survey = Survey(self._equations, coupled(rows[0]), effort)
            self._survey.refuse_moving_walls([coupled(each) for each in rows])
            found = (x for row in rows for x in self._survey.states(coupled(row)))
            self._samples = list({id(each): each for each in found}.values())
        if not self._samples:
            raise self._survey.obstacle or ComputationError(
                "none found: the search found no stationary density. Simulate to see where the "
                "state goes, or try other parameters, an initial state near the one that you "
                "expect, or a higher resolution."
            )
        self._fit()

    @stage("choosing the grid")
    def _fit(self) -> None:
        self._fit_stretches()
        if self._survey.dimension > 1:
            populations = self._populations([fitting.scaled(x, 1.3) for x in self._automatic])
            self._samples = [self._seen_on(populations, each) for each in self._samples]
            self._fit_stretches()
        densities = [
            [x.stationary(y.inputs) for x in self._populations(self._automatic)]
            for y in self._tried()
        ]
        self._rate = float(np.nanmedian([max(x.rate for x in each) for each in densities]))
        sizes = np.max(
            [np.abs(x.inputs.values[: len(x.scales)]) + x.scales for x in self._samples], axis=0
        )
        is_harmonic = [
            x and x.kind in (Kind.COSINE, Kind.SINE) for x in self._equations.layout.unknowns
        ]
        self._scales = 2 ** np.round(
            np.log2(np.where(np.array(is_harmonic, dtype=bool) | (sizes == 0), 1.0, sizes))
        )
        self._scales[list(self._equations.layout.plain_phases)] = 1.0
        while True:
            self._gaps = self._probed()
            aims = [_AIM[len(each.variables)] * self.rtol for each in self._units]
            excess = [gaps / aim for gaps, aim in zip(self._gaps, aims, strict=True)]
            if max(x.max() for x in excess) <= 1:
                return
            if not self._refine(excess):
                return self._refuse_if_unresolved()

    def _fit_stretches(self) -> None:
        profiles = [
            [
                [x for y in self._samples if (x := y.profiles[i][axis])]
                for axis in range(len(unit.variables))
            ]
            for i, unit in enumerate(self._units)
        ]
        stretches = fitting.fitted(self._units, self._survey.walls, profiles)
        cells = 64 + 8 * self._roots
        self._automatic = [
            fitting.first_grid(*x, min(cells, 400))
            for x in zip(self._units, stretches, strict=True)
        ]

    def _seen_on(self, populations: Sequence[Population], sample: Sample) -> Sample:
        """With the profiles that these grids give, which are sharper than the survey's."""
        pairs = zip(populations, sample.profiles, strict=True)
        own = [plane_profiles(x.stationary(sample.inputs)) if len(y) > 1 else y for x, y in pairs]
        return sample._replace(profiles=own)

    @property
    def _grids(self) -> list[Grid]:
        pairs = zip(self._units, self._automatic, strict=True)
        return [fitting.overridden(unit, grid, self._options) for unit, grid in pairs]

    def _populations(self, grids: Sequence[Grid], varied: Sequence[int] = ()) -> list[Population]:
        meshes = [Mesh(unit, grid) for unit, grid in zip(self._units, grids, strict=True)]
        dissipations = fitting.dissipations(meshes, [each.inputs for each in self._samples])
        return [Population(*each, varied) for each in zip(meshes, dissipations, strict=True)]

    def _tried(self) -> list[Sample]:
        """The first are those at the ends of the ranges, and the last the latest misfit."""
        most, samples = _TRIED[self._survey.dimension], self._samples
        widths = [
            min((np.ptp(x.core) for y in each.profiles for x in y if x), default=0)
            for each in samples
        ]
        chosen = {
            int(np.argmin(widths)),
            *np.linspace(0, len(samples) - 1, most - 1).round().astype(int).tolist(),
        }
        return [samples[each] for each in sorted(chosen | set(range(min(len(samples), most // 2))))]

    def _probes(self, found: Stationary, like: Stationary) -> Complexes:
        """Some numbers of order one that any analysis rests on."""
        mesh, unit = found.mesh, found.mesh.unit
        numbers = [found.averages / (like.sizes + 1e-300)]
        pairs = zip(
            mesh.marginals(found.masses), like.mesh.marginals(np.abs(like.masses)), strict=True
        )
        for axis, other, (marginal, shares) in zip(mesh.axes, like.mesh.axes, pairs, strict=True):
            centre = shares @ other.nodes / shares.sum()
            width = 2 * shares @ np.abs(other.nodes - centre) + other.widths @ shares
            numbers.append(
                [marginal @ np.tanh((axis.nodes - centre) / width) ** 2 if axis.stretch else 0]
            )
        scales = (
            self._scales[self._equations.sources[list(unit.reads)]]
            / self._scales[list(unit.averages), None]
        )
        for point in (0, 1j * like.rate):
            gains = [each.susceptibility(point) * scales for each in (found, like)]
            numbers.append(gains[0].ravel() / max(1.0, np.abs(gains[1]).max(initial=0)))
        return np.concatenate(numbers)

    def _probed(self) -> list[Floats]:
        """By population and axis: by how much a finer axis changes the probes."""
        grids, samples, found = self._grids, self._tried(), []
        self._worst: tuple[float, int, Floats] = 0.0, 0, samples[0].inputs.parameters
        for index, own in enumerate(self._populations(grids)):
            gaps, given = (
                np.zeros(len(grids[index].cells)),
                fitting.fixed_axes(own.unit, self._options),
            )
            axes = [axis for axis, count in enumerate(given) if count is None]
            finer = (
                fitting.scaled(grids[index], 1 + (FINER - 1) * np.eye(len(gaps))[x]) for x in axes
            )
            meshes = [Mesh(own.unit, each) for each in finer]
            inputs = [each.inputs for each in self._samples]
            others = [Population(x, *fitting.dissipations([x], inputs)) for x in meshes]
            for sample in samples:
                here = own.stationary(sample.inputs)
                probes = self._probes(here, here)
                for axis, other in zip(axes, others, strict=True):
                    gap = np.abs(self._probes(other.stationary(sample.inputs), here) - probes)
                    gap = float(np.nan_to_num(gap, nan=1.0).max())
                    if own.mesh.is_spectral and not axis:
                        tail = last_harmonics(own.mesh.pooled(here.masses)) / _LAST_HARMONICS
                        gap = max(gap, _AIM[1] * self.rtol * tail**0.4)
                    if (
                        axis < len(own.mesh.axes)
                        and len(own.mesh.axes) == 1
                        and grids[index].stretches[0]
                    ):
                        ripple = -own.mesh.pooled(here.masses)[[0, 1, -2, -1]].min()
                        gap = max(gap, 20 * ripple)
                    gaps[axis] = max(gaps[axis], gap)
                    self._worst = max(
                        self._worst, (gap, index, sample.inputs.parameters), key=lambda x: x[0]
                    )
                if gaps.max() < 0.01 or here.rounding.max() > 1e-4 * here.sizes.max():
                    refuse_lost_in_rounding(here, self.rtol)
            found.append(gaps)
        return found

    def _refine(self, excess: Sequence[Floats]) -> bool:
        """By what makes each axis' error that much smaller. False if none can be."""
        before = self._grids
        for index, grid in enumerate(self._automatic):
            shared = (x for x, y in zip(excess, before, strict=True) if y == before[index])
            own = np.max(list(shared), axis=0)
            factors = np.where(
                own > 1, np.clip(1.05 * own ** (1 / ORDER[len(grid.stretches)]), 1.15, 2), 1
            )
            for power in (1, 0.5):
                finer = fitting.scaled(grid, factors**power)
                if fitting.is_affordable(finer):
                    self._automatic[index] = finer
                    break
        return [each.cells for each in before] != [each.cells for each in self._grids]

    def _refuse_if_unresolved(self) -> None:
        gap, index, parameters = self._worst
        if gap > max(self.rtol, 1e-3):
            size = " × ".join(map(str, self._grids[index].cells))
            finding = f"on {size} cells its averages still change by {gap:.1g} of their size"
            raise TooWeakError(self._units[index], finding, parameters)

    def _system(self, grids: Sequence[Grid], further: int) -> DensitySystem:
        tolerance = max(self.rtol * (1e-3 if self._survey.dimension == 1 else 1e-2), 1e-11)
        setting = Setting(
            self._equations, self._scales, self._rate, self._varied, tolerance, further
        )
        populations = self._populations(grids, self._varied)
        return DensitySystem(
            self._survey, setting, populations, self.rtol, list(self._options.domain)
        )

    def solved(
        self, work: Callable[[DensitySystem], T], checked: Callable[[T, Check], tuple[T, float]]
    ) -> tuple[T, Discretisation]:
        """Only the warnings of the last attempt are passed on."""
        refits, errors = 0, [np.inf]
        # Stable roots that no coupling reaches show in a list, and in a branch's growth rate.
        further = (
            2 * self._roots + 8
            if self._roots
            else int(self._survey.dimension == 1 and not self._is_plane)
        )
        while True:
            system = self._system(self._grids, further)
            system.may_outgrow = refits < _MOST_REFITS
            try:
                with collecting_warnings() as warnings:
                    result = work(system)
                    grids = map(fitting.check_grid, self._grids, self._automatic)
                    with stage("estimating the error"):
                        result, error = checked(
                            result, Check(system, self._system(list(grids), further // 2))
                        )
            except OutgrownError as misfit:
                refits += 1
                self._samples.append(misfit.sample)
                self._fit()
                continue
            is_stalled = error > 0.7 * errors[-1] or len(errors) > _MOST_REFINEMENTS
            errors.append(error)
            most = max(each.max() for each in self._gaps)
            excess = [np.where(x >= 0.25 * most, 1.3 * error / self.rtol, 0.0) for x in self._gaps]
            if error <= self.rtol or is_stalled or not self._refine(excess):
                break
        for message in warnings:
            warn(message)
        fitting.warn_if_inaccurate(error, self.rtol, self._options)
        return result, system.discretisation(error)
