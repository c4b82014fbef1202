"""Curves of Hopf points, folds and branch points in two parameters.

The defining system is minimally augmented (Govaerts 2000): f = 0, and g = 0, where g comes from
solving [[Δ(iω), B], [Cᴴ, 0]] [V; G] = [0; 1] with borders B and C near the null vectors. G vanishes
just where Δ is singular, and dG = −Wᴴ dΔ V. Where a symmetry makes the root multiple, G is a matrix
and g a weighted trace of it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.continuation.arclength import (
    Curve,
    Factorised,
    Node,
    Problem,
    correct,
    ended_at_start,
    is_inside,
)
from popc.runtime.continuation.branches import ESCAPES, escapes, state_scale, why_inadmissible
from popc.runtime.equilibria.system import SteadySystem, wrapped
from popc.runtime.spectrum.matrix import CharacteristicMatrix, Mode
from popc.runtime.spectrum.normal_form import crossing_speeds, first_lyapunov

FREQUENCY_VANISHES = "its frequency falls to 0"
NO_SUBSPACE = "no invariant subspace holds the branch point, so it is not followed"


@dataclass(frozen=True)
class Plane:
    """Two parameters' ranges, with the others fixed. A single point can do with one."""

    system: SteadySystem
    parameters: Floats
    varied: list[int]
    window: Floats

    def at(self, x: Floats) -> Floats:
        """All parameters, for a vector that ends in the varied ones."""
        parameters = self.parameters.copy()
        parameters[self.varied] = x[-len(self.varied) :]
        return parameters

    def shares(self, x: Floats) -> Floats:
        """The position in the window, from 0 to 1 in each parameter."""
        return np.asarray((x[..., -2:] - self.window[:, 0]) / np.ptp(self.window, axis=1))


@dataclass(frozen=True)
class Borders:
    left: Complexes
    right: Complexes
    weights: Complexes


@dataclass
class CriticalProblem(Problem):
    """In x = (u, ω, p, q) for Hopf points, and x = (u, p, q) for the others.

    At a branch point f = 0 does not fix u. Those that persist in two parameters lie in a subspace
    that a symmetry or the like leaves invariant, and which the left null vectors annihilate: so
    their part of f = 0 is replaced by staying in that subspace.
    """

    plane: Plane
    kind: str
    sizes: Floats
    multiplicity: int = 1

    @property
    def is_hopf(self) -> bool:
        return self.kind == "hopf"

    def state(self, x: Floats) -> Floats:
        return x[..., : self.plane.system.size]

    def root(self, x: Floats) -> complex:
        return complex(0, x[self.plane.system.size]) if self.is_hopf else 0.0

    def matrix(self, x: Floats) -> CharacteristicMatrix:
        return self.plane.system.characteristic(self.state(x), self.plane.at(x))

    def l1(self, node: Node) -> float:
        return first_lyapunov(self.matrix(node.x), node.x[-3], self.freedom)

    def bordered(
        self, matrix: CharacteristicMatrix, root: complex, borders: Borders
    ) -> tuple[Complexes, Complexes, Complexes]:
        """V, Wᴴ and G."""
        size, count = borders.left.shape
        whole = np.zeros((size + count,) * 2, dtype=complex if self.is_hopf else float)
        rate = self.plane.system.typical_rate
        whole[:size, :size], whole[:size, size:] = _value(matrix, root) / rate, borders.left
        whole[size:, :size] = borders.right.conj().T
        try:
            inverse = np.linalg.inv(whole)
        except np.linalg.LinAlgError:
            inverse = whole * np.nan
        return inverse[:size, size:], inverse[size:, :size], rate * inverse[size:, size:]

    def linearise(self, x: Floats, near: Node) -> tuple[Floats, Floats]:
        system, varied = self.plane.system, self.plane.varied
        matrix, root, borders = self.matrix(x), self.root(x), near.anchor
        state, parameters = self.state(x), self.plane.at(x)
        rates = system.residual(state, parameters)
        slopes = np.zeros((system.size, len(x)))
        slopes[:, : system.size] = -_value(matrix, 0.0)
        slopes[:, -len(varied) :] = system.parameter_slopes(state, parameters)[:, varied]
        if self.kind == "branch_point":
            onto, pace = borders.left @ borders.left.T, system.typical_rate
            rates = rates + onto @ (pace * self.state(x - near.x) - rates)
            slopes = slopes + onto @ (pace * np.eye(*slopes.shape) - slopes)
        right, left, corner = self.bordered(matrix, root, borders)
        gradient = np.zeros(len(x), dtype=complex)
        for w, v in zip(borders.weights @ left, right.T, strict=True):
            by_state, by_parameters = matrix.gradient(w, Mode(v, root))
            gradient[: system.size] -= by_state
            gradient[-len(varied) :] -= by_parameters[varied]
            if self.is_hopf:
                gradient[system.size] -= 1j * (w @ matrix.slope(root) @ v)
        value, parts = np.trace(borders.weights @ corner), 1 + self.is_hopf
        rows = [gradient.real, gradient.imag][:parts]
        return np.append(rates, [value.real, value.imag][:parts]), np.vstack([slopes, *rows])

    def scale(self, near: Node) -> Floats:
        sizes = state_scale(self.plane.system, self.sizes, self.state(near.x))
        frequency = [6 * abs(near.x[-3])] if self.is_hopf else []
        return np.concatenate([sizes, frequency, self.widths])

    def factorise(self, jacobian: Any, border: Floats, scale: Floats) -> Factorised | None:
        factors = super().factorise(jacobian, border, scale)
        # The orientation hangs on the borders, unless g is complex or they keep their signs.
        is_oriented = self.is_hopf or self.multiplicity == 1
        return factors if is_oriented or factors is None else replace(factors, sign=0.0)

    def gap(self, x: Floats, other: Floats) -> Floats:
        return wrapped(self.plane.system, x - other)

    def obstacle(self, node: Node, previous: Node) -> str | None:
        system, state, parameters = self.plane.system, self.state(node.x), self.plane.at(node.x)
        if self.is_hopf and node.x[-3] <= 0:
            return FREQUENCY_VANISHES
        if self.freedom and not self.is_hopf:
            matrix = self.matrix(node.x)
            roots = np.linalg.eigvals(np.linalg.pinv(matrix.slope(0)) @ matrix.at(0))
            sizes = np.sort(np.abs(roots))
            if sizes[self.freedom] > 1e-4 * sizes[-1] + 1e-7 * system.typical_rate:
                return "its root at 0 cannot be told from those of the symmetry"
        if self.kind == "branch_point":
            slopes = self.linearise(node.x, node)[1][: system.size]
            rates = system.residual(state, parameters)
            if np.abs(rates).max() > 1e-12 * (np.abs(slopes) @ self.scale(node)).max():
                return NO_SUBSPACE
        return why_inadmissible(system, state, parameters)

    def closed(self, nodes: list[Node]) -> list[Node]:
        return ended_at_start(self, nodes)

    def ending(self, nodes: list[Node]) -> str | None:
        last = nodes[-1]
        if escapes(self, nodes, self.sizes):
            return ESCAPES
        if self.is_hopf and last.tangent[-3] < 0:
            # The parameters go as ω² there, so this is twice the way that is left.
            speeds = np.abs(last.tangent[-2:]) / self.widths
            if speeds.max() * last.x[-3] < -2e-5 * last.tangent[-3]:
                return FREQUENCY_VANISHES
        return super().ending(nodes)

    def reanchored(self, node: Node) -> Node:
        matrix, root = self.matrix(node.x), self.root(node.x)
        right, left, _ = self.bordered(matrix, root, node.anchor)
        return replace(node, anchor=_borders(matrix, root, left.conj().T, right))

    def anchored(self, x: Floats) -> Node | None:
        matrix, root = self.matrix(x), self.root(x)
        if not np.isfinite(matrix.at(root)).all():
            return None
        count = self.multiplicity + (0 if self.is_hopf else self.freedom)
        left, _, right = np.linalg.svd(_value(matrix, root))
        return Node(x, x, anchor=_borders(matrix, root, left[:, -count:], right[-count:].conj().T))


def _value(matrix: CharacteristicMatrix, root: complex) -> Complexes:
    """Folds and branch points are followed in real arithmetic."""
    return matrix.at(root) if root else matrix.at(0.0).real


def _borders(
    matrix: CharacteristicMatrix, root: complex, left: Complexes, right: Complexes
) -> Borders:
    if left.shape[1] == 1:
        return Borders(left / np.linalg.norm(left), right / np.linalg.norm(right), np.ones((1, 1)))
    left, right = np.linalg.qr(left).Q, np.linalg.qr(right).Q
    slope = matrix.slope(root) if root else matrix.slope(0.0).real
    return Borders(left, right, np.linalg.pinv(left.conj().T @ slope @ right))


@dataclass(frozen=True)
class CriticalCurve:
    problem: CriticalProblem
    curve: Curve

    @cached_property
    def matrices(self) -> list[CharacteristicMatrix]:
        return [self.problem.matrix(node.x) for node in self.curve.nodes]

    @cached_property
    def l1(self) -> Floats:
        """On a Hopf curve. NaN for a multiple pair of roots, whose normal form has more terms."""
        if self.problem.multiplicity > 1 or self.problem.plane.system.is_slow:
            return np.full(len(self.matrices), np.nan)
        pairs = zip(self.matrices, self.curve.nodes, strict=True)
        return np.array([first_lyapunov(x, node.x[-3], self.problem.freedom) for x, node in pairs])

    def _speeds(self, index: int) -> Floats:
        problem, plane, x = self.problem, self.problem.plane, self.curve.nodes[index].x
        slopes = plane.system.parameter_slopes(problem.state(x), plane.at(x))
        speeds = crossing_speeds(self.matrices[index], float(x[-3]), slopes, problem.freedom)
        return speeds[plane.varied]

    @property
    def directions(self) -> Floats:
        """On a Hopf curve: the sign of d Re λ by each of the two parameters, at each node.

        That gradient is normal to the curve, and stays on one side of it. So a slow system computes
        it only here and there, and wherever the sides then differ.
        """
        nodes = self.curve.nodes
        if not self.problem.plane.system.is_slow:
            speeds = np.array([self._speeds(each) for each in range(len(nodes))])
            return np.asarray(np.sign(np.nan_to_num(speeds)))
        normals = np.array([[-each.tangent[-1], each.tangent[-2]] for each in nodes])
        sides = np.zeros(len(nodes))

        def fill(indices: Iterable[int]) -> None:
            for index in indices:
                weighted = self._speeds(index) * self.problem.widths**2
                sides[index] = np.sign(np.nan_to_num(weighted @ normals[index]))

        fill(marks := sorted({*range(0, len(nodes), 10), len(nodes) - 1}))
        for first, last in pairwise(marks):
            sides[first:last] = sides[first]
            fill(range(first + 1, last) if sides[first] != sides[last] else ())
        return np.asarray(np.sign(normals * sides[:, None]))


def nearest_node(problem: CriticalProblem, x: Floats) -> Node | None:
    """A point of some curve near `x`, by the shortest Newton steps, if they lead to one."""
    start, node = x, problem.anchored(x)
    with np.errstate(all="ignore"):
        for _ in range(10 if problem.plane.system.is_slow else 40):
            if node is None:
                return None
            residual, jacobian = problem.linearise(x, node)
            scale = problem.scale(node)
            if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
                return None
            left, values, right = np.linalg.svd(jacobian * scale)
            rank = len(values) - problem.freedom
            step = right[:rank].T @ (left[:, :rank].T @ residual / values[:rank])
            length = float(np.abs(step).max())
            if length < max(1e-9, problem.tolerance):
                break
            x = x - step * scale * min(1.0, 0.1 / length)
            is_near = np.abs(problem.plane.shares(x) - 0.5).max() < 0.6 and length < 20
            node = problem.anchored(x) if is_near else None
        else:
            return None
    if problem.is_hopf and x[-3] < 0.05 * start[-3]:
        return None
    # Of the free directions, the one that moves the parameters most.
    free = right[rank:]
    along = np.linalg.svd(free[:, -2:])[0][:, 0] @ free
    found = correct(problem, node, x, along * scale)
    is_valid = found and is_inside(problem, found) and not problem.obstacle(found, found)
    return found if is_valid else None
