"""Counter-based normal random numbers.

A number is a pure function of (seed, stream, step, unit), so threads, chunks and recording cannot
change a run. Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011) maps the counter
(index, step's low word, step's high word, stream) under the key `seed` to four 32-bit words, and
two Box–Muller transforms in float32 turn them into four normals. The largest possible magnitude is
√(66 ln 2) ≈ 6.76, which a true normal exceeds with probability 1.4e-11.

Units come in groups of 64: unit 64g + 16w + l takes normal w of the counter with index 16g + l.
Stored runs are repeated from these numbers, so no rounding here may change.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types

from popc.runtime.native.intrinsics import intrinsic
from popc.runtime.native.jit import NOISE, numba_kernel
from popc.runtime.native.loops import I64
from popc.runtime.random.lanes import (
    I32,
    LANES,
    REALS,
    WORDS,
    call,
    constant,
    polynomial,
    prefetch_units,
    store,
)

GROUP = 4 * LANES

_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_INCREMENTS = (0x9E3779B9, 0xBB67AE85)
_ROUNDS = 10
_WIDE = ir.VectorType(I64, LANES)


def _broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(_WIDE, ir.Undefined), scalar, I32(0))
    return builder.shuffle_vector(first, first, constant(WORDS, 0))


def _philox(builder: Any, index: Any, step: Any, stream: Any, seed: Any) -> list[Any]:
    """The four output words for the counters index … index + 15.

    A word sits in the low half of a 64-bit lane, as the widening multiply wants it; what
    accumulates in the high half is never read.
    """
    low_half, half = constant(_WIDE, 0xFFFFFFFF), constant(_WIDE, 32)
    steps = _broadcast(builder, step)
    counters = builder.add(_broadcast(builder, index), ir.Constant(_WIDE, list(range(LANES))))
    words = [counters, steps, builder.lshr(steps, half), _broadcast(builder, stream)]
    key = [seed, builder.lshr(seed, I64(32))]
    for _ in range(_ROUNDS):
        first, second = (
            builder.mul(builder.and_(word, low_half), constant(_WIDE, multiplier))
            for word, multiplier in zip(words[::2], _MULTIPLIERS, strict=True)
        )
        keyed = [builder.xor(words[2 * k + 1], _broadcast(builder, key[k])) for k in range(2)]
        high = builder.lshr(second, half), builder.lshr(first, half)
        words = [builder.xor(high[0], keyed[0]), second, builder.xor(high[1], keyed[1]), first]
        key = [builder.add(key[k], I64(_KEY_INCREMENTS[k])) for k in range(2)]
    return [builder.trunc(word, WORDS) for word in words]


def _radius(builder: Any, word: Any) -> Any:
    """√(−2 ln u) for u = (word + ½)/2³².

    With u = m·2ᵉ and m in [√½, √2), ln m = 2 artanh s for s = (m − 1)/(m + 1), |s| < 0.172.
    """
    one, root_half = constant(REALS, 1.0), constant(WORDS, 0x3F3504F3)
    scaled = builder.fadd(builder.uitofp(word, REALS), constant(REALS, 0.5))
    bits = builder.sub(builder.bitcast(scaled, WORDS), root_half)
    halvings = builder.sub(constant(WORDS, 32), builder.ashr(bits, constant(WORDS, 23)))
    fraction = builder.and_(bits, constant(WORDS, 0x7FFFFF))
    mantissa = builder.bitcast(builder.add(fraction, root_half), REALS)
    s = builder.fdiv(builder.fsub(one, mantissa), builder.fadd(one, mantissa))
    series = polynomial(builder, builder.fmul(s, s), [4 / k for k in (1, 3, 5, 7)])
    whole = builder.fmul(builder.sitofp(halvings, REALS), constant(REALS, 2 * math.log(2)))
    return call(builder, "sqrt", call(builder, "fmuladd", s, series, whole))


def _box_muller(builder: Any, radial: Any, angular: Any) -> list[Any]:
    """Two normals from two words.

    The upper 30 bits of `angular` give an angle in [−π/4, π/4), where short Taylor series are exact
    in float32. Bit 1 swaps sine and cosine and bit 0 negates both, which covers the circle.
    """
    upper = builder.and_(angular, constant(WORDS, -4))
    angle = builder.fmul(builder.sitofp(upper, REALS), constant(REALS, math.pi / 2**33))
    square = builder.fmul(angle, angle)
    cosine, sine_over_angle = (
        polynomial(builder, square, [(-1) ** k / math.factorial(2 * k + odd) for k in range(5)])
        for odd in (0, 1)
    )
    sine = builder.fmul(sine_over_angle, angle)
    sign = builder.shl(angular, constant(WORDS, 31))
    radius = builder.bitcast(
        builder.xor(builder.bitcast(_radius(builder, radial), WORDS), sign), REALS
    )
    swap = builder.icmp_signed("<", builder.shl(angular, constant(WORDS, 30)), constant(WORDS, 0))
    parts = builder.select(swap, sine, cosine), builder.select(swap, cosine, sine)
    return [builder.fmul(radius, each) for each in parts]


def _group_writer(transform: Any) -> Any:
    """An intrinsic that stores `transform(words)` of one group from out[at] on."""

    def write(typing: Any, out: Any, at: Any, index: Any, step: Any, stream: Any, seed: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            vectors = transform(builder, _philox(builder, *arguments[2:]))
            store(builder, builder.gep(arguments[0], [arguments[1]]), vectors)

        return types.void(out, *[types.int64] * 5), generate

    return intrinsic(write)


write_words = _group_writer(lambda builder, words: words)
_write_normals = _group_writer(
    lambda builder, words: _box_muller(builder, *words[:2]) + _box_muller(builder, *words[2:])
)


@intrinsic
def _prefetch(typing: Any, units: Any, first: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        prefetch_units(builder, arguments[0], arguments[1], GROUP, arguments[2])

    return types.void(units, types.int64, types.int64), generate


@numba_kernel(NOISE)
def fill(
    out: Any,
    state: Any,
    first: int,
    count: int,
    step: int,
    most: int,
    stream: int,
    seed: int,
    units: Any,
    rows: int,
) -> int:
    """The normals of `count` units from the unit `first` on, which is a multiple of GROUP.

    They are written in whole groups, for one step. There is no state.
    """
    for offset in range(0, count, GROUP):
        _prefetch(units, offset, rows)
        _write_normals(out, offset, (first + offset) >> 2, step, stream, seed)
    return 1
