"""A closure's equations, with what the linear-noise approximation needs added to them.

The averages over N units obey the closure's equations plus the average of the units' own noises,
whose covariance Itô's formula gives. The expectations in that covariance become observables here.

An average that the kept statistics do not hold also deviates from the closure's value for it. Such
a deviation is one more unknown, which rests at 0, and which the runtime drives with the spectrum
that free units give it. So it passes through all delays, sums and observables as the average does.
"""

import math
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import sympy

from popc.compiler.closures.close import close
from popc.compiler.closures.cumulants import kept_cumulants
from popc.compiler.closures.gaussian import linear_arguments
from popc.compiler.closures.moments_of_cumulants import Indices
from popc.compiler.closures.phases import OnePhase
from popc.compiler.closures.starts import standard_cumulant
from popc.compiler.closures.truncation import closure_name
from popc.compiler.ir.atoms import GLOBAL, ONE, ZERO, Average, Expr, Label, State
from popc.compiler.ir.delay_system import DelaySystem, FieldVariable
from popc.compiler.ir.network import Network, Observable, Population
from popc.compiler.ir.queries import atoms_of, degree_in, has_any, reachable
from popc.compiler.notation.text import in_model_terms
from popc.dsl.diagnostics import Place, error
from popc.runtime.abi import (
    CumulantNoise,
    Diffusion,
    ModeNoise,
    SampledAverage,
    Statistic,
    Variable,
)

_SIMULATE = "A run of the exact system shows their spectrum, with --kind spectrum."


class NoisyClosure(NamedTuple):
    system: DelaySystem
    # With the observables of that system.
    network: Network
    sources: tuple[CumulantNoise | ModeNoise | None, ...]
    observers: tuple[tuple[str, Statistic], ...]
    probe: Statistic
    unsampled: tuple[str, ...]


def stated_populations(network: Network) -> list[Population]:
    """Without the global variables, and without any that only holds delay variables."""
    named = (each for each in network.populations if each.name != GLOBAL)
    return [each for each in named if not each.variables[0].law]


def refuse_unfit_noise(network: Network, has_grid: bool) -> None:
    """Units that keep moving with no noise of their own never forget how they started."""
    populations = stated_populations(network)
    for each in (x for x in populations if not x.stays_as_it_is):
        first, is_phase = each.variables[0], each.variables[0].is_phase
        if not each.noises and (has_grid or each.closure.method != "cumulants"):
            who = "the density system" if has_grid else f"closure {closure_name(each.closure)}"
            fitting = "closure fourier(n)" if is_phase else "--system density"
            raise error(
                first.place if has_grid else each.closure.place,
                f"the units of {each.name} have no noise of their own. N of them do fluctuate, but "
                f"in a way that depends on how they start, which {who} cannot tell",
                f"Give them some private noise, and use {fitting}. {_SIMULATE}",
            )
        lorentzian = [x for x in each.spreads if x.kind == "Lorentzian"]
        if is_phase and len(lorentzian) > 1:
            raise error(
                lorentzian[1].place,
                f"the fluctuations of a phase take one Lorentzian spread, and {each.name} has more",
                "The sum of two Lorentzians is one whose half-width is the sum of theirs.",
            )
    if not any(each.noises for each in populations):
        common = ", and common noise is no effect of finite N" * bool(network.common_noises)
        raise error(
            network.populations[0].variables[0].place,
            f"no unit has noise of its own{common}, so there are no fluctuations to predict",
            "Declare a noise inside a unit. A population of size 1 makes a single noisy system.",
        )


def with_noise(network: Network, closed: Network) -> NoisyClosure:
    """`closed` is the network as the closures take it, which may lack the noise of single nodes."""
    return _Builder(network, closed).built()


class _Builder:
    def __init__(self, network: Network, closed: Network) -> None:
        self._network, self._closed = network, closed
        self._values: dict[str, Observable] = {}
        self._unknowns: list[FieldVariable] = []
        # What is added to the closure's value of an average, and to a State within such a value.
        self._deviations: dict[Expr, Expr] = {}
        self._unsampled: list[str] = []
        self._place = network.populations[0].variables[0].place
        self._probe = self._unknown(GLOBAL)
        read = [x for each in closed.populations for x in each.expressions]
        read += [each.value for each in closed.observables.values()]
        self._averages = list(dict.fromkeys(each.now for each in reachable(read)))

    def built(self) -> NoisyClosure:
        network, topology = self._closed, self._closed.topology
        sources = tuple(map(self._source, stated_populations(self._network)))
        every = replace(network, observables=network.observables | self._values)
        system, observers = close(every, deviated=self._deviated), []
        for name, each in network.observables.items():
            is_by_node = topology and topology.varies_by_node(each.value)
            owner = topology.populations[0] if topology and is_by_node else GLOBAL
            observers.append((name, self._unknown(owner, system.observables[name]).statistic))
        system = replace(
            system,
            differential=(*system.differential, *self._unknowns),
            names=(*system.names, *(each.name for each in self._unknowns)),
            observables={name: system.observables[name] for name in self._values},
        )
        found = sources, tuple(observers), self._probe.statistic, tuple(self._unsampled)
        return NoisyClosure(system, replace(network, observables=self._values), *found)

    def _deviated(self, average: Average, value: Expr) -> Expr:
        known = self._deviations
        moved = {x: x + known[x] for x in atoms_of(State, value) if x in known}
        return value.xreplace(moved) + known.get(average.now, ZERO)

    def _unknown(self, population: str, target: Expr = ZERO) -> State:
        """One more, at each node if the population is."""
        name = f"(extra {len(self._unknowns)})"
        state = State(Statistic.cumulant(Variable(population, name)))
        equation = ONE, target - state, ZERO, self._place
        self._unknowns.append(FieldVariable(state, Label(name, name), *equation))
        return state

    def _value(self, expression: Expr, place: Place) -> str:
        name = f"(value {len(self._values)})"
        self._values[name] = Observable(expression, place)
        return name

    def _source(self, population: Population) -> CumulantNoise | ModeNoise | None:
        if not population.noises:
            return None
        if self._closed.population(population.name).is_silenced:
            return self._of_cumulants(population, 1)
        if population.closure.method == "fourier":
            return self._of_modes(population)
        return self._of_cumulants(population, population.closure.order)

    def _of_modes(self, population: Population) -> ModeNoise:
        phase = OnePhase(population, closure_name(population.closure), _SIMULATE)
        place, count = phase.variable.place, population.closure.order
        harmonics = (Statistic.harmonics(phase.theta.variable, k + 1) for k in range(count))
        kept = tuple(x for pair in harmonics for x in pair)

        def listed(body: Expr) -> tuple[tuple[int, str, str], ...]:
            with phase.placing_failures():
                pairs = phase.series(body).items()
            return tuple((n, self._value(b, place), self._value(c, place)) for n, (b, c) in pairs)

        diffusion, drift = listed(_diffusion(population, 0, 0)), _drift(population, 0)
        spread = next((x for x in population.spreads if has_any(drift, [x.symbol])), None)
        if spread is None:
            return ModeNoise(kept, diffusion)
        deviations = [self._unknown(population.name) for _ in kept]
        self._deviations |= zip(map(State, kept), deviations, strict=True)
        central = listed(drift.xreplace({spread.symbol: spread.centre}))
        slope = listed(spread.width * drift.diff(spread.symbol))
        return ModeNoise(kept, diffusion, tuple(x.statistic for x in deviations), central, slope)

    def _of_cumulants(self, population: Population, order: int) -> CumulantNoise:
        unit, place = _Unit(population), population.variables[0].place
        kept = kept_cumulants(population, order)
        pairs = combinations_with_replacement(range(len(population.variables)), 2)
        averages = self._sampled(unit, order)
        drifts = [_drift(population, i) for i in range(len(population.variables)) if averages]
        return CumulantNoise(
            kept=tuple((unit.powers(x), population.statistic(x)) for x in kept),
            cumulants=tuple(
                (unit.powers(x), self._value(unit.cumulant(x), place))
                for x in unit.monomials(order)
                if len(x) > 1
            ),
            diffusion=tuple(filter(None, (self._entry(unit, order, *x) for x in pairs))),
            averages=averages,
            drift=tuple(
                tuple(self._value(unit.mean(x * y), place) for y in unit.centred) for x in drifts
            ),
        )

    def _entry(self, unit: "_Unit", order: int, i: int, j: int) -> Diffusion | None:
        entry, place = _diffusion(unit.population, i, j), unit.population.variables[i].place
        if entry == 0:
            return None
        degree = degree_in(entry, unit.coordinates)
        is_polynomial = order > 1 and degree < math.inf
        terms = []
        for indices in unit.monomials(int(degree) if is_polynomial else 2 * order - 2):
            if is_polynomial:
                slope = entry.diff(*(unit.coordinates[k] for k in indices)) if indices else entry
                repeats = math.prod(map(math.factorial, unit.powers(indices)))
                value = slope.xreplace(unit.means) / repeats
            else:
                value = unit.mean(entry * sympy.Mul(*(unit.centred[k] for k in indices)))
            if value != 0:
                terms.append((unit.powers(indices), self._value(value, place)))
        return Diffusion(i, j, is_polynomial, tuple(terms))

    def _sampled(self, unit: "_Unit", order: int) -> tuple[SampledAverage, ...]:
        """A closure of the first order drops all spread, and so has no such average."""
        population, found = unit.population, []
        place = population.variables[0].place
        for average in (x for x in self._averages if x.population == population.name):
            if order == 1 or degree_in(average.body, unit.coordinates) <= order:
                continue
            if order > 2 or not (weights := unit.direction(average.body)):
                self._unsampled.append(f"{in_model_terms(average.body)} over {population.name}")
                continue
            body = average.body.xreplace(unit.moved(weights, self._probe))
            self._deviations[average] = deviation = self._unknown(population.name)
            named = tuple(self._value(each, place) for each in weights)
            found.append(SampledAverage(deviation.statistic, named, self._value(body, place)))
        return tuple(found)


class _Unit:
    """The coordinates of a population under a cumulant closure."""

    def __init__(self, population: Population) -> None:
        self.population, self.coordinates = population, population.coordinates
        self.means = {x: self.cumulant((i,)) for i, x in enumerate(self.coordinates)}
        self.centred = [x - mean for x, mean in self.means.items()]

    def monomials(self, degree: int) -> list[Indices]:
        every, sizes = range(len(self.coordinates)), range(degree + 1)
        return [x for size in sizes for x in combinations_with_replacement(every, size)]

    def powers(self, indices: Indices) -> tuple[int, ...]:
        return tuple(map(indices.count, range(len(self.coordinates))))

    def cumulant(self, indices: Indices) -> Expr:
        count = len(self.population.variables)
        if indices[0] < count:
            return State(self.population.statistic(indices))
        spread = self.population.spreads[indices[0] - count]
        if len(indices) == 1:
            return spread.centre
        own = spread.width ** len(indices) * standard_cumulant(spread.kind, len(indices))
        return own if len(set(indices)) == 1 else ZERO

    def mean(self, body: Expr) -> Expr:
        return Average(self.population.name, body)

    def direction(self, body: Expr) -> list[Expr] | None:
        """w, if the body reads the coordinates only through w·x."""
        forms = linear_arguments(body, self.coordinates)
        slopes = sympy.Matrix([[form.diff(x) for x in self.coordinates] for form in forms])
        if slopes.rank(simplify=sympy.cancel) > 1:
            return None
        weights = list(slopes.row(0))
        is_single = sum(each != 0 for each in weights) == 1
        return [ONE if each != 0 else ZERO for each in weights] if is_single else weights

    def moved(self, weights: list[Expr], deviations: Expr) -> dict[Expr, Expr]:
        """A state in which w·x lies so many standard deviations from its mean."""
        pairs = [(i, j, x * y) for i, x in enumerate(weights) for j, y in enumerate(weights)]
        variance = sympy.Add(*(x * self.cumulant((min(i, j), max(i, j))) for i, j, x in pairs))
        step = deviations * sympy.sqrt(variance) / sympy.Add(*(each**2 for each in weights))
        return {x: m + w * step for (x, m), w in zip(self.means.items(), weights, strict=True)}


def _strengths(population: Population, index: int) -> list[Expr]:
    variable = population.variables[index]
    return [variable.noise.get(each, ZERO) / variable.factor for each in population.noises]


def _diffusion(population: Population, i: int, j: int) -> Expr:
    return sympy.Add(*map(sympy.Mul, _strengths(population, i), _strengths(population, j)))


def _drift(population: Population, index: int) -> Expr:
    """In Itô's sense."""
    variable, own = population.variables[index], _strengths(population, index)
    induced = (
        other * strength.diff(x.symbol) / 2
        for j, x in enumerate(population.variables)
        for noise, strength, other in zip(
            population.noises, own, _strengths(population, j), strict=True
        )
        if noise.stratonovich
    )
    return variable.drift / variable.factor + sympy.Add(*induced)
