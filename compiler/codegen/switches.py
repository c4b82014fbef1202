"""Jumps and kinks in a unit's variables, in the form that a grid can take.

Sampled at the cells, a jump would sit wherever the nearest cell does. Instead its two sides are
blended over a few cells, by a function `step` that the grid supplies. A table is averaged
over each cell for the same reason.
"""

from collections.abc import Sequence

import sympy

from popc.compiler.codegen.python import VectorCode
from popc.compiler.ir.atoms import ONE, ZERO, Expr
from popc.compiler.ir.functions import Comparison, Condition, Connective, If, Kinked, Maximum, Sign
from popc.compiler.ir.queries import has_any
from popc.compiler.ir.special import Unevaluated
from popc.compiler.ir.tables import Interpolated
from popc.compiler.notation.text import ATOM, Written


class Share(Unevaluated):
    """(u): the share of a cell in which u ≥ 0."""


class Blend(Unevaluated):
    """(share, a, b): share · a + (1 − share) · b."""


class OverCells(Unevaluated):
    """(table, u): its mean over a cell."""


class GridCode(VectorCode):
    def function(self, node: Expr) -> Written:
        if isinstance(node, Share):
            return f"step({self(node.args[0])})", ATOM
        if isinstance(node, OverCells):
            return f"np.over_cells({', '.join(map(self, node.args))}, step)", ATOM
        if isinstance(node, Blend):
            return self.call("blend", *node.args), ATOM
        return super().function(node)


def blended(value: Expr, coordinates: Sequence[Expr], is_nonnegative: bool = False) -> Expr:
    """A blend overshoots a little, so a switch under a root or in a divisor stays sharp.

    For the same reason, a value that must not be negative, such as a diffusion, is cut off at 0.
    """

    def visit(node: Expr) -> Expr:
        if not (has_any(node, coordinates) and node.has(If, Kinked, Condition, Interpolated)):
            return node
        if isinstance(node, Interpolated):
            return OverCells(*node.args)
        if node.is_Pow and node.exp.is_Integer and node.exp > 0:
            return lifted(node, node.base) or visit(node.base) ** node.exp
        if node.is_Mul:
            whole = next(filter(None, (lifted(node, each) for each in node.args)), None)
            return whole or sympy.Mul(*map(visit, node.args))
        if node.is_Add or isinstance(node, sympy.exp | sympy.tanh | sympy.sin | sympy.cos):
            return node.func(*map(visit, node.args))
        if found := lifted(node, node):
            return found
        return If(node.args[0], *map(visit, node.args[1:])) if isinstance(node, If) else node

    def lifted(node: Expr, switch: Expr) -> Expr | None:
        """Each branch takes the whole product, which is 0 there even if a factor overflows."""
        condition, *branches = _branches(switch) or (ZERO,)
        if not has_any(condition, coordinates):
            return None
        if (share := _share(condition, coordinates)) is None:
            return None
        return Blend(share, *(visit(node.xreplace({switch: each})) for each in branches))

    result = visit(value)
    return Maximum(result, ZERO) if is_nonnegative and result.has(Blend, OverCells) else result


def _branches(node: Expr) -> tuple[Expr, ...] | None:
    if isinstance(node, Sign):
        return node.as_if().args[0], ONE, -ONE
    if isinstance(node, Kinked | If):
        return tuple((node.as_if() if isinstance(node, Kinked) else node).args)
    return (node, ONE, ZERO) if isinstance(node, Condition) else None


def _share(condition: Expr, coordinates: Sequence[Expr]) -> Expr | None:
    """None for a test of equality, which holds in no part of a cell."""
    if not has_any(condition, coordinates):
        return If(condition, ONE, ZERO)
    if isinstance(condition, Comparison) and condition.sign[0] in "<>":
        gap = condition.args[0] - condition.args[1]
        if len(condition.sign) == 2:
            return Share(gap if condition.sign == ">=" else -gap)
        return 1 - Share(-gap if condition.sign == ">" else gap)
    if not isinstance(condition, Connective):
        return None
    shares = [_share(each, coordinates) for each in condition.args]
    known = [each for each in shares if each is not None]
    if len(known) < len(shares):
        return None
    if condition.sign == "and":
        return sympy.Mul(*known)
    neither = sympy.Mul(*(1 - each for each in known))
    return neither if condition.sign == "not" else 1 - neither
