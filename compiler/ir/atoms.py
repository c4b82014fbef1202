"""The symbols that equations are written in.

A parameter is a plain real sympy symbol. Everything else is a symbol that carries what it stands
for, so that sympy treats a delayed value or a population average as an independent quantity.
"""

from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import sympy

from popc.runtime.abi import Statistic, Variable

Expr: TypeAlias = Any


ZERO, ONE = sympy.S.Zero, sympy.S.One
TIME = sympy.Symbol("t", real=True)
# A factor on every input: 0 while a run builds an uncoupled history, and 1 otherwise.
COUPLED = sympy.Symbol("(coupled)", real=True)
# Global variables are the variables of one nameless unit.
GLOBAL = ""


def parameter(name: str) -> Expr:
    return sympy.Symbol(name, real=True)


def qualified(population: str, name: str) -> str:
    return Variable(population, name).name


@dataclass(frozen=True)
class Label:
    """How a symbol is shown, and where it sorts among the variables (None for a constant)."""

    text: str
    latex: str
    rank: int | None = None


class Atom(sympy.Symbol):  # type: ignore[misc]
    """A real symbol with fields, which take part in equality."""

    _fields: dict[str, Any]

    @classmethod
    def _make(cls, name: str, **fields: Any) -> Self:
        delay = fields.get("delay", ZERO)
        atom: Self = sympy.Symbol.__xnew__(cls, f"{name}@{delay}" if delay else name, real=True)
        atom._fields = fields
        for key, value in fields.items():
            setattr(atom, key, value)
        return atom

    def _hashable_content(self) -> tuple[Any, ...]:
        return (self.name, *self._fields.values())

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), self._fields

    def changed(self, **fields: Any) -> Self:
        return type(self)(**{**self._fields, **fields})


class Delayable(Atom):
    """A quantity at time t − delay."""

    delay: Expr

    @property
    def now(self) -> Self:
        return self.changed(delay=ZERO)


class PerUnit(Atom):
    """A quantity with one value for each unit.

    `source` names the index that an average runs over. It is empty for the unit whose equation it
    is.
    """

    population: str
    label: str
    source: str

    @property
    def variable(self) -> Variable:
        return Variable(self.population, self.label)


class Local(PerUnit, Delayable):
    """A unit's variable."""

    def __new__(cls, population: str, label: str, delay: Expr = ZERO, source: str = "") -> Self:
        name = qualified(population, label)
        return cls._make(name, population=population, label=label, delay=delay, source=source)


class Train(PerUnit, Delayable):
    """Σ δ(t − t_k) over the times t_k at which a unit's event fires.

    In a Network it stands only as the whole body of an Average, which is then a firing rate.
    """

    def __new__(cls, population: str, label: str, delay: Expr = ZERO, source: str = "") -> Self:
        name = qualified(population, label)
        return cls._make(name, population=population, label=label, delay=delay, source=source)


class Spread(PerUnit):
    """A unit's argument that is spread over the population."""

    def __new__(cls, population: str, label: str, source: str = "") -> Self:
        name = qualified(population, label)
        return cls._make(name, population=population, label=label, source=source)


class Average(Delayable):
    """The mean of `body` over a population's units. A global variable is read as its own mean."""

    population: str
    body: Expr

    def __new__(cls, population: str, body: Expr, delay: Expr = ZERO) -> Self:
        return cls._make(f"mean({body})", population=population, body=body, delay=delay)

    @property
    def is_rate(self) -> bool:
        return isinstance(self.body, Train)


class Noise(Atom):
    """White noise: private to each unit of `population`, or common to all if that is GLOBAL."""

    population: str
    label: str
    stratonovich: bool

    def __new__(cls, population: str, label: str, stratonovich: bool) -> Self:
        name = qualified(population, label)
        return cls._make(name, population=population, label=label, stratonovich=stratonovich)


class Draw(Atom):
    """A standard random number for each unit: Normal(0, 1), Uniform(−1, 1) or Lorentzian(0, 1)."""

    population: str
    label: str
    law: str

    def __new__(cls, population: str, label: str, law: str) -> Self:
        name = f"~{qualified(population, label)}"
        return cls._make(name, population=population, label=label, law=law)


class State(Delayable):
    """A variable of a mean field, which stands for a statistic."""

    statistic: Statistic

    def __new__(cls, statistic: Statistic, delay: Expr = ZERO) -> Self:
        return cls._make(f"[{statistic.name}]", statistic=statistic, delay=delay)

    @property
    def label(self) -> str:
        return self.statistic.name
