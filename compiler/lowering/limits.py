"""Limits on the growth of expressions, which a few nested definitions can make exponential."""

from popc.compiler.ir.atoms import Expr
from popc.dsl.diagnostics import Place, error

# Of an exact number's numerator or denominator.
MOST_DIGITS = 3000
# In one expression with every `let` written out: operations, and how deeply they nest.
MOST_OPERATIONS, MOST_DEPTH = 20_000, 60


class Growth:
    def __init__(self) -> None:
        self._measured: dict[Expr, tuple[int, int]] = {}
        self._calls = 0

    def start_expression(self) -> None:
        self._calls = 0

    def count_call(self, place: Place) -> None:
        self._calls += 1
        if self._calls > MOST_OPERATIONS // 20:
            raise error(
                place,
                f"one expression calls functions of let more than {MOST_OPERATIONS // 20} times",
                "Look for a chain of functions that each use the one before twice.",
            )

    def checked(self, value: Expr, place: Place) -> Expr:
        size, depth = self._measure(value, place)
        if size > MOST_OPERATIONS or depth > MOST_DEPTH:
            excess = f"has more than {MOST_OPERATIONS} operations"
            excess = f"nests more than {MOST_DEPTH} deep" if depth > MOST_DEPTH else excess
            remedy = "Look for a chain of definitions that each use the one before."
            raise error(place, f"with every let written out, this expression {excess}", remedy)
        return value

    def _measure(self, value: Expr, place: Place) -> tuple[int, int]:
        if value.is_Rational and max(abs(value.p), value.q).bit_length() > 3.33 * MOST_DIGITS:
            raise error(place, "this number is outside the range of double precision")
        if not value.args:
            return 1, 0
        if value not in self._measured:
            sizes, depths = zip(*(self._measure(each, place) for each in value.args), strict=True)
            self._measured[value] = 1 + sum(sizes), 1 + max(depths)
        return self._measured[value]
