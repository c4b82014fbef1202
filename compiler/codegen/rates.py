"""Firing rates in the exact system, where a rate is a train of delta functions.

N units can take one only where it enters linearly: in a drift, or in the covariance of the noise.
There it becomes the spikes that arrive in each step. What is recorded of a rate is the count in
each recording interval, so the quantities that read one are computed after the run's steps.
"""

from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import Any, Self

from popc.compiler.codegen.modules import SetupWriter
from popc.compiler.codegen.python import Inputs
from popc.compiler.ir.atoms import ZERO, Atom, Average, Expr, PerUnit, Train
from popc.compiler.ir.network import Network
from popc.compiler.ir.nodes import Remote
from popc.compiler.ir.queries import atoms_of, is_linear, reachable
from popc.dsl.diagnostics import ModelError, Place, error
from popc.runtime.abi import Delayed, RateLayout, Statistic
from popc.runtime.abi import events as abi


class Tally(PerUnit):
    """One of the sums over the firings of an event in a step."""

    def __new__(cls, population: str, label: str, part: int) -> Self:
        name = f"({population}.{label} tally {part})"
        return cls._make(name, population=population, label=label, part=part, source="")


class Counted(Atom):
    """What the runtime works out from the tallies: a total of an event, or a part of an arrival."""

    of: Train | Average
    part: int

    def __new__(cls, of: Train | Average, part: int) -> Self:
        return cls._make(f"({of.name} part {part})", of=of, part=part)


def rates_in(*expressions: Expr) -> list[Average]:
    return [each for each in atoms_of(Average, *expressions) if each.is_rate]


def as_arriving(expression: Expr, part: int) -> Expr:
    return expression.xreplace({each: Counted(each, part) for each in rates_in(expression)})


def refuse_unfit_rates(network: Network) -> None:
    variables = [each for population in network.populations for each in population.variables]
    for each in variables:
        _refuse_within_averages([each.drift, *each.noise.values()], each.place)
        if not is_linear(each.drift, rates := rates_in(each.drift)):
            where = f"the drift of {each.symbol.label} is not linear in"
            raise _refusal(each.place, where, _culprit(each.drift, rates))
    noisy = [each for each in variables if each.noise]
    for first, second in combinations_with_replacement(noisy, 2):
        for noise in first.noise.keys() & second.noise.keys():
            product = first.noise[noise] * second.noise[noise]
            if not is_linear(product, rates := rates_in(product)):
                own = first if rates_in(first.noise[noise]) else second
                what = "square" if first is second else "product with another strength"
                where = f"the strength of {noise.label} has a {what} that is not linear in"
                raise _refusal(own.place, where, _culprit(product, rates))
    for event in (each for population in network.populations for each in population.events):
        read = reachable(event.expressions)
        for rate in rates_in(*read):
            raise _refusal(event.place, f"the event '{event.train.label}' reads", rate)
    for observable in network.observables.values():
        _refuse_within_averages([observable.value], observable.place)


def _culprit(value: Expr, rates: list[Average]) -> Average:
    return next((each for each in rates if not is_linear(value, [each])), rates[0])


def _refuse_within_averages(expressions: list[Expr], place: Place) -> None:
    for each in reachable(expressions):
        where = "an average over units holds"
        if isinstance(each, Remote):
            where = "what comes from other nodes is no plain multiple of"
        for rate in rates_in(each.body):
            raise _refusal(place, where, rate)


def _refusal(place: Place, where: str, rate: Average) -> ModelError:
    name = f"mean({rate.body.variable.name})"
    return error(
        place,
        f"{where} the rate {name}, which for N units is a train of delta functions",
        f"Pass it through a synapse, as in tau_s * ds/dt = -s + {name}, and read s.",
    )


class RateWriter:
    """Numbers a model's events and the rates that it reads, as the runtime does."""

    def __init__(self, network: Network, recorded: Mapping[Statistic, Expr]) -> None:
        self._trains = [each.train for p in network.populations for each in p.events]
        variables = [each for p in network.populations for each in p.variables]
        stepped = rates_in(*(x for each in variables for x in (each.drift, *each.noise.values())))
        self._counting = {key: value for key, value in recorded.items() if rates_in(value)}
        self._quantities = tuple(i for i, key in enumerate(recorded) if key in self._counting)
        self._rates = rates_in(*self._counting.values())
        self._averages = [x for x in atoms_of(Average, *self._counting.values()) if not x.is_rate]
        self.arrivals = list(dict.fromkeys([*stepped, *filter(self._travels, self._rates)]))
        self.tallies = [
            Average(each.population, Tally(each.population, each.label, part))
            for each in self._trains
            for part in range(abi.TALLIES)
        ]
        self.values = [
            *(Counted(each, part) for each in self._trains for part in range(abi.TOTALS)),
            *(Counted(each, part) for each in self.arrivals for part in range(abi.ARRIVAL_PARTS)),
        ]
        self.reported = [
            *(ZERO if key in self._counting else value for key, value in recorded.items()),
            *(
                Counted(x, abi.ALL_ARRIVED)
                if self._travels(x)
                else Counted(x.body, abi.ALL_FIRINGS)
                for x in self._rates
            ),
            *self._averages,
        ]

    def layout(
        self, setup: SetupWriter, parameters: Inputs, delays: list[Expr]
    ) -> RateLayout | None:
        if not self._trains:
            return None
        inputs = parameters | Inputs.of("r", "rates", self._rates, (x.name for x in self._rates))
        inputs |= Inputs.of("a", "averages", self._averages, (x.name for x in self._averages))
        said = "The quantities that read a firing rate."
        return RateLayout(
            arrivals=tuple(
                Delayed(self._trains.index(x.body), delays.index(x.delay)) for x in self.arrivals
            ),
            counts=tuple(self._trains.index(each.body) for each in self._rates),
            averages=len(self._averages),
            quantities=self._quantities,
            values=self._counted(setup, "t, p, rates, averages", said, inputs),
            nonlinear=tuple(each.name for each in self._counting if not self._is_linear(each)),
        )

    def _travels(self, rate: Average) -> bool:
        """Whether a record counts its spikes as they arrive, and not as they are fired."""
        return bool(rate.delay != 0)

    def _is_linear(self, quantity: Statistic) -> bool:
        return is_linear(self._counting[quantity], self._rates)

    def _counted(self, setup: SetupWriter, arguments: str, said: str, inputs: Inputs) -> Any:
        return setup.list_function("counted", arguments, said, inputs, [*self._counting.values()])
