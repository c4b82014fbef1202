"""Special points on curves of Hopf points and folds, as zeros of test functions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.continuation.arclength import Node, locate
from popc.runtime.continuation.critical import CriticalCurve, CriticalProblem
from popc.runtime.errors import ComputationError
from popc.runtime.spectrum.matrix import CharacteristicMatrix, Mode
from popc.runtime.spectrum.roots import track

Test = Callable[[Node], float]


@dataclass(frozen=True)
class Special:
    kind: str
    # The problem of the curve that it was found on, and its place there.
    problem: CriticalProblem
    node: Node
    # The frequencies of the pairs of roots on the axis.
    omegas: tuple[float, ...]


def special_points(found: CriticalCurve) -> list[Special]:
    problem, nodes = found.problem, found.curve.nodes
    if problem.multiplicity > 1:
        return []
    zeros: dict[str, Iterator[Node]] = {}
    if problem.is_hopf:
        zeros["generalized_hopf"] = _zeros(problem, nodes, problem.l1, found.l1)
    if problem.is_hopf and not problem.freedom:
        values = np.array([_signed_smallest(each) for each in found.matrices])
        zeros["zero_hopf"] = _zeros(
            problem, nodes, lambda node: _signed_smallest(problem.matrix(node.x)), values
        )
    if not problem.is_hopf and not problem.freedom:
        zeros["bogdanov_takens"] = _zeros(
            problem, nodes, lambda node: _fold_coefficients(problem, node)[0]
        )
    if problem.kind == "fold" and not problem.freedom:
        turns = _zeros(problem, nodes, lambda node: _fold_coefficients(problem, node)[1])
        # A curve of folds that runs into a branch point turns back there, which is no cusp.
        zeros["cusp"] = (node for node in turns if not _is_branching(problem, node, nodes))
    return [
        Special(kind, problem, node, (float(node.x[-3]),) if problem.is_hopf else ())
        for kind, each in zeros.items()
        for node in each
    ]


def _zeros(
    problem: CriticalProblem, nodes: list[Node], test: Test, values: Floats | None = None
) -> Iterator[Node]:
    pairs = zip(nodes, map(test, nodes) if values is None else values.tolist(), strict=True)
    signed = [(node, value) for node, value in pairs if np.isfinite(value) and value]
    for (first, low), (second, high) in pairwise(signed):
        if low * high < 0:
            precision = 1e-5 if problem.plane.system.is_slow else 1e-11
            node = locate(problem, first, second, test, (low, high), precision)
            # A pole changes the sign as well.
            sizes = sorted([abs(low), abs(high)])
            if abs(test(node)) < 1e-3 * sizes[0] + max(1e-9, 10 * problem.tolerance) * sizes[1]:
                yield node


def _signed_smallest(characteristic: CharacteristicMatrix) -> float:
    """A number that passes through 0 with det Δ(0), and cannot overflow."""
    matrix = characteristic.at(0.0).real
    if not np.isfinite(matrix).all():
        return np.nan
    values = np.linalg.svd(matrix, compute_uv=False)
    is_regular = values[-1] > 1e-15 * values[0]
    return float(np.linalg.slogdet(matrix).sign * values[-1]) if is_regular else 0.0


def _fold_coefficients(problem: CriticalProblem, node: Node) -> tuple[float, float, float]:
    """w Δ′(0) v, w B(v, v) and |w f_p|, for null vectors whose signs follow the curve."""
    matrix, plane = problem.matrix(node.x), problem.plane
    right, left, _ = problem.bordered(matrix, 0.0, node.anchor)
    v, w = right[:, 0], left[0]
    mode = Mode(v, 0.0)
    slopes = plane.system.parameter_slopes(problem.state(node.x), plane.at(node.x))[:, plane.varied]
    return (
        float((w @ matrix.slope(0.0) @ v).real),
        float((w @ matrix.nonlinear_term(mode, mode)).real),
        float(np.linalg.norm(w @ slopes * problem.widths)),
    )


def _is_branching(problem: CriticalProblem, node: Node, nodes: list[Node]) -> bool:
    usual = np.nanmedian([_fold_coefficients(problem, each)[2] for each in nodes[::4]])
    return bool(_fold_coefficients(problem, node)[2] < 1e-6 * usual)


def double_hopf_points(curves: list[CriticalCurve]) -> list[Special]:
    """Where two Hopf curves cross in the plane, and the second pair of roots is found there."""
    found = []
    hopf = [each for each in curves if each.problem.is_hopf and len(each.curve.nodes) > 1]
    for first, second in combinations_with_replacement(hopf, 2):
        problem, nodes = first.problem, first.curve.nodes
        ours, theirs = (np.array([node.x for node in each.curve.nodes]) for each in (first, second))
        for index, other, share in _intersections(*map(problem.plane.shares, (ours, theirs))):
            omega = theirs[other, -3] + share * (theirs[other + 1, -3] - theirs[other, -3])
            if first is second and other <= index + 1:
                continue

            def root(
                node: Node, omega: float = omega, problem: CriticalProblem = problem
            ) -> complex:
                try:
                    value = complex(track(problem.matrix(node.x), np.array([1j * omega]))[0])
                except ComputationError:
                    return complex(np.nan)
                is_other = abs(abs(value.imag) - node.x[-3]) > 1e-6 * omega
                return value if is_other and abs(value.imag) > 1e-6 * omega else complex(np.nan)

            nearby = nodes[max(index - 1, 0) : index + 3]
            for node in _zeros(problem, nearby, lambda node: root(node).real):
                omegas = tuple(sorted([node.x[-3], abs(root(node).imag)]))
                found.append(Special("double_hopf", problem, node, omegas))
    return found


def _intersections(first: Floats, second: Floats) -> Iterator[tuple[int, int, float]]:
    """The segments of two polylines that cross or nearly do, and the share along the second."""
    ours, theirs = (line @ np.array([1, 1j]) for line in (first, second))
    along, across = np.diff(ours)[:, None], np.diff(theirs)
    offsets, area = theirs[:-1] - ours[:-1, None], (along.conj() * across).imag
    with np.errstate(all="ignore"):
        own, other = (offsets.conj() * across).imag / area, (offsets.conj() * along).imag / area
    for index, column in np.argwhere((np.abs(own - 0.5) <= 0.6) & (np.abs(other - 0.5) <= 0.6)):
        yield int(index), int(column), float(other[index, column])
