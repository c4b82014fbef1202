"""The filters of one run: their coefficients in `p`, and what they leave of an error."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from popc.runtime.abi import Timing
from popc.runtime.abi.filters import BY_STAGE, BY_TAP, TAPS
from popc.runtime.arrays import Floats
from popc.runtime.delay_laws import Law, law_of
from popc.runtime.errors import warn
from popc.runtime.filters.cascade import Budget, Cascade
from popc.runtime.filters.choice import fitted
from popc.runtime.filters.history import StageHistories
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.recording import DelayError, Recording
from popc.runtime.stepping.inputs import find_inputs
from popc.runtime.stepping.methods import EULER
from popc.runtime.stepping.segments import FIRST_PIECES

# Far below the error of a fixed step.
_FIXED_TOLERANCE = 1e-6
# An error from which on the user is told.
_LARGE_ERROR = 1e-3
# Over the length of the run: the fastest pole that is worth implicit steps, and the rate of a
# filter's stages where it needs none.
_FASTEST, _IDLE = 1e10, 100
# Where steps are adaptive but explicit: the fastest pole, over the law's deviation.
_AFFORDABLE = 100
# The share of a law that the time without inputs leaves out, with --history uncoupled.
_BEFORE_LEAD = 1e-3


class Filters:
    """It has to live as long as its `parameters` are in use. A model may have no filters."""

    def __init__(
        self,
        timing: Timing,
        parameters: Floats,
        options: RunOptions,
        *,
        step: float | None = None,
        rtol: float = _FIXED_TOLERANCE,
        can_be_implicit: bool = True,
    ) -> None:
        """For fixed steps of the length `step`, or else for adaptive ones."""
        self.errors: dict[str, DelayError] = {}
        self._is_explicit = step is not None or not can_be_implicit
        self._histories: list[StageHistories] = []
        parts = [parameters]
        for layout in timing.filters:
            law = law_of(layout.kind, *layout.arguments(parameters))
            budget = _budget(law, options, step, rtol, can_be_implicit)
            cascade, error, band = fitted(law, layout.stages, budget)
            # One delay may be read at several multiples, each with its filter.
            old = self.errors.get(layout.name, DelayError(0.0, math.inf))
            self.errors[layout.name] = DelayError(max(error, old.error), min(band, old.frequency))
            cascade = _padded(cascade, layout.stages, law, options, step)
            history = StageHistories(layout.name, law, cascade, partial(self._edges, timing))
            self._histories.append(history)
            parts += [np.array([history.handle]), *(getattr(cascade, x) for x in BY_TAP + BY_STAGE)]
        self.parameters: Floats = np.concatenate(parts) if timing.filters else parameters

    def _edges(self, timing: Timing, length: float) -> Floats:
        """Of the histories and of the drives, also as the fixed delays move them."""
        parameters, kinds = self.parameters, (timing.history, timing.drive)
        inputs = [find_inputs(each, parameters, -length, 0.0) for each in kinds]
        edges = [x for each in inputs for x in (each.jumps, each.edges(length / FIRST_PIECES))]
        delays = np.unique([0.0, *timing.delays(parameters)])[:FIRST_PIECES]
        return np.unique(np.add.outer(np.concatenate(edges), delays))

    def noted_in(self, recording: Recording) -> Recording:
        for name, (error, frequency) in self.errors.items():
            if error > _LARGE_ERROR:
                remedy = " Lower dt." if self._is_explicit else ""
                warn(
                    f"the distributed delay {name} is rendered with an error of {error:.1g} at "
                    f"frequencies up to {frequency:.2g}.{remedy}"
                )
        return replace(recording, delay_errors=self.errors) if self.errors else recording


def _budget(
    law: Law, options: RunOptions, step: float | None, rtol: float, can_be_implicit: bool
) -> Budget:
    if step is not None:
        return Budget(rtol, 1 / step, options.method == EULER.name)
    if law.deviation * _FASTEST < options.time:
        return Budget(rtol, 0.1 * _FASTEST / options.time)
    if can_be_implicit:
        return Budget(rtol)
    return Budget(
        rtol, 3 / options.dt if options.dt else _AFFORDABLE / min(law.deviation, law.mean)
    )


def _padded(
    cascade: Cascade, stages: int, law: Law, options: RunOptions, step: float | None
) -> Cascade:
    """Taps with no weight show the law's time scale to all that looks at the delays."""
    idle_delay = law.mean if step is not None else None
    padded = cascade.padded(stages, 0.5 / step if step else _IDLE / options.time, idle_delay)
    if options.history == "uncoupled" and len(cascade.delays) < TAPS:
        return replace(padded, delays=np.append(padded.delays[:-1], law.length(_BEFORE_LEAD)))
    return padded
