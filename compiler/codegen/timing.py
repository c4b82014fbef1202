"""Set-up functions that both kinds of system have: delays, draws, and the times of jumps."""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from popc.compiler.codegen.modules import SetupWriter
from popc.compiler.codegen.python import Inputs
from popc.compiler.codegen.time_functions import (
    shapes_in,
    switches_in,
    timed_by_state,
    write_time_functions,
)
from popc.compiler.ir.atoms import TIME, ZERO, Atom, Average, Delayable, Draw, Expr, Local
from popc.compiler.ir.delay_laws import Filter
from popc.compiler.ir.differences import as_formulas
from popc.compiler.ir.functions import PERIODIC
from popc.compiler.ir.network import Network
from popc.compiler.ir.queries import atoms_of, is_constant, symbols_in
from popc.compiler.ir.special import OverDraws, Unevaluated
from popc.runtime.abi import DrawLayout, FilterLayout, TimeFunctions, Timing


def write_timing(
    setup: SetupWriter,
    inputs: Inputs,
    network: Network,
    delays: Sequence[Expr],
    starts: Sequence[Expr],
    rates: Sequence[Expr],
    is_driven: bool,
    initial: Mapping[Expr, Expr],
    drifts: Mapping[Expr, Expr],
) -> Timing:
    """`initial` gives the start of each variable that the rates read, and each spread argument.

    A variable whose drift is constant is a clock, and can time a pulse as well as t can.
    """

    def write(name: str, arguments: str, docstring: str, values: Sequence[Expr]) -> Any:
        return setup.list_function(name, arguments, docstring, inputs, values)

    def of_time(name: str, switches: Sequence[Expr], shapes: Sequence[Expr]) -> TimeFunctions:
        return write_time_functions(setup, inputs, name, switches, shapes)

    def filter_of(own: Filter) -> FilterLayout:
        said = "The arguments of a distributed delay's law."
        arguments = write(f"filter_{own.number}", "p", said, own.law.arguments)
        return FilterLayout(own.law.name, own.law.kind, len(own.states), arguments)

    drive = switches_in(rates), shapes_in(rates)
    clocks = {
        x: x + drift * TIME for x, drift in drifts.items() if drift != 0 and is_constant(drift)
    }
    clocked = [each.xreplace(clocks) for each in rates]
    by_state = (
        [_at_start(x, initial) for x in timed_by_state(parts)]
        for parts in ((switches_in(clocked), shapes_in(clocked)) if clocks else drive)
    )
    observed = [each.value for each in network.observables.values()]
    in_noise = "The delays in the strengths of Stratonovich noises."
    turning = "The angles in {} that turn with time itself."
    return Timing(
        is_driven,
        write("delays", "p", "The distinct delays.", delays),
        write("noise_delays", "p", in_noise, _noise_delays(network)),
        of_time("history", switches_in(starts), shapes_in(starts)),
        of_time("drive", *drive),
        of_time("drive_by_state", *by_state),
        write("drive_angles", "t, p", turning.format("the equations"), _clock_angles(rates)),
        write("observed_angles", "t, p", turning.format("observables"), _clock_angles(observed)),
        tuple(map(filter_of, {each.number: each for each in network.filters}.values())),
    )


def _at_start(expression: Expr, initial: Mapping[Expr, Expr]) -> Expr:
    """With the state at t = 0 of a unit whose draws are all 0."""

    def value(atom: Expr) -> Expr:
        if isinstance(atom, Average):
            return _at_start(atom.body, initial)
        own = atom.now if isinstance(atom, Delayable) else atom
        start = initial.get(own, ZERO).replace(OverDraws, lambda body, *_: body)
        return start.xreplace(dict.fromkeys([TIME, *atoms_of(Atom, start)], ZERO))

    frozen = expression.xreplace({each: value(each) for each in atoms_of(Atom, expression)})
    return ZERO if frozen.has(sympy.zoo, sympy.nan, sympy.I) else frozen


def _clock_angles(expressions: Sequence[Expr]) -> list[Expr]:
    driven = [as_formulas(each) for each in expressions if TIME in symbols_in(each)]
    angles = [node.args[0] for node in sympy.ordered(sympy.Tuple(*driven).atoms(*PERIODIC))]
    clocks = [
        sympy.Add(*(term for term in sympy.Add.make_args(angle) if not atoms_of(Atom, term)))
        for angle in angles
    ]
    return [each for each in clocks if TIME in each.free_symbols and not each.has(Unevaluated)]


def _noise_delays(network: Network) -> list[Expr]:
    terms = [term for p in network.populations for x in p.variables for term in x.noise.items()]
    strengths = [strength for noise, strength in terms if noise.stratonovich]
    pasts = [*atoms_of(Local, *strengths), *atoms_of(Average, *strengths)]
    return [each.delay for each in pasts if each.delay != 0]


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
