"""The few machine operations that numba's Python subset cannot express."""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import extending, types

from popc.runtime.native.jit import BLOCK, EVENTFUL, NOISE, POINT
from popc.runtime.native.numba_internals import element_pointer, plain_views


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], extending.intrinsic(definition))


def declared(builder: Any, kind: Any, name: str) -> Any:
    """One of LLVM's own functions, in the module that is being written."""
    return builder.module.globals.get(name) or ir.Function(builder.module, kind, name)


pointer = element_pointer()
row, entries, address = plain_views()


@intrinsic
def moved(typing: Any, address: Any, count: Any) -> Any:
    """The address so many entries further on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return address(address, types.intp), generate


def _call_by_address(target: Any) -> Any:
    """The signature and code of a call to a C function whose address is the first argument.

    It returns nothing, or an int64.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        returned = ir.VoidType() if target.return_type == types.void else ir.IntType(64)
        kind = ir.FunctionType(returned, [argument.type for argument in arguments[1:]])
        result = builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])
        return None if target.return_type == types.void else result

    return target.return_type(types.intp, *target.args), generate


@intrinsic
def call_point(typing: Any, address: Any, t: Any, values: Any, parameters: Any, out: Any) -> Any:
    return _call_by_address(POINT)


@intrinsic
def call_block(
    typing: Any,
    address: Any,
    units: Any,
    count: Any,
    start: Any,
    shared: Any,
    noise: Any,
    weights: Any,
    sums: Any,
) -> Any:
    return _call_by_address(BLOCK)


@intrinsic
def call_eventful(
    typing: Any,
    address: Any,
    table: Any,
    units: Any,
    count: Any,
    shared: Any,
    noise: Any,
    weights: Any,
    sums: Any,
    scratch: Any,
    key: Any,
    block: Any,
    is_prediction: Any,
) -> Any:
    return _call_by_address(EVENTFUL)


@intrinsic
def call_noise(
    typing: Any,
    address: Any,
    normals: Any,
    state: Any,
    first: Any,
    count: Any,
    step: Any,
    most: Any,
    stream: Any,
    seed: Any,
    units: Any,
    rows: Any,
) -> Any:
    return _call_by_address(NOISE)


@intrinsic
def call_plain(typing: Any, address: Any) -> Any:
    return _call_by_address(types.void())


@intrinsic
def accumulate(typing: Any, total: Any, term: Any) -> Any:
    """total + term, as the one addition that may be reordered, so that a sum vectorises."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=("reassoc", "nsz"))

    return types.float64(types.float64, types.float64), generate


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused wherever the processor can, and not only where the optimiser sees fit."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 3)
        return builder.call(declared(builder, kind, "llvm.fmuladd.f64"), arguments)

    return types.float64(*[types.float64] * 3), generate


def emit_load(builder: Any, address: Any, kind: Any, index: int = 0) -> Any:
    """One of the vectors of a kind that begin at an address, which need not be aligned to them."""
    return builder.load(_vector_at(builder, address, kind, index), align=4, typ=kind)


def emit_store(builder: Any, vector: Any, address: Any, index: int = 0) -> None:
    builder.store(vector, _vector_at(builder, address, vector.type, index), align=4)


def _vector_at(builder: Any, address: Any, kind: Any, index: int) -> Any:
    return builder.gep(builder.bitcast(address, kind.as_pointer()), [ir.IntType(64)(index)])


def emit_prefetch(builder: Any, address: Any) -> None:
    """Start to bring a line into the second-level cache. Any address will do."""
    byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
    function = declared(builder, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(address, byte), word(0), word(2), word(1)])


@intrinsic
def prefetch(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit_prefetch(builder, arguments[0])

    return types.void(address), generate


@intrinsic
def atomic_add(typing: Any, address: Any, amount: Any) -> Any:
    """Add to an int64 that threads share, and return what it held before."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", *arguments, "seq_cst")

    return types.int64(address, types.int64), generate


@intrinsic
def atomic_read(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(arguments[0], "acquire", 8, typ=ir.IntType(64))

    return types.int64(address), generate


def address_of(symbol: str) -> Callable[[], int]:
    """A compiled function that returns the address which the linker knows by this name."""

    def signature(typing: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            target = builder.module.globals.get(symbol) or ir.GlobalVariable(
                builder.module, ir.IntType(8), symbol
            )
            return builder.ptrtoint(target, ir.IntType(64))

        return types.intp(), generate

    return intrinsic(signature)


@intrinsic
def counter_at(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], ir.IntType(64).as_pointer())

    return types.CPointer(types.int64)(types.intp), generate


@intrinsic
def doubles_at(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(types.intp), generate


@intrinsic
def bits_not_above(typing: Any, values: Any, bounds: Any) -> Any:
    """A bit for each of 64 singles, which is set if it is at most its bound, or is not a number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sides = (emit_load(builder, x, ir.VectorType(ir.FloatType(), 64)) for x in arguments)
        return builder.bitcast(builder.fcmp_unordered("<=", *sides), ir.IntType(64))

    return types.int64(values, bounds), generate


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set. It is 64 if there is none."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


def _reading_as(element: Any) -> Callable[..., Any]:
    """A compiled function from an address to the same memory, as numbers of another type."""

    def signature(typing: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

        return types.CPointer(element)(address), generate

    return intrinsic(signature)


as_integers, as_singles = _reading_as(types.int64), _reading_as(types.float32)


@intrinsic
def copy_doubles(typing: Any, target: Any, source: Any, count: Any) -> Any:
    """For many, in a function whose loops are not vectorised."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, source, count = arguments
        byte, flag = ir.IntType(8).as_pointer(), ir.IntType(1)
        kind = ir.FunctionType(ir.VoidType(), [byte, byte, count.type, flag])
        ends = [builder.bitcast(each, byte) for each in (target, source)]
        size = builder.mul(count, count.type(8))
        builder.call(declared(builder, kind, "llvm.memcpy.p0.p0.i64"), [*ends, size, flag(0)])

    return types.void(target, source, types.intp), generate


@intrinsic
def either(typing: Any, condition: Any, then: Any, otherwise: Any) -> Any:
    """One of two doubles, with no branch that chance would make the processor mispredict."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(*arguments)

    return types.float64(types.boolean, types.float64, types.float64), generate
