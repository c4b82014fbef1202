"""A unit's event as the boundary of its density.

The threshold absorbs. The flux through it is the firing rate, and returns at the reset after the
refractory time (Brunel and Hakim 1999, Neural Comput. 11, 1621). That needs a threshold and a reset
which stay where they are.
"""

from dataclasses import replace

from popc.compiler.closures.base import ONLY_EXACT
from popc.compiler.ir.atoms import ZERO, Expr, Local, Spread
from popc.compiler.ir.fokker_planck import Threshold
from popc.compiler.ir.network import Event, Population
from popc.compiler.ir.queries import atoms_of, degree_in, has_any, is_constant, symbols_in
from popc.dsl.diagnostics import ModelError, error


def with_threshold(population: Population) -> tuple[Population, Threshold | None]:
    """The variable that has the threshold is put first. An event that only detects is left out."""
    events = [each for each in population.events if each.jumps]
    if not events:
        return population, None
    if len(events) > 1:
        raise _unfit(events[1], "takes one event with a jump for each unit, and this is a second")
    (event,) = events
    crossing = [x for x in population.variables if has_any(event.level, [x.symbol])]
    if len(crossing) != 1 or not _is_fixed_threshold(event.level, crossing[0].symbol):
        raise _unfit(
            event,
            "needs a condition that compares one variable with a fixed threshold, as in v >= v_th",
            "Where the threshold moves, let the unit's variable be the distance from it.",
        )
    for phase in (each for each in population.variables if each.is_phase):
        cause = f"takes no reset in a unit with the phase {phase.symbol.label}"
        raise _unfit(event, cause, "Leave out the phase statement.")
    variables = (*crossing, *(x for x in population.variables if x not in crossing))
    threshold = _threshold(event, *(each.symbol for each in variables))
    return replace(population, variables=variables), threshold


def _threshold(event: Event, x: Local, other: Local | None = None) -> Threshold:
    jumps = {each.variable: each for each in event.jumps}
    place = -event.level.xreplace({x: ZERO}) / event.level.diff(x)
    if x not in jumps:
        cause = f"needs this event to reset {x.label}, which is the variable that crosses"
        raise _unfit(event, cause)
    reset = jumps[x].value.xreplace({x: place})
    if not _is_fixed(reset):
        cause = f"needs a reset of {x.label} that depends only on parameters and arguments"
        raise _unfit(event, cause)
    if event.refractory != 0 and not jumps[x].is_reset:
        cause = f"needs {x.label} to be held for the refractory time"
        raise _unfit(event, cause, f"Set {x.label} with = rather than with +=.")
    if other is None or other not in jumps:
        return Threshold(event, place, reset, other, holds_second=False)
    landing = jumps[other].value.xreplace({x: place})
    if atoms_of(Spread, landing) or not _is_fixed(landing, other):
        cause = f"needs a jump of {other.label} that depends only on itself and on parameters"
        raise _unfit(event, cause)
    return Threshold(event, place, reset, landing, jumps[other].is_reset)


def _is_fixed(value: Expr, *others: Expr) -> bool:
    """Whether it holds nothing but these, parameters and spread arguments."""
    return all(x in others or isinstance(x, Spread) or is_constant(x) for x in symbols_in(value))


def _is_fixed_threshold(level: Expr, x: Local) -> bool:
    return degree_in(level, [x]) == 1 and _is_fixed(level, x)


def _unfit(event: Event, need: str, remedy: str = "") -> ModelError:
    return error(event.place, f"the density system {need}", f"{remedy} {ONLY_EXACT}".strip())
