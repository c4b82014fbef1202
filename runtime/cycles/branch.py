"""A branch of periodic orbits in one parameter, with its multipliers and special points."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.continuation.arclength import CLOSED, Curve, Node, correct, locate
from popc.runtime.cycles.floquet import Floquet, floquet
from popc.runtime.cycles.orbit import Orbit
from popc.runtime.cycles.problem import CycleProblem
from popc.runtime.equilibria.system import wrapped
from popc.runtime.errors import ComputationError, warn
from popc.runtime.spectrum.roots import spectrum

HOMOCLINIC = "its period diverges, at a homoclinic orbit"
PERIOD_DIVERGES = "its period diverges"
HALVES = "it meets the orbit of half its period, where that one doubles"
LONG_CANARD = (
    "it is given up while the parameter stands still, as in a canard explosion; a higher "
    "resolution follows it further"
)
# The trivial multiplier's error that the mesh is refined for, and how far it may go.
_TARGET, _COARSEST, _FINEST = 1e-3, 1e-6, 1e-9
# Relative to the range. A parameter that moves less stands still, as far as the mesh can tell.
STILL = 1e-7
# The same for a turn, which on a canard is made by the least error.
_JITTER = 1e-5
# Steps at a standing parameter that every branch may take.
_FREE_STILL_STEPS = 20


@dataclass
class StillBudget:
    """Further such steps, which all branches of one search share. They are by far the dearest."""

    # Steps times unknowns.
    work: int = 1_700_000


@dataclass
class CycleBranchProblem(CycleProblem):
    tick: Callable[[], None] = lambda: None
    budget: StillBudget = field(default_factory=StillBudget)
    _measured: dict[int, tuple[Node, Floquet]] = field(default_factory=dict)

    def multipliers(self, node: Node) -> Floquet:
        if id(node.x) not in self._measured:
            self._measured[id(node.x)] = node, floquet(self.orbit_of(node), 4)
            self.tick()
        return self._measured[id(node.x)][1]

    def wanted_accuracy(self, node: Node) -> float:
        found = self.multipliers(node)
        # Where rounding has spoilt the multipliers, a finer mesh does not help.
        is_mendable = not found.is_exact and _TARGET < found.trivial_error < 1
        factor = (
            0.3 if is_mendable else 1.0 if _TARGET / 5 < found.trivial_error <= _TARGET else 2.0
        )
        return float(np.clip(node.anchor.accuracy * factor, _FINEST, _COARSEST))

    def obstacle(self, node: Node, previous: Node) -> str | None:
        now, before = (_unevenness(self.orbit_of(each)) for each in (node, previous))
        is_halving = np.abs(before).max() < 0.3 and (now * before).sum() < 0.3 * (before**2).sum()
        return HALVES if is_halving else super().obstacle(node, previous)

    def ending(self, nodes: list[Node]) -> str | None:
        if np.abs(_unevenness(self.orbit_of(nodes[-1]))).max() < 0.02:
            return HALVES
        tails = np.array([node.x[-2:] for node in nodes])
        longer = tails[:, 0] > tails[-1, 0] - 0.2
        stretch = (
            tails[len(tails) - int(longer[::-1].argmin()) - 1 :] if not longer.all() else tails[:0]
        )
        if len(stretch) > 2 and np.ptp(stretch[:, 1]) < STILL * self.widths[0]:
            nearest = self.orbit_of(nodes[-1]).nearest_equilibrium()
            if nearest is not None and nearest[1] < 1e-3:
                return HOMOCLINIC
        if tails[-1, 0] > tails[:, 0].min() + np.log(300):
            return PERIOD_DIVERGES
        recent = tails[-_FREE_STILL_STEPS:, 1]
        if len(recent) == _FREE_STILL_STEPS and np.ptp(recent) < _JITTER * self.widths[0]:
            self.budget.work -= len(nodes[-1].x)
            if self.budget.work < 0:
                return LONG_CANARD
        if len(nodes) > 8 and self._is_back(nodes):
            return CLOSED
        return super().ending(nodes)

    def _is_back(self, nodes: list[Node]) -> bool:
        start, first, second = nodes[0], nodes[-2], nodes[-1]
        is_passing = (first.x[-1] - start.x[-1]) * (second.x[-1] - start.x[-1]) < 0
        is_passing &= (second.x[-1] - first.x[-1]) * start.tangent[-1] > 0
        return bool(is_passing and self.contains(nodes[-2:], self.orbit_of(start)))

    def contains(self, nodes: list[Node], orbit: Orbit) -> bool:
        """Whether an orbit lies on this stretch of the branch."""
        value = orbit.parameters[self.varied[0]]
        if not np.array_equal(orbit.winding, self.winding):
            return False
        for first, second in pairwise(nodes):
            gaps = first.x[-1] - value, second.x[-1] - value
            shorter, longer = sorted((first.x[-2], second.x[-2]))
            if gaps[0] * gaps[1] <= 0 and shorter - 0.02 < np.log(orbit.period) < longer + 0.02:
                node = locate(self, first, second, lambda node: node.x[-1] - value, gaps, 1e-6)
                misses = np.abs(self.orbit_of(node).signature - orbit.signature)
                if misses[0] < 1e-4 and misses[1:].max() < 1e-3 * orbit.ranges.max():
                    return True
        return False


def _unevenness(orbit: Orbit) -> Floats:
    """How the second half of the period differs from the first."""
    points = orbit.mesh.points
    gaps = orbit.at(points + 0.5) - orbit.profile - orbit.winding / 2
    return np.asarray(gaps / orbit.ranges + bool((np.round(orbit.winding / np.pi) % 4).any()))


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


@dataclass(frozen=True)
class CycleBranch:
    problem: CycleBranchProblem
    curve: Curve
    points: list[CyclePoint]


def examined(problem: CycleBranchProblem, curve: Curve, folds: list[Floats]) -> CycleBranch:
    """`folds` are those of the equilibria, as (state, parameter)."""
    nodes = curve.nodes
    points = _folds(problem, nodes)
    turns = {point.after for point in points}
    for index, (first, second) in enumerate(pairwise(nodes)):
        is_near_fold = bool(turns & {index - 1, index, index + 1})
        found = _crossings(problem, first, second, index, is_near_fold)
        if not any(point.kind == "period_doubling" for point in found):
            found += _hidden_doubling(problem, first, second, index)
        points += found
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


def _folds(problem: CycleBranchProblem, nodes: list[Node]) -> list[CyclePoint]:
    """Turns of the parameter, but not the jitter of one that stands still."""
    values = np.array([node.x[-1] for node in nodes])
    still = _JITTER * float(problem.widths[0])
    extremes, heading, best = [], 0.0, 0
    for index, value in enumerate(values):
        if not heading:
            if abs(value - values[0]) > still:
                heading, best = np.sign(value - values[0]), index
        elif heading * (value - values[best]) > 0:
            best = index
        elif heading * (values[best] - value) > still:
            extremes.append(best)
            heading, best = -heading, index
    points = []
    for index in extremes:
        after = index - int(nodes[index - 1].tangent[-1] * nodes[index].tangent[-1] < 0)
        first, second = nodes[after], nodes[after + 1]
        speeds = float(first.tangent[-1]), float(second.tangent[-1])
        node = nodes[index]
        if speeds[0] * speeds[1] < 0:
            node = locate(
                problem, first, second, lambda node: float(node.tangent[-1]), speeds, 1e-7
            )
        # A branch that breaks a symmetry turns as well, but no multiplier crosses there.
        counts = [problem.multipliers(nodes[index + side]).unstable for side in (-1, 1)]
        errors = [problem.multipliers(nodes[index + side]).trivial_error for side in (-1, 1)]
        is_touching = (
            counts[0] == counts[1] and max(errors) < 1e-4 and _is_branching(problem, node, first)
        )
        is_canard = (np.abs(values - values[index]) < STILL * problem.widths[0]).sum().item() > 4
        kind = "branch_point_of_cycles" if is_touching else "fold_of_cycles"
        points.append(
            CyclePoint(kind, node, problem.orbit_of(node), after, 1 + 0j, is_canard=is_canard)
        )
    return points


def _is_branching(problem: CycleBranchProblem, node: Node, neighbour: Node) -> bool:
    """Whether the parameter's column has all but fallen into the range of the others."""

    def growth(at: Node) -> float:
        solve = (
            problem.linearise(at.x, at)[1].with_rows(at.tangent / problem.scale(at) ** 2).solver()
        )
        return (
            np.inf if solve is None else float(np.linalg.norm(solve(np.cos(np.arange(len(at.x))))))
        )

    return growth(node) > 10 * growth(neighbour)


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
        if_real = "period_doubling" if value.real < 0 else "branch_point_of_cycles"
        kind = "torus" if is_complex else if_real
        if not abs(abs(value) - 1) < 0.02:
            if not is_near_fold:
                _warn_of_abrupt_change(problem, node)
        elif not (is_near_fold and kind == "branch_point_of_cycles"):
            value = complex(value.real, abs(value.imag) * is_complex)
            points.append(CyclePoint(kind, node, problem.orbit_of(node), after, value))
        rank += 1 + is_complex
    return points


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
    node = locate(problem, first, second, side, (side(first), side(second)), 1e-11)
    others = problem.multipliers(node).others
    value = complex(others[np.abs(others + 1).argmin()])
    if abs(value + 1) < 0.02:
        return [CyclePoint("period_doubling", node, problem.orbit_of(node), after, value)]
    _warn_of_abrupt_change(problem, node)
    return []


def _warn_of_abrupt_change(problem: CycleBranchProblem, node: Node) -> None:
    warn(
        "a cycle's multiplier crosses the unit circle near "
        f"{problem.system.parameter_names[problem.varied[0]]} = {node.x[-1]:.6g}, too abruptly to "
        "be located. No point is listed for it."
    )


def _homoclinic(
    problem: CycleBranchProblem, node: Node, after: int, folds: list[Floats], reason: str
) -> CyclePoint | None:
    """At a saddle the parameter has converged. At a saddle-node it is the fold's."""
    orbit = problem.orbit_of(node)
    for fold in folds:
        gap = np.abs(wrapped(problem.system, orbit.profile[orbit.slowest] - fold[:-1]))
        is_at_fold = abs(fold[-1] - node.x[-1]) < 1e-3 * problem.widths[0]
        if is_at_fold and (gap / orbit.ranges).max() < 1e-2:
            there = problem.orbit(np.append(node.x[:-1], fold[-1]), node)
            return CyclePoint("homoclinic", node, there, after, None, fold[:-1], True)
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
