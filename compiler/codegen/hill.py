"""Hill functions with their powers taken of ratios, so that no unit puts them out of range.

In moles, both terms of K⁴⁰ + x⁴⁰ underflow, and the square in the slope does from n = 18 on. With
each base divided by about K, the large factors cancel before anything is computed.
"""

from typing import NamedTuple

import sympy

from popc.compiler.ir.atoms import ONE, ZERO, Expr
from popc.compiler.ir.functions import CONDITIONS, Absolute, If, Power, RealFunction
from popc.compiler.ir.queries import is_constant

# Below this, a power and its products in a third derivative stay in range in any sensible unit.
STEEP_EXPONENT = 6
# A number within this factor of 1 is safe in a third derivative too.
_MODERATE = sympy.Integer(10) ** 30


class Bracketed(RealFunction):
    """Its argument, over whose factors sympy must not spread a power."""

    standard = staticmethod(lambda u: u)


class _Scaled(NamedTuple):
    """number · sᵈᵉᵍʳᵉᵉ · rest, for the scale s."""

    number: Expr
    degree: Expr
    rest: Expr


def in_ratios(expression: Expr) -> Expr:
    powers = (x for x in sympy.ordered(expression.atoms(sympy.Pow)) if x.exp.is_negative)
    for total in dict.fromkeys(x.base for x in powers if x.base.is_Add):
        factors = (each for term in total.args for each in sympy.Mul.make_args(term))
        bases = list(dict.fromkeys(pair[0] for pair in map(_as_steep_power, factors) if pair))
        if (scale := _scale_of(total, bases)) is not None:
            expression = _Rescaling(bases, scale, total).everywhere(expression)
    return expression


def _as_steep_power(node: Expr) -> tuple[Expr, Expr] | None:
    if not isinstance(node, sympy.Pow | Power) or not is_constant(node.args[1]):
        return None
    base, exponent = node.args
    is_steep = not exponent.is_number or abs(exponent) >= STEEP_EXPONENT
    return (base, exponent) if is_steep and not isinstance(base, Bracketed) else None


def _scale_of(total: Expr, bases: list[Expr]) -> Expr | None:
    """K, or a power of 2 near it where Kⁿ has become one number. None if there is no need."""
    if all(map(is_constant, bases)):
        return None
    if (half := next(filter(is_constant, bases), None)) is not None:
        return If(CONDITIONS["=="](half, ZERO), ONE, Absolute(half))
    sizes = {}
    for term in total.args:
        number, rest = term.as_coeff_Mul()
        pairs = filter(None, map(_as_steep_power, sympy.Mul.make_args(rest)))
        sizes[sum((exponent for _, exponent in pairs), ZERO)] = abs(number)
    if len(sizes) != 2 or not all(each.is_number for each in sizes):
        return None
    (first, one), (second, other) = sizes.items()
    if 1 / _MODERATE < one / other < _MODERATE:
        return None
    return sympy.Integer(2) ** round((sympy.log(one / other, 2) / (second - first)).evalf())


class _Rescaling:
    def __init__(self, bases: list[Expr], scale: Expr, divisor: Expr) -> None:
        self._bases, self._scale, self._divisor = bases, scale, divisor

    def everywhere(self, node: Expr) -> Expr:
        """In each largest product in which the scale cancels."""
        if node == self._divisor or not node.has(self._divisor):
            return node
        if node.is_Mul or node.is_Pow:
            number, degree, rest = self._scaled(node)
            if degree.is_number and abs(degree) <= 2 * STEEP_EXPONENT:
                return number * self._scale**degree * rest
        return node.func(*map(self.everywhere, node.args))

    def _scaled(self, node: Expr) -> _Scaled:
        if node.is_Number:
            return _Scaled(node, ZERO, ONE)
        if (pair := _as_steep_power(node)) and pair[0] in self._bases:
            base, exponent = pair
            rest = Power(Bracketed(base / self._scale), exponent)
            if self._scale.is_number and exponent.is_number:
                return _Scaled(self._scale**exponent, ZERO, rest)
            return _Scaled(ONE, exponent, rest)
        if node.is_Mul:
            numbers, degrees, rests = zip(*map(self._scaled, node.args), strict=True)
            return _Scaled(sympy.Mul(*numbers), sympy.Add(*degrees), sympy.Mul(*rests))
        if node.is_Pow and node.exp.is_Integer:
            number, degree, rest = self._scaled(node.base)
            return _Scaled(number**node.exp, degree * node.exp, rest**node.exp)
        if isinstance(node, If) and node.args[1] == 0:
            inner = self._scaled(node.args[2])
            return inner._replace(rest=If(*node.args[:2], inner.rest))
        if node.is_Add:
            terms = [self._scaled(each) for each in node.args]
            gaps = [sympy.expand(each.degree - terms[0].degree) for each in terms]
            if all(x.is_number and abs(x) <= 2 * STEEP_EXPONENT for x in gaps):
                largest = max(abs(each.number) for each in terms)
                pairs = zip(terms, gaps, strict=True)
                shares = (x.number / largest * self._scale**gap * x.rest for x, gap in pairs)
                return _Scaled(largest, terms[0].degree, sympy.Add(*shares))
        return _Scaled(
            ONE, ZERO, node.func(*map(self.everywhere, node.args)) if node.args else node
        )
