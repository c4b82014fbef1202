"""Branches of periodic orbits along one parameter: from Hopf points, runs, and one another."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.continuation import arclength
from popc.runtime.continuation.arclength import Curve, Node
from popc.runtime.continuation.branches import seed_values, typical_sizes
from popc.runtime.continuation.line import Line
from popc.runtime.cycles.attractor import ACCURACY, rounds_in, settled
from popc.runtime.cycles.branch import AT_BRANCH_POINT, AT_HOPF, JOINS, CycleBranchProblem
from popc.runtime.cycles.budget import Budget
from popc.runtime.cycles.examination import CycleBranch, examined
from popc.runtime.cycles.floquet import floquet
from popc.runtime.cycles.junctions import Family, Junction
from popc.runtime.cycles.kicks import attracting_orbits
from popc.runtime.cycles.mesh import FEWEST_INTERVALS, MOST_INTERVALS, Mesh
from popc.runtime.cycles.orbit import Orbit
from popc.runtime.cycles.points import DOUBLING, CyclePoint
from popc.runtime.cycles.problem import HALVES, SHRINKS, SMALLEST_AMPLITUDE, Anchor
from popc.runtime.cycles.switching import crossing_starts, doubled_start
from popc.runtime.errors import warn
from popc.runtime.field.steady.system import SteadyField

# Parameter values at which runs are made, for each unit of resolution.
RUN_VALUES = 7
# A branch with no more nodes than this before it joins another is only that one's tip.
_STUB = 6


def run_values(span: tuple[float, float], resolution: int) -> Floats:
    """Runs settle slowly near the ends of a range, which are often special."""
    low, high = span
    return seed_values(low + 0.02 * (high - low), high, RUN_VALUES * resolution)[::-1]


class CycleSearch:
    """`branches` holds only finished ones, so it stays valid if the search is interrupted."""

    def __init__(
        self,
        system: SteadyField,
        line: Line,
        sizes: Floats | None,
        folds: list[Floats],
        resolution: int,
        budget: Budget,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self._system, self._line, self._sizes, self._folds = system, line, sizes, folds
        self._resolution, self._tick, self._budget = resolution, tick, budget
        self.branches: list[CycleBranch] = []
        # The points at which a switch was tried, and whether their second branch is known.
        self._switched: dict[int, bool] = {}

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
                problem, Node(guess, normal, 0.0, Anchor(mesh, ACCURACY)), guess, normal
            )
            if start is not None and arclength.is_inside(problem, start):
                nodes, end = arclength.follow(problem, start)
                self._add(problem, Curve(nodes, (AT_HOPF, end)))
                return True
        return False

    def from_runs(self, value: float) -> None:
        for orbit in attracting_orbits(self._system, self._line.at(value), self._resolution):
            self.from_orbit(orbit)
        self._tick()

    def from_orbit(self, orbit: Orbit) -> None:
        if self._branch_through(orbit):
            return
        problem = self._problem(orbit, _fewest_intervals(orbit))
        x = problem.unknowns(orbit)
        along = np.zeros(len(x))
        along[-1] = 1
        if start := arclength.correct(
            problem, Node(x, along, 0.0, Anchor(orbit.mesh, ACCURACY)), x, along
        ):
            self._add(problem, arclength.trace(problem, start))
        else:
            name = self._system.parameter_names[self._line.varied]
            warn(
                f"a cycle of period {orbit.period:.6g} at {name} = {x[-1]:.6g} is degenerate, and "
                "no branch could be followed from it. popc cycle shows it."
            )

    def switch_branches(self, depth: int, budget: Budget) -> None:
        """At period doublings and branch points, until `depth` or the end of this budget."""
        self._budget = budget
        while not budget.is_spent:
            family = Family(self.branches)
            untried = (x for x in family.open_junctions() if self.outcome(x) is None)
            junction = next((x for x in untried if family.depth(x.owner) < depth), None)
            if junction is None:
                return
            switch = self._double if junction.point.kind == DOUBLING else self._cross
            outcome = switch(self.branches[junction.owner], junction.point)
            self._switched[id(junction.point)] = outcome

    def unfollowed(self, family: Family) -> list[Junction]:
        return [each for each in family.open_junctions() if not self.outcome(each)]

    def outcome(self, junction: Junction) -> bool | None:
        """Whether a switch there has found the second branch. None if none was tried."""
        tried = (self._switched.get(id(point)) for _, point in junction.findings)
        return next((each for each in tried if each is not None), None)

    def _double(self, parent: CycleBranch, point: CyclePoint) -> bool:
        fewest = min(2 * parent.problem.fewest_intervals, MOST_INTERVALS // 2)
        problem = self._problem(point.orbit.twice(), fewest)
        start = doubled_start(problem, parent, point)
        if start is None or self._branch_through(problem.orbit_of(start)):
            return start is not None
        nodes, end = arclength.follow(problem, start)
        return self._add(problem, Curve(nodes, (HALVES, end)))

    def _cross(self, parent: CycleBranch, point: CyclePoint) -> bool:
        """Each side is followed away from the point, so that no step has to pass it."""
        problem = self._problem(point.orbit, parent.problem.fewest_intervals)
        starts = crossing_starts(problem, parent, point)
        # A start may be too close to its parent to be told from it.
        others = [each.problem.track for each in self.branches if each is not parent]
        new = [x for x in starts if not any(each.find(problem.orbit_of(x)) for each in others)]
        if not new:
            return bool(starts)
        ahead, last = arclength.follow(problem, new[0])
        if last == arclength.CLOSED:
            return self._add(problem, Curve(problem.closed(ahead), (last, last)))
        behind: list[Node] = []
        first = AT_BRANCH_POINT
        if len(new) == 2:
            problem.track.add(arclength.turned(new[1]), new[0])
            behind, first = arclength.follow(problem, new[1])
        nodes = [*map(arclength.turned, reversed(behind)), *ahead]
        return self._add(problem, Curve(nodes, (first, last)), point, len(behind) - 1)

    def _branch_through(self, orbit: Orbit) -> CycleBranch | None:
        return next((each for each in self.branches if each.problem.track.find(orbit)), None)

    def _problem(self, orbit: Orbit, fewest: int) -> CycleBranchProblem:
        line = self._line
        sizes = typical_sizes(orbit.profile) if self._sizes is None else self._sizes
        place = np.array([line.span]), self._system, line.parameters, [line.varied]
        known = [each.problem.track for each in self.branches]
        problem = CycleBranchProblem(
            *place, sizes, orbit.winding, fewest, self._tick, known, budget=self._budget
        )
        problem.longest_step /= self._resolution
        problem.most_nodes *= self._resolution
        return problem

    def _add(
        self,
        problem: CycleBranchProblem,
        curve: Curve,
        crossing: CyclePoint | None = None,
        after: int = 0,
    ) -> bool:
        """Whether it is new. It may have started from a branch point that follows node `after`."""
        nodes = curve.nodes
        if JOINS in curve.ends and len(nodes) <= _STUB:
            return False
        ends = [_explained(problem, curve, end) for end in (0, -1)]
        branch = examined(problem, Curve(nodes, (ends[0], ends[1])), self._folds)
        if crossing is not None:
            branch = branch.crossing_at(crossing, after)
        self.branches.append(branch)
        for end in (0, -1):
            if ends[end] == HALVES and (half := settled(problem.orbit_of(nodes[end]).one_round(2))):
                count = rounds_in(half)
                self.from_orbit((count > 1 and settled(half.one_round(count))) or half)
        return True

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


def _explained(problem: CycleBranchProblem, curve: Curve, end: int) -> str:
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
