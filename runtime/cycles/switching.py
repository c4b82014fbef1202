"""First orbits on the branch that splits off at a period doubling or a branch point of cycles.

At a branch point the collocation equations have two null vectors. One is the tangent of the known
branch; the new branch crosses the planes that are normal to the other (Keller 1977). A period
doubling is a pitchfork of the orbit taken twice, whose null vector changes sign after one round.
"""

from dataclasses import replace

import numpy as np

from popc.runtime.continuation.arclength import Node, correct, is_inside, separation
from popc.runtime.cycles.branch import CycleBranchProblem
from popc.runtime.cycles.collocation import periodic_problem
from popc.runtime.cycles.examination import CycleBranch
from popc.runtime.cycles.points import CyclePoint

# The distances from the point that are tried. The longest that passes no other bifurcation is best,
# since the equations are singular at the point itself.
_DISTANCES = (2e-2, 5e-3, 1e-3, 2e-4)


def doubled_start(
    problem: CycleBranchProblem, parent: CycleBranch, point: CyclePoint
) -> Node | None:
    """`problem` is that of the doubled orbits. The other side has the same ones, shifted."""
    orbit = point.orbit.twice()
    vector = periodic_problem(orbit, orbit, ())[1].null_vector()
    if vector is None:
        return None
    first, second = np.split(vector[:-1], 2)
    direction = np.concatenate([first - second, second - first, [0.0, 0.0]])
    anchor = replace(point.node.anchor, mesh=orbit.mesh)
    origin = Node(problem.unknowns(orbit), direction, 0.0, anchor)
    return _beside(problem, origin, _unstable_besides(parent, point))


def crossing_starts(
    problem: CycleBranchProblem, parent: CycleBranch, point: CyclePoint
) -> list[Node]:
    """One on each side of a branch point, where there is one. Both point away from it."""
    node = point.node
    # The point's own tangent may be any mixture of the two null vectors.
    sides = [problem.realigned(x, node) for x in parent.curve.nodes[point.after : point.after + 2]]
    before, after = (separation(problem, node, side) for side in sides)
    tangent = after * sides[0].tangent + before * sides[1].tangent
    direction = problem.bordered(node, tangent).null_vector()
    if direction is None:
        return []
    unstable = _unstable_besides(parent, point)
    found = (_beside(problem, replace(node, tangent=x), unstable) for x in (direction, -direction))
    return [start for start in found if start is not None]


def _unstable_besides(parent: CycleBranch, point: CyclePoint) -> int:
    """How many multipliers are unstable at the point, apart from those on the unit circle."""
    return int((np.abs(parent.problem.multipliers(point.node).others) > 1.02).sum())


def _beside(problem: CycleBranchProblem, origin: Node, unstable: int) -> Node | None:
    """An orbit a little way along the origin's tangent."""
    direction = origin.tangent / np.linalg.norm(origin.tangent / problem.scale(origin))
    nearest = None
    for distance in _DISTANCES:
        start = correct(problem, origin, origin.x + distance * direction, direction)
        if start is None or not is_inside(problem, start):
            continue
        is_far = separation(problem, origin, start) > problem.longest_step
        if is_far or problem.orbit_of(start).why_inadmissible():
            continue
        nearest, found = start, problem.multipliers(start)
        if found.unstable is None:
            break
        if found.unstable - unstable in (0, 1) and np.abs(found.others - 1).min(initial=1) < 0.3:
            break
    return nearest
