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


def all_in_steps(delays: Floats, dt: float) -> tuple[Integers, Floats]:
    """The same for many."""
    steps = delays / dt
    is_whole = np.abs(steps - np.round(steps)) <= 1e-12 * np.maximum(steps, 1)
    lags, fractions = np.divmod(np.where(is_whole, np.round(steps), steps), 1)
    return lags.astype(np.int64), fractions


def evenly_spaced(size: int, most: int) -> Integers:
    count = min(size, most)
    return ((np.arange(count) + 0.5) * size / count).astype(np.int64)


class Ensemble:
    """All units of a model, for one choice of parameters and seed.

    On a network, a population's units are numbered through its nodes. Each node begins a block,
    unless it is a single unit.
    """

    def __init__(self, layout: ExactLayout, parameters: Floats, options: RunOptions) -> None:
        self.layout, self.options = layout, options
        # The last one switches the couplings.
        self.parameters = np.append(parameters, 1.0)
        self.populations = self.layout.populations
        self.node_counts = self._node_counts()
        self.node_sizes = [round(size) for size in layout.sizes(self.parameters)]
        by_node = list(zip(self.node_counts, self.node_sizes, strict=True))
        self.sizes = [count * size for count, size in by_node]
        # The stretches of units that begin a block: their number, and their length.
        self.shapes = [
            shape[::-1] if kind.is_of_nodes else shape
            for kind, shape in zip(self.populations, by_node, strict=True)
        ]
        self.delays, self.distinct_delays = self._delays()
        longest = float(self.distinct_delays.max(initial=0))
        self.lead = longest if options.history == "uncoupled" else 0.0
        # Of each number that a record takes from the report.
        self.widths, self.is_by_node = [1] * layout.reported, [False] * layout.reported
        self.variables = [x.name for each in self.populations for x in each.variables]
        self.blocks = [count * -(-length // BLOCK_SIZE) for count, length in self.shapes]
        needed = (
            8 * ROW * sum(x.rows * n for x, n in zip(self.populations, self.blocks, strict=True))
        )
        if needed > MOST_STATE_BYTES:
            raise ArgumentError(
                f"{sum(self.sizes):.3g} units would take {needed / 2**30:.3g} GiB, and "
                f"the limit is {MOST_STATE_BYTES // 2**30} GiB. Use fewer, or the moments system."
            )
        self.draws = self._drawn()

    def _node_counts(self) -> list[int]:
        return [1] * len(self.populations)

    def _delays(self) -> tuple[Floats, Floats]:
        """By their numbers in the layout, and all that there are."""
        delays = stacked(self.layout.timing.delays(self.parameters))
        return delays, delays

    def _drawn(self) -> list[Floats]:
        options = self.options
        return standard_draws(self.layout.draws, self.sizes, options.seed, options.sampling)

    def on_nodes(self) -> Any:
        """`p`, with the nodes along the last axis."""
        return self.parameters

    def delay_at(self, delay: int, node: int) -> float:
        return float(self.delays[delay])

    def padded(self, population: int, units: Integers) -> Integers:
        """Their numbers, if all blocks were full."""
        length = self.shapes[population][1]
        return np.asarray(units + units // length * (-length % BLOCK_SIZE))

    def start_of(self, population: int) -> list[Any]:
        """The variables at t = 0, the carried terms, and the spread arguments.

        Each can be broadcast to the population's shape.
        """
        return self.populations[population].start(np.float64(0), self.parameters, self.draws)

    def history_times(self, readers: Integers, delay: float, dt: float) -> Floats:
        """The times of `init` that a delayed value reads at some steps. They stop at 0."""
        nudge = NUDGE if delay > 0 else 0.0
        times = np.maximum(readers * dt, -self.lead) + nudge * dt - delay + self.lead
        return np.asarray(np.minimum(times, 0.0))

    def sample(self, population: int) -> Integers:
        """The units on which the step is reviewed: evenly spaced, and those drawn furthest out."""
        return self._sample_of(population, self.draws)

    def _sample_of(self, population: int, draws: list[Floats]) -> Integers:
        units = evenly_spaced(self.node_sizes[population], BLOCK_SIZE // 2)
        for row, draw in zip(self.layout.draws, draws, strict=True):
            if row.population == population and row.law == "Lorentzian":
                bulk = units[np.abs(draw[units]) < _LORENTZIAN_BULK]
                units = bulk if bulk.size else units
        extremes = [
            pick(draw)
            for row, draw in zip(self.layout.draws, draws, strict=True)
            if row.population == population and row.law != "Lorentzian"
            for pick in (np.argmin, np.argmax)
        ]
        units = np.union1d(units, np.array(extremes[: BLOCK_SIZE // 2], dtype=np.int64))
        return units

    def average_history(self, average: int, times: Floats) -> Any:
        return self.layout.average_history(average, times, self.parameters, self.draws)

    def unit_history(self, population: int, node: int, variable: int, times: Floats) -> Any:
        return self.populations[population].start(times, self.parameters, self.draws)[variable]
