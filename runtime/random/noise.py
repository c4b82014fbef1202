"""Counter-based normal random numbers.

A number is a pure function of (seed, stream, step, unit), so threads, chunks and recording cannot
change a run. Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011) maps the counter
(index, step's low word, step's high word, stream) under the key `seed` to four 32-bit words, and
two Box–Muller transforms in float32 turn them into four normals. The largest possible magnitude is
√(66 ln 2) ≈ 6.76, which a true normal exceeds with probability 1.4e-11.

Units come in groups of 64: unit 64g + 16w + l takes normal w of the counter with index 16g + l. The
code is written as LLVM vector instructions, sixteen counters wide, so that its speed does not hang
on what the loop vectoriser makes of numba's widened integers.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from popc.runtime.arrays import Floats, Singles
from popc.runtime.native.intrinsics import declared, intrinsic, pointer
from popc.runtime.native.jit import Driver, helper

LANES = 16
GROUP = 4 * LANES

# Private noise has the stream 2¹⁶·population + source. The other uses start far above.
COMMON_STREAMS = 1 << 30
DRAW_STREAMS = 1 << 31

_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_INCREMENTS = (0x9E3779B9, 0xBB67AE85)
_ROUNDS = 10

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_WORDS = ir.VectorType(_I32, LANES)
_WIDE = ir.VectorType(_I64, LANES)
_REALS = ir.VectorType(ir.FloatType(), LANES)


def _constant(kind: Any, value: float) -> Any:
    return ir.Constant(kind, [value] * LANES)


def _broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(_WIDE, ir.Undefined), scalar, _I32(0))
    return builder.shuffle_vector(first, first, _constant(_WORDS, 0))


def _philox(builder: Any, index: Any, step: Any, stream: Any, seed: Any) -> list[Any]:
    """The four output words for the counters index … index + 15.

    A word sits in the low half of a 64-bit lane, as the widening multiply wants it; what
    accumulates in the high half is never read.
    """
    low_half, half = _constant(_WIDE, 0xFFFFFFFF), _constant(_WIDE, 32)
    steps = _broadcast(builder, step)
    counters = builder.add(_broadcast(builder, index), ir.Constant(_WIDE, list(range(LANES))))
    words = [counters, steps, builder.lshr(steps, half), _broadcast(builder, stream)]
    key = [seed, builder.lshr(seed, _I64(32))]
    for _ in range(_ROUNDS):
        first, second = (
            builder.mul(builder.and_(word, low_half), _constant(_WIDE, multiplier))
            for word, multiplier in zip(words[::2], _MULTIPLIERS, strict=True)
        )
        keyed = [builder.xor(words[2 * k + 1], _broadcast(builder, key[k])) for k in range(2)]
        high = builder.lshr(second, half), builder.lshr(first, half)
        words = [builder.xor(high[0], keyed[0]), second, builder.xor(high[1], keyed[1]), first]
        key = [builder.add(key[k], _I64(_KEY_INCREMENTS[k])) for k in range(2)]
    return [builder.trunc(word, _WORDS) for word in words]


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = ir.FunctionType(_REALS, [_REALS] * len(arguments))
    function = declared(builder, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, arguments)


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    value = _constant(_REALS, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = _call(builder, "fmuladd", value, x, _constant(_REALS, coefficient))
    return value


def _radius(builder: Any, word: Any) -> Any:
    """√(−2 ln u) for u = (word + ½)/2³².

    With u = m·2ᵉ and m in [√½, √2), ln m = 2 artanh s for s = (m − 1)/(m + 1), |s| < 0.172.
    """
    one, root_half = _constant(_REALS, 1.0), _constant(_WORDS, 0x3F3504F3)
    scaled = builder.fadd(builder.uitofp(word, _REALS), _constant(_REALS, 0.5))
    bits = builder.sub(builder.bitcast(scaled, _WORDS), root_half)
    halvings = builder.sub(_constant(_WORDS, 32), builder.ashr(bits, _constant(_WORDS, 23)))
    fraction = builder.and_(bits, _constant(_WORDS, 0x7FFFFF))
    mantissa = builder.bitcast(builder.add(fraction, root_half), _REALS)
    s = builder.fdiv(builder.fsub(one, mantissa), builder.fadd(one, mantissa))
    series = _polynomial(builder, builder.fmul(s, s), [4 / k for k in (1, 3, 5, 7)])
    whole = builder.fmul(builder.sitofp(halvings, _REALS), _constant(_REALS, 2 * math.log(2)))
    return _call(builder, "sqrt", _call(builder, "fmuladd", s, series, whole))


def _box_muller(builder: Any, radial: Any, angular: Any) -> list[Any]:
    """Two normals from two words.

    The upper 30 bits of `angular` give an angle in [−π/4, π/4), where short Taylor series are exact
    in float32. Bit 1 swaps sine and cosine and bit 0 negates both, which covers the circle.
    """
    upper = builder.and_(angular, _constant(_WORDS, -4))
    angle = builder.fmul(builder.sitofp(upper, _REALS), _constant(_REALS, math.pi / 2**33))
    square = builder.fmul(angle, angle)
    cosine, sine_over_angle = (
        _polynomial(builder, square, [(-1) ** k / math.factorial(2 * k + odd) for k in range(5)])
        for odd in (0, 1)
    )
    sine = builder.fmul(sine_over_angle, angle)
    sign = builder.shl(angular, _constant(_WORDS, 31))
    radius = builder.bitcast(
        builder.xor(builder.bitcast(_radius(builder, radial), _WORDS), sign), _REALS
    )
    swap = builder.icmp_signed(
        "<", builder.shl(angular, _constant(_WORDS, 30)), _constant(_WORDS, 0)
    )
    parts = builder.select(swap, sine, cosine), builder.select(swap, cosine, sine)
    return [builder.fmul(radius, each) for each in parts]


def _group_writer(transform: Any) -> Any:
    """An intrinsic that stores `transform(words)` of one group from the address `out` on."""

    def write(typing: Any, out: Any, index: Any, step: Any, stream: Any, seed: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            for row, vector in enumerate(transform(builder, _philox(builder, *arguments[1:]))):
                place = builder.gep(arguments[0], [_I64(row * LANES)])
                builder.store(vector, builder.bitcast(place, vector.type.as_pointer()), align=4)

        return types.void(out, *[types.int64] * 4), generate

    return intrinsic(write)


write_words = _group_writer(lambda builder, words: words)
write_normals = _group_writer(
    lambda builder, words: _box_muller(builder, *words[:2]) + _box_muller(builder, *words[2:])
)


@helper
def fill_normals(
    out: Singles, at: int, first_unit: int, count: int, step: int, stream: int, seed: int
) -> None:
    """Write the normals of `count` units from out[at] on, rounded up to whole groups.

    `first_unit` is a multiple of GROUP.
    """
    for offset in range(0, count, GROUP):
        write_normals(pointer(out, at + offset), (first_unit + offset) >> 2, step, stream, seed)


@Driver
def _fill(out: Singles, first: int, step: int, stream: int, seed: int) -> None:
    fill_normals(out, 0, first, out.size, step, stream, seed)


def normals(seed: int, stream: int, step: int, count: int, first: int = 0) -> Floats:
    """The numbers that `count` units receive, from the unit `first` on."""
    skipped = first % GROUP
    out = np.empty(-(-(skipped + count) // GROUP) * GROUP, dtype=np.float32)
    _fill(out, first - skipped, step, stream, seed)
    return out[skipped : skipped + count].astype(np.float64)
