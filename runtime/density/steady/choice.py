"""The choice of grids for an analysis, which is repeated on better ones until it is accurate.

A survey finds the stationary states across the ranges. The grids are fitted to those, and each axis
is refined until their averages and susceptibilities have settled. The analysis then has its own
results checked on finer grids.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.density.equations import Equations
from popc.runtime.density.grids import fitting
from popc.runtime.density.grids.fitting import ORDER, TooWeakError
from popc.runtime.density.grids.mesh import Grid, Mesh
from popc.runtime.density.inputs import coupled
from popc.runtime.density.rough.excursions import with_excursions
from popc.runtime.density.rough.plane import plane_profiles
from popc.runtime.density.stationary import Population
from popc.runtime.density.steady.errors import Check
from popc.runtime.density.steady.matrix import Setting
from popc.runtime.density.steady.misfits import OutgrownError
from popc.runtime.density.steady.probes import AIM, Gaps, gaps_of, hardest
from popc.runtime.density.steady.reduction import Reducer
from popc.runtime.density.steady.survey import Sample, Survey
from popc.runtime.density.steady.system import DensitySystem
from popc.runtime.errors import ArgumentError, NoneFoundError, collecting_warnings, warn
from popc.runtime.runs.grid_options import Discretisation, GridOptions
from popc.runtime.runs.stages import stage

T = TypeVar("T")
# From the equations, the most typical parameters and the effort.
Surveyor = Callable[[Equations, Floats, int], Survey]
_MOST_REFINEMENTS, _MOST_REFITS = 3, 3


class Discretiser:
    def __init__(
        self,
        equations: Equations,
        options: GridOptions,
        rows: Floats,
        varied: Sequence[int],
        effort: int,
        roots: int = 0,
        survey: Surveyor = Survey,
    ) -> None:
        """`rows` are the parameters that are surveyed, the most typical first. With `roots`, the
        grids and the reduction are made to hold about that many stable ones.
        """
        layout = equations.layout
        if layout.timing.is_driven:
            raise ArgumentError(
                "the equations depend on time itself, so there are no stationary densities. "
                "Replace the drive by a parameter."
            )
        fitting.check_names(layout, options)
        self._equations, self._options, self._varied = equations, options, list(varied)
        self._units, self._roots, self._is_plane = layout.populations, roots, len(varied) > 1
        self._in_use: list[Population] = []
        self.rtol = fitting.tolerance_of(layout, options)
        with stage("searching for stationary densities"):
            self._survey = survey(self._equations, coupled(rows[0]), effort)
            self._survey.refuse_moving_walls([coupled(each) for each in rows])
            found = (x for row in rows for x in self._survey.states(coupled(row)))
            self._samples = list({id(each): each for each in found}.values())
        if not self._samples:
            raise self._survey.obstacle or NoneFoundError(
                "none found: the search found no stationary density. Simulate to see where the "
                "state goes, or try other parameters, an initial state near the one that you "
                "expect, or a higher resolution."
            )
        self._fit()

    @stage("choosing the grid")
    def _fit(self) -> None:
        self._fit_stretches()
        if self._survey.dimension > 1:
            self._look_closer()
        self._scales = self._typical_sizes()
        while True:
            self._gaps = [self._probed(*each) for each in enumerate(self._grids)]
            aims = (AIM[len(each.variables)] * self.rtol for each in self._units)
            excess = [gaps.by_axis / aim for gaps, aim in zip(self._gaps, aims, strict=True)]
            if max(each.max() for each in excess) <= 1:
                break
            if not self._refine(excess):
                self._refuse_if_unresolved()
                break
        self._rate = self._typical_rate()

    def _typical_rate(self) -> float:
        populations = self._populations(self._grids)
        samples = hardest(self._samples, self._survey.dimension)
        sites = (zip(populations, self._equations.locals(x.inputs), strict=True) for x in samples)
        rates = [max(x.stationary(inputs).rate for x, inputs in each) for each in sites]
        return float(np.nanmedian(rates))

    def _typical_sizes(self) -> Floats:
        """Of the unknowns. They are powers of 2, and 1 for angles and their harmonics."""
        layout, size = self._equations.layout, self._equations.size
        sizes = np.max([np.abs(x.inputs.values[:size]) + x.scales for x in self._samples], axis=0)
        sizes[sizes == 0] = 1.0
        sizes[[*layout.plain_phases, *(x for y in self._equations.order_parameters for x in y)]] = 1
        return np.asarray(2 ** np.round(np.log2(sizes)))

    def _fit_stretches(self) -> None:
        sites_of = self._equations.sites_of
        profiles = [
            [
                [x for y in self._samples for z in sites_of(i) if (x := y.profiles[z][axis])]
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

    def _look_closer(self) -> None:
        """Two variables get sharper profiles than the survey's, with the sources of their errors.

        Where excursions have widened a support, that is done once more on the wider grid.
        """
        for is_first in (True, False):
            populations = self._populations([fitting.scaled(x, 1.3) for x in self._automatic])
            seen = [self._seen_on(populations, each, is_first) for each in self._samples]
            self._samples = [sample for sample, _ in seen]
            self._fit_stretches()
            if not any(has_excursions for _, has_excursions in seen):
                return

    def _seen_on(
        self, populations: Sequence[Population], sample: Sample, is_first: bool
    ) -> tuple[Sample, bool]:
        profiles, has_excursions = list(sample.profiles), False
        for index, each in enumerate(populations):
            if len(each.mesh.axes) == 1:
                continue
            inputs = self._equations.sites[index].local(sample.inputs)
            found, before = each.stationary(inputs), profiles[index]
            triples = zip(plane_profiles(found), found.error_sources(), before, strict=True)
            own = [
                x and z and replace(x, errors=y, support=(x if is_first else z).support)
                for x, y, z in triples
            ]
            profiles[index] = with_excursions(each.mesh, found.masses, inputs, own)
            has_excursions |= profiles[index] is not own
        return sample._replace(profiles=profiles), has_excursions

    @property
    def _grids(self) -> list[Grid]:
        pairs = zip(self._units, self._automatic, strict=True)
        return [fitting.overridden(unit, grid, self._options) for unit, grid in pairs]

    def _populations(self, grids: Sequence[Grid], varied: Sequence[int] = ()) -> list[Population]:
        """By site. The nodes of a network share one."""
        meshes = [Mesh(unit, grid) for unit, grid in zip(self._units, grids, strict=True)]
        dissipations = fitting.dissipations(
            meshes, [[x.inputs for x in self._seen_by(i)] for i in range(len(meshes))]
        )
        for each in self._in_use:
            each.forget()
        self._in_use = []
        for index, (mesh, dissipation) in enumerate(zip(meshes, dissipations, strict=True)):
            twin = mesh.unit.twin
            is_shared = twin < index and grids[twin] == mesh.grid
            self._in_use.append(
                self._in_use[twin].shared_with(mesh)
                if is_shared
                else Population(mesh, dissipation, varied, len(self._equations.sites_of(index)))
            )
        return [self._in_use[each.population] for each in self._equations.sites]

    def _seen_by(self, population: int) -> list[Sample]:
        """The samples in its own terms. On a network, each node that differs gives one."""
        equations = self._equations
        if not equations.layout.nodes:
            return self._samples
        found: dict[int, Sample] = {}
        for each in self._samples:
            inputs = equations.locals(each.inputs)
            for site in equations.sites_of(population):
                own = each._replace(inputs=inputs[site], profiles=[each.profiles[site]])
                found.setdefault(id(own.inputs), own)
        return list(found.values())

    def _probed(self, population: int, grid: Grid) -> Gaps:
        unit, batch = self._units[population], self._equations.batches[population]
        given = fitting.fixed_axes(unit, self._options)
        axes = [axis for axis, count in enumerate(given) if count is None]
        read = self._scales[self._equations.sources[batch.reads]]
        scales = read[..., None, :] / self._scales[batch.averages][..., None]
        scales = scales.max(axis=0) if scales.ndim > 2 else scales
        return gaps_of(unit, grid, axes, self._seen_by(population), scales, self.rtol)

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
        for unit, grid, gaps in zip(self._units, self._grids, self._gaps, strict=True):
            if (gap := gaps.by_axis.max()) > max(self.rtol, 1e-3):
                size = " × ".join(map(str, grid.cells))
                finding = f"on {size} cells its averages still change by {gap:.1g} of their size"
                raise TooWeakError(unit, finding, gaps.parameters)

    def _system(self, grids: Sequence[Grid], further: int) -> DensitySystem:
        # In a plane the roots only start the curves, and those of firing rates are dear.
        is_rough = self._is_plane and self._equations.layout.firing_rates
        reducers = [
            Reducer(max(self.rtol, 1e-3 * bool(is_rough)), further) for _ in self._equations.sites
        ]
        setting = Setting(
            self._equations, self._scales, self._rate, self._varied, self.rtol, further, reducers
        )
        populations = self._populations(grids, self._varied)
        return DensitySystem(self._survey, setting, populations, self.rtol, self._options)

    def solved(
        self, work: Callable[[DensitySystem], T], checked: Callable[[T, Check], tuple[T, float]]
    ) -> tuple[T, Discretisation]:
        """Only the warnings of the last attempt are passed on."""
        refits, failures, errors = 0, 0, [np.inf]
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
                    finer = map(fitting.check_grid, self._grids, self._automatic)
                    grids = map(fitting.short_of_limits, finer, self._grids)
                    with stage("estimating the error"):
                        result, error = checked(
                            result, Check(system, self._system(list(grids), further // 2))
                        )
            except OutgrownError as misfit:
                refits += 1
                self._samples.append(misfit.sample)
                self._fit()
                continue
            errors.append(error)
            # The probes point to an axis. Where that is not enough, all axes are refined.
            failures += error > 0.7 * errors[-2]
            is_stalled = failures > 1 or len(errors) > 1 + _MOST_REFINEMENTS
            gaps = [each.by_axis for each in self._gaps]
            least = 0.25 * max(each.max() for each in gaps) * (len(errors) == 2)
            excess = [np.where(each >= least, 1.3 * error / self.rtol, 0.0) for each in gaps]
            if error <= self.rtol or is_stalled or not self._refine(excess):
                break
        for message in warnings:
            warn(message)
        fitting.warn_if_inaccurate(error, self.rtol, self._options)
        return result, system.discretisation(error)
