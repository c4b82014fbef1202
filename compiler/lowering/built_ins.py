"""The language's functions and powers, each with what it requires of its arguments."""

import math
from functools import reduce

import sympy

from popc.compiler.ir import functions
from popc.compiler.ir.atoms import ONE, Expr
from popc.compiler.ir.functions import Absolute, Maximum, Minimum, Power
from popc.compiler.ir.network import Requirement
from popc.compiler.lowering.limits import MOST_DIGITS
from popc.dsl.diagnostics import error
from popc.dsl.syntax import Binary, Call
from popc.runtime.abi import Bound

_AS_IN_SYMPY = "sqrt exp log sin cos tan atan sinh cosh tanh erf factorial"
_FUNCTIONS = {
    **{name: getattr(sympy, name) for name in _AS_IN_SYMPY.split()},
    "arctan": sympy.atan,
    "abs": Absolute,
    "step": functions.Step,
    "sign": functions.Sign,
    "floor": lambda value: functions.Floor(*_over_whole_number(value)),
    "ceil": lambda value: functions.Ceil(*_over_whole_number(value)),
    "mod": functions.Mod,
    "atan2": functions.Atan2,
    "pulse": functions.Pulse,
    "min": lambda *values: reduce(Minimum, values),
    "max": lambda *values: reduce(Maximum, values),
}
_LARGEST_FACTORIAL = 1000


def applied(call: Call, values: list[Expr]) -> tuple[Expr, list[Requirement]]:
    name, place, needs = call.callee.text, call.arguments[-1].place, []
    if name in ("sqrt", "log"):
        kind: Bound = "nonnegative" if name == "sqrt" else "positive"
        needs.append(Requirement(values[0], kind, place, f"the argument of {name}"))
    if name == "mod":
        needs.append(Requirement(values[1], "nonzero", place, "the divisor of mod"))
    if name == "pulse":
        margin, what = 1 - values[1] ** 2, "1 - r^2 in pulse(theta, r)"
        needs.append(Requirement(margin, "nonnegative", place, what))
        what = f"for N units or their density, {what}"
        needs.append(Requirement(margin, "positive", place, what, exact_only=True))
    if name == "factorial" and not (values[0].is_Integer and 0 <= values[0] <= _LARGEST_FACTORIAL):
        cause = f"factorial takes a whole number from 0 to {_LARGEST_FACTORIAL}"
        raise error(place, cause, "Declare it with const.")
    is_real_number = values[0].is_number and values[0].is_real
    if name in ("exp", "sinh", "cosh") and is_real_number and abs(values[0]) > 1e4:
        raise error(call.place, "this number is outside the range of double precision")
    return _own_abs(_FUNCTIONS[name](*values)), needs


def power(node: Binary, base: Expr, exponent: Expr) -> tuple[Expr, list[Requirement]]:
    place, needs = node.left.place, []
    if exponent.is_number and exponent.is_real:
        scale = abs(base.as_coeff_Mul()[0])
        digits = math.log10(max(scale.p, scale.q)) if scale.is_Rational else 0
        if abs(exponent) > 1e6 or digits * abs(exponent) > MOST_DIGITS:
            raise error(node.place, "this power is outside the range of double precision")
        if not exponent.is_integer:
            needs.append(Requirement(base, "nonnegative", place, "the base of a fractional power"))
        if exponent < 0:
            needs.append(Requirement(base, "nonzero", place, "the base of a negative power"))
    return _own_abs(Power(base, exponent)), needs


def _over_whole_number(value: Expr) -> tuple[Expr, Expr]:
    """0.29·N as 29·N and 100, whose quotient is exact where it is a whole number."""
    divisor = sympy.Integer(value.as_content_primitive()[0].q)
    return (value * divisor, divisor) if divisor < 2**53 else (value, ONE)


def _own_abs(value: Expr) -> Expr:
    """sympy turns √(x²) into its own Abs."""
    return value.replace(sympy.Abs, Absolute) if value.has(sympy.Abs) else value
