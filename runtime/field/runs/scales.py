"""An adaptive run is as accurate for a tiny variable as for a large one.

Close to 0, a variable's error cannot be held to a share of its value, and is held to a floor. A run
does not know beforehand how large each variable will be, so it takes one floor from the largest of
all. If that lets a far smaller variable go wrong, the run is repeated with a floor for that one.
One that grows back from below its floor gets none at all.
"""

from collections.abc import Callable

import numpy as np

from popc.runtime.abi import Statistic
from popc.runtime.arrays import Floats
from popc.runtime.errors import ComputationError, warn
from popc.runtime.field.runs.control import floor_below
from popc.runtime.field.runs.radau import RADAU
from popc.runtime.field.runs.regrowth import Regrowth
from popc.runtime.field.runs.solution import Solution
from popc.runtime.field.system import FieldSystem
from popc.runtime.runs.recording import Recording

# In units of rtol times a variable's largest value: the error of a step that asks for a repeat.
_TOO_LARGE = 10
_MOST_RUNS = 4
# A repeat may take this many times the steps of the run before it, and this many more.
_STEP_FACTOR, _SPARE_STEPS = 100, 10**6
# Relative to the terms of a rate: a hundred times their rounding.
_ROUNDING = 2e-14
_PLACES, _PASSAGES = 16, 6
_MOST_LISTED = 8
# For a variable that has no floor: a little above where double precision loses digits.
_UNDERFLOW = 1e-290


class Scales:
    """The floors that single variables have been found to need."""

    def __init__(self) -> None:
        self._floors: dict[Statistic, float] = {}
        self._most_steps = np.inf
        # The variables for which the latest run was too coarse, and those that grew back in it.
        self.too_small: list[str] = []
        self.regrown: list[str] = []
        self._watched: tuple[Solution, Regrowth] | None = None

    def floors_of(self, system: FieldSystem) -> Floats:
        return np.array([self._floors.get(each, np.inf) for each in system.unknowns])

    def watch(self, solution: Solution) -> None:
        self._watched = solution, Regrowth(solution, self.floors_of(solution.system))

    def note_regrowth(self) -> bool:
        """At the end of a run, also of one that failed. Whether a repeat could do better."""
        if self._watched is None:
            return False
        solution, regrowth = self._watched
        regrowth.review()
        found = [solution.system.unknowns[u] for u in np.flatnonzero(regrowth.found)]
        is_new = any(self._floors.get(each) != _UNDERFLOW for each in found)
        self._floors |= dict.fromkeys(found, _UNDERFLOW)
        self.regrown = [each.name for each in found]
        return is_new

    def review(self, solution: Solution, is_done: bool) -> None:
        if solution.steps > self._most_steps:
            raise ComputationError("it would take too many steps")
        if self._watched:
            self._watched[1].review()
        if not is_done:
            return
        spare = _SPARE_STEPS / (50 if solution.system.layout.uses_quadrature else 1)
        self.too_small, self._most_steps = [], _STEP_FACTOR * solution.steps + spare
        rtol, peaks, errors = solution.control.rtol, solution.control.peaks, solution.control.errors
        is_coarse = (errors > _TOO_LARGE * rtol * peaks) & (peaks > 0)
        if RADAU.method.name in solution.methods:
            # Stiff equations are often followed while a variable falls by many powers of ten.
            last = solution.last_steps(1)[2][0]
            own = rtol * np.abs(last) + np.array([floor_below(each, rtol) for each in peaks])
            is_new = np.isinf(self.floors_of(solution.system)) & (peaks > 0)
            is_coarse |= is_new & (solution.allowed_errors(last) > _TOO_LARGE**2 * own)
        if not is_coarse.any():
            return
        noise = _rounding_noise(solution)
        for u in np.flatnonzero(is_coarse & (errors > _TOO_LARGE * noise)):
            unknown = solution.system.unknowns[u]
            floor = max(floor_below(peaks[u], rtol), noise[u])
            self._floors[unknown] = min(floor, self._floors.get(unknown, np.inf))
            self.too_small.append(unknown.name)


def run_at_own_scales(run: Callable[[Scales], Recording]) -> Recording:
    scales = Scales()
    try:
        recording = run(scales)
    except ComputationError:
        # A variable that has grown back with the wrong sign may well blow up.
        if not scales.note_regrowth():
            raise
        recording = run(scales)
    may_improve = scales.note_regrowth()
    for _ in range(_MOST_RUNS - 1):
        if not (may_improve or scales.too_small):
            break
        try:
            recording = run(scales)
        except ComputationError:
            break
        may_improve = scales.note_regrowth()
    if scales.regrown:
        warn(
            f"{_listed(scales.regrown)} grew from a size that is lost in rounding, so the time "
            "at which that happened is not reliable. Start further from 0, add a small source, or "
            "write the equation for the logarithm."
        )
    if scales.too_small:
        warn(
            f"{_listed(scales.too_small)} could be followed only to a tolerance relative to the "
            "largest variable, which is far larger. If that is not enough, use units in which the "
            "variables are of like size."
        )
    return recording


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


@np.errstate(all="ignore")
def _rounding_noise(solution: Solution) -> Floats:
    """By unknown: the error in one step that rounding alone may cause.

    A variable whose rate is a difference of equal terms consists of nothing else, and no step would
    be short enough for it. The rounding of each value is passed on through the Jacobian.
    """
    system = solution.system
    times, spans, _ = solution.last_steps(min(solution.steps, solution.segments))
    chosen = np.linspace(0, len(times) - 1, _PLACES).astype(np.int64)
    values, steps = solution.sample(times[chosen])[0], spans[chosen, None]
    slopes = system.slope_sizes(values, solution.parameters, times[chosen])
    unknowns = np.arange(system.size)
    damping = np.array([x.diagonal() for x in slopes]) + (unknowns < system.differential) / steps
    for each in slopes:
        own = np.flatnonzero(each.diagonal())
        each[own, own] = 0
    noise = _ROUNDING * np.abs(values)
    # Terms that cancel leave no slope, but their rounding shows in second differences.
    below, at, above = (
        system.rates_along(values * (1 + shift), solution.parameters, times[chosen])
        for shift in (-1e-12, 0, 1e-12)
    )
    roughness = 30 * np.nan_to_num(np.abs(below - 2 * at + above)).max(axis=0)
    for _ in range(_PASSAGES):
        felt = np.array([x @ y for x, y in zip(slopes, noise, strict=True)])
        passed_on = (felt + roughness) / (damping + 1e-300)
        noise = np.maximum(noise, passed_on[:, system.sources])
    return np.asarray(noise[:, : system.size].max(axis=0))
