"""What the closures for a unit of one phase share: its harmonics, its start, and Lorentzian poles.

A Lorentzian argument η is integrated out by one pole, η = centre ± i·width, if the modes
Zₖ = E[e^(ikθ) | η] with k > 0 are analytic and bounded on that side. Where η multiplies
a + b cos θ + c sin θ, the side is the one on which this flow maps the unit disc into itself, that
of the sign of a. There is such a side only if |a| ≥ |(b, c)|, and while a keeps its sign
(Ott and Antonsen 2008, Chaos 18, 037113).
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import sympy

from popc.compiler.closures import base
from popc.compiler.closures.harmonics import NotHarmonicError, harmonics
from popc.compiler.closures.starts import characteristic_function, over_draws
from popc.compiler.ir.atoms import GLOBAL, ONE, TIME, ZERO, Draw, Expr
from popc.compiler.ir.functions import CONDITIONS, If, Pulse
from popc.compiler.ir.network import Population, Requirement, SpreadArgument
from popc.compiler.ir.queries import atoms_of, degree_in, has_any, is_constant
from popc.compiler.notation.text import in_model_terms
from popc.dsl.diagnostics import error

# The real and imaginary parts; or the coefficients of a cosine and a sine.
Pair = tuple[Expr, Expr]
# By n, the coefficients of cos nθ and sin nθ.
Series = dict[int, Pair]

NOTHING: Pair = ZERO, ZERO


class OnePhase:
    """A population whose units are one phase. Any other is refused in the name of the `closure`.

    `otherwise` is the remedy where nothing more specific helps.
    """

    def __init__(self, population: Population, closure: str, otherwise: str) -> None:
        self._population, self._closure, self._otherwise = population, closure, otherwise
        self.variable = population.variables[0]
        self.theta = self.variable.symbol
        self.spreads = [spread.symbol for spread in population.spreads]
        # What the poles that have been taken rest on.
        self.requirements: list[Requirement] = []
        self.kept_signs: list[tuple[str, Expr]] = []
        for variable in population.variables:
            if variable is not self.variable or not variable.is_phase:
                name, is_first = variable.symbol.label, variable is self.variable
                raise error(
                    variable.place,
                    f"{closure} needs a unit whose one variable is a phase, and '{name}' is "
                    + ("not declared as one" if is_first else "a second variable"),
                    f"If it is an angle, write 'phase {name}'. " * is_first + otherwise,
                )

    def refuse_unfit_spreads(self, for_another_law: str) -> None:
        phase = self.variable
        for spread in self._population.spreads:
            name = spread.symbol.label
            if spread.kind != "Lorentzian":
                raise error(
                    spread.place,
                    f"{self._closure} needs a Lorentzian spread or none, and '{name}' is "
                    f"{spread.kind}",
                    f"Write Lorentzian(centre, half_width), or use {for_another_law}.",
                )
            for noise, strength in phase.noise.items():
                if has_any(strength, [spread.symbol]):
                    raise error(
                        phase.place,
                        f"'{name}' multiplies the noise '{noise.label}', which keeps changing its "
                        "sign, so no one pole of a Lorentzian gives the average",
                        self._otherwise,
                    )
            if has_any(phase.start.xreplace({TIME: ZERO}), atoms_of(Draw, spread.value)):
                raise error(
                    phase.place,
                    f"the initial phase depends on '{name}', and {self._closure} needs the same "
                    "initial density for all its values",
                    "Draw the phase on its own. The exact system runs as it is.",
                )

    @contextmanager
    def placing_failures(self) -> Iterator[None]:
        """A term with no average becomes an error at the phase's equation."""
        try:
            yield
        except base.NoAverageError as failure:
            cause = f"{in_model_terms(failure.term)}: {failure.cause}"
            raise error(self.variable.place, cause, failure.remedy) from None

    def series(self, body: Expr) -> Series:
        base.refuse_own_past(body)
        choices = [x for x in body.atoms(If) if has_any(x, [self.theta])]
        conditions = {x.args[0] for x in choices if not has_any(x.args[0], [self.theta])}
        if conditions:
            return self._series_by_case(body, min(conditions, key=sympy.default_sort_key))
        cause = (
            "this is not a sum of sines and cosines of whole multiples of the phase, which "
            f"{self._closure} needs"
        )
        try:
            terms = harmonics(body, [self.theta], keep_offsets=False)
        except NotHarmonicError as failure:
            raise base.NoAverageError(failure.term, cause, self._otherwise) from None
        series = {}
        for (growth, angle), (real, imaginary) in terms.items():
            n = angle / self.theta
            if growth != 0 or not n.is_Integer:
                raise base.NoAverageError(body, cause, self._otherwise)
            pair = (2 * real, -2 * imaginary) if n else (real, ZERO)
            if n >= 0 and any(sympy.expand_mul(each) != 0 for each in pair):
                series[int(n)] = pair
        return series

    def _series_by_case(self, body: Expr, condition: Expr) -> Series:
        """The choice moves into the coefficients, so the branch not taken may stay undefined."""

        def case(branch: int) -> Series:
            return self.series(
                body.replace(
                    lambda x: isinstance(x, If) and x.args[0] == condition,
                    lambda x: x.args[branch],
                )
            )

        def either(first: Expr, second: Expr) -> Expr:
            return first if first == second else If(condition, first, second)

        taken, other = case(1), case(2)
        pairs = {n: (taken.get(n, NOTHING), other.get(n, NOTHING)) for n in taken | other}
        return {n: (either(b, p), either(c, q)) for n, ((b, c), (p, q)) in pairs.items()}

    def term_with(self, harmonic: int, body: Expr) -> Expr:
        """A term that holds this harmonic, for a message."""
        terms = sympy.Add.make_args(sympy.expand_mul(body))
        return next((term for term in terms if harmonic in self.series(term)), body)

    def refuse_nonlinear_spreads(self, rate: Expr) -> None:
        for term in sympy.Add.make_args(rate):
            if degree_in(term, self.spreads) > 1:
                raise base.NoAverageError(
                    term,
                    "a Lorentzian argument has to enter linearly for its pole to give the average",
                    self._otherwise,
                )

    def at_poles(self, series: Series, rate: Expr) -> tuple[Series, list[tuple[Expr, Series]]]:
        """The series of a `rate` at the centres; and for each argument that enters it, the
        imaginary part of its pole and the series that it multiplies.
        """
        centres = {spread.symbol: spread.centre for spread in self._population.spreads}
        central = {n: (b.xreplace(centres), c.xreplace(centres)) for n, (b, c) in series.items()}
        poles = []
        for spread in self._population.spreads:
            slopes = {
                n: (b.diff(spread.symbol), c.diff(spread.symbol)) for n, (b, c) in series.items()
            }
            if any(pair != NOTHING for pair in slopes.values()):
                poles.append((self._pole_side(spread, slopes, rate) * spread.width, slopes))
        return central, poles

    def _pole_side(self, spread: SpreadArgument, slopes: Series, rate: Expr) -> Expr:
        a, (b, c) = slopes.get(0, NOTHING)[0], slopes.get(1, NOTHING)
        name = spread.symbol.label
        margin = -ONE if a == 0 else sympy.cancel(1 - (b**2 + c**2) / a**2)
        margin = sympy.trigsimp(margin) if sympy.count_ops(margin) < 30 else margin
        if not is_constant(margin) or margin.is_negative:
            terms = sympy.Add.make_args(rate)
            raise base.NoAverageError(
                sympy.Add(*(term for term in terms if spread.symbol in term.free_symbols)),
                f"'{name}' speeds some phases up and slows others down, so no one pole of its "
                "Lorentzian gives the average",
                "What it multiplies must keep one sign, like 1 or 1 + cos(theta). "
                + self._otherwise,
            )
        if not margin.is_number:
            what = (
                f"for {self._closure}, what '{name}' multiplies must keep one sign: "
                "1 - (its amplitude / its mean)^2"
            )
            self.requirements.append(Requirement(margin, "nonnegative", self.variable.place, what))
        if not is_constant(a):
            self.kept_signs.append((f"{base.NAME}.{name}", a))
        return If(CONDITIONS[">="](a * self.variable.factor, ZERO), ONE, -ONE)

    def expectation(
        self,
        body: Expr,
        of_harmonics: Callable[[Expr], Expr],
        of_pulse: Callable[[int, Expr, Expr], Expr],
    ) -> Expr:
        """`of_pulse` takes n > 0, the offset and r of pulse(nθ + offset, r)."""
        base.refuse_own_past(body)
        if has_any(body, self.spreads):
            raise base.NoAverageError(
                body, "a Lorentzian argument has no mean", "Average functions of the phase alone."
            )
        if not any(has_any(each, [self.theta]) for each in body.atoms(Pulse)):
            return of_harmonics(body)
        if body.is_Add:
            return sympy.Add(*(self.expectation(x, of_harmonics, of_pulse) for x in body.args))
        shared, own = body.as_independent(self.theta, as_Add=False)
        if shared != 1:
            return shared * self.expectation(own, of_harmonics, of_pulse)
        angle, r = body.args if isinstance(body, Pulse) else NOTHING
        n = angle.diff(self.theta)
        if not n.is_Integer or n == 0 or has_any(r, [self.theta]):
            cause = f"{self._closure} averages pulse(n*theta + constant, r), times a constant"
            raise base.NoAverageError(body, cause, self._otherwise)
        return of_pulse(abs(int(n)), sympy.sign(n) * angle.xreplace({self.theta: ZERO}), r)

    def start(self, harmonic: int) -> Pair:
        """Zₙ = E[e^(inθ)] at the start: a draw enters through its characteristic function."""
        start = harmonic * self.variable.start
        draws = [each for each in atoms_of(Draw, start) if each.population != GLOBAL]
        if degree_in(start, draws) > 1:
            return over_draws(sympy.cos(start), draws), over_draws(sympy.sin(start), draws)
        modulus = ONE
        for draw in draws:
            modulus *= characteristic_function(draw.law, start.diff(draw))
        centre = start.xreplace(dict.fromkeys(draws, ZERO))
        return modulus * sympy.cos(centre), modulus * sympy.sin(centre)
