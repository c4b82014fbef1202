"""Population averages, with source and target separated so that a step costs O(N)."""

import math
from collections.abc import Callable, Sequence
from itertools import product

import sympy
from sympy.utilities.iterables import multiset_partitions

from popc.compiler.ir.atoms import ONE, ZERO, Average, Delayable, Expr, Noise, PerUnit
from popc.compiler.ir.functions import If
from popc.compiler.ir.queries import atoms_of, has_any, shifted

# Σ outer · inner, where only `inner` holds the source's names.
Terms = list[tuple[Expr, Expr]]

MOST_SEPARATED = 100
_ADDITION_THEOREMS = {
    sympy.exp: lambda a, b: sympy.exp(a) * sympy.exp(b),
    sympy.sin: lambda a, b: sympy.sin(a) * sympy.cos(b) + sympy.cos(a) * sympy.sin(b),
    sympy.cos: lambda a, b: sympy.cos(a) * sympy.cos(b) - sympy.sin(a) * sympy.sin(b),
    sympy.sinh: lambda a, b: sympy.sinh(a) * sympy.cosh(b) + sympy.cosh(a) * sympy.sinh(b),
    sympy.cosh: lambda a, b: sympy.cosh(a) * sympy.cosh(b) + sympy.sinh(a) * sympy.sinh(b),
}


class InseparableError(Exception):
    """A term that would cost O(N²), because it ties each source to each target."""

    def __init__(self, term: Expr) -> None:
        self.term = term


class TooManyTermsError(Exception):
    """A product or a power that separates only into very many averages."""


def sources_in(expression: Expr) -> list[PerUnit]:
    return [atom for atom in atoms_of(PerUnit, expression) if atom.source]


def targets_in(expression: Expr) -> list[Expr]:
    own = [atom for atom in atoms_of(PerUnit, expression) if not atom.source]
    return own + atoms_of(Noise, expression)


def mean_over(population: str, expression: Expr) -> Expr:
    """The mean over the source atoms in `expression`, which all belong to `population`."""
    terms = separate(expression)
    parts = [outer * _average(population, inner) for outer, inner in terms]
    return sympy.Add(*parts)


def cumulant_over(
    population: str, arguments: Sequence[Expr], pooled: Callable[[Expr], Expr] = lambda x: x
) -> Expr:
    """A joint cumulant of order 2 or more, from central moments, which do not cancel.

    Over the units of all nodes, each average is `pooled` over the nodes.
    """
    deviations = [each - pooled(mean_over(population, each)) for each in arguments]
    total = ZERO
    for blocks in multiset_partitions(len(arguments)):
        if all(len(block) > 1 for block in blocks):
            moments = [
                pooled(_average(population, sympy.Mul(*(deviations[index] for index in block))))
                for block in blocks
            ]
            weight = (-1) ** (len(blocks) - 1) * math.factorial(len(blocks) - 1)
            total += weight * sympy.Mul(*moments)
    return total


def _average(population: str, body: Expr) -> Expr:
    sources = sources_in(body)
    if not sources:
        return body
    delay = common_delay(body) or ZERO
    body = body.xreplace({atom: atom.changed(source="") for atom in sources})
    return Average(population, shifted(body, -delay), delay)


def common_delay(body: Expr) -> Expr | None:
    """The delay that can be taken out of an average, so that only the average needs a history."""
    delays = {x.delay for x in atoms_of(Delayable, body) if isinstance(x, PerUnit)} or {ZERO}
    if len(delays) > 1:
        return None
    (delay,) = delays
    for atom in atoms_of(Delayable, body):
        remainder = sympy.Add.make_args(sympy.expand_mul(atom.delay - delay))
        if any(term.could_extract_minus_sign() for term in remainder):
            return None
    return delay


def separate(expression: Expr) -> Terms:
    sources = sources_in(expression)
    if not sources:
        return [(expression, ONE)]
    if expression.is_Add:
        return [term for each in expression.args for term in separate(each)]
    outside, inside = expression.as_independent(*sources, as_Add=False)
    if outside != 1:
        return [(outside * outer, inner) for outer, inner in separate(inside)]
    has_targets = bool(targets_in(expression))
    if not has_targets and common_delay(expression) is not None:
        return [(ONE, expression)]
    try:
        return _take_apart(expression, sources)
    except InseparableError:
        if has_targets:
            raise
        # Still O(N), at the price of a history for each unit.
        return [(ONE, expression)]


def _take_apart(expression: Expr, sources: list[PerUnit]) -> Terms:
    if expression.is_Mul:
        return _multiply([separate(factor) for factor in expression.args])
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return _multiply([separate(expression.base)] * int(expression.exp))
    if expression.func in _ADDITION_THEOREMS:
        rest, own = sympy.expand_mul(expression.args[0]).as_independent(*sources, as_Add=True)
        if rest != 0:
            return separate(_ADDITION_THEOREMS[expression.func](own, rest))
    if isinstance(expression, If):
        condition = expression.args[0]
        then, otherwise = map(separate, expression.args[1:])
        if not has_any(condition, sources):
            return [(If(condition, outer, ZERO), inner) for outer, inner in then] + [
                (If(condition, ZERO, outer), inner) for outer, inner in otherwise
            ]
        if not targets_in(condition):
            return [(outer, If(condition, inner, ZERO)) for outer, inner in then] + [
                (outer, If(condition, ZERO, inner)) for outer, inner in otherwise
            ]
    raise InseparableError(expression)


def _multiply(factors: list[Terms]) -> Terms:
    total: Terms = [(ONE, ONE)]
    for factor in factors:
        if len(total) * len(factor) > MOST_SEPARATED:
            raise TooManyTermsError
        collected: dict[Expr, Expr] = {}
        for (outer, inner), (more_outer, more_inner) in product(total, factor):
            key = inner * more_inner
            collected[key] = collected.get(key, ZERO) + outer * more_outer
        total = [(outer, inner) for inner, outer in collected.items()]
    return total
