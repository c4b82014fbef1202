"""The functions that stand where a formula is 0/0, and have its limit there.

Each can be written in two ways: as the plain formula, for people, and in a form that is accurate at
the singular point and beside it, for kernels.
"""

import math
from functools import cache
from typing import ClassVar

import sympy

from popc.compiler.ir.atoms import ONE, ZERO, Expr
from popc.compiler.ir.functions import CONDITIONS, Absolute, If, RealFunction


class Removable(RealFunction):
    def formula(self) -> Expr:
        """What it equals off the singular point."""
        raise TypeError("only subclasses can be applied")

    def computable(self) -> Expr:
        raise TypeError("only subclasses can be applied")


class DividedDifference(Removable):
    """(i, j, a, b): the divided difference f[a, …, a, b, …, b], with a i times and b j times.

    f[a, b] is (f(b) − f(a))/(b − a), so u/(eᵘ − 1) is 1/exp[0, u], and (1 − cos u)/u² is
    −cos[0, 0, u]. A derivative by a or b repeats that point once more.
    """

    function: ClassVar[Expr]

    @classmethod
    def eval(cls, *arguments: Expr) -> Expr:
        i, j, a, b = arguments
        return _taylor_coefficient(cls.function, i + j - 1, a) if a == b else None

    @classmethod
    def standard(cls, *arguments: Expr) -> Expr:
        i, j, a, b = arguments
        limit = _taylor_coefficient(cls.function, i + j - 1, a)
        return sympy.Piecewise(
            (limit, sympy.Eq(a, b)), (_by_values(cls.function, *arguments), True)
        )

    def formula(self) -> Expr:
        return _by_values(self.function, *self.args)

    @property
    def unit(self) -> Expr:
        """What b − a is measured in: the logarithm's series converges as far as a is from 0."""
        return self.args[2] if self.function is sympy.log else ONE

    @property
    def gap(self) -> Expr:
        return (self.args[3] - self.args[2]) / self.unit

    def computable(self, is_short: bool = False) -> Expr:
        """Taylor's series about a while b is close to it, and else the formula.

        A short series suits an export, and costs two digits for each order of the difference.
        """
        i, j, a, b = self.args
        reach, terms = _SERIES[self.function]
        if is_short:
            reach, terms = reach / 16, 8
        series, unit = ZERO, self.unit
        for power in reversed(range(terms)):
            coefficient = _taylor_coefficient(self.function, power + i + j - 1, a) * unit**power
            series = math.comb(power + j - 1, power) * coefficient + self.gap * series
        return If(CONDITIONS["<"](Absolute(b - a), reach * unit), series, self.formula())

    def _eval_derivative(self, symbol: Expr) -> Expr:
        i, j, a, b = self.args
        is_root = any(each.is_Pow and each.exp == sympy.S.Half for each in sympy.Mul.make_args(b))
        if is_root and i == j and (a == -b or (a == 0 and i == 1 and self.function in _ODD)):
            # tanh(r)/r is tanh[−r, r], a smooth function of r² even where r has no derivative.
            return i * self.func(i + 1, j + 1, -b, b) * (b**2).diff(symbol)
        by_a, by_b = i * self.func(i + 1, j, a, b), j * self.func(i, j + 1, a, b)
        return by_a * a.diff(symbol) + by_b * b.diff(symbol)

    def _eval_evalf(self, precision: int) -> Expr:
        return self.formula().evalf(precision // 3 + 2) if self.is_number else None


# For each function: how far apart the points may be for the series, and the terms that it then
# needs for double precision.
_SERIES = {
    **dict.fromkeys((sympy.exp, sympy.sin, sympy.cos), (sympy.Rational(1, 2), 16)),
    **dict.fromkeys((sympy.sinh, sympy.cosh), (sympy.Rational(1, 2), 16)),
    **dict.fromkeys((sympy.tanh, sympy.erf), (sympy.Rational(1, 3), 26)),
    **dict.fromkeys((sympy.log, sympy.atan), (sympy.Rational(1, 4), 30)),
}
_ODD = (sympy.sin, sympy.sinh, sympy.tanh, sympy.erf, sympy.atan)
DIVIDED_DIFFERENCES = {
    each: type(f"Divided_{each}", (DividedDifference,), {"function": each, "__module__": __name__})
    for each in _SERIES
}
_POINT = sympy.Symbol("(point)", real=True)


@cache
def _derivative(function: Expr, order: int) -> Expr:
    if order == 0:
        return function(_POINT)
    slope = _derivative(function, order - 1).diff(_POINT)
    return sympy.factor(slope) if function is sympy.atan else sympy.expand(slope)


def _taylor_coefficient(function: Expr, order: int, point: Expr) -> Expr:
    return _derivative(function, int(order)).xreplace({_POINT: point}) / math.factorial(order)


def _by_values(function: Expr, i: int, j: int, a: Expr, b: Expr) -> Expr:
    if i == 0 or j == 0:
        return _taylor_coefficient(function, i + j - 1, a if i else b)
    rise = _by_values(function, i - 1, j, a, b) - _by_values(function, i, j - 1, a, b)
    sign = -1 if (b - a).could_extract_minus_sign() else 1
    run = sign * (b - a)
    return sign * rise / (run if a.is_number else sympy.together(run))


class TimesLog(Removable):
    """(x, y, k): x·log(y)ᵏ, and 0 where x is. Its slope there may well be infinite."""

    standard = staticmethod(lambda x, y, k: x * sympy.log(y) ** k)

    @classmethod
    def eval(cls, *arguments: Expr) -> Expr:
        x, _, k = arguments
        if x == 0:
            return ZERO
        return cls.standard(*arguments) if k == 0 or x.is_number else None

    def formula(self) -> Expr:
        return self.standard(*self.args)

    def computable(self) -> Expr:
        return If(CONDITIONS["=="](self.args[0], ZERO), ZERO, self.formula())

    def _eval_derivative(self, symbol: Expr) -> Expr:
        x, y, k = self.args
        inner = sympy.factor_terms(x * y.diff(symbol) / y)
        return TimesLog(x.diff(symbol), y, k) + k * TimesLog(inner, y, k - 1)


class WherePositive(Removable):
    """(u, regular, formula): a formula, and an equal with no 0/0 that is only good where u > 0."""

    @staticmethod
    def standard(*arguments: Expr) -> Expr:
        u, regular, formula = arguments
        return sympy.Piecewise((regular, u > 0), (formula, True))

    @classmethod
    def eval(cls, *arguments: Expr) -> Expr:
        u, regular, formula = arguments
        if regular == formula or u.is_positive:
            return regular
        return formula if u.is_nonpositive else None

    def formula(self) -> Expr:
        return self.args[2]

    def computable(self) -> Expr:
        return If(CONDITIONS[">"](self.args[0], ZERO), *self.args[1:])

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return WherePositive(self.args[0], *(each.diff(symbol) for each in self.args[1:]))


def as_formulas(expression: Expr) -> Expr:
    return expression.replace(lambda node: isinstance(node, Removable), lambda x: x.formula())
