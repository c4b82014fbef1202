"""The periodic orbits of a diagram, from the runtime's branches and curves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from popc.core.records import DEPTH, Curve, CycleBranch, Point
from popc.runtime.continuation.critical import Plane
from popc.runtime.continuation.line import Line, ScannedBranch, distinct_events
from popc.runtime.continuation.plane import PlaneScan
from popc.runtime.cycles import branch as traced
from popc.runtime.cycles.curves import CycleCurve, cycle_curves
from popc.runtime.cycles.orbit import Orbit
from popc.runtime.cycles.search import AT_HOPF, RUN_VALUES, CycleSearch
from popc.runtime.equilibria.system import SteadySystem
from popc.runtime.errors import ArgumentError, warn
from popc.runtime.field.steady.system import SteadyField
from popc.runtime.runs.recording import Progress
from popc.tasks.stability import named, state_at


def with_orbits(system: SteadySystem) -> SteadyField:
    """Collocation needs more than the protocol gives: the rates on any past."""
    if not isinstance(system, SteadyField):
        raise ArgumentError("cycles are followed only in the delay equations of a closure")
    return system


class CyclesAlong:
    """The cycles in one parameter. If `search` is interrupted, its finished branches are kept."""

    def __init__(
        self,
        line: Line,
        found: list[ScannedBranch],
        resolution: int,
        depth: int,
        tick: Callable[[], None],
    ) -> None:
        self._line, self._resolution = line, resolution
        self._name = line.system.parameter_names[line.varied]
        events = list(distinct_events(found))
        self._hopf = [(problem, event) for problem, event in events if event.kind == "hopf"]
        folds = [event.x for _, event in events if event.kind == "fold"]
        sizes = found[0].branch.problem.sizes if found else None
        self._search = CycleSearch(with_orbits(line.system), line, sizes, folds, resolution, tick)

    def search(self) -> None:
        for problem, event in self._hopf:
            is_simple = event.multiplicity == 1 and not problem.freedom
            if not (is_simple and self._search.from_hopf(event.x, event.crossing.omega)):
                warn(
                    f"the Hopf point at {self._name} = {event.x[-1]:.6g} is degenerate, so no "
                    "cycles were followed from it"
                )
        self._search.from_runs()

    def listed(self) -> tuple[list[CycleBranch], list[Point]]:
        line, name, branches = self._line, self._name, self._search.branches
        points: list[Point] = []
        listed = [_point(x, name, line.varied) for branch in branches for x in branch.points]
        for point in sorted(listed, key=lambda each: each.kind != "branch_point_of_cycles"):
            if not any(_coincide(point, other, name, line.span) for other in points):
                points.append(point)
        births = {
            AT_HOPF: [event.x[-1] for _, event in self._hopf],
            traced.HALVES: [p.params[name] for p in points if p.kind == "period_doubling"],
        }
        return [_branch(each, name, births) for each in branches], points

    def how_searched(self) -> str:
        return how_searched(self._name, self._resolution)


class CyclesOver:
    """The cycles in two parameters. If `search` is interrupted, its finished curves are kept."""

    def __init__(
        self, plane: Plane, found: PlaneScan, resolution: int, depth: int, progress: Progress
    ) -> None:
        self._names = [plane.system.parameter_names[index] for index in plane.varied]
        self._arguments = with_orbits(plane.system), plane, found, resolution, progress
        self._curves: list[CycleCurve] = []

    def search(self) -> None:
        self._curves = cycle_curves(*self._arguments)

    def listed(self) -> list[Curve]:
        return [cycle_curve(each, self._names) for each in self._curves]

    def how_searched(self) -> str:
        return (
            "Cycles were followed from points of each Hopf curve, and from runs on a coarser grid. "
        )


def how_searched(name: str, resolution: int) -> str:
    runs = f"runs at {RUN_VALUES * resolution} values of {name}"
    return f"Cycles were followed from the Hopf points, and from {runs}. "


def cycles_along(
    line: Line, found: list[ScannedBranch], resolution: int, tick: Callable[[], None]
) -> tuple[list[CycleBranch], list[Point]]:
    cycles = CyclesAlong(line, found, resolution, DEPTH, tick)
    cycles.search()
    return cycles.listed()


def _coincide(point: Point, other: Point, name: str, span: tuple[float, float]) -> bool:
    gaps = np.abs(np.array(list(point.state.values())) - list(other.state.values()))
    is_near = abs(point.params[name] - other.params[name]) < 1e-6 * (span[1] - span[0])
    if (point.kind, other.kind) == ("fold_of_cycles", "branch_point_of_cycles"):
        # The side branch of a pitchfork turns there.
        return bool(is_near and point.period and np.isclose(point.period, other.period or 0, 1e-4))
    size = max(map(abs, point.state.values()))
    is_alike = point.period is None or gaps.max() < 0.03 * size + 1e-6
    return bool(point.kind == other.kind and is_near and is_alike)


def peak_state(orbit: Orbit) -> tuple[dict[str, Any], dict[str, Any]]:
    peak = orbit.mesh.points[orbit.profile[:, 0].argmax(), None]
    return named(orbit.system, orbit.quantities_at(peak)[0].tolist())


def _point(point: traced.CyclePoint, name: str, varied: int) -> Point:
    orbit = point.orbit
    params = {name: float(orbit.parameters[varied])}
    if point.equilibrium is None:
        period = None if point.is_canard else orbit.period
        return Point(
            point.kind, params, *peak_state(orbit), period=period, multiplier=point.multiplier
        )
    state = state_at(orbit.system, point.equilibrium, orbit.parameters)
    return Point(point.kind, params, *state, period=orbit.period, saddle_node=point.is_saddle_node)


def _branch(branch: traced.CycleBranch, name: str, births: dict[str, list[float]]) -> CycleBranch:
    problem, nodes = branch.problem, branch.curve.nodes
    counts = [problem.multipliers(node).unstable for node in nodes]
    rows = []
    for index, node in enumerate(nodes):
        rows.append((node, None if counts[index] is None else not counts[index]))
        sides = counts[index : index + 2]
        is_stable = True if 0 in sides else None if None in sides else False
        rows += [
            (p.node, is_stable) for p in branch.points if p.after == index and p.equilibrium is None
        ]
    values = np.array([node.x[-1] for node, _ in rows])
    for point in branch.points:
        if point.is_saddle_node:
            values[0 if point.after < 0 else -1] = point.orbit.parameters[problem.varied[0]]
    orbits = [problem.orbit_of(node) for node, _ in rows]
    tables = [orbit.quantities_at(orbit.mesh.subdivided(16)) for orbit in orbits]
    lows, highs = np.array([(table.min(axis=0), table.max(axis=0)) for table in tables]).swapaxes(
        0, 1
    )
    found = [problem.multipliers(node) for node, _ in rows]
    periods = np.array([orbit.period for orbit in orbits])
    flags = np.array([stable for _, stable in rows], dtype=object)
    columns: list[Any] = [values, periods, lows, highs, flags, np.arange(len(rows))]
    # The point where it is born closes the branch, with the multipliers of the orbit next to it.
    for end in (0, -1):
        near = np.array(births.get(branch.curve.ends[end], []))
        gaps = np.abs(near - values[end])
        if gaps.min(initial=np.inf) < 2e-3 * np.ptp(problem.window):
            extra = [near[gaps.argmin()], *(column[end] for column in columns[1:])]
            if branch.curve.ends[end] == AT_HOPF:
                extra[2] = extra[3] = (lows[end] + highs[end]) / 2
            columns = [
                np.insert(x, len(x) if end else 0, item, axis=0)
                for x, item in zip(columns, extra, strict=True)
            ]
    quantities = [each.name for each in problem.system.quantities]
    values, periods, lows, highs, flags, indices = columns
    least, most = (dict(zip(quantities, each.T, strict=True)) for each in (lows, highs))
    multipliers = [found[index].multipliers.tolist() for index in indices]
    errors = np.array([found[index].trivial_error for index in indices])
    stability = flags.tolist(), multipliers, errors
    return CycleBranch({name: values}, periods, least, most, *stability, branch.curve.ends)


def cycle_curve(found: CycleCurve, names: list[str]) -> Curve:
    orbits = [found.problem.orbit_of(node) for node in found.curve.nodes]
    places = np.array([node.x[-2:] for node in found.curve.nodes])
    states = [_slowest_state(x) if found.kind == "homoclinic" else peak_state(x)[0] for x in orbits]
    params = dict(zip(names, places.T, strict=True))
    state = {name: np.array([each[name] for each in states]) for name in states[0]}
    periods = np.array([orbit.period for orbit in orbits])
    return Curve(found.kind, params, state, found.curve.ends, period=periods)


def _slowest_state(orbit: Orbit) -> dict[str, Any]:
    return named(orbit.system, orbit.quantities_at(orbit.mesh.points[orbit.slowest, None])[0])[0]
