"""Which closures drop something that the units' equations or an average needs."""

from dataclasses import replace

from popc.compiler.closures.cumulants import (
    HIGHEST_DEGREE,
    HIGHEST_ORDER,
    MOST_EQUATIONS,
    equation_count,
)
from popc.compiler.closures.fourier import MOST_MODES
from popc.compiler.closures.noisy_nodes import is_noisy_node
from popc.compiler.closures.quadratic_units import QuadraticUnit
from popc.compiler.ir.atoms import GLOBAL, ZERO, Draw, Expr, Local
from popc.compiler.ir.network import ClosureChoice, Network, Population
from popc.compiler.ir.queries import atoms_of, degree_in, reachable, undelayed


def truncated_closures(network: Network) -> tuple[str, ...]:
    """Each once, as the model's `closure` line would name it."""
    found = (x.closure for x in network.populations if not _is_exact(x, network))
    return tuple(dict.fromkeys(map(closure_name, found)))


def higher_closures(network: Network) -> tuple[str, ...]:
    """The next to try for each population whose closure drops something, if one suits its units."""
    truncated = (each for each in network.populations if not _is_exact(each, network))
    found = {each.name: _higher(each, network) for each in truncated}
    names = {key: closure_name(choice) for key, choice in found.items() if choice}
    is_for_all = len(names) == sum(not each.stays_as_it_is for each in network.populations)
    if is_for_all and len(set(names.values())) == 1:
        return tuple(set(names.values()))
    return tuple(f"{name} for {key}" for key, name in names.items())


def _higher(population: Population, network: Network) -> ClosureChoice | None:
    choice = population.closure
    if choice.method == "lorentzian":
        return None
    if choice.method == "fourier":
        modes = min(2 * choice.order, MOST_MODES)
        return replace(choice, order=modes) if modes > choice.order else None
    # An odd order adds nothing to a symmetric distribution.
    order = choice.order + 2 - choice.order % 2
    terms = [x for each in population.variables for x in (each.drift, *each.noise.values())]
    terms += _bodies(population, network)
    is_polynomial = all(_degree(each, population) <= HIGHEST_DEGREE for each in terms)
    is_small = order <= HIGHEST_ORDER and equation_count(population, order) <= MOST_EQUATIONS
    has_phase = any(each.is_phase for each in population.variables)
    has_own_past = any(each.delay != 0 for each in atoms_of(Local, *terms))
    fits = is_polynomial and is_small and not (has_phase or has_own_past)
    return replace(choice, order=order) if fits else None


def suits_density(network: Network) -> bool:
    """Whether the Fokker–Planck equations are deterministic, smooth, and small enough to solve."""
    populations = (each for each in network.populations if each.name != GLOBAL)
    on_nodes = network.topology.populations if network.topology else ()
    return not network.common_noises and all(
        len(x.variables) <= 2 - (x.name in on_nodes) and x.noises and not is_noisy_node(x, network)
        for x in populations
    )


def closure_name(choice: ClosureChoice) -> str:
    """As the model's `closure` line would have it."""
    if choice.method not in ("cumulants", "fourier"):
        return choice.method
    is_gaussian = (choice.method, choice.order) == ("cumulants", 2)
    return "gaussian" if is_gaussian else f"{choice.method}({choice.order})"


def _is_exact(population: Population, network: Network) -> bool:
    """The cumulants of linear units obey closed equations. They fix the averages of polynomials up
    to their order, and all averages if the units are distributed normally.
    """
    choice = population.closure
    if population.stays_as_it_is or choice.method == "ott_antonsen":
        return True
    if choice.method == "lorentzian":
        return not QuadraticUnit(population).approximated
    if choice.method != "cumulants" or not _is_linear(population):
        return False
    bodies = _bodies(population, network)
    is_kept = all(_degree(body, population) <= choice.order for body in bodies)
    return is_kept or (choice.order > 1 and _stays_normal(population))


def _bodies(population: Population, network: Network) -> list[Expr]:
    """All that the model averages over the population."""
    read = [each.value for each in network.observables.values()]
    for variable in (x for each in network.populations for x in each.variables):
        read += [variable.drift, *variable.noise.values()]
    for event in (x for each in network.populations for x in each.events):
        read += event.expressions
    return [each.body for each in reachable(read) if each.population == population.name]


def _degree(expression: Expr, population: Population) -> float:
    return degree_in(undelayed(expression), population.coordinates)


def _is_linear(population: Population) -> bool:
    """Whether the drift in Itô's sense is linear, and the diffusion at most quadratic."""
    variables = population.variables
    terms = [(x, y, noise) for x in variables for y in variables for noise in x.noise]
    drifts, diffusions = [each.drift for each in variables], []
    for x, y, noise in terms:
        own, other = x.noise[noise], y.noise.get(noise, ZERO)
        if noise.population == GLOBAL:
            # It is not averaged over, so it moves the cumulants as a drift does.
            drifts.append(own)
        elif noise.stratonovich:
            drifts.append(other * own.diff(y.symbol))
        if population.closure.order > 1:
            diffusions.append(own * other)
    limits = ((drifts, 1), (diffusions, 2))
    return all(_degree(x, population) <= most for each, most in limits for x in each)


def _stays_normal(population: Population) -> bool:
    """Of linear units."""
    variables = population.variables
    starts = [each.start for each in variables] + [each.value for each in population.spreads]
    draws = [each for each in atoms_of(Draw, *starts) if each.population != GLOBAL]
    strengths = (x.noise.get(noise, ZERO) for x in variables for noise in population.noises)
    return (
        all(each.law == "Normal" for each in draws)
        and all(degree_in(each, draws) <= 1 for each in starts)
        and not any(_degree(each, population) for each in strengths)
    )
