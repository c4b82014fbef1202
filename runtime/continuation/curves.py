"""Curves of bifurcations of equilibria: each followed once, with those that branch off it."""

from dataclasses import replace

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.continuation import arclength, critical
from popc.runtime.continuation.branches import SHRINKS
from popc.runtime.continuation.codimension_two import Special, double_hopf_points, special_points
from popc.runtime.continuation.critical import CriticalCurve, CriticalProblem, Plane
from popc.runtime.continuation.line import ScannedBranch
from popc.runtime.equilibria.search import described, is_same
from popc.runtime.errors import warn

# The steps along all curves together, for each unit of resolution.
_MOST_STEPS = 60_000
# What a curve counts for at least, since finding it is work too.
_LEAST_STEPS = 60
_ROUGH = 2e-3


class CurveFollower:
    def __init__(self, plane: Plane, sizes: Floats, resolution: int) -> None:
        self._plane, self._sizes, self._resolution = plane, sizes, resolution
        self.curves: list[CriticalCurve] = []
        # Those that lie on an edge of the window, or have no length.
        self._left_out: list[CriticalCurve] = []
        self._points: list[Special] = []
        self._critical_edges: set[str] = set()
        self._lost: dict[str, Floats] = {}
        self._steps_left = _MOST_STEPS * resolution
        # The parameters at a point of a curve for which there were no steps left.
        self._not_followed: Floats | None = None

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
        if self._not_followed is not None:
            return True
        line = origin.branch.problem
        frequency = [omega] if kind == "hopf" else []
        guess = [*x[:-1], *frequency, *line.parameters_at(x)[self._plane.varied]]
        problem = self._problem(kind, multiplicity, line.freedom)
        if is_exact and any(_lies_on(each, problem, np.array(guess)) for each in self._known):
            return True
        node = critical.nearest_node(problem, np.array(guess))
        return node is not None and self._follow(problem, node)

    def lose(self, kind: str, parameters: Floats) -> None:
        self._lost.setdefault(kind, parameters)

    def warn_of_the_rest(self) -> None:
        for kind, parameters in self._lost.items():
            where = self._where(parameters)
            warn(
                f"the {kind.replace('_', ' ')} at {where} is degenerate, and no curve could be "
                "followed from it. Vary one parameter to see such points."
            )
        for edge in sorted(self._critical_edges):
            warn(
                f"a root lies on the imaginary axis all along the window's edge {edge}, which is "
                "not listed as a curve. Widen the range to see what crosses there."
            )
        if self._not_followed is not None:
            warn(
                f"the search stopped after {len(self.curves)} curves, and left at least the one "
                f"through {self._where(self._not_followed)}. Narrow the window, or raise the "
                "resolution."
            )

    def _where(self, parameters: Floats) -> str:
        names = self._plane.system.parameter_names
        return ", ".join(f"{names[i]} = {parameters[i]:.6g}" for i in self._plane.varied)

    def special_points(self) -> list[Special]:
        distinct: list[Special] = []
        for point in self._points + double_hopf_points(self.curves):
            if not any(self._coincide(point, other) for other in distinct):
                distinct.append(point)
        return distinct

    def _problem(self, kind: str, multiplicity: int = 1, freedom: int = 0) -> CriticalProblem:
        plane, step = self._plane, 0.035 / self._resolution
        problem = CriticalProblem(
            plane.window, plane, kind, self._sizes, multiplicity, freedom=freedom, longest_step=step
        )
        if plane.system.is_slow and problem.is_hopf:
            # That is the last step of Newton's method, which leaves about its square.
            return replace(problem, longest_step=2.5 * step, sharpest_turn=0.3, tolerance=_ROUGH)
        return problem

    def _follow(self, problem: CriticalProblem, node: arclength.Node) -> bool:
        """False if the node turns out to lie on no curve of this kind."""
        if any(_lies_on(each, problem, node.x) for each in self._known):
            return True
        if self._steps_left <= 0:
            self._not_followed = self._plane.at(node.x)
            return True
        found = CriticalCurve(problem, _without_return(problem, arclength.trace(problem, node)))
        self._steps_left -= max(len(found.curve.nodes), _LEAST_STEPS)
        shares = self._plane.shares(np.array([each.x for each in found.curve.nodes]))
        # Close to a fold, the equations of a branch point hold within rounding for a moment.
        if set(found.curve.ends) == {critical.NO_SUBSPACE} and np.ptp(shares, axis=0).max() < 1e-3:
            return False
        if self._repeats_branch_points(found):
            return True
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
            return True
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
        return True

    def _repeats_branch_points(self, found: CriticalCurve) -> bool:
        """The side of a pitchfork turns there, so within rounding it solves a fold's equations."""
        nodes, blur = found.curve.nodes, self._plane.system.blur
        if found.problem.kind != "fold" or not (blur or arclength.STUCK in found.curve.ends):
            return False
        within = max(1e-3, blur)
        return any(
            all(
                arclength.passes_through(each.problem, each.curve.nodes, nodes[index].x, within)
                for index in (0, len(nodes) // 2, -1)
            )
            for each in self._known
            if each.problem.kind == "branch_point"
        )

    def _static_from(self, x: Floats) -> None:
        for kind in ("branch_point", "fold"):
            problem = self._problem(kind)
            node = critical.nearest_node(problem, np.delete(x, -3))
            if node and self._follow(problem, node):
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
        return point.kind == other.kind and max(np.abs(gaps).max(), np.abs(shifts).max()) < max(
            1e-6, problem.tolerance
        )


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
    if own.is_hopf and own.plane.system.is_slow and not problem.freedom:
        return arclength.distance_to(own, nodes, x) < 5 * _ROUGH
    if not problem.freedom:
        # Along the side of a pitchfork, the state is fixed only to the root of the rounding.
        within = 1e-3 if own.kind == problem.kind == "branch_point" else 1e-6
        within = max(within, own.plane.system.blur * (own.kind == "branch_point"))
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
