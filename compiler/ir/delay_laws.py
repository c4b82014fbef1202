"""Distributed delays.

Each reading of one is a delay variable y(t) = ∫ g(s) b(t − s) ds, where g is the density of the
delay's law and the body b is any expression. It is held as a hidden variable with the drift b − y,
which has the right equilibria, and with its law, which says what its dynamics really are.
"""

from dataclasses import dataclass, field
from typing import Literal

from popc.compiler.ir.atoms import GLOBAL, ZERO, Average, Expr, Local, parameter
from popc.dsl.diagnostics import Place
from popc.runtime.abi.filters import BY_STAGE, BY_TAP, STAGES, TAPS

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

    @property
    def chain(self) -> int:
        """Its stages, if by the model's text it is a short chain of exponential laws. Else 0."""
        shape = self.arguments[1]
        is_chain = self.kind == "Gamma" and shape.is_Integer and 0 < shape <= STAGES["Gamma"]
        return int(shape) if is_chain else 0

    def scaled(self, factor: Expr) -> "DelayLaw":
        """The law of this multiple of the delay."""
        first, second = self.arguments
        arguments = factor * first, second * (factor if self.kind == "Uniform" else 1)
        return DelayLaw(self.name, self.kind, arguments, self.place)


@dataclass(frozen=True)
class Filter:
    """What stands for a delay variable in a run."""

    law: DelayLaw
    # Of its law, whose filters share their coefficients.
    number: int
    states: tuple[Local, ...]
    body: Expr
    place: Place

    @staticmethod
    def stages_for(law: DelayLaw) -> int:
        return law.chain or STAGES[law.kind]

    @property
    def handle(self) -> Expr:
        return parameter(f"(filter {self.number})")

    @property
    def inputs(self) -> list[str]:
        """The names of its entries of `p`."""
        return [self.handle.name, *(x.name for y in BY_TAP + BY_STAGE for x in self._entries(y))]

    def _entries(self, kind: str) -> list[Expr]:
        count = TAPS if kind in BY_TAP else len(self.states)
        return [parameter(f"(filter {self.number} {kind} {index})") for index in range(count)]

    def coefficients(self, kind: str) -> list[Expr]:
        """With 0 for those that a law of its kind never needs."""
        is_gamma = self.law.kind == "Gamma"
        needless = {"returns": not is_gamma or self.law.chain, "removals": is_gamma}.get(kind)
        return [ZERO if needless else each for each in self._entries(kind)]


def as_read(variable: Local, by_others: bool = False) -> Expr:
    """A global variable is read as its own mean, and so is that of any one unit by others."""
    is_mean = by_others or variable.population == GLOBAL
    return Average(variable.population, variable) if is_mean else variable
