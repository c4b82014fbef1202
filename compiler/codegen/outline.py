"""What is needed of a model before any system: its parameters, and what they must satisfy."""

from collections.abc import Sequence

from popc.compiler.codegen.modules import SetupWriter
from popc.compiler.codegen.python import Inputs
from popc.compiler.ir.atoms import Expr
from popc.compiler.ir.network import Network, Requirement
from popc.compiler.notation.latex import name_in_latex
from popc.dsl.diagnostics import Place
from popc.runtime.abi import INIT, Outline, Remark, Requirements, Span, ValueRule


def generate_outline(network: Network) -> str:
    setup, inputs = SetupWriter("outline"), Inputs.of_parameters(network.parameters)
    outline = Outline(
        parameters={name: float(value) for name, value in network.parameters.items()},
        constants={name: float(value) for name, value in network.constants.items()},
        latex={name: name_in_latex(name) for name in network.parameters},
        has_adiabatic=network.adiabatic is not None,
        sizes=_parameters_in(*(each.size for each in network.populations)),
        events=tuple(x.train.variable for p in network.populations if p.name for x in p.events),
        warnings=tuple(Remark(span_of(x.place), x.cause, x.remedy) for x in network.warnings),
        requirements=write_requirements(setup, inputs, network.requirements),
    )
    return setup.source(outline)


def write_requirements(
    setup: SetupWriter, inputs: Inputs, requirements: Sequence[Requirement]
) -> Requirements:
    rules = tuple(
        ValueRule(x.kind, x.what, span_of(x.place), _parameters_in(x.value), x.exact_only)
        for x in requirements
    )
    values, said = [each.value for each in requirements], "The value of each requirement."
    return Requirements(rules, setup.list_function("required", "p", said, inputs, values))


def _parameters_in(*values: Expr) -> tuple[str, ...]:
    return tuple(sorted({symbol.name for each in values for symbol in each.free_symbols}))


def span_of(place: Place) -> Span:
    return Span(place.source.text if place.source.name == INIT else None, place.start, place.end)
