"""The symbols that equations are written in.

A parameter is a plain real sympy symbol. Everything else is a symbol that carries what it stands
for, so that sympy treats a delayed value or a population average as an independent quantity.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, Self, TypeAlias, TypeVar

import sympy

Expr: TypeAlias = Any
A = TypeVar("A")

ZERO, ONE = sympy.S.Zero, sympy.S.One
TIME = sympy.Symbol("t", real=True)
# A factor on every input: 0 while a run builds an uncoupled history, and 1 otherwise.
COUPLED = sympy.Symbol("(coupled)", real=True)
# Global variables are the variables of one nameless unit.
GLOBAL = ""


def parameter(name: str) -> Expr:
    return sympy.Symbol(name, real=True)


def qualified(population: str, name: str) -> str:
    return f"{population}.{name}" if population else name


class Atom(sympy.Symbol):  # type: ignore[misc]
    """A real symbol with fields, which take part in equality."""

    _fields: dict[str, Any]

    @classmethod
    def _make(cls, name: str, **fields: Any) -> Self:
        delay = fields.get("delay", ZERO)
        atom: Self = sympy.Symbol.__xnew__(cls, f"{name}@{delay}" if delay else name, real=True)
        atom._fields = fields
        atom.__dict__.update(fields)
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

    `source` marks the copy that an average runs over, as against the unit whose equation it is.
    """

    population: str
    label: str
    source: bool


class Local(PerUnit, Delayable):
    """A unit's variable."""

    def __new__(cls, population: str, label: str, delay: Expr = ZERO, source: bool = False) -> Self:
        name = qualified(population, label)
        return cls._make(name, population=population, label=label, delay=delay, source=source)


class Spread(PerUnit):
    """A unit's argument that is spread over the population."""

    def __new__(cls, population: str, label: str, source: bool = False) -> Self:
        name = qualified(population, label)
        return cls._make(name, population=population, label=label, source=source)


class Average(Delayable):
    """The mean of `body` over a population's units. A global variable is read as its own mean."""

    population: str
    body: Expr

    def __new__(cls, population: str, body: Expr, delay: Expr = ZERO) -> Self:
        return cls._make(f"mean({body})", population=population, body=body, delay=delay)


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
    """A variable of a mean field, labelled by the statistic that it stands for."""

    label: str

    def __new__(cls, label: str, delay: Expr = ZERO) -> Self:
        return cls._make(f"[{label}]", label=label, delay=delay)


@lru_cache(maxsize=2**16)
def symbols_in(expression: Expr) -> frozenset[Expr]:
    """sympy walks the whole tree at each asking, which is quadratic work for many populations."""
    return frozenset(expression.free_symbols)


def atoms_of(kind: type[A], *expressions: Expr) -> list[A]:
    """The atoms of one kind, in an order that is the same in every process."""
    found = {atom for each in expressions for atom in symbols_in(each) if isinstance(atom, kind)}
    return sorted(found, key=lambda atom: (getattr(atom, "name", ""), getattr(atom, "source", 0)))


def has_any(expression: Expr, symbols: Iterable[Expr]) -> bool:
    return not symbols_in(expression).isdisjoint(symbols)


def degree_in(expression: Expr, symbols: Sequence[Expr]) -> float:
    """An upper bound on the total degree, without expanding; infinite if not a polynomial."""
    if not has_any(expression, symbols):
        return 0
    if expression.is_Add or expression.is_Mul:
        degrees = [degree_in(argument, symbols) for argument in expression.args]
        return max(degrees) if expression.is_Add else sum(degrees)
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return int(expression.exp) * degree_in(expression.base, symbols)
    return 1 if expression.is_Symbol else math.inf


def outer_expansion(expression: Expr) -> Expr:
    """Products of sums multiplied out, but not inside functions or powers."""
    if expression.is_Add:
        return sympy.Add(*map(outer_expansion, expression.args))
    if not expression.is_Mul:
        return expression
    factors = [sympy.Add.make_args(outer_expansion(factor)) for factor in expression.args]
    return sympy.Add(*(sympy.Mul(*pick) for pick in product(*factors)))


def is_constant(expression: Expr) -> bool:
    """Whether the expression holds only numbers and parameters."""
    return not any(isinstance(atom, Atom) or atom == TIME for atom in expression.free_symbols)


def shifted(expression: Expr, delay: Expr) -> Expr:
    """The expression at time t − delay."""
    if delay == 0:
        return expression
    moves = {
        atom: atom.changed(delay=sympy.expand_mul(atom.delay + delay))
        for atom in atoms_of(Delayable, expression)
    }
    return expression.xreplace({**moves, TIME: TIME - delay})


def substituted(expression: Expr, present: dict[Expr, Expr]) -> Expr:
    """Replace atoms by the values in `present`, and their delayed copies by delayed values."""
    return expression.xreplace(
        {
            atom: shifted(present[atom.now], atom.delay)
            for atom in atoms_of(Delayable, expression)
            if atom.now in present
        }
    )


def undelayed(expression: Expr) -> Expr:
    """The expression on a state that is constant in time."""
    return expression.xreplace({atom: atom.now for atom in atoms_of(Delayable, expression)})
