"""The search for curves of cycles in two parameters, from branches that cross the window."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from popc.runtime.arrays import Flags, Floats
from popc.runtime.continuation.arclength import Curve, Node, correct, trace
from popc.runtime.continuation.branches import seed_values, typical_sizes
from popc.runtime.continuation.critical import FREQUENCY_VANISHES, CriticalCurve, Plane
from popc.runtime.continuation.line import Line
from popc.runtime.continuation.plane import PlaneScan
from popc.runtime.cycles.attractor import ACCURACY
from popc.runtime.cycles.branch import JOINS
from popc.runtime.cycles.budget import PLANE_WORK, SWITCH_WORK, Budget
from popc.runtime.cycles.curves import CycleCurve, FoldProblem, HomoclinicProblem, distance_to
from popc.runtime.cycles.junctions import Family
from popc.runtime.cycles.mesh import FEWEST_INTERVALS
from popc.runtime.cycles.orbit import Orbit
from popc.runtime.cycles.points import FOLD, CyclePoint
from popc.runtime.cycles.search import CycleSearch
from popc.runtime.errors import warn
from popc.runtime.field.steady.system import SteadyField
from popc.runtime.runs.recording import Progress

_RUN_VALUES = 3
_PROBLEMS = {FOLD: FoldProblem, "homoclinic": HomoclinicProblem}
# In shares of the window: the gap within which an orbit is on a curve, and the length for which two
# curves must run together to be one. Different curves may well meet at an end.
_ON_CURVE, _TOGETHER = 4e-3, 0.05


class CurveSearch:
    """`curves` holds only finished ones, so it stays valid if the search is interrupted."""

    def __init__(
        self, system: SteadyField, plane: Plane, found: PlaneScan, resolution: int, depth: int
    ) -> None:
        self._system, self._plane, self._resolution, self._depth = system, plane, resolution, depth
        states = [node.x[: system.size] for each in found.curves for node in each.curve.nodes]
        self._sizes = typical_sizes(np.array(states)) if states else None
        self._starts = list(_starts(plane, found.curves, resolution))
        self.budget = Budget(PLANE_WORK * resolution)
        self.switching = Budget(SWITCH_WORK * resolution * max(depth, 1))
        self.curves: list[CycleCurve] = []
        self.lines, self.lines_searched = len(self._starts), 0
        # Period doublings and branch points on those lines whose second branch was not followed.
        self.unfollowed = 0

    def search(self, progress: Progress) -> None:
        plane = self._plane
        for x, axis, start in self._starts:
            low, high = plane.window[axis]
            line = Line(self._system, plane.at(x), plane.varied[axis], (low, high))
            self.budget.still_work = Budget.still_work
            search = CycleSearch(self._system, line, self._sizes, [], 1, self.budget)
            start(search)
            search.switch_branches(self._depth, self.switching)
            family = Family(search.branches)
            self.unfollowed += len(search.unfollowed(family))
            for junction in family.junctions:
                if junction.point.kind in _PROBLEMS and not self.budget.is_spent:
                    sizes = search.branches[junction.owner].problem.sizes
                    self._from_point(junction.point, axis, sizes)
            if self.budget.is_spent:
                return
            self.lines_searched += 1
            progress(self.lines_searched / self.lines)

    def _from_point(self, point: CyclePoint, axis: int, sizes: Floats) -> None:
        """`axis` is the parameter that was varied to find the point."""
        plane, orbit = self._plane, point.orbit
        alike = [each for each in self.curves if each.kind == point.kind]
        if any(self._lie_on(each, [orbit]).all() for each in alike):
            return
        place = plane.window, orbit.system, plane.parameters, plane.varied
        problem = _PROBLEMS[point.kind](
            *place, sizes, orbit.winding, FEWEST_INTERVALS, budget=self.budget
        )
        problem.longest_step /= 2 * self._resolution
        problem.most_nodes *= self._resolution
        problem.shortest_step = 1e-4
        x = problem.unknowns(orbit)
        along = np.zeros(len(x))
        along[-1 - axis] = 1
        start = correct(problem, Node(x, along, 0.0, problem.anchor(orbit, ACCURACY)), x, along)
        if start is None:
            names = plane.system.parameter_names
            where = ", ".join(f"{names[i]} = {orbit.parameters[i]:.6g}" for i in plane.varied)
            warn(f"no curve could be followed from the {point.kind.replace('_', ' ')} at {where}")
            return
        self._add(CycleCurve(point.kind, problem, trace(problem, problem.reanchored(start))))

    def _add(self, new: CycleCurve) -> None:
        """It replaces the curves that are part of it, and ends where it runs into another."""
        kept = [
            each
            for each in self.curves
            if each.kind != new.kind or not self._lie_on(new, each.orbits).all()
        ]
        is_known = np.zeros(len(new.curve.nodes), dtype=bool)
        for each in (each for each in kept if each.kind == new.kind):
            is_known |= self._lie_on(each, new.orbits)
        if not is_known.all():
            self.curves = [*kept, replace(new, curve=self._trimmed(new.curve, is_known))]

    def _trimmed(self, curve: Curve, is_known: Flags) -> Curve:
        places = self._plane.shares(np.array([node.x[-2:] for node in curve.nodes]))
        lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1)))
        new = np.flatnonzero(~is_known)
        first, last = max(new[0] - 1, 0), min(new[-1] + 1, len(lengths) - 1)
        is_cut = lengths[first] > _TOGETHER, lengths[-1] - lengths[last] > _TOGETHER
        nodes = curve.nodes[first if is_cut[0] else 0 : last + 1 if is_cut[1] else None]
        ends = [JOINS if cut else end for cut, end in zip(is_cut, curve.ends, strict=True)]
        return Curve(nodes, (ends[0], ends[1]))

    def _lie_on(self, known: CycleCurve, orbits: list[Orbit]) -> Flags:
        """By the parameters and the orbit's size, and for a fold also by its period.

        Orbits that are images under a symmetry have one curve in the plane, and count as one.
        """
        plane = self._plane

        def place(orbit: Orbit) -> Floats:
            period = np.log(orbit.period) / 10 if known.kind == FOLD else 0.0
            size = (orbit.ranges / known.problem.sizes).max() / 10
            return np.append(plane.shares(orbit.parameters[plane.varied]), [period, size])

        path = np.array([place(orbit) for orbit in known.orbits])
        return np.array([distance_to(path, place(orbit)) < _ON_CURVE for orbit in orbits])


def _starts(
    plane: Plane, curves: list[CriticalCurve], resolution: int
) -> Iterator[tuple[Floats, int, Callable[[CycleSearch], object]]]:
    """A point, the parameter to vary from there, and how to start orbits on that line.

    Each stretch of a Hopf curve with one criticality gives its middle, and a point near each end
    where a curve of cycles is born.
    """
    for each in curves:
        problem, nodes = each.problem, each.curve.nodes
        if not problem.is_hopf or problem.multiplicity > 1 or problem.freedom:
            continue
        places = plane.shares(np.array([node.x for node in nodes]))
        lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1)))
        signs = np.sign(each.l1)
        cuts = [0, *(1 + np.flatnonzero(np.diff(signs))), len(nodes) - 1]
        for first, last in pairwise(cuts):
            shares = list((np.arange(resolution) + 0.5) / resolution)
            if first or each.curve.ends[0] == FREQUENCY_VANISHES:
                shares.append(0.12)
            if last < len(nodes) - 1 or each.curve.ends[1] == FREQUENCY_VANISHES:
                shares.append(0.88)
            marks = lengths[first] + np.array(shares) * (lengths[last] - lengths[first])
            for index in sorted(set(np.minimum(np.searchsorted(lengths, marks), last).tolist())):
                x = nodes[index].x
                axis = int(
                    np.abs(nodes[index].tangent[-2:] / np.ptp(plane.window, axis=1)).argmin()
                )
                hopf = np.append(problem.state(x), x[axis - 2])
                yield x, axis, partial(CycleSearch.from_hopf, x=hopf, omega=x[-3])
    count = _RUN_VALUES * resolution
    axes = [seed_values(low, high, 2 * count + 1)[1::2] for low, high in plane.window]
    for axis in range(2):
        for value in axes[1 - axis]:
            yield np.full(2, value), axis, partial(_from_runs, values=axes[axis])


def _from_runs(search: CycleSearch, values: Floats) -> None:
    for value in values:
        search.from_runs(value)
