"""The cumulants of a population's initial state, from its `init` lines."""

import math

import sympy

from popc.compiler.atoms import ZERO, Draw, Expr, atoms_of
from popc.compiler.closures.base import NoAverageError
from popc.compiler.closures.moments_of_cumulants import Indices, cumulant_from


def standard_cumulant(kind: str, order: int) -> Expr:
    """Of Normal(0, 1), or of Uniform(−1, 1), whose cumulants are 2ⁿBₙ/n."""
    if kind == "Normal":
        return sympy.Integer(order == 2)
    return ZERO if order % 2 else 2**order * sympy.bernoulli(order) / order


def _standard_moment(kind: str, order: int) -> Expr:
    if order % 2:
        return ZERO
    return sympy.factorial2(order - 1) if kind == "Normal" else sympy.Rational(1, order + 1)


def start_cumulant(starts: list[Expr], indices: Indices, population: str) -> Expr:
    """The joint cumulant of some of `starts`, which are polynomials in independent draws."""
    chosen = [starts[index] for index in indices]
    draws = [draw for draw in atoms_of(Draw, *chosen) if draw.population == population]
    if not draws:
        return chosen[0] if len(indices) == 1 else ZERO
    for start in chosen:
        if any(draw.kind == "Lorentzian" for draw in atoms_of(Draw, start)):
            raise NoAverageError(
                start,
                "a Lorentzian initial state has no cumulants",
                "Draw it from Normal or Uniform.",
            )
        if not start.is_polynomial(*draws):
            raise NoAverageError(
                start,
                "the cumulants of this initial state have no closed form",
                "Make it a polynomial in the drawn values and spread arguments.",
            )
    # Shifting by the centre changes no cumulant above the first, and keeps them from cancelling.
    centres = [start.xreplace(dict.fromkeys(draws, ZERO)) for start in starts]

    def moment_of(some: Indices) -> Expr:
        polynomial = sympy.Poly(sympy.Mul(*(starts[i] - centres[i] for i in some)), *draws)
        return sum(
            coefficient * math.prod(map(_standard_moment, (d.kind for d in draws), powers))
            for powers, coefficient in polynomial.terms()
        )

    centred = cumulant_from(indices, moment_of, {})
    return centred + centres[indices[0]] if len(indices) == 1 else centred
