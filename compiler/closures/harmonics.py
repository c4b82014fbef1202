"""Expressions as sums of c · e^(a + ib), with a and b linear in a unit's coordinates."""

from itertools import product

import sympy

from popc.compiler.ir.atoms import ONE, ZERO, Expr
from popc.compiler.ir.queries import degree_in, has_any

# For each (a, b), the real and imaginary parts of c. Neither a nor b has a constant term, unless
# offsets are kept.
Harmonics = dict[tuple[Expr, Expr], tuple[Expr, Expr]]

MOST_HARMONICS = 1001
_HALF = sympy.S.Half


class NotHarmonicError(Exception):
    def __init__(self, term: Expr) -> None:
        self.term = term


def harmonics(expression: Expr, coordinates: list[Expr], keep_offsets: bool) -> Harmonics:
    """With `keep_offsets`, sin(θ + α) stays one term, and is not split into sin θ and cos θ."""

    def expand(node: Expr) -> Harmonics:
        if not has_any(node, coordinates):
            return {(ZERO, ZERO): (node, ZERO)}
        if node.is_Add:
            return _total([item for term in node.args for item in expand(term).items()])
        is_power = node.is_Pow and node.exp.is_Integer and 0 < node.exp < MOST_HARMONICS
        if node.is_Mul or is_power:
            factors = [expand(node.base)] * int(node.exp) if is_power else map(expand, node.args)
            result: Harmonics = {(ZERO, ZERO): (ONE, ZERO)}
            for factor in factors:
                result = _times(result, factor)
                if len(result) > MOST_HARMONICS:
                    raise NotHarmonicError(node)
            return result
        if node.is_Pow and not has_any(node.base, coordinates):
            return elementary(sympy.exp, node.exp * sympy.log(node.base), node)
        return elementary(node.func, node.args[0] if node.args else node, node)

    def elementary(function: Expr, argument: Expr, node: Expr) -> Harmonics:
        if function not in _SIGNED_WEIGHTS or degree_in(argument, coordinates) > 1:
            raise NotHarmonicError(node)
        offset = ZERO if keep_offsets else argument.xreplace(dict.fromkeys(coordinates, ZERO))
        own = sympy.expand_mul(argument - offset)
        items: list[tuple[tuple[Expr, Expr], tuple[Expr, Expr]]] = []
        for sign, weight in _SIGNED_WEIGHTS[function].items():
            if function in (sympy.sin, sympy.cos):
                turn = {(ZERO, sign * own): (sympy.cos(offset), sign * sympy.sin(offset))}
            else:
                turn = {(sign * own, ZERO): (sympy.exp(sign * offset), ZERO)}
            items += _times({(ZERO, ZERO): weight}, turn).items()
        return _total(items)

    return expand(expression)


_SIGNED_WEIGHTS = {
    sympy.exp: {1: (ONE, ZERO)},
    sympy.cosh: {1: (_HALF, ZERO), -1: (_HALF, ZERO)},
    sympy.sinh: {1: (_HALF, ZERO), -1: (-_HALF, ZERO)},
    sympy.cos: {1: (_HALF, ZERO), -1: (_HALF, ZERO)},
    sympy.sin: {1: (ZERO, -_HALF), -1: (ZERO, _HALF)},
}


def _total(items: list[tuple[tuple[Expr, Expr], tuple[Expr, Expr]]]) -> Harmonics:
    total: Harmonics = {}
    for key, (real, imaginary) in items:
        old = total.get(key, (ZERO, ZERO))
        total[key] = old[0] + real, old[1] + imaginary
    return {key: value for key, value in total.items() if value != (ZERO, ZERO)}


def _times(first: Harmonics, second: Harmonics) -> Harmonics:
    def tidy(value: Expr) -> Expr:
        # Unexpanded, the coefficients of a high power would double in size with each factor.
        return sympy.expand_mul(value) if min(len(first), len(second)) > 1 else value

    terms = [
        ((a + c, b + d), (tidy(p * r - q * s), tidy(p * s + q * r)))
        for ((a, b), (p, q)), ((c, d), (r, s)) in product(first.items(), second.items())
    ]
    return _total(terms)
