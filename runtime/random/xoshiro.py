"""The private noise of a block of units, from sixteen lanes of xoshiro128++ that Philox seeds.

xoshiro128++ (Blackman and Vigna 2021) takes nine cheap operations for a word. Each block of units
gets new states at every step that is a multiple of 16: lane l of block b takes the words of
Philox's counter (16b + l, step, stream). In each step, the lanes then give two words for every 32
units, which a Box–Muller transform in float32 turns into the normals of the units 32g + l and
32g + 16 + l.

So a number is a pure function of the seed, the stream, the step, the unit and its block's size. The
state that is kept between calls only saves time: where it does not fit, it is computed again.

Stored runs are repeated from these numbers, so no rounding here may change.
"""

import math
from collections.abc import Callable
from typing import Any

from numba import types

from popc.runtime.native.intrinsics import intrinsic
from popc.runtime.native.jit import NOISE, numba_kernel
from popc.runtime.native.loops import pipeline
from popc.runtime.native.scalar import BLOCK_SIZE
from popc.runtime.random.lanes import (
    LANES,
    REALS,
    WORDS,
    call,
    constant,
    load,
    polynomial,
    prefetch_units,
    store,
)
from popc.runtime.random.philox import write_words

GROUP = 2 * LANES
STEPS_PER_SEEDING = 16
# The noise of a step's later pieces has numbers above this, and is seeded for each.
MOST_WHOLE_STEPS = 2**40

# In int64s. A block keeps the lanes as they are before and after its last draw, since a step may be
# drawn twice. A piece's lanes follow, and then the steps for which the first two are ready.
_SLOT = 2 * LANES
_STEP_NUMBERS = 3 * _SLOT
STATE_SIZE = _STEP_NUMBERS + 8

# Minimax polynomials in the argument's square: 2 artanh(s)/s for |s| < 0.172 to 1.2e-7, and
# cos(πa/2) and sin(πa/2)/a for |a| ≤ 1 to 5e-8.
_ARTANH = (2.0000002, 0.66652226, 0.41296372)
_COSINE = (0.99999994, -1.2336982, 0.25365075, -0.020810628, 0.00085819064)
_SINE = (1.5707963, -0.6459634, 0.07968848, -0.004672228, 0.00015082056)
_ROOT_HALF_BITS, _FRACTION_BITS = 0x3F3504F3, 23


def _next(builder: Any, state: list[Any]) -> tuple[Any, list[Any]]:
    """A word for each lane, and the state that follows."""

    def rotated(word: Any, places: int) -> Any:
        return call(builder, "fshl", word, word, constant(WORDS, places))

    a, b, c, d = state
    word = builder.add(rotated(builder.add(a, d), 7), a)
    c, d, shifted = builder.xor(c, a), builder.xor(d, b), builder.shl(b, constant(WORDS, 9))
    return word, [builder.xor(a, d), builder.xor(b, c), builder.xor(c, shifted), rotated(d, 11)]


def _logarithm_parts(builder: Any, radial: Any, angular: Any) -> list[Any]:
    """The radius is √(−ln u²) with the sign of its word w, for u² = (w² + 1/16)/2⁶².

    So u is the middle of one of 2³² cells of [0, 1], and the largest radius is √(66 ln 2) ≈ 6.76.
    With u² = m·2ᵉ and m in [√½, √2), the parts are s = (1 − m)/(1 + m) and −e ln 2.
    """
    signed, one = builder.sitofp(radial, REALS), constant(REALS, 2.0**62)
    bits = builder.bitcast(call(builder, "fmuladd", signed, signed, constant(REALS, 1 / 16)), WORDS)
    above = builder.sub(bits, constant(WORDS, _ROOT_HALF_BITS + (62 << _FRACTION_BITS)))
    exponent = builder.and_(above, constant(WORDS, -1 << _FRACTION_BITS))
    mantissa = builder.bitcast(builder.sub(bits, exponent), REALS)
    s = builder.fdiv(builder.fsub(one, mantissa), builder.fadd(one, mantissa))
    per_bit = constant(REALS, -math.log(2) / 2**_FRACTION_BITS)
    return [s, builder.fmul(builder.sitofp(exponent, REALS), per_bit), radial, angular]


def _radius(builder: Any, s: Any, whole: Any, radial: Any, angular: Any) -> list[Any]:
    """Its size, from −ln m = 2 artanh s."""
    square = call(builder, "fmuladd", s, polynomial(builder, builder.fmul(s, s), _ARTANH), whole)
    return [call(builder, "sqrt", square), radial, angular]


def _normals(builder: Any, size: Any, radial: Any, angular: Any) -> list[Any]:
    """The angle covers half the circle, since the radius has a sign."""
    sign = builder.and_(radial, constant(WORDS, -1 << 31))
    radius = builder.bitcast(builder.xor(builder.bitcast(size, WORDS), sign), REALS)
    angle = builder.fmul(builder.sitofp(angular, REALS), constant(REALS, 2.0**-31))
    square = builder.fmul(angle, angle)
    return [
        builder.fmul(radius, polynomial(builder, square, _COSINE)),
        builder.fmul(builder.fmul(radius, angle), polynomial(builder, square, _SINE)),
    ]


def _drawer(*parts: Callable[..., list[Any]]) -> Any:
    """An intrinsic that stores what the `parts` of a transform, in turn, make of the words for
    `count` units, in whole groups. With no parts it stores nothing.

    It reads the lanes from state[source] on, and leaves them from state[target] on.
    """

    def draw(
        typing: Any,
        out: Any,
        count: Any,
        state: Any,
        source: Any,
        target: Any,
        units: Any,
        rows: Any,
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            out, count, state, source, target, units, rows = arguments

            def words(lanes: list[Any]) -> tuple[list[Any], list[Any]]:
                radial, lanes = _next(builder, lanes)
                angular, lanes = _next(builder, lanes)
                return [radial, angular], lanes

            def write(first: Any, vectors: list[Any]) -> None:
                if parts:
                    prefetch_units(builder, units, first, GROUP, rows)
                    store(builder, builder.gep(out, [first]), vectors)

            lanes = load(builder, builder.gep(state, [source]), 4)
            lanes = pipeline(builder, count, GROUP, lanes, words, parts, write)
            store(builder, builder.gep(state, [target]), lanes)

        return types.void(
            out, types.int64, state, types.int64, types.int64, units, types.int64
        ), generate

    return intrinsic(draw)


_skip, draw_normals = _drawer(), _drawer(_logarithm_parts, _radius, _normals)
draw_words = _drawer(lambda builder, *words: list(words))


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
    """The normals of the block of `count` units that begins with the unit `first`.

    It gets those of up to `most` steps, one after the other, each in whole groups.
    `state` is STATE_SIZE numbers that serve this block, stream and seed alone, and are 0 at first.
    """
    width = (count + GROUP - 1) // GROUP * GROUP
    source = target = 2 * _SLOT
    done, steps, is_ready = 0, 1, False
    if step < MOST_WHOLE_STEPS:
        done, slot = step % STEPS_PER_SEEDING, int(state[_STEP_NUMBERS + 1] == step)
        steps = min(most, STEPS_PER_SEEDING - done)
        source, target = slot * _SLOT, (1 - slot) * _SLOT
        is_ready = done > 0 and state[_STEP_NUMBERS + slot] == step
        state[_STEP_NUMBERS + slot], state[_STEP_NUMBERS + 1 - slot] = step, step + steps
    if not is_ready:
        write_words(state, source, first // BLOCK_SIZE * LANES, step - done, stream, seed)
        if done:
            _skip(out, done * width, state, source, source, units, 0)
    draw_normals(out, steps * width, state, source, target, units, rows)
    return steps
