"""Runs of the density system that stand beside one of the exact system.

They are those that a closure gets. A start is changed by moving the units of the `init` lines, and
not the masses of the cells, so that it is the same on every grid.
"""

from collections.abc import Callable, Container, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from popc.runtime.abi import DensityLayout, Statistic, UnitLayout, Variable
from popc.runtime.arrays import Floats, stacked
from popc.runtime.comparison.errors import SMALL
from popc.runtime.comparison.nodes import Standard
from popc.runtime.comparison.trials import Trial, early_fluctuations, trials_of, uneven
from popc.runtime.density.grids.mesh import sharp
from popc.runtime.density.grids.thresholds import reset_and_span
from popc.runtime.density.inputs import coupled
from popc.runtime.density.network.equations import equations_of
from popc.runtime.density.network.start import start_of
from popc.runtime.density.runs.simulate import simulate_density
from popc.runtime.measures.nodes import Windows
from popc.runtime.measures.window import Window
from popc.runtime.nodes.network import Nodes
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.recording import Progress, Recording

# A phase is nudged in so many harmonics, since clusters may grow where Z does not.
_HARMONICS = 4
# A wrapped normal distribution with a smaller |Z| is too wide for the quadrature of a start.
_LEAST_COHERENCE = 0.01
# A variable's mean and standard deviation at some times.
_Normal = Callable[[Variable, Any], tuple[Any, Any]]


def try_density(
    layout: DensityLayout,
    parameters: Floats,
    options: RunOptions,
    standard: Standard,
    progress: Progress,
    nodes: Nodes | None = None,
) -> Iterator[Trial]:
    exact = standard.windows
    sizes = early_fluctuations(exact, _variables(layout, exact))

    def run(started: DensityLayout, own: RunOptions, report: Progress) -> Recording:
        recording = simulate_density(started, parameters, own, report, nodes)
        # The first phase gives the frame, which has to be that of the units.
        return replace(recording, phases=exact.recording.phases)

    def nudged(sign: float, report: Progress) -> Recording:
        return run(_nudged(layout, {x: sign * size for x, size in sizes.items()}), options, report)

    def continued(report: Progress) -> Recording:
        return run(_where_the_units_ended(layout, exact), replace(options, history="init"), report)

    # The units leave no record of a filter's stages.
    onward = None if layout.timing.is_driven or layout.timing.filters else continued
    for trial in trials_of(nudged, onward, any(sizes.values()), standard, progress):
        grid = trial.window.recording.discretisation if trial.window else None
        if grid and grid.error > SMALL and trial.warnings and (options.cells or options.domain):
            cause = f"on the grid that was given, its error is up to {grid.error:.1g}."
            trial = replace(trial, failure=cause)
        if trial.failure:
            # No other start gives a grid that can follow the units.
            yield replace(trial, is_provisional=False)
            return
        yield trial


def _variables(layout: DensityLayout, exact: Windows) -> list[Variable]:
    """Of the units, and at each node if they are on a network."""
    return [
        x._replace(node=node)
        for unit in layout.populations
        for x in unit.variables
        for node in (range(exact.count) if exact.is_by_node(Statistic.cumulant(x)) else [None])
    ]


def _started_at(unit: UnitLayout, known: Container[Variable], draws: Any) -> list[Variable]:
    """Its variables, at the node that these draws end in if they are on a network."""
    return [x if x in known else x._replace(node=int(draws[-1])) for x in unit.variables]


def _nudged(layout: DensityLayout, sizes: dict[Variable, float]) -> DensityLayout:
    shares = dict(zip(sizes, uneven(np.ones(len(sizes))), strict=True))

    def moved(variable: Variable, is_phase: bool, x: Any) -> Any:
        if not is_phase:
            return x + sizes[variable] * shares[variable]
        # Turning all alike would leave phases that fill the circle as they are.
        waves = (np.sin(k * (x + 2 * shares[variable])) / k for k in range(1, _HARMONICS + 1))
        return x + 2 * sizes[variable] * sum(waves)

    def of_unit(unit: UnitLayout) -> UnitLayout:
        def start(t: Any, parameters: Any, draws: Any, standard: list[Any]) -> list[Any]:
            given = unit.start(t, parameters, draws, standard)
            found = list(map(moved, _started_at(unit, sizes, draws), unit.is_phase, given))
            if unit.threshold:
                # The nudge fades towards the threshold, so that it makes no unit fire.
                z, (_, span) = given[0], reset_and_span(unit, parameters, standard)
                found[0] = z + (found[0] - z) / span * np.clip(1 - z, 0, 1)
            return found

        return unit._replace(start=start)

    return replace(layout, populations=tuple(map(of_unit, layout.populations)))


def _started_normally(
    layout: DensityLayout,
    variables: Container[Variable],
    normal: _Normal,
    plain: Callable[[Any], list[Any]],
) -> DensityLayout:
    def of_unit(unit: UnitLayout) -> UnitLayout:
        def start(t: Any, parameters: Any, draws: Any, standard: list[Any]) -> list[Any]:
            laws = (normal(each, t) for each in _started_at(unit, variables, draws))
            pairs = zip(laws, standard[len(unit.spreads) :], strict=True)
            found = [mean + deviation * z for (mean, deviation), z in pairs]
            if unit.threshold:
                # The tail beyond the threshold is folded back.
                reset, span = reset_and_span(unit, parameters, standard)
                found[0] = 1 - np.abs(1 - (found[0] - reset) / span)
            return found

        return unit._replace(start=start, start_draws=("Normal",) * len(unit.variables))

    populations = tuple(map(of_unit, layout.populations))
    return replace(layout, populations=populations, start=lambda t, *_: plain(t))


def _where_the_units_ended(layout: DensityLayout, exact: Windows) -> DensityLayout:
    """With their means and variances, which is enough to lie in the basin of their attractor."""
    recording, laws = exact.recording, {}
    times, every = recording.times - recording.times[-1], Windows(recording, recording.times[0])
    for own in _variables(layout, exact):
        whole, variable = every.at(own.node), own._replace(node=None)
        if whole.is_phase(variable):
            order = whole.order_parameter(variable)
            mean = np.unwrap(np.angle(order))
            variance = -2 * np.log(np.maximum(np.abs(order), _LEAST_COHERENCE))
        else:
            mean = whole.signals[Statistic.cumulant(variable)]
            variance = whole.signals.get(Statistic.cumulant(variable, variable), 0 * mean)
        laws[own] = mean, np.sqrt(np.maximum(variance, 0))

    def normal(variable: Variable, t: Any) -> tuple[Any, Any]:
        mean, deviation = laws[variable]
        return np.interp(t, times, mean), np.interp(t, times, deviation)

    def plain(t: Any) -> list[Any]:
        """On a network, the last axis of the times is left for the nodes."""
        signals = (recording.quantities[x] for x in layout.unknowns[: layout.plain] if x)
        return [
            np.concatenate([np.interp(t, times, column) for column in x.T], axis=-1)
            if x.ndim > 1
            else np.interp(t, times, x)
            for x in signals
        ]

    return replace(_started_normally(layout, laws, normal, plain), history_varies=True)


@np.errstate(all="ignore")
def free_rotation(
    layout: DensityLayout, parameters: Floats, exact: Window, nodes: Nodes | None = None
) -> float:
    """As that of a closure: a typical rate if turning all phases alike changes nothing, or 0."""
    if not exact.recording.phases:
        return 0.0
    (before, rate), (after, _) = (_motion(layout, parameters, exact, x, nodes) for x in (0.0, 1.0))
    is_alike = all(
        (np.abs(x - y) <= 1e-8 * np.abs(x).max(initial=0) + 1e-12 * rate).all()
        for x, y in zip(before, after, strict=True)
    )
    return rate if is_alike else 0.0


def _motion(
    layout: DensityLayout, parameters: Floats, exact: Window, turn: float, nodes: Nodes | None
) -> tuple[list[Floats], float]:
    """All coefficients and rates at a state with nothing special about it, with every phase moved
    by `turn`; and the fastest rate of a phase there.
    """
    variables = [x for unit in layout.populations for x in unit.variables]
    shares = dict(zip(variables, 0.5 + uneven(np.full(len(variables), 0.1)), strict=True))

    def normal(variable: Variable, _: Any = None) -> tuple[float, float]:
        if exact.is_phase(variable):
            return 4 * shares[variable] + turn, 0.4
        size = exact.magnitude(Statistic.cumulant(variable)) or 1.0
        return size * shares[variable], 0.01 * size

    states = [each for each in layout.unknowns[: layout.plain] if each]
    values = [0.4 * (exact.magnitude(each) or 1.0) for each in states]
    for index in layout.plain_phases:
        values[index] = 0.7 * index + turn
    equations = equations_of(_started_normally(layout, variables, normal, lambda _: values), nodes)
    inputs, t = start_of(equations, coupled(parameters)).inputs(), 0.618 * exact.times[-1]
    rates = [float(each) for each in equations.layout.rates(t, inputs.values, inputs.parameters)]
    tables = [np.array([each]) for each in rates]
    speeds = [1 / exact.times[-1], *(abs(rates[index]) for index in equations.layout.plain_phases)]
    offsets = np.linspace(-6, 7, 11)
    for site, own in zip(equations.sites, equations.locals(inputs), strict=True):
        unit, arguments = site.unit, (t, own.values, own.parameters)
        x = [mean + deviation * offsets for mean, deviation in map(normal, unit.variables)]
        items = unit.coefficients(*arguments, [*x, *[0.3] * len(unit.spreads)], sharp)
        table = stacked(items, offsets.shape)
        tables += list(table)
        speeds += [np.abs(table[i]).max() for i, is_phase in enumerate(unit.is_phase) if is_phase]
    return tables, float(max(speeds))
