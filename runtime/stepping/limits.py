"""What a model's dependence on time asks of the step, before any run.

Fixed steps are cut around the short inputs of a drive, so those ask nothing. But values that are
read through a delay, and pulses whose time differs between units, are seen only at whole steps.
"""

import math
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import Function, Timing
from popc.runtime.arrays import Floats, stacked
from popc.runtime.errors import warn
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.recording import round_down
from popc.runtime.stepping.inputs import Inputs, find_inputs

# In radians: from sample to sample, in a step of popc's own, and in a step that is too long.
_OBSERVED_TURN, _DRIVEN_TURN, _ALIASED_TURN = 0.3, 1.0, 2.5
# No input makes popc choose more steps than about this. What is then left unresolved is reported.
_MOST_STEPS_FOR_INPUTS = 2e6


class _Need(NamedTuple):
    # The step to choose, and the longest that does not lose the input.
    step: float
    longest: float
    finding: str


class StepLimits:
    def __init__(self, timing: Timing, parameters: Floats, options: RunOptions) -> None:
        time, longest_delay = options.time, max(timing.delays(parameters), default=0.0)
        lead = longest_delay if options.history == "uncoupled" else 0.0
        # The last step may end past the run.
        end = time + (options.dt or time / 1000)
        self.drive = find_inputs(timing.drive, parameters, -lead, end, is_rough=True)
        history = find_inputs(timing.history, parameters, -longest_delay, 0.0)
        self.history_jumps = history.jumps
        if history.jumps.size and history.jumps[-1] < -1e-9 * longest_delay:
            stretch = min(history.shortest_stretch, -history.jumps[-1])
            history = history._replace(shortest_stretch=stretch)
        speed = _fastest_turning(timing.drive_angles, parameters, time)
        self._needs = [
            _need_of(history, "a pulse of the history is"),
            _need_of_uncut(
                find_inputs(timing.drive_by_state, parameters, -lead, time),
                "an input whose time depends on the unit or on the state is",
            ),
            _Need(_DRIVEN_TURN / speed, _ALIASED_TURN / speed, "an oscillating input is"),
        ]
        if longest_delay:
            last = time - min(x for x in timing.delays(parameters) if x > 0)
            returning = find_inputs(timing.drive, parameters, -lead, last)
            self._needs.append(_need_of(returning, "as it comes back through a delay, an input is"))
        # Samples are to show a train of pulses, too.
        spacing = time / (1 + 8 * len(self.drive.jumps) + len(self.drive.cells))
        wanted = min(spacing, *(each.step for each in self._needs))
        # The first step to try.
        self.largest = min(
            time / (10_000 if timing.is_driven else 1000),
            max(wanted, time / _MOST_STEPS_FOR_INPUTS),
            observed_interval(timing, parameters, time) / 10,
            _noise_step(timing, parameters, options.dt),
        )

    def warn_if_unresolved(self, dt: float) -> None:
        _warn_of(self._needs, dt)


def _need_of(inputs: Inputs, finding: str) -> _Need:
    stretch, cell = inputs.shortest_stretch, inputs.shortest_cell
    return _Need(min(stretch / 8, cell / 2), min(stretch / 2, 3 * cell), finding)


def _need_of_uncut(inputs: Inputs, finding: str) -> _Need:
    """With no step ending on its edges, a pulse's area may be wrong by dt over its width."""
    stretch, smooth = inputs.shortest_stretch, _need_of(inputs, finding)
    return _Need(min(stretch / 250, smooth.step), min(stretch / 100, smooth.longest), finding)


def step_without_cuts(
    timing: Timing, parameters: Floats, time: float, dt: float, shortest: float
) -> float:
    """`dt`, or less down to `shortest`, for another program whose steps are all alike."""
    kinds = timing.drive, timing.drive_by_state
    needs = [_need_of_uncut(find_inputs(x, parameters, 0.0, time), "an input is") for x in kinds]
    dt = round_down(max(min(dt, *(each.step for each in needs)), shortest))
    _warn_of(needs, dt)
    return dt


def _warn_of(needs: list[_Need], dt: float) -> None:
    for each in needs:
        if dt > each.longest * (1 + 1e-9):
            warn(
                f"{each.finding} too short for dt = {dt:g} and is not resolved, so the result "
                f"may be wrong. Set dt to {each.step:.1g} or less."
            )


def longest_adaptive_step(
    timing: Timing, parameters: Floats, start: float, end: float, longest: float
) -> float:
    """`longest`, or less for a pulse whose time depends on the state, at which no step can stop."""
    cell = find_inputs(timing.drive_by_state, parameters, start, end).shortest_cell
    shortest = (end - start) / _MOST_STEPS_FOR_INPUTS
    if 10 * cell < min(shortest, longest):
        warn(
            "an input whose time depends on the state is shorter than the steps, and may not be "
            f"resolved. Set dt to {10 * cell:.1g} or less."
        )
    return min(longest, max(10 * cell, shortest))


def observed_interval(timing: Timing, parameters: Floats, time: float) -> float:
    """The longest recording interval that resolves the observables' own dependence on time."""
    return _OBSERVED_TURN / _fastest_turning(timing.observed_angles, parameters, time)


def _fastest_turning(angles: Function, parameters: Floats, time: float) -> float:
    """Never quite 0. The lesser of two moves in a row is no jump."""
    times = np.linspace(0, time, 1001) + 1e-9 * time * np.arange(3)[:, None]
    moves = np.abs(np.diff(stacked(angles(times, parameters), times.shape), axis=1)).min(axis=1)
    return float(moves[np.isfinite(moves)].max(initial=0)) / (1e-9 * time) + 1e-300


def _noise_step(timing: Timing, parameters: Floats, dt: float | None) -> float:
    """The longest step in which no delayed strength reads the noise of that very step.

    It would add a Stratonovich drift, which a strength from the past does not have.
    """
    shortest = min((x for x in timing.noise_delays(parameters) if x > 0), default=math.inf)
    if dt is not None and dt > shortest * (1 + 1e-9):
        warn(
            f"dt = {dt:g} exceeds the delay {shortest:g} in the strength of a Stratonovich noise, "
            "which adds a drift that the model does not have. Lower dt, or leave it out."
        )
    return float(shortest)
