"""A mean field's solution while it is being computed: advanced, sampled, and forgotten."""

import math

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError, BlowUpError, ComputationError
from popc.runtime.field.runs import control
from popc.runtime.field.runs.control import Control, Stops
from popc.runtime.field.runs.crossings import watch_for
from popc.runtime.field.runs.evaluation import DEGREE, Equations, Past
from popc.runtime.field.runs.relaxation import relaxed
from popc.runtime.field.runs.stepper import Step, Stepper, Tolerance
from popc.runtime.field.system import FieldSystem
from popc.runtime.field.workload import RunWork
from popc.runtime.stepping.fixed_step import OWN_BLOW_UP, SMALLER_STEP, DivergenceError
from popc.runtime.stepping.segments import History, Segments, fit_history

MOST_PAST_BYTES = 2 * 2**30
# Steps times unknowns between two returns to Python.
_WORK_AT_ONCE = 2**16
# Of an implicit method, whose steps grow dearer with the square of the size, or faster.
_IMPLICIT_STEPS_AT_ONCE = 256
# At the start, and once they have been stiff, the equations are looked at this soon.
_STEPS_BEFORE_REVIEW = 1024
_MOST_STEPS_READ = 8
# Of a network's delays: how many get stops, times √rtol, with the rtol that a fixed step counts
# for. Then how many echoes there may be in all.
_ECHOING, _AS_IF_RTOL, _MOST_ECHOES = 0.3, 1e-6, 20_000
# Relative. An algebraic variable that moves less on finding another branch has not jumped.
_CONTINUOUS = 1e-3


class Solution:
    def __init__(
        self,
        system: FieldSystem,
        parameters: Floats,
        stepper: Stepper,
        rtol: float,
        longest_step: float,
        span: tuple[float, float],
        own_floors: Floats | None = None,
    ) -> None:
        """`rtol` is 0 for fixed steps. `own_floors` are those of `Tolerance`."""
        self.system, self.parameters, layout = system, parameters, system.layout
        self.delays = system.delays(parameters)
        self.longest_delay = float(self.delays.max(initial=0))
        size, constraints = system.size, system.constraints
        algebraic = size > system.differential
        noise_inputs = np.zeros(2 * len(layout.common_noises))
        noise_inputs[1::2] = np.array(layout.common_noises) - float(stepper.method.is_stratonovich)
        angles, levels = layout.limiter_counts if rtol else (0, 0)
        kernels = [layout.rates, layout.report, layout.step_limiters]
        kernels += [constraints.kernel] if algebraic else []
        kernels += [*layout.events[1:], *(x.jumps for x in system.events)] if layout.events else []
        self._equations = Equations(
            rates=layout.rates.address,
            jacobian=0,
            report=layout.report.address,
            limiters=layout.step_limiters.address if rtol and layout.step_limiters else 0,
            size=size,
            differential=system.differential,
            parameters=np.concatenate([system.inputs(parameters, *kernels), noise_inputs]),
            delays=self.delays,
            delayed_unknowns=system.delayed_unknowns,
            delay_indices=system.delay_indices,
            values=np.zeros(len(system.sources)),
            out=np.zeros((DEGREE + 1) * size),
            slopes=np.zeros((0, 0)),
            constraints=constraints.kernel.address if algebraic else 0,
            blocks=constraints.blocks,
            first_slope=constraints.first,
            stride=constraints.stride,
            constraint_slopes=np.zeros(constraints.length if algebraic else 0),
            system=np.zeros((constraints.size, constraints.size + 1)),
        )
        start, end = span
        state, rate, end_rate, predicted_rate, error = np.zeros((5, size))
        floors = np.full(size, np.inf) if own_floors is None else own_floors
        tolerance, dense = (
            Tolerance(float(rtol), np.zeros(1), floors, np.zeros(1)),
            np.zeros((size, DEGREE)),
        )
        self._step = Step(tolerance, state, rate, end_rate, predicted_rate, error, dense)
        self.control = Control(
            rtol=float(rtol),
            error_order=stepper.method.error_order,
            longest=float(longest_step),
            shortest_delay=float(self.delays[self.delays > 0].min(initial=math.inf)),
            longest_delay=self.longest_delay,
            most_read=0,
            horizon=max(abs(start), abs(end), min(self.longest_delay, 1e3 * (end - start))),
            clock=np.array([start, 1e-6 * (end - start), 0.0, start]),
            counters=np.array([0, 0, 0, 1, 0], dtype=np.int64),
            rate_change=np.zeros((size, 2)),
            peaks=np.zeros(size),
            errors=np.zeros(size),
            angles=angles,
            limiters=np.zeros((2, angles + levels)),
            watch=watch_for(0, 0),
        )
        self.steps = 0
        self._work = RunWork(system.layout, end) if system.layout.has_nested_quadrature else None
        self._past = Past(
            np.empty(0), np.empty(0), np.empty((0, size, DEGREE + 1)), np.zeros(0, np.int64)
        )
        self._switched_at = -math.inf
        # The names of the methods that have been used, in order.
        self.methods: list[str] = []
        self.use(stepper)

    def use(self, stepper: Stepper) -> None:
        """Take the next steps by this method."""
        self.method = stepper.method
        if self.method.needs_jacobian:
            system = self.system
            slopes = np.zeros((system.size, len(system.sources)))
            address = system.layout.jacobian.address
            inputs = system.inputs(self.parameters, system.layout.jacobian)
            self._equations.parameters[: len(inputs)] = inputs
            self._equations = self._equations._replace(jacobian=address, slopes=slopes)
        self._take_steps = stepper.driver(self._equations)
        # Explicit steps are no longer than the time in which a variable can fall back from a pulse.
        most_read = _MOST_STEPS_READ if self.method.needs_jacobian and self.control.rtol else 0
        self.control = self.control._replace(
            error_order=self.method.error_order, most_read=most_read
        )
        if self.method.name not in self.methods:
            self.methods.append(self.method.name)

    def echo_delays(self, kinks: int) -> Floats:
        """Those through which steps have to stop at the echoes of so many kinks.

        With a delay for each edge of a network, all would cost as the square of the edges. Some,
        spread evenly, keep the steps short where the other, small echoes lie.
        """
        # A step across a kink errs as the square of its length.
        wanted = _ECHOING / math.sqrt(self.control.rtol or _AS_IF_RTOL)
        most = max(round(min(wanted, _MOST_ECHOES / max(kinks, 1))), 2)
        if self.system.network is None or len(self.delays) <= most:
            return self.delays
        return np.sort(self.delays)[np.linspace(0, len(self.delays) - 1, most).astype(np.int64)]

    def limit_steps(self, longest: float) -> None:
        self.control = self.control._replace(longest=float(longest))

    @property
    def now(self) -> float:
        return float(self.control.clock[control.NOW])

    @property
    def equations(self) -> Equations:
        return self._equations

    @property
    def past(self) -> Past:
        """Its first `segments` are filled."""
        return self._past

    @property
    def segments(self) -> int:
        return int(self.control.counters[control.SEGMENTS])

    @property
    def step_times(self) -> Floats:
        return self._past.starts[: self.segments]

    @property
    def firing_times(self) -> Floats:
        """The latest ones, and all within the longest delay."""
        return np.empty(0)

    @property
    def recent_step(self) -> float:
        return float(self._past.spans[max(0, self.segments - 100) : self.segments].mean())

    def last_steps(self, count: int) -> tuple[Floats, Floats, Floats]:
        """The times at which they start, their lengths, and the states that they start from."""
        last = slice(self.segments - count, self.segments)
        return self._past.starts[last], self._past.spans[last], self._past.coefficients[last, :, 0]

    def allowed_errors(self, states: Floats) -> Floats:
        rtol, shared_floor, own_floors, _ = self._step.tolerance
        return np.asarray(rtol * np.abs(states) + np.minimum(shared_floor, own_floors))

    def start_from(self, history: History, jumps: Floats | None) -> Floats:
        """Store the past. `jumps` is None if it is constant. Returns where its segments start."""
        system, now = self.system, self.now
        if system.size > system.differential:
            history = self._with_algebraic(history, is_constant=jumps is None)
        state = history(np.array([now]))[:, 0]
        for index in np.flatnonzero(~np.isfinite(state)):
            name = system.unknowns[index].name
            raise ArgumentError(f"the initial value of {name} is not a finite number")
        self._step.state[:] = state
        span = np.array([self.longest_delay or 1.0])
        coefficients = np.zeros((1, system.size, DEGREE + 1))
        coefficients[0, :, 0] = state
        segments: Segments = now - span, span, coefficients
        if jumps is not None and self.longest_delay:
            is_read = np.isin(np.arange(system.size), system.delayed_unknowns)[:, None]
            edges = np.array([now - self.longest_delay, *jumps, now])
            tolerance = max(self.control.rtol / 10, 1e-12) if self.control.rtol else 1e-9
            names = [each.name for each in system.unknowns]
            segments = fit_history(
                lambda t: np.where(is_read, history(t), 0.0), edges, names, tolerance
            )
        self._store(*segments)
        self.control.clock[control.PEAK] = np.abs([*state, *segments[2][..., 0].ravel()]).max()
        self.control.peaks[:] = np.abs(state)
        return segments[0]

    def advance(self, stops: Stops) -> bool:
        """Take some steps. True once the last stop is reached, after which others may be given."""
        counters, before, self.stops = self.control.counters, self.segments, stops
        room = self._steps_at_once()
        self._reserve(room)
        outcome = self._fill_up_to(before + room, stops)
        self.steps += self.segments - before
        if outcome == control.ARRIVED:
            counters[control.NEXT_STOP] = 0
        elif outcome == control.BRANCH_LOST:
            self._change_branch()
        elif outcome != control.PAUSED:
            raise self._failure(outcome)
        return outcome == control.ARRIVED

    def _fill_up_to(self, limit: int, stops: Stops) -> int:
        """Take steps until there are so many segments, in smaller lots if their work is watched."""
        starts, spans, coefficients, cursors = self._past
        while True:
            first, work = self.segments, self._work
            end = min(limit, first + work.steps_at_once) if work else limit
            window = Past(starts[:end], spans[:end], coefficients[:end], cursors)
            outcome = self._take_steps(self._equations, window, self._step, self.control, stops)
            if work and self.segments > first:
                work.review(self.now, spans[first : self.segments])
            if outcome != control.PAUSED or end == limit or self.segments < end:
                return outcome

    def _steps_at_once(self) -> int:
        size = self.system.size
        # A quadrature makes a step a thousand times dearer.
        room = 64 if self.system.layout.uses_quadrature else max(256, _WORK_AT_ONCE // size)
        if self.method.needs_jacobian:
            return min(room, _IMPLICIT_STEPS_AT_ONCE, max(16, 2**22 // size**2))
        if not self.steps or len(self.methods) > 1:
            return min(room, _STEPS_BEFORE_REVIEW)
        return room - self.steps % room

    def take_back(self, count: int, stops: Stops) -> None:
        """Undo the last steps of the latest `advance`."""
        times, _, states = self.last_steps(count)
        self.control.clock[control.NOW], self._step.state[:] = times[0], states[0]
        counters = self.control.counters
        counters[control.SEGMENTS] -= count
        counters[control.NEXT_STOP] = np.searchsorted(stops.times, times[0], side="right")
        counters[control.NEEDS_RESTART] = 1
        self.steps -= count

    def sample(self, times: Floats, quantities: Floats | None = None) -> tuple[Floats, Floats]:
        """The values and the quantities, a row for each time. The second table may be given."""
        values = np.empty((len(times), len(self.system.sources)))
        if quantities is None:
            quantities = np.empty((len(times), len(self.system.quantities)))
        times = np.array(times, dtype=np.float64)
        control.sample(self._equations, self._past, self.segments - 1, times, values, quantities)
        return values, quantities

    def forget_before(self, time: float) -> None:
        """Keep what is needed to sample from `time` on."""
        count = self.segments
        first = int(np.searchsorted(self._past.starts[:count], time - self.longest_delay)) - 2
        if first > count // 2:
            # The arrays are kept, since the first touch of new ones costs as much as many steps.
            for array in self._past[:3]:
                array[: count - first] = array[first:count]
            self._past.cursors[:] = 0
            self.control.counters[control.SEGMENTS] = count - first

    def _store(self, *segments: Floats) -> None:
        starts, spans, coefficients = (np.ascontiguousarray(each).copy() for each in segments)
        cursors = np.zeros(len(self.delays) + 1, dtype=np.int64)
        self._past = Past(starts, spans, coefficients, cursors)
        self.control.counters[control.SEGMENTS] = len(starts)

    def _reserve(self, room: int) -> None:
        count = self.segments
        if count + room <= len(self._past.starts):
            return
        length = 2 * count + room
        if 8 * length * (self.system.size * (DEGREE + 1) + 2) > MOST_PAST_BYTES:
            raise ComputationError(
                f"at t = {self.now:g}, the {count} steps within the longest delay need more than "
                f"{MOST_PAST_BYTES // 2**30} GiB. Raise rtol or dt."
            )
        starts, spans, coefficients = (np.empty((length, *a.shape[1:])) for a in self._past[:3])
        for new, old in zip((starts, spans, coefficients), self._past, strict=False):
            new[:count] = old[:count]
        self._past = Past(starts, spans, coefficients, self._past.cursors)

    def _with_algebraic(self, history: History, is_constant: bool) -> History:
        system, start = self.system, self.now
        is_read = not is_constant and bool((system.delayed_unknowns >= system.differential).any())

        def completed(times: Floats) -> Floats:
            table = history(times)
            for column in np.flatnonzero(is_read | (times == start)):
                t = times[column]
                past = table[system.delayed_unknowns, column]
                if not is_constant:
                    past = history(t - self.delays)[system.delayed_unknowns, system.delay_indices]
                values = relaxed(system, np.append(table[:, column], past), self.parameters, t)
                if values is None:
                    raise ComputationError(
                        f"at t = {t:g}, {self._eliminated_names} find no stable stationary value. "
                        "Start from another state, or use the moments system."
                    )
                table[:, column] = values[: system.size]
            return table

        return completed

    @property
    def _eliminated_names(self) -> str:
        names = ", ".join(each.name for each in self.system.code.main.eliminated)
        return f"the eliminated variables ({names})"

    def _change_branch(self) -> None:
        """Go on where another stable branch takes over with no jump, as at a branch point."""
        system, state = self.system, self._step.state
        values = self._equations.values.copy()
        values[system.differential : system.size] = state[system.differential :]
        # Just past the end of the branch, the variables can relax to what follows it.
        ahead = 1e-7 * self.control.horizon / 100
        values[: system.differential] += ahead * self._step.rate[: system.differential]
        found = relaxed(system, values, self.parameters, self.now + ahead)
        scale = self.control.clock[control.PEAK] + 1e-3
        if found is None or self.now <= self._switched_at + ahead / 2:
            raise self.branch_end()
        if np.abs(found - values).max() > _CONTINUOUS * scale:
            raise self.branch_end()
        state[:] = found[: system.size]
        self._switched_at = self.control.clock[control.NOW] = self.now + ahead
        self.control.clock[control.STEP] = ahead
        self.control.counters[control.NEEDS_RESTART] = 1

    def branch_end(
        self, time: float | None = None, state: Floats | None = None
    ) -> ComputationError:
        system = self.system
        state = self._step.state if state is None else state
        slow = zip(system.unknowns[: system.differential], state, strict=False)
        where = ", ".join(f"{each.name} = {value:.6g}" for each, value in slow)
        return ComputationError(
            f"the stable branch of {self._eliminated_names} ends at "
            f"t = {self.now if time is None else time:.6g}, where {where}. The adiabatic reduction "
            "does not hold past this point: use the moments system."
        )

    def _failure(self, outcome: int) -> ComputationError:
        system, state = self.system, self._step.state
        culprit = self.control.counters[control.CULPRIT]
        name = system.unknowns[culprit].name
        if not self.control.rtol:
            return DivergenceError(name, self.now, SMALLER_STEP)
        values = np.append(state, self._equations.values[system.size :])
        if system.eliminated_growth(values, self.parameters, self.now) > -1e-4:
            return self.branch_end()
        if outcome == control.NOT_FINITE:
            return DivergenceError(name, self.now, OWN_BLOW_UP)
        return BlowUpError(
            f"{name} changes without bound at t = {self.now:.6g}, where it is "
            f"{state[culprit]:.3g}. {OWN_BLOW_UP}"
        )
