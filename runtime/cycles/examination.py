"""A finished branch of periodic orbits, with all its special points."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.continuation.arclength import Curve, Node, separation
from popc.runtime.cycles.branch import (
    AT_HOPF,
    HOMOCLINIC,
    JITTER,
    PERIOD_DIVERGES,
    STILL,
    CycleBranchProblem,
)
from popc.runtime.cycles.points import BRANCH_POINT, DOUBLING, FOLD, UNLOCATED, CyclePoint, Stretch
from popc.runtime.cycles.problem import HALVES
from popc.runtime.equilibria.system import wrapped
from popc.runtime.errors import ComputationError
from popc.runtime.spectrum.roots import spectrum


@dataclass(frozen=True)
class CycleBranch:
    problem: CycleBranchProblem
    curve: Curve
    points: list[CyclePoint]

    @property
    def meets_hopf_point(self) -> bool:
        return AT_HOPF in self.curve.ends

    def place_of(self, point: CyclePoint) -> float:
        """Between the indices of the nodes on either side, in the order along the branch."""
        if point.after < 0:
            return -0.5
        before = self.problem.realigned(self.curve.nodes[point.after], point.node)
        length = separation(self.problem, point.node, before)
        return point.after + length / (1 + length)

    def crossing_at(self, crossing: CyclePoint, after: int) -> "CycleBranch":
        """With another branch's branch point, in place of what was made of it on this one."""
        nodes = self.curve.nodes
        is_turn = after < 0 or nodes[after].tangent[-1] * nodes[after + 1].tangent[-1] < 0
        kept = [x for x in self.points if x.after != after or x.kind not in (FOLD, BRANCH_POINT)]
        points = [*kept, replace(crossing, after=after, is_turn=bool(is_turn))]
        return replace(self, points=sorted(points, key=lambda each: each.after))


def examined(problem: CycleBranchProblem, curve: Curve, folds: list[Floats]) -> CycleBranch:
    """`folds` are those of the equilibria, as (state, parameter)."""
    nodes = _clear_of_doublings(problem, curve)
    stretches = [Stretch(problem, *pair, after) for after, pair in enumerate(pairwise(nodes))]
    points = _turns(problem, nodes, stretches)
    turns = {point.after: point.kind for point in points}
    for index, stretch in enumerate(stretches):
        is_near_fold = bool(turns.keys() & {index - 1, index, index + 1})
        found = stretch.crossings(is_near_fold)
        if not any(point.kind == DOUBLING for point in found):
            found += stretch.hidden_doubling()
        if is_near_fold and turns.get(index) != BRANCH_POINT:
            found += stretch.hidden_branch_point()
        points += [each for each in found if each.kind != UNLOCATED] or found
    ends = list(curve.ends)
    for end in (0, -1):
        if ends[end] in (HOMOCLINIC, PERIOD_DIVERGES):
            point = _homoclinic(
                problem, nodes[end], len(nodes) - 1 if end else -1, folds, ends[end]
            )
            if point is not None:
                points.append(point)
                ends[end] = HOMOCLINIC
    return CycleBranch(
        problem, Curve(nodes, (ends[0], ends[1])), sorted(points, key=lambda each: each.after)
    )


def _clear_of_doublings(problem: CycleBranchProblem, curve: Curve) -> list[Node]:
    """The mesh's error unfolds the pitchfork at a doubling into a fold, just before the end."""
    nodes = curve.nodes
    for end, inner in ((0, 1), (-1, -2)):
        if curve.ends[end] == HALVES and len(nodes) > 3:
            last = Stretch(problem, nodes[end], nodes[inner], 0)
            if last.is_turning and last.gap(nodes[end], 1) < 2e-3:
                nodes = nodes[:-1] if end else nodes[1:]
    return nodes


def _turns(
    problem: CycleBranchProblem, nodes: list[Node], stretches: list[Stretch]
) -> list[CyclePoint]:
    """Of the parameter. One as small as the jitter counts only if the multipliers agree."""
    values, width = np.array([node.x[-1] for node in nodes]), problem.widths[0]
    # By the stretch that holds it: the node that is nearest to the turn.
    turns = {i - stretches[i - 1].is_turning: i for i in _extremes(values, JITTER * width)}
    for index, stretch in enumerate(stretches):
        is_new = stretch.is_turning and not turns.keys() & {index - 1, index, index + 1}
        if is_new and (stretch.crosses_one or stretch.is_pitchfork):
            turns[index] = index
    points = []
    for after, index in turns.items():
        stretch = stretches[after]
        node = stretch.turn if stretch.is_turning else nodes[index]
        stands_still = np.count_nonzero(np.abs(values - values[index]) < STILL * width) > 4
        point = stretch.point(BRANCH_POINT if stretch.is_pitchfork else FOLD, node, 1)
        is_canard = bool(stands_still and not stretch.crosses_one)
        points.append(replace(point, is_canard=is_canard, is_turn=True))
    return points


def _extremes(values: Floats, least: float) -> list[int]:
    """Where the values turn, and come back by more than `least`."""
    extremes, heading, best = [], 0.0, 0
    for index, value in enumerate(values):
        if not heading:
            if abs(value - values[0]) > least:
                heading, best = np.sign(value - values[0]), index
        elif heading * (value - values[best]) > 0:
            best = index
        elif heading * (values[best] - value) > least:
            extremes.append(best)
            heading, best = -heading, index
    return extremes


def _homoclinic(
    problem: CycleBranchProblem, node: Node, after: int, folds: list[Floats], reason: str
) -> CyclePoint | None:
    """At a saddle the parameter has converged. At a saddle-node it is the fold's."""
    orbit = problem.orbit_of(node)
    for fold in folds:
        gap = np.abs(wrapped(problem.system, orbit.profile[orbit.slowest] - fold[:-1]))
        is_at_fold = abs(fold[-1] - node.x[-1]) < 1e-3 * problem.widths[0]
        if is_at_fold and (gap / orbit.ranges).max() < 1e-2:
            there = replace(node, x=np.append(node.x[:-1], fold[-1]))
            place = there, problem.orbit_of(there), after
            return CyclePoint("homoclinic", *place, equilibrium=fold[:-1], is_saddle_node=True)
    nearest = orbit.nearest_equilibrium()
    if nearest is None or reason != HOMOCLINIC:
        return None
    try:
        is_saddle = (
            spectrum(problem.system.characteristic(nearest[0], orbit.parameters), 1).unstable > 0
        )
    except ComputationError:
        return None
    return CyclePoint("homoclinic", node, orbit, after, None, nearest[0]) if is_saddle else None
