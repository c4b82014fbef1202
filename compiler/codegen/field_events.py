"""The kernels of a mean field's events."""

import sympy

from popc.compiler.codegen.integrals import KernelWriter
from popc.compiler.codegen.node_kernels import NodeKernelWriter
from popc.compiler.codegen.outline import span_of
from popc.compiler.ir.atoms import ONE, TIME, ZERO, Atom, Expr
from popc.compiler.ir.delay_system import DelaySystem, changed_state
from popc.compiler.ir.functions import Absolute, If
from popc.compiler.ir.network import Event
from popc.compiler.ir.nodes import Link, Pool
from popc.compiler.ir.queries import atoms_of, has_any, symbols_within
from popc.dsl.diagnostics import Place, error
from popc.runtime.abi import FieldEvent, FieldEvents

Writer = KernelWriter | NodeKernelWriter


def conditions_of(system: DelaySystem) -> list[Expr]:
    """Each event's condition as a function that is 1 or 0, in the unknowns alone."""
    return [If(system.resolved(each.condition), ONE, ZERO) for each in system.events]


def write_events(kernels: Writer, system: DelaySystem, rates: list[Expr]) -> FieldEvents | None:
    if not system.events:
        return None
    levels = [system.resolved(each.level) for each in system.events]
    readings = [*conditions_of(system), *levels, *map(_size_of_terms, levels)]
    motion = {x.symbol: rate for x, rate in zip(system.differential, rates, strict=False)}
    motion[TIME] = ONE
    pairs = zip(levels, system.events, strict=True)
    speeds = [_speed(level, motion, event.place) for level, event in pairs]
    said = "For each event its condition, then its level, then the size of the level's terms."
    return FieldEvents(
        tuple(_write_event(kernels, system, *each) for each in enumerate(system.events)),
        kernels.add("conditions", said, dict(enumerate(readings))),
        kernels.add("level_rates", "How fast each level rises.", dict(enumerate(speeds))),
    )


def _speed(value: Expr, motion: dict[Expr, Expr], place: Place) -> Expr:
    """Its derivative in time, with the past held still."""
    if any(symbols_within(x.body) & motion.keys() for x in atoms_of(Link, value)):
        cause = "a closure cannot time an event by an input that comes over the edges"
        raise error(place, cause, "Put the variables themselves into the condition.")
    pools = (each for each in atoms_of(Pool, value) if each.delay == 0)
    motion = motion | {x: x.changed(body=_speed(x.body, motion, place)) for x in pools}
    return sympy.Add(*(value.diff(x) * rate for x, rate in motion.items() if has_any(value, [x])))


def _size_of_terms(level: Expr) -> Expr:
    """By how much it moves, at most, if all that it reads changes by its own size."""
    read = [*atoms_of(Atom, level), TIME]
    return sympy.Add(*(Absolute(each * level.diff(each)) for each in read))


def _write_event(kernels: Writer, system: DelaySystem, index: int, event: Event) -> FieldEvent:
    unknowns, level = [each.symbol for each in system.unknowns], system.resolved(event.level)
    values = [system.resolved(each.value) for each in event.jumps]
    said = "The values that this event gives its variables."
    return FieldEvent(
        name=event.train.label,
        place=span_of(event.place),
        changed=tuple(unknowns.index(changed_state(each)) for each in event.jumps),
        jumps=kernels.add(f"jumps_{index}", said, dict(enumerate(values))),
        is_reset=has_any(level, map(changed_state, event.jumps)),
        is_noisy=any(x.noise and x.symbol in symbols_within(level) for x in system.unknowns),
    )
