"""The units of a model, before there is a step: their numbers, draws and histories."""

import math
from typing import Any

import numpy as np

from popc.runtime.abi import ExactLayout
from popc.runtime.arrays import Floats, Integers, stacked
from popc.runtime.errors import ArgumentError
from popc.runtime.native.scalar import BLOCK_SIZE, ROW
from popc.runtime.random.draws import standard_draws
from popc.runtime.runs.options import RunOptions

MOST_STATE_BYTES = 16 * 2**30
# In steps. A history is read this much later, so that a jump on the grid has happened by then.
NUDGE = 1e-9

# In half-widths. A Lorentzian's far tails turn too fast for any step, and must not choose it.
_LORENTZIAN_BULK = 40


def in_steps(delay: float, dt: float) -> tuple[int, float]:
    """Whole steps and a fraction. 0.3/0.1 is three steps, whatever the rounding."""
    steps = delay / dt
    if abs(steps - round(steps)) <= 1e-12 * max(steps, 1):
        return round(steps), 0.0
    return math.floor(steps), steps % 1


def evenly_spaced(size: int, most: int) -> Integers:
    count = min(size, most)
    return ((np.arange(count) + 0.5) * size / count).astype(np.int64)


class Ensemble:
    """All units of a model, for one choice of parameters and seed."""

    def __init__(self, layout: ExactLayout, parameters: Floats, options: RunOptions) -> None:
        self.layout, self.options = layout, options
        # The last one switches the couplings.
        self.parameters = np.append(parameters, 1.0)
        self.sizes = [round(size) for size in layout.sizes(self.parameters)]
        self.delays = stacked(layout.timing.delays(self.parameters))
        self.lead = float(self.delays.max(initial=0)) if options.history == "uncoupled" else 0.0
        self.populations = self.layout.populations
        self.variables = [x.name for each in self.populations for x in each.variables]
        self.blocks = [-(-size // BLOCK_SIZE) for size in self.sizes]
        needed = (
            8 * ROW * sum(x.rows * n for x, n in zip(self.populations, self.blocks, strict=True))
        )
        if needed > MOST_STATE_BYTES:
            raise ArgumentError(
                f"{sum(self.sizes):.3g} units would take {needed / 2**30:.3g} GiB, and "
                f"the limit is {MOST_STATE_BYTES // 2**30} GiB. Use fewer, or the moments system."
            )
        self._draws = standard_draws(self.layout.draws, self.sizes, options.seed, options.sampling)

    def start_of(self, population: int) -> list[Any]:
        """The variables at t = 0, the carried terms, and the spread arguments."""
        return self.populations[population].start(np.float64(0), self.parameters, self._draws)

    def history_times(self, readers: Integers, delay: float, dt: float) -> Floats:
        """The times of `init` that a delayed value reads at some steps. They stop at 0."""
        nudge = NUDGE if delay > 0 else 0.0
        times = np.maximum(readers * dt, -self.lead) + nudge * dt - delay + self.lead
        return np.asarray(np.minimum(times, 0.0))

    def sample(self, population: int) -> Integers:
        """The units on which the step is reviewed: evenly spaced, and those drawn furthest out."""
        units = evenly_spaced(self.sizes[population], BLOCK_SIZE // 2)
        for row, draw in zip(self.layout.draws, self._draws, strict=True):
            if row.population == population and row.law == "Lorentzian":
                bulk = units[np.abs(draw[units]) < _LORENTZIAN_BULK]
                units = bulk if bulk.size else units
        extremes = [
            pick(draw)
            for row, draw in zip(self.layout.draws, self._draws, strict=True)
            if row.population == population and row.law != "Lorentzian"
            for pick in (np.argmin, np.argmax)
        ]
        units = np.union1d(units, np.array(extremes[: BLOCK_SIZE // 2], dtype=np.int64))
        return units

    def average_history(self, average: int, times: Floats) -> Any:
        return self.layout.average_history(average, times, self.parameters, self._draws)

    def unit_history(self, population: int, variable: int, times: Floats) -> Any:
        return self.populations[population].start(times, self.parameters, self._draws)[variable]
