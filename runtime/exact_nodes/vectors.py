"""The two innermost loops of a network, in vectors that numba would not find."""

from typing import Any

from llvmlite import ir
from numba import types

from popc.runtime.exact_nodes.workspace import (
    EARLY,
    FAR_STEPS,
    LAG,
    LATE,
    MIDDLE_STEPS,
    RING,
    TERM_ENTRIES,
)
from popc.runtime.native.intrinsics import declared, emit_load, emit_store, intrinsic
from popc.runtime.native.loops import I64, repeat

TARGETS_AT_ONCE = 8
_DOUBLE, _LANE = ir.DoubleType(), ir.IntType(32)


def _shuffled(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_LANE, len(lanes))(lanes))


def _in_all_lanes(builder: Any, value: Any, kind: Any) -> Any:
    single = builder.insert_element(kind(ir.Undefined), value, _LANE(0))
    return _shuffled(builder, single, single, [0] * kind.count)


def _adder(steps: int) -> Any:
    """An intrinsic that adds `count` > 0 terms to `out`, for so many steps after the step n.

    With x the ring from n − lag on, step n + 1 + k gets early · x[k] + late · x[k + 1]. Both
    products are summed of the same vector, and one sum is moved by a lane at the end.
    """
    kind = ir.VectorType(_DOUBLE, steps)

    def add(
        typing: Any, out: Any, past: Any, terms: Any, weights: Any, count: Any, n: Any, mask: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            out, past, terms, weights, count, n, mask = arguments
            fused = declared(
                builder, ir.FunctionType(kind, [kind] * 3), f"llvm.fmuladd.v{steps}f64"
            )

            def body(index: Any, sums: list[Any]) -> list[Any]:
                def read(table: Any, column: int) -> Any:
                    first = builder.mul(index, I64(TERM_ENTRIES if table is terms else 2))
                    return builder.load(builder.gep(table, [builder.add(first, I64(column))]))

                slot = builder.and_(builder.sub(n, read(terms, LAG)), mask)
                oldest = builder.gep(past, [builder.add(read(terms, RING), slot)])
                values = emit_load(builder, builder.gep(oldest, [I64(1)]), kind)
                late, early = read(weights, LATE), read(weights, EARLY)
                return [
                    builder.call(fused, [_in_all_lanes(builder, late, kind), values, sums[0]]),
                    builder.call(fused, [_in_all_lanes(builder, early, kind), values, sums[1]]),
                    builder.fadd(sums[2], builder.fmul(early, builder.load(oldest))),
                ]

            first = [emit_load(builder, out, kind), kind([0.0] * steps), _DOUBLE(0.0)]
            late, early, oldest = repeat(builder, count, 1, first, body)
            lanes = [steps, *range(steps - 1)]
            moved = _shuffled(builder, early, _in_all_lanes(builder, oldest, kind), lanes)
            emit_store(builder, builder.fadd(late, moved), out)

        return types.void(out, past, terms, weights, *[types.int64] * 3), generate

    return intrinsic(add)


add_middle_terms, add_far_terms = _adder(MIDDLE_STEPS), _adder(FAR_STEPS)


def _scatterer(count: int) -> Any:
    """An intrinsic that adds four doubles to those of so many targets, which may repeat.

    It reads all the targets first. Many processors let no load pass a store whose address is not
    yet known, so one by one each would wait for the last.
    """
    kind = ir.VectorType(_DOUBLE, 4)

    def add(typing: Any, slot: Any, targets: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            slot, targets, values = arguments
            vector = kind(ir.Undefined)
            for lane in range(kind.count):
                value = builder.extract_value(values, lane)
                vector = builder.insert_element(vector, value, _LANE(lane))
            for target in [builder.load(builder.gep(targets, [I64(i)])) for i in range(count)]:
                own = builder.gep(slot, [builder.mul(builder.zext(target, I64), I64(kind.count))])
                emit_store(builder, builder.fadd(emit_load(builder, own, kind), vector), own)

        return types.void(slot, targets, types.UniTuple(types.float64, kind.count)), generate

    return intrinsic(add)


add_to_one, add_to_several = _scatterer(1), _scatterer(TARGETS_AT_ONCE)
