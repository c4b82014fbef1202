"""An expression with kinks and jumps, as smooth pieces on slabs of a unit's state space."""

from dataclasses import dataclass
from functools import reduce
from itertools import product

import sympy

from popc.compiler.closures.base import NoAverageError
from popc.compiler.ir.atoms import ONE, ZERO, Expr
from popc.compiler.ir.functions import CONDITIONS, Comparison, If, Kinked, Maximum, Minimum
from popc.compiler.ir.queries import degree_in, has_any

_MOST_SWITCHES = 8


@dataclass(frozen=True)
class Bound:
    value: Expr
    is_included: bool


@dataclass(frozen=True)
class Slab:
    """low ≤ form ≤ high, for a form that is linear in the coordinates. One bound may be None."""

    form: Expr
    low: Bound | None
    high: Bound | None


@dataclass(frozen=True)
class _Side:
    form: Expr
    is_above: bool
    is_included: bool


def pieces(body: Expr, coordinates: list[Expr]) -> list[tuple[Expr, list[Slab]]]:
    """Switches that are not linear in the coordinates stay inside the pieces."""
    found = []
    waiting: list[tuple[Expr, list[_Side]]] = [(with_conditions(body, coordinates), [])]
    while waiting:
        value, sides = waiting.pop()
        comparisons = sorted(value.atoms(Comparison), key=sympy.default_sort_key)
        linear = [x for x in comparisons if degree_in(x.args[0] - x.args[1], coordinates) == 1]
        if not linear:
            cases = _slabs(sides, coordinates, body) if value != 0 else []
            found += [(guard * value, slabs) for guard, slabs in cases]
        elif len(sides) == _MOST_SWITCHES:
            cause = f"an average can take up to {_MOST_SWITCHES} switches in one term"
            raise NoAverageError(body, cause, "Write it as a sum of simpler terms.")
        elif (switch := linear[0]).sign in ("==", "!="):
            # Equality has probability 0.
            waiting.append((value.xreplace({switch: ZERO if switch.sign == "==" else ONE}), sides))
        else:
            form = switch.args[0] - switch.args[1]
            for holds in (False, True):
                side = _Side(form, (switch.sign[0] == ">") == holds, ("=" in switch.sign) == holds)
                waiting.append((value.xreplace({switch: ONE if holds else ZERO}), [*sides, side]))
    return found


def with_conditions(body: Expr, coordinates: list[Expr]) -> Expr:
    return body.replace(
        lambda node: isinstance(node, Kinked) and has_any(node, coordinates), Kinked.as_if
    )


def ratio_of(form: Expr, other: Expr, coordinates: list[Expr]) -> Expr | None:
    """r, if form − r·other holds no coordinate."""
    slopes = [(form.diff(each), other.diff(each)) for each in coordinates]
    ratio = next(sympy.cancel(own / theirs) for own, theirs in slopes if theirs != 0)
    return ratio if all(sympy.cancel(own - ratio * theirs) == 0 for own, theirs in slopes) else None


def _slabs(
    sides: list[_Side], coordinates: list[Expr], body: Expr
) -> list[tuple[Expr, list[Slab]]]:
    """One slab for each direction, in each of some cases: a guard is 1 in its own, and else 0."""
    bounds: dict[Expr, dict[bool, list[Bound]]] = {}
    origin = dict.fromkeys(coordinates, ZERO)
    for side in sides:
        ratios = ((form, ratio_of(side.form, form, coordinates)) for form in bounds)
        form, ratio = next(((f, r) for f, r in ratios if r is not None), (side.form, ONE))
        if not ratio.is_number:
            raise NoAverageError(
                body,
                "whether these switches open the same way depends on the parameters",
                "Write each with the variable alone on one side, as in step(x - a/g).",
            )
        value = sympy.expand_mul((form - side.form / ratio).xreplace(origin))
        ends = bounds.setdefault(form, {True: [], False: []})
        ends[side.is_above == bool(ratio > 0)].append(Bound(value, side.is_included))
    choices = [
        [
            (first * second, Slab(form, low, high))
            for first, low in _tightest(ends[True], Maximum, ">")
            for second, high in _tightest(ends[False], Minimum, "<")
            if not (low and high and (high.value - low.value).is_nonpositive)
        ]
        for form, ends in bounds.items()
    ]
    cases = [
        (sympy.Mul(*(guard for guard, _ in pick)), [slab for _, slab in pick])
        for pick in product(*choices)
    ]
    return [case for case in cases if case[0] != 0]


def _tightest(bounds: list[Bound], choose: Expr, tighter: str) -> list[tuple[Expr, Bound | None]]:
    """Whether the bound is included matters at zero variance, so each answer is a case."""
    best = [
        Bound(reduce(choose, values), kind)
        for kind in (True, False)
        if (values := list(dict.fromkeys(b.value for b in bounds if b.is_included == kind)))
    ]
    if len(best) < 2:
        return [(ONE, best[0] if best else None)]
    wins = CONDITIONS[tighter](best[0].value - best[1].value, ZERO)
    return [(If(wins, ONE, ZERO), best[0]), (If(wins, ZERO, ONE), best[1])]
