"""Distributed delays as linear chains, which every tool can take.

A gamma law with the mean T and the whole shape n is n exponential stages in a row, each with
(T/n) z′ = (the stage before) − z.
"""

from collections.abc import Mapping
from dataclasses import replace

from popc.compiler.export.common import UnwritableError
from popc.compiler.ir.atoms import TIME, Label, State, parameter
from popc.compiler.ir.delay_system import DelaySystem, FieldVariable
from popc.compiler.ir.queries import atoms_of

_MOST_STAGES = 200
_WHOLE = "Write Exponential, or Gamma with a whole shape that is a number or a const."


def with_chains(
    system: DelaySystem, parameters: Mapping[str, float], tool: str
) -> tuple[DelaySystem, dict[str, str]]:
    """And by the name of each stage that is added, that of the delay variable which it leads to.
    The `system` has no network.
    """
    chains = {x.name: _chain(x, parameters, tool) for x in system.differential if x.law}
    if not chains:
        return system, {}
    differential = tuple(y for x in system.differential for y in chains.get(x.name, [x]))
    ends = {each.name: name for name, chain in chains.items() for each in chain[:-1]}
    return replace(system, differential=differential, names=(*system.names, *ends)), ends


def _chain(last: FieldVariable, parameters: Mapping[str, float], tool: str) -> list[FieldVariable]:
    law, own = last.law, last.statistic.variable
    assert law
    mean, shape = law.arguments
    said = f"the distributed delay {law.name}"
    if law.kind != "Gamma" or not shape.is_Integer:
        raise UnwritableError(f"{said} is no linear chain", _WHOLE).at(law.place, tool)
    if shape > _MOST_STAGES:
        cause = f"{said} is a chain of {shape} equations, and the limit is {_MOST_STAGES}"
        raise UnwritableError(cause, "Take a smaller shape, or a fixed delay.").at(law.place, tool)
    if mean.subs({parameter(name): value for name, value in parameters.items()}).is_zero:
        cause = f"{said} has the mean 0, by which its linear chain would divide"
        raise UnwritableError(cause, "Give it a positive mean.").at(law.place, tool)
    chain, inflow = [], last.rate + last.symbol
    for number in range(1, shape):
        stage = own._replace(label=f"{own.label} stage {number}")
        symbol, name = State(last.statistic._replace(variables=(stage,))), last.label.text
        label = Label(f"{name}_{number}", f"{name}_{number}")
        chain.append(replace(last, symbol=symbol, label=label, rate=inflow - symbol))
        inflow = symbol
    chain.append(replace(last, rate=inflow - last.symbol))
    return [replace(each, factor=mean / shape, law=None) for each in chain]


def refuse_moving_history(system: DelaySystem, tool: str) -> None:
    """Each stage starts at the value of the delayed body, which has to have been constant."""
    moving = {each.symbol for each in system.unknowns if each.start.has(TIME)}
    moving |= {each.symbol for each in system.algebraic if moving}
    for variable, rate in zip(system.unknowns, system.rates, strict=True):
        read = {each.now for each in atoms_of(State, rate)}
        if variable.law and (rate.has(TIME) or read & moving):
            raise UnwritableError(
                f"what the distributed delay {variable.law.name} reads changes before t = 0",
                "Give it a constant history, and keep t itself out of it.",
            ).at(variable.place, tool)
