"""What is needed of a model before any system: its parameters, and what they must satisfy."""

from collections.abc import Sequence

from popc.compiler.codegen.python import Inputs, list_function, module, table
from popc.compiler.ir.atoms import Expr
from popc.compiler.ir.network import Network, Requirement
from popc.compiler.notation.latex import name_in_latex
from popc.dsl.diagnostics import Place


def generate_outline(network: Network) -> str:
    outline = {
        "parameters": {name: _number(value) for name, value in network.parameters.items()},
        "constants": {name: _number(value) for name, value in network.constants.items()},
        "latex": {name: name_in_latex(name) for name in network.parameters},
        "has_adiabatic": network.adiabatic is not None,
        "sizes": sorted({s.name for each in network.populations for s in each.size.free_symbols}),
        "warnings": [(_place(each.place), each.cause, each.remedy) for each in network.warnings],
        "requirements": requirement_rows(network.requirements),
    }
    values = [each.value for each in network.requirements]
    inputs = Inputs.of_parameters(network.parameters)
    return module(
        table("outline", outline),
        list_function("required(p)", "The value of each requirement.", inputs, values),
    )


def requirement_rows(requirements: Sequence[Requirement]) -> list[dict[str, object]]:
    return [
        {
            "kind": each.kind,
            "what": each.what,
            "place": _place(each.place),
            "parameters": sorted(symbol.name for symbol in each.value.free_symbols),
            "exact_only": each.exact_only,
        }
        for each in requirements
    ]


def _number(value: Expr) -> str:
    """As text, since Python has no literal for a value that overflows."""
    return repr(float(value))


def _place(place: Place) -> tuple[str | None, int, int]:
    """Without the file's name, which may differ the next time that this text is loaded."""
    return (place.source.text if place.source.name == "--init" else None), place.start, place.end
