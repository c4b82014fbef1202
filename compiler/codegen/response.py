"""What the linear response needs beyond the derivatives of the rates.

A variable with a closed form counts here as an algebraic unknown. Its past value holds the past
value of a parameter, which the closed form, once put in, could not tell from the present one.
"""

from typing import Any

import sympy

from popc.compiler.algebra.derivatives import Differentiator, numbered
from popc.compiler.codegen.integrals import KernelWriter
from popc.compiler.codegen.modules import SetupWriter
from popc.compiler.codegen.python import Inputs
from popc.compiler.ir.atoms import TIME, Expr, State, parameter
from popc.compiler.ir.delay_system import DelaySystem
from popc.compiler.ir.network import Network
from popc.compiler.ir.queries import atoms_of, has_any, reachable, symbols_within
from popc.runtime.abi import Delayed


def write_response(
    setup: SetupWriter,
    system: DelaySystem,
    delayed: list[Expr],
    differentiator: Differentiator,
) -> tuple[list[str], dict[str, Any]]:
    """The source of a kernel, and fields of the FieldLayout. `delayed` is what the rates read."""
    variables = system.unknowns + system.solved
    states, symbols = [each.symbol for each in variables], list(map(parameter, system.parameters))
    rows = [*(each.rate for each in variables), *system.observables.values()]
    if system.solved:
        delayed = [each for each in atoms_of(State, *rows) if each.delay != 0]
    columns, delays = [*states, *delayed, *symbols], [each.delay for each in delayed]
    places = numbered(columns)
    slopes = {
        row * len(columns) + column: slope / (variables[row].factor if row < len(variables) else 1)
        for row in range(0 if system.solved else len(variables), len(rows))
        for column, slope in differentiator.slopes(rows[row], places)
    }
    parameters, labels = Inputs.of_parameters(system.parameters), system.labels
    texts = [labels[x.now].text + ("_past" if x.delay != 0 else "") for x in states + delayed]
    inputs = Inputs.of("u", "values", states + delayed, texts) | parameters
    kernels = KernelWriter(f"{setup.prefix}_response", inputs)
    said = "The derivatives of the equations and observables, row after row."
    kernel = kernels.add("slopes", said, slopes) if slopes else None
    return kernels.source(), {
        "response_slopes": kernel,
        "response_delayed": tuple(Delayed(places[x.now], i) for i, x in enumerate(delayed)),
        "response_delays": setup.list_function(
            "response_delays", "p", "The delay of each delayed value.", parameters, delays
        ),
    }


def describe_response(setup: SetupWriter, system: DelaySystem, network: Network) -> dict[str, Any]:
    """The fields of the FieldLayout that need no kernel."""
    parameters, observables = Inputs.of_parameters(system.parameters), system.observables.items()
    symbols = list(map(parameter, system.parameters))
    spreads = [x for each in network.populations if not each.stays_as_it_is for x in each.spreads]
    widths = [x for each in spreads for x in (each.width, *map(each.width.diff, symbols))]
    rows = [*(each.rate for each in system.variables), *system.observables.values()]
    right_sides = sympy.Tuple(*rows, *(each.body for each in reachable(rows)))
    return {
        "on_right_sides": tuple(has_any(right_sides, [each]) for each in symbols),
        "driven_observables": tuple(name for name, x in observables if TIME in symbols_within(x)),
        "spreads": tuple((each.symbol.variable, each.kind) for each in spreads),
        "spread_widths": setup.list_function(
            "spread_widths", "p", "Each width, and then its derivatives.", parameters, widths
        ),
    }
