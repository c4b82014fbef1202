"""Variables that grow by their own dynamics from below the floor of their tolerance.

Between two outbreaks the infected may fall to 1e-40 of their peak. An error that is negligible
beside the peak is then far larger than they are, and decides when they return. That does not hold
for a variable which others drive up again, since its own past is then forgotten.
"""

import numpy as np

from popc.runtime.arrays import Flags, Floats
from popc.runtime.field.runs.control import PEAK, floor_below
from popc.runtime.field.runs.solution import Solution

# A variable is low where its floor is this many times rtol·|u|.
_LOST_ACCURACY = 100
# The growth that counts, over its lowest size and over the floor, within which it is only noise.
_GROWTH = 1e3
# Its size is the largest magnitude in this many steps, so that a change of sign is no low.
_ENVELOPE = 4


class Regrowth:
    def __init__(self, solution: Solution, own_floors: Floats) -> None:
        self._solution, self._own_floors = solution, own_floors
        self._steps, self._peak = 0, float(solution.control.clock[PEAK])
        # By unknown: the size past which it has grown from a low, or infinity if it has had none.
        self._marks = np.full(len(own_floors), np.inf)
        self.found: Flags = np.zeros(len(own_floors), dtype=np.bool_)

    def review(self) -> None:
        """Of the steps since the last review."""
        solution, rtol = self._solution, self._solution.control.rtol
        count, self._steps = solution.steps - self._steps, solution.steps
        if count < 1:
            return
        times, _, states = solution.last_steps(min(count, solution.segments))
        if self._is_far_from_floors(np.abs(states.reshape(-1))):
            return
        sizes = np.abs(np.ascontiguousarray(states.T))
        peaks = np.maximum(np.maximum.accumulate(sizes.max(axis=0)), self._peak)
        self._peak = float(peaks[-1])
        floors = np.minimum(floor_below(peaks, rtol), self._own_floors[:, None])
        is_low = (sizes > 0) & (_LOST_ACCURACY * rtol * sizes < floors)
        if not (is_low.any() or np.isfinite(self._marks).any()):
            return
        padded = np.pad(sizes, ((0, 0), (0, _ENVELOPE - 1)), mode="edge")
        envelopes = np.max([padded[:, k : k + len(times)] for k in range(_ENVELOPE)], axis=0)
        is_low &= _LOST_ACCURACY * rtol * envelopes < floors
        marks = np.where(is_low, _GROWTH * np.maximum(envelopes, floors), np.inf)
        first = 0
        while first < len(times):
            lowest = np.minimum(np.minimum.accumulate(marks[:, first:], 1), self._marks[:, None])
            has_grown = sizes[:, first:] > lowest
            step = (
                int(has_grown.any(axis=0).argmax()) if has_grown.any() else len(times) - first - 1
            )
            self._marks, grown = lowest[:, step], has_grown[:, step]
            if grown.any():
                own = self._self_driven(times[first + step], np.isfinite(self._marks))
                self.found |= own & (own & grown).any()
                # Where it is still low, it needs a new low and as much growth again to count.
                self._marks = np.where(grown, np.inf, self._marks)
            first += step + 1
            marks[self.found] = np.inf

    def _is_far_from_floors(self, sizes: Floats) -> bool:
        """A quick test of all values at once, which most runs pass. If so, their peak is noted."""
        rtol, peak = self._solution.control.rtol, max(float(sizes.max()), self._peak)
        least = sizes.min() or sizes.min(initial=np.inf, where=sizes > 0)
        if np.isfinite(self._marks).any() or _LOST_ACCURACY * rtol * least < floor_below(
            peak, rtol
        ):
            return False
        self._peak = peak
        return True

    def _self_driven(self, time: float, candidates: Flags) -> Flags:
        """The largest set of the candidates whose rates all but vanish when they all do."""
        solution, times = self._solution, np.array([time])
        system, values = solution.system, solution.sample(times)[0]
        rates = np.abs(system.rates_along(values, solution.parameters, times)[0])
        # A past that was large within the longest delay comes back as an echo, which is a drive.
        starts, _, states = solution.last_steps(solution.segments)
        past = states[(starts <= time) & (starts >= time - solution.longest_delay)]
        is_quiet = np.abs(past).max(axis=0) <= _GROWTH * np.abs(values[0, : system.size])
        is_own = is_quiet[system.sources] | (np.arange(len(system.sources)) < system.size)
        while candidates.any():
            without = np.where(candidates[system.sources] & is_own, 0.0, values)
            rest = np.abs(system.rates_along(without, solution.parameters, times)[0])
            if not (is_driven := candidates & ~(rest <= rates / 2)).any():
                break
            candidates = candidates & ~is_driven
        return candidates
