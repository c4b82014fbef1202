"""The Fourier closure: the first n modes Zₖ = E[e^(ikθ)] of the density of one phase.

For dθ = f dt + Σ gₛ dWₛ and B = Σ gₛ², Itô's formula gives

    Zₖ′ = ik E[f e^(ikθ)] − (k²/2) E[B e^(ikθ)],

and a private Stratonovich noise adds ¼ ∂(g²)/∂θ to f. If f and B are finite sums of harmonics, the
averages are sums of modes, with Z₀ = 1 and Z₋ₖ = Z̄ₖ. The modes above n are set to 0, which is the
Galerkin method for the Fokker–Planck equation.

A common noise h dB adds ik E[h e^(ikθ)] dB, in the sense that it is declared in. In Itô's sense h²
joins B. The modes are linear in the density, so nothing else changes.

A Lorentzian argument η moves to its pole only if the modes with k ≥ 0 obey equations of their own.
Those then describe functions that are analytic in the unit disc, and neither the noise nor η on the
side of the pole makes these grow. Z₋₁ is analytic on the other side, so a term that brings it into
the equation of Z₁ rules the pole out: a second harmonic of f does, and so does an Itô noise of
strength cos θ. A Stratonovich noise of that strength does not.
"""

from collections.abc import Callable
from functools import cache

import sympy

from popc.compiler.closures import base
from popc.compiler.closures.cumulants import MOST_EQUATIONS
from popc.compiler.closures.phases import NOTHING, OnePhase, Pair, Series
from popc.compiler.ir.atoms import GLOBAL, ONE, ZERO, Expr, State
from popc.compiler.ir.delay_system import FieldVariable
from popc.compiler.ir.functions import Pulse
from popc.compiler.ir.network import Population
from popc.compiler.ir.queries import has_any, is_constant
from popc.dsl.diagnostics import error
from popc.runtime.abi import Statistic, Truncation

MOST_MODES = MOST_EQUATIONS // 2
_OTHERWISE = (
    "--system density may fit instead: it takes one or two variables with private noise, and any "
    "spread. The exact system runs as it is."
)

Modes = Callable[[int], Pair]


def close_by_fourier(population: Population, is_alone: bool) -> base.ClosedPopulation:
    choice = population.closure
    phase = OnePhase(population, f"fourier({choice.order})", _OTHERWISE)
    phase.refuse_unfit_spreads("--system density, which takes any spread")
    if choice.order > MOST_MODES:
        raise error(
            choice.place,
            f"fourier({choice.order}) would give {population.name} {2 * choice.order} equations, "
            f"and the limit is {MOST_EQUATIONS}",
            f"Keep at most {MOST_MODES} modes. For a density too narrow for those, closure "
            "gaussian or --system density may fit.",
        )
    with phase.placing_failures():
        return _Fourier(population, phase, is_alone).closed()


class _Fourier:
    def __init__(self, population: Population, phase: OnePhase, is_alone: bool) -> None:
        self._population, self._phase, self._is_alone = population, phase, is_alone
        self._count = population.closure.order
        variable = self._variable = phase.variable
        phase.refuse_nonlinear_spreads(variable.drift)
        self._drift = phase.series(variable.drift)
        private = {x: g for x, g in variable.noise.items() if x.population != GLOBAL}
        self._common = {x: phase.series(h) for x, h in variable.noise.items() if x not in private}
        # The series of g², for each noise that the drift of the modes accounts for.
        self._intensities = {
            noise: phase.series(strength**2)
            for noise, strength in variable.noise.items()
            if noise in private or not noise.stratonovich
        }
        self._has_private_noise = bool(private)
        self._has_pole = has_any(variable.drift, phase.spreads)

    def closed(self) -> base.ClosedPopulation:
        phase = self._phase
        if self._has_pole:
            self._refuse_negative_modes()
        central, poles = phase.at_poles(self._drift, self._variable.drift)
        variables: list[FieldVariable] = []
        for k in range(1, self._count + 1):
            terms = [_transport(central, k, self._mode), self._diffusion(k, self._mode)]
            terms += [_scaled(-k * shift, _average(h, k, self._mode)) for shift, h in poles]
            variables += self._variables(k, _total(terms))
        every = [self._drift, *self._common.values(), *self._intensities.values()]
        reach = max([1, *(n for series in every for n in series)])
        return base.ClosedPopulation(
            tuple(variables),
            lambda body: phase.expectation(body, self._of_harmonics, self._of_pulse),
            self._assumptions(variables),
            requirements=tuple(phase.requirements),
            kept_signs=tuple(phase.kept_signs),
            truncations=(Truncation(phase.theta.variable, self._count, reach),),
        )

    def _mode(self, k: int) -> Pair:
        if k == 0 or abs(k) > self._count:
            return (ONE, ZERO) if k == 0 else NOTHING
        x, y = map(State, Statistic.harmonics(self._phase.theta.variable, abs(k)))
        return x, y if k > 0 else -y

    def _diffusion(self, k: int, modes: Modes) -> Pair:
        terms = []
        for noise, series in self._intensities.items():
            terms.append(_scaled(-sympy.Rational(k**2, 2), _average(series, k, modes)))
            if noise.stratonovich:
                induced = {n: (n * c / 4, -n * b / 4) for n, (b, c) in series.items()}
                terms.append(_transport(induced, k, modes))
        return _scaled(1 / self._variable.factor, _total(terms))

    def _variables(self, k: int, rate: Pair) -> list[FieldVariable]:
        variable = self._variable
        strengths = {noise: _transport(h, k, self._mode) for noise, h in self._common.items()}
        symbols, start = self._mode(k), self._phase.start(k)
        return [
            FieldVariable(
                symbols[part],
                base.short_label(stem, stem, [str(k)], self._is_alone),
                variable.factor,
                rate[part],
                start[part],
                variable.place,
                {noise: pair[part] for noise, pair in strengths.items() if pair[part] != 0},
            )
            for part, stem in enumerate("XY")
        ]

    def _refuse_negative_modes(self) -> None:
        """The whole hierarchy counts here, and not only the equations that are kept."""

        @cache
        def negative_only(k: int) -> Pair:
            return (sympy.Dummy(), sympy.Dummy()) if k < 0 else NOTHING

        def reads_them(k: int) -> bool:
            terms = [_transport(self._drift, k, negative_only), self._diffusion(k, negative_only)]
            return any(sympy.expand(part) != 0 for part in _total(terms))

        highest = max(n for series in (self._drift, *self._intensities.values()) for n in series)
        is_open = any(map(reads_them, range(1, highest)))
        if not is_open and all(n <= 1 for series in self._common.values() for n in series):
            return
        variable, remedy = self._variable, _OTHERWISE
        if is_open and (n := max(self._drift)) > 1:
            term, what = self._phase.term_with(n, variable.drift), f"holds harmonic {n}"
        else:
            # By noise: the highest harmonic of the square of its strength.
            tops = {x: 2 * max(series, default=0) for x, series in self._common.items()}
            tops |= {x: max(series, default=0) for x, series in self._intensities.items()}
            noise = max(tops, key=lambda each: (tops[each], not each.stratonovich))
            term, what = variable.noise[noise] * noise, "drives a higher harmonic"
            if tops[noise] == 2:
                what = "drives, in the Itô sense, a second harmonic"
                remedy = f"'noise {noise.label} stratonovich' would not, if that is meant. {remedy}"
        raise base.NoAverageError(
            term,
            f"this {what} of the phase, and then the pole of a Lorentzian no longer gives the "
            "average over its spread",
            f"Without the spread, fourier takes any harmonics. {remedy}",
        )

    def _of_harmonics(self, body: Expr) -> Expr:
        series = self._phase.series(body)
        self._refuse_dropped(max(series, default=0), body)
        return _average(series, 0, self._mode)[0]

    def _of_pulse(self, n: int, offset: Expr, r: Expr) -> Expr:
        """For |r| ≤ 1 the Poisson kernel is (1 + 2 Σ rʲ cos(j·angle))/2π."""
        pulse = Pulse(n * self._phase.theta + offset, r)
        self._refuse_dropped(n, pulse)
        if not is_constant(r):
            cause = "the Fourier series of a pulse needs |r| ≤ 1, which a moving r may leave"
            raise base.NoAverageError(pulse, cause, "Let r depend on parameters alone.")
        series = {
            j * n: (r**j * sympy.cos(j * offset), -(r**j) * sympy.sin(j * offset))
            for j in range(1, self._count // n + 1)
        }
        return (sympy.S.Half + _average(series, 0, self._mode)[0]) / sympy.pi

    def _refuse_dropped(self, harmonic: int, body: Expr) -> None:
        if harmonic > self._count:
            raise base.NoAverageError(
                body,
                f"this holds harmonic {harmonic} of the phase, which fourier({self._count}) drops",
                f"Keep more modes: fourier({harmonic}) at the least.",
            )

    def _assumptions(self, variables: list[FieldVariable]) -> tuple[str, ...]:
        n = self._count
        x, y = (each.label.text for each in variables[:2])
        said = [
            f"Population {base.NAME}: the closure fourier({n}) keeps the Fourier modes of "
            f"the density of {self._phase.theta.label} up to harmonic {n}, of which the first is "
            f"Z = {x} + i {y}. It sets all higher ones to 0, in the average of a pulse too. That "
            "is accurate while the highest modes kept are small, and tends to the truth as more "
            "are kept."
        ]
        if any(noise.stratonovich for noise in self._intensities):
            said.append(
                f"The Stratonovich noise of {base.NAME} is converted to Itô form, which "
                "adds the noise-induced drift."
            )
        if self._has_pole:
            names = " and ".join(each.label for each in self._phase.spreads)
            kept = " What it multiplies is taken to keep its sign." * bool(self._phase.kept_signs)
            said.append(
                f"The Lorentzian spread of {names} is integrated out exactly, at the pole that "
                f"damps the modes.{kept}"
            )
        elif not self._has_private_noise:
            said.append(
                "With neither private noise nor a spread, nothing damps the high modes. Phases "
                "that draw together will in time need more modes than any number kept."
            )
        return tuple(said)


def _average(series: Series, k: int, modes: Modes) -> Pair:
    """E[u e^(ikθ)], for the function u with this series."""
    terms = []
    for n, (b, c) in series.items():
        (p, q), (r, s) = modes(k + n), modes(k - n)
        terms.append((b * (p + r) / 2 + c * (q - s) / 2, b * (q + s) / 2 + c * (r - p) / 2))
    return _total(terms)


def _transport(series: Series, k: int, modes: Modes) -> Pair:
    """ik E[u e^(ikθ)]: how the velocity u with this series moves Zₖ."""
    real, imaginary = _average(series, k, modes)
    return _scaled(sympy.Integer(k), (-imaginary, real))


def _scaled(factor: Expr, pair: Pair) -> Pair:
    real, imaginary = (sympy.Add(*(factor * x for x in sympy.Add.make_args(y))) for y in pair)
    return real, imaginary


def _total(pairs: list[Pair]) -> Pair:
    return sympy.Add(*(each[0] for each in pairs)), sympy.Add(*(each[1] for each in pairs))
