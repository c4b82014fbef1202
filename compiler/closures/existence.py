"""Whether a function has a Gaussian average: it must be defined, and tame, on all of its range.

The test is numerical, on lines through the range. Parameters get a few arbitrary values, never the
model's own, and a term is refused only if it fails for all of them.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import Any

import mpmath
import sympy

from popc.compiler.ir.atoms import Expr
from popc.compiler.ir.functions import Power, in_standard_terms
from popc.compiler.ir.queries import has_any
from popc.compiler.ir.special import VARIABLES

_TRIALS = 3
_FAR = 30.0
_SAMPLES = 60

Limits = tuple[tuple[float, float], ...]
Line = Callable[[Any], Any]


@lru_cache(maxsize=256)
def why_no_average(body: Expr, limits: Limits) -> str | None:
    variables = list(VARIABLES[: len(limits)])
    divisors = [
        sympy.cos(node.args[0]) if isinstance(node, sympy.tan) else node.args[0]
        for node in sympy.preorder_traversal(body)
        if isinstance(node, sympy.tan | Power) or (node.is_Pow and node.exp.is_negative)
        if has_any(node, variables)
    ]
    faults = []
    for trial in range(_TRIALS):
        lines = [_on_line(each, limits, trial) for each in (body, *divisors)]
        faults.append(_fault(lines[0], lines[1:]))
    return faults[0] if all(faults) else None


def _on_line(expression: Expr, limits: Limits, trial: int) -> Line:
    """The expression along a line through the range, as a function on [−1, 1]."""
    symbols = sorted(expression.free_symbols - set(VARIABLES), key=sympy.default_sort_key)
    stand_ins = {symbol: sympy.Dummy() for symbol in (*VARIABLES[: len(limits)], *symbols)}
    plain = in_standard_terms(expression).xreplace(stand_ins)
    function = sympy.lambdify(list(stand_ins.values()), plain, "mpmath")
    # Each symbol has the same value in all expressions of a trial.
    values = [0.4 + (math.sqrt(2 + trial) * sum(s.name.encode())) % 1.3 for s in symbols]

    def along(share: Any) -> Any:
        point = []
        for index, (low, high) in enumerate(limits):
            own = share * (-0.83) ** index if trial % 2 else share * 0.91**index + 0.03 * index
            reach = _FAR * own * abs(own)
            if math.isinf(low) and math.isinf(high):
                point.append(reach)
            elif math.isinf(low) or math.isinf(high):
                point.append((1 if math.isinf(high) else -1) * _FAR * ((1 + own) / 2) ** 2)
            else:
                point.append((1 + own) / 2)
        try:
            return mpmath.mpmathify(function(*map(mpmath.mpf, point), *values))
        except (ZeroDivisionError, TypeError, ValueError, OverflowError):
            return mpmath.nan

    return along


def _fault(body: Line, divisors: list[Line]) -> str | None:
    grid = [(2 * k + 0.77) / _SAMPLES - 1 for k in range(_SAMPLES)]
    values = [body(share) for share in grid]
    if any(mpmath.isnan(value) or mpmath.im(value) for value in values):
        return "it is undefined for some values, and a normal distribution takes them all"
    for far, half in ((grid[0], grid[0] * 0.7), (grid[-1], grid[-1] * 0.7)):
        outer, inner = (mpmath.log(abs(body(share)) + 1) for share in (far, half))
        if outer > 100 and outer > 5.5 * inner:
            return "it grows faster than a normal distribution falls off"
    for divisor in divisors:
        signs = [mpmath.sign(mpmath.re(divisor(share))) for share in grid]
        for (low, first), (high, second) in pairwise(zip(grid, signs, strict=True)):
            if first * second < 0 and _is_pole(body, divisor, low, high):
                return "it has a pole, and a normal distribution reaches every value"
    return None


def _is_pole(body: Line, divisor: Line, low: float, high: float) -> bool:
    with mpmath.workdps(40):
        start, end, sign = mpmath.mpf(low), mpmath.mpf(high), mpmath.re(divisor(low)) > 0
        for _ in range(50):
            middle = (start + end) / 2
            start, end = (
                (middle, end) if (mpmath.re(divisor(middle)) > 0) == sign else (start, middle)
            )
        return bool(abs(body(end + 1e-12)) > 300 * abs(body(end + 1e-9)) + 1)
