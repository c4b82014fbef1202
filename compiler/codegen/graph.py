"""The equations of an equilibrium as a graph of elementary operations.

The runtime reads from it what a kernel cannot tell: the sizes of an equation's terms, the natural
units of the unknowns, and bounds on the rates over a whole box of states.
"""

import sympy

from popc.compiler.codegen.modules import SetupWriter
from popc.compiler.codegen.overflow import without_overflow
from popc.compiler.codegen.python import Inputs
from popc.compiler.ir.atoms import ONE, TIME, Draw, Expr
from popc.compiler.ir.differences import Removable
from popc.compiler.ir.functions import (
    CONDITIONS,
    Absolute,
    Atan2,
    Condition,
    If,
    Kinked,
    Maximum,
    Minimum,
    Mod,
    Power,
    RealFunction,
    Rounding,
)
from popc.compiler.ir.queries import is_constant, undelayed
from popc.compiler.ir.special import (
    VARIABLES,
    GaussianIntegral,
    NormalStep,
    Unevaluated,
    WrappedPulse,
)
from popc.compiler.ir.tables import Interpolated, TableAverage, TableSlope
from popc.runtime.abi import ExpressionGraph

# With more unknowns, Newton's method on boxes has no chance, and needs no slopes.
_MOST_BOXED = 24
# Some number between −1 and 1.
_ANY = Draw("", "any", "Uniform")
_NAMES = {
    sympy.Add: "add",
    sympy.Mul: "multiply",
    Absolute: "abs",
    Maximum: "max",
    Minimum: "min",
    If: "if",
    Interpolated: "table",
    TableSlope: "slope",
    CONDITIONS["and"]: "both",
    CONDITIONS["or"]: "either",
} | {
    getattr(sympy, name): name
    for name in ("exp", "log", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "erf")
}


def write_graph(
    setup: SetupWriter, unknowns: list[Expr], rates: list[Expr], parameters: Inputs
) -> ExpressionGraph:
    """A drive is taken at t = 0: a driven system has no equilibria, but its unknowns have units."""
    steady = [undelayed(rate).xreplace({TIME: sympy.S.Zero}) for rate in rates]
    graph = _Graph(unknowns)
    outputs = tuple(graph.node(without_overflow(rate)) for rate in steady)
    slopes = None
    if len(unknowns) <= _MOST_BOXED and not graph.has_others:
        slopes = tuple(
            graph.node(without_overflow(rate.diff(each))) for rate in steady for each in unknowns
        )
    said = "The parts of the equilibrium's equations that hold no unknown."
    constants = setup.list_function("graph_constants", "p", said, parameters, graph.constants)
    return ExpressionGraph(
        ";".join(graph.lines), outputs, None if graph.has_others else slopes, constants
    )


class _Graph:
    def __init__(self, unknowns: list[Expr]) -> None:
        self.lines = ["unknown"] * len(unknowns)
        self.constants: list[Expr] = []
        self.has_others = False
        self._nodes = {each: index for index, each in enumerate(unknowns)}

    def node(self, expression: Expr) -> int:
        if expression not in self._nodes:
            self._nodes[expression] = self._added(expression)
        return self._nodes[expression]

    def _line(self, operation: str, *operands: Expr) -> int:
        nodes = [str(self.node(each)) for each in operands]
        self.lines.append(" ".join([operation, *nodes]))
        return len(self.lines) - 1

    def _added(self, expression: Expr) -> int:
        arguments = expression.args
        if expression == _ANY:
            return self._line("any")
        if is_constant(expression) and _is_elementary(expression):
            self.constants.append(expression)
            return self._line("constant")
        if isinstance(expression, sympy.Pow | Power):
            base, exponent = arguments
            if is_constant(exponent) and _is_elementary(exponent):
                return self._line("power", base, exponent)
            return self._line("exp", exponent * sympy.log(base))
        if expression.func in _NAMES:
            return self._line(_NAMES[expression.func], *arguments)
        if isinstance(expression, Removable):
            return self.node(expression.computable())
        if isinstance(expression, Kinked):
            return self.node(expression.as_if())
        if isinstance(expression, Condition):
            return self._condition(expression)
        if isinstance(expression, NormalStep) or _is_abbreviation(expression):
            return self.node(expression.standard(*arguments))
        self.has_others = True
        if (bounds := _enclosure(expression)) is not None:
            return self._line("within", bounds)
        return self._line("other", *_of_like_size(expression))

    def _condition(self, condition: Condition) -> int:
        first, last = condition.args[0], condition.args[-1]
        match condition.sign:
            case "not":
                return self.node(1 - first)
            case "!=":
                return self.node(1 - CONDITIONS["=="](first, last))
            case "==":
                return self._line("zero", first - last)
            case sign:
                gap = first - last if sign.startswith(">") else last - first
                return self._line("nonnegative" if sign.endswith("=") else "positive", gap)


def _is_elementary(expression: Expr) -> bool:
    """Whether the numpy functions that set a run up can evaluate it."""
    return not expression.has(Unevaluated)


def _is_abbreviation(expression: Expr) -> bool:
    """Whether a function's standard form is made of operations that the graph has."""
    if not isinstance(expression, RealFunction) or isinstance(expression, Unevaluated | Rounding):
        return False
    arguments = (x if x.is_number else sympy.Dummy(real=True) for x in expression.args)
    return all(x.func in _NAMES for x in expression.standard(*arguments).atoms(sympy.Function))


def _enclosure(function: Expr) -> Expr | None:
    """An expression that takes the function's value for some _ANY, and is of about its size.

    A Gaussian average lies among its integrand's values, but for the far tails.
    """
    if isinstance(function, Atan2):
        return sympy.pi * _ANY
    if isinstance(function, Rounding):
        return function.args[1] * _ANY if isinstance(function, Mod) else function.quotient + _ANY
    if isinstance(function, GaussianIntegral) and not any(function.orders):
        return _integrand_nearby(function)
    if isinstance(function, TableAverage) and function.args[1] == 0:
        table, _, mean, variance = function.args
        return Interpolated(table, mean + 9 * sympy.sqrt(Absolute(variance)) * _ANY)
    return None


def _of_like_size(function: Expr) -> list[Expr]:
    """An expression of about the function's size, if one is known."""
    if isinstance(function, GaussianIntegral):
        lengths = zip(function.parts[0], _deviations(function), function.orders, strict=True)
        divisor = sympy.Mul(*((Absolute(mean) + x) ** order for mean, x, order in lengths))
        return [_integrand_nearby(function) / divisor]
    if isinstance(function, TableAverage):
        table, order, mean, variance = function.args
        length = Absolute(mean) + sympy.sqrt(Absolute(variance))
        return [_enclosure(TableAverage(table, 0, mean, variance)) / length**order]
    return [ONE] if isinstance(function, WrappedPulse) else []


def _deviations(average: GaussianIntegral) -> list[Expr]:
    pairs = zip(average.integrand.pairs, average.parts[1], strict=True)
    return [sympy.sqrt(Absolute(value)) for (i, j), value in pairs if i == j]


def _integrand_nearby(average: GaussianIntegral) -> Expr:
    means, _, body = average.parts
    points = (x + 4 * y * _ANY for x, y in zip(means, _deviations(average), strict=True))
    return without_overflow(body.xreplace(dict(zip(VARIABLES, points, strict=False))))
