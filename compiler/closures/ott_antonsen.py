"""The Ott–Antonsen reduction of phase units that are forced through the first harmonic.

For θ′ = a + b cos θ + c sin θ, densities that are Poisson kernels stay so, with E[e^(inθ)] = Zⁿ and

    Z′ = i (a Z + H Z² + H̄),    H = (b − ic)/2.

A Lorentzian argument is integrated out by one pole, as `phases.py` sets out
(Ott and Antonsen 2008, Chaos 18, 037113).
"""

import sympy

from popc.compiler.closures import base
from popc.compiler.closures.phases import NOTHING, OnePhase, Pair, Series
from popc.compiler.ir.atoms import GLOBAL, ZERO, Expr, Noise, State
from popc.compiler.ir.delay_system import FieldVariable
from popc.compiler.ir.functions import CONDITIONS, If
from popc.compiler.ir.network import Population
from popc.compiler.ir.queries import has_any
from popc.compiler.ir.special import ImagPower, RealPower
from popc.dsl.diagnostics import error
from popc.runtime.abi import Statistic

_OTHERWISE = "A cumulant closure may fit instead. The exact system runs as it is."
_FOR_HARMONICS = (
    "Without a spread, closure fourier(n) takes any harmonics. The exact system runs as it is."
)
_CHECKED_HARMONICS = 3


def close_by_ott_antonsen(population: Population, is_alone: bool) -> base.ClosedPopulation:
    phase = OnePhase(population, "ott_antonsen", _OTHERWISE)
    for noise in phase.variable.noise:
        if noise.population != GLOBAL:
            raise error(
                phase.variable.place,
                f"the private noise '{noise.label}' breaks the Ott–Antonsen ansatz, as it damps "
                "each harmonic at its own rate",
                "Use closure fourier(n), which keeps n harmonics, as in fourier(16).",
            )
    phase.refuse_unfit_spreads("closure gaussian")
    with phase.placing_failures():
        return _OttAntonsen(population, phase, is_alone).closed()


class _OttAntonsen:
    def __init__(self, population: Population, phase: OnePhase, is_alone: bool) -> None:
        self._population, self._phase, self._is_alone = population, phase, is_alone
        self._x, self._y = map(State, Statistic.harmonics(phase.theta.variable))

    def closed(self) -> base.ClosedPopulation:
        phase = self._phase.variable
        rates = list(self._velocity(phase.drift))
        strengths = {noise: self._velocity(each) for noise, each in phase.noise.items()}
        for noise, strength in phase.noise.items():
            if not noise.stratonovich:
                damping = self._ito_damping(noise, strength)
                rates = [rates[0] - damping * self._x, rates[1] - damping * self._y]
        start = self._phase.start(1)
        variables = tuple(
            FieldVariable(
                symbol,
                base.short_label(stem, stem, [], self._is_alone),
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
            lambda body: self._phase.expectation(body, self._of_harmonics, self._of_pulse),
            self._assumptions(variables),
            requirements=tuple(self._phase.requirements),
            kept_signs=tuple(self._phase.kept_signs),
            start_misfits=((base.NAME, self._lasting_misfit(start)),),
        )

    def _velocity(self, rate: Expr) -> Pair:
        """Z′, from θ′."""
        self._phase.refuse_nonlinear_spreads(rate)
        series = self._phase.series(rate)
        for n in series:
            if n > 1:
                raise base.NoAverageError(
                    self._phase.term_with(n, rate),
                    f"this holds harmonic {n} of the phase, and the Ott–Antonsen ansatz needs "
                    "forcing through the first alone",
                    _FOR_HARMONICS,
                )
        central, poles = self._phase.at_poles(series, rate)
        real, imaginary = self._riccati(central)
        for shift, slopes in poles:
            along, across = self._riccati(slopes)
            real, imaginary = real - shift * across, imaginary + shift * along
        return real, imaginary

    def _riccati(self, series: Series) -> Pair:
        x, y = self._x, self._y
        a, (b, c) = series.get(0, NOTHING)[0], series.get(1, NOTHING)
        return (
            -a * y - b * x * y + c * (x**2 - y**2 - 1) / 2,
            a * x + c * x * y + b * (x**2 - y**2 + 1) / 2,
        )

    def _ito_damping(self, noise: Noise, strength: Expr) -> Expr:
        """A common kick turns Z by h dW, and Itô's formula adds −h²Z/2."""
        if has_any(strength, [self._phase.theta, *self._phase.spreads]):
            raise base.NoAverageError(
                strength * noise,
                "in the Itô sense this noise drives a second harmonic of the phase",
                f"Declare it 'noise {noise.label} stratonovich'. {_FOR_HARMONICS}",
            )
        return strength**2 / (2 * self._phase.variable.factor)

    def _of_harmonics(self, body: Expr) -> Expr:
        x, y, series = self._x, self._y, self._phase.series(body)
        terms = (b * RealPower(x, y, n) + c * ImagPower(x, y, n) for n, (b, c) in series.items())
        return sympy.Add(*terms)

    def _of_pulse(self, n: int, offset: Expr, r: Expr) -> Expr:
        """The Poisson kernel is (1/2π) Re (1 + w)/(1 − w), w = r e^(i·angle), which is analytic."""
        x, y = (part(self._x, self._y, n) for part in (RealPower, ImagPower))
        along = x * sympy.cos(offset) - y * sympy.sin(offset)
        square = r**2 * (x**2 + y**2)
        return (1 - square) / (2 * sympy.pi) / (1 - 2 * r * along + square)

    def _lasting_misfit(self, start: Pair) -> Expr:
        """Σ |Zₙ − Z₁ⁿ|² over the start's first harmonics, or 0 if a spread makes that decay."""
        total = ZERO
        for n in range(2, _CHECKED_HARMONICS + 1):
            x, y = self._phase.start(n)
            total += (x - RealPower(*start, n)) ** 2 + (y - ImagPower(*start, n)) ** 2
        for spread in self._population.spreads:
            if has_any(self._phase.variable.drift, [spread.symbol]):
                total = If(CONDITIONS["=="](spread.width, ZERO), total, ZERO)
        return total

    def _assumptions(self, variables: tuple[FieldVariable, ...]) -> tuple[str, ...]:
        population = self._population
        x, y = (each.label.text for each in variables)
        said = (
            f"Population {base.NAME}: the Ott–Antonsen ansatz takes the phases to follow a "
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
        kept = " What it multiplies is taken to keep its sign." if self._phase.kept_signs else ""
        return said, (
            f"The Lorentzian spread of {names} is integrated out at the pole that keeps |Z| ≤ 1. "
            f"It also makes the dropped part decay.{kept}"
        )
