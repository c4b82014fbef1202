"""A mean field in units that make its unknowns of order one, as the analyses need it.

Each variable has one unit: the natural one of the equations, or its size at the equilibria if that
is larger. A cumulant's unit is the product of those of its variables, and an angle keeps its own.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from popc.runtime.abi import Kind, Statistic, Variable
from popc.runtime.arrays import Floats
from popc.runtime.equilibria.search import find_equilibria
from popc.runtime.equilibria.system import carried_by_turns
from popc.runtime.errors import ArgumentError, collecting_warnings
from popc.runtime.field.steady.conserved import warn_of_totals, with_totals_fixed
from popc.runtime.field.steady.dimensions import natural_units
from popc.runtime.field.steady.network_graph import NetworkGraph
from popc.runtime.field.steady.starts import initial_state
from popc.runtime.field.steady.system import SteadyField, Units
from popc.runtime.field.workload import check_analysis

# Units are powers of this, so scaling rounds nothing, and leaves a model of order one as it is.
_BASE = 16.0
# Of a network. Newton's method and the continuation hold full matrices.
_MOST_UNKNOWNS = 3000


@np.errstate(all="ignore")
def prepared(
    field: SteadyField, samples: Floats, fixes_totals: bool = True, searches: int = 1
) -> SteadyField:
    """In its own units, and with conserved totals fixed. `samples` are rows of parameters from
    across the range that will be analysed, the most typical first. The analysis is as
    much work as so many `searches` for equilibria.
    """
    if field.network:
        field = _on_constant_states(field)
    variables = _variables(field.unknowns, field.code.main.phases)
    powers = _powers(field.unknowns, variables)
    graph, start = field.graph, initial_state(field, samples[0])
    own, has_law = (powers, start), field.delay_variables.has_law
    if isinstance(graph, NetworkGraph):
        own = graph.one_of_each(powers), graph.one_of_each(start)
        has_law = graph.one_of_each(1.0 * has_law) > 0
    sizes, rate = natural_units(graph, own[0], samples[0], own[1], has_law)

    def in_units(sizes: Floats, rate: float) -> SteadyField:
        scaled = SteadyField(field.code, _units(field, variables, sizes, rate, samples[0]))
        if field.layout.has_nested_quadrature:
            check_analysis(scaled, field.layout, samples, searches)
        scaled = with_totals_fixed(scaled, samples) if fixes_totals else scaled
        if scaled.phases and scaled.delay_variables:
            completed = partial(scaled.with_bodies, parameters=samples[0])
            scaled.carried = carried_by_turns(scaled.phases, start / scaled.units, completed)
        return scaled

    system = in_units(sizes, rate)
    if not (field.is_costly or field.layout.driven):
        first, system.visits = system, None if len(samples) > 1 else {}
        with collecting_warnings():
            found = [(x, p) for p in samples for x in find_equilibria(system, p).physical]
        if found:
            states = np.array([each.state for each, _ in found]) * system.units
            rates = [system.fastest_rate(each.state, p) for each, p in found]
            typical = float(np.median(rates))
            sizes = np.maximum(sizes, _typical_sizes(states, powers))
            system = in_units(sizes, typical if 1e-9 * rate < typical < np.inf else rate)
        is_same = np.array_equal(first.units, system.units)
        if is_same and not (first.conserved_totals or system.conserved_totals):
            system.visits = first.visits
    warn_of_totals(system)
    return system


def _on_constant_states(field: SteadyField) -> SteadyField:
    if field.size > _MOST_UNKNOWNS:
        assert field.code.nodes
        raise ArgumentError(
            f"with {field.code.nodes.count} nodes this mean field has {field.size} equations, and "
            f"an analysis takes up to {_MOST_UNKNOWNS}. Take fewer nodes or a lower closure, or "
            "simulate it."
        )
    return SteadyField(field.code._replace(is_steady=True))


def _is_cumulant(statistic: Statistic) -> bool:
    return statistic.kind not in (Kind.COSINE, Kind.SINE, Kind.OBSERVABLE)


def _variables(statistics: Sequence[Statistic], phases: Sequence[Variable]) -> list[Variable]:
    """Those with a unit to choose."""
    found = (x for each in statistics if _is_cumulant(each) for x in each.at(None).variables)
    return [each for each in dict.fromkeys(found) if each not in phases]


def _powers(statistics: Sequence[Statistic], variables: list[Variable]) -> Floats:
    """How often each statistic holds each variable."""
    plain = (each.at(None) for each in statistics)
    rows = [[x.variables.count(each) * _is_cumulant(x) for each in variables] for x in plain]
    return np.array(rows, dtype=np.float64).reshape(len(statistics), len(variables))


def _typical_sizes(states: Floats, powers: Floats) -> Floats:
    """Of each variable, from its mean and its variance."""
    orders = powers.sum(axis=1, keepdims=True)
    is_own = (powers == orders) & (orders > 0) & (orders <= 2)
    # The lower median of the values that are not 0.
    ranks = (len(states) - 1 + (states == 0).sum(axis=0)) // 2
    values = np.take_along_axis(np.sort(np.abs(states), axis=0), ranks[None], axis=0).T
    return np.asarray(np.where(is_own, values ** (1 / orders), 0).max(axis=0))


def _units(
    field: SteadyField, variables: list[Variable], sizes: Floats, rate: float, parameters: Floats
) -> Units:
    exponents = np.round(np.log(sizes) / np.log(_BASE))
    of_unknowns = _BASE ** (_powers(field.unknowns, variables) @ exponents)
    # What is no unknown is as large as it gets where all unknowns are of their own size.
    values = np.abs(field.unscaled.report(0.7 * of_unknowns[field.unscaled.sources], parameters))
    values = np.nan_to_num(values, posinf=0)
    listed = _variables([*field.unknowns, *field.quantities], field.code.main.phases)
    powers = _powers(field.quantities, listed)
    own = np.append(_BASE**exponents, _typical_sizes(values[None], powers)[len(variables) :])
    is_observable = [each.kind is Kind.OBSERVABLE for each in field.quantities]
    of_quantities = np.where(is_observable, values, (np.where(own > 0, own, 1) ** powers).prod(1))
    return Units(of_unknowns, np.where(of_quantities > 0, of_quantities, 1.0), rate)
