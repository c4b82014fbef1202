"""Sigmoids, their derivatives and switched terms, in forms that stay finite where parts overflow.

The slope of 1/(1 + eᶻ) holds eᶻ/(1 + eᶻ)², which is ∞/∞ in floating point from z = 710 on. Here a
steep factor G of a numerator is moved into a denominator D that grows with it, as G/D = 1/(D/G).
Hill functions are treated alike, once their powers are those of ratios.
"""

import sympy

from popc.compiler.codegen.hill import STEEP_EXPONENT, in_ratios
from popc.compiler.ir.atoms import ONE, ZERO, Expr
from popc.compiler.ir.functions import CONDITIONS, Condition, If, Maximum, Minimum, Power, Step
from popc.compiler.ir.queries import is_constant


def without_overflow(expression: Expr) -> Expr:
    if not any(map(_is_steep, expression.atoms(sympy.exp, sympy.cosh, sympy.Pow, Power))):
        return expression
    expression = in_ratios(expression).replace(lambda node: node.is_Mul, _as_ratios)
    return expression.replace(sympy.log, _logarithm)


def switched_off(expression: Expr) -> Expr:
    """step(s)·e⁻ˢ is 0 for any s < 0, also where the other factor overflows or is undefined."""
    if not expression.has(Step, Condition, Maximum, Minimum):
        return expression
    return expression.replace(lambda node: node.is_Mul, _guarded)


def _guarded(product: Expr) -> Expr:
    switches = [each for each in sympy.Mul.make_args(product) if _is_switch(each)]
    others = sympy.Tuple(*(x for x in sympy.Mul.make_args(product) if x not in switches))
    if not (switches and any(map(_may_not_be_finite, sympy.preorder_traversal(others)))):
        return product
    return If(CONDITIONS["=="](sympy.Mul(*switches), ZERO), ZERO, product)


def _is_switch(factor: Expr) -> bool:
    """Whether it is exactly 0 over a whole range."""
    if factor.is_Pow:
        return bool(factor.exp.is_positive) and _is_switch(factor.base)
    if factor.is_Add:
        return all(x.is_number or _is_switch(x.as_coeff_Mul()[1]) for x in factor.args)
    has_zero = isinstance(factor, Maximum | Minimum | If) and ZERO in factor.args
    return has_zero or isinstance(factor, Step | Condition)


def _may_not_be_finite(node: Expr) -> bool:
    is_partial = node.is_Pow and not (node.exp.is_Integer and node.exp > 0)
    kinds = sympy.exp, sympy.sinh, sympy.cosh, sympy.log, Power
    return bool(is_partial or isinstance(node, kinds)) and not is_constant(node)


def _is_steep(factor: Expr) -> bool:
    if factor.is_Pow:
        return bool(factor.exp.is_number and factor.exp >= STEEP_EXPONENT)
    return isinstance(factor, sympy.exp | sympy.cosh | Power)


def _logarithm(argument: Expr) -> Expr:
    """log(a + b eᶻ) is z + log(a e⁻ᶻ + b), which suits z > 0."""
    growing = [x for x in _steep_factors(argument) if isinstance(x, sympy.exp)]
    if len(growing) != 1:
        return sympy.log(argument)
    exponent = growing[0].args[0]
    far = exponent + sympy.log(_divided(argument, growing[0]))
    return If(CONDITIONS[">"](exponent, sympy.Integer(100)), far, sympy.log(argument))


def _steep_factors(total: Expr) -> list[Expr]:
    """Those of the terms of a sum."""
    terms = total.args if total.is_Add else ()
    factors = (each for term in terms for each in sympy.Mul.make_args(term))
    return list(dict.fromkeys(filter(_is_steep, factors)))


def _as_ratios(product: Expr) -> Expr:
    for factor in product.args if product.is_Mul else ():
        below, power = factor.as_base_exp()
        if not (factor.is_Pow and power.is_Integer and power < 0):
            continue
        if isinstance(below, sympy.cosh) and _has_factor(product, sympy.sinh(*below.args)):
            return _as_ratios(product * below / sympy.sinh(*below.args) * sympy.tanh(*below.args))
        for growing in _steep_factors(below):
            for above in product.args:
                if (part := _part_like(above, growing)) is not None:
                    return _as_ratios(_moved_below(product, part, below))
                if isinstance(growing, sympy.exp) and growing in _steep_factors(above):
                    return sympy.Add(*(_as_ratios(product / above * x) for x in above.args))
    return product


def _has_factor(product: Expr, base: Expr) -> bool:
    powers = (each.as_base_exp() for each in product.args)
    return any(own == base and power.is_Integer and power > 0 for own, power in powers)


def _part_like(factor: Expr, growing: Expr) -> Expr | None:
    """The part of a numerator's factor that grows as a denominator's does, if there is one."""
    if isinstance(growing, sympy.exp):
        if not isinstance(factor, sympy.exp):
            return None
        gaps = (sympy.expand_mul(factor.args[0] - k * growing.args[0]) for k in range(1, 5))
        return growing if ZERO in gaps else None
    base, power = factor.as_base_exp()
    if isinstance(growing, Power):
        is_alike = isinstance(base, Power) and base.args[0] == growing.args[0]
        is_lower = is_alike and (growing.args[1] - base.args[1]).is_Integer
        return base if is_lower and power.is_Integer and power > 0 else None
    if growing.is_Pow and base == growing.base and _is_steep(factor):
        return base ** min(power, growing.exp)
    return None


def _moved_below(product: Expr, part: Expr, below: Expr) -> Expr:
    """The product, with part/below as one factor. A huge number in the sum cancels one outside."""
    ratio = _divided(below, part)
    number = max((abs(term.as_coeff_Mul()[0]) for term in ratio.args), default=ONE)
    rest = [_without(each, part) for each in product.args]
    first = next(index for index, each in enumerate(rest) if each is not None)
    factors = [*product.args[:first], rest[first], *product.args[first + 1 :]]
    return sympy.Mul(*factors, below, 1 / number, 1 / (ratio / number))


def _without(factor: Expr, part: Expr) -> Expr | None:
    """factor/part, if it holds the part."""
    if isinstance(part, sympy.exp):
        if _part_like(factor, part) is None:
            return None
        gaps = [sympy.expand_mul(factor.args[0] - k * part.args[0]) for k in range(1, 5)]
        return sympy.exp(gaps.index(ZERO) * part.args[0])
    is_held = factor.as_base_exp()[0] == part.as_base_exp()[0]
    return factor / part if is_held else None


def _divided(total: Expr, part: Expr) -> Expr:
    """A sum over one of its steep factors, or over a lower power of the same base.

    The other terms are divided together, since each alone may be 0/0 where the part is 0.
    """
    shares, others = [], []
    for term in total.args:
        factors = sympy.Mul.make_args(term)
        like = next((x for x in factors if _is_steep(x) and _part_like(part, x) == part), None)
        if like is None or (isinstance(part, sympy.exp) and like != part):
            others.append(term)
            continue
        excess = ONE if like == part else part.args[0] ** (like.args[1] - part.args[1])
        shares.append(sympy.Mul(*(x for x in factors if x != like), excess))
    return sympy.Add(*shares, sympy.Add(*others) / part)
