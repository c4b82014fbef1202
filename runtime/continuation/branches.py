"""Branches of equilibria in one parameter."""

import math
from bisect import bisect
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, pairwise, takewhile

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.continuation import arclength
from popc.runtime.continuation.arclength import Curve, Node, Problem
from popc.runtime.equilibria.newton import converge, stationary
from popc.runtime.equilibria.search import Equilibrium, described, is_same
from popc.runtime.equilibria.system import SteadySystem, wrapped
from popc.runtime.spectrum.matrix import CharacteristicMatrix

ESCAPES = "the equilibrium moves off to infinity"
SHRINKS = "the family of equilibria shrinks to a point"
JOINS = "it runs into a branch that is listed already"
# Relative to the typical sizes: a state that is far out, and one that is out of all reach.
_FAR, _BEYOND = 1e6, 1e15
# In scaled lengths.
_BESIDE_PITCHFORK = 2e-4


@dataclass
class BranchProblem(Problem):
    """f(u, …, u, p) = 0, in x = (u, p)."""

    system: SteadySystem
    parameters: Floats
    varied: int
    sizes: Floats

    def parameters_at(self, x: Floats) -> Floats:
        parameters = self.parameters.copy()
        parameters[self.varied] = x[-1]
        return parameters

    def matrix(self, x: Floats) -> CharacteristicMatrix:
        return self.system.characteristic(x[:-1], self.parameters_at(x))

    def linearise(self, x: Floats, near: Node) -> tuple[Floats, Floats]:
        system, parameters = self.system, self.parameters_at(x)
        rates, jacobian = stationary(system, x[:-1], parameters)
        slopes = system.parameter_slopes(x[:-1], parameters)[:, self.varied]
        return rates, np.column_stack([jacobian, slopes])

    def scale(self, near: Node) -> Floats:
        return np.concatenate([state_scale(self.system, self.sizes, near.x[:-1]), self.widths])

    def gap(self, x: Floats, other: Floats) -> Floats:
        return wrapped(self.system, x - other)

    def step_limit(self, node: Node) -> float:
        """In a large network, no one node moves farther than it would on its own.

        A limit on the whole length would give M nodes that move together √M times as many steps.
        """
        if not self.system.is_large:
            return self.longest_step
        squares = (node.tangent / self.scale(node)) ** 2
        own = np.sort(squares[:-1])[-math.ceil((len(squares) - 1) / self.system.node_count) :]
        return self.longest_step / math.sqrt((own.sum() + squares[-1]) / squares.sum())

    def obstacle(self, node: Node, previous: Node) -> str | None:
        return why_inadmissible(self.system, node.x[:-1], self.parameters_at(node.x))

    def ending(self, nodes: list[Node]) -> str | None:
        return ESCAPES if escapes(self, nodes, self.sizes) else super().ending(nodes)

    def closed(self, nodes: list[Node]) -> list[Node]:
        return arclength.ended_at_start(self, nodes)


@dataclass(frozen=True)
class Branch:
    problem: BranchProblem
    curve: Curve


def escapes(problem: Problem, nodes: list[Node], sizes: Floats) -> bool:
    """Whether the state grows without bound. It may just be large, while the parameters move."""
    last = nodes[-1]
    growth = (np.abs(last.x[: len(sizes)]) / sizes).max()
    speeds = np.abs(last.tangent[-len(problem.window) :]) / problem.widths
    is_stalled = speeds.max() < 1e-5
    has_grown = np.abs(last.x[: len(sizes)]).max() > 1e3 * np.abs(nodes[0].x[: len(sizes)]).max()
    # An exponential brings the parameters to their limit while the state is still moderate.
    has_stopped = len(nodes) > 10 and growth > 1 and speeds.max() < 1e-11
    is_outward = (last.x * last.tangent)[: len(sizes)] @ sizes**-2.0 > 0
    is_far = growth > _FAR and is_stalled and has_grown
    return bool(growth > _BEYOND or is_far or (has_stopped and is_outward))


def is_vertical(problem: BranchProblem, x: Floats) -> bool:
    """Whether a family of equilibria exists at this one value of the parameter only."""
    if not problem.freedom:
        return False
    node = Node(x, x)
    slopes = problem.linearise(x, node)[1] * problem.scale(node)
    values = np.linalg.svd(np.nan_to_num(slopes, posinf=0, neginf=0), compute_uv=False)
    return bool(values[-problem.freedom] > 1e-7 * values[0])


def without_return(problem: BranchProblem, curve: Curve) -> Curve:
    """Past a point to which its family shrinks, a curve runs through the same families again."""
    nodes, pieces, begin = curve.nodes, [], 0
    head: list[Node] = []
    for index in range(len(nodes) - 1 if problem.freedom else 0):
        first, second = nodes[index : index + 2]
        speeds = float(first.tangent[-1]), float(second.tangent[-1])
        if speeds[0] * speeds[1] < 0 and _is_mirrored(problem, nodes, index):
            tip = arclength.locate(
                problem, first, second, lambda node: float(node.tangent[-1]), speeds, 1e-5
            )
            ends = SHRINKS if head else curve.ends[0], SHRINKS
            last = replace(tip, tangent=first.tangent)
            pieces.append(Curve([*head, *nodes[begin : index + 1], last], ends))
            begin, head = index + 1, [replace(tip, tangent=second.tangent)]
    if not pieces:
        return curve
    pieces.append(Curve([*head, *nodes[begin:]], (SHRINKS, curve.ends[1])))
    return max(pieces, key=lambda each: np.abs(np.diff([x.x[-1] for x in each.nodes])).sum())


def regular_nodes(branch: Branch) -> list[Node]:
    """Those away from the points at which rounding drowns a root: one to which the family shrinks,
    and the tip of a pitchfork.
    """
    nodes, problem = branch.curve.nodes, branch.problem
    tips = [nodes[end] for end in (0, -1) if branch.curve.ends[end] == SHRINKS]
    distance = partial(arclength.separation, problem)
    is_kept = [all(distance(tip, x) > 2e-3 for tip in tips) for x in nodes]
    for index, (node, following) in enumerate(pairwise(nodes)):
        if node.orientation * following.orientation < 0:
            # Any nearer, the tangents too are lost in rounding.
            far = [i for i, x in enumerate(nodes) if distance(node, x) > _BESIDE_PITCHFORK]
            after = bisect(far, index)
            first, last = far[after - 1 : after + 1] if 0 < after < len(far) else (index, index)
            if spans_pitchfork(problem, nodes[first], nodes[last]):
                is_kept[first + 1 : last] = [False] * (last - first - 1)
    return list(compress(nodes, is_kept)) or nodes


def spans_pitchfork(problem: BranchProblem, first: Node, second: Node) -> bool:
    """Whether the branch turns back at a branch point between two close nodes.

    A root only touches 0 there. At the distance s it is of the order s², and its rounding of 1/s.
    """
    turns = (
        first.tangent[-1] * second.tangent[-1] < 0 and first.orientation * second.orientation < 0
    )
    return turns and arclength.separation(problem, first, second) < 10 * _BESIDE_PITCHFORK


def tip_between(branch: Branch, first: Node, second: Node) -> list[Node]:
    """Of any nodes between two, the one whose parameter is furthest from theirs."""
    nodes = branch.curve.nodes
    begin, end = (next(i for i, x in enumerate(nodes) if x is each) for each in (first, second))
    return sorted(nodes[begin + 1 : end], key=lambda x: abs(x.x[-1] - first.x[-1]))[-1:]


def _is_mirrored(problem: BranchProblem, nodes: list[Node], turn: int) -> bool:
    """Whether the two sides of a turn hold the same family at one value of the parameter."""
    sides = [nodes[max(turn - 3, 0) : turn + 1][::-1], nodes[turn + 1 : turn + 5]]
    own, other = sorted(sides, key=lambda side: abs(side[-1].x[-1] - nodes[turn].x[-1]))
    x, system = own[-1].x, problem.system
    parameters, nearest = problem.parameters_at(x), min(other, key=lambda y: abs(y.x[-1] - x[-1]))
    member = described(system, x[:-1], parameters)
    states = converge(system, nearest.x[None, :-1], parameters)
    return any(is_same(system, state, member, parameters) for state in states)


def state_scale(system: SteadySystem, sizes: Floats, state: Floats) -> Floats:
    # Far out, on the way to infinity, steps grow to a good part of the state itself.
    # This is a hot path, for which np.clip and indexing by an empty list are slow.
    reach = np.abs(state)
    sizes = np.maximum(sizes, reach * np.minimum(np.maximum(reach / (40 * sizes), 0.25), 4.0))
    if system.phases:
        sizes[system.phases] = np.pi
    return np.asarray(sizes)


def why_inadmissible(system: SteadySystem, state: Floats, parameters: Floats) -> str | None:
    if reason := system.unphysical(system.quantities_at(state, parameters)):
        return f"it turns unphysical: {reason}"
    return system.why_spurious(state, parameters)


def typical_sizes(states: Floats) -> Floats:
    """A scale for each unknown, from some equilibria. It stays clear of 0."""
    sizes = np.quantile(np.abs(states), 0.8, axis=0)
    return np.asarray(2 * np.maximum(sizes, 0.2 * sizes.max() if sizes.max() > 1e-12 else 1.0))


def seed_values(low: float, high: float, count: int) -> Floats:
    """Spread over a range, and off the round values where special points lie."""
    return low + (high - low) * np.linspace(1e-3 * np.sqrt(2), 1 - 1e-3 * np.sqrt(3), count)


def lies_on(branch: Branch, x: Floats, seed: Equilibrium) -> bool:
    """Whether an equilibrium is on the branch, or in a family that the branch stands for."""
    problem, nodes = branch.problem, branch.curve.nodes
    if not seed.freedom or not problem.freedom:
        return arclength.passes_through(problem, nodes, x)
    points, parameters = np.array([node.x for node in nodes]), problem.parameters_at(x)
    # Where a family shrinks to a point, Newton's method finds that point instead of a member.
    if (np.abs(problem.gap(x, points)) / problem.scale(nodes[0])).max(axis=1).min() < 0.02:
        return True
    crossings = np.flatnonzero(np.diff(np.sign(points[:, -1] - x[-1])))
    states = converge(problem.system, points[crossings, :-1], parameters)
    return any(is_same(problem.system, state, seed, parameters) for state in states)


def new_part(branch: Branch, known: list[Branch], seed: Floats) -> Branch | None:
    """The stretch around its seed that lies on no known branch, if that adds anything.

    A seed past the point where a known branch was given up leads back along all of it.
    """
    problem, nodes = branch.problem, branch.curve.nodes

    def is_part_of_it(other: Branch) -> bool:
        own = other.curve.nodes
        samples = (own[len(own) * share // 3].x for share in (1, 2))
        return len(own) > 3 and all(_is_on_any([branch], x) for x in samples)

    covered = [x for x in known if x.problem.freedom == problem.freedom and is_part_of_it(x)]
    if not covered:
        return branch
    points = np.array([node.x for node in nodes])
    middle = int(np.abs(problem.gap(seed, points) / problem.scale(nodes[0])).max(axis=1).argmin())
    sides, ends = [], list(branch.curve.ends)
    for end, onward in ((0, nodes[:middle][::-1]), (1, nodes[middle + 1 :])):
        side = list(takewhile(lambda node: not _is_on_any(covered, node.x), onward))
        ends[end] = JOINS if len(side) < len(onward) else ends[end]
        sides.append(side)
    part = [*sides[0][::-1], nodes[middle], *sides[1]]
    if len(part) < 2 or set(ends) == {JOINS, ESCAPES}:
        return None
    return Branch(problem, Curve(part, (ends[0], ends[1])))


def _is_on_any(known: list[Branch], x: Floats) -> bool:
    problem = known[0].problem
    if not problem.freedom:
        return any(arclength.passes_through(each.problem, each.curve.nodes, x) for each in known)
    member = described(problem.system, x[:-1], problem.parameters_at(x))
    return any(lies_on(each, x, member) for each in known)
