"""Quadratic integrate-and-fire units: the parts of their equations, and what does not fit them."""

import sympy

from popc.compiler.closures.base import ONLY_EXACT, NoAverageError
from popc.compiler.ir.atoms import COUPLED, GLOBAL, ONE, TIME, ZERO, Atom, Draw, Expr, Local
from popc.compiler.ir.network import Event, Population, UnitVariable
from popc.compiler.ir.queries import atoms_of, degree_in, has_any, is_constant, outer_expansion
from popc.compiler.notation.text import in_model_terms
from popc.dsl.diagnostics import Place, error

_OR_DENSITY = f"The density system (--system density) takes noisy units. {ONLY_EXACT}"


class QuadraticUnit:
    """τ v′ = a v² + b v + c with a reset, and further variables. Any other unit is refused.

    Of the further variables, some have the same course in all units, and may enter in any way. The
    others, which are `averaged`, have to enter linearly, and to obey linear equations.
    """

    def __init__(self, population: Population) -> None:
        self._population = population
        self.event = _only_event_with_jumps(population)
        self.variable, self.direction = self._reset_variable()
        self.v = self.variable.symbol
        self.further = [each for each in population.variables if each is not self.variable]
        self._spreads = [each.symbol for each in population.spreads]
        self.averaged = self._differing_variables()
        for each in population.variables:
            self._refuse_unfit_variable(each)
        self._refuse_unfit_spreads()
        self._refuse_unfit_jumps()
        self.c, self.b, self.a = self._coefficients()

    def _reset_variable(self) -> tuple[UnitVariable, int]:
        """With 1 if it fires on its way up, and −1 on its way down."""
        event, changed = self.event, [each.variable for each in self.event.jumps]
        candidates = [
            (each, 1 if slope > 0 else -1)
            for each in self._population.variables
            if each.symbol in changed and degree_in(event.level, [each.symbol]) == 1
            if (slope := event.level.diff(each.symbol)).is_number and slope != 0
        ]
        if not candidates:
            raise error(
                event.place,
                "closure lorentzian needs an event that resets a variable when that reaches a "
                f"threshold, and '{event.train.label}' is none",
                f"Write it as in: event spike when v >= 100: v = -100. {ONLY_EXACT}",
            )
        return max(candidates, key=lambda each: degree_in(each[0].drift, [each[0].symbol]))

    def _differing_variables(self) -> list[Local]:
        """The further ones that the spikes, v or their own starts make differ between units."""
        found = [each.variable for each in self.event.jumps]
        for each in self.further:
            if any(x.population != GLOBAL for x in atoms_of(Draw, each.start)):
                found.append(each.symbol)
        for _ in self.further:
            found += [each.symbol for each in self.further if has_any(each.drift, found)]
        return [each.symbol for each in self.further if each.symbol in found]

    def _refuse_unfit_variable(self, variable: UnitVariable) -> None:
        name, place, own = variable.symbol.label, variable.place, [self.v, *self.averaged]
        if variable.is_phase:
            cause = f"closure lorentzian takes variables on the line, and '{name}' is a phase"
            raise error(place, cause, "For one phase with no reset, use closure ott_antonsen.")
        for noise, strength in variable.noise.items():
            if noise.population != GLOBAL:
                cause = (
                    f"under the private noise '{noise.label}', the distribution of {self.v.label} "
                    "does not stay a Lorentzian, as closure lorentzian needs"
                )
                raise error(place, cause, f"Spread an argument instead. {_OR_DENSITY}")
            if has_any(strength, [*own, *self._spreads]):
                cause = (
                    f"closure lorentzian needs the common noise '{noise.label}' to have the same "
                    "strength for all units"
                )
                raise error(place, cause, ONLY_EXACT)
        _refuse_own_past(sympy.Tuple(variable.drift, *variable.noise.values()), place)
        linear = self.averaged if variable is self.variable else own
        self._refuse_nonlinear(variable.drift, linear, place)

    def _refuse_nonlinear(self, value: Expr, variables: list[Local], place: Place) -> None:
        if degree_in(value, variables) > 1:
            raise error(
                place,
                f"{in_model_terms(_term_above(1, value, variables))}: closure lorentzian "
                f"represents the variables beside {self.v.label} by their means, which do not give "
                "the mean of this term",
                f"Make it linear in {_listed(variables)}. {_OR_DENSITY}",
            )

    def _refuse_unfit_spreads(self) -> None:
        elsewhere = sympy.Tuple(
            *(each.drift for each in self.further),
            *(each.value for each in self.event.jumps if each.variable != self.v),
        )
        bounds = sympy.Tuple(self.event.condition, self.reset)
        starts = sympy.Tuple(*(each.start for each in self._population.variables))
        drift = self.variable.drift
        for spread in self._population.spreads:
            name, v = spread.symbol.label, self.v.label
            if has_any(elsewhere, [spread.symbol]):
                raise error(
                    spread.place,
                    f"closure lorentzian takes a spread only in the equation of {v}, and '{name}' "
                    "acts on another variable",
                    f"Give it one value. {ONLY_EXACT}",
                )
            if spread.kind != "Lorentzian" and has_any(drift, [spread.symbol]):
                raise error(
                    spread.place,
                    f"closure lorentzian needs a Lorentzian spread, and '{name}' is {spread.kind}",
                    f"Write Lorentzian(centre, half_width). {_OR_DENSITY}",
                )
            if spread.kind == "Lorentzian" and has_any(bounds, [spread.symbol]):
                raise error(
                    spread.place,
                    "closure lorentzian takes all thresholds and resets to be far out, and the "
                    f"tails of '{name}' bring some of them in",
                    f"Give it one value. {ONLY_EXACT}",
                )
            if has_any(drift, [spread.symbol]) and has_any(starts, atoms_of(Draw, spread.value)):
                raise error(
                    spread.place,
                    f"the initial state depends on '{name}', and closure lorentzian needs the same "
                    "one for all its values",
                    f"Leave it out of the init line. {ONLY_EXACT}",
                )
        for term in sympy.Add.make_args(outer_expansion(drift)):
            if has_any(term, self._spreads) and degree_in(term, [self.v, *self._spreads]) > 1:
                raise error(
                    self.variable.place,
                    f"{in_model_terms(term)}: one pole of a Lorentzian gives the average only if "
                    f"the argument enters linearly, and does not multiply {self.v.label}",
                    f"Spread the input instead. {ONLY_EXACT}",
                )

    def _refuse_unfit_jumps(self) -> None:
        event = self.event
        for jump in (each for each in event.jumps if each.variable != self.v):
            if has_any(jump.value, [self.v]):
                raise error(
                    event.place,
                    f"the jump of {jump.variable.label} reads {self.v.label}, which is infinite at "
                    "a spike under closure lorentzian",
                    f"Write the value of the threshold in its place. {ONLY_EXACT}",
                )
            _refuse_own_past(jump.value, event.place)
            self._refuse_nonlinear(jump.value, self.averaged, event.place)
        if event.refractory != 0 and any(has_any(each.drift, [self.v]) for each in self.further):
            raise error(event.place, _HELD, _NO_REFRACTORY_TIME)

    @property
    def approximated(self) -> list[Local]:
        """The averaged variables whose own values matter to a unit, in its spikes or its jumps."""
        jumps = (x.value - x.variable for x in self.event.jumps if x.variable != self.v)
        felt = sympy.Tuple(self.variable.drift, *jumps)
        return [each for each in self.averaged if has_any(felt, [each])]

    @property
    def reset(self) -> Expr:
        return next(each.value for each in self.event.jumps if each.variable == self.v)

    def typical(self, value: Expr) -> Expr:
        """In parameters alone: for the central unit, with all that varies in time at 0."""
        value = value.xreplace({each.symbol: each.centre for each in self._population.spreads})
        return value.xreplace({COUPLED: ONE} | dict.fromkeys([TIME, *atoms_of(Atom, value)], ZERO))

    def typical_bounds(self) -> tuple[Expr, Expr, Expr]:
        """The vertex of the parabola, the threshold and the reset."""
        level = self.event.level
        threshold = self.typical(-level / level.diff(self.v))
        reset = self.typical(self.reset.xreplace({self.v: threshold}))
        return self.typical(-self.b / (2 * self.a)), threshold, reset

    def _coefficients(self) -> tuple[Expr, Expr, Expr]:
        drift, v, place = self.variable.drift, self.v, self.variable.place
        needs = f"closure lorentzian needs an equation that is quadratic in {v.label}"
        if degree_in(drift, [v]) > 2:
            term = in_model_terms(_term_above(2, drift, [v]))
            raise error(place, f"{term}: {needs}", _OR_DENSITY)
        c, b, a = (drift.diff(v, n).xreplace({v: ZERO}) / sympy.factorial(n) for n in range(3))
        if sympy.expand(a) == 0:
            raise error(place, f"{needs}, and this one has no {v.label}^2", _OR_DENSITY)
        if not is_constant(a):
            raise error(
                place,
                f"closure lorentzian needs a constant factor of {v.label}^2, and this one is "
                f"{in_model_terms(a)}",
                f"Let it depend on parameters alone. {ONLY_EXACT}",
            )
        return c, b, a

    def refuse_unfit_average(self, body: Expr) -> None:
        if has_any(body, self._spreads):
            cause = "closure lorentzian holds no average of a spread argument"
            raise NoAverageError(body, cause, "Average the variables alone.")
        for past in (each for each in atoms_of(Local, body) if each.delay != 0):
            raise NoAverageError(past, _OWN_PAST, _DELAY_AN_AVERAGE)
        if degree_in(body, [self.v, *self.averaged]) > 1:
            raise NoAverageError(
                body,
                "a Lorentzian has no higher moments, so closure lorentzian holds only the firing "
                "rate and the means of the variables themselves",
                f"Use mean({self.event.train.variable.name}) or mean({self.v.variable.name}). "
                + ONLY_EXACT,
            )
        if self.event.refractory != 0 and has_any(body, [self.v]):
            raise NoAverageError(body, _HELD, _NO_REFRACTORY_TIME)


_OWN_PAST = (
    "closure lorentzian holds the units' distribution at one time, and this needs each unit's own "
    "past"
)
_HELD = (
    "a refractory unit is held at its reset, far out, and closure lorentzian cannot give what "
    "reads it there"
)
_NO_REFRACTORY_TIME = f"Remove the refractory time. {ONLY_EXACT}"
_DELAY_AN_AVERAGE = f"Delay an average instead, as in mean(pre.v(t - tau)). {ONLY_EXACT}"


def _refuse_own_past(value: Expr, place: Place) -> None:
    for past in (each for each in atoms_of(Local, value) if each.delay != 0):
        raise error(place, f"{in_model_terms(past)}: {_OWN_PAST}", _DELAY_AN_AVERAGE)


def _only_event_with_jumps(population: Population) -> Event:
    events = [each for each in population.events if each.jumps]
    if not events:
        raise error(
            population.closure.place,
            f"closure lorentzian is for units that fire and reset, and those of {population.name} "
            "do not",
            "Give the unit a line such as: event spike when v >= 100: v = -100. Or name the "
            "populations that it is meant for: closure lorentzian for A.",
        )
    if len(events) > 1:
        raise error(
            events[1].place,
            f"closure lorentzian takes one event with jumps, and '{events[1].train.label}' is a "
            "second",
            ONLY_EXACT,
        )
    return events[0]


def _term_above(degree: int, value: Expr, variables: list[Local]) -> Expr:
    """For a message."""
    terms = sympy.Add.make_args(outer_expansion(value))
    return next((each for each in terms if degree_in(each, variables) > degree), value)


def _listed(variables: list[Local]) -> str:
    return " and ".join(each.label for each in variables)
