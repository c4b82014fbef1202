"""The layout of the exact system."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

from popc.runtime.abi.common import CompiledFunction, Delayed, DrawLayout, Function, Timing
from popc.runtime.abi.events import TALLIES, RateLayout, StepLayout
from popc.runtime.abi.exact_nodes import RowLayout
from popc.runtime.abi.statistics import Statistic, Variable

# The entries of a block kernel's `weights`. The values of the common noises follow them.
DRIFT, NOISE, KEPT_DRIFT, KEPT_TRAPEZOID, KEPT_NOISE, LATE_DRIFT, COMMON_NOISES = range(7)


class Pass(NamedTuple):
    """A loop over one population's units, which sums some consecutive population averages."""

    kernel: CompiledFunction
    first_coefficient: int
    first_average: int
    averages: int


@dataclass(frozen=True)
class PopulationLayout:
    name: str
    variables: tuple[Variable, ...]
    spreads: tuple[Variable, ...]
    # What is stored beside the variables, such as a phase's cosine or a refractory clock.
    carried: int
    private_noises: int
    is_noisy: bool
    noise_varies: bool
    corrector_needs_noise: bool
    # The values that each unit reads from its own past.
    delayed: tuple[Delayed, ...]
    euler: Pass
    predict: Pass
    correct: Pass | None
    # Both halves in one loop, unless the units read their own past. The coefficients at the step's
    # end are `start` further on.
    heun: Pass | None
    # (t, p, draws): the variables for t ≤ 0, the carried terms, and the spread arguments.
    start: Function
    # In a model with events this takes the steps, and `euler` and `predict` serve the step checks.
    step: StepLayout | None
    # Whether each unit is a node of a network. Its coefficients and its sums are then rows.
    is_of_nodes: bool

    @property
    def moving_rows(self) -> int:
        return len(self.variables) + self.carried

    @property
    def rows(self) -> int:
        """Of a block: the moving ones, their predictions, the spreads and the delayed values."""
        return 2 * self.moving_rows + len(self.spreads) + len(self.delayed)


class MeanPhase(NamedTuple):
    """A recorded angle, which has to be unwrapped in time."""

    quantity: int
    population: int
    variable: int
    # The phase's arithmetic mean, among the population averages.
    average: int


class EventPlace(NamedTuple):
    train: Variable
    population: int
    # Where its tallies begin among the population averages.
    first_tally: int


@dataclass(frozen=True)
class ExactLayout:
    """A point kernel's `values` are the present population averages, then the delayed ones."""

    populations: tuple[PopulationLayout, ...]
    # What a message calls each average. The first `stepped_averages` are summed at every step, and
    # the others only for a sample.
    averages: tuple[str, ...]
    stepped_averages: int
    delayed: tuple[Delayed, ...]
    # The `values` on which the coefficients of a step depend.
    read_in_steps: tuple[int, ...]
    # The sums that read other averages, by level and then by population.
    stepped_passes: tuple[tuple[Pass | None, ...], ...]
    recorded_passes: tuple[tuple[Pass | None, ...], ...]
    # The coefficients that all units share in a step; and the quantities, followed by the
    # coefficients of the recorded sums. Neither writes more than `shared` numbers.
    prepare: CompiledFunction
    report: CompiledFunction
    shared: int
    quantities: tuple[Statistic, ...]
    phases: tuple[Variable, ...]
    mean_phases: tuple[MeanPhase, ...]
    common_noises: int
    # Whether the strength of a Stratonovich noise depends on the state.
    is_stratonovich: bool
    draws: tuple[DrawLayout, ...]
    timing: Timing
    # (p): the number of units in each population.
    sizes: Function
    # (index, t, p, draws): a population average for t ≤ 0.
    average_history: Callable[..., Any]
    # None in a model without events.
    rates: RateLayout | None
    # On a network, `prepare` and `report` are kernels of formulas, and nothing is `delayed`.
    network: RowLayout | None = None

    @property
    def reported(self) -> int:
        """How many numbers a record takes from the report."""
        return len(self.quantities) + (
            len(self.rates.counts) + self.rates.averages if self.rates else 0
        )

    @property
    def events(self) -> list[EventPlace]:
        return [
            EventPlace(Variable(kind.name, each.label), index, kind.euler.first_average + tally)
            for index, kind in enumerate(self.populations)
            for tally, each in zip(count(0, TALLIES), kind.step.events if kind.step else ())
        ]
