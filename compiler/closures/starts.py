"""The cumulants of a population's initial state, from its `init` lines."""

import math

import sympy

from popc.compiler.closures.base import NoAverageError
from popc.compiler.closures.moments_of_cumulants import Indices, cumulant_from
from popc.compiler.ir.atoms import ONE, ZERO, Draw, Expr
from popc.compiler.ir.functions import CONDITIONS, Absolute, If, Maximum
from popc.compiler.ir.queries import atoms_of, degree_in
from popc.compiler.ir.special import OverDraws

_INCOHERENT = sympy.Rational(1, 10**6)


def standard_cumulant(kind: str, order: int) -> Expr:
    """Of Normal(0, 1), or of Uniform(−1, 1), whose cumulants are 2ⁿBₙ/n."""
    if kind == "Normal":
        return sympy.Integer(order == 2)
    return ZERO if order % 2 else 2**order * sympy.bernoulli(order) / order


def _standard_moment(kind: str, order: int) -> Expr:
    if order % 2:
        return ZERO
    return sympy.factorial2(order - 1) if kind == "Normal" else sympy.Rational(1, order + 1)


def over_draws(value: Expr, draws: list[Draw]) -> Expr:
    """The mean of a function of draws that has no closed form."""
    present = [draw for draw in draws if draw in value.free_symbols]
    if len(present) > 3:
        cause = "an initial state that is no polynomial can depend on up to three draws"
        raise NoAverageError(value, cause, "Make it a polynomial in the drawn values.")
    return OverDraws(value, *present)


def start_cumulant(starts: list[Expr], indices: Indices, population: str) -> Expr:
    """The joint cumulant of some of `starts`, which are functions of independent draws."""
    chosen = [starts[index] for index in indices]
    draws = [draw for draw in atoms_of(Draw, *chosen) if draw.population == population]
    if not draws:
        return chosen[0] if len(indices) == 1 else ZERO
    for start in chosen:
        if any(draw.law == "Lorentzian" for draw in atoms_of(Draw, start)):
            cause = "a Lorentzian initial state has no cumulants"
            raise NoAverageError(start, cause, "Draw it from Normal or Uniform.")
    # Shifting by the centre changes no cumulant above the first, and keeps them from cancelling.
    centres = [start.xreplace(dict.fromkeys(draws, ZERO)) for start in starts]

    def moment_of(some: Indices) -> Expr:
        value = sympy.Mul(*(starts[i] - centres[i] for i in some))
        if not value.is_polynomial(*draws):
            return over_draws(value, draws)
        polynomial = sympy.Poly(value, *draws)
        return sum(
            coefficient * math.prod(map(_standard_moment, (d.law for d in draws), powers))
            for powers, coefficient in polynomial.terms()
        )

    centred = cumulant_from(indices, moment_of, {})
    return centred + centres[indices[0]] if len(indices) == 1 else centred


def characteristic_function(law: str, w: Expr) -> Expr:
    """E[e^(iwu)] of a standard draw u, which is real."""
    return {
        "Normal": sympy.exp(-(w**2) / 2),
        "Uniform": If(CONDITIONS["=="](w, ZERO), ONE, sympy.sin(w) / w),
        "Lorentzian": sympy.exp(-Absolute(w)),
    }[law]


def circular_variance(start: Expr, population: str) -> Expr | None:
    """−2 ln |Z| of a phase's initial state, if that is linear in uniform or normal draws.

    Phases that fill the circle have Z = 0, for which a tiny |Z| stands.
    """
    draws = [draw for draw in atoms_of(Draw, start) if draw.population == population]
    if degree_in(start, draws) != 1:
        return None
    total = ZERO
    for draw in draws:
        w = start.diff(draw)
        modulus = Absolute(characteristic_function(draw.law, w))
        total += w**2 if draw.law == "Normal" else -2 * sympy.log(Maximum(modulus, _INCOHERENT))
    return total
