"""The statistics that the exact system records, as expressions in population averages."""

from dataclasses import replace

import sympy

from popc.compiler.closures.cumulants import MOST_EQUATIONS, equation_count, kept_cumulants
from popc.compiler.closures.fourier import MOST_MODES
from popc.compiler.ir.atoms import GLOBAL, Expr, PerUnit
from popc.compiler.ir.network import Network, Population
from popc.compiler.lowering.averages import cumulant_over, mean_over
from popc.runtime.abi import Statistic

_INDEX = "unit"
_HIGHEST_RECORDED_ORDER = 8


def recorded_statistics(network: Network, with_shape: bool) -> dict[Statistic, Expr]:
    """Every mean, variance, covariance and rate, and whatever else a population's closure keeps."""
    recorded: dict[Statistic, Expr] = {}
    for population in network.populations:
        shown = tuple(x for x in population.variables if x.law or not x.symbol.variable.is_hidden)
        population = replace(population, variables=shown)
        recorded |= _of_population(population)
        recorded |= _shape(population) if with_shape and not population.is_single else {}
    return recorded | {
        Statistic.observable(x): each.value for x, each in network.observables.items()
    }


def _of_population(population: Population) -> dict[Statistic, Expr]:
    name = population.name
    sources = [each.changed(source=_INDEX) for each in population.coordinates]
    phases = [index for index, each in enumerate(population.variables) if each.is_phase]
    spreads = enumerate(population.spreads, len(population.variables))
    heavy_tailed = {index for index, spread in spreads if spread.kind == "Lorentzian"}
    choice = population.closure
    order = 2 if choice.method == "fourier" else min(max(2, choice.order), _HIGHEST_RECORDED_ORDER)
    if equation_count(population, order) > MOST_EQUATIONS or population.is_single:
        order = 1 if name == GLOBAL else 2
    recorded = {}
    for indices in kept_cumulants(population, order):
        arguments = [sources[index] for index in indices]
        angles = [sources[index] for index in indices if index in phases]
        if heavy_tailed.intersection(indices) or (angles and len(indices) > 2):
            continue
        if angles and not population.is_single:
            value = _circular(name, angles, [each for each in arguments if each not in angles])
        elif len(indices) == 1:
            value = mean_over(name, arguments[0])
        else:
            value = sympy.S.Zero if population.is_single else cumulant_over(name, arguments)
        recorded[population.statistic(indices)] = value
    for angle in (sources[index] for index in phases):
        for multiple in range(1, _kept_modes(population) + 1):
            recorded |= _harmonics(angle, multiple)
    return recorded | {each.statistic: each.rate for each in population.events if name != GLOBAL}


def _kept_modes(population: Population) -> int:
    choice = population.closure
    has_modes = choice.method == "fourier" and not population.stays_as_it_is
    return choice.order if has_modes and choice.order <= MOST_MODES else 1


def _shape(population: Population) -> dict[Statistic, Expr]:
    """Each variable's third and fourth cumulants, or the first harmonic of a phase that its
    closure does not keep.
    """
    recorded: dict[Statistic, Expr] = {}
    for index, variable in enumerate(population.variables):
        source = variable.symbol.changed(source=_INDEX)
        if variable.is_phase:
            recorded |= _harmonics(source, _kept_modes(population) + 1)
            continue
        for order in (3, 4):
            cumulant = cumulant_over(population.name, [source] * order)
            recorded[population.statistic((index,) * order)] = cumulant
    return recorded


def _harmonics(angle: PerUnit, multiple: int) -> dict[Statistic, Expr]:
    means = (mean_over(angle.population, f(multiple * angle)) for f in (sympy.cos, sympy.sin))
    return dict(zip(Statistic.harmonics(angle.variable, multiple), means, strict=True))


def _circular(population: str, angles: list[Expr], others: list[Expr]) -> Expr:
    """The cumulant that a wrapped normal distribution with the same harmonics would have.

    With Z = E e^(iθ): the mean is arg Z, the variance is −2 ln |Z|, cov(θ, x) is
    Im E[(x − E x) e^(iθ)] / Z, and cov(θ, φ) is ln |E e^(i(θ−φ)) / (Z_θ Z_φ)|.
    """

    def harmonic(angle: Expr, weight: Expr = 1) -> tuple[Expr, Expr]:
        real, imaginary = (mean_over(population, weight * f(angle)) for f in (sympy.cos, sympy.sin))
        return real, imaginary

    def log_modulus(angle: Expr) -> Expr:
        real, imaginary = harmonic(angle)
        return sympy.log(real**2 + imaginary**2) / 2

    real, imaginary = harmonic(angles[0])
    if others:
        along, across = harmonic(angles[0], others[0] - mean_over(population, others[0]))
        return (across * real - along * imaginary) / (real**2 + imaginary**2)
    if len(angles) == 1:
        return sympy.atan2(imaginary, real, evaluate=False)
    first, second = angles
    return log_modulus(first - second) - log_modulus(first) - log_modulus(second)
