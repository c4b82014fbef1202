"""Branches of periodic orbits along one parameter: from Hopf points, and from simulation."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.continuation import arclength
from popc.runtime.continuation.branches import seed_values, typical_sizes
from popc.runtime.continuation.line import Line
from popc.runtime.cycles.attractor import ACCURACY, destination, rounds_in, settled
from popc.runtime.cycles.branch import (
    HALVES,
    CycleBranch,
    CycleBranchProblem,
    StillBudget,
    examined,
)
from popc.runtime.cycles.floquet import floquet
from popc.runtime.cycles.mesh import FEWEST_INTERVALS, MOST_INTERVALS, Mesh
from popc.runtime.cycles.orbit import Orbit
from popc.runtime.cycles.problem import SHRINKS, SMALLEST_AMPLITUDE, Anchor
from popc.runtime.equilibria.search import find_equilibria
from popc.runtime.errors import ComputationError, warn
from popc.runtime.field.runs.history import History
from popc.runtime.field.steady.system import SteadyField

AT_HOPF = "it meets a Hopf point"
# Parameter values at which runs are made, for each unit of resolution.
RUN_VALUES = 7
_STEPS_PER_RUN = 40_000


class CycleSearch:
    def __init__(
        self,
        system: SteadyField,
        line: Line,
        sizes: Floats | None,
        folds: list[Floats],
        resolution: int,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self._system, self._line, self._sizes, self._folds = system, line, sizes, folds
        self._resolution, self._tick = resolution, tick
        self._budget = StillBudget(StillBudget.work * resolution)
        self.branches: list[CycleBranch] = []

    def from_hopf(self, x: Floats, omega: float) -> bool:
        """`x` is the state and the parameter. False if no orbits could be found there."""
        if any(self._ends_at(branch, x, omega) for branch in self.branches):
            return True
        system, parameters = self._system, self._line.at(x[-1])
        mesh, period = Mesh.uniform(FEWEST_INTERVALS), 2 * np.pi / omega
        q = system.characteristic(x[:-1], parameters).null_vectors(1j * omega)[1]
        wave = np.outer(np.exp(2j * np.pi * mesh.points), q).real
        flat = Orbit(system, parameters, mesh, x[:-1] + 0 * wave, period, np.zeros(system.size))
        problem = self._problem(flat, FEWEST_INTERVALS)
        wave *= SMALLEST_AMPLITUDE / (np.ptp(wave, axis=0) / problem.sizes).max()
        for size in (2.0, 0.2, 0.02):
            guess = problem.unknowns(replace(flat, profile=x[:-1] + size * wave))
            normal = np.append(wave, [0.0, 0.0])
            start = arclength.correct(
                problem, arclength.Node(guess, normal, 0.0, Anchor(mesh, ACCURACY)), guess, normal
            )
            if start is not None and arclength.is_inside(problem, start):
                nodes, end = arclength.follow(problem, start)
                self._add(problem, arclength.Curve(nodes, (AT_HOPF, end)))
                return True
        return False

    def from_runs(self, values: Floats | None = None) -> None:
        line = self._line
        if values is None:
            low, high = line.span
            # Runs settle slowly near the ends of a range, which are often special.
            values = seed_values(low + 0.02 * (high - low), high, RUN_VALUES * self._resolution)[
                ::-1
            ]
        for value in values:
            for orbit in attracting_orbits(self._system, line.at(value), self._resolution):
                self.from_orbit(orbit)
            self._tick()

    def from_orbit(self, orbit: Orbit) -> None:
        if any(each.problem.contains(each.curve.nodes, orbit) for each in self.branches):
            return
        problem = self._problem(orbit, _fewest_intervals(orbit))
        x = problem.unknowns(orbit)
        along = np.zeros(len(x))
        along[-1] = 1
        if start := arclength.correct(
            problem, arclength.Node(x, along, 0.0, Anchor(orbit.mesh, ACCURACY)), x, along
        ):
            self._add(problem, arclength.trace(problem, start))
        else:
            name = self._system.parameter_names[self._line.varied]
            warn(
                f"a cycle of period {orbit.period:.6g} at {name} = {x[-1]:.6g} is degenerate, and "
                "no branch could be followed from it. popc cycle shows it."
            )

    def _problem(self, orbit: Orbit, fewest: int) -> CycleBranchProblem:
        line = self._line
        sizes = typical_sizes(orbit.profile) if self._sizes is None else self._sizes
        place = np.array([line.span]), self._system, line.parameters, [line.varied]
        problem = CycleBranchProblem(*place, sizes, orbit.winding, fewest, self._tick, self._budget)
        problem.longest_step /= self._resolution
        problem.most_nodes *= self._resolution
        return problem

    def _add(self, problem: CycleBranchProblem, curve: arclength.Curve) -> None:
        ends = [_explained(problem, curve, end) for end in (0, -1)]
        self.branches.append(
            examined(problem, arclength.Curve(curve.nodes, (ends[0], ends[1])), self._folds)
        )
        for end in (0, -1):
            if ends[end] == HALVES and (
                half := settled(_one_round(problem.orbit_of(curve.nodes[end]), 2))
            ):
                count = rounds_in(half)
                self.from_orbit((count > 1 and settled(_one_round(half, count))) or half)

    def _ends_at(self, branch: CycleBranch, x: Floats, omega: float) -> bool:
        problem = branch.problem
        for end in (0, -1):
            orbit = problem.orbit_of(branch.curve.nodes[end])
            gaps = [
                abs(orbit.period * omega / (2 * np.pi) - 1),
                abs(orbit.parameters[self._line.varied] - x[-1]) / problem.widths[0],
                np.abs((orbit.profile[0] - x[:-1]) / problem.sizes).max() / 3,
            ]
            if branch.curve.ends[end] == AT_HOPF and max(gaps) < 2e-3:
                return True
        return False


def _one_round(orbit: Orbit, count: int) -> Orbit:
    edges = count * orbit.mesh.edges
    mesh = Mesh(np.append(edges[edges < 1 - 1e-6], 1.0))
    period, winding = orbit.period / count, orbit.winding / count
    profile = orbit.at(mesh.points / count)
    return replace(orbit, mesh=mesh, profile=profile, period=period, winding=winding)


def _explained(problem: CycleBranchProblem, curve: arclength.Curve, end: int) -> str:
    reason = curve.ends[end]
    if reason == SHRINKS:
        return AT_HOPF
    last = np.array([node.x[-1] for node in (curve.nodes[-5:] if end else curve.nodes[:5])])
    is_vertical = len(last) == 5 and np.ptp(last) < 1e-5 * problem.widths[0]
    if is_vertical and reason in (arclength.STUCK, problem.cut_off):
        return f"{reason}, while the parameter stands still, as in a canard explosion"
    return reason


def _fewest_intervals(orbit: Orbit) -> int:
    """Enough that the leading multipliers do not change with more."""
    count, before = FEWEST_INTERVALS, None
    while count < MOST_INTERVALS // 2:
        leading = np.abs(floquet(orbit.on(orbit.suited_mesh(ACCURACY, count))).others[:1])
        if before is not None and np.allclose(leading, before, rtol=1e-3, atol=1e-3):
            return count // 2
        count, before = 2 * count, leading
    return count


def attracting_orbits(system: SteadyField, parameters: Floats, effort: int) -> Iterator[Orbit]:
    """Those that runs approach from `init`, and from kicks away from the equilibria."""
    for history in (None, *_kicks(system, parameters, effort)):
        try:
            orbit = destination(
                system, parameters, history, _STEPS_PER_RUN * effort, takes_any=True
            ).orbit
        except ComputationError:
            continue
        if orbit is not None and not orbit.why_inadmissible():
            yield orbit


def _kicks(system: SteadyField, parameters: Floats, effort: int) -> Iterator[History]:
    """Small and large, up and down, of all populations' first variables or of one's alone."""
    states = np.array(
        [each.state for each in find_equilibria(system, parameters).physical][: 3 * effort]
    )
    if not len(states):
        return
    owners = [each.variable.population for each in system.unknowns[: system.differential]]
    firsts = [owners.index(name) for name in dict.fromkeys(owners)]
    sizes = typical_sizes(states)[firsts]
    together = 1 + 0.01 * np.arange(len(firsts))
    patterns = [together, *([np.eye(len(firsts))[0]] if len(firsts) > 1 else [])]
    longest = float(system.delays(parameters).max(initial=0)) or 1.0
    for state in states:
        for amount in (0.01, 0.1, 0.6, -0.6):
            for pattern in patterns:
                kick = np.zeros(system.size)
                kick[firsts] = amount * pattern * sizes
                for pair in system.order_parameters:
                    z = (state + kick)[pair]
                    kick[pair] = z / max(1.0, 1.02 * float(np.linalg.norm(z))) - state[pair]
                kick -= system.conserved.T @ system.conserved @ kick

                def history(times: Floats, state: Floats = state, kick: Floats = kick) -> Floats:
                    return state[:, None] + np.outer(kick, np.exp(3 * times / longest))

                yield history
