"""Periodic orbits as a problem for the continuation engine, on a mesh that follows them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.continuation.arclength import Factorised, Node, Problem, correct
from popc.runtime.cycles.bordered import Bordered, ReusingSolver
from popc.runtime.cycles.budget import OUT_OF_WORK, Budget
from popc.runtime.cycles.collocation import periodic_problem
from popc.runtime.cycles.mesh import MOST_INTERVALS, Mesh
from popc.runtime.cycles.orbit import Orbit
from popc.runtime.field.steady.system import SteadyField

SHRINKS = "it shrinks to a point"
HALVES = "it meets the orbit of half its period, where that one doubles"
UNRESOLVED = f"{MOST_INTERVALS} intervals no longer resolve the orbit"
# Relative to the sizes of the unknowns.
SMALLEST_AMPLITUDE = 1e-3
# Of a convolution: so many take as long as one unknown does.
_WEIGHTS_PER_UNKNOWN = 30


@dataclass(frozen=True)
class Anchor:
    mesh: Mesh
    accuracy: float
    # Whatever else the equations need on this mesh.
    borders: Any = None


@dataclass
class CycleProblem(Problem):
    """In x = (profile, ln T, the varied parameters)."""

    system: SteadyField
    parameters: Floats
    varied: list[int]
    sizes: Floats
    winding: Floats
    fewest_intervals: int
    budget: Budget = field(default_factory=Budget, kw_only=True)
    # The largest difference between the halves of a period so far.
    _most_uneven: float = field(default=0.0, init=False)
    _solver: ReusingSolver = field(default_factory=ReusingSolver, init=False)
    longest_step: float = field(default=0.08, kw_only=True)
    most_nodes: int = field(default=400, kw_only=True)
    tolerance: float = field(default=1e-9, kw_only=True)
    shortest_step: float = field(default=1e-5, kw_only=True)
    sharpest_turn: float = field(default=0.4, kw_only=True)

    def orbit(self, x: Floats, near: Node) -> Orbit:
        parameters, count = self.parameters.copy(), len(self.varied)
        parameters[self.varied] = x[-count:]
        profile = x[: -1 - count].reshape(-1, self.system.size)
        period = float(np.exp(min(x[-1 - count], 700)))
        return Orbit(self.system, parameters, near.anchor.mesh, profile, period, self.winding)

    def orbit_of(self, node: Node) -> Orbit:
        return self.orbit(node.x, node)

    def unknowns(self, orbit: Orbit) -> Floats:
        return np.concatenate(
            [orbit.profile.ravel(), [np.log(orbit.period)], orbit.parameters[self.varied]]
        )

    def linearise(self, x: Floats, near: Node) -> tuple[Floats, Any]:
        orbit = self.orbit(x, near)
        self.budget.work -= len(x) + int(np.nan_to_num(orbit.weight_count) / _WEIGHTS_PER_UNKNOWN)
        residual, jacobian = periodic_problem(orbit, self.orbit_of(near), self.varied)
        return residual, replace(jacobian, widths=self.widths)

    def bordered(self, node: Node, tangent: Floats) -> Bordered:
        """The Jacobian with a tangent as its last row. It is singular at a branch point."""
        jacobian: Bordered = self.linearise(node.x, node)[1]
        return jacobian.with_rows(tangent / self.scale(node) ** 2)

    def factorise(self, jacobian: Any, border: Floats, scale: Floats) -> Factorised | None:
        return Factorised(self._solver.prepared(jacobian.with_rows(border), scale), 0.0)

    def scale(self, near: Node) -> Floats:
        """Profiles are measured by their mean square in time, and a little by point."""
        orbit = self.orbit_of(near)
        weights = orbit.mesh.quadrature + 0.1 / len(orbit.profile)
        profile = np.outer(weights**-0.5, self.extents(orbit))
        return np.concatenate([profile.ravel(), [2.0], self.widths])

    def extents(self, orbit: Orbit) -> Floats:
        """What a change of each unknown is measured by: its range, unless it hardly moves."""
        least = np.minimum(self.sizes / 8, 4 * orbit.ranges.max())
        return np.asarray(np.maximum(orbit.ranges, least))

    def unevenness(self, orbit: Orbit) -> Floats:
        """How the second half of the period differs from the first."""
        if (np.round(orbit.winding / np.pi) % 4).any():
            # After an odd number of turns the halves cannot be alike.
            return np.ones(orbit.profile.shape)
        gaps = orbit.at(orbit.mesh.points + 0.5) - orbit.profile - orbit.winding / 2
        return np.asarray(gaps / self.extents(orbit))

    def amplitude(self, node: Node) -> float:
        return float((self.orbit_of(node).ranges / self.sizes).max())

    def obstacle(self, node: Node, previous: Node) -> str | None:
        orbit, before = self.orbit_of(node), self.orbit_of(previous)
        if (orbit.centred * before.centred).sum() < 0.3 * (before.centred**2).sum():
            return SHRINKS
        uneven, was_uneven = self.unevenness(orbit), self.unevenness(before)
        if (uneven * was_uneven).sum() < 0.3 * (was_uneven**2).sum():
            return HALVES
        if orbit.error > max(1e-4, 3 * before.error) or orbit.error > 1e-3:
            return UNRESOLVED
        if not orbit.may_be_refined:
            return "a distributed delay makes its mesh too costly"
        return orbit.why_inadmissible()

    def ending(self, nodes: list[Node]) -> str | None:
        amplitude = self.amplitude(nodes[-1])
        if amplitude < min(SMALLEST_AMPLITUDE, self.amplitude(nodes[-2])):
            return SHRINKS
        if self._has_halved(nodes):
            return HALVES
        if amplitude > 1e5:
            return "it grows without bound"
        return OUT_OF_WORK if self.budget.is_spent else None

    def _has_halved(self, nodes: list[Node]) -> bool:
        """Far down a cascade the halves differ little all along a branch, so that sets the bar."""
        before, now = (np.abs(self.unevenness(self.orbit_of(x))).max() for x in nodes[-2:])
        self._most_uneven = max(self._most_uneven, before)
        is_close = now < min(self._most_uneven / 10, 0.02) and self.may_end_at(nodes[-1])
        return bool(now < before and (is_close or now < 3e-4))

    def may_end_at(self, node: Node) -> bool:
        """Whether nothing is lost between this orbit and the period doubling next to it."""
        return True

    def closed(self, nodes: list[Node]) -> list[Node]:
        return [*nodes[:-1], nodes[0]]

    def wanted_accuracy(self, node: Node) -> float:
        """For the mesh of the node after this one."""
        return float(node.anchor.accuracy)

    def departing(self, node: Node, length: float) -> Node:
        accuracy = self.wanted_accuracy(node)
        # Beside a short step, the change from one mesh to another would look like a sharp bend.
        if length < self.longest_step / 10:
            return node
        ahead = self.orbit(node.x + 0.7 * length * node.tangent, node)
        mesh = ahead.suited_mesh(accuracy, self.fewest_intervals)
        return self.moved(node, self.anchor(self.orbit_of(node).on(mesh), accuracy))

    def reanchored(self, node: Node) -> Node:
        orbit, accuracy = self.orbit_of(node), node.anchor.accuracy
        if orbit.error < 10 * accuracy:
            return node
        mesh = orbit.suited_mesh(accuracy, self.fewest_intervals)
        moved = self.moved(node, self.anchor(orbit.on(mesh), accuracy))
        # The plane keeps a parameter that has just reached the window's edge there.
        is_on_edge = np.isin(node.x[-len(self.varied) :], self.window)
        edges = np.pad(is_on_edge, (len(moved.x) - len(is_on_edge), 0))
        normal = moved.tangent * edges if is_on_edge.any() else moved.tangent
        return correct(self, moved, moved.x, normal) or node

    def anchor(self, orbit: Orbit, accuracy: float) -> Anchor:
        return Anchor(orbit.mesh, accuracy)

    def moved(self, node: Node, anchor: Anchor) -> Node:
        """The same orbit and tangent, interpolated to another mesh."""
        tail = -1 - len(self.varied)
        change = replace(self.orbit(node.tangent, node), winding=0 * self.winding)
        x = np.append(self.orbit_of(node).at(anchor.mesh.points), node.x[tail:])
        tangent = np.append(change.at(anchor.mesh.points), node.tangent[tail:])
        return Node(
            x, tangent / np.linalg.norm(tangent / self.scale(Node(x, x, 0.0, anchor))), 0.0, anchor
        )

    def realigned(self, node: Node, neighbour: Node) -> Node:
        return node if node.anchor is neighbour.anchor else self.moved(node, neighbour.anchor)
