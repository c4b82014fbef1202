"""The stationary states of a density system, roughly, before one grid holds them all."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import UnitLayout
from popc.runtime.arrays import Floats
from popc.runtime.density.equations import Equations
from popc.runtime.density.grids.fitting import TooWeakError
from popc.runtime.density.grids.profiles import Profile
from popc.runtime.density.grids.thresholds import refuse_unfit_ranges
from popc.runtime.density.grids.walls import common_walls, find_walls, generic, warn_of_other_side
from popc.runtime.density.inputs import Inputs
from popc.runtime.density.network.equations import NetworkEquations
from popc.runtime.density.network.start import start_of
from popc.runtime.density.rough.outcome import NoDensityError, Rough
from popc.runtime.density.rough.settling import Settling
from popc.runtime.density.stationary import Stationary
from popc.runtime.density.steady.node_search import search_network
from popc.runtime.density.steady.search import Conditions, Search
from popc.runtime.density.steady.starts import Region, bounds_of
from popc.runtime.equilibria.system import carried_by_turns
from popc.runtime.errors import ArgumentError, ComputationError

# By the number of variables: the accuracy in deviations, the starts for each unknown, the scans.
_TOLERANCE, _STARTS, _MOST_SCANS = {1: 2e-3, 2: 2e-2}, {1: 4, 2: 2}, {1: 60, 2: 8}
_MOST_STARTS = 48


class Sample(NamedTuple):
    """A stationary state."""

    inputs: Inputs
    # By site and variable.
    profiles: list[list[Profile | None]]
    # The change of each unknown that matters.
    scales: Floats
    # Whether a symmetry makes it one of a family.
    is_family: bool = False
    # Whether it is so far from a bifurcation that no finer grid should lose it.
    is_clear: bool = False


@np.errstate(all="ignore")
def conditions(
    equations: Equations, inputs: Inputs, densities: Sequence[Rough | Stationary]
) -> Conditions | None:
    """For the unknowns that are no sums. The `densities` are by site."""
    layout, size, plain, core = equations.layout, equations.size, equations.plain, equations.core
    state = inputs.values[:core]
    residual, deviations, slopes = -state, np.zeros(core), -np.eye(core, equations.count)
    residual[:plain], slopes[:plain] = equations.linearised(layout.rates, inputs, equations.count)
    for site, found in zip(equations.sites, densities, strict=True):
        own = site.averages
        residual[own] += found.averages
        deviations[own] = found.deviations
        slopes[own[:, None], site.reads] += found.slopes[:, : len(site.reads)]
    jacobian, summed = slopes @ equations.gather, equations.sum_slopes(inputs)
    if not all(np.isfinite(each).all() for each in (residual, slopes, summed)):
        return None
    if core < size:
        moves = np.linalg.solve(np.eye(size - core) - summed[:, core:], summed[:, :core])
        jacobian = jacobian[:, :core] + jacobian[:, core:] @ moves
    if equations.delay_variables:
        # The search takes its scales from the slopes, so each reader gets those of the bodies.
        has_law = equations.delay_variables.has_law[:core]
        bodies, readers = jacobian[has_law], jacobian[~has_law]
        through = readers[:, has_law] @ np.linalg.inv(-bodies[:, has_law])
        residual[~has_law] += through @ residual[has_law]
        jacobian[~has_law] = (readers + through @ bodies) * ~has_law
    if layout.firing_rates:
        # Far from a solution, the mean potential is off by so much that it would decide each step.
        state = state.copy()
        state[equations.unread] += residual[equations.unread]
        residual[equations.unread] = 0
    return Conditions.of(plain, state, residual, jacobian, deviations)


class Survey:
    def __init__(
        self, equations: Equations, parameters: Floats, effort: int, varied: Sequence[int] = ()
    ) -> None:
        """The walls are those at these parameters. Phases have slopes by the `varied` ones."""
        self.equations, self._effort, layout = equations, effort, equations.layout
        start, sites = start_of(equations, parameters), equations.sites
        self._typical = [start.typical(index) for index in range(len(sites))]
        units = (each.unit for each in sites)
        walls = list(map(find_walls, units, equations.locals(start.inputs()), self._typical))
        self.walls = [
            common_walls(unit, [walls[x] for x in equations.sites_of(index)])
            for index, unit in enumerate(layout.populations)
        ]
        for index, site in enumerate(sites):
            warn_of_other_side(site.unit, walls[index], *start.positions(index))
        self._settling = [
            Settling(site.unit, self.walls[site.population], typical, varied)
            for site, typical in zip(sites, self._typical, strict=True)
        ]
        self.dimension, self.carried = layout.dimension, None
        if layout.plain_phases and equations.delay_variables:

            def completed(state: Floats) -> Floats:
                return equations.with_bodies(state[: equations.core], parameters).values[:size]

            state = start.inputs().values[: (size := equations.size)]
            self.carried = carried_by_turns(layout.plain_phases, state, completed)
        read = {x for each in layout.populations for x in each.parameters}
        self._read = sorted(read.union(layout.rate_parameters))
        self._found: dict[bytes, list[Sample]] = {}
        self._rough: dict[tuple[int, bytes], Rough] = {}
        # Why the last search has found nothing, if it knows.
        self.obstacle: ComputationError | None = None

    def refuse_moving_walls(self, rows: Sequence[Floats]) -> None:
        """A grid ends at a wall, and stays the same for all these parameters."""
        for site in self.equations.sites:
            unit, walls, own_rows = (
                site.unit,
                self.walls[site.population],
                list(map(site.parameters, rows)),
            )
            refuse_unfit_ranges(unit, own_rows)
            for row in own_rows:
                for name, own, places in zip(
                    unit.variables, walls, unit.singular_points(row), strict=True
                ):
                    if any(x and not x.is_threshold and x.place not in places for x in own):
                        raise ArgumentError(
                            f"a varied parameter moves an end of the range of {name.name}, and the "
                            f"grid with it. Measure {name.name} from that end, and in units of "
                            "its range if it has two."
                        )

    def key(self, parameters: Floats) -> bytes:
        """Equal for parameters that have the same stationary states."""
        return parameters[self._read].tobytes()

    def settled(self, inputs: Inputs) -> list[Rough]:
        found = []
        every = self.equations.locals(inputs)
        for site, settling, own in zip(self.equations.sites, self._settling, every, strict=True):
            unit = site.unit
            read = np.append(own.values[list(unit.reads)], own.parameters[list(unit.parameters)])
            # A twin may still start on the other side of a wall, or in another well.
            is_alike = unit.threshold and self.walls[site.population] == self.walls[unit.twin]
            if (
                key := (unit.twin if is_alike else site.population, read.tobytes())
            ) not in self._rough:
                self._rough[key] = settling.at(own)
            found.append(self._rough[key])
        return found

    def sample(self, inputs: Inputs) -> Sample:
        rough = self.settled(inputs)
        here = conditions(self.equations, inputs, rough)
        scales = here.scales if here else np.zeros(self.equations.core)
        return Sample(inputs, [each.profiles for each in rough], self._with_sums(inputs, scales))

    def _with_sums(self, inputs: Inputs, scales: Floats) -> Floats:
        every = np.append(scales, np.zeros(self.equations.size - len(scales)))
        self.equations.size_sums(inputs, every)
        return every

    def states(self, parameters: Floats) -> list[Sample]:
        if (key := self.key(parameters)) not in self._found:
            self._found[key] = self._searched(parameters)
            self._rough.clear()
        return self._found[key]

    def _searched(self, parameters: Floats) -> list[Sample]:
        equations, units, self.obstacle = (
            self.equations,
            [x.unit for x in self.equations.sites],
            None,
        )
        profiles: dict[int, list[list[Profile | None]]] = {}
        firing = equations.layout.firing_rates
        # For each evaluation, a population whose density was too narrow, if there was one.
        unresolved: list[UnitLayout | None] = []

        def evaluate(state: Floats) -> Conditions | None:
            state = state.copy()
            state[firing] = np.maximum(state[firing], 0)
            inputs = equations.with_bodies(state, parameters)
            try:
                rough = self.settled(inputs)
            except (NoDensityError, TooWeakError) as failure:
                self.obstacle = self.obstacle or failure
                unresolved.append(failure.unit if isinstance(failure, TooWeakError) else None)
                return None
            narrow = (unit for unit, each in zip(units, rough, strict=True) if not each.is_resolved)
            unresolved.append(next(narrow, None))
            if found := conditions(equations, inputs, rough):
                profiles[id(found.jacobian)] = [each.profiles for each in rough]
            return found

        search = Search(equations, evaluate, _TOLERANCE[self.dimension], takes_near_misses=True)
        initial = start_of(equations, parameters).inputs().values[: equations.core]
        trials = (evaluate(x) for x in (initial, 0 * initial, 0 * initial + 1, 0 * initial - 1))
        if first := next(filter(None, trials), None):
            inputs = equations.constant(first.state + first.residual, parameters)
            low, high = bounds_of(equations, generic(inputs), self._typical, self.walls)
            region = Region(equations, low, high, self.dimension)
            if isinstance(equations, NetworkEquations):
                search_network(search, region, first, self._effort, lambda: len(self._rough))
            else:
                self._explore(search, region, first)
        # A state may hide where the search is blind, unless that is only here and there.
        blind = [each for each in unresolved if each]
        if len(blind) > len(unresolved) * (0.6 if search.may_be_complete else 0.1):
            narrow = TooWeakError(blind[0], "its density is narrower than any grid", parameters)
            raise self.obstacle if isinstance(self.obstacle, TooWeakError) else narrow
        samples = []
        for each, is_family in zip(search.found, search.are_families, strict=True):
            inputs, own = equations.constant(each.state, parameters), profiles[id(each.jacobian)]
            samples.append(
                Sample(inputs, own, self._with_sums(inputs, each.scales), is_family, each.is_clear)
            )
        return samples

    def _explore(self, search: Search, region: Region, first: Conditions) -> None:
        free = int((~self.equations.delay_variables.has_law).sum())
        count = min(_STARTS[self.dimension] * (free + 1), _MOST_STARTS) * self._effort
        starts = region.starts(first, 3 * count)
        for batch in (starts[:count], starts[count:]):
            for start in batch:
                search.descend(start)
            lines = partial(region.lines, effort=self._effort)
            search.scan(region.scanned, lines, _MOST_SCANS[self.dimension] * self._effort)
            search.look_between()
            if search.may_be_complete:
                break
