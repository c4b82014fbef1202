"""Runs of a mean field that stand beside one of the exact system.

A mean field has no noise to leave an unstable symmetric state, so its start is nudged by the size
of the finite-N fluctuations. If it then disagrees, two more runs tell a wrong closure from a matter
of chance: one with the opposite nudge, and one that goes on from where the units ended.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from popc.runtime.abi import Variable
from popc.runtime.arrays import Floats
from popc.runtime.comparison.errors import SMALL, Error, errors_of
from popc.runtime.comparison.frames import Structure, with_spikes_as_compared
from popc.runtime.errors import ComputationError, collecting_warnings
from popc.runtime.field.runs.simulate import Start, simulate_field
from popc.runtime.field.system import FieldSystem
from popc.runtime.measures.window import Window
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.recording import Progress, Recording
from popc.runtime.runs.stages import stage

_HISTORY_PIECES = 100


@dataclass(frozen=True)
class Trial:
    # None if the run failed, and then `failure` says why. A run with a `failure` is too rough
    # to be judged.
    window: Window | None
    errors: list[Error]
    warnings: list[str]
    failure: str = ""
    # Whether the start lies between attractors, so that chance chooses among them.
    is_chance: bool = False
    # Whether it stays with the units once it is put where they are.
    has_their_attractor: bool = False
    # Whether further runs may still overturn it, so that it supports no verdict.
    is_provisional: bool = False

    @property
    def error(self) -> float:
        return max((each.size for each in self.errors), default=0.0) if self.window else math.inf


def try_field(
    system: FieldSystem,
    parameters: Floats,
    options: RunOptions,
    exact: Window,
    structure: Structure,
    progress: Progress,
) -> Iterator[Trial]:
    if system.layout.truncations:
        # The units' step may be unstable for high modes. Common noise has one path at any step.
        options = replace(options, dt=None)
    sizes = [
        early_fluctuation(exact, each.variable)
        if (each.is_mean or each.harmonic > 1) and not structure.is_rate(each)
        else 0.0
        for each in system.unknowns
    ]
    nudge = uneven(np.array(sizes))

    def nudged(sign: float, report: Progress) -> Recording:
        return simulate_field(
            system, parameters, options, report, lambda x: _nudged(system, x, sign * nudge)
        )

    def continued(report: Progress) -> Recording:
        smooth = with_spikes_as_compared(exact, structure)
        start = _where_the_units_ended(system, parameters, smooth)
        return simulate_field(system, parameters, options, report, lambda _: start)

    is_known = set(system.unknowns) <= exact.recording.quantities.keys()
    can_go_on = is_known and not (
        system.layout.driven or system.layout.common_noises or system.events
    )
    onward = continued if can_go_on else None
    return trials_of(nudged, onward, any(sizes), exact, structure, progress)


def trials_of(
    nudged: Callable[[float, Progress], Recording],
    continued: Callable[[Progress], Recording] | None,
    has_nudge: bool,
    exact: Window,
    structure: Structure,
    progress: Progress,
) -> Iterator[Trial]:
    """The last one counts. A provisional one comes first if further runs are needed.

    `nudged` takes the sign of the nudge, and `continued` goes on from where the units ended.
    """

    def trial(run: Callable[[Progress], Recording], report: Progress) -> Trial:
        with collecting_warnings() as warnings:
            try:
                recording = run(report)
            except ComputationError as failure:
                return Trial(None, [], warnings, str(failure))
        window = Window(recording, exact.discard)
        return Trial(window, errors_of(exact, window, structure), warnings)

    def reconsidered(first: Trial) -> Trial:
        with stage("again, nudged the other way") as report:
            second = trial(partial(nudged, -1.0), report)
        if second.error <= SMALL:
            return replace(second, is_chance=True)
        if continued is None:
            return first
        with stage("again, from where the units ended") as report:
            third = trial(continued, report)
        if third.error > SMALL:
            return first
        if first.window and second.window:
            between = errors_of(first.window, second.window, structure)
            if max(each.size for each in between) > SMALL:
                return replace(third, is_chance=True)
        return replace(first, has_their_attractor=True)

    first = trial(partial(nudged, 1.0), progress)
    if first.error <= SMALL or not has_nudge:
        yield first
        return
    yield replace(first, is_provisional=True)
    yield reconsidered(first)


def early_fluctuation(exact: Window, variable: Variable) -> float:
    """The units' spread soon after the start, over √N."""
    recording = exact.recording
    count = 20
    early = {name: values[:count] for name, values in recording.quantities.items()}
    window = Window(replace(recording, times=recording.times[:count], quantities=early), 0.0)
    return min(window.spread(variable), exact.spread(variable)) / math.sqrt(exact.size(variable))


def uneven(sizes: Floats) -> Floats:
    """Numbers of about these sizes, in a pattern that has no symmetry."""
    return np.asarray(sizes * math.sqrt(2) * np.cos(0.5 + 1.1 * np.arange(len(sizes)) ** 2))


def _nudged(system: FieldSystem, start: Start, nudge: Floats) -> Start:
    def history(times: Floats) -> Floats:
        table = start.history(times) + nudge[:, None]
        for pair in system.order_parameters:
            table[pair] /= np.maximum(1, np.hypot(*table[pair]))
        return table

    return Start(history, start.jumps)


def _where_the_units_ended(system: FieldSystem, parameters: Floats, exact: Window) -> Start:
    recording, longest = exact.recording, float(system.delays(parameters).max(initial=0))
    knots = np.linspace(-longest or -1.0, 0, _HISTORY_PIECES + 1)
    times = recording.times - recording.times[-1]
    table = [np.interp(knots, times, recording.quantities[name]) for name in system.unknowns]
    jumps = knots[1:-1] if longest else None
    return Start(lambda when: np.array([np.interp(when, knots, row) for row in table]), jumps)
