"""A diagram in one parameter, from the runtime's branches."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count, pairwise
from typing import Any

import numpy as np

from popc.core import records
from popc.runtime.arrays import Floats
from popc.runtime.continuation.arclength import CLOSED, LEFT_WINDOW, STUCK, separation
from popc.runtime.continuation.branches import SHRINKS, BranchProblem
from popc.runtime.continuation.line import (
    SEED_VALUES,
    Event,
    Line,
    ScannedBranch,
    distinct_events,
    is_same_point,
    scan_line,
)
from popc.runtime.equilibria.search import find_equilibria
from popc.runtime.equilibria.system import SteadySystem
from popc.runtime.errors import warn
from popc.runtime.runs.recording import Progress
from popc.runtime.spectrum.normal_form import first_lyapunov
from popc.tasks.stability import named, no_equilibrium, oscillation, state_at


def along_line(
    field: SteadySystem, parameters: Floats, request: records.DiagramRequest, report: Progress
) -> records.DiagramParts:
    ranges, only_hopf, cycles, resolution, depth = request
    ((name, span),) = ranges.items()
    line = Line(field, parameters, field.parameter_names.index(name), span)
    # How much work there is shows only as it is done, so the bar slows down instead.
    ticks = count(1)

    def tick() -> None:
        report(1 - 1 / (1 + next(ticks) / (400 if cycles else 40)))

    seeds, step = line.seeds(resolution), 0.025 / resolution
    found = scan_line(line, seeds, step, tick, line.further_seeds(resolution))
    events = list(distinct_events(found))
    points = [_point(x, each, name) for x, each in events if each.kind == "hopf" or not only_hopf]
    branches = [_branch(each, events, name) for each in found]
    for each in branches:
        for end in (end for end in (0, -1) if each.ends[end] == STUCK):
            warn(
                f"a branch of equilibria breaks off at {name} = {each.params[name][end]:.6g}. If "
                "the equations have a kink or a jump there, that is a transition of its own."
            )
    stable = [x for each in branches for x in stable_spans(each.params[name], each.stable.tolist())]
    intervals = {"stable": covered(stable, 1, span), "multistable": covered(stable, 2, span)}
    search = (
        f"Equilibria were sought at and between {SEED_VALUES * resolution} values of {name}, and "
        "followed from there and from every branch point. "
    )
    orbits: list[records.CycleBranch] = []
    if cycles:
        from popc.tasks.orbits import CyclesAlong

        cycle_search = CyclesAlong(line, found, resolution, depth, tick)
        cycle_search.search()
        orbits, more = cycle_search.listed()
        points += more
        search += cycle_search.how_searched()
        attracting = [x for each in orbits for x in stable_spans(each.params[name], each.stable)]
        intervals["stable_cycle"] = covered(attracting, 1, span)
        intervals["coexistence"] = covered(intervals["stable"] + intervals["stable_cycle"], 2, span)
    elif field.phases or field.order_parameters:
        search += "A state that rotates is a cycle, which bifurcations --cycles finds. "
    if not found and not orbits:
        middle = find_equilibria(field, line.at(sum(span) / 2))
        raise no_equilibrium(replace(middle, is_complete=False), f"in this range of {name}")
    points.sort(key=lambda each: each.params[name])
    search += "A higher resolution searches more finely."
    return records.DiagramParts(ranges, only_hopf, search, points, [], branches, orbits, intervals)


def _point(problem: BranchProblem, event: Event, name: str) -> records.Point:
    field, crossing = problem.system, event.crossing
    state, parameters = event.x[:-1], problem.parameters_at(event.x)
    place = event.kind, {name: float(event.x[-1])}, *state_at(field, state, parameters)
    if event.kind != "hopf":
        return records.Point(*place, multiplicity=event.multiplicity)
    field.warn_if_doubtful(state, parameters)
    matrix = problem.matrix(event.x)
    first, second = crossing.bracket
    is_turning = first.tangent[-1] * second.tangent[-1] < 0
    heading = crossing.node.tangent[-1] if is_turning else second.x[-1] - first.x[-1]
    direction = crossing.sense * int(np.sign(heading))
    details: dict[str, Any] = {"omega": crossing.omega, "direction": direction}
    if event.multiplicity == 1:
        l1 = first_lyapunov(matrix, crossing.omega, problem.freedom)
        details |= oscillation(field, matrix, crossing.omega)
        details |= {"l1": l1, "criticality": records.criticality(l1)}
        if np.isnan(l1):
            details["l1"] = None
            warn(
                f"the Hopf point at {name} = {event.x[-1]:.6g} has no l1, since 0 or twice its "
                "root is a root as well"
            )
    return records.Point(*place, multiplicity=event.multiplicity, **details)


def _branch(
    scanned: ScannedBranch, events: list[tuple[BranchProblem, Event]], name: str
) -> records.Branch:
    problem, field = scanned.branch.problem, scanned.branch.problem.system
    rows: list[tuple[Floats, int, bool, float]] = []
    for point in scanned.spectra:
        roots, unstable = point.spectrum, point.spectrum.unstable
        was_stable = bool(rows and rows[-1][2])
        is_stable = roots.is_stable(problem.freedom) or (was_stable and not unstable)
        rows.append((point.node.x, unstable, is_stable, roots.growth_rate))
        own = [event for event in scanned.events if event.crossing.bracket[0] is point.node]
        for event in sorted(own, key=lambda x: separation(problem, point.node, x.crossing.node)):
            change = event.crossing.sense * event.multiplicity * (2 if event.kind == "hopf" else 1)
            least, unstable = min(unstable, unstable + change), unstable + change
            rows.append((event.x, least, not least, roots.growth_rate if least else 0.0))
    for end in (0, -1):
        if scanned.branch.curve.ends[end] == SHRINKS:
            tip = scanned.branch.curve.nodes[end].x
            meeting = (e.x for _, e in events if is_same_point(problem, tip, e.x, 1e-2))
            rows.insert(len(rows) if end else 0, (next(meeting, tip), *rows[end][1:]))
    points, counts, stable, growth = map(np.array, zip(*rows, strict=True))
    table = [field.quantities_at(x[:-1], problem.parameters_at(x)) for x in points]
    ends = list(scanned.branch.curve.ends)
    meetings = [event.x for _, event in events if event.kind == "branch_point"]
    for end in (0, -1):
        is_met = any(is_same_point(problem, points[end], x, 1e-3) for x in meetings)
        if is_met and ends[end] not in (CLOSED, LEFT_WINDOW):
            ends[end] = "it meets a branch point"
    params, values = {name: points[:, -1]}, named(field, np.array(table).T)
    return records.Branch(params, *values, stable, counts, growth, (ends[0], ends[1]))


def stable_spans(values: Floats, stable: Sequence[bool | None]) -> records.Intervals:
    pairs = zip(pairwise(values.tolist()), pairwise(stable), strict=True)
    return [(min(span), max(span)) for span, flags in pairs if all(flags)]


def covered(spans: records.Intervals, times: int, window: tuple[float, float]) -> records.Intervals:
    """Where at least `times` of the spans overlap. Slivers and gaps from rounding are left out."""
    sliver, depth = 1e-7 * (window[1] - window[0]), 0
    found: records.Intervals = []
    marks = sorted(mark for low, high in spans for mark in ((low, 1), (high, -1)))
    for (value, step), (following, _) in pairwise(marks):
        depth += step
        if depth >= times and following > value:
            start = found.pop()[0] if found and value - found[-1][1] <= sliver else value
            found.append((start, following))
    return [(low, high) for low, high in found if high - low > sliver]
