"""A solution with events, at which some variables jump.

The step in which an event fires is cut short there, and the next one starts from the new state.
Later steps stop wherever that jump comes back through the delays.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import FieldEvent
from popc.runtime.abi.events import AN_INSTANT
from popc.runtime.arrays import Floats
from popc.runtime.errors import ComputationError, warn
from popc.runtime.field.runs import control
from popc.runtime.field.runs.control import Stops
from popc.runtime.field.runs.crossings import LEVEL, SIZE, SLACK, watch_for
from popc.runtime.field.runs.evaluation import DEGREE
from popc.runtime.field.runs.history import breakpoints
from popc.runtime.field.runs.relaxation import relaxed
from popc.runtime.field.runs.solution import Solution
from popc.runtime.native.calls import evaluate
from popc.runtime.stepping.segments import History

# Between two returns to the caller, and the stops that are looked ahead to.
_FIRINGS_AT_ONCE, _STOPS_AT_ONCE = 256, 256
# Of one jump, beyond its first passage through each delay.
_MOST_ECHOES = 64
# So many firings within this share of a run are taken to go on for ever.
_ENDLESS_FIRINGS, _NO_TIME = 1000, 1e-6
# Relative to the time. A threshold that is reached within this counts as reached.
_ALL_BUT_THERE = 1e-9
# Relative to the time. A crossing that the tolerance could move by more is reported.
_UNCERTAIN = 1e-3


class FiringError(ComputationError):
    """A fault of an event, which no other method would get past."""


class Firing(NamedTuple):
    time: float
    event: int
    # The values on either side of its jump.
    before: Floats
    after: Floats


class SolutionWithEvents(Solution):
    def start_from(self, history: History, jumps: Floats | None) -> Floats:
        pieces, events = super().start_from(history, jumps), self.system.layout.events
        assert events
        self._events, self._watch = events, watch_for(events.conditions.address, len(events.each))
        self.control = self.control._replace(watch=self._watch)
        # The times at which jumps come back, and those of the firings that a delay can still read.
        self._echoes: Floats = np.empty(0)
        self._firings: deque[float] = deque()
        # Those since the past was last forgotten.
        self.recent_firings: list[Firing] = []
        # By event: whether its own jump has left it at its threshold.
        self._is_left_there = np.zeros(len(events.each), dtype=np.bool_)
        self._doubt = ""
        values = self.sample(np.array([self.now]))[0][0]
        values[: self.system.size] = self._step.state
        self._arm(self._completed(values), AN_INSTANT)
        # A start on the very threshold of a reset counts as past it, unless it moves away.
        bars = self._watch.bars
        bars[np.isfinite(bars) & (self._level_rates(values) >= 0)] = -np.inf
        self._fire(values)
        return pieces

    @property
    def firing_times(self) -> Floats:
        return np.array(self._firings)

    def take_back(self, count: int, stops: Stops) -> None:
        values = self.sample(self.last_steps(count)[0][:1])[0][0]
        super().take_back(count, stops)
        while self._firings and self._firings[-1] > self.now:
            self._firings.pop()
        self.recent_firings = [each for each in self.recent_firings if each.time <= self.now]
        self._arm(values)

    def forget_before(self, time: float) -> None:
        super().forget_before(time)
        self.recent_firings = [each for each in self.recent_firings if each.time > time]

    def _fill_up_to(self, limit: int, stops: Stops) -> int:
        for _ in range(_FIRINGS_AT_ONCE):
            self.control.counters[control.NEXT_STOP] = 0
            outcome = super()._fill_up_to(limit, self._with_echoes(stops))
            if outcome == control.FIRED:
                self._end_last_step(float(self._watch.time[0]))
                self._fire(self._equations.values.copy())
            elif outcome != control.ARRIVED and not self._leaps_to_threshold(outcome):
                return outcome
            if self.now >= stops.times[-1]:
                if self._doubt:
                    warn(self._doubt)
                return control.ARRIVED
        return control.PAUSED

    def _with_echoes(self, stops: Stops) -> Stops:
        """The next stops. One that is within rounding of another stands for both."""
        now, count = self.now, len(stops.times)
        margin = control.margin_at(abs(now) + self.longest_delay, self.control.horizon)
        first = min(int(stops.times.searchsorted(now + margin, "right")), count - 1)
        near = slice(first, first + _STOPS_AT_ONCE)
        ahead = Stops(stops.times[near], stops.is_jump[near], stops.noise[near])
        self._echoes = self._echoes[self._echoes.searchsorted(now + margin, "right") :]
        if not self._echoes.size:
            return ahead
        echoes = self._echoes[:_STOPS_AT_ONCE]
        end = min(ahead.times[-1], echoes[-1] if len(echoes) == _STOPS_AT_ONCE else np.inf)
        given, echoes = ahead.times[ahead.times <= end], echoes[echoes <= end]
        is_apart = given.searchsorted(echoes - margin) == given.searchsorted(echoes + margin)
        is_apart[1:] &= np.diff(echoes) > margin
        times = np.union1d(given, echoes[is_apart])
        noise = ahead.noise[ahead.times.searchsorted(times)]
        return Stops(times, np.ones(len(times), dtype=np.bool_), noise)

    def _end_last_step(self, time: float) -> None:
        last, (starts, spans, coefficients, _) = self.segments - 1, self._past
        if time == starts[last]:
            self.control.counters[control.SEGMENTS] = last
        else:
            coefficients[last] *= ((time - starts[last]) / spans[last]) ** np.arange(DEGREE + 1)
            spans[last] = time - starts[last]
        self.control.clock[control.NOW] = min(time, self.now)

    def _leaps_to_threshold(self, outcome: int) -> bool:
        """The last rise of an exponential neuron can take less than the rounding of the time.

        Where the steps give out so close to a threshold, the rest is one step of Euler's method.
        """
        if not self.control.rtol or outcome not in (control.STEP_VANISHED, control.NOT_FINITE):
            return False
        system, values = self.system, self._equations.values.copy()
        values[: system.size] = self._step.state
        _, levels, slack = self._read(self._completed(values))
        with np.errstate(all="ignore"):
            waits = (slack - levels) / self._level_rates(values)
        wait = waits[~self._watch.holds & (waits >= 0)].min(initial=np.inf)
        if not wait < _ALL_BUT_THERE * abs(self.now):
            return False
        rates = system.rates(values, self.parameters, self.now)
        values[: system.differential] += wait * rates[: system.differential]
        if not self._firing(self._read(self._completed(values))).size:
            return False
        self._fire(values)
        self.control.clock[control.STEP] = _ALL_BUT_THERE * abs(self.now)
        return True

    def _read(self, values: Floats, earlier: float = 0.0) -> Floats:
        """Rows by event: the conditions, the levels, and by how much those may waver."""
        shape, time = self._watch.readings.shape, self.now - earlier
        readings = evaluate(
            self._events.conditions, shape, values, self._equations.parameters, time
        )
        readings[-1] = SLACK * np.where(np.isfinite(readings[-1]), readings[-1], 0.0)
        return readings

    def _level_rates(self, values: Floats) -> Floats:
        """They are 0 for a level that only jumps, or moves with the past."""
        shape = self._watch.holds.shape
        return evaluate(
            self._events.level_rates, shape, values, self._equations.parameters, self.now
        )

    def _firing(self, readings: Floats) -> np.ndarray:
        """The indices of the events that fire at these readings."""
        conditions, levels, _ = readings
        watch = self._watch
        return np.flatnonzero(np.where(watch.holds, levels > watch.bars, conditions > 0))

    def _arm(self, values: Floats, earlier: float = 0.0) -> None:
        """A condition that held so much `earlier` too has not turned true. But a reset allows no
        state beyond its threshold.
        """
        conditions, _, slack = self._read(values)
        conditions = conditions * self._read(values, earlier)[0]
        is_reset = np.array([each.is_reset for each in self._events.each])
        self._watch.holds[:], self._is_left_there[:] = conditions > 0, False
        self._watch.bars[:] = np.where(self._watch.holds & is_reset, slack, np.inf)

    def _fire(self, values: Floats) -> None:
        """The events that fire now, in the model's order, and then those that they set off."""
        watch, readings = self._watch, self._read(values)
        while (firing := self._firing(readings)).size:
            before, rates_before = readings[LEVEL], self._level_rates(values)
            for index in firing:
                level_rate = float(rates_before[index])
                self._count_firing(index, level_rate)
                self._note_if_flat(index, level_rate, float(readings[SIZE, index]) / SLACK)
                earlier = values.copy()
                self._jump(self._events.each[index], values)
                self.recent_firings.append(Firing(self.now, int(index), earlier, values.copy()))
            conditions, levels, slack = readings = self._read(values)
            has_moved, rates = levels != before, self._level_rates(values)
            # A level that has come down to 0, and is now sent up again, crosses anew.
            is_turned_up = (rates_before < 0) & (rates > 0) & (levels <= slack)
            lapsed = (has_moved & (conditions == 0)) | is_turned_up
            watch.holds[firing], watch.bars[firing] = True, np.inf
            watch.holds[lapsed], watch.bars[lapsed] = False, np.inf
            self._is_left_there &= ~has_moved
            is_turned_back = (rates_before > 0) & (rates < 0)
            for index in firing:
                # A ball that has bounced is still at the floor. If it sinks in before it has been
                # seen to leave, its bounces have become smaller than rounding.
                is_kept_out = is_turned_back[index] or self._events.each[index].is_reset
                if is_kept_out and levels[index] >= -slack[index]:
                    depth = max(levels[index], 0.0) if is_turned_back[index] else 0.0
                    watch.holds[index], watch.bars[index] = True, depth + slack[index]
                    self._is_left_there[index] = levels[index] <= watch.bars[index]
            self._add_echoes()
        self._step.state[:] = values[: self.system.size]
        self.control.counters[control.NEEDS_RESTART] = 1

    def _jump(self, event: FieldEvent, values: Floats) -> None:
        after = evaluate(
            event.jumps, (len(event.changed),), values, self._equations.parameters, self.now
        )
        if not np.isfinite(after).all():
            raise FiringError(
                f"at t = {self.now:.6g}, the event '{event.name}' gives a variable a value that is "
                "not a finite number. Check the right sides of its jumps."
            )
        values[list(event.changed)] = after
        self._completed(values)

    def _completed(self, values: Floats) -> Floats:
        """Brings the algebraic variables up to date, and the values with a delay of 0."""
        system = self.system
        if system.size > system.differential:
            if (found := relaxed(system, values, self.parameters, self.now)) is None:
                raise self.branch_end(state=values)
            values[:] = found
        if self.delays.size and not self.delays.all():
            is_present = system.lags(self.parameters) == 0
            values[is_present] = values[system.sources[is_present]]
        return values

    def _add_echoes(self) -> None:
        if self.longest_delay:
            now, end = np.array([self.now]), 2 * self.control.horizon
            echoes = breakpoints(now, self.echo_delays(1), self.now, end, _MOST_ECHOES)
            self._echoes = np.sort(np.append(self._echoes, echoes), kind="stable")

    def _note_if_flat(self, index: int, level_rate: float, size: float) -> None:
        time = max(abs(self.now), _UNCERTAIN * self.control.horizon)
        if not self._doubt and 0 < _UNCERTAIN * time * level_rate < self.control.rtol * size:
            self._doubt = (
                f"at t = {self.now:.6g}, the event '{self._events.each[index].name}' fires at so "
                "flat a crossing that the tolerance decides its time, and perhaps whether it fires "
                "at all. Check the run with a lower rtol."
            )

    def _count_firing(self, index: int, level_rate: float) -> None:
        firings, name = self._firings, self._events.each[index].name
        firings.append(self.now)
        while len(firings) > _ENDLESS_FIRINGS and firings[0] < self.now - self.longest_delay:
            firings.popleft()
        is_back = self._is_left_there[index] and self._watch.holds[index] and level_rate > 0
        self._is_left_there[index] = False
        is_crowded = len(firings) >= _ENDLESS_FIRINGS and (
            self.now - firings[-_ENDLESS_FIRINGS] < _NO_TIME * self.control.horizon
        )
        if is_back or is_crowded:
            raise FiringError(
                f"at t = {self.now:.6g}, the event '{name}' fires endlessly in no time, as a ball "
                "does whose bounces die out, or a variable that is reset to its threshold. End the "
                "run before then, or let the jump take the state clear of the condition."
            )
