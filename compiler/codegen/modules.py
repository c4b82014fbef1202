"""Generated modules: their functions, and the record by which the runtime finds them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

from popc.compiler.codegen.python import Inputs, ScalarCode, VectorCode
from popc.compiler.ir.atoms import Expr

KERNEL_IMPORTS = """\
from math import atan, atan2, cos, cosh, erf, erfc, exp, inf, log, sin, sinh, sqrt, tan, tanh

from popc.runtime.native import elementary
from popc.runtime.native.intrinsics import accumulate, as_singles
from popc.runtime.native.jit import BLOCK, POINT, numba_kernel
from popc.runtime.native.scalar import ROW, ceil, complex_power, floor, mod, normal_step
from popc.runtime.native.scalar import quadratic_root, wrapped_pulse
from popc.runtime.native.tables import interpolated, table_average, table_slope, table_variation
"""
SETUP_IMPORTS = "from popc.runtime import abi\nfrom popc.runtime.native import vector as np\n"
_WIDTH = 100


@dataclass(frozen=True)
class Generated:
    """The source of one part of a system."""

    # numba functions. Parameter values and initial states do not enter, so they compile nothing.
    kernels: str
    # numpy functions that set a run up, and the layout. It runs in the namespace of the kernels.
    setup: str


@dataclass(frozen=True)
class _Name:
    text: str


def reference(name: str) -> Any:
    """What stands in a record for a generated function, until the record is printed."""
    return _Name(name)


def function(header: str, docstring: str, body: Sequence[str], decorator: str) -> str:
    lines = [f"def {header}:", f'    """{docstring}"""', *(f"    {line}" for line in body)]
    return "\n".join([decorator, *lines]) + "\n"


def point_kernel(
    name: str,
    docstring: str,
    inputs: Inputs,
    outputs: Mapping[int, Expr],
    calls: Sequence[str] = (),
) -> str:
    targets = [(f"out[{index}]", value) for index, value in outputs.items()]
    body = inputs.reads(outputs.values()) + ScalarCode(inputs.names).assignments(targets)
    decorator = f"@numba_kernel({', '.join(['POINT', *calls])})"
    return function(f"{name}(t, values, p, out)", docstring, body, decorator)


def module(*parts: str) -> str:
    return "\n\n".join(parts)


class SetupWriter:
    """Writes numpy functions whose names share a prefix, and returns a reference to each."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self._parts: list[str] = []

    def function(self, name: str, arguments: str, docstring: str, body: Sequence[str]) -> Any:
        name = f"{self.prefix}_{name}"
        self._parts.append(function(f"{name}({arguments})", docstring, body, "@np.quiet"))
        return reference(name)

    def list_function(
        self, name: str, arguments: str, docstring: str, inputs: Inputs, values: Sequence[Expr]
    ) -> Any:
        code = VectorCode(inputs.names)
        items = [f"    {code(value)}," for value in values]
        returned = ["return [", *items, "]"] if items else ["return []"]
        return self.function(name, arguments, docstring, inputs.reads(values) + returned)

    def source(self, layout: object) -> str:
        return module(*self._parts, f"{self.prefix}_layout = {_literal(layout, 0)}\n")


def _literal(value: Any, depth: int) -> str:
    """Source that rebuilds a value. The user's text gets in only as an escaped string."""
    match value:
        case _Name(text):
            return text
        case Enum():
            return f"abi.{type(value).__name__}.{value.name}"
        case float() if not math.isfinite(value):
            return f"float('{value}')"
        case None | int() | float() | str():
            return ascii(value)
        case Mapping():
            opening, closing, items = "{", "}", [(f"{key!a}: ", x) for key, x in value.items()]
        case tuple() if type(value) is tuple:
            opening, closing, items = "(", ")", [("", each) for each in value]
        case _:
            opening, closing = f"abi.{type(value).__name__}(", ")"
            members = value._asdict() if hasattr(value, "_asdict") else vars(value)
            items = [(f"{name}=" if len(members) > 3 else "", x) for name, x in members.items()]
    texts = [label + _literal(each, depth + 1) for label, each in items]
    line = ", ".join(texts) + ("," if opening == "(" and len(texts) == 1 else "")
    indent = "    " * depth
    if len(indent + opening + line) < _WIDTH - 20:
        return opening + line + closing
    return "".join([f"{opening}\n", *(f"{indent}    {x},\n" for x in texts), indent + closing])
