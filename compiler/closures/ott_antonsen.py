"""The Ott–Antonsen reduction of phase units that are forced through the first harmonic.

For θ′ = a + b cos θ + c sin θ, densities that are Poisson kernels stay so, with E[e^(inθ)] = Zⁿ and

    Z′ = i (a Z + H Z² + H̄),    H = (b − ic)/2.

A Lorentzian argument η is integrated out by one pole, η = centre ± i·width. The right one is on the
side where the unit disc maps into itself, which is that of the sign of ∂a/∂η; there is such a side
only if |∂a/∂η| ≥ |∂(b, c)/∂η|, and while ∂a/∂η keeps its sign
(Ott and Antonsen 2008, Chaos 18, 037113).
"""

import sympy

from popc.compiler.closures import base
from popc.compiler.closures.harmonics import NotHarmonicError, harmonics
from popc.compiler.closures.starts import characteristic_function, over_draws
from popc.compiler.ir.atoms import GLOBAL, ONE, TIME, ZERO, Draw, Expr, Noise, State
from popc.compiler.ir.delay_system import FieldVariable
from popc.compiler.ir.functions import CONDITIONS, If, Pulse
from popc.compiler.ir.network import Population, Requirement, SpreadArgument
from popc.compiler.ir.queries import atoms_of, degree_in, has_any, is_constant
from popc.compiler.ir.special import ImagPower, RealPower
from popc.compiler.notation.text import in_model_terms
from popc.dsl.diagnostics import error
from popc.runtime.abi import Statistic

_OTHERWISE = "A cumulant closure may fit instead. The exact system runs as it is."
_CHECKED_HARMONICS = 3

# The real and imaginary parts.
Pair = tuple[Expr, Expr]


def close_by_ott_antonsen(population: Population, is_alone: bool) -> base.ClosedPopulation:
    _refuse_unfit(population)
    try:
        return _OttAntonsen(population, is_alone).closed()
    except base.NoAverageError as failure:
        cause = f"{in_model_terms(failure.term)}: {failure.cause}"
        raise error(population.variables[0].place, cause, failure.remedy) from None


def _refuse_unfit(population: Population) -> None:
    first = population.variables[0]
    for variable in population.variables:
        if variable is not first or not variable.is_phase:
            name = variable.symbol.label
            raise error(
                variable.place,
                f"ott_antonsen needs a unit whose one variable is a phase, and '{name}' is "
                + ("not declared as one" if variable is first else "a second variable"),
                f"Write 'phase {name}'." if variable is first else _OTHERWISE,
            )
    for noise in first.noise:
        if noise.population != GLOBAL:
            raise error(
                first.place,
                f"the private noise '{noise.label}' breaks the Ott–Antonsen ansatz, as it damps "
                "each harmonic at its own rate",
                "Leave it out, or use closure gaussian.",
            )
    for spread in population.spreads:
        for noise, strength in first.noise.items():
            if has_any(strength, [spread.symbol]):
                raise error(
                    first.place,
                    f"'{spread.symbol.label}' multiplies the noise '{noise.label}', which keeps "
                    "changing its sign, so no one pole of a Lorentzian gives the average",
                    _OTHERWISE,
                )
        if set(atoms_of(Draw, spread.value)) & first.start.xreplace({TIME: ZERO}).free_symbols:
            raise error(
                first.place,
                f"the initial phase depends on '{spread.symbol.label}', and ott_antonsen needs the "
                "same initial density for all its values",
                "Draw the phase on its own. The exact system runs as it is.",
            )
        if spread.kind != "Lorentzian":
            raise error(
                spread.place,
                f"ott_antonsen needs a Lorentzian spread or none, and '{spread.symbol.label}' is "
                f"{spread.kind}",
                "Write Lorentzian(centre, half_width), or use closure gaussian.",
            )


class _OttAntonsen:
    def __init__(self, population: Population, is_alone: bool) -> None:
        self._population, self._is_alone = population, is_alone
        (self._phase,) = population.variables
        self._theta = self._phase.symbol
        self._x, self._y = map(State, Statistic.harmonics(self._theta.variable))
        self._spreads = [spread.symbol for spread in population.spreads]
        self._requirements: list[Requirement] = []
        self._kept_signs: list[tuple[str, Expr]] = []

    def closed(self) -> base.ClosedPopulation:
        phase = self._phase
        rates = list(self._velocity(phase.drift))
        strengths = {noise: self._velocity(each) for noise, each in phase.noise.items()}
        for noise, strength in phase.noise.items():
            if not noise.stratonovich:
                damping = self._ito_damping(noise, strength)
                rates = [rates[0] - damping * self._x, rates[1] - damping * self._y]
        start = self._start(1)
        variables = tuple(
            FieldVariable(
                symbol,
                base.short_label(stem, stem, [], None if self._is_alone else self._population),
                phase.factor,
                rates[part],
                start[part],
                phase.place,
                {noise: pair[part] for noise, pair in strengths.items()},
            )
            for part, (symbol, stem) in enumerate(((self._x, "X"), (self._y, "Y")))
        )
        return base.ClosedPopulation(
            variables,
            self._expectation,
            self._assumptions(variables),
            requirements=tuple(self._requirements),
            kept_signs=tuple(self._kept_signs),
            start_misfits=((self._population.name, self._lasting_misfit(start)),),
        )

    def _forcing(self, rate: Expr) -> tuple[Expr, Expr, Expr]:
        """a, b and c."""
        base.refuse_own_past(rate)
        if isinstance(rate, If) and not has_any(rate.args[0], [self._theta]):
            pairs = zip(*map(self._forcing, rate.args[1:]), strict=True)
            a, b, c = (If(rate.args[0], *pair) for pair in pairs)
            return a, b, c
        series = self._series(rate)
        for n in series:
            if n > 1:
                terms = sympy.Add.make_args(sympy.expand_mul(rate))
                raise base.NoAverageError(
                    next((term for term in terms if n in self._series(term)), rate),
                    f"this holds harmonic {n} of the phase, and the Ott–Antonsen ansatz needs "
                    "forcing through the first alone",
                    _OTHERWISE,
                )
        return series.get(0, (ZERO, ZERO))[0], *series.get(1, (ZERO, ZERO))

    def _series(self, body: Expr) -> dict[int, Pair]:
        """The coefficients of cos nθ and sin nθ."""
        cause = "this is not a sum of sines and cosines of whole multiples of the phase"
        try:
            terms = harmonics(body, [self._theta], keep_offsets=False)
        except NotHarmonicError as failure:
            raise base.NoAverageError(
                failure.term, f"{cause}, which ott_antonsen needs", _OTHERWISE
            ) from None
        series = {}
        for (growth, angle), (real, imaginary) in terms.items():
            n = angle / self._theta
            if growth != 0 or not n.is_Integer:
                raise base.NoAverageError(body, f"{cause}, which ott_antonsen needs", _OTHERWISE)
            pair = (2 * real, -2 * imaginary) if n else (real, ZERO)
            if n >= 0 and any(sympy.expand_mul(each) != 0 for each in pair):
                series[int(n)] = pair
        return series

    def _velocity(self, rate: Expr) -> Pair:
        """Z′, from θ′."""
        if degree_in(rate, self._spreads) > 1:
            terms = sympy.Add.make_args(rate)
            raise base.NoAverageError(
                next(term for term in terms if degree_in(term, self._spreads) > 1),
                "a Lorentzian argument has to enter linearly for its pole to give the average",
                _OTHERWISE,
            )
        forcing = self._forcing(rate)
        centres = {spread.symbol: spread.centre for spread in self._population.spreads}
        real, imaginary = self._riccati(*(each.xreplace(centres) for each in forcing))
        for spread in self._population.spreads:
            slopes = [each.diff(spread.symbol) for each in forcing]
            if any(slope != 0 for slope in slopes):
                along, across = self._riccati(*slopes)
                shift = self._pole_side(spread, slopes, rate) * spread.width
                real, imaginary = real - shift * across, imaginary + shift * along
        return real, imaginary

    def _riccati(self, a: Expr, b: Expr, c: Expr) -> Pair:
        x, y = self._x, self._y
        return (
            -a * y - b * x * y + c * (x**2 - y**2 - 1) / 2,
            a * x + c * x * y + b * (x**2 - y**2 + 1) / 2,
        )

    def _pole_side(self, spread: SpreadArgument, slopes: list[Expr], rate: Expr) -> Expr:
        a, b, c = slopes
        margin = -ONE if a == 0 else sympy.cancel(1 - (b**2 + c**2) / a**2)
        margin = sympy.trigsimp(margin) if sympy.count_ops(margin) < 30 else margin
        if not is_constant(margin) or margin.is_negative:
            terms = sympy.Add.make_args(rate)
            raise base.NoAverageError(
                sympy.Add(*(term for term in terms if spread.symbol in term.free_symbols)),
                f"'{spread.symbol.label}' speeds some phases up and slows others down, so no one "
                "pole of its Lorentzian gives the average",
                "What it multiplies must keep one sign, like 1 or 1 + cos(theta). " + _OTHERWISE,
            )
        if not margin.is_number:
            what = (
                f"for ott_antonsen, what '{spread.symbol.label}' multiplies must keep one sign: "
                "1 - (its amplitude / its mean)^2"
            )
            self._requirements.append(Requirement(margin, "nonnegative", self._phase.place, what))
        if not is_constant(a):
            self._kept_signs.append((f"{self._population.name}.{spread.symbol.label}", a))
        return If(CONDITIONS[">="](a * self._phase.factor, ZERO), ONE, -ONE)

    def _ito_damping(self, noise: Noise, strength: Expr) -> Expr:
        """A common kick turns Z by h dW, and Itô's formula adds −h²Z/2."""
        if has_any(strength, [self._theta, *self._spreads]):
            raise base.NoAverageError(
                strength * noise,
                "in the Itô sense this noise drives a second harmonic of the phase",
                f"Declare it 'noise {noise.label} stratonovich'. {_OTHERWISE}",
            )
        return strength**2 / (2 * self._phase.factor)

    def _expectation(self, body: Expr) -> Expr:
        base.refuse_own_past(body)
        if has_any(body, self._spreads):
            raise base.NoAverageError(
                body, "a Lorentzian argument has no mean", "Average functions of the phase alone."
            )
        if not body.has(Pulse) or not has_any(body, [self._theta]):
            x, y, series = self._x, self._y, self._series(body)
            terms = (
                b * RealPower(x, y, n) + c * ImagPower(x, y, n) for n, (b, c) in series.items()
            )
            return sympy.Add(*terms)
        if body.is_Add:
            return sympy.Add(*map(self._expectation, body.args))
        shared, own = body.as_independent(self._theta, as_Add=False)
        return shared * self._expectation(own) if shared != 1 else self._of_pulse(body)

    def _of_pulse(self, pulse: Expr) -> Expr:
        """The Poisson kernel is (1/2π) Re (1 + w)/(1 − w), w = r e^(i·angle), which is analytic."""
        angle, r = pulse.args if isinstance(pulse, Pulse) else (ZERO, ZERO)
        n = angle.diff(self._theta)
        if not n.is_Integer or n == 0 or has_any(r, [self._theta]):
            cause = "ott_antonsen averages pulse(n*theta + constant, r), times a constant"
            raise base.NoAverageError(pulse, cause, _OTHERWISE)
        offset = sympy.sign(n) * angle.xreplace({self._theta: ZERO})
        x, y = (part(self._x, self._y, abs(n)) for part in (RealPower, ImagPower))
        along = x * sympy.cos(offset) - y * sympy.sin(offset)
        square = r**2 * (x**2 + y**2)
        return (1 - square) / (2 * sympy.pi) / (1 - 2 * r * along + square)

    def _lasting_misfit(self, start: Pair) -> Expr:
        """Σ |Zₙ − Z₁ⁿ|² over the start's first harmonics, or 0 if a spread makes that decay."""
        total = ZERO
        for n in range(2, _CHECKED_HARMONICS + 1):
            x, y = self._start(n)
            total += (x - RealPower(*start, n)) ** 2 + (y - ImagPower(*start, n)) ** 2
        for spread in self._population.spreads:
            if has_any(self._phase.drift, [spread.symbol]):
                total = If(CONDITIONS["=="](spread.width, ZERO), total, ZERO)
        return total

    def _start(self, harmonic: int) -> Pair:
        """Zₙ = E[e^(inθ)] at the start: a draw enters through its characteristic function."""
        start = harmonic * self._phase.start
        draws = [each for each in atoms_of(Draw, start) if each.population != GLOBAL]
        if degree_in(start, draws) > 1:
            return over_draws(sympy.cos(start), draws), over_draws(sympy.sin(start), draws)
        modulus = ONE
        for draw in draws:
            modulus *= characteristic_function(draw.law, start.diff(draw))
        centre = start.xreplace(dict.fromkeys(draws, ZERO))
        return modulus * sympy.cos(centre), modulus * sympy.sin(centre)

    def _assumptions(self, variables: tuple[FieldVariable, ...]) -> tuple[str, ...]:
        population = self._population
        x, y = (each.label.text for each in variables)
        said = (
            f"Population {population.name}: the Ott–Antonsen ansatz takes the phases to follow a "
            f"Poisson kernel, whose nth harmonic is the nth power of Z = {x} + i {y}. Such "
            "densities stay so, and for them the closure is exact. Any other part of the initial "
            "density is dropped."
        )
        if not population.spreads:
            return (
                said,
                "With no spread, that part need not decay: start the phases together, or uniform.",
            )
        names = " and ".join(each.symbol.label for each in population.spreads)
        kept = " What it multiplies is taken to keep its sign." if self._kept_signs else ""
        return said, (
            f"The Lorentzian spread of {names} is integrated out at the pole that keeps |Z| ≤ 1. "
            f"It also makes the dropped part decay.{kept}"
        )
