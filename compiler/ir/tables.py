"""A table as a function in formulas.

The table is a symbol like a parameter, whose value in `p` is a handle on the rows. So a table's
numbers enter no generated code. Nothing depends on the handle as a number: every derivative by it
is 0.
"""

import sympy

from popc.compiler.ir.atoms import ZERO, Expr
from popc.compiler.ir.functions import RealFunction
from popc.compiler.ir.special import Unevaluated


class OfTable(RealFunction):
    """(table, x)"""

    is_number = False

    @classmethod
    def eval(cls, *arguments: Expr) -> Expr:
        return None

    def fdiff(self, argindex: int = 1) -> Expr:
        return ZERO


class Interpolated(OfTable):
    """Linear between the table's rows, and constant outside them."""

    @staticmethod
    def standard(*arguments: Expr) -> Expr:
        table, x = arguments
        return sympy.Function(table.name, real=True)(x)

    def fdiff(self, argindex: int = 1) -> Expr:
        return TableSlope(*self.args) if argindex == 2 else ZERO


class TableSlope(OfTable):
    """Its derivative between the rows. At a row it is the one to the right."""

    @staticmethod
    def standard(*arguments: Expr) -> Expr:
        table, x = arguments
        u = sympy.Dummy("u", real=True)
        return sympy.Subs(Interpolated.standard(table, u).diff(u), u, x)


class TableVariation(OfTable):
    """How far the table has risen and fallen up to x, in units of its range."""


class TableAverage(Unevaluated):
    """(table, k, μ, v): its average over N(μ, v), differentiated k times by μ."""

    is_number = False

    @staticmethod
    def standard(*arguments: Expr) -> Expr:
        table, order, mean, variance = arguments
        u = sympy.Dummy("u", real=True)
        density = sympy.exp(-((u - mean) ** 2) / (2 * variance)) / sympy.sqrt(
            2 * sympy.pi * variance
        )
        body = Interpolated.standard(table, u) * (-1) ** order * density.diff(u, order)
        return sympy.Integral(body, (u, -sympy.oo, sympy.oo))

    def fdiff(self, argindex: int = 1) -> Expr:
        table, order, mean, variance = self.args
        steps = argindex - 2
        return TableAverage(table, order + steps, mean, variance) / steps if steps > 0 else ZERO
