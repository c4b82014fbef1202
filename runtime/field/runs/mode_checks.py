"""Whether a Fourier closure keeps enough modes during a run."""

import numpy as np

from popc.runtime.errors import ComputationError, warn
from popc.runtime.field.fourier import FourierModes, thinned
from popc.runtime.field.runs.solution import Solution


class ModeChecks:
    """For one phase. It looks at the steps, so the recording interval can hide nothing.

    A narrow start has large high modes. That is harmless if they die out before their error has
    reached the low ones, except to the average of a pulse, which reads them all.
    """

    def __init__(self, modes: FourierModes) -> None:
        self._modes, self._checked = modes, 0.0
        self._was_resolved, self._start_ends = False, 0.0
        self._first_fault: float | None = None

    def check(self, solution: Solution) -> None:
        modes, steps = self._modes, solution.step_times
        times = np.append(steps[steps >= self._checked], solution.now)
        quantities, self._checked = solution.sample(times)[1], solution.now
        # With fixed steps the cause may be the step, which more modes make less stable still.
        if solution.control.rtol:
            for t in times[modes.has_broken_down(quantities)][:1]:
                effect = "|Z| has grown far beyond 1"
                raise ComputationError(modes.too_few(f"by t = {t:.4g}", effect))
        if self._first_fault is not None:
            return
        is_unresolved = modes.is_unresolved(quantities)
        is_past_start = np.logical_or.accumulate(~is_unresolved) | self._was_resolved
        self._was_resolved = bool(is_past_start[-1])
        self._start_ends = times[~is_past_start].max(initial=self._start_ends)
        is_wrong = modes.has_wrong_lower_half(thinned(quantities[~is_past_start]))
        faults = *thinned(times[~is_past_start])[is_wrong], *times[is_unresolved & is_past_start]
        self._first_fault = min(faults, default=None)

    def report(self) -> None:
        if self._first_fault is not None:
            warn(self._modes.too_few(f"at t = {self._first_fault:.4g}"))
        elif not self._was_resolved:
            warn(self._modes.too_few("throughout the run"))
        elif self._modes.has_pulse and self._start_ends:
            warn(
                f"the phases {self._modes.phase.name} start too close together for the modes that "
                f"are kept, so the average of a narrow pulse is inaccurate until t = "
                f"{self._start_ends:.3g}. Spread them with init, or discard that time."
            )
