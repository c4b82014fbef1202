"""Set-up functions that both kinds of system have: delays, draws, and the times of jumps."""

from collections.abc import Sequence
from typing import Any

import sympy

from popc.compiler.codegen.modules import SetupWriter
from popc.compiler.codegen.python import Inputs
from popc.compiler.ir.atoms import TIME, Atom, Average, Draw, Expr, Local
from popc.compiler.ir.functions import PERIODIC, switching_functions
from popc.compiler.ir.network import Network
from popc.compiler.ir.queries import atoms_of
from popc.runtime.abi import DrawLayout, Timing


def write_timing(
    setup: SetupWriter,
    inputs: Inputs,
    network: Network,
    delays: Sequence[Expr],
    starts: Sequence[Expr],
    rates: Sequence[Expr],
    is_driven: bool,
) -> Timing:
    def write(name: str, arguments: str, docstring: str, values: Sequence[Expr]) -> Any:
        return setup.list_function(name, arguments, docstring, inputs, values)

    jumps = "Functions of time at whose zeros the {} may jump."
    in_noise = "The delays in the strengths of Stratonovich noises."
    turning = "The angles in observables that turn with time itself."
    return Timing(
        is_driven,
        write("delays", "p", "The distinct delays.", delays),
        write("noise_delays", "p", in_noise, _noise_delays(network)),
        write("history_switches", "t, p", jumps.format("history"), _switches_in_time(starts)),
        write("drive_switches", "t, p", jumps.format("equations"), _switches_in_time(rates)),
        write("observed_angles", "t, p", turning, _observed_angles(network)),
    )


def _observed_angles(network: Network) -> list[Expr]:
    observed = [each.value for each in network.observables.values()]
    angles = [node.args[0] for value in observed for node in sympy.ordered(value.atoms(*PERIODIC))]
    clocks = [
        sympy.Add(*(term for term in sympy.Add.make_args(angle) if not atoms_of(Atom, term)))
        for angle in angles
    ]
    return [each for each in clocks if TIME in each.free_symbols]


def _noise_delays(network: Network) -> list[Expr]:
    terms = [term for p in network.populations for x in p.variables for term in x.noise.items()]
    strengths = [strength for noise, strength in terms if noise.stratonovich]
    pasts = [*atoms_of(Local, *strengths), *atoms_of(Average, *strengths)]
    return [each.delay for each in pasts if each.delay != 0]


def _switches_in_time(expressions: Sequence[Expr]) -> list[Expr]:
    switches = switching_functions(*expressions)
    return [each for each in switches if TIME in each.free_symbols and not atoms_of(Atom, each)]


def draw_table(network: Network, starts: Sequence[Expr]) -> tuple[Inputs, tuple[DrawLayout, ...]]:
    """The draws in some expressions, each identified in the same way for every system."""
    draws = atoms_of(Draw, *starts)
    names = [population.name for population in network.populations]
    rows = []
    for draw in draws:
        population = network.population(draw.population)
        coordinate = [each.label for each in population.coordinates].index(draw.label)
        spread = coordinate - len(population.variables)
        owner = names.index(draw.population)
        rows.append(DrawLayout(owner, coordinate, draw.law, spread if spread >= 0 else None))
    return Inputs.of("draw", "draws", draws, (draw.name for draw in draws)), tuple(rows)
