"""Every curve of bifurcations of equilibria in a window of two parameters.

The equilibria are followed along the lines of a grid. A curve starts from each bifurcation on a
line, from each root that comes close to the axis and turns back (which finds loops that touch no
line), and from each end of a curve of another kind.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.continuation import arclength, critical
from popc.runtime.continuation.branches import SHRINKS, seed_values, typical_sizes
from popc.runtime.continuation.codimension_two import Special, double_hopf_points, special_points
from popc.runtime.continuation.critical import CriticalCurve, CriticalProblem, Plane
from popc.runtime.continuation.line import Line, ScannedBranch, is_rounding_of_another, scan_line
from popc.runtime.equilibria.search import described, find_equilibria, is_same
from popc.runtime.errors import warn
from popc.runtime.runs.recording import Progress

# Lines in each direction, for each unit of resolution.
LINES = 6
_LINE_STEP = 0.1
_MOST_CURVES = 1000
_WATCHED_ROOTS = 3


@dataclass(frozen=True)
class PlaneScan:
    curves: list[CriticalCurve]
    points: list[Special]
    # The lines of the grid, each with its branches.
    lines: list[tuple[Line, list[ScannedBranch]]]


def scan_plane(plane: Plane, resolution: int, progress: Progress) -> PlaneScan:
    lines = list(_grid_lines(plane, resolution, progress))
    states = [s.node.x[:-1] for _, found in lines for each in found for s in each.spectra]
    if not states:
        return PlaneScan([], [], [])
    search = _Search(plane, typical_sizes(np.array(states)), resolution)
    branches = [each for _, found in lines for each in found]
    events = [(each, event) for each in branches for event in each.events]
    events = [pair for pair in events if not is_rounding_of_another(pair[1], branches)]
    # A branch point is located best on the branch that goes straight through it.
    events.sort(key=lambda pair: np.prod([x.tangent[-1] for x in pair[1].crossing.bracket]) <= 0)
    for index, (each, event) in enumerate(events):
        omega = event.crossing.omega
        if not search.start(event.kind, each, event.x, omega, event.multiplicity, True):
            search.lose(event.kind, each.branch.problem.parameters_at(event.x))
        progress(0.6 + 0.3 * index / len(events))
    for each in branches:
        for x, root, multiplicity in _near_misses(each):
            kinds = ["hopf"] if root.imag else ["branch_point", "fold"]
            any(search.start(kind, each, x, root.imag, multiplicity, False) for kind in kinds)
    return PlaneScan(search.curves, search.finish(), lines)


def _grid_lines(
    plane: Plane, resolution: int, progress: Progress
) -> Iterator[tuple[Line, list[ScannedBranch]]]:
    count = LINES * resolution
    (left, right), (bottom, top) = plane.window
    # The second axis is laid out from its other end, so that no node is on the diagonal.
    axes = [seed_values(left, right, count), seed_values(top, bottom, count)[::-1]]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    found = [
        [find_equilibria(plane.system, plane.at(x), resolution).physical for x in row]
        for row in nodes
    ]
    for axis, fixed in np.ndindex(2, count):
        places = [(fixed, moving) if axis else (moving, fixed) for moving in range(count)]
        low, high = plane.window[axis]
        line = Line(plane.system, plane.at(nodes[places[0]]), plane.varied[axis], (low, high))
        seeds = [(float(nodes[i, j, axis]), each) for i, j in places for each in found[i][j]]
        yield line, scan_line(line, seeds, _LINE_STEP / resolution)
        progress(0.6 * (axis * count + fixed + 1) / (2 * count))


def _near_misses(scanned: ScannedBranch) -> Iterator[tuple[Floats, complex, int]]:
    """Where a root turns back from the axis."""
    for here, there in pairwise(scanned.spectra):
        length = arclength.separation(scanned.branch.problem, here.node, there.node)
        for index in np.argsort(np.abs(here.roots.real))[:_WATCHED_ROOTS]:
            root, velocity = complex(here.roots[index]), here.velocities[index]
            if abs(root.real) < 1e3 * here.spectrum.tolerance or not there.roots.size:
                continue
            later = int(np.abs(there.roots - root - velocity * length).argmin())
            is_moving = abs(velocity.real) > 1e-5 * abs(root.real)
            is_approaching = is_moving and root.real * velocity.real < 0
            if is_approaching and root.real * there.velocities[later].real > 0:
                yield here.node.x, root, int((np.abs(here.roots - root) <= 1e-8 * abs(root)).sum())


class _Search:
    def __init__(self, plane: Plane, sizes: Floats, resolution: int) -> None:
        self._plane, self._sizes, self._resolution = plane, sizes, resolution
        self.curves: list[CriticalCurve] = []
        # Those that lie on an edge of the window, or have no length.
        self._left_out: list[CriticalCurve] = []
        self._points: list[Special] = []
        self._critical_edges: set[str] = set()
        self._lost: dict[str, Floats] = {}

    @property
    def _known(self) -> list[CriticalCurve]:
        return self.curves + self._left_out

    def start(
        self,
        kind: str,
        origin: ScannedBranch,
        x: Floats,
        omega: float,
        multiplicity: int,
        is_exact: bool,
    ) -> bool:
        """Follow the curve near a point of a line, unless it is known. False if there is none."""
        line = origin.branch.problem
        frequency = [omega] if kind == "hopf" else []
        guess = [*x[:-1], *frequency, *line.parameters_at(x)[self._plane.varied]]
        problem = self._problem(kind, multiplicity, line.freedom)
        if is_exact and any(_lies_on(each, problem, np.array(guess)) for each in self._known):
            return True
        node = critical.nearest_node(problem, np.array(guess))
        if node is not None:
            self._follow(problem, node)
        return node is not None

    def lose(self, kind: str, parameters: Floats) -> None:
        self._lost.setdefault(kind, parameters)

    def finish(self) -> list[Special]:
        for kind, parameters in self._lost.items():
            names = self._plane.system.parameter_names
            where = ", ".join(f"{names[i]} = {parameters[i]:.6g}" for i in self._plane.varied)
            warn(
                f"the {kind.replace('_', ' ')} at {where} is degenerate, and no curve could be "
                "followed from it. Vary one parameter to see such points."
            )
        for edge in sorted(self._critical_edges):
            warn(
                f"a root lies on the imaginary axis all along the window's edge {edge}, which is "
                "not listed as a curve. Widen the range to see what crosses there."
            )
        if len(self.curves) >= _MOST_CURVES:
            warn(f"only {_MOST_CURVES} curves were followed. Narrow the window to see the others.")
        distinct: list[Special] = []
        for point in self._points + double_hopf_points(self.curves):
            if not any(self._coincide(point, other) for other in distinct):
                distinct.append(point)
        return distinct

    def _problem(self, kind: str, multiplicity: int = 1, freedom: int = 0) -> CriticalProblem:
        plane, step = self._plane, 0.035 / self._resolution
        return CriticalProblem(
            plane.window, plane, kind, self._sizes, multiplicity, freedom=freedom, longest_step=step
        )

    def _follow(self, problem: CriticalProblem, node: arclength.Node) -> None:
        is_full = len(self.curves) >= _MOST_CURVES
        if is_full or any(_lies_on(each, problem, node.x) for each in self._known):
            return
        found = CriticalCurve(problem, _without_return(problem, arclength.trace(problem, node)))
        shares = self._plane.shares(np.array([each.x for each in found.curve.nodes]))
        is_still = np.ptp(shares, axis=0) < 1e-7
        edges = np.flatnonzero(is_still & (np.abs(shares[0] - 0.5) > 0.5 - 1e-7))
        if is_still.all() or edges.size:
            self._left_out.append(found)
            if not edges.size:
                self.lose(problem.kind, self._plane.at(node.x))
            elif not is_still.all():
                axis = int(edges[0])
                name = self._plane.system.parameter_names[self._plane.varied[axis]]
                value = self._plane.window[axis, round(shares[0, axis])]
                self._critical_edges.add(f"{name} = {value:g}")
            return
        self.curves.append(found)
        points = special_points(found)
        self._points += points
        for point in points:
            if point.kind == "bogdanov_takens":
                self._hopf_from(point)
            elif point.kind == "zero_hopf":
                self._static_from(point.node.x)
        for end, reason in zip((0, -1), found.curve.ends, strict=True):
            if reason == critical.FREQUENCY_VANISHES:
                self._static_from(found.curve.nodes[end].x)

    def _static_from(self, x: Floats) -> None:
        for kind in ("branch_point", "fold"):
            problem = self._problem(kind)
            if node := critical.nearest_node(problem, np.delete(x, -3)):
                self._follow(problem, node)
                return

    def _hopf_from(self, point: Special) -> None:
        """The Hopf point of a small frequency, the largest that stays close to the double root."""
        problem, x = self._problem("hopf"), point.node.x
        system = self._plane.system
        ends = (
            np.delete(each.curve.nodes[end].x, -3)
            for each in self.curves
            for end in (0, -1)
            if each.curve.ends[end] == critical.FREQUENCY_VANISHES
        )
        scale = point.problem.scale(point.node)
        if any(np.abs(problem.gap(last, x) / scale).max() < 1e-3 for last in ends):
            return
        rate = point.problem.matrix(x).rate
        for omega in rate * 0.1 * 0.25 ** np.arange(8):
            guess = np.insert(x, system.size, omega)
            near = problem.anchored(guess)
            node = near and arclength.correct(problem, near, guess, np.eye(len(guess))[-3])
            is_close = node and np.abs((node.x - guess) / problem.scale(node)).max() < 0.02
            if node and is_close and (found := critical.nearest_node(problem, node.x)):
                self._follow(problem, found)
                return

    def _coincide(self, point: Special, other: Special) -> bool:
        system, problem = self._plane.system, point.problem
        first, second = point.node.x, other.node.x
        gaps = problem.gap(problem.state(first), second[: system.size]) / self._sizes
        shifts = self._plane.shares(first) - self._plane.shares(second)
        return point.kind == other.kind and max(np.abs(gaps).max(), np.abs(shifts).max()) < 1e-6


def _without_return(problem: CriticalProblem, curve: arclength.Curve) -> arclength.Curve:
    """Where its family shrinks to a point, a curve turns and runs back over itself."""
    shares = problem.plane.shares(np.array([each.x for each in curve.nodes]))
    chords = np.diff(shares, axis=0)
    turns = np.flatnonzero((chords[1:] * chords[:-1]).sum(axis=1) < 0) + 1
    for turn in turns if problem.freedom else ():
        sides = [
            arclength.Curve(curve.nodes[: turn + 1], (curve.ends[0], SHRINKS)),
            arclength.Curve(curve.nodes[turn:], (SHRINKS, curve.ends[1])),
        ]
        shorter, longer = sorted(sides, key=lambda side: len(side.nodes))
        middle = shorter.nodes[len(shorter.nodes) // 2]
        if len(shorter.nodes) > 4 and _lies_on(CriticalCurve(problem, longer), problem, middle.x):
            return longer
    return curve


def _lies_on(known: CriticalCurve, problem: CriticalProblem, x: Floats) -> bool:
    own, nodes = known.problem, known.curve.nodes
    if own.is_hopf != problem.is_hopf or own.freedom != problem.freedom:
        return False
    if not problem.freedom:
        # Along the side of a pitchfork, the state is fixed only to the root of the rounding.
        within = 1e-3 if own.kind == problem.kind == "branch_point" else 1e-6
        return arclength.passes_through(own, nodes, x, within)
    # One member stands for a family, so the known curve's own member is tried at these parameters.
    plane, points = own.plane, np.array([node.x for node in nodes])
    nearest = nodes[int(np.abs(plane.shares(points) - plane.shares(x)).max(axis=1).argmin())]
    axis = len(x) - 2 + int(np.abs(nearest.tangent / own.scale(nearest))[-2:].argmax())
    guess = nearest.x + nearest.tangent * (x[axis] - nearest.x[axis]) / nearest.tangent[axis]
    node = arclength.correct(own, replace(nearest, x=guess), guess, np.eye(len(x))[axis])
    if node is None or np.abs((node.x - x) / own.scale(node))[plane.system.size :].max() > 1e-6:
        return False
    member = described(plane.system, own.state(x), plane.at(x))
    return is_same(plane.system, own.state(node.x), member, plane.at(node.x))
