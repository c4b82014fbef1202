"""Results in plain sympy, for use outside popc: no symbol of popc's own, and no assumptions."""

from collections.abc import Iterable
from dataclasses import replace

import sympy

from popc.compiler.algebra.characteristic import Characteristic
from popc.compiler.algebra.equilibria import Equilibria
from popc.compiler.algebra.hopf_conditions import hopf_conditions
from popc.compiler.ir.atoms import TIME, Delayable, Expr, Noise, PerUnit, State
from popc.compiler.ir.delay_system import DelaySystem
from popc.compiler.ir.fokker_planck import FokkerPlanck
from popc.compiler.ir.functions import in_standard_terms
from popc.compiler.ir.network import Network
from popc.compiler.notation.calculus import Applied, Integrated, Operator, OverEdges, OverNodes
from popc.compiler.notation.text import Kept
from popc.compiler.report.convolutions import Convolutions
from popc.compiler.report.density_equations import DensityEquations
from popc.compiler.report.density_indices import DensityIndexing
from popc.compiler.report.document import aligned
from popc.compiler.report.indices import Indexed, Indexing
from popc.compiler.report.sections import field_equations

_TIME = sympy.Symbol("t")
_LARGEST_EXPANDED_DETERMINANT = 6


class Equations(list[Expr]):
    """A list of sympy equations, which a notebook shows as popc would print them."""

    def __init__(self, equations: Iterable[Expr], latex: str) -> None:
        super().__init__(equations)
        self._latex = latex

    def _repr_latex_(self) -> str:
        return f"$$\n{self._latex}\n$$"


def functions(system: DelaySystem, network: Network) -> dict[str, Expr]:
    """The function of time that stands for each variable."""
    index = Indexing(network, system.labels).formula if network.topology else lambda each: each
    return {x.name: _plain(index(x.symbol), system, True) for x in system.variables if not x.law}


def equations(system: DelaySystem, network: Network) -> Equations:
    written = field_equations(system, Convolutions(network, in_full=True))
    labels, count = system.labels, None
    if network.topology:
        indexing = Indexing(network, labels)
        written, labels = indexing.equations(written), indexing.labels
        count = indexing.fresh.new("M")
    exported = []
    for equation in written:
        left, right = (_plain(x, system, True, count) for x in (equation.left, equation.right))
        if equation.factor is not None:
            left = _plain(equation.factor, system, True, count) * sympy.Derivative(left, _TIME)
        exported.append(sympy.Eq(left, right, evaluate=False))
    return Equations(exported, aligned(written, labels))


def density_equations(system: FokkerPlanck, network: Network) -> Equations:
    """The densities' equations, the plain variables', the averages, and the laws of the spreads."""
    paper = DensityEquations(system, network, in_full=True)
    written = [x for each in system.densities for x in paper.evolution(each)]
    written += [x for each in system.densities if each.threshold for x in paper.boundary(each)]
    written += [*paper.plain, *paper.conditions]
    written += [paper.law(x) for each in system.densities for x in each.spreads]
    labels, count = paper.labels, None
    if network.topology:
        indexing = DensityIndexing(network, paper)
        written, labels = indexing.equations(written), indexing.labels
        count = sympy.Symbol(indexing.fresh.new("M").name)

    def plain_symbol(symbol: Expr) -> Expr:
        base, nodes = (symbol.base, symbol.nodes) if isinstance(symbol, Indexed) else (symbol, ())
        indices = tuple(plain(sympy.S(each)) for each in nodes)
        if base in paper.arguments:
            return sympy.Function(labels[base].text)(*indices, *map(plain, paper.arguments[base]))
        if isinstance(base, PerUnit):
            return sympy.Symbol(labels[base].text)
        if isinstance(base, Delayable):
            return sympy.Function(labels[base.now].text)(*indices, plain(TIME - symbol.delay))
        return sympy.IndexedBase(base.name)[indices] if nodes else sympy.Symbol(base.name)

    def plain(value: Expr) -> Expr:
        if count and isinstance(value, OverEdges | OverNodes):
            index, *factors = map(plain, value.args)
            total = sympy.Sum(sympy.Mul(*factors), (index, 0, count - 1))
            return total / count if isinstance(value, OverNodes) else total
        if isinstance(value, Applied) and isinstance(name := value.args[0], Indexed):
            return plain(name).func(*map(plain, sympy.Tuple(*name.nodes, *value.args[1:])))
        if value.has(Operator) and not isinstance(value, Operator):
            return value.func(*map(plain, value.args))
        if isinstance(value, Operator):
            return value.standard(plain)
        standard = in_standard_terms(value.replace(Kept, lambda inner: inner))
        return standard.xreplace({each: plain_symbol(each) for each in standard.free_symbols})

    exported = []
    for equation in written:
        left = plain(equation.left)
        if equation.factor is not None:
            left = plain(equation.factor) * sympy.Derivative(left, _TIME)
        exported.append(sympy.Eq(left, plain(equation.right), evaluate=False))
    return Equations(exported, aligned(written, labels))


def equilibrium(system: DelaySystem, equilibria: Equilibria) -> dict[str, Expr]:
    values: dict[Expr, Expr] = {}
    for symbol, value in equilibria.closed_forms.items():
        values[symbol] = value.xreplace(values)
    known = (each for each in system.variables if each.symbol in values and not each.law)
    return {each.name: _plain(values[each.symbol], system, in_time=False) for each in known}


def characteristic(system: DelaySystem, found: Characteristic, equilibria: Equilibria) -> Expr:
    return _plain(found.in_full(equilibria.closed_forms, _expanded), system, in_time=False)


def hopf_formulas(
    system: DelaySystem, found: Characteristic, equilibria: Equilibria
) -> dict[str, dict[str, Expr]]:
    formulas = {}
    for each in hopf_conditions(system, found):
        parts = {"omega": each.omega, "index": each.index}
        parts |= {"frequency": each.frequency, "delay": each.critical_delay}
        for symbol, value in reversed(each.definitions.items()):
            parts = {key: part.xreplace({symbol: value}) for key, part in parts.items()}
        formulas[each.delay.name] = {
            key: characteristic(system, replace(found, expression=part), equilibria)
            for key, part in parts.items()
        }
    return formulas


def _expanded(value: Expr) -> Expr:
    return value.replace(
        lambda x: isinstance(x, sympy.Determinant) and x.arg.rows <= _LARGEST_EXPANDED_DETERMINANT,
        lambda x: x.arg.det(method="laplace"),
    )


def _plain(expression: Expr, system: DelaySystem, in_time: bool, count: Expr = None) -> Expr:
    """`count` stands for the number of a network's nodes."""

    def plain_symbol(symbol: Expr) -> Expr:
        if isinstance(symbol, Noise):
            return sympy.Function(symbol.label)(_TIME)
        base, nodes = (symbol.base, symbol.nodes) if isinstance(symbol, Indexed) else (symbol, ())
        indices = tuple(_plain(sympy.S(each), system, in_time) for each in nodes)
        if not isinstance(base, State):
            return sympy.IndexedBase(base.name)[indices] if nodes else sympy.Symbol(base.name)
        name = system.labels[base.now].text
        if not in_time:
            return sympy.Symbol(name)
        return sympy.Function(name)(*indices, _plain(TIME - symbol.delay, system, in_time))

    def summed(index: Expr, *factors: Expr) -> Expr:
        return sympy.Sum(sympy.Mul(*factors), (index, 0, sympy.Symbol(count.name) - 1))

    standard = in_standard_terms(expression)
    plain = standard.xreplace({symbol: plain_symbol(symbol) for symbol in standard.free_symbols})
    plain = plain.replace(Integrated, lambda *parts: Integrated(*parts).standard(lambda x: x))
    if count is None:
        return plain
    plain = plain.replace(OverNodes, lambda *parts: summed(*parts) / sympy.Symbol(count.name))
    return plain.replace(OverEdges, summed)
