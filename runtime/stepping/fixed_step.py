"""The choice of a fixed step, from the run itself.

For each variable, a run measures its roughness: the root-mean-square change of its rate within one
step, relative to the rate. That is ω·dt for a harmonic oscillation, does not depend on the
variable's scale, and weights the fast parts of an orbit most. A run that is too rough starts again
with a smaller step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.errors import ComputationError, warn
from popc.runtime.generated import Code
from popc.runtime.runs.options import MOST_STEPS, Recording, Settings, round_down
from popc.runtime.stepping.jumps import shortest_stretch

# Heun's relative error in a frequency is roughness²/6; Euler's in an amplitude, roughness/2 a
# radian.
TARGET_ROUGHNESS = {"heun": 0.05, "euler": 0.01}
# Past this, even a short stretch of a run is not resolved.
COARSE = 0.5
# The target holds for a run as a whole; its first steps alone may be mostly transient.
SETTLING_STEPS = 2048
# Larger squares are left out of the sums, which must not overflow and hide an unstable step.
MOST_SQUARE = 1e280

# Restarts once a run has settled, which are the dear ones, and restarts of any kind.
_MOST_REFINEMENTS, _MOST_RESTARTS = 5, 16
# Where nothing says by how much a step is too large.
_BLIND_FACTOR = 4
_WINDOW = 16384
# In radians from sample to sample.
_OBSERVED_TURN = 0.3


class TooCoarseError(Exception):
    def __init__(self, factor: float, is_settled: bool) -> None:
        self.factor, self.is_settled = factor, is_settled


class DivergenceError(ComputationError):
    def __init__(self, variable: str, time: float, remedy: str) -> None:
        super().__init__(variable, time, remedy)
        self.variable, self.time, self.remedy = variable, time, remedy

    def __str__(self) -> str:
        return f"{self.variable} is no longer finite at t = {self.time:.6g}. {self.remedy}"


SMALLER_STEP = (
    "If the step is too large for the fastest motion, lower dt or leave it out; otherwise the "
    "solution itself blows up, or leaves the domain of a function."
)
OWN_BLOW_UP = (
    "Smaller steps do not help: the solution itself blows up, or leaves the domain of a function. "
    "Check the signs of the equations, the parameters and the initial state."
)


@dataclass
class StepJudge:
    """Told a run's roughness as it goes.

    Stops the run if `may_refine`, and else notes the worst.
    """

    method: str
    may_refine: bool
    worst: tuple[float, str] = (0.0, "")

    def judge(self, overall: tuple[float, str], recent: float, is_settled: bool) -> None:
        target = TARGET_ROUGHNESS[self.method]
        if is_settled:
            self.worst = overall
        if self.may_refine and recent > COARSE:
            raise TooCoarseError(_BLIND_FACTOR, is_settled)
        if self.may_refine and is_settled and overall[0] > target:
            # Roughness grows faster than the step, so a little less than proportional will do.
            raise TooCoarseError(min(max(0.8 * overall[0] / target, 1.5), 10), is_settled)


def next_checkpoint(count: int) -> int:
    """After how many steps a run is next judged. Neither threads nor recording move these."""
    early = (SETTLING_STEPS // 16, SETTLING_STEPS // 4, SETTLING_STEPS)
    return next((each for each in early if each > count), (count // _WINDOW + 1) * _WINDOW)


def largest_step(code: Code, parameters: Floats, settings: Settings, longest_delay: float) -> float:
    """The first step to try: it resolves the run, and every pulse of a history or a drive."""
    time = settings.time
    return min(
        time / (10_000 if code.layout["driven"] else 1000),
        shortest_stretch(code, parameters, longest_delay, time) / 8,
        observed_interval(code, parameters, time) / 10,
        _noise_step(code, parameters, settings.dt),
    )


def observed_interval(code: Code, parameters: Floats, time: float) -> float:
    """The longest recording interval that resolves the observables' own dependence on time."""
    times, nudge = np.linspace(0, time, 1001), 1e-9 * time
    early, late = (
        code.table("observed_angles", x.shape, x, parameters) for x in (times, times + nudge)
    )
    speeds = np.abs(late - early) / nudge
    fastest = float(speeds[np.isfinite(speeds)].max(initial=0))
    return _OBSERVED_TURN / fastest if fastest else math.inf


def _noise_step(code: Code, parameters: Floats, dt: float | None) -> float:
    """The longest step in which no delayed strength reads the noise of that very step.

    It would add a Stratonovich drift, which a strength from the past does not have.
    """
    shortest = min((x for x in code.call("noise_delays", parameters) if x > 0), default=math.inf)
    if dt is not None and dt > shortest * (1 + 1e-9):
        warn(
            f"dt = {dt:g} exceeds the delay {shortest:g} in the strength of a Stratonovich noise, "
            "which adds a drift that the model does not have. Lower dt, or leave it out."
        )
    return float(shortest)


def default_every(time: float, dt: float) -> float:
    """Ten steps, or fewer in a short run."""
    return dt * next((steps for steps in (10, 5, 2) if steps * dt <= time / 999), 1)


def run_with_fixed_step(
    run: Callable[[float, StepJudge], Recording],
    method: str,
    dt: float | None,
    time: float,
    largest: float,
) -> Recording:
    """Run with the user's `dt`, or with the first step from `largest` down that is fine enough."""
    if dt is not None:
        judge = StepJudge(method, may_refine=False)
        recording = run(dt, judge)
        _warn_if_rough(judge, dt, COARSE, "Lower dt, or leave it out.")
        return recording
    dt, refinements, restarts = round_down(largest), 0, 0
    failures: list[float] = []
    while True:
        can_shrink = time / dt < MOST_STEPS / 100 and restarts < _MOST_RESTARTS
        judge = StepJudge(method, may_refine=can_shrink and refinements < _MOST_REFINEMENTS)
        restarts += 1
        try:
            recording = run(dt, judge)
        except TooCoarseError as coarse:
            dt, refinements = round_down(dt / coarse.factor), refinements + coarse.is_settled
        except DivergenceError as failure:
            # A blow-up of the solution itself comes at the same time, whatever the step.
            failures.append(failure.time)
            is_repeated = len(failures) > 3 and math.isclose(*failures[-2:], rel_tol=0.02)
            if is_repeated or not can_shrink:
                raise DivergenceError(failure.variable, failure.time, OWN_BLOW_UP) from None
            dt = round_down(dt / _BLIND_FACTOR)
        else:
            remedy = "Refining stopped here: check the result with a smaller dt."
            _warn_if_rough(judge, dt, 2 * TARGET_ROUGHNESS[method], remedy)
            return recording


def _warn_if_rough(judge: StepJudge, dt: float, limit: float, remedy: str) -> None:
    roughness, variable = judge.worst
    if roughness > limit:
        warn(
            f"dt = {dt:g} is coarse: the rate of {variable} changes by {roughness:.0%} within a "
            f"step, so the result may be inaccurate. {remedy}"
        )
