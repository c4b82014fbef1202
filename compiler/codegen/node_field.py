"""The layout of a closure on a network, which is that of one node and of what all nodes share."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import sympy

from popc.compiler.algebra.derivatives import Differentiator
from popc.compiler.codegen.field import (
    described,
    eliminated_slopes,
    quantities_of,
    with_common_noise,
)
from popc.compiler.codegen.field_events import conditions_of, write_events
from popc.compiler.codegen.graph import write_graph
from popc.compiler.codegen.modules import Generated, SetupWriter, module
from popc.compiler.codegen.node_kernels import NodeKernelWriter, flattened, sums_in
from popc.compiler.codegen.python import Inputs
from popc.compiler.codegen.response import describe_response
from popc.compiler.codegen.step_limiters import step_limiters
from popc.compiler.codegen.tangent import jumping_rates
from popc.compiler.ir.atoms import ZERO, Expr, State, parameter
from popc.compiler.ir.delay_system import DelaySystem, FieldVariable
from popc.compiler.ir.network import Network
from popc.compiler.ir.nodes import Link, Remote, Sent, Topology
from popc.compiler.ir.queries import atoms_of, symbols_within
from popc.dsl.diagnostics import error
from popc.runtime.abi import FieldLayout, NetworkDerivatives, NetworkLayout, TangentLayout


def generate_node_field(name: str, system: DelaySystem, network: Network) -> Generated:
    topology, rates = network.topology, _rates(system)
    assert topology
    _refuse_remote_strengths(system)
    noisy_rates, noise_inputs = with_common_noise(system, rates)
    parameters = Inputs.of_parameters(system.parameters, *noise_inputs)
    writer, setup = NodeKernelWriter(name, system, network, parameters), SetupWriter(name)
    overs = _overs(system.unknowns, topology)
    said = "du/dt; for an algebraic variable, what has to be 0."
    quiet = writer.add("rates", said, dict(enumerate(rates)), overs, True)
    noisy = quiet
    if noise_inputs:
        noisy = writer.add("noisy", said, dict(enumerate(noisy_rates)), overs, True)
    quantities = list(map(system.resolved, quantities_of(system).values()))
    overs = _overs(system.reported, topology)
    overs += [
        "" if topology.varies_by_node(x.value) else None for x in network.observables.values()
    ]
    report = writer.add("report", "The quantities.", dict(enumerate(quantities)), overs, True)

    def by_node(kernel: str, docstring: str, outputs: Sequence[Expr]) -> Any:
        every = [""] * len(outputs)
        return writer.add(kernel, docstring, dict(enumerate(outputs)), every) if outputs else None

    def square(slopes: dict[int, Expr], count: int) -> list[Expr]:
        return [slopes.get(index, ZERO) for index in range(count**2)]

    relaxation = square(
        eliminated_slopes(system, Differentiator()), len(system.algebraic + system.solved)
    )
    factors = [system.resolved(factor) for _, factor in system.kept_signs]
    limiters, limiter_counts = _write_limiters(writer, system, rates)
    fields: dict[str, Any] = {
        "relaxation": by_node("relaxation", "The eliminated variables' Jacobian.", relaxation),
        "lorentzian_factors": by_node("factors", "What the Lorentzians multiply.", factors),
        "events": write_events(writer, system, rates),
        "tangent": _tangent(system, [flattened(each, topology) for each in noisy_rates]),
    }
    constraints = _write_constraints(writer, system, rates)
    delays = writer.write_delays(setup)
    timed = [flattened(each, topology) for each in (*noisy_rates, *conditions_of(system))]
    timed += [each.body for each in sums_in(timed)]
    bodies = [each.body for each in sums_in([flattened(x, topology) for x in rates])]
    unknowns = [each.symbol for each in system.unknowns]
    layout = FieldLayout(
        **described(setup, parameters, system, network, [*rates, *bodies], timed, []),
        **describe_response(setup, system, network),
        **fields,
        delayed=(),
        rates=noisy,
        jacobian=quiet,
        sensitivity=quiet,
        report=report,
        step_limiters=limiters,
        limiter_counts=limiter_counts,
        uses_quadrature=writer.kernels.uses_quadrature,
        algebra=None,
        graph=write_graph(setup, unknowns, list(map(_among_equals, rates)), parameters),
        response_slopes=None,
        response_delayed=(),
        response_delays=setup.list_function("response_delays", "p", "None.", parameters, []),
        network=NetworkLayout(
            tuple(writer.sums.values()),
            delays,
            len(network.parameters),
            tuple(each.name in topology.populations for each in network.populations),
            constraints,
        ),
    )
    return Generated(module(*writer.kernels.source()), setup.source(layout))


def _rates(system: DelaySystem) -> list[Expr]:
    return [rate / each.factor for rate, each in zip(system.rates, system.unknowns, strict=True)]


def _tangent(system: DelaySystem, flat: list[Expr]) -> TangentLayout:
    """An equation also jumps with the terms of the sums that it reads."""
    whole = (sympy.Tuple(rate, *(each.body for each in sums_in([rate]))) for rate in flat)
    pairs = zip(system.unknowns, whole, strict=True)
    return TangentLayout(jumping_rates((x.name, x.place, parts) for x, parts in pairs))


def _overs(variables: Sequence[FieldVariable], topology: Topology) -> list[str | None]:
    return ["" if topology.is_at_node(each.symbol) else None for each in variables]


def _refuse_remote_strengths(system: DelaySystem) -> None:
    """The drift between Itô's sense and Stratonovich's is taken within each node."""
    for variable in system.unknowns:
        for noise, strength in variable.noise.items():
            bodies = sympy.Tuple(*(x.body for x in atoms_of(Remote, system.resolved(strength))))
            if any(isinstance(each, State) for each in symbols_within(bodies)):
                raise error(
                    variable.place,
                    f"the strength of the common noise '{noise.label}' reads other nodes, which a "
                    "closure cannot take",
                    "Let a variable follow that input, and put the variable in the strength.",
                )


def _among_equals(value: Expr) -> Expr:
    """As if all nodes were in one state. A matrix's symbol then stands for the sum of a row."""
    sums = {
        each: _among_equals(each.body) * (parameter(each.matrix) if isinstance(each, Link) else 1)
        for each in atoms_of(Remote, value)
    }
    return value.xreplace(sums)


def _write_limiters(
    writer: NodeKernelWriter, system: DelaySystem, rates: list[Expr]
) -> tuple[Any, tuple[int, int]]:
    """Those in a sum's body have a value on each of its edges, or at each node."""
    topology = writer.topology
    flat = [
        flattened(x, topology) for x in (*rates, *(system.resolved(x.level) for x in system.events))
    ]
    parts: list[tuple[str | None, list[Expr]]] = [(None, flat)]
    parts += [(x.matrix if isinstance(x, Link) else None, [x.body]) for x in sums_in(flat)]
    angles, levels = dict[tuple[Expr, str | None], None](), dict[tuple[Expr, str | None], None]()
    for matrix, expressions in parts:
        for found, own in zip((angles, levels), step_limiters(expressions), strict=True):
            for each in own:
                over = "" if topology.varies_by_node(each) else None
                if matrix and topology.by_edge(each):
                    each, over = _at_a_node(each, matrix, topology)
                found[each, over] = None
    every = [*angles, *levels]
    outputs, overs = dict(enumerate(x for x, _ in every)), [over for _, over in every]
    said = "What a step may not leap over."
    kernel = writer.add("step_limiters", said, outputs, overs) if every else None
    return kernel, (len(angles), len(levels))


def _at_a_node(value: Expr, matrix: str, topology: Topology) -> tuple[Expr, str]:
    """What is the same on all edges out of a node is watched once, at that node."""
    sent = atoms_of(Sent, value)
    delays = sympy.Tuple(*(each.delay for each in sent))
    if topology.by_node(value) or set(topology.by_edge(value, delays)) - set(sent):
        return value, matrix
    return value.xreplace({x: x.body.changed(delay=x.delay) for x in sent}), ""


def _write_constraints(writer: NodeKernelWriter, system: DelaySystem, rates: list[Expr]) -> Any:
    own, equations = system.algebraic, rates[len(system.differential) :]
    slopes = [rate.diff(each.symbol) for rate in equations for each in own]
    overs = _overs(own, writer.topology)[:1] * len(slopes)
    said = "The derivatives of the algebraic equations by their own unknowns."
    return writer.add("constraints", said, dict(enumerate(slopes)), overs) if own else None


def generate_node_derivatives(name: str, system: DelaySystem, network: Network) -> Generated:
    """The formulas come in the order that `generate_node_field` gives them."""
    topology = network.topology
    assert topology
    rates = [flattened(each, topology) for each in _rates(system)]
    writer = NodeKernelWriter(name, system, network, Inputs.of_parameters(system.parameters))
    sums, overs = sums_in(rates), _overs(system.unknowns, topology)
    groups = [[each.body] for each in sums]
    groups += [
        [x for x, y in zip(rates, overs, strict=True) if y == z] for z in dict.fromkeys(overs)
    ]
    written = []
    for index, values in enumerate(groups):
        symbols = writer.read_by(values)
        first = writer.raised({(row,): x for row, x in enumerate(values)}, symbols, False)
        second = writer.raised(first, symbols, True)
        third = writer.raised(second, symbols, False)
        sparse = partial(writer.sparse, symbols=symbols)
        written.append((sparse(f"second_{index}", second), sparse(f"third_{index}", third)))
    layout = NetworkDerivatives(tuple(written))
    return Generated(module(*writer.kernels.source()), SetupWriter(name).source(layout))
