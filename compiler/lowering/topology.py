"""The arrays and tables of a model, and the symbols that stand for their entries."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from popc.compiler.ir.atoms import Draw, Expr, parameter
from popc.compiler.ir.delay_laws import NODE_DELAYS
from popc.compiler.ir.network import Requirement
from popc.compiler.ir.nodes import DataLine, Link, Topology
from popc.compiler.ir.queries import reachable, symbols_within
from popc.dsl import syntax
from popc.dsl.checking.program import Program
from popc.dsl.vocabulary import NODE
from popc.runtime.abi import DrawLayout, Slot


def topology_of(program: Program) -> Topology:
    """As yet without its arrays, whose values need the symbols."""
    arrays = [each.name.text for each in program.top.all(syntax.Array)]
    on_edges = [Slot(name, name, None, False) for name in arrays if name not in program.vectors]
    own = [Slot(name, name, None, False) for name in arrays if name in program.vectors]
    if program.on_nodes and NODE not in program.top.names:
        own.append(Slot(NODE, None, None, False))
    for index, population in enumerate(program.top.all(syntax.Population)):
        own += _draws(program, index, population) if population.on else []
    sources = [each._replace(name=f"pre.{each.name}", at_source=True) for each in own]
    pairs = {parameter(x.name): parameter(y.name) for x, y in zip(own, sources, strict=True)}
    hidden = [NODE_DELAYS] if program.on_nodes and program.top.all(syntax.Delay) else []
    return Topology((*program.on_nodes, *hidden), (*on_edges, *own, *sources), pairs, {})


def _draws(program: Program, index: int, population: syntax.Population) -> list[Slot]:
    """They are used if its nodes turn out to be single units, and numbered as a unit's would be."""
    unit = program.units[population.unit.text]
    laws = {x.name.text: x.value for x in population.arguments if x.drawn}
    slots: list[Slot] = []
    for label in (each.name.text for each in unit.all(syntax.Formal)):
        if isinstance(call := laws.get(label), syntax.Call):
            law, rank = call.callee.text, len(slots)
            layout = DrawLayout(index, len(unit.all(syntax.Equation)) + rank, law, rank)
            slots.append(Slot(Draw(population.name.text, label, law).name, None, layout, False))
    return slots


def data_line(
    program: Program, data: syntax.Data, constant: Callable[[syntax.Expression, str], Expr]
) -> DataLine:
    def numbers(node: syntax.Expression | syntax.Numbers) -> Any:
        if isinstance(node, syntax.Numbers):
            return tuple(map(numbers, node.items))
        return float(node.value if isinstance(node, syntax.Number) else constant(node, "an entry"))

    name, value = data.name.text, data.value
    as_vector, as_matrix = program.vectors.get(name), program.matrices.get(name)
    line = DataLine(name, value.place, as_vector=as_vector, as_matrix=as_matrix)
    if isinstance(value, syntax.File):
        return replace(line, file=value.path)
    if isinstance(value, syntax.Call):
        arguments = tuple(constant(each, "an argument of a graph") for each in value.arguments)
        return replace(line, graph=value.callee.text, arguments=arguments)
    return replace(line, numbers=numbers(value))


def on_their_edges(
    requirements: Sequence[Requirement], topology: Topology, values: Sequence[Expr]
) -> tuple[Requirement, ...]:
    """One that differs between edges is asked of each matrix whose couplings hold its symbols."""
    links = [each for each in reachable(values) if isinstance(each, Link)] if topology.slots else []
    placed: list[Requirement] = []
    for each in requirements:
        if symbols := set(topology.by_edge(each.value)):
            matrices = dict.fromkeys(x.matrix for x in links if symbols <= symbols_within(x.body))
            placed += [replace(each, over=matrix) for matrix in matrices]
        else:
            placed.append(each)
    return tuple(placed)
