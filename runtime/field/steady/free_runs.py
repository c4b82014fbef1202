"""Runs of a system that is being analysed, which give first guesses.

With distributed delays, a run has filters where the analysis has delay variables. They may be
rough, since a guess is corrected with the law itself.
"""

from collections.abc import Iterator

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.field.runs.simulate import solve_freely
from popc.runtime.field.runs.solution import Solution
from popc.runtime.field.runs.stepper import Stepper
from popc.runtime.field.steady.system import SteadyField
from popc.runtime.field.system import FieldSystem
from popc.runtime.filters.run import Filters
from popc.runtime.runs.options import RunOptions
from popc.runtime.stepping.segments import History

_FILTER_TOLERANCE = 1e-5


def free_run(
    system: SteadyField,
    parameters: Floats,
    history: History | None,
    time: float,
    rtol: float,
    *stepper: Stepper,
) -> Iterator[Solution]:
    """As `solve_freely`. A history gives the system's own unknowns, in the model's units."""
    if not system.delay_variables:
        yield from solve_freely(system.unscaled, parameters, history, time, rtol, *stepper)
        return
    run, options = system.with_filters, RunOptions(time, 0)
    timing = run.layout.timing
    filters = Filters(timing, parameters, options, rtol=_FILTER_TOLERANCE, can_be_implicit=False)
    start = history and _with_stages(system, run, filters.parameters, history)
    yield from solve_freely(run, filters.parameters, start, time, rtol, *stepper)


def _places(system: SteadyField, run: FieldSystem) -> tuple[list[int], list[int]]:
    """Of the ordinary unknowns, in the system and in the run."""
    own = np.flatnonzero(~system.delay_variables.has_law).tolist()
    return own, [run.unknowns.index(system.unknowns[each]) for each in own]


def _with_stages(
    system: SteadyField, run: FieldSystem, parameters: Floats, history: History
) -> History:
    """The stages rest, as they would after a long time in the last state of that history."""
    (own, places), state = _places(system, run), np.zeros(run.size)
    state[places] = history(np.zeros(1))[own, 0]
    stages = np.setdiff1d(np.arange(run.size), places)
    for _ in system.delay_variables.listed:
        values = state[run.sources]
        slopes = np.nan_to_num(run.jacobian(values, parameters) @ run.gather)[stages][:, stages]
        rates = np.nan_to_num(run.rates(values, parameters))[stages]
        state[stages] -= np.linalg.lstsq(slopes, rates)[0]

    def whole(times: Floats) -> Floats:
        rows = np.outer(state, np.ones(len(times)))
        rows[places] = history(times)[own]
        return rows

    return whole


def values_of(system: SteadyField, solution: Solution, times: Floats) -> Floats:
    """The system's values, in its own units. A delay variable has that of its body a mean delay
    ago, which is right at rest, and otherwise tells different pasts apart.
    """
    if not system.delay_variables:
        return np.asarray(solution.sample(times)[0] / system.units[system.sources])
    parameters, variables = (
        solution.parameters[: len(system.parameter_names)],
        system.delay_variables,
    )
    lags, (own, places) = system.lags(parameters), _places(system, solution.system)
    is_hidden = variables.has_law[system.sources]

    def undelayed(moments: Floats) -> Floats:
        """With each delay variable at its body's value at the same time."""
        values, states = np.zeros((len(moments), len(lags))), np.zeros((len(moments), system.size))
        for lag in np.unique(lags):
            states[:, own] = solution.sample(np.maximum(moments - lag, 0))[0][:, places]
            values[:, lags == lag] = (states / system.units)[:, system.sources[lags == lag]]
        for _ in variables.listed:
            gaps = np.nan_to_num(system.rates(values, parameters))
            values[:, is_hidden] += gaps[:, system.sources[is_hidden]]
        return values

    found = undelayed(times)
    for law, rows in variables.at(parameters):
        columns = np.isin(system.sources, rows)
        found[:, columns] = undelayed(times - law.mean)[:, columns]
    return found
