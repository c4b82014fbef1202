"""The variables of a unit, and the macroscopic quantities."""

from enum import StrEnum
from typing import NamedTuple

# In place of a node's number: the average over the nodes.
ALL_NODES = -1


class Variable(NamedTuple):
    """A unit's variable or spread argument. A global one has the population ""."""

    population: str
    label: str
    # On a network: the one node that is meant. A layout names none, and so means each.
    node: int | None = None

    @property
    def is_hidden(self) -> bool:
        """Whether popc has added it for a distributed delay. No user's name has a bracket."""
        return self.label.startswith("(")

    @property
    def name(self) -> str:
        node = {None: "", ALL_NODES: "[:]"}.get(self.node, f"[{self.node}]")
        return f"{self.population}{node}.{self.label}" if self.population else self.label + node


class Kind(StrEnum):
    MEAN = "mean"
    VARIANCE = "var"
    COVARIANCE = "cov"
    # Of the third order or higher.
    CUMULANT = "cumulant"
    # The means of the cosine and of the sine of a phase's multiple.
    COSINE = "cos"
    SINE = "sin"
    # The value of a global variable.
    GLOBAL = "global"
    OBSERVABLE = "observable"


class Statistic(NamedTuple):
    """A macroscopic quantity. A cumulant lists a variable once for each order, so var has two."""

    kind: Kind
    variables: tuple[Variable, ...]
    harmonic: int = 1

    @staticmethod
    def cumulant(*variables: Variable) -> "Statistic":
        if len(variables) == 1:
            return Statistic(Kind.MEAN if variables[0].population else Kind.GLOBAL, variables)
        if len(variables) == 2:
            is_mixed = variables[0] != variables[1]
            return Statistic(Kind.COVARIANCE if is_mixed else Kind.VARIANCE, variables)
        return Statistic(Kind.CUMULANT, variables)

    @staticmethod
    def harmonics(phase: Variable, harmonic: int = 1) -> "tuple[Statistic, Statistic]":
        """The real and imaginary parts of the mean of e^(i·harmonic·phase)."""
        return Statistic(Kind.COSINE, (phase,), harmonic), Statistic(Kind.SINE, (phase,), harmonic)

    @staticmethod
    def observable(name: str) -> "Statistic":
        return Statistic(Kind.OBSERVABLE, (Variable("", name),))

    @property
    def variable(self) -> Variable:
        return self.variables[0]

    def at(self, node: int | None) -> "Statistic":
        """At one node of a network, or with None at each."""
        return self._replace(variables=tuple(x._replace(node=node) for x in self.variables))

    @property
    def order(self) -> int:
        return len(self.variables)

    @property
    def is_plain(self) -> bool:
        """Whether it is a value of its own, rather than an average."""
        return self.kind in (Kind.GLOBAL, Kind.OBSERVABLE)

    @property
    def is_mean(self) -> bool:
        """Whether it says where a population is: a mean, or a part of a phase's order parameter."""
        is_first_order = self.order == self.harmonic == 1
        return is_first_order and bool(self.variable.population)

    @property
    def name(self) -> str:
        if self.is_plain:
            return self.variable.name
        if self.kind in (Kind.COSINE, Kind.SINE):
            multiple = f"{self.harmonic}*" if self.harmonic > 1 else ""
            return f"mean({self.kind}({multiple}{self.variable.name}))"
        listed = self.variables[:1] if self.kind is Kind.VARIANCE else self.variables
        return f"{self.kind}({','.join(each.name for each in listed)})"
