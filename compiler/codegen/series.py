"""Removable singularities in the form that kernels compute: accurate close by, finite far away."""

import sympy

from popc.compiler.ir.atoms import Expr
from popc.compiler.ir.differences import DividedDifference, Removable, as_formulas
from popc.compiler.ir.functions import CONDITIONS, Absolute, If

# Up to this exponent, the powers in a third derivative stay in range.
_FAR = sympy.Integer(100)
_GROWING = (sympy.exp, sympy.sinh, sympy.cosh)


def with_series(expression: Expr) -> Expr:
    if not expression.has(Removable):
        return expression
    expression = expression.replace(lambda node: node.is_Mul, _finite_far_away)
    return expression.replace(lambda node: isinstance(node, Removable), lambda x: x.computable())


def _finite_far_away(product: Expr) -> Expr:
    """Where a divisor like exp[0, w] and another factor both overflow, they are put in e⁻ʷ."""
    for factor in sympy.Mul.make_args(product):
        divisor, power = factor.as_base_exp()
        if not (isinstance(divisor, DividedDifference) and power.is_negative):
            continue
        if divisor.function not in _GROWING or divisor.args[3].is_number:
            continue
        w, small = divisor.args[3], sympy.Dummy(positive=True)
        size = w if divisor.function is sympy.exp else Absolute(w)
        far = [_in_small(each, w, small, divisor.function) for each in sympy.Mul.make_args(product)]
        if sum(each.has(small) for each in far) > 1:
            # With the power of `small` gathered first, no factor overflows on its own.
            scaled = sympy.Mul(*far).xreplace({small: sympy.exp(-size)})
            return If(CONDITIONS[">"](size, _FAR), scaled, product)
    return product


def _in_small(factor: Expr, w: Expr, small: Expr, function: Expr) -> Expr:
    """A factor over one denominator, in small = e⁻ʷ; for sinh and cosh, in small = e^−|w|."""
    plain = as_formulas(factor)
    if function is sympy.exp:
        ratios = {each: sympy.cancel(each.args[0] / w) for each in plain.atoms(sympy.exp)}
        growing = {each: small**-k for each, k in ratios.items() if k.is_Rational and k > 0}
    else:
        growing = {sympy.cosh(w): 1 / (2 * small), sympy.sinh(w): sympy.tanh(w) / (2 * small)}
        if w.could_extract_minus_sign():
            growing[sympy.sinh(-w)] = -growing.pop(sympy.sinh(w))
    scaled = plain.xreplace(growing)
    return sympy.together(scaled) if scaled.has(small) else factor
