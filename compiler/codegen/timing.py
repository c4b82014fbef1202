"""Set-up functions that both kinds of system have: delays, draws, and the times of jumps."""

from collections.abc import Sequence
from typing import Any

import sympy

from popc.compiler.codegen.python import Inputs, list_function
from popc.compiler.ir.atoms import TIME, Atom, Average, Draw, Expr, Local, atoms_of
from popc.compiler.ir.functions import PERIODIC, switching_functions
from popc.compiler.ir.network import Network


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


def step_limit_functions(prefix: str, inputs: Inputs, network: Network) -> list[str]:
    """What bounds a step or a recording interval, and shows in no rate."""
    observed = [each.value for each in network.observables.values()]
    angles = [node.args[0] for value in observed for node in sympy.ordered(value.atoms(*PERIODIC))]
    clocks = [
        sympy.Add(*(term for term in sympy.Add.make_args(angle) if not atoms_of(Atom, term)))
        for angle in angles
    ]
    strengths = [
        strength
        for population in network.populations
        for variable in population.variables
        for noise, strength in variable.noise.items()
        if noise.stratonovich
    ]
    pasts = [*atoms_of(Local, *strengths), *atoms_of(Average, *strengths)]
    return [
        list_function(
            f"{prefix}_observed_angles(t, p)",
            "The angles in observables that turn with time itself.",
            inputs,
            [each for each in clocks if TIME in each.free_symbols],
        ),
        list_function(
            f"{prefix}_noise_delays(p)",
            "The delays in the strengths of Stratonovich noises.",
            inputs,
            [each.delay for each in pasts if each.delay != 0],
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
