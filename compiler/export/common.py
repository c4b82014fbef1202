"""What the exports share: safe names, and popc's functions in terms that every tool has."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import sympy

from popc.compiler.ir import functions, special
from popc.compiler.ir.atoms import TIME, ZERO, Expr, State
from popc.compiler.ir.delay_system import DelaySystem, FieldVariable
from popc.compiler.ir.differences import DividedDifference, Removable
from popc.compiler.ir.functions import CONDITIONS, Condition, If, Kinked, Pulse, QuadraticRoot, Step
from popc.compiler.ir.queries import atoms_of
from popc.compiler.notation.text import ATOM, Notation, Written
from popc.dsl.diagnostics import ModelError, Place, error
from popc.dsl.letters import in_ascii

# The trapezoid rule for a Gaussian average: its nodes on either side, and their spacing in σ.
NODES, SPACING = 400, 0.02
NODE = sympy.Symbol("(node)", real=True)
_POINTS = {sympy.Symbol(f"(point {name})", real=True): name for name in "ab"}

ABOUT_HELPERS = "Divided differences such as (exp(b) - exp(a))/(b - a), with their limits at a = b."


@dataclass(frozen=True)
class Numbers:
    """What an export takes from the runtime. States are by the variables' names."""

    title: str
    parameters: dict[str, float]
    states: list[dict[str, float]]
    delays: list[float]
    time: float = 0.0
    dt: float = 0.0


class UnwritableError(Exception):
    def at(self, place: Place, tool: str) -> ModelError:
        return error(place, f"{tool} cannot take this: {self.args[0]}", self.args[1])


class Names:
    """ASCII names that differ in more than their letter case."""

    def __init__(self, longest: int, reserved: Iterable[str]) -> None:
        self._longest, self._taken = longest, {each.lower() for each in reserved}

    def new(self, wanted: str) -> str:
        stem = re.sub(r"\W", "", in_ascii(wanted))
        stem = stem if stem[:1].isalpha() else f"v{stem}"
        if len(stem) > self._longest:
            stem = stem.replace("_", "")
        name, number = stem[: self._longest], 1
        while name.lower() in self._taken:
            number += 1
            name = f"{stem[: self._longest - 1 - len(str(number))]}_{number}"
        self._taken.add(name.lower())
        return name


def comment_text(text: str) -> str:
    """One line of ASCII that neither continues nor means anything."""
    return re.sub(r"[^ -~]|[\\{}]", "", in_ascii(text).replace("[", "(").replace("]", ")"))


def meaning_of(variable: FieldVariable) -> str:
    is_stage = variable.statistic.variable.is_hidden
    return "a stage of a distributed delay" if is_stage else variable.name


def with_named_forms(system: DelaySystem, expression: Expr) -> Expr:
    """Eliminated variables keep their names in the present, and are written out in the past."""
    past = [each for each in atoms_of(State, expression) if each.delay != 0]
    return expression.xreplace({each: system.resolved(each) for each in past})


def rate_of(system: DelaySystem, variable: FieldVariable) -> Expr:
    return with_named_forms(system, variable.rate) / variable.factor


class ForeignCode(Notation):
    """Subclasses spell a delayed value, a choice, a condition and a sum over the nodes."""

    floor = "floor"

    def __init__(self, system: DelaySystem, names: dict[Expr, str]) -> None:
        super().__init__(system.labels)
        self.names = {TIME: "t", **_POINTS, **names}
        # The names of the functions of (a, b) that the written code calls, by their values.
        self.helpers: dict[Expr, str] = {}

    def removable(self, product: Expr) -> Expr:
        return product

    def symbol(self, node: Expr) -> str:
        return (
            self.delayed(node) if isinstance(node, State) and node.delay != 0 else self.names[node]
        )

    def number(self, node: Expr) -> str:
        is_plain = node is sympy.pi or (node.is_Integer and abs(node) < 10**15)
        return str(node) if is_plain else repr(float(node))

    def coefficient(self, value: Expr) -> tuple[Expr, Expr]:
        is_long = max(value.p, value.q) > 10**15
        return (sympy.Float(value, 17), sympy.S.One) if is_long else super().coefficient(value)

    def function(self, node: Expr) -> Written:
        if isinstance(node, DividedDifference):
            return self._call_of_helper(node), ATOM
        if isinstance(node, Removable):
            return self.write(node.computable())
        if isinstance(node, Kinked):
            return self.write(node.as_if())
        if isinstance(node, Pulse | special.ComplexPower):
            return self.operand(node.standard(*node.args), ATOM), ATOM
        if isinstance(node, functions.Mod):
            # The tools' own differ from it for a negative divisor, or close to a jump.
            a, b = node.args
            return self.operand(a - b * functions.Floor(a, b), ATOM), ATOM
        if isinstance(node, functions.Ceil):
            return self.operand(-functions.Floor(-node.args[0], node.args[1]), ATOM), ATOM
        if isinstance(node, functions.Floor):
            above, below = (self.operand(each, ATOM) for each in node.args)
            return f"{self.floor}({above}/{below})", ATOM
        if isinstance(node, special.NormalStep):
            order, mean, variance = node.args
            spread = CONDITIONS[">"](variance, ZERO)
            return self.write(If(spread, node.standard(*node.args), ZERO if order else Step(mean)))
        if isinstance(node, special.GaussianIntegral):
            return self.bracket(self.summed(_at_a_node(node))), ATOM
        if isinstance(node, special.Unevaluated):
            raise UnwritableError("an average that only popc's kernels compute", _OTHER_CLOSURE)
        if isinstance(node, If):
            return self.choice(*map(self, node.args)), ATOM
        if isinstance(node, QuadraticRoot):
            return f"qroot({','.join(map(self, node.args))})", ATOM
        return super().function(node)

    def _call_of_helper(self, node: DividedDifference) -> str:
        i, j, a, b = node.args
        first, second = _POINTS
        value = node.func(i, j, a if a.is_Integer else first, second).computable(is_short=True)
        if value not in self.helpers:
            self.helpers[value] = self.helper_name(f"dd{node.function}")
        return f"{self.helpers[value]}({self(a)},{self(b)})"

    def helper_name(self, stem: str) -> str:
        return f"{stem}{len(self.helpers) + 1}"

    def condition(self, node: Condition) -> str:
        operands = [self.operand(each, ATOM) for each in node.args]
        if node.sign in ("not", "!="):
            return f"not({'=='.join(operands)})"
        return {"and": "&", "or": "|"}.get(node.sign, node.sign).join(operands)

    def delayed(self, node: State) -> str:
        raise TypeError("only subclasses can write")

    def choice(self, condition: str, then: str, otherwise: str) -> str:
        raise TypeError("only subclasses can write")

    def summed(self, term: Expr) -> str:
        raise TypeError("only subclasses can write")


_OTHER_CLOSURE = "Export a closure whose averages have a closed form, such as cumulants(1)."


def check_averages(system: DelaySystem, tool: str) -> None:
    """Before the run or the search that an export needs, which such averages would make long."""
    for variable, rate in zip(system.unknowns, system.rates, strict=True):
        try:
            for average in rate.atoms(special.GaussianIntegral):
                _check_average(average)
        except UnwritableError as failure:
            raise failure.at(variable.place, tool) from None


def _check_average(average: special.GaussianIntegral) -> None:
    (low, high), *others = average.integrand.limits
    if others or low > -1e300 or high < 1e300 or average.parts[2].has(Kinked, If):
        raise UnwritableError(
            "a Gaussian average over a kink, or over several variables", _OTHER_CLOSURE
        )


def _at_a_node(average: special.GaussianIntegral) -> Expr:
    """For an analytic function the trapezoid rule converges exponentially."""
    _check_average(average)
    means, variances, body = average.parts
    place = means[0] + sympy.sqrt(sympy.Abs(variances[0], evaluate=False)) * NODE
    value = body.diff(special.VARIABLES[0], average.orders[0]).xreplace(
        {special.VARIABLES[0]: place}
    )
    weight = sympy.Float(SPACING / (2 * sympy.pi.evalf(20)) ** 0.5, 17)
    return value * sympy.exp(-(NODE**2) / 2) * weight
