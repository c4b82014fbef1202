"""Adaptive steps, by the explicit method or by the implicit one, whichever is cheaper.

Equations are stiff where stability keeps the explicit steps far shorter than the solution's own
shape asks for. That shows in the steps themselves, with no Jacobian: their error is at the
tolerance, and yet one cubic would hold dozens of them. The implicit method takes over there, and
hands back when its steps are no longer worth their cost.
"""

import math
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from popc.runtime.errors import ComputationError, warn
from popc.runtime.field.runs import control
from popc.runtime.field.runs.control import Stops
from popc.runtime.field.runs.evaluation import Equations
from popc.runtime.field.runs.events import FiringError
from popc.runtime.field.runs.growth import follow_growth
from popc.runtime.field.runs.radau import RADAU
from popc.runtime.field.runs.runge_kutta import DORMAND_PRINCE, dormand_prince_for
from popc.runtime.field.runs.solution import Solution
from popc.runtime.field.runs.stepper import Stepper
from popc.runtime.stepping.methods import Method


class Switching(NamedTuple):
    """Dormand–Prince, with Radau where that pays. It has the name of a run that has used both."""

    method: Method
    # With fewer explicit steps to go, a run is not worth the compilation of the implicit method.
    least_steps: int

    def driver(self, equations: Equations) -> Callable[..., int]:
        return DORMAND_PRINCE.driver(equations)


SWITCHING = Switching(DORMAND_PRINCE.method._replace(name="dopri5+radau"), least_steps=50_000)

# Factors on `least_steps`. A quadrature makes a step far dearer. At a stable rest all equations
# count as stiff, although few are.
_WITH_QUADRATURE, _AT_REST = 0.04, 20
# The explicit steps that a cubic has to hold, to this many tolerances, in this share of the places.
_HELD_STEPS, _HELD_ERROR, _STIFF_SHARE = 48, 10, 0.6
_MOST_PLACES = 32
# Steps still to go: a long wait, and no end.
_SLOW_RUN, _ENDLESS_RUN = 10**7, 10**10
# With fewer to go, a run is not worth the compilation of an explicit step of the model's own.
_LEAST_UNROLLED = 20_000


def adaptive_steps(solution: Solution, stops: Stops, stepper: Stepper) -> Iterator[Solution]:
    """The solution up to the last stop, each time that it has grown."""
    choice = _MethodChoice(solution, float(stops.times[-1]), stepper)
    longest = solution.control.longest
    while True:
        before, strained = solution.steps, solution.control.counters[control.STRAINED_STEPS]
        try:
            has_arrived = solution.advance(stops)
        except FiringError:
            raise
        except ComputationError:
            if not (choice.fall_back() or choice.try_implicit(stops)):
                raise
            continue
        count = solution.steps - before
        if solution.method.needs_jacobian and not follow_growth(solution, count, stops, longest):
            continue
        if has_arrived:
            yield solution
            return
        if count:
            choice.review(count, solution.control.counters[control.STRAINED_STEPS] - strained)
        if not solution.method.needs_jacobian:
            solution.limit_steps(longest)
        yield solution


class _MethodChoice:
    def __init__(self, solution: Solution, end: float, stepper: Stepper) -> None:
        self._solution, self._end = solution, end
        self._may_switch = isinstance(stepper, Switching)
        self._least_steps = stepper.least_steps if isinstance(stepper, Switching) else _SLOW_RUN
        # About how many explicit steps an implicit one costs.
        self._cost = 6 + solution.system.size / 4
        self._explicit_step = self._tried_at = math.inf
        # Reviews to pass over, now and after the next trial of the implicit method that fails.
        self._wait, self._penalty = 0, 1
        self._peak = solution.control.clock[control.PEAK]
        self._explicit, self._may_unroll = DORMAND_PRINCE, True

    def review(self, count: int, strained: int) -> None:
        """After `count` steps, of which the error has limited the `strained` ones."""
        solution = self._solution
        step = float(solution.last_steps(count)[1].mean())
        to_go = (self._end - solution.now) / step
        # Steps taken while the solution was far smaller had a far finer tolerance than the present.
        peak = solution.control.clock[control.PEAK]
        is_telling, self._peak = strained > count / 4 and peak <= 10 * self._peak, peak
        if solution.method.needs_jacobian:
            if self._may_switch and step < self._cost * self._explicit_step:
                self.fall_back()
            else:
                self._penalty = 1
        elif self._wait:
            self._wait -= 1
        elif is_telling and self._is_long(to_go, count) and _is_stiff(solution, count):
            if self._may_switch:
                self._explicit_step = step
                solution.use(RADAU)
                return
            self._wait = sys.maxsize
            remedy = f"Leave the method out, or use {RADAU.method.name}."
            if not solution.system.has_jacobian:
                remedy = "This network is too large for implicit steps."
            warn(
                f"the equations are stiff at t = {solution.now:.3g}, so {solution.method.name} may "
                f"need {to_go:.0e} more steps. {remedy}"
            )
        if (
            self._may_unroll
            and to_go > _LEAST_UNROLLED
            and solution.method == DORMAND_PRINCE.method
        ):
            self._explicit = dormand_prince_for(solution.system, solution.delays)
            self._may_unroll = False
            solution.use(self._explicit)
        if solution.steps > 10**6 and to_go > _ENDLESS_RUN:
            raise ComputationError(
                f"at t = {solution.now:.6g} the steps are only {step:.1e} long, so the run to "
                f"{self._end:g} would not finish. If the equations are stiff, use the method "
                f"{RADAU.method.name}. If they slide along a jump, smooth it, or use the method "
                "heun with a dt."
            )

    def fall_back(self) -> bool:
        """Go on with the explicit method, if popc itself has left it."""
        if not (self._may_switch and self._solution.method.needs_jacobian):
            return False
        self._solution.use(self._explicit)
        self._wait, self._penalty = self._penalty - 1, 2 * self._penalty
        return True

    def try_implicit(self, stops: Stops) -> bool:
        """After a jump, the equations may be so stiff that no explicit step is short enough."""
        solution = self._solution
        is_at_jump = solution.now in stops.times or (solution.longest_delay and not solution.steps)
        is_at_jump = is_at_jump or solution.now in solution.firing_times
        if not (self._may_switch and is_at_jump) or solution.now == self._tried_at:
            return False
        self._tried_at, self._explicit_step = solution.now, 0.0
        solution.use(RADAU)
        return True

    def _is_long(self, to_go: float, count: int) -> bool:
        solution = self._solution
        if RADAU.method.name in solution.methods:
            return True
        least = self._least_steps * (
            _WITH_QUADRATURE if solution.system.layout.uses_quadrature else 1
        )
        if to_go < least:
            return False
        states = solution.last_steps(min(count, 4 * _HELD_STEPS))[2]
        is_at_rest = np.ptp(states, axis=0) <= _HELD_ERROR * solution.allowed_errors(states[-1])
        return not is_at_rest.all() or to_go > _AT_REST * least


def _is_stiff(solution: Solution, count: int) -> bool:
    """Whether cubics through four of the last steps predict a fifth between them, far apart."""
    times, _, states = solution.last_steps(count)
    if count <= _HELD_STEPS:
        return False
    firsts = np.linspace(0, count - _HELD_STEPS - 1, _MOST_PLACES).astype(np.int64)
    knots = firsts[:, None] + _HELD_STEPS // 4 * np.array([0, 1, 3, 4])
    middles = firsts + _HELD_STEPS // 2
    offsets = times[knots] - times[middles, None]
    is_other = ~np.eye(4, dtype=np.bool_)
    gaps = np.where(is_other, offsets[:, None, :] - offsets[:, :, None], 1.0)
    weights = np.where(is_other, offsets[:, None, :] / gaps, 1.0).prod(axis=2)
    misses = (weights[..., None] * (states[knots] - states[middles, None])).sum(axis=1)
    allowed = _HELD_ERROR * solution.allowed_errors(np.abs(states[knots]).max(axis=1))
    is_held = (np.abs(misses) <= allowed)[:, : solution.system.differential].all(axis=1)
    return bool(is_held.mean() >= _STIFF_SHARE)
