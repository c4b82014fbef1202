"""A diagram in one parameter, from the runtime's branches."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count, pairwise
from typing import Any

import numpy as np

from popc.core.bound_model import Setting
from popc.core.records import Branch, CycleBranch, Point, criticality
from popc.results.diagram import Diagram, Intervals
from popc.results.stability import named, no_equilibrium, warn_if_held_unstable
from popc.runtime.arrays import Floats
from popc.runtime.continuation.arclength import CLOSED, LEFT_WINDOW, STUCK, separation
from popc.runtime.continuation.branches import SHRINKS, BranchProblem
from popc.runtime.continuation.line import (
    CREEPING,
    SEED_VALUES,
    Event,
    Line,
    Surveyed,
    is_same_point,
    survey,
)
from popc.runtime.equilibria.search import find_equilibria, wrapped
from popc.runtime.errors import warn
from popc.runtime.field.steady.conserved import pinned
from popc.runtime.field.steady.modes import mode_name, relative_phases
from popc.runtime.field.system import FieldSystem
from popc.runtime.generated import Progress
from popc.runtime.spectrum.normal_form import CharacteristicMatrix, first_lyapunov


def along_line(
    setting: Setting,
    system: str,
    ranges: dict[str, tuple[float, float]],
    only_hopf: bool,
    cycles: bool,
    resolution: int,
    report: Progress,
) -> Diagram:
    ((name, span),) = ranges.items()
    field = setting.compiled.field(system)
    varied = field.parameter_names.index(name)
    field = pinned(field, setting.values, [varied])
    line = Line(field, setting.values, varied, span)
    # How much work there is shows only as it is done, so the bar slows down instead.
    ticks = count(1)

    def tick() -> None:
        report(1 - 1 / (1 + next(ticks) / (400 if cycles else 40)))

    found = survey(line, line.seeds(resolution), 0.025 / resolution, tick, line.strays(resolution))
    events = list(_distinct(found))
    points = [
        _point(problem, event, name)
        for problem, event in events
        if event.kind == "hopf" or not only_hopf
    ]
    branches = [_branch(each, events, name) for each in found]
    for each in branches:
        for end in (end for end in (0, -1) if each.ends[end] == STUCK):
            warn(
                f"a branch of equilibria breaks off at {name} = {each.params[name][end]:.6g}. If "
                "the equations have a kink or a jump there, that is a transition of its own."
            )
    stable = [
        spans
        for each in branches
        for spans in stable_spans(each.params[name], each.stable.tolist())
    ]
    intervals = {"stable": covered(stable, 1, span), "multistable": covered(stable, 2, span)}
    search = (
        f"Equilibria were sought at and between {SEED_VALUES * resolution} values of {name}, and "
        "followed from there and from every branch point. "
    )
    orbits: list[CycleBranch] = []
    if cycles:
        from popc.tasks.orbits import cycles_along, how_searched

        orbits, more = cycles_along(line, found, events, name, resolution, tick)
        points += more
        search += how_searched(name, resolution)
        attracting = [
            spans for each in orbits for spans in stable_spans(each.params[name], each.stable)
        ]
        intervals["stable_cycle"] = covered(attracting, 1, span)
        intervals["coexistence"] = covered(intervals["stable"] + intervals["stable_cycle"], 2, span)
    elif field.layout["phases"] or field.layout["order_parameters"]:
        search += "A state that rotates is a cycle, which bifurcations --cycles finds. "
    if not found and not orbits:
        middle = find_equilibria(field, line.at(sum(span) / 2))
        raise no_equilibrium(replace(middle, is_complete=False), f"in this range of {name}")
    points.sort(key=lambda each: each.params[name])
    search += "A higher resolution searches more finely."
    return Diagram(
        setting, system, ranges, only_hopf, search, points, [], branches, orbits, intervals
    )


def state_at(
    field: FieldSystem, states: Floats, parameters: Floats
) -> tuple[dict[str, Any], dict[str, Any]]:
    """An equilibrium's named state and observables."""
    # Newton's method leaves such a remnant of a value that is exactly 0.
    states = np.where(np.abs(states) < 1e-100, 0.0, states)
    return named(field, field.report(wrapped(field, states)[field.sources], parameters).tolist())


def oscillation(matrix: CharacteristicMatrix, omega: float) -> dict[str, Any]:
    phases = relative_phases(matrix.system, matrix.null_vectors(1j * omega)[1])
    return {"omega": omega, "phases": phases, "mode": mode_name(phases)}


def _distinct(found: list[Surveyed]) -> Iterator[tuple[BranchProblem, Event]]:
    """A branch point lies on several branches, one of which may also turn there."""
    events = [(each.branch.problem, event) for each in found for event in each.events]
    seen: list[Event] = []
    events.sort(key=lambda pair: (pair[1].crossing.is_creeping, pair[1].kind != "branch_point"))
    for problem, event in events:
        within = CREEPING if event.crossing.is_creeping else 1e-4
        if event.kind == "hopf" or not any(
            is_same_point(problem, event.x, x.x, within) for x in seen
        ):
            seen += [event] * (event.kind == "branch_point")
            yield problem, event


def _point(problem: BranchProblem, event: Event, name: str) -> Point:
    field, crossing = problem.system, event.crossing
    state, parameters = event.x[:-1], problem.parameters_at(event.x)
    place = event.kind, {name: float(event.x[-1])}, *state_at(field, state, parameters)
    if event.kind != "hopf":
        return Point(*place, multiplicity=event.multiplicity)
    warn_if_held_unstable(field, state, parameters)
    matrix = CharacteristicMatrix(field, state, parameters)
    first, second = crossing.bracket
    heading = (
        crossing.node.tangent[-1]
        if first.tangent[-1] * second.tangent[-1] < 0
        else second.x[-1] - first.x[-1]
    )
    details: dict[str, Any] = {
        "omega": crossing.omega,
        "direction": crossing.sense * int(np.sign(heading)),
    }
    if event.multiplicity == 1:
        l1 = first_lyapunov(matrix, crossing.omega, problem.freedom)
        details |= oscillation(matrix, crossing.omega) | {"l1": l1, "criticality": criticality(l1)}
        if np.isnan(l1):
            details["l1"] = None
            warn(
                f"the Hopf point at {name} = {event.x[-1]:.6g} has no l1, since 0 or twice its "
                "root is a root as well"
            )
    return Point(*place, multiplicity=event.multiplicity, **details)


def _branch(surveyed: Surveyed, events: list[tuple[BranchProblem, Event]], name: str) -> Branch:
    problem, field = surveyed.branch.problem, surveyed.branch.problem.system
    rows: list[tuple[Floats, int, bool, float]] = []
    for station in surveyed.stations:
        roots, unstable = station.spectrum, station.spectrum.unstable
        is_stable = not unstable and (
            roots.on_axis <= problem.freedom or bool(rows and rows[-1][2])
        )
        rows.append((station.node.x, unstable, is_stable, roots.roots[0].real))
        own = [event for event in surveyed.events if event.crossing.bracket[0] is station.node]
        for event in sorted(
            own, key=lambda each: separation(problem, station.node, each.crossing.node)
        ):
            change = event.crossing.sense * event.multiplicity * (2 if event.kind == "hopf" else 1)
            least, unstable = min(unstable, unstable + change), unstable + change
            rows.append((event.x, least, not least, roots.roots[0].real if least else 0.0))
    for end in (0, -1):
        if surveyed.branch.curve.ends[end] == SHRINKS:
            tip = surveyed.branch.curve.nodes[end].x
            meeting = (e.x for _, e in events if is_same_point(problem, tip, e.x, 1e-2))
            rows.insert(len(rows) if end else 0, (next(meeting, tip), *rows[end][1:]))
    points, counts, stable, growth = map(np.array, zip(*rows, strict=True))
    table = [field.report(x[field.sources], problem.parameters_at(x)) for x in points]
    ends = [
        "it meets a branch point"
        if reason not in (CLOSED, LEFT_WINDOW)
        and any(
            e.kind == "branch_point" and is_same_point(problem, points[end], e.x, 1e-3)
            for _, e in events
        )
        else reason
        for end, reason in zip((0, -1), surveyed.branch.curve.ends, strict=True)
    ]
    return Branch(
        {name: points[:, -1]},
        *named(field, np.array(table).T),
        stable,
        counts,
        growth,
        (ends[0], ends[1]),
    )


def stable_spans(values: Floats, stable: Sequence[bool | None]) -> Intervals:
    pairs = zip(pairwise(values.tolist()), pairwise(stable), strict=True)
    return [(min(span), max(span)) for span, flags in pairs if all(flags)]


def covered(spans: Intervals, times: int, window: tuple[float, float]) -> Intervals:
    """Where at least `times` of the spans overlap. Slivers and gaps from rounding are left out."""
    sliver, depth = 1e-7 * (window[1] - window[0]), 0
    found: Intervals = []
    marks = sorted(
        (value, step) for span in spans for value, step in zip(span, (1, -1), strict=True)
    )
    for (value, step), (following, _) in pairwise(marks):
        depth += step
        if depth >= times and following > value:
            start = found.pop()[0] if found and value - found[-1][1] <= sliver else value
            found.append((start, following))
    return [(low, high) for low, high in found if high - low > sliver]
