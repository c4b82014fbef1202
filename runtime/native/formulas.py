"""A point kernel that is only a list of formulas, as LLVM's intermediate code.

numba spends ten times as long on inferring types as LLVM does on such a kernel, in which every
value is a double or a truth value. Each operation here is the one that numba would emit. Whatever
else a kernel holds leaves all of it to numba.
"""

import ast
import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from llvmlite import ir

_DOUBLE, _FLAG, _INDEX = ir.DoubleType(), ir.IntType(1), ir.IntType(64)
_POINT = ir.FunctionType(ir.VoidType(), [_DOUBLE, *[_DOUBLE.as_pointer()] * 3])
_ARITHMETIC = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_LOGIC = {ast.BitAnd: "and_", ast.Mult: "and_", ast.BitOr: "or_"}
_RELATIONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_CONTRACT = ("contract",)
_HIGHEST_POWER = 0x10000

# The names by which the linker knows them.
LIBRARY: dict[Callable[..., float], str] = {
    **{getattr(math, x): f"llvm.{x}.f64" for x in ("cos", "exp", "log", "sin", "sqrt")},
    **{
        getattr(math, x): x for x in ("atan", "atan2", "cosh", "erf", "erfc", "sinh", "tan", "tanh")
    },
}
# A function that returns a table has this attribute, which writes a call to it.
TABLE_WRITER = "write_table"
# (builder, order, arguments), to the table's address.
TableWriter = Callable[[Any, int, list[Any]], Any]
Callees = Mapping[str, str | TableWriter]


class _NoFormulaError(Exception):
    pass


def translated(definition: ast.FunctionDef, symbol: str, callees: Callees) -> str | None:
    """A module that defines a generated function as `symbol`, or None if it takes numba.

    `callees` has the symbol for each name that it calls: all are pure functions of doubles. For
    one that returns a table, it has the writer.
    """
    module = ir.Module()
    try:
        _Writer(ir.Function(module, _POINT, symbol), callees).write(definition)
    except (_NoFormulaError, RecursionError):
        return None
    return str(module)


def point_function(module: Any, symbol: str) -> Any:
    """Another point kernel, declared in this module."""
    return module.globals.get(symbol) or ir.Function(module, _POINT, symbol)


@lru_cache(maxsize=2)
def definitions(source: str) -> dict[str, ast.FunctionDef]:
    return {each.name: each for each in ast.parse(source).body if isinstance(each, ast.FunctionDef)}


class _Writer:
    def __init__(self, function: Any, callees: Callees) -> None:
        self._function, self._callees = function, callees
        self._builder = ir.IRBuilder(function.append_basic_block())
        self._locals: dict[str, Any] = {}

    def write(self, definition: ast.FunctionDef) -> None:
        names = (each.arg for each in definition.args.args)
        self._locals.update(zip(names, self._function.args, strict=True))
        for statement in definition.body:
            match statement:
                case ast.Expr(ast.Constant()):
                    pass
                case ast.Assign([ast.Name(name)], value):
                    self._locals[name] = self._value(value)
                case ast.Assign([target], value):
                    self._builder.store(self._number(value), self._element(target))
                case _:
                    raise _NoFormulaError
        self._builder.ret_void()

    def _element(self, node: ast.expr) -> Any:
        match node:
            case ast.Subscript(table, ast.Constant(int(index))):
                return self._builder.gep(self._value(table), [_INDEX(index)])
        raise _NoFormulaError

    def _number(self, node: ast.expr) -> Any:
        return self._as_double(self._value(node))

    def _as_double(self, value: Any) -> Any:
        return self._builder.uitofp(value, _DOUBLE) if value.type == _FLAG else value

    def _double(self, node: ast.expr) -> Any:
        """Where a truth value would give an integer, which has no −0."""
        if (value := self._value(node)).type != _DOUBLE:
            raise _NoFormulaError
        return value

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(name) if name in self._locals:
                return self._locals[name]
            case ast.Constant(float(number)):
                return _DOUBLE(number)
            case ast.Subscript():
                return self._builder.load(self._element(node))
            case ast.UnaryOp(ast.USub(), operand):
                return self._builder.fneg(self._double(operand))
            case ast.BinOp(base, ast.Pow(), ast.Constant(int(power))) if power <= _HIGHEST_POWER:
                return self._whole_power(self._double(base), power)
            case ast.BinOp(base, ast.Pow(), exponent):
                return self._call("llvm.pow.f64", [self._double(base), self._double(exponent)])
            case ast.BinOp(left, operator, right):
                return self._combined(type(operator), self._value(left), self._value(right))
            case ast.Compare(left, [relation], [right]) if type(relation) in _RELATIONS:
                is_zero = isinstance(right, ast.Constant) and right.value == 0
                sides = self._number(left), _DOUBLE(0.0) if is_zero else self._number(right)
                return self._compared(_RELATIONS[type(relation)], *sides)
            case ast.IfExp(test, then, otherwise):
                return self._chosen(self._value(test), then, otherwise)
            case ast.Call(ast.Name(name), [ast.Constant(int(order)), ast.Tuple(arguments)], []):
                if callable(write := self._callees.get(name)):
                    return write(self._builder, order, list(map(self._number, arguments)))
            case ast.Call(ast.Name(name), arguments, []):
                if isinstance(symbol := self._callees.get(name), str):
                    return self._call(symbol, list(map(self._number, arguments)))
        raise _NoFormulaError

    def _combined(self, operator: type[ast.operator], left: Any, right: Any) -> Any:
        if left.type == right.type == _FLAG:
            if operator in _LOGIC:
                return getattr(self._builder, _LOGIC[operator])(left, right)
        elif operator in _ARITHMETIC:
            operands = self._as_double(left), self._as_double(right)
            return getattr(self._builder, _ARITHMETIC[operator])(*operands, flags=_CONTRACT)
        raise _NoFormulaError

    def _compared(self, relation: str, left: Any, right: Any) -> Any:
        """NaN is unequal to everything, and in no other relation to anything."""
        compare = self._builder.fcmp_unordered if relation == "!=" else self._builder.fcmp_ordered
        return compare(relation, left, right)

    def _whole_power(self, base: Any, power: int) -> Any:
        result = _DOUBLE(1.0)
        while power:
            if power & 1:
                result = self._combined(ast.Mult, result, base)
            base, power = self._combined(ast.Mult, base, base), power >> 1
        return result

    def _chosen(self, test: Any, then: ast.expr, otherwise: ast.expr) -> Any:
        builder, arrivals = self._builder, []
        holds = test if test.type == _FLAG else self._compared("!=", test, _DOUBLE(0.0))
        with builder.if_else(holds) as branches:
            for branch, node in zip(branches, (then, otherwise), strict=True):
                with branch:
                    value = self._value(node)
                    arrivals.append((value.type, self._as_double(value), builder.block))
        if all(kind == _FLAG for kind, _, _ in arrivals):
            raise _NoFormulaError
        result = builder.phi(_DOUBLE)
        for _, value, block in arrivals:
            result.add_incoming(value, block)
        return result

    def _call(self, symbol: str, arguments: list[Any]) -> Any:
        module = self._function.module
        if symbol not in module.globals:
            kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(arguments))
            ir.Function(module, kind, symbol).attributes.add("nounwind")
        return self._builder.call(module.globals[symbol], arguments)
