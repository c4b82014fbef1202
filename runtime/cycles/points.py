"""The special points between two neighbouring orbits of a branch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.continuation.arclength import Node, between, correct, locate
from popc.runtime.cycles.branch import CycleBranchProblem
from popc.runtime.cycles.orbit import Orbit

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
class Stretch:
    problem: CycleBranchProblem
    first: Node
    second: Node
    # The index of the first node in its branch.
    after: int

    def point(self, kind: str, node: Node, multiplier: complex) -> CyclePoint:
        return CyclePoint(kind, node, self.problem.orbit_of(node), self.after, complex(multiplier))

    @property
    def is_turning(self) -> bool:
        return bool(_speed(self.first) * _speed(self.second) < 0)

    @cached_property
    def turn(self) -> Node:
        return self._zero(_speed, 1e-7)

    @property
    def crosses_one(self) -> bool:
        """Whether an odd number of multipliers clearly do."""
        return self._sides_of_one(self.first, self.second) < 0

    @cached_property
    def is_pitchfork(self) -> bool:
        """A branch that breaks a symmetry turns as at a fold, but its multiplier only touches 1."""
        if not (self.is_turning and self._sides_of_one(self.first, self.second) > 0):
            return False
        for length in (4 * _CLEAR, _CLEAR):
            sides = self._around(self.turn, (-length, length))
            if sides and all(self.gap(node, 1) < 0.5 for node in sides):
                return self._sides_of_one(*sides) > 0
        return False

    def crossings(self, is_near_fold: bool) -> list[CyclePoint]:
        """Where multipliers cross the unit circle: there the k-th largest has the modulus 1."""
        before, after = self._counts
        if before is None or after is None or before == after:
            return []
        stretch = self._refined() if max(self._errors) > 1e-5 else self
        points: list[CyclePoint] = []
        rank, last = sorted((before, after))
        while rank < last:
            point = stretch._crossing(rank, is_near_fold)
            points += [point] if point else []
            rank += 2 if point and point.multiplier and point.multiplier.imag else 1
        return [each for each in points if not (is_near_fold and each.kind == UNLOCATED)]

    def hidden_doubling(self) -> list[CyclePoint]:
        """Within one step a multiplier can go from beyond 1 to beyond −1, and change no count."""
        side = partial(self._product, critical=-1)
        if all(x < 1e-3 for x in self._errors) and side(self.first) * side(self.second) < 0:
            return [self._at_sign_change(side, DOUBLING, -1)]
        return []

    def hidden_branch_point(self) -> list[CyclePoint]:
        """Beside a fold. There ∏(1 − μ) and the parameter's speed change sign together, and at a
        branch point only one of them does.
        """

        def side(node: Node) -> float:
            return self._product(node, 1) / (_speed(node) or np.nan)

        sides = self._sides_of_one(self.first, self.second)
        if not sides * _speed(self.first) * _speed(self.second) < 0:
            return []
        return [replace(self._at_sign_change(side, BRANCH_POINT, 1), is_turn=self.is_turning)]

    @property
    def _counts(self) -> list[int | None]:
        return [self.problem.multipliers(node).unstable for node in (self.first, self.second)]

    @property
    def _errors(self) -> list[float]:
        return [self.problem.multipliers(node).trivial_error for node in (self.first, self.second)]

    def gap(self, node: Node, critical: int) -> float:
        """Between ±1 and the multiplier that is nearest to it."""
        return float(np.abs(self.problem.multipliers(node).others - critical).min(initial=1.0))

    def _product(self, node: Node, critical: int) -> float:
        """∏(1 ∓ μ), which changes sign where a multiplier crosses ±1."""
        return float(np.prod(1 - critical * self.problem.multipliers(node).others).real)

    def _sides_of_one(self, *nodes: Node) -> float:
        """The product of the signs of ∏(1 − μ), or 0 where the error could change one."""
        for node in nodes:
            error = self.problem.multipliers(node).trivial_error
            if not error < min(1e-3, self.gap(node, 1) / 10):
                return 0.0
        return float(np.prod([np.sign(self._product(node, 1)) for node in nodes]))

    def _zero(self, test: Callable[[Node], float], precision: float) -> Node:
        values = test(self.first), test(self.second)
        return locate(self.problem, self.first, self.second, test, values, precision)

    def _around(self, node: Node, lengths: Sequence[float]) -> list[Node]:
        """The orbits at these lengths along the branch from a node, or none if one fails."""
        problem, second = self.problem, self.second
        first, node = problem.realigned(self.first, second), problem.realigned(node, second)
        chord, offset = ((each.x - first.x) / problem.scale(second) for each in (second, node))
        length = float(np.linalg.norm(chord))
        place = float(offset @ chord) / length
        found = [between(problem, first, second, (place + each) / length) for each in lengths]
        return [each for each in found if each] if all(found) else []

    def _refined(self) -> "Stretch":
        """On a mesh of twice as many intervals, if the same multipliers cross on that."""
        problem, anchor = self.problem, self.second.anchor
        anchor = replace(anchor, mesh=anchor.mesh.halved())
        moved = (problem.moved(each, anchor) for each in (self.first, self.second))
        first, second = (correct(problem, each, each.x, each.tangent) for each in moved)
        if first is None or second is None:
            return self
        finer = replace(self, first=first, second=second)
        return finer if finer._counts == self._counts else self

    def _crossing(self, rank: int, is_near_fold: bool) -> CyclePoint | None:
        def multiplier(node: Node) -> complex:
            others = self.problem.multipliers(node).others
            return complex(others[rank]) if rank < len(others) else 0j

        def excess(node: Node) -> float:
            return float(np.log(abs(multiplier(node)) + 1e-9))

        ends = self.first, self.second
        is_fold = is_near_fold and all(not x.imag and x.real > 0 for x in map(multiplier, ends))
        # A multiplier that stays on the circle, as under a symmetry, crosses only by its error.
        if is_fold or max(abs(excess(node)) for node in ends) < 1e-7 + 3 * min(self._errors):
            return None
        node = self._zero(excess, 1e-8)
        value = multiplier(node)
        is_complex = abs(value.imag) > 0.02
        value = complex(value.real, abs(value.imag) * is_complex)
        if not abs(abs(value) - 1) < 0.02:
            return self.point(UNLOCATED, node, value)
        if is_complex or value.real < 0:
            return self.point("torus" if is_complex else DOUBLING, node, value)
        if is_near_fold or self.is_turning:
            return None
        return self.point(BRANCH_POINT, self._interpolated(node, excess), value)

    def _interpolated(self, near: Node, test: Callable[[Node], float]) -> Node:
        """The zero of `test` at a branch point, from orbits on either side of the estimate `near`.

        The mesh's error parts two branches that cross, by its square root or more. A little further
        away they are as accurate as anywhere.
        """
        sides = self._around(near, [_CLEAR * each for each in (-2, -1, 1, 2)])
        values = np.array([test(node) for node in sides])
        slopes = np.diff(values) / [1, 2, 1] if sides else np.zeros(1)
        if not np.ptp(slopes) < 0.2 * np.abs(slopes).min():
            return near
        weights = np.linalg.inv(np.vander(values / np.abs(values).max()))[-1]
        return replace(sides[1], x=weights @ np.array([node.x for node in sides]))

    def _at_sign_change(
        self, side: Callable[[Node], float], kind: str, critical: int
    ) -> CyclePoint:
        """The multiplier may pass ±1 too fast to be caught there. The signs close by then tell."""
        node = self._zero(side, 1e-11)
        if self.gap(node, critical) > 0.02:
            beside = [side(each) * side(self.first) for each in self._around(node, (-1e-4, 1e-4))]
            if not (beside and beside[0] > 0 > beside[1]):
                kind = UNLOCATED
        return self.point(kind, node, critical)


def _speed(node: Node) -> float:
    return float(node.tangent[-1])
