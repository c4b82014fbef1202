"""The events of the top level in a run of the densities.

Each step is searched for a condition that turns true, on the step's own cubic. It is then taken
again, up to that time.
"""

import numpy as np

from popc.runtime.abi.events import AN_INSTANT
from popc.runtime.arrays import Flags, Floats, stacked
from popc.runtime.density.equations import Equations
from popc.runtime.density.runs.past import cubic_weights
from popc.runtime.errors import ComputationError

# The shares of a step at which the conditions are read.
_SHARES = np.arange(1, 65) / 64
# Relative to the length of the run: one event that fires twice within this goes on for ever.
_NO_TIME = 1e-6


class Watch:
    """`values` are those of the equations. Over a step they are by value and node."""

    def __init__(self, equations: Equations, duration: float) -> None:
        self._layout, self._duration = equations.layout, duration
        self._events = equations.layout.events
        self._is_reset = np.array([each.is_reset for each in self._events], dtype=np.bool_)
        self._sources = equations.sources
        # A condition that holds has to lapse before its event can fire again.
        self._holds = np.zeros(len(self._events), dtype=np.bool_)
        self._last_times = np.full(len(self._events), -np.inf)

    def _read(self, t: Floats | float, values: Floats, parameters: Floats) -> tuple[Flags, Floats]:
        """The conditions, and their levels."""
        table = stacked(self._layout.conditions(t, values, parameters), np.shape(t))
        return table[: len(self._events)] > 0, table[len(self._events) :]

    def at_start(self, t: float, values: Floats, parameters: Floats) -> Flags:
        """The events that fire at once: those that time turns true just then, and resets, which
        allow no state beyond their threshold.
        """
        before, self._holds = (self._read(x, values, parameters)[0] for x in (t - AN_INSTANT, t))
        return self._holds & (self._is_reset | ~before)

    def first_firing(
        self, begin: float, end: float, values: Floats, parameters: Floats
    ) -> tuple[float, Flags] | None:
        """Its time, and the events that fire then. If there is none, the step counts as taken."""

        def conditions(times: Floats) -> Flags:
            weights = cubic_weights((times - begin) / (end - begin))
            return self._read(times, values @ weights.T, parameters)[0]

        times = np.append(begin + (end - begin) * _SHARES[:-1], end)
        holds = np.column_stack([self._holds, conditions(times)])
        turns = holds[:, 1:] & ~holds[:, :-1]
        if not turns.any():
            self._holds = holds[:, -1]
            return None
        index = int(turns.any(axis=0).argmax())
        low, high = times[index - 1] if index else begin, times[index]
        while low < (middle := (low + high) / 2) < high:
            has_turned = (conditions(np.array([middle]))[:, 0] & ~holds[:, index]).any()
            low, high = (low, middle) if has_turned else (middle, high)
        after = conditions(np.array([high]))[:, 0]
        self._holds = after
        return float(high), after & ~holds[:, index]

    def fire(
        self, t: float, firing: Flags, values: Floats, parameters: Floats, lags: Floats
    ) -> None:
        """Changes the values: by these events, in the model's order, and by those they set off."""
        while firing.any():
            before = self._read(t, values, parameters)[1]
            for index in np.flatnonzero(firing).tolist():
                self._jump(index, t, values, parameters)
                present = np.flatnonzero(lags == 0)
                values[present] = values[self._sources[present]]
            conditions, levels = self._read(t, values, parameters)
            # Where a level has not moved, rounding must not undo what the step has found.
            holds = np.where(levels == before, self._holds, conditions)
            firing, self._holds = holds & (~self._holds | (firing & self._is_reset)), holds

    def _jump(self, index: int, t: float, values: Floats, parameters: Floats) -> None:
        event = self._events[index]
        if t - self._last_times[index] < _NO_TIME * self._duration:
            raise ComputationError(
                f"at t = {t:.6g}, the event '{event.name}' fires endlessly in no time. End the run "
                "before then, or let the jump take the state clear of the condition."
            )
        self._last_times[index] = t
        values[list(event.changed)] = after = event.jumps(t, values, parameters)
        if not np.isfinite(after).all():
            raise ComputationError(
                f"at t = {t:.6g}, the event '{event.name}' gives a variable a value that is not a "
                "finite number. Check the right sides of its jumps."
            )
