"""Kernels that call the quadrature, and the integrands that it calls back."""

from collections.abc import Iterable, Mapping
from typing import Any

import sympy

from popc.compiler.codegen.modules import function, point_kernel, reference
from popc.compiler.codegen.overflow import without_overflow
from popc.compiler.codegen.python import Entry, Inputs, LoopCode, Table
from popc.compiler.ir.atoms import Expr
from popc.compiler.ir.differences import DividedDifference
from popc.compiler.ir.queries import has_any
from popc.compiler.ir.special import (
    VARIABLES,
    GaussianIntegral,
    Integrand,
    integrand_constant,
)
from popc.runtime.abi import POINTS

_IMPORTS = "from popc.runtime.quadrature.averages import averager, gaussian_average\n"
_ANALYTIC = {sympy.Add, sympy.Mul} | {
    getattr(sympy, name) for name in ("exp", "log", "atan", "sinh", "cosh", "tanh", "erf")
}


class KernelWriter:
    """Writes the point kernels of one system, which share their integrands."""

    def __init__(self, system: str, inputs: Inputs) -> None:
        self._system, self._inputs = system, inputs
        self._integrands: dict[Integrand, str] = {}
        self._kernels: list[str] = []

    @property
    def uses_quadrature(self) -> bool:
        return bool(self._integrands)

    def add(
        self, name: str, docstring: str, outputs: Mapping[int, Expr], inputs: Inputs | None = None
    ) -> Any:
        """An average is computed once, with derivatives up to the highest order that is needed."""
        outputs = {index: without_overflow(value) for index, value in outputs.items()}
        integrals = {each for value in outputs.values() for each in value.atoms(GaussianIntegral)}
        highest: dict[tuple[Integrand, Expr], int] = {}
        for each in sorted(integrals, key=sympy.default_sort_key):
            key = each.integrand, each.args
            highest[key] = max(highest.get(key, 0), sum(each.orders))
            self._integrands.setdefault(each.integrand, f"{self._system}_{len(self._integrands)}")

        def entry(integral: GaussianIntegral) -> Expr:
            order, index = highest[integral.integrand, integral.args], 0
            for own in integral.orders:
                index = index * (order + 1) + own
            name = sympy.Symbol(self._integrands[integral.integrand])
            return Entry(Table(name, order, *map(looked_up, integral.args)), index)

        def looked_up(value: Expr) -> Expr:
            return value.xreplace({each: entry(each) for each in value.atoms(GaussianIntegral)})

        called = sorted({f"integrand_{self._integrands[each]}" for each, _ in highest})
        written = {index: looked_up(value) if called else value for index, value in outputs.items()}
        calls = ["gaussian_average", *called] if called else []
        self._kernels.append(
            point_kernel(
                f"{self._system}_{name}", docstring, inputs or self._inputs, written, calls
            )
        )
        return reference(f"{self._system}_{name}")

    def source(self) -> list[str]:
        parts = [part for item in self._integrands.items() for part in _integrand_source(*item)]
        return [_IMPORTS, *parts, *self._kernels] if parts else self._kernels


def average_dimensions(values: Iterable[Expr]) -> tuple[int, ...]:
    """Of each quadrature, which gives an average along with its derivatives."""
    distinct = {(x.integrand, x.args) for value in values for x in value.atoms(GaussianIntegral)}
    return tuple(sorted(len(integrand.limits) for integrand, _ in distinct))


def _integrand_source(integrand: Integrand, name: str) -> list[str]:
    count = 1 + max(
        (int(each.name[2:-1]) for each in integrand.body.free_symbols - set(VARIABLES)), default=0
    )
    constants = [integrand_constant(index) for index in range(count)]
    variables = Inputs.of("u", "values", VARIABLES, "123")
    fixed = Inputs.of("k", "p", constants, map(str, range(count)))
    body, said = without_overflow(integrand.body), "A function to be averaged."
    if len(integrand.limits) == 1:
        kernel = point_kernel(f"integrand_{name}", said, variables | fixed, {0: body})
    else:
        # A loop that vectorises is slower to compile, which pays only where the nodes are many.
        places = {each: f"values[{POINTS * row} + i]" for row, each in enumerate(VARIABLES)}
        loop = Inputs(variables.names, places).reads([body])
        loop += LoopCode((variables | fixed).names).assignments([("out[i]", body)])
        lines = [*fixed.reads([body]), "for i in range(int(count)):", *(f"    {x}" for x in loop)]
        header = f"integrand_{name}(count, values, p, out)"
        kernel = function(header, said, lines, "@numba_kernel(POINT)")
    arguments = f"integrand_{name}, {list(integrand.limits)}, {_is_analytic(integrand.body)}"
    return [kernel, f"average_{name} = averager({arguments})\n"]


def _is_analytic(node: Expr) -> bool:
    """Whether it has no switch and no root, nor a wave that equally spaced nodes could alias."""
    if node.is_Symbol or not has_any(node, VARIABLES):
        return True
    if node.is_Pow:
        is_fit = node.exp.is_Integer or not has_any(node.base, VARIABLES)
    else:
        is_fit = (node.function if isinstance(node, DividedDifference) else node.func) in _ANALYTIC
    return is_fit and all(map(_is_analytic, node.args))
