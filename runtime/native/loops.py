"""Loops in LLVM's intermediate code, whose state stays in registers."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

from llvmlite import ir

from popc.runtime.native.numba_internals import target_cpu

I64 = ir.IntType(64)


def repeat(
    builder: Any, end: Any, stride: int, state: list[Any], body: Callable[..., list[Any]]
) -> list[Any]:
    """`state = body(i, state)` for i = 0, stride, … below `end` > 0. Returns the last state."""
    before, loop, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(loop)
    builder.position_at_end(loop)
    first = [I64(0), *state]
    index, *present = carried = [builder.phi(each.type) for each in first]
    following = [builder.add(index, I64(stride)), *body(index, present)]
    for each, early, late in zip(carried, first, following, strict=True):
        each.add_incoming(early, before)
        each.add_incoming(late, builder.block)
    builder.cbranch(builder.icmp_signed("<", following[0], end), loop, after)
    builder.position_at_end(after)
    return following[1:]


def pipeline(
    builder: Any,
    end: Any,
    stride: int,
    state: list[Any],
    source: Callable[[list[Any]], tuple[list[Any], list[Any]]],
    parts: Sequence[Callable[..., list[Any]]],
    write: Callable[[Any, list[Any]], None],
) -> list[Any]:
    """For i = 0, stride, … below `end`: take an item from `source`, pass it through the `parts`,
    and `write` it at i. Returns the source's last state. The stride is a power of 2.

    One item is too long a chain of operations for the processor to look past. So each part works on
    an earlier item than the part before it, unless there are too few registers, as with AVX2.
    """

    def finished(item: list[Any], done: int) -> list[Any]:
        for part in parts[done:]:
            item = part(builder, *item)
        return item

    def plain(index: Any, state: list[Any]) -> list[Any]:
        item, state = source(state)
        write(index, finished(item, 0))
        return state

    def advanced(items: list[list[Any]], state: list[Any]) -> tuple[list[list[Any]], list[Any]]:
        item, state = source(state)
        return [part(builder, *x) for part, x in zip(parts, [item, *items], strict=False)], state

    def overlapped(state: list[Any]) -> list[Any]:
        items: list[list[Any]] = []
        for _ in range(depth):
            items, state = advanced(items, state)

        def split(flat: list[Any]) -> tuple[list[list[Any]], list[Any]]:
            values = iter(flat)
            return [[next(values) for _ in each] for each in items], list(values)

        def body(index: Any, flat: list[Any]) -> list[Any]:
            (*waiting, last), state = advanced(*split(flat))
            write(index, last)
            return [*chain(*waiting), *state]

        rest = builder.sub(end, I64(depth * stride))
        waiting, state = split(repeat(builder, rest, stride, [*chain(*items), *state], body))
        last = builder.and_(builder.sub(end, I64(1)), I64(-stride))
        for done, item in enumerate(waiting, 1):
            write(builder.sub(last, I64((done - 1) * stride)), finished(item, done))
        return state

    depth = len(parts) - 1
    if depth < 1 or "+avx512f" not in target_cpu()[1].split(","):
        return repeat(builder, end, stride, state, plain)
    with builder.if_else(builder.icmp_signed(">", end, I64(depth * stride))) as (long, short):
        with long:
            first, first_end = overlapped(state), builder.block
        with short:
            second, second_end = repeat(builder, end, stride, state, plain), builder.block
    merged = [builder.phi(each.type) for each in state]
    for each, a, b in zip(merged, first, second, strict=True):
        each.add_incoming(a, first_end)
        each.add_incoming(b, second_end)
    return merged
