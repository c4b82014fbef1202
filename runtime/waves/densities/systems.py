"""An analysis of the waves of a density system, on grids that are chosen for them."""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np

from popc.runtime.abi import DensityLayout
from popc.runtime.arrays import Floats
from popc.runtime.density.equations import Equations
from popc.runtime.density.inputs import coupled
from popc.runtime.density.steady.errors import Check
from popc.runtime.density.steady.matrix import DensityMatrix
from popc.runtime.density.steady.ranges import Ranges, Request, solved_where_resolved
from popc.runtime.density.steady.system import DensitySystem
from popc.runtime.runs.grid_options import Discretisation
from popc.runtime.runs.recording import Density
from popc.runtime.waves.densities.layout import turning_layout
from popc.runtime.waves.densities.survey import WaveSurvey
from popc.runtime.waves.densities.symmetry import Symmetry
from popc.runtime.waves.frame import Frame, sections_of
from popc.runtime.waves.system import WaveSystem

T = TypeVar("T")


class TurningDensities(Frame):
    system: DensitySystem

    def __init__(self, system: DensitySystem, survey: WaveSurvey) -> None:
        """The system's last parameter is the frequency."""
        self.system, self.harmonics = system, survey.harmonics
        self.rotation = survey.rotation.in_units(system.setting.units)

    @staticmethod
    def _split(x: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        return x[:-1], np.append(parameters, x[-1])

    def linearised(self, xs: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        system, size = self.system, self.system.size
        pairs = [self._split(x, parameters) for x in xs.reshape(-1, size + 1)]
        rates, slopes = np.empty((len(pairs), size)), np.empty((len(pairs), size, size + 1))
        for index, each in enumerate(pairs):
            rates[index], slopes[index, :, :-1] = (
                system.residual(*each),
                system.residual_jacobian(*each),
            )
            slopes[index, :, -1] = system.parameter_slopes(*each)[:, -1]
        return rates.reshape(*xs.shape[:-1], size), slopes.reshape(*xs.shape[:-1], size, size + 1)

    def parameter_slopes(self, x: Floats, parameters: Floats) -> Floats:
        return self.system.parameter_slopes(*self._split(x, parameters))[:, :-1]

    def characteristic(self, x: Floats, parameters: Floats) -> DensityMatrix:
        return self.system.characteristic(*self._split(x, parameters))

    def quantities_at(self, x: Floats, parameters: Floats) -> Floats:
        return self.measured(x, parameters)[0]

    def measured(self, x: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        return self.system.measured(*self._split(x, parameters))

    def why_spurious(self, x: Floats, parameters: Floats) -> str | None:
        return self.system.why_spurious(*self._split(x, parameters))

    def warn_if_doubtful(self, x: Floats, parameters: Floats) -> None:
        self.system.warn_if_doubtful(*self._split(x, parameters))


class DensityWaves(WaveSystem):
    """With what a Check asks of a density system."""

    frame: TurningDensities

    def __init__(self, system: DensitySystem, survey: WaveSurvey, place: int) -> None:
        """On the section of this place among the survey's."""
        frame = TurningDensities(system, survey)
        section = sections_of(frame.rotation, frame.harmonics)[place]

        def search(parameters: Floats) -> Floats:
            rows = survey.waves(coupled(np.append(parameters, 0.0)), place)
            return np.column_stack([section.onto(rows[:, :-1] / system.setting.units), rows[:, -1]])

        super().__init__(frame, section, survey.frequencies, search)
        self.parameter_names = system.parameter_names[:-1]
        self.equations, self.rtol = system.equations, system.rtol

    def measured(self, state: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        return self.frame.measured(self.standard(state), parameters)

    def distributions(self, states: Sequence[Floats], parameters: Floats) -> list[Density]:
        """Of one wave: by population, in the standard position."""
        (x,) = map(self.standard, states)
        return self.frame.system.distributions([x[:-1]], np.append(parameters, x[-1]))


def solved_on_waves(
    layout: DensityLayout,
    symmetry: Symmetry,
    samples: Floats,
    request: Request,
    work: Callable[[list[WaveSystem], Ranges], T],
    checked: Callable[[T, list[Check]], tuple[T, float]],
) -> tuple[T, Discretisation]:
    """Each section has a system and a check. `samples` are parameters across the ranges."""
    rows = np.array([coupled(np.append(each, 0.0)) for each in samples])
    surveys: list[WaveSurvey] = []

    def surveyed(equations: Equations, parameters: Floats, effort: int) -> WaveSurvey:
        surveys.append(WaveSurvey(symmetry, rows, equations, parameters, effort))
        return surveys[-1]

    own = request._replace(
        parameters=np.append(request.parameters, 0.0),
        driven=[len(request.parameters)],
        survey=surveyed,
    )

    def systems_of(system: DensitySystem) -> list[WaveSystem]:
        survey = surveys[-1]
        count = len(sections_of(survey.rotation, survey.harmonics))
        return [DensityWaves(system, survey, place) for place in range(count)]

    def checks(found: T, check: Check) -> tuple[T, float]:
        pairs = zip(*map(systems_of, (check.system, check.finer)), strict=True)
        return checked(found, [Check(*cast(tuple[DensitySystem, DensitySystem], x)) for x in pairs])

    turning = turning_layout(layout, symmetry)
    return solved_where_resolved(turning, own, lambda x, y: work(systems_of(x), y), checks)
