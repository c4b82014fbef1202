"""Elementary functions with no branch and no call, so that a loop over units vectorises.

Each reduces its argument with exact products, and sums a Taylor series whose remainder is
below a hundredth of the last place. All are within 4 ulp, and treat NaN, infinities and subnormal
numbers as libm does. For sin, cos and tan that holds up to |x| = 10¹⁴, where neighbouring numbers
are already 0.016 apart; further out, sin and cos are some number in [−1, 1], or NaN.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types

from popc.runtime.native.intrinsics import declared, intrinsic
from popc.runtime.native.objects import can_fuse

_DOUBLE, _INTEGER = ir.DoubleType(), ir.IntType(64)
# Adding it rounds to a whole number, which the low bits then hold.
_ROUNDING = 1.5 * 2**52
# Each part is what the sum of those before it lacks.
_PI = (math.pi, 1.2246467991473532e-16, -2.9947698097183397e-33)
_LN2 = (math.log(2), 2.3190468138462996e-17)
# The first part has 32 bits, so its product with an exponent is exact even if it is not fused.
_SHORT_LN2 = (0.6931471803691238, 1.9082149292705877e-10)


@dataclass(frozen=True)
class _Real:
    """A double, or a vector of them, in the code that is being generated."""

    builder: Any
    value: Any

    def of(self, value: Any) -> "_Real":
        return _Real(self.builder, value)

    def _plain(self, other: "_Real | float") -> Any:
        return other.value if isinstance(other, _Real) else self.value.type(float(other))

    def __add__(self, other: "_Real | float") -> "_Real":
        return self.of(self.builder.fadd(self.value, self._plain(other)))

    def __sub__(self, other: "_Real | float") -> "_Real":
        return self.of(self.builder.fsub(self.value, self._plain(other)))

    def __mul__(self, other: "_Real | float") -> "_Real":
        return self.of(self.builder.fmul(self.value, self._plain(other)))

    def __truediv__(self, other: "_Real | float") -> "_Real":
        return self.of(self.builder.fdiv(self.value, self._plain(other)))

    def __rtruediv__(self, other: float) -> "_Real":
        return self.of(self._plain(other)) / self

    def call(self, name: str, *others: "_Real | float") -> "_Real":
        own = self.value.type
        kind = ir.FunctionType(own, [own] * (1 + len(others)))
        lanes = "" if own == _DOUBLE else f"v{own.count}"
        function = declared(self.builder, kind, f"llvm.{name}.{lanes}f64")
        return self.of(self.builder.call(function, [self.value, *map(self._plain, others)]))

    def fma(self, factor: "_Real | float", term: "_Real | float") -> "_Real":
        """Fused where the processor can. Elsewhere the library's would be a slow call."""
        return self.call("fma", factor, term) if can_fuse() else self * factor + term

    def less_multiple(self, whole: "_Real", part: float) -> "_Real":
        """self − whole·part with the product exact, so that the two may cancel.

        Without a fused multiply-add, the product's rounding error comes from the halves of its
        factors (Dekker 1971).
        """
        if can_fuse():
            return whole.fma(-part, self)
        high = (whole + _ROUNDING * 2**26) - _ROUNDING * 2**26
        scaled = part * (2**27 + 1)
        low, first = whole - high, scaled - (scaled - part)
        product, second = whole * part, part - first
        error = ((high * first - product) + high * second + low * first) + low * second
        return (self - product) - error

    def choose(
        self, sign: str, bound: float, then: "_Real | float", otherwise: "_Real | float"
    ) -> "_Real":
        """A NaN takes `otherwise`."""
        holds = self.builder.fcmp_ordered(sign, self.value, self._plain(bound))
        return self.of(self.builder.select(holds, self._plain(then), self._plain(otherwise)))

    def clipped(self, low: float, high: float) -> "_Real":
        above = self.choose("<", low, low, self)
        return above.choose(">", high, high, above)

    @property
    def integer(self) -> Any:
        """The type of as many 64-bit integers."""
        own = self.value.type
        return _INTEGER if own == _DOUBLE else ir.VectorType(_INTEGER, own.count)

    @property
    def bits(self) -> Any:
        return self.builder.bitcast(self.value, self.integer)

    def with_bits(self, bits: Any) -> "_Real":
        return self.of(self.builder.bitcast(bits, self.value.type))

    def series(self, coefficients: Sequence[float]) -> "_Real":
        """Estrin's scheme, whose chain of dependence is far shorter than Horner's."""
        terms, power = [self.of(self._plain(each)) for each in coefficients], self
        while len(terms) > 1:
            pairs = (terms[i : i + 2] for i in range(0, len(terms), 2))
            terms = [power.fma(pair[1], pair[0]) if pair[1:] else pair[0] for pair in pairs]
            power = power * power
        return terms[0]


def _sine_beside(x: _Real, turns: _Real, rounded: _Real) -> _Real:
    """± sin(x − turns·π), with the minus where `rounded` is odd."""
    rest = turns.fma(-_PI[2], x.less_multiple(turns, _PI[0]).less_multiple(turns, _PI[1]))
    square = rest * rest
    tail = square.series([(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 11)])
    sine = (rest * square).fma(tail, rest).clipped(-1.0, 1.0)
    return x.with_bits(x.builder.xor(sine.bits, x.builder.shl(rounded.bits, x.integer(63))))


def _sin(x: _Real) -> _Real:
    rounded = x.fma(1 / math.pi, _ROUNDING)
    return _sine_beside(x, rounded - _ROUNDING, rounded)


def _cos(x: _Real) -> _Real:
    rounded = x.fma(1 / math.pi, 0.5) + _ROUNDING
    return _sine_beside(x, (rounded - _ROUNDING) - 0.5, rounded)


def _split(x: _Real) -> tuple[_Real, _Real]:
    """k and p, with eˣ = 2ᵏ (1 + p)."""
    power = x.fma(1 / _LN2[0], _ROUNDING) - _ROUNDING
    first, second = _LN2 if can_fuse() else _SHORT_LN2
    rest = power.fma(-second, power.fma(-first, x))
    tail = rest.series([1 / math.factorial(k) for k in range(2, 14)])
    return power, (rest * rest).fma(tail, rest)


def _two_to(power: _Real) -> _Real:
    return power.with_bits(power.builder.shl((power + (_ROUNDING + 1023)).bits, power.integer(52)))


def _exp(x: _Real, halvings: float = 0.0) -> _Real:
    """The power of two comes in two factors, so that it reaches subnormal numbers and infinity."""
    power, part = _split(x.clipped(-750.0, 712.0))
    half = power.fma(0.5, _ROUNDING) - _ROUNDING
    first = _two_to(half)
    return first.fma(part, first) * _two_to(power - half - halvings)


def _expm1(x: _Real) -> _Real:
    """For x ≥ 0, and cut off where the 1 no longer counts."""
    power, part = _split(x.choose(">", 45.0, 45.0, x))
    scale = _two_to(power)
    return scale.fma(part, scale - 1.0)


def _tanh(x: _Real) -> _Real:
    rise = _expm1(x.call("fabs") * 2.0)
    return (rise / (rise + 2.0)).call("copysign", x)


def _cosh(x: _Real) -> _Real:
    half = _exp(x.call("fabs"), 1.0)
    return half + 0.25 / half


def _sinh(x: _Real) -> _Real:
    size = x.call("fabs")
    rise = _expm1(size)
    near = (rise + rise / (rise + 1.0)) * 0.5
    return size.choose(">", 40.0, _exp(size, 1.0), near).call("copysign", x)


def _log(x: _Real) -> _Real:
    """With x = 2ᵏ (1 + f), √½ ≤ 1 + f < √2 and s = f/(2 + f): ln(1 + f) = 2 artanh s."""
    builder, root_half = x.builder, x.integer(0x3FE6A09E667F3BCD)
    normal = x.choose("<", 2.0**-1022, x * 2.0**54, x)
    shifted = builder.add(builder.sub(normal.bits, root_half), x.integer(1024 << 52))
    exponent = x.with_bits(
        builder.or_(builder.lshr(shifted, x.integer(52)), x.integer(0x433 << 52))
    )
    power = exponent - x.choose("<", 2.0**-1022, 2.0**52 + 1024 + 54, 2.0**52 + 1024)
    f = x.with_bits(builder.add(builder.and_(shifted, x.integer(2**52 - 1)), root_half)) - 1.0
    s = f / (f + 2.0)
    square = s * s
    small = s.fma(square.fma(square.series([2 / (2 * k + 3) for k in range(10)]), f * -1.0), f)
    first, second = _LN2 if can_fuse() else _SHORT_LN2
    value = power.fma(first, power.fma(second, small))
    return x.choose(
        ">", 0.0, x.choose("<", math.inf, value, x), x.choose("==", 0.0, -math.inf, math.nan)
    )


def _atan(x: _Real) -> _Real:
    """From the nearest of the angles 0, π/4 and π/2."""
    size, low, high = x.call("fabs"), math.tan(math.pi / 8), math.tan(3 * math.pi / 8)
    above = size.choose(">", high, -1.0, size.choose(">", low, size - 1.0, size))
    rest = above / size.choose(">", high, size, size.choose(">", low, size + 1.0, 1.0))
    share, square = size.choose(">", high, 0.5, size.choose(">", low, 0.25, 0.0)), rest * rest
    tail = square.series([(-1) ** k / (2 * k + 1) for k in range(1, 22)])
    angle = (rest * square).fma(tail, share.fma(_PI[1], rest))
    return share.fma(_PI[0], angle).call("copysign", x)


_FUNCTIONS: dict[str, Callable[[_Real], _Real]] = {
    "sin": _sin,
    "cos": _cos,
    "tan": lambda x: _sin(x) / _cos(x),
    "exp": _exp,
    "log": _log,
    "atan": _atan,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
}
NAMES = tuple(_FUNCTIONS)


def emit(builder: Any, name: str, x: Any) -> Any:
    """The function of this name, of a double or of each in a vector."""
    return _FUNCTIONS[name](_Real(builder, x)).value


def _inline(name: str) -> Callable[[float], float]:
    def signature(typing: Any, x: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(builder, name, arguments[0])

        return types.float64(types.float64), generate

    return intrinsic(signature)


sin, cos, tan, exp, log, atan, sinh, cosh, tanh = map(_inline, NAMES)
