"""The functions that closures bring in. Each knows its derivatives, and kernels evaluate it."""

import hashlib
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from typing import ClassVar

import sympy

from popc.compiler.ir.atoms import ONE, ZERO, Expr
from popc.compiler.ir.functions import RealFunction, in_standard_terms

# What an integrand is written in.
VARIABLES = sympy.symbols("(u1) (u2) (u3)", real=True)


def integrand_constant(index: int) -> Expr:
    return sympy.Symbol(f"(k{index})", real=True)


class Unevaluated(RealFunction):
    @classmethod
    def eval(cls, *arguments: Expr) -> Expr:
        return None


class OverUnits(Unevaluated):
    """The mean of a history over the units that were drawn."""


class StageHistory(Unevaluated):
    """(handle, filter, stage, t, s, b): a filter's stage at t ≤ 0, under the input b at times s."""


class NormalStep(Unevaluated):
    """(k, μ, v): the probability that N(μ, v) is 0 or more, differentiated k times by μ.

    Like every Gaussian average, it obeys the heat equation ∂/∂v = ½ ∂²/∂μ².
    """

    @staticmethod
    def standard(*arguments: Expr) -> Expr:
        order, mean, variance = arguments
        u = sympy.Dummy()
        return (
            ((1 + sympy.erf(u / sympy.sqrt(2 * variance))) / 2).diff(u, order).xreplace({u: mean})
        )

    def fdiff(self, argindex: int = 1) -> Expr:
        order, mean, variance = self.args
        steps = argindex - 1
        return NormalStep(order + steps, mean, variance) / steps if steps else ZERO


class WrappedPulse(Unevaluated):
    """(k, j, μ, v, r): the average of pulse(N(μ, v), r), differentiated k times by μ, j by r."""

    @staticmethod
    def standard(*arguments: Expr) -> Expr:
        order, by_r, mean, variance, r = arguments
        n = sympy.Dummy("n", integer=True, positive=True)
        size = n**order * sympy.ff(n, by_r) * r ** (n - by_r) * sympy.exp(-(n**2) * variance / 2)
        series = sympy.Sum(size * sympy.cos(n * mean + order * sympy.pi / 2), (n, 1, sympy.oo))
        return (series + (sympy.S.Half if order + by_r == 0 else 0)) / sympy.pi

    def fdiff(self, argindex: int = 1) -> Expr:
        order, by_r, *rest = self.args
        if argindex == 5:
            return WrappedPulse(order, by_r + 1, *rest)
        steps = argindex - 2
        return WrappedPulse(order + steps, by_r, *rest) / steps if steps > 0 else ZERO


class ComplexPower(RealFunction):
    """(X, Y, n): one part of (X + iY)ⁿ. Low powers are written out."""

    part: ClassVar[str]

    @classmethod
    def eval(cls, *arguments: Expr) -> Expr:
        return cls.standard(*arguments) if arguments[2] <= 3 else None

    def fdiff(self, argindex: int = 1) -> Expr:
        x, y, n = self.args
        if argindex == 1:
            return n * self.func(x, y, n - 1)
        other = -ImagPower(x, y, n - 1) if self.part == "real" else RealPower(x, y, n - 1)
        return n * other if argindex == 2 else ZERO


def _binomial_terms(x: Expr, y: Expr, n: Expr, first: int) -> Expr:
    powers = range(first, n + 1, 2)
    return sympy.Add(
        *((-1) ** (k // 2) * sympy.binomial(n, k) * x ** (n - k) * y**k for k in powers)
    )


class RealPower(ComplexPower):
    part = "real"
    standard = staticmethod(lambda x, y, n: _binomial_terms(x, y, n, 0))


class ImagPower(ComplexPower):
    part = "imag"
    standard = staticmethod(lambda x, y, n: _binomial_terms(x, y, n, 1))


@dataclass(frozen=True)
class Integrand:
    """A function of the first few VARIABLES and of numbered constants, taken as 0 off its
    limits.
    """

    body: Expr
    limits: tuple[tuple[float, float], ...]

    @property
    def name(self) -> str:
        return hashlib.sha256(f"{sympy.srepr(self.body)}{self.limits}".encode()).hexdigest()[:10]

    @property
    def pairs(self) -> list[tuple[int, ...]]:
        return list(combinations_with_replacement(range(len(self.limits)), 2))


class GaussianIntegral(Unevaluated):
    """An integrand's Gaussian average, differentiated `orders` times by the means.

    The arguments are the means, the covariances of the upper triangle, and the constants.
    """

    integrand: ClassVar[Integrand]
    orders: ClassVar[tuple[int, ...]]

    @property
    def parts(self) -> tuple[tuple[Expr, ...], tuple[Expr, ...], Expr]:
        """The means, the covariances, and the body with its constants put in."""
        first, second = len(self.orders), len(self.orders) + len(self.integrand.pairs)
        constants = {integrand_constant(i): each for i, each in enumerate(self.args[second:])}
        return self.args[:first], self.args[first:second], self.integrand.body.xreplace(constants)

    @classmethod
    def standard(cls, *arguments: Expr) -> Expr:
        means, covariances, body = cls(*arguments).parts
        matrix = sympy.zeros(len(means))
        for (i, j), covariance in zip(cls.integrand.pairs, covariances, strict=True):
            matrix[i, j] = matrix[j, i] = covariance
        own = [sympy.Dummy("u", real=True) for _ in means]
        gap = sympy.Matrix(own) - sympy.Matrix(means)
        density = sympy.exp(-(gap.T * matrix.adjugate() * gap)[0] / (2 * matrix.det()))
        density /= sympy.sqrt((2 * sympy.pi) ** len(means) * matrix.det())
        for variable, order in zip(own, cls.orders, strict=True):
            density = (-1) ** order * density.diff(variable, order)
        body = in_standard_terms(body.xreplace(dict(zip(VARIABLES, own, strict=False))))
        limits = [(u, *ends) for u, ends in zip(own, cls.integrand.limits, strict=True)]
        return sympy.Integral(body * density, *limits)

    def fdiff(self, argindex: int = 1) -> Expr:
        by_mean = [*((i,) for i in range(len(self.orders))), *self.integrand.pairs]
        if argindex > len(by_mean):
            slope = self.integrand.body.diff(integrand_constant(argindex - len(by_mean) - 1))
            if slope == 0:
                return ZERO
            return gaussian_integral(Integrand(slope, self.integrand.limits), self.orders)(
                *self.args
            )
        raised = by_mean[argindex - 1]
        orders = tuple(order + raised.count(i) for i, order in enumerate(self.orders))
        weight = sympy.S.Half if len(raised) > len(set(raised)) else ONE
        return weight * gaussian_integral(self.integrand, orders)(*self.args)


@cache
def gaussian_integral(integrand: Integrand, orders: tuple[int, ...]) -> Expr:
    name = f"Average_{integrand.name}_{'_'.join(map(str, orders))}"
    return type(name, (GaussianIntegral,), {"integrand": integrand, "orders": orders})


class OverDraws(Unevaluated):
    """(body, draw, …): the mean of `body` over independent standard draws, by quadrature."""
