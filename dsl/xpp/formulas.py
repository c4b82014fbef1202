"""XPPAUT's formulas, read as XPPAUT 6.11 reads them.

Powers and comparisons bind alike and from the left, `&` as a product and `|` as a sum. So a^b^c is
(a^b)^c, and a < b + c is (a < b) + c.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from lark import Lark, Token, Transformer_NonRecursive, v_args
from lark.exceptions import LarkError, VisitError

from popc.dsl.diagnostics import Place, error

_GRAMMAR = r"""
?sum: product | sum SUM_SIGN product -> operation
?product: signed | product PRODUCT_SIGN signed -> operation
?signed: tight | SUM_SIGN signed -> sign
?tight: atom | tight TIGHT_SIGN exponent -> operation
?exponent: atom | SUM_SIGN exponent -> sign
?atom: NUMBER -> number
     | NAME -> name
     | NAME "(" sum ("," sum)* ")" -> call
     | "if("i sum ")" "then("i sum ")" "else("i sum ")" -> choice
     | "(" sum ")" -> group
SUM_SIGN: "+" | "-" | "|"
PRODUCT_SIGN: "*" | "/" | "&"
TIGHT_SIGN.2: "**" | "^" | "<=" | ">=" | "==" | "!=" | "<" | ">"
NAME: /(?!(if|then|else)\()[a-z_]\w*/i
NUMBER: /(\d+\.?\d*|\.\d+)(e[+-]?\d+)?/i
"""
EITHER, BOTH, COMPARISON, SUM, PRODUCT, POWER, ATOM = range(7)
_SAME = ("sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs", "erf")
# Each function in the .pop language, with how tightly that binds. {0!r} is in brackets if need be.
FUNCTIONS = {
    **{name: (f"{name}({{0}})", ATOM) for name in _SAME},
    "max": ("max({0}, {1})", ATOM),
    "min": ("min({0}, {1})", ATOM),
    "ln": ("log({0})", ATOM),
    "heav": ("step({0})", ATOM),
    "log10": ("log({0})/log(10)", PRODUCT),
    "erfc": ("1 - erf({0})", SUM),
    "sign": ("sign({0})", ATOM),
    "flr": ("floor({0})", ATOM),
    "ceil": ("ceil({0})", ATOM),
    "mod": ("mod({0}, {1})", ATOM),
    "asin": ("2*atan({0!r}/(1 + sqrt(1 - {0!r}^2)))", PRODUCT),
    "acos": ("2*atan2(sqrt(1 - {0!r}), sqrt(1 + {0!r}))", PRODUCT),
    "atan2": ("atan2({0}, {1})", ATOM),
}
LACKING = (
    "ran",
    "normal",
    "poisson",
    "lgamma",
    "besselj",
    "bessely",
    "besseli",
    "shift",
    "ishift",
    "del_shft",
    "sum",
    "int",
)


@dataclass(frozen=True, repr=False)
class Written:
    text: str
    binding: int
    # Whether the source had brackets around it.
    is_grouped: bool = False

    def number(self, at_least: int = SUM) -> str:
        if self.binding <= COMPARISON:
            return f"if({self.text}, 1, 0)"
        return self.text if self.binding >= at_least else f"({self.text})"

    def condition(self, at_least: int = EITHER) -> str:
        if self.binding > COMPARISON:
            return f"{self.text} != 0"
        return self.text if self.binding >= at_least else f"({self.text})"

    def __str__(self) -> str:
        return self.number()

    def __repr__(self) -> str:
        return self.number(ATOM)


@cache
def _lark() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", start="sum")


def translated(
    formula: str, place: Place, spell: Callable[[str], str | None], warn: Callable[[str], None]
) -> Written:
    """`spell` gives a name's spelling in the model, or None if the file does not declare it."""
    try:
        tree = _lark().parse("".join(formula.split()))
        found: Written = _Translator(place, spell, warn).transform(tree)
    except VisitError as failure:
        raise failure.orig_exc from None
    except LarkError:
        raise error(
            place, "this formula cannot be read", "Check its brackets and operators."
        ) from None
    return found


@v_args(inline=True)
class _Translator(Transformer_NonRecursive[Token, Any]):
    def __init__(
        self, place: Place, spell: Callable[[str], str | None], warn: Callable[[str], None]
    ) -> None:
        super().__init__()
        self._place, self._spell, self._warn = place, spell, warn

    def number(self, digits: Token) -> Written:
        return Written(digits.value, ATOM)

    def name(self, token: Token) -> Written:
        found = self._spell(token) or (token.lower() if token.lower() in ("t", "pi") else None)
        if found is None:
            raise error(self._place, f"unknown name '{token}'", f"Declare it, as in par {token}=1.")
        return Written(found, ATOM)

    def group(self, inner: Written) -> Written:
        return Written(inner.text, inner.binding, True)

    def sign(self, sign: Token, operand: Written) -> Written:
        if sign == "|":
            raise error(self._place, "'|' needs something on its left")
        self._mind(operand)
        return Written(f"-{operand.number(PRODUCT)}", SUM) if sign == "-" else operand

    def choice(self, condition: Written, then: Written, otherwise: Written) -> Written:
        return Written(f"if({condition.condition()}, {then}, {otherwise})", ATOM)

    def operation(self, left: Written, sign: Token, right: Written) -> Written:
        if sign in ("&", "|"):
            binding, word = (BOTH, "and") if sign == "&" else (EITHER, "or")
            return Written(f"{left.condition(binding)} {word} {right.condition(binding)}", binding)
        self._mind(left, right)
        if sign in ("+", "-"):
            return Written(f"{left} {sign} {right.number(PRODUCT)}", SUM)
        if sign in ("*", "/"):
            # −a·b is the same whichever way it is read.
            is_signed = left.binding == SUM and left.text[0] == "-" and not left.is_grouped
            first = left.text if is_signed else left.number(PRODUCT)
            return Written(f"{first}{sign}{right.number(POWER)}", SUM if is_signed else PRODUCT)
        if sign in ("^", "**"):
            return Written(f"{left!r}^{right!r}", POWER)
        return Written(f"{left} {sign} {right}", COMPARISON)

    def _mind(self, *operands: Written) -> None:
        if any(each.binding == COMPARISON and not each.is_grouped for each in operands):
            self._warn("XPPAUT binds a comparison tighter than arithmetic, and so does this import")

    def call(self, token: Token, *arguments: Written) -> Written:
        name, count = token.lower(), len(arguments)
        if own := self._spell(token):
            return Written(f"{own}({', '.join(map(str, arguments))})", ATOM)
        if name == "delay" and count == 2 and arguments[0].text.isidentifier():
            return Written(f"{arguments[0]}(t - {arguments[1].number(PRODUCT)})", ATOM)
        if name == "not" and count == 1:
            return Written(f"not ({arguments[0].condition()})", COMPARISON, True)
        if name in FUNCTIONS and count == 1 + ("{1" in FUNCTIONS[name][0]):
            return Written(FUNCTIONS[name][0].format(*arguments), FUNCTIONS[name][1], True)
        if name in LACKING:
            raise error(
                self._place,
                f"the function '{token}' cannot be imported",
                "popc has no such function.",
            )
        is_known = name in (*FUNCTIONS, "delay", "not")
        raise error(
            self._place, f"{'wrong arguments of' if is_known else 'unknown function'} '{token}'"
        )
