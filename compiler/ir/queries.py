"""Questions about expressions in atoms, and the moving of expressions in time."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import product
from typing import TypeVar

import sympy

from popc.compiler.ir.atoms import TIME, Atom, Average, Delayable, Expr, Local
from popc.compiler.ir.functions import PERIODIC, If, Mod

A = TypeVar("A")


@lru_cache(maxsize=2**16)
def symbols_in(expression: Expr) -> frozenset[Expr]:
    """sympy walks the whole tree at each asking, which is quadratic work for many populations."""
    return frozenset(expression.free_symbols)


@lru_cache(maxsize=2**16)
def symbols_within(expression: Expr) -> frozenset[Expr]:
    """With those in the delays and in the bodies of its atoms."""
    own = symbols_in(expression)
    parts = (getattr(atom, name, None) for atom in own for name in ("delay", "body"))
    return own.union(*(symbols_within(each) for each in parts if each is not None))


def atoms_of(kind: type[A], *expressions: Expr) -> list[A]:
    """The atoms of one kind, in an order that is the same in every process."""
    found = {atom for each in expressions for atom in symbols_in(each) if isinstance(atom, kind)}
    return sorted(found, key=lambda atom: (getattr(atom, "name", ""), getattr(atom, "source", "")))


def reachable(expressions: Sequence[Expr]) -> list[Average]:
    """The averages that some expressions read, each after those that it reads itself."""
    found: dict[Average, None] = {}
    for average in atoms_of(Average, *expressions):
        found |= dict.fromkeys([*reachable([average.body]), average])
    return list(found)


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


def is_linear(value: Expr, symbols: Sequence[Expr]) -> bool:
    """Whether each term has at most one of the symbols, as a factor. `if` may choose the terms."""
    if value.is_Symbol or not has_any(value, symbols):
        return True
    holding = [argument for argument in value.args if has_any(argument, symbols)]
    if isinstance(value, If):
        combines_linearly = not has_any(value.args[0], symbols)
    else:
        combines_linearly = isinstance(value, sympy.Add) or (value.is_Mul and len(holding) == 1)
    return combines_linearly and all(is_linear(argument, symbols) for argument in holding)


def read_as_numbers(expression: Expr) -> list[Local]:
    """The variables outside any periodic function. There a phase counts its whole turns."""
    periodic = expression.atoms(*PERIODIC, Mod)
    return atoms_of(Local, expression.xreplace({each: sympy.Dummy() for each in periodic}))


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
    known = (atom for atom in atoms_of(Delayable, expression) if atom.now in present)
    return expression.xreplace({atom: shifted(present[atom.now], atom.delay) for atom in known})


def undelayed(expression: Expr) -> Expr:
    """The expression on a state that is constant in time."""
    return expression.xreplace({atom: atom.now for atom in atoms_of(Delayable, expression)})
