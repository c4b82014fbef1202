"""Runs of a mean field that stand beside one of the exact system.

A mean field has no noise to leave an unstable symmetric state, so its start is nudged by the size
of the finite-N fluctuations. If it then disagrees, two more runs tell a wrong closure from a matter
of chance: one with the opposite nudge, and one that goes on from where the units ended.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from popc.runtime.abi import Statistic, Variable
from popc.runtime.arrays import Floats
from popc.runtime.comparison.errors import SMALL, Error
from popc.runtime.comparison.frames import with_spikes_as_compared
from popc.runtime.comparison.nodes import Standard
from popc.runtime.errors import ComputationError, collecting_warnings
from popc.runtime.field.runs.simulate import Start, simulate_field
from popc.runtime.field.system import FieldSystem
from popc.runtime.measures.nodes import Windows
from popc.runtime.measures.window import Window
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.recording import Progress, Recording
from popc.runtime.runs.stages import stage

_HISTORY_PIECES = 100


@dataclass(frozen=True)
class Trial:
    # None if the run failed, and then `failure` says why. A run with a `failure` is too rough
    # to be judged. On a network it is that of the whole, and the errors name their nodes.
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
    windows: Windows | None = None

    @property
    def error(self) -> float:
        return max((each.size for each in self.errors), default=0.0) if self.window else math.inf


def try_field(
    system: FieldSystem,
    parameters: Floats,
    options: RunOptions,
    exact: Standard,
    progress: Progress,
) -> Iterator[Trial]:
    if system.layout.truncations:
        # The units' step may be unstable for high modes. Common noise has one path at any step.
        options = replace(options, dt=None)
    is_rate = exact.at(None)[1].is_rate
    shown = [each for each in system.unknowns if not each.variable.is_hidden]
    moved = {x for x in shown if (x.is_mean or x.harmonic > 1) and not is_rate(x.at(None))}
    early = early_fluctuations(exact.windows, (each.variable for each in moved))
    sizes = [early[each.variable] if each in moved else 0.0 for each in system.unknowns]
    nudge = uneven(np.array(sizes))

    def nudged(sign: float, report: Progress) -> Recording:
        return simulate_field(
            system, parameters, options, report, lambda x: _nudged(system, x, sign * nudge)
        )

    def continued(report: Progress) -> Recording:
        start = _where_the_units_ended(system, parameters, exact)
        return simulate_field(system, parameters, options, report, lambda _: start)

    is_known = {
        each.at(None) for each in system.unknowns
    } <= exact.windows.recording.quantities.keys()
    can_go_on = is_known and not (
        system.layout.driven or system.layout.common_noises or system.events
    )
    onward = continued if can_go_on else None
    return trials_of(nudged, onward, any(sizes), exact, progress)


def trials_of(
    nudged: Callable[[float, Progress], Recording],
    continued: Callable[[Progress], Recording] | None,
    has_nudge: bool,
    exact: Standard,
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
        windows = Windows(recording, exact.windows.discard)
        return Trial(windows.whole, exact.errors(windows), warnings, windows=windows)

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
        if first.windows and second.windows:
            between = exact.errors(second.windows, first.windows)
            if max(each.size for each in between) > SMALL:
                return replace(third, is_chance=True)
        return replace(first, has_their_attractor=True)

    first = trial(partial(nudged, 1.0), progress)
    if first.error <= SMALL or not has_nudge:
        yield first
        return
    yield replace(first, is_provisional=True)
    yield reconsidered(first)


def _by_node(variables: Iterable[Variable]) -> dict[int | None, list[Variable]]:
    found: dict[int | None, list[Variable]] = {}
    for each in dict.fromkeys(variables):
        found.setdefault(each.node, []).append(each)
    return found


def early_fluctuations(exact: Windows, variables: Iterable[Variable]) -> dict[Variable, float]:
    """The units' spread soon after the start, over √N."""
    found: dict[Variable, float] = {}
    for node, own in _by_node(variables).items():
        window = exact.at(node)
        found |= {each: _early_fluctuation(window, each._replace(node=None)) for each in own}
    return found


def _early_fluctuation(exact: Window, variable: Variable) -> float:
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


def _where_the_units_ended(system: FieldSystem, parameters: Floats, exact: Standard) -> Start:
    longest = float(system.delays(parameters).max(initial=0))
    knots = np.linspace(-longest or -1.0, 0, _HISTORY_PIECES + 1)
    times = exact.windows.recording.times - exact.windows.times[-1]
    ends: dict[Statistic, Floats] = {}
    for node in _by_node(each.variable for each in system.unknowns):
        signals = with_spikes_as_compared(*exact.at(node)).recording.quantities
        ends |= {each.at(node): np.interp(knots, times, x) for each, x in signals.items()}
    table = [ends[each] for each in system.unknowns]
    jumps = knots[1:-1] if longest else None
    return Start(lambda when: np.array([np.interp(when, knots, row) for row in table]), jumps)
