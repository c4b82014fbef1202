"""A population's Fokker–Planck equation in the form that its grid takes."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import sympy

from popc.compiler.ir.atoms import ONE, ZERO, Draw, Expr
from popc.compiler.ir.fokker_planck import DensityEquation
from popc.compiler.ir.functions import Absolute, Power
from popc.compiler.ir.network import Population, UnitVariable
from popc.compiler.ir.queries import (
    degree_in,
    has_any,
    is_constant,
)


def from_reset_to_threshold(equation: DensityEquation) -> tuple[DensityEquation, dict[Expr, Expr]]:
    """In z = (x − reset)/(threshold − reset), which takes the symbol of x; and x in terms of z."""
    if not (threshold := equation.threshold):
        return equation, {}
    first, *others = equation.population.variables
    span = threshold.place - threshold.reset
    spans, own = (span, ONE), {first.symbol: threshold.reset + span * first.symbol}
    spreads = {each.symbol: each.value for each in equation.spreads}
    start = first.start - threshold.reset.xreplace(spreads)
    first = replace(first, start=start / span.xreplace(spreads))
    scaled = replace(
        equation,
        population=replace(equation.population, variables=(first, *others)),
        drift=tuple(each.xreplace(own) / spans[i] for i, each in enumerate(equation.drift)),
        diffusion={
            (i, j): each.xreplace(own) / (spans[i] * spans[j])
            for (i, j), each in equation.diffusion.items()
        },
    )
    return scaled, own


def stationary_form(
    equation: DensityEquation, functions: list[Expr], coordinates: list[Expr]
) -> Hashable:
    """All that a stationary density depends on, without the population's name."""
    facts = [each.is_phase for each in equation.population.variables], list(equation.diffusion)
    kinds: list[Any] = [len(equation.poles), *(each.kind for each in equation.spreads)]
    if threshold := equation.threshold:
        spreads = {each.symbol: each.value for each in equation.spreads}
        landing = threshold.landing or ZERO
        own = threshold.event.refractory, threshold.place, threshold.reset, landing
        functions = [*functions, *(each.xreplace(spreads) for each in own)]
        kinds += ["threshold", threshold.holds_second]
    plain = {each: sympy.Symbol(f"({i})", real=True) for i, each in enumerate(coordinates)}
    return repr((facts, kinds)), *(each.xreplace(plain) for each in functions)


def wrapped_start(variable: UnitVariable, population: Population) -> Expr:
    """The start, with a phase's own Lorentzian draw wrapped onto the circle.

    For a standard Lorentzian z, the angles b·z and 2 atan(z tanh(|b|/2)) are distributed alike.
    They are not the same function of z, so a draw that another variable reads stays as it is.
    """
    start, draw = variable.start, Draw(population.name, variable.symbol.label, "Lorentzian")
    is_shared = any(has_any(x.start, [draw]) for x in population.variables if x is not variable)
    if is_shared or degree_in(start, [draw]) != 1:
        return start
    ratio = sympy.tanh(Absolute(start.diff(draw)) / 2)
    return start.xreplace({draw: ZERO}) + 2 * sympy.atan(ratio * draw)


def singular_points(equation: DensityEquation, axis: int) -> list[Expr]:
    """0, and the zeros of the simple polynomials in its noise, or under a root or a fraction."""
    x, coefficients = equation.variables[axis], sympy.Tuple(*equation.coefficients)
    powers = (y for y in coefficients.atoms(sympy.Pow, Power) if degree_in(y, [x]) == float("inf"))
    parts = [equation.diffusion.get((axis, axis), ZERO)]
    parts += [each.args[0] for each in (*powers, *coefficients.atoms(sympy.log))]
    points = {ZERO}
    if (threshold := equation.threshold) and axis == 0:
        zero = threshold.reset / (threshold.reset - threshold.place)
        points = {zero} if is_constant(zero) else set()
    for total in sympy.Tuple(*parts).atoms(sympy.Add):
        if has_any(total, [x]) and degree_in(total, [x]) <= 2:
            roots = sympy.roots(sympy.Poly(total, x, domain="EX"))
            points |= {y for y in roots if is_constant(y) and not y.has(sympy.I, sympy.Abs)}
    return list(sympy.ordered(points))
