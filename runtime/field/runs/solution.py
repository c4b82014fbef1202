"""A mean field's solution while it is being computed: advanced, sampled, and forgotten."""

import math

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError, ComputationError
from popc.runtime.field.runs import control as driver
from popc.runtime.field.runs.control import Stepper, Stops
from popc.runtime.field.runs.evaluation import Equations, Past
from popc.runtime.field.runs.history import History, Segments, fit_history
from popc.runtime.field.runs.relaxation import relaxed
from popc.runtime.field.runs.runge_kutta import DEGREE, TABLEAUS
from popc.runtime.field.system import FieldSystem
from popc.runtime.stepping.fixed_step import OWN_BLOW_UP, SMALLER_STEP, DivergenceError

MOST_PAST_BYTES = 2 * 2**30
# Steps times unknowns between two returns to Python.
_WORK_AT_ONCE = 2**16
# Relative. A held variable that moves less on finding another branch has not jumped.
_CONTINUOUS = 1e-3


class Solution:
    def __init__(
        self,
        system: FieldSystem,
        parameters: Floats,
        method: str,
        rtol: float,
        longest_step: float,
        span: tuple[float, float],
    ) -> None:
        """`rtol` is 0 for fixed steps."""
        self.system, self.parameters, self._method = system, parameters, TABLEAUS[method]
        self.delays = system.delays(parameters)
        self.longest_delay = float(self.delays.max(initial=0))
        size, held = system.size, system.size - system.differential
        noise_inputs = system.noise_inputs.copy()
        # Euler's method converges to Itô's integral and Heun's to Stratonovich's.
        noise_inputs[1::2] = np.array(system.layout["stratonovich"]) - float(method == "heun")
        angles, levels = system.layout["gates"] if rtol else (0, 0)
        self._equations = Equations(
            rates=system.code.address("rates"),
            jacobian=system.code.address("jacobian") if held else 0,
            report=system.code.address("report"),
            gates=system.code.address("gates") if angles + levels else 0,
            size=size,
            differential=system.differential,
            parameters=np.concatenate([parameters, noise_inputs]),
            delays=self.delays,
            tap_unknowns=system.tap_unknowns,
            tap_delays=system.tap_delays,
            values=np.zeros(len(system.sources)),
            out=np.zeros((DEGREE + 1) * size),
            slopes=np.zeros((size, len(system.sources))),
            system=np.zeros((held, held + 1)),
        )
        start, end = span
        self.stepper = Stepper(
            rtol=float(rtol),
            longest=float(longest_step),
            shortest_delay=float(self.delays[self.delays > 0].min(initial=math.inf)),
            horizon=max(abs(start), abs(end), min(self.longest_delay, 1e3 * (end - start))),
            clock=np.array([start, 1e-6 * (end - start), 0.0]),
            counters=np.array([0, 0, 0, 1], dtype=np.int64),
            state=np.zeros(size),
            stages=np.zeros((len(self._method.nodes), size)),
            roughness=np.zeros((size, 2)),
            angles=angles,
            gates=np.zeros((2, angles + levels)),
        )
        self.steps = 0
        self._past = Past(
            np.empty(0), np.empty(0), np.empty((0, size, DEGREE + 1)), np.zeros(0, np.int64)
        )
        self._switched_at = -math.inf

    @property
    def now(self) -> float:
        return float(self.stepper.clock[driver.NOW])

    @property
    def segments(self) -> int:
        return int(self.stepper.counters[driver.SEGMENTS])

    @property
    def step_times(self) -> Floats:
        return self._past.starts[: self.segments]

    @property
    def recent_step(self) -> float:
        return float(self._past.spans[max(0, self.segments - 100) : self.segments].mean())

    def start_from(self, history: History, jumps: Floats | None) -> Floats:
        """Store the past. `jumps` is None if it is constant. Returns where its segments start."""
        system, now = self.system, self.now
        if system.size > system.differential:
            history = self._with_held(history, is_constant=jumps is None)
        state = history(np.array([now]))[:, 0]
        for name in np.array(system.unknowns)[~np.isfinite(state)]:
            raise ArgumentError(f"the initial value of {name} is not a finite number")
        self.stepper.state[:] = state
        span = np.array([self.longest_delay or 1.0])
        coefficients = np.zeros((1, system.size, DEGREE + 1))
        coefficients[0, :, 0] = state
        segments: Segments = now - span, span, coefficients
        if jumps is not None and self.longest_delay:
            is_read = np.isin(np.arange(system.size), system.tap_unknowns)[:, None]
            segments = fit_history(
                lambda times: np.where(is_read, history(times), 0.0),
                np.array([now - self.longest_delay, *jumps, now]),
                system.unknowns,
                max(self.stepper.rtol / 10, 1e-12) if self.stepper.rtol else 1e-9,
            )
        self._store(*segments)
        self.stepper.clock[driver.PEAK] = np.abs([*state, *segments[2][..., 0].ravel()]).max()
        return segments[0]

    def advance(self, stops: Stops) -> bool:
        """Take some steps. True once the last stop is reached, after which others may be given."""
        counters, before = self.stepper.counters, self.segments
        # A quadrature makes a step a thousand times dearer.
        is_dear = self.system.layout["uses_quadrature"]
        room = 64 if is_dear else max(256, _WORK_AT_ONCE // self.system.size)
        self._reserve(room)
        starts, spans, coefficients, cursors = self._past
        end = before + room
        window = Past(starts[:end], spans[:end], coefficients[:end], cursors)
        outcome = driver.integrate(self._equations, window, self.stepper, self._method, stops)
        self.steps += self.segments - before
        if outcome == driver.ARRIVED:
            counters[driver.NEXT_STOP] = 0
        elif outcome == driver.BRANCH_LOST:
            self._change_branch()
        elif outcome != driver.PAUSED:
            raise self._failure(outcome)
        return outcome == driver.ARRIVED

    def sample(self, times: Floats) -> tuple[Floats, Floats]:
        """The values and the quantities, a row for each time."""
        values = np.empty((len(times), len(self.system.sources)))
        quantities = np.empty((len(times), len(self.system.quantities)))
        times = np.array(times, dtype=np.float64)
        driver.sample(self._equations, self._past, self.segments - 1, times, values, quantities)
        return values, quantities

    def forget_before(self, time: float) -> None:
        """Keep what is needed to sample from `time` on."""
        count = self.segments
        first = int(np.searchsorted(self._past.starts[:count], time - self.longest_delay)) - 2
        if first > count // 2:
            self._store(*(array[first:count] for array in self._past[:3]))

    def _store(self, *segments: Floats) -> None:
        starts, spans, coefficients = (np.ascontiguousarray(each).copy() for each in segments)
        cursors = np.zeros(len(self.delays) + 1, dtype=np.int64)
        self._past = Past(starts, spans, coefficients, cursors)
        self.stepper.counters[driver.SEGMENTS] = len(starts)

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

    def _with_held(self, history: History, is_constant: bool) -> History:
        system, start = self.system, self.now
        is_read = not is_constant and bool((system.tap_unknowns >= system.differential).any())

        def completed(times: Floats) -> Floats:
            table = history(times)
            for column in np.flatnonzero(is_read | (times == start)):
                t = times[column]
                past = history(t - self.delays)[system.tap_unknowns, system.tap_delays]
                values = relaxed(system, np.append(table[:, column], past), self.parameters, t)
                if values is None:
                    raise ComputationError(
                        f"at t = {t:g}, {self._held_names} find no stable stationary value. "
                        "Start from another state, or use the moments system."
                    )
                table[:, column] = values[: system.size]
            return table

        return completed

    @property
    def _held_names(self) -> str:
        return f"the held variables ({', '.join(self.system.held)})"

    def _change_branch(self) -> None:
        """Go on where another stable branch takes over without a jump, as at a transcritical
        point.
        """
        system, state = self.system, self.stepper.state
        values = self._equations.values.copy()
        values[system.differential : system.size] = state[system.differential :]
        # Just past the end of the branch, the variables can relax to what follows it.
        ahead = 1e-7 * self.stepper.horizon / 100
        values[: system.differential] += ahead * self.stepper.stages[0, : system.differential]
        found = relaxed(system, values, self.parameters, self.now + ahead)
        scale = self.stepper.clock[driver.PEAK] + 1e-3
        if found is None or self.now <= self._switched_at + ahead / 2:
            raise self.branch_end()
        if np.abs(found - values).max() > _CONTINUOUS * scale:
            raise self.branch_end()
        state[:] = found[: system.size]
        self._switched_at = self.stepper.clock[driver.NOW] = self.now + ahead
        self.stepper.clock[driver.STEP] = ahead
        self.stepper.counters[driver.NEEDS_RESTART] = 1

    def branch_end(
        self, time: float | None = None, state: Floats | None = None
    ) -> ComputationError:
        system = self.system
        state = self.stepper.state if state is None else state
        slow = zip(system.unknowns[: system.differential], state, strict=False)
        where = ", ".join(f"{name} = {value:.6g}" for name, value in slow)
        return ComputationError(
            f"the stable branch of {self._held_names} ends at "
            f"t = {self.now if time is None else time:.6g}, where {where}. The adiabatic reduction "
            "does not hold past this point: use the moments system."
        )

    def _failure(self, outcome: int) -> ComputationError:
        system, stepper = self.system, self.stepper
        name = system.unknowns[stepper.counters[driver.CULPRIT]]
        if not stepper.rtol:
            return DivergenceError(name, self.now, SMALLER_STEP)
        if system.held:
            values = np.append(stepper.state, self._equations.values[system.size :])
            if system.held_growth(values, self.parameters, self.now) > -1e-4:
                return self.branch_end()
        if outcome == driver.NOT_FINITE:
            return DivergenceError(name, self.now, OWN_BLOW_UP)
        value = stepper.state[stepper.counters[driver.CULPRIT]]
        return ComputationError(
            f"{name} changes without bound at t = {self.now:.6g}, where it is {value:.3g}. "
            + OWN_BLOW_UP
        )
