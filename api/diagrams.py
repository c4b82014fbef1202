"""Bifurcation diagrams."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.files import PathLike
from popc.results import Result, Table, plain
from popc.runtime.analysis.branches import Branch as Traced
from popc.runtime.analysis.branches import find_branches
from popc.runtime.analysis.continuation import CLOSED, LEFT_WINDOW
from popc.runtime.analysis.crossings import Crossing, Scan, linearised_at, scan
from popc.runtime.analysis.equilibria import find_equilibria
from popc.runtime.analysis.modes import mode_name, null_vector, relative_phases
from popc.runtime.arrays import Flags, Floats, Integers
from popc.runtime.field.system import FieldSystem
from popc.runtime.generated import Progress
from popc.setting import Setting
from popc.stability import named, no_equilibrium

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Point:
    kind: str
    params: dict[str, float]
    state: dict[str, float]
    observables: dict[str, float]
    omega: float
    direction: int
    phases: dict[str, float | None]
    mode: str | None


@dataclass(frozen=True)
class Branch:
    params: dict[str, Floats]
    state: dict[str, Floats]
    observables: dict[str, Floats]
    stable: Flags
    unstable_roots: Integers
    growth_rate: Floats
    ends: tuple[str, str]


@dataclass(frozen=True, repr=False)
class Diagram(Result):
    ranges: dict[str, tuple[float, float]]
    points: list[Point]
    branches: list[Branch]

    def to_dict(self) -> dict[str, Any]:
        found = {key: list(map(asdict, getattr(self, key))) for key in ("points", "branches")}
        return dict(plain({"system": self.system, "ranges": self.ranges, "curves": [], **found}))

    def tables(self) -> list[Table]:
        ((name, (low, high)),) = self.ranges.items()
        rows = [[p.params[name], p.omega, f"{p.direction:+d}", p.mode] for p in self.points]
        caption = (
            f"{len(rows)} Hopf points of the {self.system} system for {name} in [{low:g}, {high:g}]"
        )
        ends = [
            end for each in self.branches for end in each.ends if end not in (CLOSED, LEFT_WINDOW)
        ]
        return [Table(caption, [name, "omega", "direction", "mode"], rows), *map(Table, ends)]

    def plot(self, path: PathLike | None = None) -> "Figure":
        from popc.plots.diagrams import plot_diagram

        return plot_diagram(self, self._setting, path)

    def _records(self) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        return [({"kind": p.kind, "omega": p.omega}, p.params | p.state) for p in self.points]


def one_parameter(
    setting: Setting,
    system: str,
    field: FieldSystem,
    ranges: dict[str, tuple[float, float]],
    resolution: int,
    report: Progress,
) -> Diagram:
    ((name, span),) = ranges.items()
    traced = find_branches(
        field, setting.values, field.parameter_names.index(name), span, resolution
    )
    if not traced:
        raise no_equilibrium(find_equilibria(field, setting.values), f"in this range of {name}")
    ticks = iter(np.linspace(0, 1, sum(len(each.curve.nodes) for each in traced)))
    scans = [scan(each, lambda: report(next(ticks))) for each in traced]
    points = [
        _hopf(each, crossing, name)
        for each, found in zip(traced, scans, strict=True)
        for crossing in found.crossings
        if crossing.omega
    ]
    branches = [_branch(each, found, name) for each, found in zip(traced, scans, strict=True)]
    return Diagram(setting, system, ranges, sorted(points, key=lambda p: p.params[name]), branches)


def _quantities(traced: Traced, x: Floats) -> Floats:
    field = traced.problem.system
    return field.report(x[field.sources], traced.problem.parameters_at(x))


def _hopf(traced: Traced, crossing: Crossing, name: str) -> Point:
    problem, x = traced.problem, crossing.node.x
    vector = null_vector(linearised_at(problem, x), 1j * crossing.omega)
    phases = relative_phases(problem.system, vector)
    first, second = crossing.bracket
    direction = crossing.sense * int(np.sign(second.x[-1] - first.x[-1]))
    state = named(problem.system, _quantities(traced, x).tolist())
    params = {name: float(x[-1])}
    return Point("hopf", params, *state, crossing.omega, direction, phases, mode_name(phases))


def _branch(traced: Traced, found: Scan, name: str) -> Branch:
    points = np.array([station.node.x for station in found.stations])
    state = named(traced.problem.system, np.array([_quantities(traced, x) for x in points]).T)
    unstable = np.array([station.spectrum.unstable for station in found.stations])
    growth = np.array([station.spectrum.roots[0].real for station in found.stations])
    return Branch({name: points[:, -1]}, *state, unstable == 0, unstable, growth, traced.curve.ends)
