"""Arithmetic on a row of POINTS doubles at once, given by its address.

LLVM would unroll a loop of this length before it vectorises it, so these use its vector type.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from popc.runtime.abi import POINTS
from popc.runtime.native.intrinsics import emit_load, emit_store, intrinsic

_ROW, _INDEX = ir.VectorType(ir.DoubleType(), POINTS), ir.IntType(32)
_CONTRACT = ("contract",)


def _load(builder: Any, address: Any) -> Any:
    return emit_load(builder, address, _ROW)


def _picked(builder: Any, row: Any, indices: list[int]) -> Any:
    return builder.shuffle_vector(row, row, ir.VectorType(_INDEX, len(indices))(indices))


def _folded(builder: Any, row: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Half against half, in the same order on every processor."""
    while half := row.type.count // 2:
        row = combine(*(_picked(builder, row, [*range(x, x + half)]) for x in (0, half)))
    return builder.extract_element(row, _INDEX(0))


@intrinsic
def dot(typing: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = builder.fmul(*(_load(builder, each) for each in arguments), flags=_CONTRACT)
        return _folded(builder, terms, lambda a, b: builder.fadd(a, b, flags=_CONTRACT))

    return types.float64(first, second), generate


def _extreme(relation: str) -> Callable[[Any], float]:
    """A NaN in the row may or may not be the result."""

    def signature(typing: Any, row: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            def better(a: Any, b: Any) -> Any:
                return builder.select(builder.fcmp_ordered(relation, a, b), a, b)

            return _folded(builder, _load(builder, arguments[0]), better)

        return types.float64(row), generate

    return intrinsic(signature)


least, greatest = _extreme("<"), _extreme(">")


@intrinsic
def copy(typing: Any, target: Any, source: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit_store(builder, _load(builder, arguments[1]), arguments[0])

    return types.void(target, source), generate


@intrinsic
def multiply(typing: Any, target: Any, factors: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit_store(
            builder, builder.fmul(*(_load(builder, each) for each in arguments)), arguments[0]
        )

    return types.void(target, factors), generate


@intrinsic
def add_multiple(typing: Any, target: Any, factor: Any, source: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        into, number, added = arguments
        first = builder.insert_element(_ROW(ir.Undefined), number, _INDEX(0))
        factors = _picked(builder, first, [0] * POINTS)
        terms = builder.fmul(factors, _load(builder, added), flags=_CONTRACT)
        emit_store(builder, builder.fadd(_load(builder, into), terms, flags=_CONTRACT), into)

    return types.void(target, types.float64, source), generate
