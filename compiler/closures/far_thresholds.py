"""The same units with their threshold and reset moved out, as closure lorentzian has them."""

from dataclasses import replace

from popc.compiler.closures.quadratic_units import QuadraticUnit
from popc.compiler.ir.atoms import ZERO
from popc.compiler.ir.functions import CONDITIONS, Absolute, Maximum
from popc.compiler.ir.network import Jump, Network, Population
from popc.runtime.abi import FURTHER_OUT


def is_lorentzian(population: Population) -> bool:
    return population.closure.method == "lorentzian" and not population.stays_as_it_is


def with_far_thresholds(network: Network) -> Network:
    populations = (_moved_out(x) if is_lorentzian(x) else x for x in network.populations)
    return replace(network, populations=tuple(populations))


def _moved_out(population: Population) -> Population:
    """To equal distances from the vertex, which the mean of v needs."""
    unit = QuadraticUnit(population)
    vertex, threshold, reset = unit.typical_bounds()
    reach = FURTHER_OUT * Maximum(Absolute(threshold - vertex), Absolute(reset - vertex))
    others = (each for each in unit.event.jumps if each.variable != unit.v)
    moved = replace(
        unit.event,
        condition=CONDITIONS[">="](unit.direction * (unit.v - vertex), reach),
        jumps=(Jump(unit.v, vertex - unit.direction * reach, is_reset=True), *others),
        refractory=ZERO,
    )
    events = tuple(moved if each is unit.event else each for each in population.events)
    return replace(population, events=events)
