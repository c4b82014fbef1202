"""The special points on a branch of periodic orbits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.continuation.arclength import (
    Curve,
    Node,
    between,
    correct,
    locate,
    separation,
)
from popc.runtime.cycles.branch import (
    AT_HOPF,
    HOMOCLINIC,
    JITTER,
    PERIOD_DIVERGES,
    STILL,
    CycleBranchProblem,
)
from popc.runtime.cycles.orbit import Orbit
from popc.runtime.equilibria.system import wrapped
from popc.runtime.errors import ComputationError
from popc.runtime.spectrum.roots import spectrum

FOLD, BRANCH_POINT, DOUBLING = "fold_of_cycles", "branch_point_of_cycles", "period_doubling"
# A multiplier crosses the unit circle here, too abruptly for the point to be found.
UNLOCATED = "unlocated"
# A length along a branch at which a branch point no longer disturbs it.
_CLEAR = 5e-3


@dataclass(frozen=True)
class CyclePoint:
    kind: str
    node: Node
    orbit: Orbit
    # It lies between this node of the branch and the next.
    after: int
    # The multiplier on the unit circle, or for a homoclinic orbit the equilibrium.
    multiplier: complex | None = None
    equilibrium: Floats | None = None
    is_saddle_node: bool = False
    # On a canard the parameter stands still, so a fold's place along the branch cannot be told.
    is_canard: bool = False
    # Whether the parameter turns back here.
    is_turn: bool = False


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
    nodes = curve.nodes
    points = _folds(problem, nodes)
    turns = {point.after for point in points}
    pitchforks = {point.after for point in points if point.kind == BRANCH_POINT}
    for index, (first, second) in enumerate(pairwise(nodes)):
        is_near_fold = bool(turns & {index - 1, index, index + 1})
        found = _crossings(problem, first, second, index, is_near_fold)
        if not any(point.kind == DOUBLING for point in found):
            found += _hidden_doubling(problem, first, second, index)
        if is_near_fold and index not in pitchforks:
            found += _hidden_branch_point(problem, first, second, index)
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


def _turn(problem: CycleBranchProblem, first: Node, second: Node) -> Node | None:
    """Where the parameter turns back between two nodes, if it does."""
    speeds = float(first.tangent[-1]), float(second.tangent[-1])
    if speeds[0] * speeds[1] >= 0:
        return None
    return locate(problem, first, second, lambda node: float(node.tangent[-1]), speeds, 1e-7)


def _folds(problem: CycleBranchProblem, nodes: list[Node]) -> list[CyclePoint]:
    """Turns of the parameter. One as small as the jitter counts only if the multipliers agree."""
    values = np.array([node.x[-1] for node in nodes])
    is_turning = [a.tangent[-1] * b.tangent[-1] < 0 for a, b in pairwise(nodes)]
    # By the step that holds it: the node that is nearest to the turn.
    turns = {i - int(is_turning[i - 1]): i for i in _extremes(values, JITTER * problem.widths[0])}
    for after in np.flatnonzero(is_turning).tolist():
        sides = [_distance_from_one(problem, node) for node in nodes[after : after + 2]]
        is_new = not turns.keys() & {after - 1, after, after + 1}
        is_crossing = sides[0] * sides[1] < 0
        if is_new and (is_crossing or _is_pitchfork(problem, *nodes[after : after + 2])):
            turns[after] = after
    points = []
    for after, index in turns.items():
        first, second = nodes[after], nodes[after + 1]
        node = _turn(problem, first, second) or nodes[index]
        is_canard = (np.abs(values - values[index]) < STILL * problem.widths[0]).sum().item() > 4
        is_canard &= (
            not _distance_from_one(problem, first) * _distance_from_one(problem, second) < 0
        )
        kind = BRANCH_POINT if _is_pitchfork(problem, first, second) else FOLD
        place = node, problem.orbit_of(node), after
        points.append(CyclePoint(kind, *place, 1 + 0j, is_canard=is_canard, is_turn=True))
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


def _is_pitchfork(problem: CycleBranchProblem, first: Node, second: Node) -> bool:
    """A branch that breaks a symmetry turns as at a fold, but its multiplier only touches 1."""
    speeds = first.tangent[-1], second.tangent[-1]
    is_touching = _distance_from_one(problem, first) * _distance_from_one(problem, second) > 0
    if not (is_touching and speeds[0] * speeds[1] < 0):
        return False
    turn = _turn(problem, first, second) or first
    for length in (0.02, 0.004):
        sides = _around(problem, first, second, turn, (-length, length))
        if sides and all(np.abs(problem.multipliers(x).others - 1).min() < 0.5 for x in sides):
            return _distance_from_one(problem, sides[0]) * _distance_from_one(problem, sides[1]) > 0
    return False


def _distance_from_one(problem: CycleBranchProblem, node: Node) -> float:
    """∏(1 − μ), which changes sign where a multiplier crosses 1. NaN if its error may do that."""
    found = problem.multipliers(node)
    gap = np.abs(found.others - 1).min(initial=1.0)
    is_clear = found.trivial_error < min(1e-3, gap / 10)
    return float(np.prod(1 - found.others).real) if is_clear else np.nan


def _crossings(
    problem: CycleBranchProblem, first: Node, second: Node, after: int, is_near_fold: bool
) -> list[CyclePoint]:
    """Where multipliers cross the unit circle: there the k-th largest has the modulus 1."""
    counts = [problem.multipliers(node).unstable for node in (first, second)]
    if counts[0] is None or counts[1] is None:
        return []

    def multiplier(node: Node, rank: int) -> complex:
        others = problem.multipliers(node).others
        return complex(others[rank]) if rank < len(others) else 0j

    def excess(node: Node, rank: int) -> float:
        return float(np.log(abs(multiplier(node, rank)) + 1e-9))

    is_inaccurate = max(problem.multipliers(x).trivial_error for x in (first, second)) > 1e-5
    if counts[0] != counts[1] and is_inaccurate:
        anchor = replace(second.anchor, mesh=second.anchor.mesh.halved())
        moved = (problem.moved(each, anchor) for each in (first, second))
        finer = [node for each in moved if (node := correct(problem, each, each.x, each.tangent))]
        if len(finer) == 2 and [problem.multipliers(each).unstable for each in finer] == counts:
            first, second = finer[0], finer[1]
    points: list[CyclePoint] = []
    rank, last = sorted((counts[0], counts[1]))
    while rank < last:
        values = excess(first, rank), excess(second, rank)
        pair = multiplier(first, rank), multiplier(second, rank)
        is_fold = is_near_fold and all(not each.imag and each.real > 0 for each in pair)
        # A multiplier that stays on the circle, as under a symmetry, crosses only by its error.
        noise = 1e-7 + 3 * min(problem.multipliers(node).trivial_error for node in (first, second))
        if is_fold or max(map(abs, values)) < noise:
            rank += 1
            continue
        node = locate(problem, first, second, partial(excess, rank=rank), values, 1e-8)
        value = multiplier(node, rank)
        is_complex = abs(value.imag) > 0.02
        if_real = DOUBLING if value.real < 0 else BRANCH_POINT
        kind = "torus" if is_complex else if_real
        if not abs(abs(value) - 1) < 0.02:
            if not is_near_fold:
                points.append(CyclePoint(UNLOCATED, node, problem.orbit_of(node), after))
        elif not (is_near_fold and kind == BRANCH_POINT):
            if kind == BRANCH_POINT:
                node = _interpolated(problem, first, second, node, partial(excess, rank=rank))
            value = complex(value.real, abs(value.imag) * is_complex)
            points.append(CyclePoint(kind, node, problem.orbit_of(node), after, value))
        rank += 1 + is_complex
    return points


def _interpolated(
    problem: CycleBranchProblem,
    first: Node,
    second: Node,
    near: Node,
    test: Callable[[Node], float],
) -> Node:
    """The zero of `test` at a branch point, from orbits on either side of the estimate `near`.

    The mesh's error parts two branches that cross, by its square root or more. A little further
    away they are as accurate as anywhere.
    """
    sides = _around(problem, first, second, near, [_CLEAR * each for each in (-2, -1, 1, 2)])
    values = np.array([test(node) for node in sides])
    slopes = np.diff(values) / [1, 2, 1] if sides else np.zeros(1)
    if not np.ptp(slopes) < 0.2 * np.abs(slopes).min():
        return near
    weights = np.linalg.inv(np.vander(values / np.abs(values).max()))[-1]
    return replace(sides[1], x=weights @ np.array([node.x for node in sides]))


def _hidden_doubling(
    problem: CycleBranchProblem, first: Node, second: Node, after: int
) -> list[CyclePoint]:
    """Within one step a multiplier can go from beyond 1 to beyond −1, and change no count."""

    def side(node: Node) -> float:
        return float(np.prod(1 + problem.multipliers(node).others).real)

    if not all(problem.multipliers(node).trivial_error < 1e-3 for node in (first, second)):
        return []
    if not side(first) * side(second) < 0:
        return []
    return [_at_sign_change(problem, first, second, after, side, DOUBLING)]


def _hidden_branch_point(
    problem: CycleBranchProblem, first: Node, second: Node, after: int
) -> list[CyclePoint]:
    """Beside a fold. There ∏(1 − μ) and the parameter's speed change sign together, and at a
    branch point only one of them does.
    """

    def side(node: Node) -> float:
        product = np.prod(1 - problem.multipliers(node).others).real
        return float(product / (node.tangent[-1] or np.nan))

    speeds = first.tangent[-1] * second.tangent[-1]
    if not _distance_from_one(problem, first) * _distance_from_one(problem, second) * speeds < 0:
        return []
    point = _at_sign_change(problem, first, second, after, side, BRANCH_POINT)
    return [replace(point, is_turn=bool(speeds < 0))]


def _at_sign_change(
    problem: CycleBranchProblem,
    first: Node,
    second: Node,
    after: int,
    side: Callable[[Node], float],
    kind: str,
) -> CyclePoint:
    """The multiplier may pass ±1 too fast to be caught there. The signs close by then tell."""
    node = locate(problem, first, second, side, (side(first), side(second)), 1e-11)
    critical = -1 if kind == DOUBLING else 1
    if np.abs(problem.multipliers(node).others - critical).min(initial=1.0) > 0.02:
        beside = _around(problem, first, second, node, (-1e-4, 1e-4))
        if not (beside and side(beside[0]) * side(first) > 0 > side(beside[1]) * side(first)):
            kind = UNLOCATED
    return CyclePoint(kind, node, problem.orbit_of(node), after, complex(critical))


def _around(
    problem: CycleBranchProblem, first: Node, second: Node, node: Node, lengths: Sequence[float]
) -> list[Node]:
    """The orbits at these lengths from one between `first` and `second`, or none if one fails."""
    first, node = problem.realigned(first, second), problem.realigned(node, second)
    chord = (second.x - first.x) / problem.scale(second)
    share, length = (
        (node.x - first.x) / problem.scale(second) @ chord / (chord @ chord),
        np.linalg.norm(chord),
    )
    found = [between(problem, first, second, share + each / length) for each in lengths]
    return [each for each in found if each] if all(found) else []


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
