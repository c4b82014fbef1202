"""What events ask of the step, and what has to be said of a run that has them."""

import math

from popc.runtime.abi.events import ALL_FIRINGS, ALL_RETURNS, TOTALS
from popc.runtime.arrays import Floats
from popc.runtime.errors import BlowUpError, warn
from popc.runtime.exact.ensemble import Ensemble
from popc.runtime.stepping.fixed_step import DivergenceError, TooCoarseError, default_every

# The step checks see neither resets nor the rhythm of spikes. So popc's own step is also this much
# shorter than the mean interval between a unit's spikes, and than the delay of a rate.
_STEPS_PER_INTERVAL, _STEPS_PER_DELAY = 200, 10
# Neither makes popc choose more steps than this.
_MOST_STEPS = 10**6
# With fewer steps for each interval, it matters that no spike arrives within its own step.
_FEWEST_STEPS_PER_INTERVAL = 20
_SAMPLES_PER_DELAY = 3


def longest_step(ensemble: Ensemble) -> float:
    """Of popc's own choice, before any run."""
    delays = (delay for _, delay in _rates_read(ensemble) if delay > 0)
    least = ensemble.options.time / _MOST_STEPS
    return max(min(delays, default=math.inf) / _STEPS_PER_DELAY, least)


def default_interval(ensemble: Ensemble, dt: float) -> float:
    """Between samples. It is short enough for the fastest rhythm that a rate's delay can set."""
    delay = min((x for _, x in _rates_read(ensemble) if x > dt), default=math.inf)
    steps = next((x for x in (10, 5, 2) if _SAMPLES_PER_DELAY * x * dt <= delay * (1 + 1e-9)), 1)
    return min(default_every(ensemble.options.time, dt), steps * dt)


def _rates_read(ensemble: Ensemble) -> list[tuple[int, float]]:
    arrivals = ensemble.layout.rates.arrivals if ensemble.layout.rates else ()
    return [(each.source, float(ensemble.delays[each.delay])) for each in arrivals]


def _firings_per_step(ensemble: Ensemble, totals: Floats, steps: int) -> list[float]:
    """For one unit, by event."""
    return [
        totals[TOTALS * number + ALL_FIRINGS] / (ensemble.sizes[each.population] * steps)
        for number, each in enumerate(ensemble.layout.events)
    ]


def refine_for_firings(ensemble: Ensemble, totals: Floats, steps: int, dt: float) -> None:
    """An event that changes nothing asks for no shorter step."""
    read = {event for event, _ in _rates_read(ensemble)}
    events = (each for kind in ensemble.populations if kind.step for each in kind.step.events)
    loads = zip(events, _firings_per_step(ensemble, totals, steps), strict=True)
    load = max((x for i, (event, x) in enumerate(loads) if event.has_jumps or i in read), default=0)
    factor = min(load * _STEPS_PER_INTERVAL, _MOST_STEPS * dt / ensemble.options.time / 2)
    if factor > 1:
        raise TooCoarseError(factor, is_settled=True)


def warn_of_events(ensemble: Ensemble, totals: Floats, steps: int, dt: float) -> None:
    layout, loads = ensemble.layout, _firings_per_step(ensemble, totals, steps)
    for event in {event for event, delay in _rates_read(ensemble) if delay < dt}:
        if loads[event] * _FEWEST_STEPS_PER_INTERVAL > 1:
            warn(
                f"{layout.events[event].train.name} fires once in {1 / loads[event]:.2g} steps, "
                "and its spikes cannot arrive within their own step, so the result may be "
                "inaccurate. Lower dt. If the rate then grows, the spikes set each other off "
                "without end: give the event a refractory time, or the coupling a delay."
            )
    for number, each in enumerate(layout.events):
        if totals[TOTALS * number + ALL_RETURNS]:
            warn(
                f"white noise takes a unit back and forth over the level of {each.train.name}, so "
                "its count depends on dt. Give the event a refractory time that lasts until the "
                "unit has left the level for good, or a reset."
            )
    for name in layout.rates.nonlinear if layout.rates else ():
        warn(
            f"{name} is not linear in a firing rate, so it depends on the recording interval, over "
            "which spikes are counted. Use many units or a long interval, or read a synapse."
        )


def endless_firing(ensemble: Ensemble, failure: DivergenceError) -> BlowUpError | None:
    """The failure in words of its own, if what has diverged is the count of an event."""
    for each in ensemble.layout.events:
        name, separator, node = failure.variable.partition(" at node ")
        if name == ensemble.layout.averages[each.first_tally]:
            return BlowUpError(
                f"the event {each.train.name}{separator}{node} fires without end at "
                f"t = {failure.time:.6g}. Its jump has to take the state away from the condition, "
                "by a distance that does not shrink to 0. Check the jump, or give the event a "
                "refractory time. If spikes set each other off, so that the rate runs away, weaken "
                "their coupling."
            )
    return None
