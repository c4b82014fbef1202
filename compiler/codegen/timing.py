"""Set-up functions that both kinds of system have: delays, draws, and the times of jumps."""

from collections.abc import Sequence
from typing import Any

from popc.compiler.atoms import TIME, Atom, Draw, Expr, atoms_of
from popc.compiler.codegen.python import Inputs, list_function
from popc.compiler.functions import switching_functions
from popc.compiler.network import Network


def timing_functions(
    prefix: str,
    inputs: Inputs,
    delays: Sequence[Expr],
    starts: Sequence[Expr],
    rates: Sequence[Expr],
) -> list[str]:
    return [
        list_function(f"{prefix}_delays(p)", "The distinct delays.", inputs, delays),
        list_function(
            f"{prefix}_history_switches(t, p)",
            "Functions of time at whose zeros the history may jump.",
            inputs,
            _switches_in_time(starts),
        ),
        list_function(
            f"{prefix}_drive_switches(t, p)",
            "Functions of time at whose zeros the equations may jump.",
            inputs,
            _switches_in_time(rates),
        ),
    ]


def _switches_in_time(expressions: Sequence[Expr]) -> list[Expr]:
    switches = switching_functions(*expressions)
    return [each for each in switches if TIME in each.free_symbols and not atoms_of(Atom, each)]


def draw_table(network: Network, starts: Sequence[Expr]) -> tuple[Inputs, list[dict[str, Any]]]:
    """The draws in some expressions, each identified in the same way for every system."""
    draws = atoms_of(Draw, *starts)
    names = [population.name for population in network.populations]
    rows = []
    for draw in draws:
        population = network.population(draw.population)
        coordinate = [each.label for each in population.coordinates].index(draw.label)
        spread = coordinate - len(population.variables)
        rows.append(
            {
                "population": names.index(draw.population),
                "coordinate": coordinate,
                "kind": draw.law,
                "spread": spread if spread >= 0 else None,
            }
        )
    return Inputs.of("draw", "draws", draws, (draw.name for draw in draws)), rows
