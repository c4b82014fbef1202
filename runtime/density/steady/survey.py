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
from popc.runtime.density.grids.walls import find_walls, generic, warn_of_other_side
from popc.runtime.density.inputs import Inputs
from popc.runtime.density.rough.outcome import NoDensityError, Rough
from popc.runtime.density.rough.settling import Settling
from popc.runtime.density.start import Start
from popc.runtime.density.stationary import Stationary
from popc.runtime.density.steady.search import Conditions, Search
from popc.runtime.density.steady.starts import Region, bounds_of
from popc.runtime.errors import ArgumentError, ComputationError

# By the number of variables: the accuracy in deviations, the starts for each unknown, the scans.
_TOLERANCE, _STARTS, _MOST_SCANS = {1: 2e-3, 2: 2e-2}, {1: 4, 2: 2}, {1: 60, 2: 8}
_MOST_STARTS = 48


class Sample(NamedTuple):
    """A stationary state."""

    inputs: Inputs
    # By population and variable.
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
    layout, size, plain = equations.layout, equations.size, equations.plain
    state = inputs.values[:size]
    residual, deviations, slopes = -state, np.zeros(size), -np.eye(size, equations.count)
    residual[:plain], slopes[:plain] = equations.linearised(layout.rates, inputs, equations.count)
    for unit, found in zip(layout.populations, densities, strict=True):
        own = list(unit.averages)
        residual[own] += found.averages
        deviations[own] = found.deviations
        slopes[np.array(own)[:, None], list(unit.reads)] += found.slopes[:, : len(unit.reads)]
    if not (np.isfinite(residual).all() and np.isfinite(slopes).all()):
        return None
    if layout.firing_rates:
        # Far from a solution, the mean potential is off by so much that it would decide each step.
        state = state.copy()
        state[equations.unread] += residual[equations.unread]
        residual[equations.unread] = 0
    return Conditions.of(plain, state, residual, slopes @ equations.gather, deviations)


class Survey:
    def __init__(self, equations: Equations, parameters: Floats, effort: int) -> None:
        """The walls are those at these parameters."""
        self.equations, self._effort, layout = equations, effort, equations.layout
        start = Start(equations, parameters)
        self._typical = [start.typical(index) for index in range(len(layout.populations))]
        pairs = list(zip(layout.populations, self._typical, strict=True))
        self.walls = [find_walls(unit, start.inputs(), typical) for unit, typical in pairs]
        for index, unit in enumerate(layout.populations):
            warn_of_other_side(unit, self.walls[index], *start.positions(index))
        self._settling = [Settling(x, z, y) for (x, y), z in zip(pairs, self.walls, strict=True)]
        self.dimension = layout.dimension
        read = {x for each in layout.populations for x in each.parameters}
        self._read = sorted(read.union(layout.rate_parameters))
        self._found: dict[bytes, list[Sample]] = {}
        self._rough: dict[tuple[int, bytes], Rough] = {}
        # Why the last search has found nothing, if it knows.
        self.obstacle: ComputationError | None = None

    def refuse_moving_walls(self, rows: Sequence[Floats]) -> None:
        """A grid ends at a wall, and stays the same for all these parameters."""
        for unit, walls in zip(self.equations.layout.populations, self.walls, strict=True):
            refuse_unfit_ranges(unit, rows)
            for row in rows:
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
        for index, unit in enumerate(self.equations.layout.populations):
            read = np.append(
                inputs.values[list(unit.reads)], inputs.parameters[list(unit.parameters)]
            )
            # A twin may still start on the other side of a wall, or in another well.
            is_alike = unit.threshold and self.walls[index] == self.walls[unit.twin]
            if (key := (unit.twin if is_alike else index, read.tobytes())) not in self._rough:
                self._rough[key] = self._settling[index].at(inputs)
            found.append(self._rough[key])
        return found

    def sample(self, inputs: Inputs) -> Sample:
        rough = self.settled(inputs)
        here = conditions(self.equations, inputs, rough)
        scales = here.scales if here else np.zeros(self.equations.size)
        return Sample(inputs, [each.profiles for each in rough], scales)

    def states(self, parameters: Floats) -> list[Sample]:
        if (key := self.key(parameters)) not in self._found:
            self._found[key] = self._searched(parameters)
            self._rough.clear()
        return self._found[key]

    def _searched(self, parameters: Floats) -> list[Sample]:
        equations, units, self.obstacle = self.equations, self.equations.layout.populations, None
        profiles: dict[int, list[list[Profile | None]]] = {}
        firing = equations.layout.firing_rates
        # For each evaluation, a population whose density was too narrow, if there was one.
        unresolved: list[UnitLayout | None] = []

        def evaluate(state: Floats) -> Conditions | None:
            state = state.copy()
            state[firing] = np.maximum(state[firing], 0)
            inputs = equations.constant(state, parameters)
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
        initial = Start(equations, parameters).inputs().values[: equations.size]
        trials = (evaluate(x) for x in (initial, 0 * initial, 0 * initial + 1, 0 * initial - 1))
        if first := next(filter(None, trials), None):
            count = min(_STARTS[self.dimension] * (equations.size + 1), _MOST_STARTS) * self._effort
            inputs = equations.constant(first.state + first.residual, parameters)
            low, high = bounds_of(equations, generic(inputs), self._typical, self.walls)
            region = Region(equations, low, high, self.dimension)
            starts = region.starts(first, 3 * count)
            for batch in (starts[:count], starts[count:]):
                for start in batch:
                    search.descend(start)
                lines = partial(region.lines, effort=self._effort)
                search.scan(region.scanned, lines, _MOST_SCANS[self.dimension] * self._effort)
                search.look_between()
                if search.may_be_complete:
                    break
        # A state may hide where the search is blind, unless that is only here and there.
        blind = [each for each in unresolved if each]
        if len(blind) > len(unresolved) * (0.6 if search.may_be_complete else 0.1):
            narrow = TooWeakError(blind[0], "its density is narrower than any grid", parameters)
            raise self.obstacle if isinstance(self.obstacle, TooWeakError) else narrow
        samples = []
        for each, is_family in zip(search.found, search.are_families, strict=True):
            inputs, own = equations.constant(each.state, parameters), profiles[id(each.jacobian)]
            samples.append(Sample(inputs, own, each.scales, is_family, each.is_clear))
        return samples
