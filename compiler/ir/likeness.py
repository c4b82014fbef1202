"""Expressions that differ only in whose atoms they hold, and work that is done once for all such.

Two lists of expressions have the same form if a one-to-one renaming of atoms turns one into the
other. Numbers and parameters are never renamed. Algebra to which an atom is just a real symbol
commutes with such a renaming, so its result for one population gives that for the others.
"""

import zlib
from collections.abc import Callable, Hashable, Sequence
from functools import cmp_to_key, lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

import sympy

from popc.compiler.ir.atoms import Atom, Expr, State

R = TypeVar("R")

_UNORDERED = (sympy.Add, sympy.Mul)
# The order in which sympy keeps the terms of a sum and the factors of a product.
_CANONICAL = cmp_to_key(sympy.Basic.compare)


class Form(NamedTuple):
    # Expressions with equal keys are the same, if their atoms are paired in this order.
    key: Hashable
    atoms: tuple[Atom, ...]


def form_of(expressions: Sequence[Expr]) -> Form:
    """Terms that look alike are taken in sympy's order, so a likeness may be missed."""
    tokens: list[Hashable] = []
    numbers: dict[Atom, int] = {}

    def visit(node: Expr) -> None:
        if isinstance(node, Atom):
            tokens.append((numbers.setdefault(node, len(numbers)), _role(node)))
        elif not node.args:
            tokens.append(node)
        else:
            tokens.append((node.func, len(node.args)))
            for each in _in_order(node):
                visit(each)

    for expression in expressions:
        visit(expression)
    return Form(tuple(tokens), tuple(numbers))


@lru_cache(maxsize=2**16)
def _role(atom: Atom) -> str:
    """What an atom stands for, without saying in which population. A global one keeps its name."""
    if isinstance(atom, State):
        kind, variables, harmonic = atom.statistic
        return f"State {kind} {[each.label for each in variables]} {harmonic} {atom.delay}"
    fields = [
        getattr(atom, name, "") for name in ("label", "source", "delay", "law", "stratonovich")
    ]
    return f"{type(atom).__name__} {bool(getattr(atom, 'population', ''))} {fields}"


@lru_cache(maxsize=2**16)
def _in_order(node: Expr) -> tuple[Expr, ...]:
    """Its arguments, in an order that the populations' names do not change."""
    return tuple(sorted(node.args, key=_checksum) if node.func in _UNORDERED else node.args)


@lru_cache(maxsize=2**16)
def _checksum(node: Expr) -> int:
    """Unlike a hash, it is the same in every process, and so is the generated code."""
    if node.args:
        text = f"{node.func.__name__} {list(map(_checksum, _in_order(node)))}"
    else:
        text = _role(node) if isinstance(node, Atom) else str(node)
    return zlib.crc32(text.encode())


def renamed(value: Any, rename: Callable[[Atom], Atom]) -> Any:
    """An expression, or lists, tuples and dictionaries of them, with a one-to-one renaming.

    No terms can combine by it, so sums and products keep the shape that they were given.
    """
    done: dict[Expr, Expr] = {}

    def visit(node: Any) -> Any:
        if isinstance(node, dict):
            return {visit(key): visit(each) for key, each in node.items()}
        if isinstance(node, list | tuple):
            return type(node)(map(visit, node))
        if isinstance(node, Atom):
            return rename(node)
        if node is None or not node.args:
            return node
        if node not in done:
            done[node] = _rebuilt(node, [visit(each) for each in node.args])
        return done[node]

    return visit(value)


def _rebuilt(node: Expr, arguments: list[Expr]) -> Expr:
    pairs = list(zip(node.args, arguments, strict=True))
    if all(old is new for old, new in pairs):
        return node
    # A function may have given up a sign, as sin(b − a) does for some names.
    if node.func in _UNORDERED and all(_is_like(old, new) for old, new in pairs):
        arguments.sort(key=lambda each: (not each.is_Number, _CANONICAL(each)))
        return node.func(*arguments, evaluate=False)
    return node.func(*arguments)


def _is_like(old: Expr, new: Expr) -> bool:
    return bool(old.func is new.func and len(old.args) == len(new.args))


class OncePerForm(Generic[R]):
    """A function of expressions whose result holds no atoms but theirs.

    Which of several like arguments comes first may decide how the result is written. So one of
    these serves one stage of one model, and what is derived does not depend on earlier work.
    """

    def __init__(self, function: Callable[..., R]) -> None:
        self._function = function
        self._by_arguments: dict[tuple[Expr, ...], R] = {}
        self._by_form: dict[Hashable, tuple[tuple[Atom, ...], R]] = {}

    def __call__(self, *expressions: Expr) -> R:
        if expressions not in self._by_arguments:
            self._by_arguments[expressions] = self._result(expressions)
        return self._by_arguments[expressions]

    def _result(self, expressions: tuple[Expr, ...]) -> R:
        key, atoms = form_of(expressions)
        if key not in self._by_form:
            self._by_form[key] = atoms, self._function(*expressions)
            return self._by_form[key][1]
        first, result = self._by_form[key]
        own: R = renamed(result, dict(zip(first, atoms, strict=True)).__getitem__)
        return own
