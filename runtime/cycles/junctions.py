"""How branches of periodic orbits hang together: the points that they share, and their parents."""

from dataclasses import dataclass, field
from itertools import product

import numpy as np

from popc.runtime.cycles.examination import CycleBranch
from popc.runtime.cycles.overlap import distance
from popc.runtime.cycles.points import BRANCH_POINT, DOUBLING, FOLD, UNLOCATED, CyclePoint
from popc.runtime.cycles.problem import HALVES, CycleProblem
from popc.runtime.equilibria.system import wrapped

# How far two meshes may disagree about a point's parameter, relative to the range, and about its
# orbit. A branch point is located less well, since the equations are singular there.
_SAME_VALUE, _SAME_ORBIT, _SINGULAR = 1e-5, 3e-3, 10
# How far the end of a doubled branch may be from its period doubling.
_NEAR_DOUBLING = 0.1


@dataclass(eq=False)
class Junction:
    """A special point, listed once however many branches have found it."""

    point: CyclePoint
    # The index of the branch that `point` is of.
    owner: int
    # Each finding of it, with its branch.
    findings: list[tuple[int, CyclePoint]] = field(default_factory=list)
    # At a period doubling: the branch that ends here, and which of its ends does.
    doubled: tuple[int, int] | None = None

    @property
    def value(self) -> float:
        return float(self.point.node.x[-1])

    @property
    def has_both_branches(self) -> bool:
        if self.point.kind == DOUBLING:
            return self.doubled is not None
        return any(self.is_passed_again(*finding) for finding in self.findings)

    def is_passed_again(self, branch: int, point: CyclePoint) -> bool:
        """Whether a finding is from another branch, or from another stretch of the owner."""
        return branch != self.owner or abs(point.after - self.point.after) > 2


@dataclass(frozen=True)
class Birth:
    junction: Junction
    parent: int


class Family:
    """What some branches have in common. It depends on them alone, not on how they were found."""

    def __init__(self, branches: list[CycleBranch]) -> None:
        self.branches = branches
        self.junctions: list[Junction] = []
        self.births: dict[int, Birth] = {}
        findings = [(index, point) for index, each in enumerate(branches) for point in each.points]
        self.unlocated = [float(x.node.x[-1]) for _, x in findings if x.kind == UNLOCATED]
        findings = [each for each in findings if each[1].kind != UNLOCATED]
        # A pitchfork is best located on the branch that does not turn there.
        findings.sort(key=lambda each: (each[1].kind != BRANCH_POINT, each[1].is_turn))
        for index, point in findings:
            self._junction_of(index, point).findings.append((index, point))
        self._join_doubled_ends()
        for junction in self.junctions:
            for index, _ in junction.findings if junction.point.kind == BRANCH_POINT else ():
                self._adopt(index, junction)

    def ancestors(self, index: int) -> list[int]:
        birth = self.births.get(index)
        return [birth.parent, *self.ancestors(birth.parent)] if birth else []

    def depth(self, index: int) -> int:
        return len(self.ancestors(index))

    def is_multiple(self, junction: Junction) -> bool:
        """Whether several multipliers are at 1 or −1 together, as under a larger symmetry."""
        point = junction.point
        if point.kind not in (DOUBLING, BRANCH_POINT):
            return False
        others = self.branches[junction.owner].problem.multipliers(point.node).others
        return bool((np.abs(others - (-1 if point.kind == DOUBLING else 1)) < 1e-3).sum() > 1)

    def open_junctions(self) -> list[Junction]:
        """Those whose second branch is missing, by period: the first are the cheapest to follow."""
        found = [
            each
            for each in self.junctions
            if each.point.kind in (DOUBLING, BRANCH_POINT) and not each.has_both_branches
        ]
        return sorted(found, key=lambda each: each.point.orbit.period)

    def _junction_of(self, index: int, point: CyclePoint) -> Junction:
        problem = self.branches[index].problem
        for junction in self.junctions:
            # The side branch of a pitchfork turns there, and may take that for a fold.
            kinds = point.kind, junction.point.kind
            is_side = kinds == (FOLD, BRANCH_POINT) and junction.is_passed_again(index, point)
            if (kinds[0] == kinds[1] or is_side) and _coincide(problem, point, junction.point):
                return junction
        self.junctions.append(Junction(point, index))
        return self.junctions[-1]

    def _adopt(self, child: int, junction: Junction) -> None:
        parent = junction.owner
        has_origin = child in self.births or self.branches[child].meets_hopf_point
        if not has_origin and child not in (parent, *self.ancestors(parent)):
            self.births[child] = Birth(junction, parent)

    def _join_doubled_ends(self) -> None:
        """Each period doubling has one doubled branch, so the closest pairs are made first."""
        ends = [
            (i, end)
            for i, x in enumerate(self.branches)
            for end in (0, -1)
            if x.curve.ends[end] == HALVES
        ]
        doublings = [each for each in self.junctions if each.point.kind == DOUBLING]
        gaps = {
            (end, junction): _gap_to_doubling(self.branches[end[0]], end[1], junction.point)
            for end, junction in product(ends, doublings)
        }
        joined: dict[tuple[int, int], Junction] = {}
        for end, junction in sorted(gaps, key=gaps.__getitem__):
            if gaps[end, junction] < _NEAR_DOUBLING and not (end in joined or junction.doubled):
                junction.doubled, joined[end] = end, junction
        for end in (end for end in ends if end in joined):
            self._adopt(end[0], joined[end])


def _gap_to_doubling(branch: CycleBranch, end: int, doubling: CyclePoint) -> float:
    problem, node = branch.problem, branch.curve.nodes[end]
    orbit, half = problem.orbit_of(node), doubling.orbit
    shift = (doubling.node.x[-1] - node.x[-1]) / problem.widths[0]
    gap = float(np.hypot(np.log(2 * half.period / orbit.period), shift))
    if gap > _NEAR_DOUBLING:
        return gap
    return float(np.hypot(gap, distance(problem, orbit, half.twice())))


def _coincide(problem: CycleProblem, point: CyclePoint, other: CyclePoint) -> bool:
    first, second = point.orbit, other.orbit
    gaps = (first.parameters - second.parameters)[problem.varied] / problem.widths
    slack = _SINGULAR if other.kind == BRANCH_POINT else 1
    if np.abs(gaps).max() > slack**2 * _SAME_VALUE:
        return False
    if point.equilibrium is not None and other.equilibrium is not None:
        apart = wrapped(problem.system, point.equilibrium - other.equilibrium)
        return bool(np.abs(apart / problem.extents(first)).max() < _SAME_ORBIT)
    if point.is_canard and other.is_canard:
        return True
    within = slack * _SAME_ORBIT
    return (
        abs(np.log(first.period / second.period)) < within
        and distance(problem, first, second) < within
    )
