"""Every curve of bifurcations of equilibria in a window of two parameters.

The equilibria are followed along the lines of a grid. A curve starts from each bifurcation on a
line, from each root that comes close to the axis and turns back (which finds loops that touch no
line), and from each end of a curve of another kind.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.continuation import arclength
from popc.runtime.continuation.branches import seed_values, typical_sizes
from popc.runtime.continuation.codimension_two import Special
from popc.runtime.continuation.critical import CriticalCurve, Plane
from popc.runtime.continuation.curves import CurveFollower
from popc.runtime.continuation.line import (
    Line,
    ScannedBranch,
    is_rounding_of_another,
    is_turn_of_a_pitchfork,
    scan_line,
)
from popc.runtime.equilibria.search import physical_at_each
from popc.runtime.runs.recording import Progress
from popc.runtime.runs.stages import stage

# Lines in each direction, for each unit of resolution.
LINES = 6
# Beside a diagram in one parameter, a line takes longer steps, and may take fewer.
_LINE_STEP, _LINE_EFFORT = 0.1, 0.25
_WATCHED_ROOTS, _NEAR_THE_AXIS = 3, 0.03


@dataclass(frozen=True)
class PlaneScan:
    curves: list[CriticalCurve]
    points: list[Special]
    # The lines of the grid, each with its branches.
    lines: list[tuple[Line, list[ScannedBranch]]]


class PlaneSearch:
    """It keeps the lines and curves that it has finished, in case it is interrupted."""

    def __init__(
        self,
        plane: Plane,
        resolution: int,
        kept: Callable[[list[ScannedBranch]], list[ScannedBranch]] = list,
        margin: float = 0.0,
    ) -> None:
        """Of the branches on each line, only what is `kept` starts curves. The lines stop short of
        the window's edges by the share `margin`, but the curves do not.
        """
        self._margin = margin
        self._plane, self._resolution, self._kept = plane, resolution, kept
        self.lines: list[tuple[Line, list[ScannedBranch]]] = []
        self._follower: CurveFollower | None = None

    @property
    def curves(self) -> list[CriticalCurve]:
        return self._follower.curves if self._follower else []

    def so_far(self) -> PlaneScan:
        if self._follower is None:
            return PlaneScan([], [], [])
        return PlaneScan(self.curves, self._follower.special_points(), self.lines)

    def run(self, progress: Progress) -> PlaneScan:
        for line, found in _grid_lines(self._plane, self._resolution, self._margin, progress):
            self.lines.append((line, self._kept(found)))
        branches = [each for _, found in self.lines for each in found]
        if states := [x.node.x[:-1] for each in branches for x in each.spectra]:
            sizes = typical_sizes(np.array(states))
            self._follower = CurveFollower(self._plane, sizes, self._resolution)
            _start_curves(self._follower, branches, progress)
            self._follower.warn_of_the_rest()
        return self.so_far()


def _start_curves(
    follower: CurveFollower, branches: list[ScannedBranch], progress: Progress
) -> None:
    events = [(each, event) for each in branches for event in each.events]
    events = [pair for pair in events if not is_rounding_of_another(pair[1], branches)]
    # A branch point is located best on the branch that goes straight through it.
    events.sort(key=lambda pair: np.prod([x.tangent[-1] for x in pair[1].crossing.bracket]) <= 0)
    for index, (each, event) in enumerate(events):
        omega = event.crossing.omega
        is_started = follower.start(event.kind, each, event.x, omega, event.multiplicity, True)
        if not (is_started or is_turn_of_a_pitchfork(each, event, branches)):
            follower.lose(event.kind, each.branch.problem.parameters_at(event.x))
        progress(0.6 + 0.3 * index / len(events))
    for each in branches:
        for x, root, multiplicity in _near_misses(each):
            kinds = ["hopf"] if root.imag else ["branch_point", "fold"]
            any(follower.start(kind, each, x, root.imag, multiplicity, False) for kind in kinds)


def grid_nodes(window: Floats, resolution: int) -> Floats:
    """Where the lines cross, by the first parameter and the second."""
    (left, right), (bottom, top), count = *window, LINES * resolution
    # The second axis is laid out from its other end, so that no node is on the diagonal.
    axes = [seed_values(left, right, count), seed_values(top, bottom, count)[::-1]]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def _grid_lines(
    plane: Plane, resolution: int, margin: float, progress: Progress
) -> Iterator[tuple[Line, list[ScannedBranch]]]:
    count, nodes = LINES * resolution, grid_nodes(plane.window, resolution)
    with stage("searching for equilibria"):
        rows = map(plane.at, nodes.reshape(-1, 2))
        found = list(physical_at_each(plane.system, rows, resolution))
    for axis, fixed in np.ndindex(2, count):
        places = [(fixed, moving) if axis else (moving, fixed) for moving in range(count)]
        low, high = plane.window[axis] + margin * np.ptp(plane.window[axis]) * np.array([1, -1])
        line = Line(plane.system, plane.at(nodes[places[0]]), plane.varied[axis], (low, high))
        seeds = [
            (float(nodes[i, j, axis]), each) for i, j in places for each in found[i * count + j]
        ]
        yield (
            line,
            list(scan_line(line, seeds, _LINE_STEP / resolution, effort=_LINE_EFFORT * resolution)),
        )
        progress(0.6 * (axis * count + fixed + 1) / (2 * count))


def _near_misses(scanned: ScannedBranch) -> Iterator[tuple[Floats, complex, int]]:
    """Where a root turns back from the axis. A slow system tries only the closest of those."""
    system = scanned.branch.problem.system
    for here, there in pairwise(scanned.spectra):
        length = arclength.separation(scanned.branch.problem, here.node, there.node)
        for index in np.argsort(np.abs(here.roots.real))[:_WATCHED_ROOTS]:
            root, velocity = complex(here.roots[index]), here.velocities[index]
            if abs(root.real) < 1e3 * here.spectrum.tolerance or not there.roots.size:
                continue
            later = int(np.abs(there.roots - root - velocity * length).argmin())
            is_moving = abs(velocity.real) > 1e-5 * abs(root.real)
            is_approaching = is_moving and root.real * velocity.real < 0
            is_approaching &= not system.is_slow or abs(root.real) < _NEAR_THE_AXIS * abs(root)
            if is_approaching and root.real * there.velocities[later].real > 0:
                yield here.node.x, root, int((np.abs(here.roots - root) <= 1e-8 * abs(root)).sum())
