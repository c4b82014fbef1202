"""Cumulant closures: keep the joint cumulants of a unit's coordinates up to one order.

For dx_i = f_i dt + Σ G_is dW_s and B = GGᵀ, Itô's formula gives each joint cumulant the equation

    dκ(x_I)/dt = Σ_{i ∈ I} κ(f_i, x_{I−i}) + Σ_{i<j ∈ I} κ(B_ij, x_{I−i−j}).

A joint cumulant κ(h, x_J) is a derivative of E[h] under the exponential tilt e^{θ·x}, and a tilt
moves cumulants as ∂κ_J/∂θ_k = κ_{J+k}. So all follows from E[h] as a function of the cumulants.
Population averages are not random as N → ∞, and are held fixed throughout.

A common noise h dB is not averaged over: the cumulants are those of the units given its path. It
adds N_I dB, where N_I = Σ κ(h_i, x_{I−i}) as for a drift. In the Itô sense it also joins B, and
since cumulants are not linear in the density, takes ½ Σ N_A N_B away, over the splits of I into A
and B.
"""

import math
from collections import Counter
from functools import cache
from itertools import combinations, combinations_with_replacement

import sympy

from popc.compiler.closures import base
from popc.compiler.closures.gaussian import GaussianAverage
from popc.compiler.closures.moments_of_cumulants import Indices, moment, splits
from popc.compiler.closures.starts import circular_variance, standard_cumulant, start_cumulant
from popc.compiler.ir.atoms import GLOBAL, ONE, ZERO, Expr, Noise, State
from popc.compiler.ir.delay_system import FieldVariable
from popc.compiler.ir.functions import If
from popc.compiler.ir.network import Population
from popc.compiler.ir.queries import atoms_of, degree_in, has_any, outer_expansion, substituted
from popc.compiler.notation.text import in_model_terms
from popc.dsl.diagnostics import Place, error

MOST_EQUATIONS = 300
HIGHEST_ORDER = 12
HIGHEST_DEGREE = 24


def close_by_cumulants(population: Population, is_alone: bool) -> base.ClosedPopulation:
    return _CumulantClosure(population, is_alone).closed()


def kept_cumulants(population: Population, order: int) -> list[Indices]:
    """The multi-indices up to an order that hold a variable: variances before covariances."""
    coordinates = range(len(population.coordinates))
    every = (
        x for size in range(1, order + 1) for x in combinations_with_replacement(coordinates, size)
    )
    kept = (indices for indices in every if indices[0] < len(population.variables))
    return sorted(kept, key=lambda indices: (len(indices), len(set(indices))))


def equation_count(population: Population, order: int) -> int:
    everything, spreads = len(population.coordinates), len(population.spreads)
    return math.comb(everything + order, order) - math.comb(spreads + order, order)


class _CumulantClosure:
    def __init__(self, population: Population, is_alone: bool) -> None:
        self._population = population
        self._is_alone = is_alone
        self._order = population.closure.order
        self._coordinates = population.coordinates
        self._refuse_unfit()
        # A spread argument's own cumulants are stand-ins while the tilt differentiates by them.
        self._kept = kept_cumulants(population, self._order)
        self._symbols: dict[Indices, Expr] = {
            indices: State(population.statistic(indices))
            for size in range(1, self._order + 1)
            for indices in combinations_with_replacement(range(len(self._coordinates)), size)
        }
        self._indices = {symbol: indices for indices, symbol in self._symbols.items()}
        of_spreads = {x: s for x, s in self._symbols.items() if x[0] >= len(population.variables)}
        self._constants = {symbol: self._spread_cumulant(x) for x, symbol in of_spreads.items()}
        self._central_moments: dict[Indices, Expr] = {}
        self._joint = cache(self._compute_joint)

    def _refuse_unfit(self) -> None:
        population, choice = self._population, self._population.closure
        count = equation_count(population, self._order)
        if count > MOST_EQUATIONS or self._order > HIGHEST_ORDER:
            raise error(
                choice.place,
                f"cumulants({self._order}) would give {population.name} {count} equations, and "
                f"the limits are {MOST_EQUATIONS} equations and order {HIGHEST_ORDER}",
                "Choose a lower order.",
            )
        for spread in population.spreads:
            if spread.kind == "Lorentzian":
                raise error(
                    spread.place,
                    "a Lorentzian has no cumulants, so no cumulant closure can hold this spread",
                    "For phase units write closure fourier(n) if they have private noise, and "
                    "closure ott_antonsen if not. Otherwise spread the argument by Normal or "
                    "Uniform. The exact system runs as it is.",
                )

    def closed(self) -> base.ClosedPopulation:
        population = self._population
        drifts = [self._ito_drift(index) for index in range(len(population.variables))]
        for variable, drift in zip(population.variables, drifts, strict=True):
            self._checked(drift, variable.place)
        return base.ClosedPopulation(
            tuple(self._variable(indices, drifts) for indices in self._kept),
            lambda body: self._expectation(body).xreplace(self._constants),
            self._assumptions(drifts),
        )

    def _checked(self, body: Expr, place: Place) -> Expr:
        try:
            self._joint(body, ())
        except base.NoAverageError as failure:
            cause = f"{in_model_terms(failure.term)}: {failure.cause}"
            raise error(place, cause, failure.remedy) from None
        return body

    def _ito_drift(self, index: int) -> Expr:
        """factor · (f + ½ Σ_s G_s·∇G_s), the sum over the private Stratonovich noises."""
        variables = self._population.variables
        variable = variables[index]
        return variable.drift + sympy.Add(
            *(
                other.noise.get(noise, ZERO) * strength.diff(other.symbol) / (2 * other.factor)
                for noise, strength in variable.noise.items()
                if noise.stratonovich and noise in self._population.noises
                for other in variables
            )
        )

    def _diffusion(self, i: int, j: int) -> Expr:
        """B_ij times the two factors."""
        first, second = (self._population.variables[index] for index in (i, j))
        shared = [
            each for each in first.noise if each.population != GLOBAL or not each.stratonovich
        ]
        terms = (first.noise[noise] * second.noise.get(noise, ZERO) for noise in shared)
        return self._checked(sympy.Add(*terms), first.place)

    def _transport(self, velocities: list[Expr], indices: Indices, factor: Expr) -> Expr:
        """factor · Σ κ(v_i, x_{I−i}), for velocities that are still multiplied by their factors."""
        variables = self._population.variables
        terms = [
            self._scaled(count * factor / variables[i].factor, velocities[i], _without(indices, i))
            for i, count in Counter(indices).items()
            if i < len(variables)
        ]
        return sympy.Add(*terms)

    def _response(self, noise: Noise, indices: Indices, factor: Expr = ONE) -> Expr:
        """factor · N_I."""
        variables = self._population.variables
        strengths = [self._checked(x.noise.get(noise, ZERO), x.place) for x in variables]
        return self._transport(strengths, indices, factor)

    def _variable(self, indices: Indices, drifts: list[Expr]) -> FieldVariable:
        population = self._population
        variables = population.variables
        moving = [index for index in indices if index < len(variables)]
        factors = {variables[index].factor for index in moving}
        factor = factors.pop() if len(factors) == 1 else ONE
        terms = []
        for (i, j), count in Counter(combinations(moving, 2)).items():
            scale = count * factor / (variables[i].factor * variables[j].factor)
            terms.append(self._scaled(scale, self._diffusion(i, j), _without(indices, i, j)))
        diffusion = sympy.Add(*terms)
        common = dict.fromkeys(n for x in variables for n in x.noise if n.population == GLOBAL)
        for noise in (each for each in common if not each.stratonovich):
            products = (
                ways * self._response(noise, left) * self._response(noise, right)
                for ways, left, right in splits(indices)
            )
            diffusion = _tidy(diffusion - factor * sympy.Add(*products) / 2)
        strengths = {
            n: self._response(n, indices, factor).xreplace(self._constants) for n in common
        }
        first = variables[indices[0]]
        starts = [each.start for each in variables] + [each.value for each in population.spreads]
        try:
            start = start_cumulant(starts, indices, population.name)
        except base.NoAverageError as failure:
            raise error(first.place, failure.cause, failure.remedy) from None
        if first.is_phase and self._order == 2 and indices == (indices[0],) * 2:
            start = circular_variance(first.start, population.name) or start
        stem, latex = {1: ("m", "m"), 2: ("s", "s")}.get(len(indices), ("k", r"\kappa"))
        names = [self._coordinates[index].label for index in indices]
        names = names[:1] if len(names) == 2 and names[0] == names[1] else names
        return FieldVariable(
            self._symbols[indices],
            base.short_label(stem, latex, names, self._is_alone),
            factor,
            (self._transport(drifts, indices, factor) + diffusion).xreplace(self._constants),
            start,
            first.place,
            {noise: strength for noise, strength in strengths.items() if strength != 0},
            is_phase=first.is_phase and len(indices) == 1,
        )

    def _scaled(self, scale: Expr, body: Expr, others: Indices) -> Expr:
        return scale * self._joint(body, others)

    def _compute_joint(self, body: Expr, others: Indices) -> Expr:
        """κ(body, x_others)."""
        if not others:
            return self._expectation(body)
        lower = self._joint(body, others[:-1])
        present = [state for state in atoms_of(State, lower) if state in self._indices]
        raised = {
            x: (*self._indices[x], others[-1])
            for x in present
            if len(self._indices[x]) < self._order
        }
        tilted = sympy.Add(*(self._cumulant(up) * _tidy(lower.diff(x)) for x, up in raised.items()))
        return tilted if self._order <= 2 else sympy.expand_mul(tilted)

    def _cumulant(self, indices: Indices) -> Expr:
        return self._symbols.get(tuple(sorted(indices)), ZERO)

    def _spread_cumulant(self, indices: Indices) -> Expr:
        if len(set(indices)) > 1:
            return ZERO
        spread = self._population.spreads[indices[0] - len(self._population.variables)]
        if len(indices) == 1:
            return spread.centre
        return spread.width ** len(indices) * standard_cumulant(spread.kind, len(indices))

    def _expectation(self, body: Expr) -> Expr:
        """E[body], term by term, so that the user's terms stay recognisable."""
        means = {each: self._symbols[index,] for index, each in enumerate(self._coordinates)}
        if self._order == 1:
            spreads = {each.symbol: means[each.symbol] for each in self._population.spreads}
            return substituted(body.xreplace(spreads), means)
        base.refuse_own_past(body)
        if not has_any(body, self._coordinates):
            return body
        if body.is_Add:
            return sympy.Add(*map(self._expectation, body.args))
        if isinstance(body, If) and not has_any(body.args[0], self._coordinates):
            return If(body.args[0], *map(self._expectation, body.args[1:]))
        shared, own = body.as_independent(*self._coordinates, as_Add=False)
        if shared != 1:
            return shared * self._expectation(own)
        if degree_in(body, self._coordinates) == math.inf:
            if self._order == 2:
                average = GaussianAverage(
                    self._coordinates, list(means.values()), lambda *pair: self._cumulant(pair)
                )
                return average(body)
            raise base.NoAverageError(
                body,
                f"this term is not a polynomial, which cumulants({self._order}) needs",
                "closure gaussian and closure cumulants(1) take other functions, and closure "
                "fourier(n) takes the harmonics of one phase. The exact system runs as it is.",
            )
        if degree_in(body, self._coordinates) > HIGHEST_DEGREE:
            raise base.NoAverageError(
                body, f"a closure takes polynomials up to degree {HIGHEST_DEGREE}", "Lower it."
            )
        return self._taylor_average(body).xreplace(means)

    def _taylor_average(self, polynomial: Expr) -> Expr:
        """E[h] = Σ_J h^(J)(mean) μ_J / J!, with the central moments μ."""
        terms = [polynomial]
        level: dict[Indices, Expr] = {(): polynomial}
        while level:
            level = {
                (*indices, index): derivative
                for indices, value in level.items()
                for index in range(max(indices, default=0), len(self._coordinates))
                if (derivative := value.diff(self._coordinates[index])) != 0
            }
            for indices, derivative in level.items():
                central = moment(indices, self._central_cumulant, self._central_moments)
                repeats = math.prod(map(math.factorial, Counter(indices).values()))
                terms.append(central * (derivative / repeats))
        return sympy.Add(*terms)

    def _central_cumulant(self, indices: Indices) -> Expr:
        return self._cumulant(indices) if len(indices) > 1 else ZERO

    def _assumptions(self, drifts: list[Expr]) -> tuple[str, ...]:
        population, order = self._population, self._order
        kept = {
            1: "keeps the means alone, and drops all spread between units",
            2: "keeps the means, variances and covariances, and drops all higher cumulants: the "
            "units are taken to be normally distributed",
        }.get(order, f"keeps the joint cumulants up to order {order}, and drops all higher ones")
        name = "Gaussian closure" if order == 2 else f"closure cumulants({order})"
        said = [f"Population {base.NAME}: the {name} {kept}."]
        count = len(population.variables) if order > 1 else 0
        diffusions = [self._diffusion(i, j) for i in range(count) for j in range(i, count)]
        if all(degree_in(each, self._coordinates) <= 1 for each in drifts) and all(
            degree_in(each, self._coordinates) <= 2 for each in diffusions
        ):
            normal = ", and for all averages while the units are distributed normally"
            also = normal if order > 1 else ""
            said.append(
                f"The units of {base.NAME} are linear, so no dropped cumulant enters their "
                "own terms: the closure is exact for averages of polynomials up to degree "
                f"{order}{also}."
            )
        if any(noise.stratonovich for noise in population.noises):
            said.append(
                f"The Stratonovich noise of {base.NAME} is converted to Itô form, which "
                "adds the noise-induced drift."
            )
        if any(each.is_phase for each in population.variables) and order > 1:
            said.append(
                f"A phase of {base.NAME} is treated as a number on the line, wrapped around "
                "the circle only where sines and cosines are averaged."
            )
        if population.spreads:
            names = ", ".join(each.symbol.label for each in population.spreads)
            said.append(
                f"The spread of {names} keeps its own cumulants; its joint cumulants with the "
                "state evolve."
            )
        return tuple(said)


def _without(indices: Indices, *removed: int) -> Indices:
    return tuple((Counter(indices) - Counter(removed)).elements())


def _tidy(expression: Expr) -> Expr:
    """The shorter of an expression and its expansion."""
    return min(expression, outer_expansion(expression), key=sympy.count_ops)
