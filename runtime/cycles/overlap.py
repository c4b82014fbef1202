"""Whether two orbits are the same, and whether an orbit lies on a branch that is known.

An orbit has no first point, so each comparison starts by shifting one of the two in time.
"""

from dataclasses import dataclass, replace

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.continuation.arclength import Node, between, separation
from popc.runtime.cycles.mesh import DEGREE
from popc.runtime.cycles.orbit import Orbit
from popc.runtime.cycles.problem import CycleProblem
from popc.runtime.equilibria.system import wrapped

# In the lengths of the continuation: how far two meshes may disagree about one branch.
_SAME = 3e-4
# How far a branch can stray from the chord of a step, relative to the step's length.
_BULGE = 0.15
_MOST_CANDIDATES = 4


def aligned(orbit: Orbit, reference: Orbit, sizes: Floats) -> Orbit:
    """The orbit on the reference's mesh, shifted in time to be closest to it.

    The shifts tried are those at which it crosses the plane through the reference's fastest point.
    Newton's method then makes the best one meet the phase condition of the collocation equations.
    """
    system, mesh = reference.system, reference.mesh

    def gaps(shift: float, some: slice = slice(None)) -> Floats:
        return wrapped(system, orbit.at(mesh.points[some] + shift) - reference.profile[some])

    def misfit(shift: float) -> float:
        return float(mesh.widths @ ((gaps(shift, slice(0, None, DEGREE)) / sizes) ** 2).sum(axis=1))

    fastest = int(((reference.slopes / sizes) ** 2).sum(axis=1).argmax())
    positions = np.append(0, orbit.mesh.points)
    offsets = wrapped(system, orbit.at(positions) - reference.profile[fastest])
    heights = offsets @ (reference.slopes[fastest] / sizes**2)
    rising = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))
    shares = heights[rising] / (heights[rising] - heights[rising + 1])
    crossings = positions[rising] + shares * np.diff(positions)[rising]
    shift = min([0.0, *(crossings - mesh.points[fastest])], key=misfit)
    weights = reference.phase_weights
    for _ in range(3):
        shift -= (weights * gaps(shift)).sum() / (weights * reference.slopes).sum()
    return replace(orbit, mesh=mesh, profile=reference.profile + gaps(shift))


def distance(problem: CycleProblem, orbit: Orbit, other: Orbit) -> float:
    """The root mean square gap between two profiles, relative to their extents."""
    if not orbit.winds_like(other):
        return np.inf
    sizes = problem.extents(orbit)
    gaps = (aligned(other, orbit, sizes).profile - orbit.profile) / sizes
    return float(np.sqrt(orbit.mesh.quadrature @ (gaps**2).sum(axis=1)))


@dataclass(frozen=True)
class _Step:
    # Both on the mesh of the second.
    first: Node
    second: Node
    length: float


class Track:
    """The steps of one branch, in the order in which they were taken."""

    def __init__(self, problem: CycleProblem) -> None:
        self._problem = problem
        self._steps: list[_Step] = []
        # By step: the least and the greatest that each number of a signature can be on it.
        self._bounds = np.empty((0, 2, 1 + len(problem.varied) + 2 * problem.system.size))

    def __len__(self) -> int:
        return len(self._steps)

    def add(self, first: Node, second: Node) -> None:
        problem = self._problem
        first = problem.realigned(first, second)
        step = _Step(first, second, separation(problem, second, first))
        orbits = problem.orbit_of(first), problem.orbit_of(second)
        ends = np.array([self._signature(orbit) for orbit in orbits])
        sizes = problem.extents(orbits[1])
        scale = np.concatenate([problem.scale(second)[orbits[1].profile.size :], sizes, sizes])
        margin = (_BULGE * step.length + _SAME) * scale
        bounds = ends.min(axis=0) - margin, ends.max(axis=0) + margin
        self._steps.append(step)
        self._bounds = np.concatenate([self._bounds, [bounds]])

    def find(self, orbit: Orbit, steps: slice = slice(None)) -> Node | None:
        """The orbit as a node of the branch, if it lies on one of these steps."""
        low, high = self._bounds[steps].swapaxes(0, 1)
        offsets = np.abs((self._signature(orbit) - low) / (high - low) - 0.5).max(axis=1)
        candidates = self._steps[steps]
        for index in np.argsort(offsets)[:_MOST_CANDIDATES]:
            if offsets[index] <= 0.5 and (node := self._on_step(orbit, candidates[index])):
                return node
        return None

    def _signature(self, orbit: Orbit) -> Floats:
        """What no shift in time changes: ln T, the parameters, the means and the spreads."""
        profile, phases = orbit.profile.copy(), orbit.system.phases
        profile[:, phases] = np.cos(profile[:, phases])
        means = orbit.mesh.quadrature @ profile
        spreads = np.sqrt(orbit.mesh.quadrature @ (profile - means) ** 2)
        place = np.log([orbit.period]), orbit.parameters[self._problem.varied]
        return np.concatenate([*place, means, spreads])

    def _on_step(self, orbit: Orbit, step: _Step) -> Node | None:
        problem, reference = self._problem, self._problem.orbit_of(step.second)
        if not orbit.winds_like(reference):
            return None
        x = problem.unknowns(aligned(orbit, reference, problem.extents(reference)))
        scale = problem.scale(step.second)
        offset, chord = (x - step.first.x) / scale, (step.second.x - step.first.x) / scale
        share = float(offset @ chord / (chord @ chord))
        miss = np.linalg.norm(offset - share * chord)
        if not (-0.02 < share < 1.02 and miss < _BULGE * step.length + _SAME):
            return None
        node = between(problem, step.first, step.second, share)
        if node is None:
            return replace(step.second, x=x) if miss < _SAME else None
        gap, along = (x - node.x) / scale, node.tangent / scale
        across = gap - along * (gap @ along) / (along @ along)
        return replace(node, x=x) if np.linalg.norm(across) < _SAME else None
