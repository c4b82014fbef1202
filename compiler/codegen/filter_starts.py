"""The history of a filter's stages, which is their response to the history of its body."""

from collections.abc import Callable
from dataclasses import replace

import sympy

from popc.compiler.closures.starts import over_draws
from popc.compiler.codegen.grid_forms import wrapped_start
from popc.compiler.ir.atoms import GLOBAL, TIME, ZERO, Average, Draw, Expr, Local, State
from popc.compiler.ir.delay_laws import NODE_DELAYS, Filter
from popc.compiler.ir.delay_system import DelaySystem
from popc.compiler.ir.network import Network, Observable, Population
from popc.compiler.ir.nodes import Sent
from popc.compiler.ir.queries import atoms_of, reachable, substituted, symbols_within
from popc.compiler.ir.special import (
    ComplexPower,
    GaussianIntegral,
    NormalStep,
    OverUnits,
    StageHistory,
    WrappedPulse,
)
from popc.compiler.ir.tables import TableAverage
from popc.dsl.diagnostics import error
from popc.runtime.abi import Stages, Statistic

_ONLY_IN_KERNELS = ComplexPower, GaussianIntegral, NormalStep, TableAverage, WrappedPulse


def started_as_units(network: Network) -> Network:
    """For the exact system, whose averages run over the units that were drawn."""
    return _started(network, lambda each, value: OverUnits(value), is_limit=False)


def started_as_densities(network: Network) -> Network:
    def mean(population: Population, value: Expr) -> Expr:
        draws = [each for each in atoms_of(Draw, value) if each.population == population.name]
        return over_draws(value, draws) if draws and not population.stays_as_it_is else value

    return _started(network, mean, is_limit=True)


def started_as_closure(network: Network, derive: Callable[[Network], DelaySystem]) -> DelaySystem:
    """The bodies are closed as observables, so that their history is the closure's own.

    An average that only a kernel can compute is taken over the `init` lines' distribution instead.
    """
    bodies = {
        each.states[0].label: Observable(_averaged(each), each.place) for each in network.filters
    }
    system = derive(replace(network, observables=network.observables | bodies))
    starts = {each.symbol: each.start for each in system.unknowns}
    for each in network.filters:
        history = substituted(system.resolved(system.observables[each.states[0].label]), starts)
        histories = _stage_histories(network, each, history)
        if history.has(*_ONLY_IN_KERNELS):
            variables = (
                started_as_densities(network).population(each.states[0].population).variables
            )
            histories = [x.start for x in variables if x.symbol in each.states]
        starts |= zip(_states(each), histories, strict=True)
    return replace(
        system,
        differential=tuple(replace(x, start=starts[x.symbol]) for x in system.differential),
        observables={x: y for x, y in system.observables.items() if x not in bodies},
    )


def stages_among(unknowns: list[Expr], network: Network) -> tuple[Stages, ...]:
    gains = (network.inputs.index(x.coefficients("rates")[0].name) for x in network.filters)
    variables = (tuple(map(unknowns.index, _states(each))) for each in network.filters)
    return tuple(map(Stages, variables, gains))


def _states(own: Filter) -> list[State]:
    return [State(Statistic.cumulant(each.variable)) for each in own.states]


def _averaged(own: Filter) -> Expr:
    home = own.states[0].population
    return own.body if home in (GLOBAL, NODE_DELAYS) else Average(home, own.body)


def _started(network: Network, mean: Callable[[Population, Expr], Expr], is_limit: bool) -> Network:
    if not network.filters:
        return network
    starts, spreads = dict[Expr, Expr](), dict[Expr, Expr]()
    for each in network.populations:
        is_one = is_limit and each.stays_as_it_is
        spreads |= {x.symbol: x.centre if is_one else x.value for x in each.spreads}
        for x in each.variables:
            is_wrapped = is_limit and x.is_phase and not is_one
            starts[x.symbol] = wrapped_start(x, each) if is_wrapped else x.start

    def history(value: Expr) -> Expr:
        """No spike comes before t = 0."""
        means = {
            x.now: ZERO if x.is_rate else mean(network.population(x.population), history(x.body))
            for x in atoms_of(Average, value)
        }
        return substituted(value.xreplace(spreads), starts | means)

    for own in network.filters:
        starts |= zip(own.states, _stage_histories(network, own, history(own.body)), strict=True)

    def started(each: Population) -> Population:
        hidden = {x.symbol for x in each.variables if x.symbol.variable.is_hidden}
        variables = (
            replace(x, start=starts[x.symbol]) if x.symbol in hidden else x for x in each.variables
        )
        return replace(each, variables=tuple(variables))

    return replace(network, populations=tuple(map(started, network.populations)))


def _stage_histories(network: Network, own: Filter, body: Expr) -> list[Expr]:
    if TIME not in body.free_symbols:
        return [level * body for level in own.coefficients("levels")]
    _refuse_past_on_edges(network, own)
    # A filter of a filter has a time of its own at each depth.
    then = sympy.Symbol(f"(then {network.filters.index(own)})", real=True)
    earlier, number = body.xreplace({TIME: then}), network.filters.index(own)
    return [
        StageHistory(own.handle, number, j, TIME, then, earlier) for j in range(len(own.states))
    ]


def _refuse_past_on_edges(network: Network, own: Filter) -> None:
    """That would take an integral over the whole past for each edge and each step of its delay."""
    values = [x for each in network.populations for x in each.expressions]
    for sent in (x for x in reachable(values) if isinstance(x, Sent) and x.delay != 0):
        read = (x.now for x in symbols_within(sent.body) if isinstance(x, Local))
        if not set(own.states).isdisjoint(read):
            raise error(
                own.place,
                f"a run cannot add a fixed delay on the edges to the distributed delay "
                f"{own.law.name}, where the history of what is delayed depends on t",
                "Start from a constant history, and apply the stimulus after t = 0.",
            )
