"""The part of the exact system's layout that a model with events adds."""

from dataclasses import dataclass
from typing import NamedTuple

from popc.runtime.abi.common import CompiledFunction, Delayed, Function

# What a step sums for each event: its firings, their shares of the step and the squares of those,
# and the times that white noise took a unit back over the level, from where it can fire again.
FIRINGS, SHARES, SQUARED_SHARES, RETURNS, TALLIES = range(5)
# The `values` of each event: its firings and returns since the run began.
ALL_FIRINGS, ALL_RETURNS, TOTALS = range(3)
# The `values` of each rate that is read. In this step, for one unit of the source: the rate of the
# spikes that arrive evenly, the weight of those that arrive at one instant, that instant as a
# share of the step, and the rate of both. Then the number of all spikes that have arrived so far.
EVEN_RATE, IMPULSE, INSTANT, WHOLE_RATE, ALL_ARRIVED, ARRIVAL_PARTS = range(6)
# What `levels` gives for each event. The distance is the level in units of its white noise, and
# the direction is the unit vector, with an entry for each source, in which that noise raises it.
HOLDS, LEVEL, DISTANCE, IS_NOISY, DIRECTION = range(5)

# A share of the step that is never reached.
NEVER = 2.0
# As a share of the step. Times closer than this are the same, whatever their rounding.
SAME_TIME = 1e-9
# So long before t = 0, a condition such as t >= 0 has not yet turned true.
AN_INSTANT = 1e-300
# The most |∂f/∂x|·h of one step, for a variable that runs away towards its threshold.
STEEPEST = 0.1
# A crossing between the ends of a step has the probability e^(−margin). From here on it has none.
SAFE_MARGIN = 9.0


class EventLayout(NamedTuple):
    label: str
    # The row with the time at which its refractory time ends, or −1 if it has none.
    clock: int
    # The row that says whether its condition held when last seen: 1, 0, or ½ before the first step.
    # It is −1 if a jump changes the level, since such an event fires whenever its condition holds.
    memory: int
    has_jumps: bool


class NoiseTerm(NamedTuple):
    variable: int
    # A private noise, or after those a common one.
    source: int
    takes_trapezoid: bool


@dataclass(frozen=True)
class StepLayout:
    """The step of one population, in a model with events.

    A sweep takes all units of a block through the step as if none fired. Its `sums` get a row of
    margins in single precision, negative for a unit that surely needs a closer look, and then the
    variables as they were. The coefficients at the step's end are `start` further on.

    The point kernels are for that closer look. They take (share of the step, one unit's rows, each
    coefficient at the start with its change in the step, out). In place of a clock, the unit has 1
    if the event is free to fire, and 0 while it is refractory.
    """

    events: tuple[EventLayout, ...]
    # Whether a unit has one event, which private noise sets off, and which leaves nothing of its
    # state. No drift is steep then. Of the path up to a firing, only its duration matters.
    is_renewed: bool
    sources: int
    noise_terms: tuple[NoiseTerm, ...]
    coefficients: int
    # The coefficients that are the time, and the share of the step at which an impulse arrives.
    # The second is −1 if no drift reads a rate.
    time: int
    instant: int
    # The second is for a step that an impulse divides, and for a unit to which the first gives the
    # margin −∞, because its refractory time ends within the step. Single nodes that take impulses
    # have only the second.
    sweep: CompiledFunction
    divided_sweep: CompiledFunction
    sums: CompiledFunction
    # Each variable's drift, each one's steepness, and the strength of each noise term.
    slopes: CompiledFunction | None
    levels: CompiledFunction | None
    # For each event and then for the impulse: the variables after it, and its refractory time.
    jumps: CompiledFunction | None


@dataclass(frozen=True)
class RateLayout:
    """Events are numbered through all populations. Their TOTALS follow the delayed averages in a
    point kernel's `values`, and the ARRIVAL_PARTS of each of the `arrivals` follow those.
    """

    # An event, and the delay with which its rate is read.
    arrivals: tuple[Delayed, ...]
    # After the quantities, a report has counts of spikes since the run began, from these events,
    # and then so many averages.
    counts: tuple[int, ...]
    averages: int
    # The quantities that read a rate, and (t, p, rates, averages) to their values.
    quantities: tuple[int, ...]
    values: Function
    # The observables among those that are not linear in the rates.
    nonlinear: tuple[str, ...]
