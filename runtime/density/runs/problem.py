"""What all runs of one simulation share, whatever their grids."""

from dataclasses import dataclass, replace

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.density.equations import Equations
from popc.runtime.density.grids.walls import functions_at, generic
from popc.runtime.density.inputs import coupled
from popc.runtime.density.network.start import start_of
from popc.runtime.density.runs.edges import are_many, echoes, through_history
from popc.runtime.density.start import Start
from popc.runtime.field.runs.history import history_edges
from popc.runtime.runs.options import RunOptions
from popc.runtime.stepping.inputs import find_inputs
from popc.runtime.stepping.limits import longest_adaptive_step

# With firing rates: how often the stops are passed through the delays anew, up to so many stops.
_MORE_PASSAGES, _MOST_STOPS = 12, 200


@dataclass(frozen=True)
class Problem:
    equations: Equations
    parameters: Floats
    start: Start
    # It is negative where the units first run without their inputs.
    begin: float
    # The times at which a step has to end, of which the last is the run's.
    stops: Floats
    longest_step: float

    @staticmethod
    def of(equations: Equations, parameters: Floats, options: RunOptions) -> "Problem":
        timing, parameters, end = equations.layout.timing, coupled(parameters), options.time
        delays: Floats = np.array(timing.delays(parameters), dtype=np.float64)
        lead = float(delays.max(initial=0))
        begin = -lead if options.history == "uncoupled" else 0.0
        longest = options.dt or end / (200 if timing.is_driven else 10)
        longest = longest_adaptive_step(timing, parameters, begin, end, longest)
        drive = find_inputs(timing.drive, parameters, begin, end, is_rough=True)
        kinks = [np.array([begin, 0.0]), drive.jumps, drive.edges(longest)]
        delays = equations.all_lags(parameters) if equations.layout.nodes else delays
        if equations.layout.history_varies:
            kinks.append(begin + history_edges(timing.history, parameters, lead))
            if are_many(equations, delays):
                kinks.append(begin + through_history(kinks[-1], lead))
        stops = echoes(equations, np.concatenate(kinks), delays, begin, end)
        # A firing rate hands on a kink with little smoothing, and through the noise with none.
        for _ in range(_MORE_PASSAGES if equations.layout.firing_rates else 0):
            if stops.size < _MOST_STOPS:
                stops = echoes(equations, stops, delays, begin, end)
        # A switch at t = 0 may be located a rounding away from it, which is no step's length.
        stops = np.append(stops[(stops == 0) | (np.abs(stops) > 1e-13 * end)], end)
        start = start_of(equations, parameters, options.seed)
        return Problem(equations, parameters, start, begin, stops, longest)

    def until(self, end: float) -> "Problem":
        return replace(self, stops=np.append(self.stops[self.stops < end], end))

    @property
    def end(self) -> float:
        return float(self.stops[-1])

    @property
    def typical_rate(self) -> float:
        """A first guess, from the drift and the diffusion around the initial state."""
        rates, inputs = [], generic(self.start.inputs())
        for index, unit in enumerate(self.equations.layout.populations):
            x = self.start.typical(index)[0]
            size = 1.0 if unit.is_phase[0] else abs(x) or 1.0
            table = np.abs(functions_at(unit, inputs, [x + size * np.linspace(0.1, 0.9, 5)]))
            rates += [np.nanmedian(table[0]) / size, np.nanmedian(table[1]) / size**2]
        return float(np.nanmax(rates)) or 1.0

    @property
    def dimension(self) -> int:
        return self.equations.layout.dimension
