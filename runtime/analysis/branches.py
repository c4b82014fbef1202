"""Branches of equilibria in one parameter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from popc.runtime.analysis.continuation import (
    Curve,
    Factorised,
    Node,
    Problem,
    factorise_deficient,
    passes_through,
)
from popc.runtime.analysis.equilibria import (
    Equilibrium,
    is_on_stable_branch,
    is_same,
    wrapped,
)
from popc.runtime.analysis.newton import converge, stationary
from popc.runtime.arrays import Floats
from popc.runtime.field.system import FieldSystem

UNBOUNDED = 1e6


@dataclass
class BranchProblem(Problem):
    """f(u, …, u, p) = 0, in x = (u, p)."""

    system: FieldSystem
    parameters: Floats
    varied: int
    sizes: Floats
    # Directions in which a symmetry leaves the equilibrium free.
    freedom: int = 0

    def parameters_at(self, x: Floats) -> Floats:
        parameters = self.parameters.copy()
        parameters[self.varied] = x[-1]
        return parameters

    def linearise(self, x: Floats, near: Node) -> tuple[Floats, Floats]:
        system, parameters = self.system, self.parameters_at(x)
        rates, jacobian = stationary(system, x[:-1], parameters)
        slopes = system.sensitivity(x[system.sources], parameters)[:, self.varied]
        return rates, np.column_stack([jacobian, slopes])

    def scale(self, near: Node) -> Floats:
        return np.append(state_scale(self.system, self.sizes, near.x[:-1]), np.ptp(self.window))

    def factorise(self, jacobian: Any, border: Floats, scale: Floats) -> Factorised | None:
        if not self.freedom:
            return super().factorise(jacobian, border, scale)
        return factorise_deficient(jacobian, border, self.freedom)

    def gap(self, x: Floats, other: Floats) -> Floats:
        return wrapped(self.system, x - other)

    def obstacle(self, node: Node, previous: Node) -> str | None:
        return why_inadmissible(self.system, node.x[:-1], self.parameters_at(node.x))

    def ending(self, nodes: list[Node]) -> str | None:
        if (np.abs(nodes[-1].x[:-1]) > UNBOUNDED * self.sizes).any():
            return "the equilibrium moves off to infinity"
        return super().ending(nodes)


@dataclass(frozen=True)
class Branch:
    problem: BranchProblem
    curve: Curve


def state_scale(system: FieldSystem, sizes: Floats, state: Floats) -> Floats:
    # Far out, on the way to infinity, steps grow to a good part of the state itself.
    sizes = np.maximum(sizes, np.abs(state) * np.clip(np.abs(state) / (40 * sizes), 0.25, 4))
    sizes[system.layout["phases"]] = np.pi
    return np.asarray(sizes)


def why_inadmissible(system: FieldSystem, state: Floats, parameters: Floats) -> str | None:
    if reason := system.unphysical(system.report(state[system.sources], parameters)):
        return f"it turns unphysical: {reason}"
    if not is_on_stable_branch(system, state, parameters):
        return "the stable branch of the held variables ends"
    return None


def typical_sizes(states: Floats) -> Floats:
    """A scale for each unknown, from some equilibria. It stays clear of 0."""
    sizes = np.quantile(np.abs(states), 0.8, axis=0)
    return np.asarray(2 * np.maximum(sizes, 0.2 * sizes.max() if sizes.max() > 1e-12 else 1.0))


def seed_values(low: float, high: float, count: int) -> Floats:
    """Spread over a range, and off the round values where special points lie."""
    return low + (high - low) * np.linspace(1e-3 * np.sqrt(2), 1 - 1e-3 * np.sqrt(3), count)


def holds(branch: Branch, x: Floats, seed: Equilibrium) -> bool:
    """Whether an equilibrium is on the branch, or in a family that the branch stands for."""
    problem, nodes = branch.problem, branch.curve.nodes
    if not seed.freedom or not problem.freedom:
        return passes_through(problem, nodes, x)
    points, parameters = np.array([node.x for node in nodes]), problem.parameters_at(x)
    # Where a family shrinks to a point, Newton's method finds that point instead of a member.
    if (np.abs(problem.gap(x, points)) / problem.scale(nodes[0])).max(axis=1).min() < 0.02:
        return True
    crossings = np.flatnonzero(np.diff(np.sign(points[:, -1] - x[-1])))
    states = converge(problem.system, points[crossings, :-1], parameters)
    return any(is_same(problem.system, state, seed, parameters) for state in states)
