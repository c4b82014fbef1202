"""All stages of an explicit step for one small system, as one function in LLVM's intermediate code.

The driver that serves all models calls the rates once for each stage, with loops around each call.
Here the rates are written in, and the sizes and weights are constants. So values stay in registers,
and what depends only on parameters, or on the past at a time that two stages share, is computed
once. A function of the past alone is taken for all stages in one vector. The results differ only in
their rounding.
"""

import ast
import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types

from popc.runtime.field.runs.evaluation import DEGREE
from popc.runtime.field.runs.known_calls import Split, split
from popc.runtime.field.runs.tableaux import Tableau
from popc.runtime.native import elementary
from popc.runtime.native.formulas import point_function
from popc.runtime.native.intrinsics import intrinsic
from popc.runtime.native.jit import Kernel

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)
_DOUBLES, _INDICES = _DOUBLE.as_pointer(), _INDEX.as_pointer()
_CONTRACT = ("contract",)

# These are written in wherever they stand, since the library's are slow.
_INLINE = {x: f"inline.{x.__name__}" for x in (math.atan, math.tanh, math.cosh, math.sinh)}


class Arguments(NamedTuple):
    """In their order. No two arrays overlap."""

    t: Any
    h: Any
    # The rates are taken no later than this.
    latest: Any
    # By delay and stage: the segment of the past that is read, and the place in it.
    segments: Any
    thetas: Any
    coefficients: Any
    parameters: Any
    # As in a Step. The rest is written.
    state: Any
    rate: Any
    end_rate: Any
    predicted_rate: Any
    error: Any
    dense: Any
    # Those of the last stage, with the delayed ones.
    values: Any


_STEP = ir.FunctionType(ir.VoidType(), [*[_DOUBLE] * 3, _INDICES, *[_DOUBLES] * 10])

# For each delayed value: its unknown, and the index of its delay, or None if that delay is 0.
Reads = tuple[tuple[int, int | None], ...]


def unrolled_step(rates: Kernel, tableau: Tableau, size: int, reads: Reads) -> int | None:
    """Its address, or None if the rates are more than formulas."""
    key = "step", [each.tolist() for each in tableau], size, reads
    return rates.written_into(key, partial(_module, tableau, size, reads), _INLINE)


@intrinsic
def call_step(typing: Any, address: Any, arguments: Any) -> Any:
    """`arguments` is a plain tuple, in the order of `Arguments`."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        unpacked = [builder.extract_value(given[1], index) for index in range(len(arguments))]
        builder.call(builder.inttoptr(given[0], _STEP.as_pointer()), unpacked)

    return types.void(types.intp, arguments), generate


def _module(
    tableau: Tableau, size: int, reads: Reads, symbol: str, rates: ast.FunctionDef
) -> tuple[str, Sequence[ast.FunctionDef]]:
    known = [size + index for index, (_, delay) in enumerate(reads) if delay is not None]
    module, kernels = ir.Module(), split(rates, size + len(reads), known, elementary.NAMES)
    function = ir.Function(module, _STEP, symbol)
    for argument in function.args[3:]:
        argument.add_attribute("noalias")
    _Writer(function, kernels, tableau, size, reads).write()
    for replaced, name in _INLINE.items():
        inline = ir.Function(module, ir.FunctionType(_DOUBLE, [_DOUBLE]), name)
        builder = ir.IRBuilder(inline.append_basic_block())
        builder.ret(elementary.emit(builder, replaced.__name__, inline.args[0]))
    return str(module), (kernels.arguments, kernels.rates)


class _Writer:
    def __init__(
        self, step: Any, kernels: Split, tableau: Tableau, size: int, reads: Reads
    ) -> None:
        self._builder, self._given = ir.IRBuilder(step.append_basic_block()), Arguments(*step.args)
        self._kernels, self._tableau, self._size, self._reads = kernels, tableau, size, reads

    def write(self) -> None:
        builder, given, tableau, size = self._builder, self._given, self._tableau, self._size
        nodes = tableau.nodes.tolist()
        results = self._known_calls(list(dict.fromkeys(nodes[1:])))
        state, stages = self._load(given.state, size), [self._load(given.rate, size)]
        for stage, node in enumerate(nodes[1:], 1):
            present = [
                self._advanced(state[u], tableau.weights[stage, :stage], [k[u] for k in stages])
                for u in range(size)
            ]
            values = self._values(present, node)
            stages.append(self._called(self._kernels.rates, node, values + results[node], size))
        by_unknown = list(zip(*stages, strict=True))
        self._store(given.error, (self._sum(tableau.errors, each) for each in by_unknown))
        self._store(given.dense, (self._sum(x, k) for k in by_unknown for x in tableau.dense.T))
        self._store(given.predicted_rate, stages[1])
        self._store(given.end_rate, stages[-1])
        self._store(given.values, values)
        builder.ret_void()

    def _known_calls(self, nodes: list[float]) -> dict[float, list[Any]]:
        """At each node, the results of the calls that need no stage."""
        builder, functions = self._builder, self._kernels.functions
        unread = [_DOUBLE(math.nan)] * self._size
        table = {
            x: self._called(self._kernels.arguments, x, self._values(unread, x), len(functions))
            for x in nodes
        }
        for name in dict.fromkeys(functions):
            places = [(x, i) for x in nodes for i, each in enumerate(functions) if each == name]
            vector = ir.VectorType(_DOUBLE, 1 << (len(places) - 1).bit_length())(1.0)
            for lane, (node, index) in enumerate(places):
                vector = builder.insert_element(vector, table[node][index], _INDEX(lane))
            vector = elementary.emit(builder, name, vector)
            for lane, (node, index) in enumerate(places):
                table[node][index] = builder.extract_element(vector, _INDEX(lane))
        return table

    def _values(self, present: list[Any], node: float) -> list[Any]:
        stage = self._tableau.nodes.tolist().index(node, 1)
        return present + [
            present[unknown] if delay is None else self._past(unknown, delay, stage)
            for unknown, delay in self._reads
        ]

    def _called(
        self, kernel: ast.FunctionDef, node: float, values: list[Any], count: int
    ) -> list[Any]:
        """The `count` numbers that a kernel gives at a node."""
        builder, given = self._builder, self._given
        inputs, outputs = (builder.alloca(_DOUBLE, n) for n in (len(values), count))
        self._store(inputs, values)
        when = self._plus(given.t, self._times(given.h, _DOUBLE(node)))
        when = builder.select(builder.fcmp_ordered("<", given.latest, when), given.latest, when)
        function = point_function(builder.module, kernel.name)
        builder.call(function, [when, inputs, given.parameters, outputs])
        return self._load(outputs, count)

    def _advanced(self, start: Any, weights: Iterable[float], rates: Sequence[Any]) -> Any:
        """The latest rate is added last, in one operation, since the next stage waits for it."""
        h, (*earlier, latest) = self._given.h, weights
        if earlier:
            start = self._plus(start, self._times(h, self._sum(earlier, rates[:-1])))
        weight = self._builder.fmul(h, _DOUBLE(float(latest)))
        return self._plus(start, self._times(weight, rates[-1]))

    def _past(self, unknown: int, delay: int, stage: int) -> Any:
        builder, given = self._builder, self._given
        place = [_INDEX(delay * len(self._tableau.nodes) + stage)]
        segment, theta = (
            builder.load(builder.gep(x, place)) for x in (given.segments, given.thetas)
        )
        row = builder.add(builder.mul(segment, _INDEX(self._size)), _INDEX(unknown))
        polynomial = builder.gep(given.coefficients, [builder.mul(row, _INDEX(DEGREE + 1))])
        *lower, value = self._load(polynomial, DEGREE + 1)
        for coefficient in reversed(lower):
            value = self._plus(coefficient, self._times(value, theta))
        return value

    def _sum(self, weights: Iterable[float], terms: Sequence[Any]) -> Any:
        """A weight of 0 stays, so that a stage which is not finite shows as it does elsewhere."""
        total, *rest = (
            self._times(_DOUBLE(float(w)), x) for w, x in zip(weights, terms, strict=True)
        )
        for product in rest:
            total = self._plus(total, product)
        return total

    def _plus(self, first: Any, second: Any) -> Any:
        return self._builder.fadd(first, second, flags=_CONTRACT)

    def _times(self, first: Any, second: Any) -> Any:
        return self._builder.fmul(first, second, flags=_CONTRACT)

    def _load(self, array: Any, count: int) -> list[Any]:
        return [self._builder.load(self._builder.gep(array, [_INDEX(i)])) for i in range(count)]

    def _store(self, array: Any, values: Iterable[Any]) -> None:
        for index, value in enumerate(values):
            self._builder.store(value, self._builder.gep(array, [_INDEX(index)]))
