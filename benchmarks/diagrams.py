"""Continuation, warm."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from kernels import firing
from rows import Row, race, require_same

from popc.runtime.abi import REDUCED
from popc.runtime.continuation.arclength import Node, correct, follow
from popc.runtime.cycles.attractor import ACCURACY, destination
from popc.runtime.cycles.branch import CycleBranchProblem
from popc.runtime.cycles.problem import Anchor

POINTS = 50


def large_cycles() -> None:
    """No command asks for a number of points, so this drives the engine as `bifurcations` does."""
    bound = firing(200)._bound
    field = bound.compiled.field(REDUCED)
    orbit = destination(field, bound.values, None, 40_000).orbit
    assert orbit is not None
    require_same("the period", orbit.period, 3.7761689, 1e-6)
    varied, window = [field.parameter_names.index("g_c")], np.array([[0.16, 0.3]])
    problem = CycleBranchProblem(
        window, field, bound.values, varied, orbit.ranges, orbit.winding, 16, most_nodes=POINTS
    )
    problem.longest_step = 1 / POINTS
    x = problem.unknowns(orbit)
    along = np.eye(1, len(x), len(x) - 1)[0]
    start = correct(problem, Node(x, along, 0.0, Anchor(orbit.mesh, ACCURACY)), x, along)
    assert start is not None
    nodes, _ = follow(problem, start)
    assert len(nodes) == POINTS
    assert all(problem.multipliers(node).unstable == 0 for node in nodes)


def diagrams() -> Iterator[Row]:
    hopf = partial(firing(200).reduced.hopf, {"g_c": (0, 0.3), "tau_c": (0, 0.7)})
    times = race(hopf, large_cycles, rounds=3)
    yield Row("The Hopf diagram of two populations in (g_c, τ_c): seconds", "", times[0], most=5)
    yield Row("50 points of their large cycle, with multipliers: seconds", "", times[1], most=5)
