"""Distributed delays.

Each reading of one is a delay variable y(t) = ∫ g(s) b(t − s) ds, where g is the density of the
delay's law and the body b is any expression. It is held as a hidden variable with the drift b − y,
which has the right equilibria, and with its law, which says what its dynamics really are.
"""

from dataclasses import dataclass, field
from typing import Literal

from popc.compiler.ir.atoms import Expr
from popc.dsl.diagnostics import Place

# The population, of one unit at each node, that holds the delay variables of a network's nodes.
NODE_DELAYS = "(delays)"


@dataclass(frozen=True)
class DelayLaw:
    """Gamma(mean, shape), of which Exponential has the shape 1, or Uniform(low, high)."""

    name: str
    kind: Literal["Gamma", "Uniform"]
    # In parameters.
    arguments: tuple[Expr, Expr]
    place: Place = field(compare=False)

    def scaled(self, factor: Expr) -> "DelayLaw":
        """The law of this multiple of the delay."""
        first, second = self.arguments
        arguments = factor * first, second * (factor if self.kind == "Uniform" else 1)
        return DelayLaw(self.name, self.kind, arguments, self.place)
