"""Moments from cumulants and back. A multi-index is a sorted tuple of coordinate indices."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import product

import sympy

from popc.compiler.ir.atoms import ONE, Expr

Indices = tuple[int, ...]


def splits(indices: Indices) -> Iterator[tuple[int, Indices, Indices]]:
    """Each way to deal the indices into two hands, with the number of times that it arises."""
    counts = Counter(indices)
    for taken in product(*(range(count + 1) for count in counts.values())):
        left = Counter(dict(zip(counts, taken, strict=True)))
        ways = math.prod(map(math.comb, counts.values(), taken))
        yield ways, tuple(left.elements()), tuple((counts - left).elements())


def moment(
    indices: Indices, cumulant: Callable[[Indices], Expr], known: dict[Indices, Expr]
) -> Expr:
    """E[x_i x_J] = Σ κ(x_i, x_A) E[x_B], over the splits of J into A and B."""
    if not indices:
        return ONE
    if indices not in known:
        terms = [
            ways * factor * moment(right, cumulant, known)
            for ways, left, right in splits(indices[1:])
            if (factor := cumulant((indices[0], *left))) != 0
        ]
        known[indices] = sympy.expand_mul(sympy.Add(*terms))
    return known[indices]


def cumulant_from(
    indices: Indices, moment_of: Callable[[Indices], Expr], known: dict[Indices, Expr]
) -> Expr:
    """The same recursion, solved for the highest cumulant."""
    if indices not in known:
        lower = [
            ways * cumulant_from((indices[0], *left), moment_of, known) * moment_of(right)
            for ways, left, right in splits(indices[1:])
            if right
        ]
        known[indices] = sympy.expand_mul(moment_of(indices) - sympy.Add(*lower))
    return known[indices]
