"""Partial derivatives, integrals and sums, as nodes that stay as they are written."""

from collections.abc import Callable

import sympy

from popc.compiler.ir.atoms import ONE, Expr


class Operator(sympy.Function):  # type: ignore[misc]
    def standard(self, plain: Callable[[Expr], Expr]) -> Expr:
        """The same in sympy's own terms. `plain` translates the parts."""
        raise TypeError("only subclasses can be applied")


class InOrder(Operator):
    """A sum whose terms keep their order."""

    def standard(self, plain: Callable[[Expr], Expr]) -> Expr:
        return sympy.Add(*map(plain, self.args))


class Applied(Operator):
    """(name, argument, …): a function with its arguments shown."""

    def standard(self, plain: Callable[[Expr], Expr]) -> Expr:
        return plain(self.args[0]).func(*map(plain, self.args[1:]))


class Delta(Operator):
    """(u): Dirac's δ(u)."""

    def standard(self, plain: Callable[[Expr], Expr]) -> Expr:
        return sympy.DiracDelta(plain(self.args[0]))


class Partial(Operator):
    """(w, a, p, x, …): w times the derivative of a·p, once by each variable listed."""

    def standard(self, plain: Callable[[Expr], Expr]) -> Expr:
        weight, coefficient, function, *variables = map(plain, self.args)
        return weight * sympy.Derivative(coefficient * function, *variables)


class HarmonicDecay(Partial):
    """(w, a, p, θ): the same with |∂/∂θ|, which multiplies the harmonic e^(inθ) by |n|."""

    def standard(self, plain: Callable[[Expr], Expr]) -> Expr:
        """The derivative of the Hilbert transform, whose integral is a principal value."""
        weight, coefficient, function, phase = map(plain, self.args)
        other = sympy.Dummy(phase.name)
        body = (coefficient * function).xreplace({phase: other}) * sympy.cot((phase - other) / 2)
        transform = sympy.Integral(body, (other, -sympy.pi, sympy.pi))
        return weight / (2 * sympy.pi) * sympy.Derivative(transform, phase)


class Integrated(Operator):
    """((factor, …), (x, low, high), …): the integral of a product, with the innermost first."""

    @property
    def factors(self) -> list[Expr]:
        return [each for each in self.args[0] if each != ONE]

    def standard(self, plain: Callable[[Expr], Expr]) -> Expr:
        limits = (tuple(map(plain, each)) for each in self.args[1:])
        return sympy.Integral(sympy.Mul(*map(plain, self.factors)), *limits)


class OverEdges(Operator):
    """(j, weight, body): the sum of weight · body over the sources j."""


class OverNodes(Operator):
    """(j, body): the mean of the body over the nodes j."""
