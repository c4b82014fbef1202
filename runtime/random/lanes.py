"""LLVM's vector instructions, sixteen lanes wide, and the kernels that are written in them.

The generators use them so that their speed does not hang on what the loop vectoriser makes of
numba's widened integers. A processor with shorter vectors takes several for each, to the same bits.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from popc.runtime.native.intrinsics import declared, emit_load, emit_prefetch, emit_store
from popc.runtime.native.loops import I64, repeat
from popc.runtime.native.scalar import CACHE_LINE, ROW

LANES = 16

I32 = ir.IntType(32)
WORDS = ir.VectorType(I32, LANES)
REALS = ir.VectorType(ir.FloatType(), LANES)


def constant(kind: Any, value: float) -> Any:
    return ir.Constant(kind, [value] * LANES)


def call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = arguments[0].type
    full_name = f"llvm.{name}.v{LANES}{'f32' if kind == REALS else 'i32'}"
    function = declared(builder, ir.FunctionType(kind, [kind] * len(arguments)), full_name)
    return builder.call(function, arguments)


def polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    value = constant(REALS, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = call(builder, "fmuladd", value, x, constant(REALS, coefficient))
    return value


def load(builder: Any, address: Any, count: int) -> list[Any]:
    """Consecutive vectors of words."""
    return [emit_load(builder, address, WORDS, index) for index in range(count)]


def store(builder: Any, address: Any, vectors: Sequence[Any]) -> None:
    for index, vector in enumerate(vectors):
        emit_store(builder, vector, address, index)


def prefetch_units(builder: Any, units: Any, first: Any, count: int, rows: Any) -> None:
    """Start to bring some rows of `count` units of a block into the cache."""

    def fetch(start: Any, state: list[Any]) -> list[Any]:
        for column in range(0, count, CACHE_LINE):
            place = builder.add(builder.add(start, first), I64(column))
            emit_prefetch(builder, builder.gep(units, [place]))
        return state

    with builder.if_then(builder.icmp_signed(">", rows, I64(0))):
        repeat(builder, builder.mul(rows, I64(ROW)), ROW, [], fetch)
