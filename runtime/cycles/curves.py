"""Curves of folds of cycles and of homoclinic orbits in two parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.continuation.arclength import CLOSED, Curve, Node, correct
from popc.runtime.cycles.bordered import Bordered
from popc.runtime.cycles.collocation import periodic_problem
from popc.runtime.cycles.mesh import Mesh
from popc.runtime.cycles.orbit import Orbit
from popc.runtime.cycles.overlap import Track
from popc.runtime.cycles.problem import Anchor, CycleProblem

# How close a homoclinic orbit's stand-in comes to the saddle, relative to its ranges. The error in
# the parameters is of that order or smaller.
_CLOSE, _NOT_CLOSE = 1e-6, 1e-4


@dataclass
class FoldProblem(CycleProblem):
    """The orbit's equations, and g = 0 from their Jacobian bordered by its null vectors."""

    def __post_init__(self) -> None:
        self._track = Track(self)

    def anchor(self, orbit: Orbit, accuracy: float) -> Anchor:
        solve = periodic_problem(orbit, orbit, ())[1].solver()
        right = left = np.cos(np.arange(orbit.profile.size + 1.0))
        for _ in range(2 if solve else 0):
            assert solve is not None
            right = solve(left / np.linalg.norm(left))
            left = solve(right / np.linalg.norm(right), True)
        return Anchor(
            orbit.mesh, accuracy, (left / np.linalg.norm(left), right / np.linalg.norm(right))
        )

    def linearise(self, x: Floats, near: Node) -> tuple[Floats, Any]:
        residual, jacobian = super().linearise(x, near)
        left, right = near.anchor.borders
        columns = np.column_stack([jacobian.columns[:, 0], left[:-1]])
        rows = np.vstack([np.append(jacobian.rows[0, :-2], left[-1]), np.append(right, 0)])
        solve = Bordered(jacobian.core, columns, rows).solver()
        if solve is None:
            return residual * np.nan, jacobian
        unit = np.append(np.zeros(len(residual)), 1.0)
        v, w = solve(unit), solve(unit, True)
        # This difference enters only Newton's matrix, so it has no effect on the result.
        move = np.append(v[:-1], [0.0, 0.0])
        step = 1e-6 / np.linalg.norm(move / self.scale(near))
        ahead, behind = (
            super(FoldProblem, self).linearise(x + sign * step * move, near)[1] for sign in (1, -1)
        )
        gradient = (behind.matrix().T @ w[:-1] - ahead.matrix().T @ w[:-1]) / (2 * step)
        return np.append(residual, v[-1]), jacobian.with_rows(gradient)

    def ending(self, nodes: list[Node]) -> str | None:
        if self.amplitude(nodes[-1]) < min(5e-3, self.amplitude(nodes[-2])):
            return "it shrinks to a generalized Hopf point"
        if nodes[-1].x[-3] > min(node.x[-3] for node in nodes) + np.log(3):
            nearest = self.orbit_of(nodes[-1]).nearest_equilibrium()
            if nearest is not None and nearest[1] < 2 * _NOT_CLOSE:
                return "its period diverges, at a curve of homoclinic orbits"
        self._track.add(nodes[-2], nodes[-1])
        is_back = len(nodes) > 4 and self._track.find(self.orbit_of(nodes[0]), slice(-1, None))
        return CLOSED if is_back else super().ending(nodes)


@dataclass
class HomoclinicProblem(CycleProblem):
    """Orbits of a fixed period, which is kept long enough that they all but touch the saddle."""

    def linearise(self, x: Floats, near: Node) -> tuple[Floats, Any]:
        residual, jacobian = super().linearise(x, near)
        row = np.zeros(len(x))
        row[-3] = 1
        return np.append(residual, x[-3] - near.x[-3]), jacobian.with_rows(row)

    def _gap(self, node: Node) -> float:
        nearest = self.orbit_of(node).nearest_equilibrium()
        return np.inf if nearest is None else nearest[1]

    def obstacle(self, node: Node, previous: Node) -> str | None:
        if self._gap(node) > max(_NOT_CLOSE, 1.2 * self._gap(previous)):
            return "its saddle is lost, as at a fold of equilibria"
        return super().obstacle(node, previous)

    def ending(self, nodes: list[Node]) -> str | None:
        if self.amplitude(nodes[-1]) < min(5e-3, self.amplitude(nodes[-2])):
            return "it shrinks to a Bogdanov–Takens point"
        has_slowed = nodes[-1].x[-3] > min(node.x[-3] for node in nodes) + np.log(100)
        if has_slowed or self._gap(nodes[-1]) > 10 * _NOT_CLOSE:
            return "its saddle turns into a saddle-node, at a curve of folds"
        return CLOSED if self._is_back(nodes) else super().ending(nodes)

    def _is_back(self, nodes: list[Node]) -> bool:
        """By the parameters alone, since the period is arbitrary."""
        start, *step = (node.x[-2:] / self.widths for node in (nodes[0], *nodes[-2:]))
        chord, heading = step[1] - step[0], nodes[0].tangent[-2:] / self.widths
        length = np.linalg.norm(chord)
        is_parallel = chord @ heading > 0.9 * length * np.linalg.norm(heading)
        return bool(
            len(nodes) > 10 and is_parallel and distance_to(np.array(step), start) < 0.1 * length
        )

    def reanchored(self, node: Node) -> Node:
        for _ in range(4):
            node = super().reanchored(node)
            gap = self._gap(node)
            if _CLOSE / 300 < gap < _CLOSE or np.isin(node.x[-2:], self.window).any():
                break
            longer = self._lingering(node, 0.15 if gap > _CLOSE else -0.05)
            if (found := correct(self, longer, longer.x, longer.tangent)) is None:
                break
            node = found
        return node

    def _lingering(self, node: Node, share: float) -> Node:
        """The same path, with that share of the period more spent next to the saddle."""
        orbit = self.orbit_of(node)
        gaps = np.abs(
            np.angle(np.exp(2j * np.pi * (orbit.mesh.edges[1:] - orbit.mesh.points[orbit.slowest])))
        )
        weights = orbit.mesh.widths * (gaps <= max(0.25 * np.pi, gaps.min()))
        widths = orbit.mesh.widths + share * weights / weights.sum()
        mesh = Mesh(np.append(0, np.cumsum(widths)) / widths.sum())
        x = node.x.copy()
        x[-3] += np.log(widths.sum())
        return replace(node, x=x, anchor=Anchor(mesh, node.anchor.accuracy))


@dataclass(frozen=True)
class CycleCurve:
    kind: str
    problem: CycleProblem
    curve: Curve

    @cached_property
    def orbits(self) -> list[Orbit]:
        return [self.problem.orbit_of(node) for node in self.curve.nodes]


def distance_to(path: Floats, place: Floats) -> float:
    offsets, chords = place - path, np.diff(path, axis=0, append=path[-1:])
    shares = np.clip((offsets * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-300), 0, 1)
    return float(np.linalg.norm(offsets - shares[:, None] * chords, axis=1).min())
