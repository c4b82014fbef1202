"""The reduction of quadratic integrate-and-fire units to their firing rate and mean voltage.

Let τ v′ = a v² + b v + c + k η, where v fires at +∞ and returns from −∞. For each η, a Lorentzian
density of v with the centre m and the half-width x stays one, and W = m + ix obeys the unit's own
equation. The flux through infinity is the firing rate r = a x/(π τ). W is analytic in η on the side
where kη has a positive imaginary part, so a Lorentzian spread of half-width Δ is integrated out by
the pole η̄ + iΔ sign k. That leaves

    τ r′ = a |k| Δ/(π τ) + (2 a m + b) r,
    τ m′ = a m² + b m + c + k η̄ − (π τ r)²/a

(Montbrió, Pazó and Roxin 2015, Phys. Rev. X 5, 021028). A further variable w with a linear equation
is replaced by its mean, whose rate gains r times the jump that a spike gives w.
"""

import sympy

from popc.compiler.closures import base
from popc.compiler.closures.base import ONLY_EXACT
from popc.compiler.closures.quadratic_units import QuadraticUnit
from popc.compiler.closures.starts import start_cumulant
from popc.compiler.ir.atoms import GLOBAL, ONE, TIME, ZERO, Average, Draw, Expr, State
from popc.compiler.ir.delay_system import FieldVariable
from popc.compiler.ir.functions import CONDITIONS, Absolute, If
from popc.compiler.ir.network import Population, Requirement, UnitVariable
from popc.compiler.ir.queries import atoms_of, degree_in, has_any, is_constant
from popc.dsl.diagnostics import error
from popc.runtime.abi import Statistic

# The upper quartile of each standard draw. A Lorentzian's is its half-width.
_QUARTILES = {
    "Lorentzian": ONE,
    "Normal": sympy.Rational("0.6744897501960817"),
    "Uniform": sympy.S.Half,
}


def close_by_lorentzian(population: Population, is_alone: bool) -> base.ClosedPopulation:
    return _Lorentzian(population, is_alone).closed()


class _Lorentzian:
    def __init__(self, population: Population, is_alone: bool) -> None:
        self._population, self._is_alone = population, is_alone
        self._unit = unit = QuadraticUnit(population)
        self._rate = State(unit.event.statistic)
        self._means = {
            each.symbol: State(Statistic.cumulant(each.symbol.variable))
            for each in population.variables
        }
        self._spreads = [x for x in population.spreads if has_any(unit.c, [x.symbol])]
        self._kept_signs: list[tuple[str, Expr]] = []

    def closed(self) -> base.ClosedPopulation:
        unit, voltage = self._unit, self._unit.variable
        r, m, tau = self._rate, self._means[unit.v], voltage.factor
        # A unit that fires on its way down is the mirror image of one that fires on its way up.
        steepness = unit.direction * unit.a
        growth = steepness * self._broadening() / (sympy.pi * tau)
        growth += 2 * unit.a * m * r + r * self._at_means(unit.b)
        centre, half_width, draws = self._start()
        start = steepness * half_width / (sympy.pi * tau)
        # The units are at rest until t = 0, so a delayed rate reads no spikes before then.
        start = If(CONDITIONS[">="](TIME, ZERO), start, ZERO)
        label = base.short_label("r", "r", [], self._is_alone)
        variables = (
            FieldVariable(r, label, tau, growth, start, voltage.place),
            self._mean_of(voltage, -((sympy.pi * tau * r) ** 2) / unit.a, centre),
            *map(self._further, unit.further),
        )
        is_lorentzian = all(each.law == "Lorentzian" for each in draws)
        # Identical units that start together stay so, and reach infinity all at once.
        misfit = ZERO if draws and is_lorentzian else ONE
        for spread in self._spreads:
            misfit = If(CONDITIONS["=="](spread.width, ZERO), misfit, ZERO)
        return base.ClosedPopulation(
            variables,
            self._expectation,
            self._assumptions(variables, is_lorentzian),
            requirements=self._requirements(),
            kept_signs=tuple(self._kept_signs),
            start_misfits=((base.NAME, misfit),),
            # It is the half-width that is continuous in time, and r is a/(π τ) times that.
            steady_parameters=tuple(
                sorted(x.name for x in sympy.cancel(unit.a / tau).free_symbols)
            ),
        )

    def _at_means(self, value: Expr) -> Expr:
        return value.xreplace(self._means | {each.symbol: each.centre for each in self._spreads})

    def _expectation(self, body: Expr) -> Expr:
        self._unit.refuse_unfit_average(body)
        return self._at_means(body)

    def _mean_of(self, variable: UnitVariable, added: Expr, start: Expr) -> FieldVariable:
        return FieldVariable(
            self._means[variable.symbol],
            base.short_label("m", "m", [variable.symbol.label], self._is_alone),
            variable.factor,
            self._at_means(variable.drift) + added,
            start,
            variable.place,
            {noise: self._at_means(strength) for noise, strength in variable.noise.items()},
        )

    def _further(self, variable: UnitVariable) -> FieldVariable:
        own = (x for x in self._unit.event.jumps if x.variable == variable.symbol)
        jump = self._at_means(sympy.Add(*(each.value - each.variable for each in own)))
        try:
            start = start_cumulant([variable.start], (0,), self._population.name)
        except base.NoAverageError as failure:
            raise error(variable.place, failure.cause, failure.remedy) from None
        return self._mean_of(variable, variable.factor * jump * self._rate, start)

    def _broadening(self) -> Expr:
        """Σ |k| Δ over the spread arguments."""
        total = ZERO
        for spread in self._spreads:
            coefficient = self._at_means(self._unit.c.diff(spread.symbol))
            factors = sympy.Mul.make_args(sympy.factor_terms(coefficient))
            known = sympy.Mul(*filter(self._is_never_negative, factors))
            number, others = sympy.Mul(
                *(each for each in factors if not self._is_never_negative(each))
            ).as_coeff_Mul()
            if not is_constant(others):
                self._kept_signs.append((f"{base.NAME}.{spread.symbol.label}", others))
            total += spread.width * known * abs(number) * Absolute(others)
        return total

    def _is_never_negative(self, factor: Expr) -> bool:
        is_rate = isinstance(factor, Average) and factor.is_rate
        return is_rate or bool(factor.as_base_exp()[0] == self._unit.variable.factor)

    def _start(self) -> tuple[Expr, Expr, list[Draw]]:
        """The median of v, half the distance between its quartiles, and the draws in it."""
        voltage = self._unit.variable
        draws = [each for each in atoms_of(Draw, voltage.start) if each.population != GLOBAL]
        if len(draws) > 1 or degree_in(voltage.start, draws) > 1:
            raise error(
                voltage.place,
                f"closure lorentzian cannot tell the width of this initial {voltage.symbol.label}",
                f"Give it one value or one draw, such as Lorentzian(-1, 0.5). {ONLY_EXACT}",
            )
        widths = (_QUARTILES[each.law] * Absolute(voltage.start.diff(each)) for each in draws)
        return voltage.start.xreplace(dict.fromkeys(draws, ZERO)), sympy.Add(*widths), draws

    def _requirements(self) -> tuple[Requirement, ...]:
        unit, voltage = self._unit, self._unit.variable
        v, sign = unit.v.label, "" if unit.direction > 0 else "minus "
        needs = [
            (voltage.factor, f"for closure lorentzian, the factor of d{v}/dt"),
            (unit.direction * unit.a, f"for closure lorentzian, {sign}the factor of {v}^2"),
        ]
        found = [Requirement(value, "positive", voltage.place, what) for value, what in needs]
        return (*found, *self._of_refractory_time())

    def _of_refractory_time(self) -> list[Requirement]:
        """Far from the vertex of the parabola, τ v′ = a v², and v takes τ/(a |v|) to infinity.

        A refractory time of up to twice that of the way there and back is no worse than none.
        """
        unit, event = self._unit, self._unit.event
        if event.refractory == 0:
            return []
        vertex, threshold, reset = unit.typical_bounds()
        distances = (unit.direction * each for each in (threshold - vertex, vertex - reset))
        inverses = (If(CONDITIONS[">"](x, ZERO), 1 / x, ZERO) for x in distances if x != 0)
        beyond = unit.variable.factor / (unit.direction * unit.a) * sympy.Add(*inverses)
        what = (
            "closure lorentzian has no refractory time. It takes one only in place of the time "
            "that a unit would spend beyond threshold and reset, so twice that time less the "
            "refractory time"
        )
        margin = 2 * beyond - unit.typical(event.refractory)
        return [Requirement(margin, "nonnegative", event.place, what)]

    def _assumptions(
        self, variables: tuple[FieldVariable, ...], starts_as_lorentzian: bool
    ) -> tuple[str, ...]:
        unit = self._unit
        v, r, m = unit.v.label, variables[0].label.text, variables[1].label.text
        said = [
            f"Population {base.NAME}: closure lorentzian moves the threshold and the reset of {v} "
            f"to infinity, on either side, and takes {v} to have a Lorentzian distribution. Its "
            f"centre is {m}, and its half-width is proportional to the firing rate {r}. Such "
            "distributions stay so. The time that a unit would spend beyond the model's own "
            "threshold and reset is added to each interval between spikes, and popc compare says "
            "how much that matters."
        ]
        if unit.event.refractory != 0:
            said.append(
                f"The refractory time is taken to stand for that time, and is dropped. So {m} "
                "leaves out the units that are held at the reset, unlike the exact system's mean."
            )
        if names := " and ".join(each.symbol.label for each in self._spreads):
            kept = " What it multiplies is taken to keep its sign." if self._kept_signs else ""
            said.append(
                f"The Lorentzian spread of {names} is integrated out at the pole that keeps the "
                "rate positive. Any part of the initial distribution that is not Lorentzian is "
                f"dropped, and the spread makes it decay.{kept}"
            )
        else:
            said.append(
                "Any part of the initial distribution that is not Lorentzian is dropped. With no "
                f"spread it need not decay, so draw the initial {v} from a Lorentzian."
            )
        if not starts_as_lorentzian:
            said.append(f"The start is the Lorentzian with the same quartiles as the initial {v}.")
        if names := " and ".join(each.label for each in unit.approximated):
            said.append(
                f"Each unit is taken to feel the mean of {names} in place of its own value. That "
                "is an approximation: the differences between units that fire often and seldom are "
                "dropped."
            )
        return tuple(said)
