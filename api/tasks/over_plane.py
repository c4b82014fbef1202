"""A diagram in two parameters, from the runtime's curves."""

from dataclasses import replace
from typing import Any

import numpy as np

from popc.core import records
from popc.core.records import Curve, DiagramParts, DiagramRequest, Point
from popc.runtime.arrays import Floats
from popc.runtime.continuation.codimension_two import Special
from popc.runtime.continuation.critical import FREQUENCY_VANISHES, CriticalCurve, Plane
from popc.runtime.continuation.plane import LINES, scan_plane
from popc.runtime.continuation.regions import stable_regions
from popc.runtime.equilibria.search import find_equilibria
from popc.runtime.equilibria.system import SteadySystem
from popc.runtime.runs.recording import Progress
from popc.tasks.stability import no_equilibrium, oscillation, state_at


def over_plane(
    field: SteadySystem, parameters: Floats, request: DiagramRequest, report: Progress
) -> DiagramParts:
    ranges, only_hopf, cycles, resolution, depth = request
    names = list(ranges)
    varied = [field.parameter_names.index(name) for name in names]
    plane = Plane(field, parameters, varied, np.array(list(ranges.values())))
    share = 0.1 if cycles else 1.0
    found = scan_plane(plane, resolution, lambda done: report(share * done))
    if not found.lines and not cycles:
        there = replace(find_equilibria(field, parameters), is_complete=False)
        raise no_equilibrium(there, "in this window")
    points = [_point(each, names) for each in found.points]
    points = [each for each in points if not (only_hopf and each.kind == "cusp")]
    points.sort(key=lambda each: (each.kind, *each.params.values()))
    curves = [_curve(x, names, points) for x in found.curves if x.problem.is_hopf or not only_hopf]
    count = LINES * resolution
    search = (
        f"The equilibria were followed along {count} × {count} lines. Curves start from every "
        "bifurcation on those, and wherever a root comes near the axis. "
    )
    if cycles:
        from popc.tasks.orbits import CyclesOver

        orbits = CyclesOver(
            plane, found, resolution, depth, lambda x: report(share + (1 - share) * x)
        )
        orbits.search()
        curves += orbits.listed()
        search += orbits.how_searched()
    regions = stable_regions(plane, found.curves, resolution)
    samples = [(x, dict(zip(names, x.sample.tolist(), strict=True))) for x in regions.regions]
    listed = [
        records.Region(each.stable_equilibria, params, each.share) for each, params in samples
    ]
    stability = records.StabilityMap(
        dict(zip(names, regions.axes, strict=True)), regions.counts, listed
    )
    search += "A higher resolution searches more finely."
    return DiagramParts(ranges, only_hopf, search, points, curves, stability_map=stability)


def _point(special: Special, names: list[str]) -> Point:
    problem, x = special.problem, special.node.x
    state = state_at(problem.plane.system, problem.state(x), problem.plane.at(x))
    details: dict[str, Any] = {}
    if len(special.omegas) == 2:
        details = {"omegas": tuple(map(float, special.omegas))}
    elif special.omegas:
        details = oscillation(problem.plane.system, problem.matrix(x), special.omegas[0])
    return Point(special.kind, dict(zip(names, x[-2:].tolist(), strict=True)), *state, **details)


def _curve(found: CriticalCurve, names: list[str], points: list[Point]) -> Curve:
    problem, plane = found.problem, found.problem.plane
    table = np.array([node.x for node in found.curve.nodes])
    states = [state_at(plane.system, problem.state(x), plane.at(x))[0] for x in table]
    params = dict(zip(names, table[:, -2:].T, strict=True))
    state = {name: np.array([each[name] for each in states]) for name in states[0]}
    ends = list(found.curve.ends)
    for end in (0, -1):
        places = (np.array(list(p.params.values())) for p in points if p.kind == "bogdanov_takens")
        is_near = any(
            np.abs(plane.shares(x) - plane.shares(table[end])).max() < 1e-3 for x in places
        )
        if ends[end] == FREQUENCY_VANISHES and is_near:
            ends[end] = "it meets a Bogdanov–Takens point"
    if not problem.is_hopf:
        return Curve(problem.kind, params, state, (ends[0], ends[1]))
    omegas, l1 = table[:, -3], found.l1
    pairs = list(zip(found.matrices, omegas.tolist(), strict=True))
    speeds = found.crossing_speeds
    kinds = [records.criticality(each) for each in l1]
    directions = dict(zip(names, np.sign(np.nan_to_num(speeds.T)).astype(np.int64), strict=True))
    is_simple = problem.multiplicity == 1
    modes = [oscillation(plane.system, *pair)["mode"] if is_simple else None for pair in pairs]
    return Curve("hopf", params, state, (ends[0], ends[1]), omegas, l1, kinds, directions, modes)
