"""Derivatives of equations in which the same terms recur for many populations."""

from collections.abc import Iterator, Mapping

import sympy

from popc.compiler.ir.atoms import Expr
from popc.compiler.ir.likeness import OncePerForm
from popc.compiler.ir.queries import symbols_in


class Differentiator:
    """It takes sums and constant factors apart, and differentiates each form of term once.

    So populations share the work even where their couplings differ in number or in weight.
    """

    def __init__(self) -> None:
        self._of_term = OncePerForm(sympy.diff)

    def __call__(self, expression: Expr, symbol: Expr) -> Expr:
        if expression.func in (sympy.Add, sympy.Mul):
            varying = [each for each in expression.args if symbol in symbols_in(each)]
            if expression.func is sympy.Add or not varying:
                return sympy.Add(*(self(each, symbol) for each in varying))
            if len(varying) == 1:
                constant = (each for each in expression.args if each is not varying[0])
                return sympy.Mul(*constant, self(varying[0], symbol))
        return self._of_term(expression, symbol)

    def slopes(self, expression: Expr, columns: Mapping[Expr, int]) -> Iterator[tuple[int, Expr]]:
        """By those of the symbols that it holds, in the order of their columns."""
        for symbol in sorted(symbols_in(expression) & columns.keys(), key=columns.__getitem__):
            yield columns[symbol], self(expression, symbol)


def numbered(symbols: list[Expr]) -> dict[Expr, int]:
    return {symbol: column for column, symbol in enumerate(symbols)}
